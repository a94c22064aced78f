"""``forecast`` and ``fit_intercept`` with the host's observables."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from truth import known_run, known_system

from pykoopman_stable import (
    POD,
    History,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    save,
)

T = np.arange(120) * 0.1
A, B = known_system(3, 1)
X, U = known_run(A, B, T)
RAW_X, RAW_U = X + np.array([300, -20, 5]), U + 40
pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")


@pytest.mark.parametrize(
    "observables", [None, TimeDelay(1, 2), POD(3), Polynomial(1)], ids=str
)
@pytest.mark.parametrize("horizon", [1, 8])
def test_an_intercept_makes_raw_units_work(observables, horizon, tmp_path):
    model = StableKoopman(observables, StableLSI(horizon=horizon), fit_intercept=True)
    save(model.fit(RAW_X, u=RAW_U, dt=0.1), tmp_path / "model.zip")
    gain = -np.linalg.solve(A, B)
    for each in (model, load(tmp_path / "model.zip")):
        assert_allclose(each.forecast(RAW_X[:30], RAW_U), RAW_X[30:], atol=1e-4)
        assert_allclose(each.predict(RAW_X, RAW_U)[-9:-1], RAW_X[-8:], atol=1e-5)
        assert_allclose(each.to_control().dcgain(), gain, 1e-3)
        assert_allclose(
            each.x_offset_, [300, -20, 5] + gain @ (each.u_offset_ - 40), 1e-4
        )


@pytest.mark.parametrize("form", ["pairs", "derivative", "uneven"])
def test_an_intercept_in_every_form(form):
    t = (
        np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 120))
        if form == "uneven"
        else T
    )
    x, u = known_run(A, B, t)
    given = {"x": x + 50, "u": u, "t": t}
    if form == "pairs":
        given = {"x": x[:-1] + 50, "y": x[1:] + 50, "u": u[:-1], "dt": 0.1}
    if form == "derivative":
        given["x_dot"] = x @ A.T + u @ B.T
    model = StableKoopman(fit_intercept=True).fit(**given)
    assert_allclose(model.system_.A, A, atol=1e-6)
    assert_allclose(model.simulate(x[0] + 50, u, t=t), x + 50, atol=1e-5)


def test_an_intercept_is_continued_across_chunks_and_files(tmp_path):
    x = RAW_X + 0.01 * np.random.default_rng(0).normal(size=X.shape)
    model = StableKoopman(fit_intercept=True).partial_fit(x[:50], u=RAW_U[:50])
    save(model, tmp_path / "model.zip")
    model = load(tmp_path / "model.zip").partial_fit(x[50:], u=RAW_U[50:])
    whole = StableKoopman(fit_intercept=True).fit(x, u=RAW_U)
    assert_allclose(model.predict(x, RAW_U), whole.predict(x, RAW_U), atol=1e-8)


def test_a_truncation_is_about_the_mean():
    field = 290 + known_run(A, B[:, :0], T)[0] @ np.random.default_rng(0).normal(
        size=(3, 30)
    )
    for model in (StableKoopman(POD(3)), StableKoopman(regressor=StableLSI(3))):
        model.set_params(fit_intercept=True).fit(field)
        assert_allclose(model.forecast(field[:1], n_steps=119), field[1:], atol=1e-6)


def test_a_forecast_starts_before_a_gap_and_is_frozen():
    model, past = StableKoopman().fit(X, u=U, dt=0.1), X[:30].copy()
    past[-2:, 0] = np.nan
    forecast = pickle.loads(pickle.dumps(model.forecast(past, U, n_steps=5)))
    assert_allclose(np.asarray(forecast), X[30:35], atol=1e-8)
    assert_allclose(forecast.times, T[30:35])
    with pytest.raises(dataclasses.FrozenInstanceError):
        forecast.values = 0
    with pytest.raises(ValueError, match="read-only"):
        forecast.values[0] = 0


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2025-01-01", periods=120, freq="100ms", name="when"),
        pd.timedelta_range("0s", periods=120, freq="100ms"),
        pd.period_range("2025-01-01", periods=120, freq="D"),
        pd.RangeIndex(500, 740, 2),
    ],
    ids=lambda index: type(index).__name__,
)
def test_the_index_is_continued(index):
    table = pd.DataFrame(known_run(A, B[:, :0], T)[0], index, list("abc"))
    forecast = (
        StableKoopman().fit(table).forecast(table[["c", "a", "b"]][:90], n_steps=30)
    )
    pd.testing.assert_frame_equal(
        forecast.to_pandas(), table[90:], check_freq=False, check_index_type=False
    )


def test_a_flow_follows_the_uneven_dates_of_its_inputs():
    t = np.random.default_rng(0).integers(50, 150, 120).cumsum()
    x, u = known_run(A, B, t / 1000)
    dates = pd.Timestamp("2025-01-01") + pd.to_timedelta(t, unit="ms")
    x, u = pd.DataFrame(x, dates), pd.DataFrame(u, dates)
    forecast = StableKoopman().fit(x, u=u).forecast(x[:60], u)
    assert_allclose(forecast, x[60:], atol=1e-6)
    assert forecast.times.equals(dates[60:])


@pytest.mark.parametrize("observables", [TimeDelay(1, 1), History(2, 2)], ids=str)
def test_a_long_gap_in_the_past_keeps_its_length(observables):
    ticks = np.r_[0:50, 9000]
    past = pd.Series(np.cos(0.3 * ticks), pd.to_timedelta(ticks, unit="s"))
    model = StableKoopman(observables).fit(past.to_numpy()[:50])
    past.iloc[-1] = np.nan
    forecast = model.forecast(past, n_steps=5)
    assert_allclose(forecast.values[:, 0], np.cos(0.3 * np.r_[9001:9006]), atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((X[:30], None, 5), "u is required"),
        ((X[:30], U[:30]), "needs at least 31"),
        ((X[:30], U[:34], 5), "needs at least 35"),
        ((X[:30], U, 0), "positive integer"),
        ((X[:30], U, 10**12), "limit"),
        ((X[:30, :2], U), "expects 3 columns"),
        ((X[:2], U), "3 consecutive"),
        (([X, X], U), "list of 2 arrays"),
        ((X[:30] * np.nan, U), "no measurement"),
        ((X[:30], np.where(T[:, None] > 5, np.nan, U)), "NaN at row 51"),
    ],
)
def test_bad_calls_name_their_cause(arguments, cause):
    model = StableKoopman(TimeDelay(1, 2)).fit(X + 0.01 * np.cos(99 * X), u=U)
    with pytest.raises(ValueError, match=cause):
        model.forecast(*arguments)
