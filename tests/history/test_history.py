"""History against known plants, as a user would call it."""

import pickle

import control
import numpy as np
import pandas as pd
import pykoopman as pk
import pytest
from numpy.testing import assert_allclose
from plants import plant_logs, simulation_error
from scipy.signal import dlsim, lfilter
from sklearn.base import clone

from pykoopman_stable import (
    LSI,
    POD,
    History,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    save,
)

U = np.random.default_rng(0).normal(size=400)
PLANTS = {
    "dead time": ([0] * 6 + [0.2], [1, -0.9]),
    "inverse response": ([0, -0.5, 1], [1, -1.3, 0.5]),
    "feedthrough": ([1, -0.7], [1, -0.9]),
    "negative pole": ([0, 1, 0.3], [1, 0.1, -0.72]),
    "static": ([2], [1]),
}


def noise(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape)


def logged(name="dead time", level=0.0):
    """In kelvin and watts."""
    return 295 + lfilter(*PLANTS[name], U) + level * noise(len(U)), 50 + 10 * U


@pytest.fixture(scope="module")
def fitted():
    y, u = logged("feedthrough")
    return StableKoopman(History()).fit(y, u=u, dt=0.5), y, u


@pytest.mark.parametrize("name", PLANTS)
def test_a_clean_plant_is_recovered_with_its_gain(name):
    (y, u), (top, bottom) = logged(name), PLANTS[name]
    model = StableKoopman(History()).fit(y[:300], u=u[:300])
    assert model.system_.verify()
    assert_allclose(model.forecast(y[:300], u).values[:, 0], y[300:], atol=2e-3)
    assert_allclose(model.to_control().dcgain(), sum(top) / sum(bottom) / 10, 2e-3)
    assert_allclose(model.D, top[0] / 10, atol=1e-4)
    at_rest = model.x_offset_ + model.to_control().dcgain() * (50 - model.u_offset_)
    assert_allclose(at_rest, 295, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_plant_is_simulated_better_than_its_sensors_read(seed):
    training, test = plant_logs(seed)
    model = StableKoopman(History()).fit(training.x, u=training.u)
    assert simulation_error(model, test) < 0.03


def test_every_way_out_has_the_feedthrough(fitted, tmp_path):
    model, y, u = fitted
    n = model.observables.n_past_
    save(model, tmp_path / "model.zip")
    for each in (
        model,
        load(tmp_path / "model.zip"),
        pickle.loads(pickle.dumps(model)),
    ):
        assert_allclose(each.predict(y[:-1], u)[:, 0], y[n:], atol=1e-4)
        assert_allclose(each.simulate(y[:20], u, 30)[:, 0], y[20:50], atol=1e-4)
        assert_allclose(
            each.simulate(y[:20], u, t=0.5 * np.arange(9))[:, 0], y[19:28], atol=1e-4
        )
        assert each.score(y, u=u) == pytest.approx(1)
        assert each.report_ == model.report_
    start, v = model.phi(y[None, :n], u[None, :n])[:, 0], u[n - 1 :] - model.u_offset_
    stepped = control.forced_response(model.to_control().sample(0.5), U=v, X0=start)
    assert_allclose(stepped.outputs[1:] + model.x_offset_, y[n:], atol=1e-4)
    stepped = dlsim(model.to_scipy().to_discrete(0.5), v, x0=start)[1]
    assert_allclose(stepped[1:, 0] + model.x_offset_, y[n:], atol=1e-4)


def test_units_and_offsets_change_nothing():
    u = np.column_stack([U, noise(400, seed=2)])
    x = np.column_stack(
        [lfilter(*PLANTS[name], u @ [1, k]) for k, name in enumerate(list(PLANTS)[:2])]
    )
    x += 0.1 * noise(400, 2)
    plain = StableKoopman(History()).fit(x, u=u)
    x2, u2 = x * [1e5, -1e-3] + [3e7, 0.2], u * [1e-3, 40] + [1, -9000]
    raw = StableKoopman(History()).fit(x2, u=u2)
    expected = plain.forecast(x[:50], u).values
    assert_allclose(
        (raw.forecast(x2[:50], u2).values - [3e7, 0.2]) / [1e5, -1e-3],
        expected,
        atol=1e-6,
    )


def test_runs_and_gaps_are_not_joined():
    y, u = logged()
    other = 295 + lfilter(*PLANTS["dead time"], -3 * U[::-1])
    y[[90, 91, 250]] = np.nan
    with pytest.warns(UserWarning, match="3 missing"):
        model = StableKoopman(History()).fit([y, other], u=[u, 50 - 30 * U[::-1]])
    assert_allclose(model.forecast(y[:300], u).values[:, 0], y[300:], atol=2e-3)


def test_scattered_gaps_do_not_hide_a_dead_time():
    u = noise(3000)
    y = lfilter([0] * 12 + [0.2], [1, -0.9], u)
    broken = np.where(np.random.default_rng(2).random(3000) < 0.1, np.nan, y)
    with pytest.warns(UserWarning, match="missing"):
        model = StableKoopman(History()).fit(broken, u=u)
    assert_allclose(model.forecast(y[:50], u).values[:, 0], y[50:], atol=0.01)
    assert not model.report_.findings
    broken[::10] = np.nan
    with pytest.warns(UserWarning, match="Filled"):
        model.fit(broken, u=u)
    assert_allclose(model.forecast(y[:50], u).values[:, 0], y[50:], atol=0.01)


@pytest.mark.parametrize("stop", [298, 300])
def test_a_weekend_of_nan_is_filled_and_a_forecast_runs_through_it(stop):
    dates = pd.bdate_range("2025-01-06", periods=stop)
    days = (dates - dates[0]).days.to_numpy()
    log = pd.Series(np.sin(0.3 * days), dates)
    with pytest.warns(UserWarning, match="missing cell"):
        model = StableKoopman(History()).fit(log.asfreq("D"))
    table = model.forecast(log, n_steps=9).to_pandas()
    ahead = days[-1] + np.arange(1, 10)
    assert_allclose((table.index - dates[0]).days, ahead)
    assert_allclose(table.iloc[:, 0], np.sin(0.3 * ahead), atol=1e-3)


def test_a_long_season_is_found_without_inputs():
    season = np.tile(noise(50), 24)
    y = 20 + season + 0.2 * noise(1200, seed=2)
    model = StableKoopman(History()).fit(y[:1000])
    assert model.report_.n_past >= 50
    missed = model.forecast(y[:1000], n_steps=100).values[:, 0] - 20 - season[1000:1100]
    assert missed.std() < 0.35


def test_a_short_or_broken_past_gives_the_best_state_there_is():
    wave = 5 + np.sin(0.3 * np.arange(600))
    y = wave + 0.1 * noise(600)
    model = StableKoopman(History(n_past=32)).fit(y)
    broken = y[:100].copy()
    broken[[80, 90, 91, 98, 99]] = np.nan
    errors = [
        (model.forecast(past, n_steps=40).values[:, 0] - wave[100:140]).std()
        for past in (y[:100], broken, y[92:100])
    ]
    assert max(errors) < 0.1


@pytest.mark.parametrize("horizon", [1, 16, "full"])
def test_sizes_and_horizons_that_are_asked_for_are_used(horizon):
    y, u = logged("inverse response", 0.2)
    model = StableKoopman(History(8, 2), StableLSI(horizon=horizon, decay_rate=0.01))
    report = model.fit(y, u=u).report_
    assert (report.n_past, report.order, report.horizon) == (8, 2, horizon)
    poles = np.sort_complex(np.roots(PLANTS["inverse response"][1]))
    assert_allclose(np.sort_complex(model.lamda_array), poles, atol=0.03)
    assert np.all(np.diff(report.loss_history) <= 0)


def test_the_report_shows_the_candidates_and_the_choice():
    y, u = logged(level=0.05)
    report = StableKoopman(History()).fit(y, u=u).report_
    errors = {row[:3]: row[-1] for row in report.history_candidates if not row[3]}
    assert errors[report.n_past, report.order, report.horizon] < errors[1, 1, 1] / 3
    assert "history_candidates" in repr(report)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_growing_data_is_bounded_unless_the_baseline_is_asked_for():
    y = 1.01 ** np.arange(300) * np.sin(0.4 * np.arange(300))
    stable = StableKoopman(History(), StableLSI(horizon="auto", decay_rate=0.001)).fit(
        y
    )
    assert stable.system_.verify() and stable.system_.eigenvalues.real.max() <= -0.001
    free = StableKoopman(History(), LSI()).fit(y[:200])
    assert_allclose(
        free.forecast(y[:200], n_steps=100).values[:, 0], y[200:], atol=1e-3
    )


@pytest.mark.parametrize(
    "inner",
    [POD(2), POD(2, observables=Polynomial(2)), pk.observables.TimeDelay(1, 1)],
    ids=str,
)
def test_it_works_on_other_observables(inner, tmp_path):
    shapes = noise(2, 3 if isinstance(inner, pk.observables.TimeDelay) else 40)
    x = (
        290
        + np.column_stack([lfilter(*PLANTS[n], U) for n in list(PLANTS)[1:3]]) @ shapes
    )
    model = StableKoopman(History(observables=inner)).fit(x[:300], u=U[:300])
    save(model, tmp_path / "model.zip")
    for each in (model, load(tmp_path / "model.zip")):
        assert_allclose(each.forecast(x[:300], U).values, x[300:], atol=1e-2)


def test_complex_outputs():
    z = 3j + np.exp((-0.005 + 0.3j) * np.arange(200))
    model = StableKoopman(History()).fit(z[:150])
    assert_allclose(
        model.forecast(z[:150], n_steps=50).values[:, 0], z[150:], atol=1e-5
    )


def test_constant_columns_stay_constant():
    y, u = logged("inverse response")
    x = np.column_stack([y, np.full(400, 0.1)])
    u = np.column_stack([u, np.full(400, 7.0)])
    assert_allclose(
        StableKoopman(History()).fit(x, u=u).forecast(x[:50], u), x[50:], atol=1e-3
    )
    flat = StableKoopman(History()).fit(np.full(50, 3.0))
    assert_allclose(flat.forecast([3.0], n_steps=4), 3)


def test_without_an_intercept_the_origin_is_at_rest():
    y = lfilter(*PLANTS["inverse response"], U + 3)
    model = StableKoopman(History(), fit_intercept=False).fit(y, u=U + 3)
    assert not model.x_offset_.any() and not model.u_offset_.any()
    assert_allclose(model.to_control().dcgain(), 2.5, 1e-4)


def test_it_works_in_the_stock_host(tmp_path):
    t = np.arange(400)
    y = (300 + np.exp(-0.002 * t) * np.sin(0.3 * t) + np.cos(1.1 * t))[:, None]
    model = pk.Koopman(History(), StableLSI()).fit(y)
    n = model.observables.n_past_
    assert_allclose(model.predict(y[:-1]), y[n:], atol=1e-5)
    assert_allclose(model.simulate(y[:n], n_steps=200), y[n : n + 200], atol=1e-4)
    save(model, tmp_path / "model.zip")
    assert_allclose(
        load(tmp_path / "model.zip").forecast(y[:50], n_steps=9), y[50:59], atol=1e-4
    )


def test_jitter_is_ignored_and_missing_rows_are_filled():
    y, u = logged("inverse response")
    t = 2.0 * np.arange(400) + 0.05 * noise(400)
    kept = np.r_[:100, 103:400]
    with pytest.warns(UserWarning, match="6 missing"):
        model = StableKoopman(History()).fit(y[kept], u=u[kept], t=t[kept])
    assert model.system_.dt == pytest.approx(2, 1e-3)
    assert_allclose(model.forecast(y[:50], u).values[:, 0], y[50:], atol=1e-3)


def test_names_and_dates_carry_through():
    y, u = logged("feedthrough")
    dates = pd.date_range("2025-03-20", periods=400, freq="h", tz="Europe/Paris")
    log = pd.DataFrame({"kelvin": y, "watts": u}, dates)
    model = StableKoopman(History()).fit(log[["kelvin"]], u=log[["watts"]])
    holed = log.iloc[np.r_[:95, 97:400]]
    table = model.forecast(holed[["kelvin"]][:98], u=holed).to_pandas()
    pd.testing.assert_frame_equal(
        table, log[["kelvin"]][100:], check_freq=False, atol=1e-3
    )
    with pytest.raises(ValueError, match="a row for each row of the past"):
        model.forecast(log[["kelvin"]][:100], u=log[100:])
    with pytest.raises(ValueError, match="even steps of 3600"):
        model.forecast(log[["kelvin"]][:100:2], u=log[::2])


def test_stored_arrays_give_the_same_model(tmp_path):
    import dask.array as da

    y, u = logged(level=0.05)
    np.save(tmp_path / "y.npy", y)
    expected = StableKoopman(History(8, 7), StableLSI()).fit(y, u=u).forecast(y[:50], u)
    for stored in (np.load(tmp_path / "y.npy", mmap_mode="r"), da.from_array(y, 90)):
        model = StableKoopman(History(8, 7), StableLSI()).fit(stored, u=u)
        assert_allclose(model.forecast(y[:50], u), expected, atol=1e-7)


def test_a_clone_fits_the_same(fitted):
    model, y, u = fitted
    assert clone(model).fit(y, u=u, dt=0.5).report_ == model.report_


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y: StableKoopman(History(0)).fit(y), "n_past must be"),
        (lambda y: StableKoopman(History(order=2.5)).fit(y), "order must be"),
        (lambda y: StableKoopman(History(2, 3)).fit(y), "order 2 at most"),
        (lambda y: StableKoopman(History(399)).fit(y), "Too few samples"),
        (lambda y: StableKoopman(History(10**6)).fit(y), "limit is"),
        (lambda y: StableKoopman(History()).fit(y[:-1], y[1:]), "whole runs"),
        (lambda y: StableKoopman(History()).partial_fit(y), "Use fit"),
        (lambda y: StableKoopman(History(), StableLSI(3)).fit(y), "svd_rank=3"),
        (lambda y: StableKoopman(POD(1, observables=History())).fit(y), "outermost"),
        (lambda y: StableKoopman(fit_intercept="yes").fit(y), "fit_intercept"),
    ],
)
def test_bad_calls_name_their_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(logged()[0])
