"""A fitted model reads later times in its own unit, and keeps their calendar."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from truth import known_run, known_system

from pykoopman_stable import History, StableKoopman, StableLSI, load, save

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A, B = known_system(2, 1)
TICKS = np.random.default_rng(0).integers(1, 4, 80).cumsum()
X, U = known_run(A, B, TICKS / 24)
HOURS = pd.Timestamp("2025-02-01") + pd.to_timedelta(TICKS, unit="h")
LOG = pd.DataFrame(np.c_[X, U], HOURS, [*"abu"])


def wave(ticks):
    return np.c_[np.cos(0.3 * ticks), np.sin(0.3 * ticks)]


def test_dates_are_read_in_the_unit_of_the_t_that_was_fitted(tmp_path):
    x, u = LOG[["a", "b"]], LOG[["u"]]
    save(StableKoopman().fit(x, u=u, t=TICKS / 24), tmp_path / "model")
    model = load(tmp_path / "model")
    assert model.score(x, u=u, n_steps=9) == pytest.approx(1)
    assert StableLSI().fit(x, u=u, t=TICKS / 24).score(x, u=u) == pytest.approx(1)
    assert_allclose(model.forecast(x[:40], u), X[40:], atol=1e-7)
    assert_allclose(model.simulate(X[0], u), X, atol=1e-7)
    rates = model.mode_table(unit="h").eigenvalue
    assert_allclose(rates.to_numpy().real.max(), np.linalg.eigvals(A).real.max() / 24)


def test_dates_of_an_unknown_unit_are_refused_or_taken_as_steps():
    model = StableKoopman().fit(X, u=U, t=TICKS / 24)
    with pytest.raises(ValueError, match="Pass t= as numbers"):
        model.score(LOG[["a", "b"]], u=LOG[["u"]])
    model = StableKoopman().fit(wave(np.arange(50)))
    days = pd.date_range("2025-01-01", periods=53)
    with pytest.warns(UserWarning, match="a row is a step"):
        found = model.forecast(pd.DataFrame(wave(np.arange(50)), days[:50]), n_steps=3)
    assert_allclose(found, wave(np.arange(50, 53)), atol=1e-6)
    assert found.times.equals(days[50:])


@pytest.mark.parametrize("t", [TICKS / 24, HOURS, HOURS.to_numpy(), HOURS - HOURS[0]])
def test_forecast_follows_t(t):
    forecast = StableKoopman().fit(X, u=U, t=t).forecast(X[:40], U, t=t)
    assert_allclose(forecast, X[40:], atol=1e-7)
    assert (forecast.to_pandas().index == t[40:]).all()


@pytest.mark.parametrize("kind", ["coordinate", "index"])
def test_a_numeric_axis_that_timed_the_fit_times_a_forecast(kind):
    log = LOG.set_axis(pd.Index(TICKS / 24, name="time"))
    x, u, t = log[["a", "b"]], log[["u"]], log.index
    past = x.iloc[:40]
    if kind == "coordinate":
        x, u, past, t = x.to_xarray(), u.to_xarray(), past.to_xarray(), None
    forecast = StableKoopman().fit(x, u=u, t=t).forecast(past, u)
    assert_allclose(forecast, X[40:], atol=1e-7)
    assert_allclose(forecast.times, TICKS[40:] / 24)


def test_several_pasts_give_several_forecasts():
    model = StableKoopman().fit(X, u=U, t=TICKS)
    found = model.forecast([X[:5], X[9:30]], [U[:8], U[9:]], t=[TICKS[:8], TICKS[9:]])
    assert_allclose(found[0], X[5:8], atol=1e-7)
    assert_allclose(found[1], X[30:], atol=1e-7)
    with pytest.raises(ValueError, match="2 runs, but u has 1"):
        model.forecast([X[:5], X[:6]], [U])


def on_day(day):
    first = pd.Timestamp(2001, 1, day)
    return pd.DatetimeIndex([first + pd.DateOffset(months=k) for k in range(60)])


@pytest.mark.parametrize(
    "dates",
    [
        pd.bdate_range("2025-01-01", periods=60),
        pd.bdate_range("2024-02-01", periods=60, tz="America/New_York"),
        pd.date_range("2024-02-05", periods=60, tz="Europe/Berlin"),
        pd.date_range("2024-02-05", periods=60, freq="W", tz="Europe/Berlin"),
        pd.date_range("1700-01-01", periods=60, freq="6YS").as_unit("ns"),
        pd.period_range("2020-01", periods=60, freq="M"),
        pd.Index(pd.date_range("2020", periods=60), dtype="timestamp[s][pyarrow]"),
        *map(on_day, (1, 28, 30, 31)),
    ],
    ids=lambda dates: str(dates[0]),
)
@pytest.mark.parametrize("observables", [None, History(2, 2)], ids=str)
def test_a_calendar_has_even_steps_and_goes_on(dates, observables):
    log = pd.DataFrame(wave(np.arange(60)), dates)
    model = StableKoopman(observables, quiet=True).fit(log.drop(dates[20]))
    for past in (log[:50].drop(dates[20]), log[47:50], log[:50]):
        for count in (1, 10):
            found = model.forecast(past, n_steps=count)
            assert list(found.times) == list(dates[50 : 50 + count])
            assert_allclose(found, log[50 : 50 + count], atol=1e-4)


@pytest.mark.parametrize("observables", [TimeDelay(1, 1), History(2, 2)], ids=str)
def test_no_prediction_reaches_across_a_skipped_date(observables):
    log = pd.Series(wave(np.arange(60))[:, 0], pd.date_range("2025", periods=60))
    model = StableKoopman(observables).fit(log)
    found = model.predict(log.drop(log.index[30]))[:, 0]
    assert np.flatnonzero(np.isnan(found)).tolist() == [29]
    assert_allclose(found[30:-1], log[33:], atol=1e-5)


def test_an_error_gives_the_time_as_it_was_written():
    log = LOG[["a", "b"]]
    with pytest.raises(ValueError, match=f"goes back from {HOURS[-1]} to {HOURS[-2]}"):
        StableKoopman().fit(log[::-1])
    days = pd.bdate_range("2025-01-06", periods=40)
    model = StableKoopman(History(2, 2)).fit(pd.DataFrame(wave(np.arange(40)), days))
    with pytest.raises(ValueError, match=r"business day.*2025-01-11"):
        model.score(pd.DataFrame(X, pd.date_range("2025-01-06", periods=80)))


def test_inputs_at_other_times_are_refused_by_every_call():
    log = LOG.set_axis(pd.Index(np.arange(80) / 8, name="time")).to_xarray()
    x, u = log[["a", "b"]], log[["u"]]
    model = StableKoopman(History(2, 2), quiet=True).fit(x, u=u)
    x, u = x.isel(time=slice(5, 50)), u.isel(time=slice(45))
    for call in (model.fit, model.score, model.predict, model.mode_table):
        with pytest.raises(ValueError, match=r"row 0 is at 0\.625 in x"):
            call(x, u=u)


def test_the_fitted_column_of_dates_is_found_among_others():
    table = pl.from_pandas(LOG.rename_axis("when").reset_index())
    model = StableKoopman().fit(table.drop("u"), u=table[["when", "u"]])
    wider = table.with_columns(loaded=pl.col("when").max())
    for other in (wider, wider.to_pandas()):
        assert model.score(other, u=other) == pytest.approx(1)


def test_fields_are_aligned_and_restored_by_their_coordinates(tmp_path):
    coords = {"lead": pd.to_timedelta([1, 2], unit="h"), "wet": [False, True]}
    x, u = known_run(*known_system(4, 4), np.arange(60) / 10)
    x, u = (
        xr.DataArray(a.reshape(-1, 2, 2), coords, ["time", *coords], "T")
        for a in (x, u)
    )
    save(StableKoopman().fit(x, u=u), tmp_path / "model")
    model, past = load(tmp_path / "model"), x[:30].isel(lead=[1, 0])
    found = model.forecast(past.to_dataset(), u.isel(wet=[1, 0])).to_xarray()
    xr.testing.assert_allclose(found.drop_vars("time"), x[30:], atol=1e-6)


@pytest.mark.parametrize("columns", [[3, 7], [("a", 1), ("a", 2)]])
def test_column_labels_come_back_as_they_were(columns, tmp_path):
    table = pd.DataFrame(wave(np.arange(60)), columns=pd.Index(columns))
    save(StableKoopman().fit(table), tmp_path / "model")
    found = load(tmp_path / "model").forecast(table[:50], n_steps=10).to_pandas()
    assert_allclose(found - table[50:], np.zeros((10, 2)), atol=1e-6)
