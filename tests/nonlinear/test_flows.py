"""Vector fields through the public calls, against the systems' own equations."""

import pickle
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from flow_cases import FLOWS, flow_case
from forecast_bound import stated_bound
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from scipy.integrate import odeint

from pykoopman_stable import (
    POD,
    History,
    Kernel,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    save,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = np.arange(60) / 10
STARTS = np.random.default_rng(0).uniform(-2, 2, (9, 2))
DRIVEN = flow_case(FLOWS["forced Van der Pol"]._replace(n_runs=12, n_rows=50), 0.01)


def duffing_rate(x, _=None):
    return np.stack([x[..., 1], x[..., 0] - x[..., 0] ** 3 - x[..., 1] / 2], axis=-1)


def duffing(start, t=TIMES):
    return odeint(duffing_rate, start, t, rtol=1e-10, atol=1e-12)


def noisy(x, seed=1):
    return x + np.random.default_rng(seed).normal(0, 0.01, np.shape(x))


RUNS = noisy([duffing(start) for start in STARTS])


def kernel(**options):
    return StableKoopman(Kernel(n_features=12), **options)


@cache
def free_model():
    return kernel().fit(RUNS, dt=0.1)


@cache
def driven_model():
    return kernel().fit(DRIVEN.x, u=DRIVEN.u, dt=DRIVEN.dt)


def assert_is_duffing(model, tolerance=0.03):
    assert model.report_.dynamics == "flow" and model.report_.relifted is True
    t = np.array([0, 0.013, 0.5, 0.51, 3, 5.5])
    assert_allclose(model.simulate([1.5, 0], t=t), duffing([1.5, 0], t), atol=tolerance)


def test_a_field_from_noisy_runs_forecasts_at_any_times():
    assert_is_duffing(model := free_model())
    t = np.array([0, 0.25, 1.7])
    forecast = model.forecast([[1.5, 0]], t=t)
    assert_allclose(forecast.values, model.simulate([1.5, 0], t=t)[1:])
    assert_allclose(forecast.values[-1], model.simulate([1.5, 0], n_steps=17)[-1], 1e-3)
    assert_allclose(model.predict([[1.5, 0]])[0], duffing([1.5, 0])[1], atol=1e-3)
    t = np.sort(np.random.default_rng(0).uniform(0, 6, 30))
    assert model.score(duffing([1, 1], t), t=t, n_steps=10) > 0.999


def test_uneven_times():
    t = np.sort(np.random.default_rng(2).uniform(0, 6, (9, 50)))
    x = noisy([*map(duffing, STARTS, t)])
    assert_is_duffing(model := kernel().fit(x, t=[*t]))
    assert model.system_.verify()
    assert "uneven times" in model.report_.relift_candidates[-1][0]


@pytest.mark.parametrize("stride", [[1, 1, 1, 1, 1, 2], [2, 3, 1, 2]])
def test_skipped_rows_are_longer_steps(stride):
    rows = np.resize(stride, 60).cumsum()
    rows = rows[rows < 60]
    assert_is_duffing(kernel().fit(RUNS[:, rows], t=[TIMES[rows]] * 9))


@pytest.mark.parametrize("pattern", ["a few", "many", "never together"])
def test_missing_cells(pattern):
    x, draws = RUNS.copy(), np.random.default_rng(3).random(RUNS.shape)
    if pattern == "never together":
        x[:, ::2, 0] = x[:, 1::2, 1] = np.nan
    else:
        x[draws < (0.03 if pattern == "a few" else 0.4)] = np.nan
    before = x.copy()
    assert_is_duffing(kernel().fit(x, dt=0.1))
    assert_allclose(x, before, rtol=0)


def test_a_forced_map_still_says_that_it_cuts_at_gaps():
    x = RUNS.copy()
    x[2, 30] = np.nan
    with pytest.warns(UserWarning, match="Skipped 1 missing"):
        assert kernel(relift="map").fit(x).report_.dynamics == "map"


def test_measured_derivatives_with_and_without_times():
    clean = np.array([duffing(start) for start in STARTS])
    rates = noisy(duffing_rate(clean), 2)
    assert_is_duffing(kernel(quiet=True).fit(RUNS, x_dot=rates, t=[TIMES] * 9))
    points = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    assert_is_duffing(kernel(quiet=True).fit(points, x_dot=noisy(duffing_rate(points))))


def test_inputs_and_an_empty_column_in_dated_tables():
    rows = np.delete(np.arange(50), [7, 8, 31])
    dates = pd.Timestamp("2025") + pd.to_timedelta(50 * rows, "ms")
    x = [
        pd.DataFrame(run[rows], dates, ["p", "v"]).assign(no=np.nan) for run in DRIVEN.x
    ]
    u = [pd.DataFrame(run[rows], dates, ["force"]) for run in DRIVEN.u]
    with pytest.warns(UserWarning, match="'no' of x holds only NaN"):
        model = kernel().fit(x, u=u)
    table = model.equations().to_pandas().set_index(["output", "term"]).coefficient
    assert_allclose(table["v"][["p^2 v", "force"]], [-10, 1], 0.03)
    assert model.forecast(x[0][:3], u[0]).to_pandas().index.equals(dates[3:])


def test_stored_runs_give_the_same_field(tmp_path):
    np.save(tmp_path / "x.npy", RUNS)
    for x in np.load(tmp_path / "x.npy", mmap_mode="r"), [*map(da.from_array, RUNS)]:
        assert repr(kernel().fit(x, dt=0.1).equations()) == repr(
            free_model().equations()
        )


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_field_of_pod_coefficients(missing):
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(2, 90))
    x = np.where(rng.random((9, 60, 90)) < missing, np.nan, RUNS @ shapes + 290)
    model = StableKoopman(Kernel(POD(2), 12)).fit(x, dt=0.1)
    truth = duffing([1.5, 0]) @ shapes + 290
    forecast = model.forecast(truth[:1], n_steps=59)
    assert model.report_.dynamics == "flow" and "pod1' = " in repr(model.equations())
    assert_allclose(forecast, truth[1:], atol=0.1)
    assert (
        abs(forecast.values - truth[1:]) < np.ptp(forecast.interval(), axis=0)
    ).all()


@pytest.mark.parametrize("inner", [None, POD(3)])
def test_an_invariant_is_exact_inside_and_outside_the_region(inner):
    def epidemic(x, _):
        return -x[0] * x[1], x[0] * x[1] - 0.3 * x[1], 0.3 * x[1]

    t = np.arange(60) / 2
    runs = [odeint(epidemic, [0.9 - i, i, 0.1], t) for i in (0.01, 0.05, 0.2, 0.4)]
    regressor = StableLSI(invariants=np.ones(3), alpha="auto")
    model = StableKoopman(Kernel(inner, 8), regressor, quiet=True)
    model.fit(runs + np.random.default_rng(0).normal(0, 0.002, (4, 60, 3)), dt=0.5)
    assert model.report_.dynamics == "flow"
    start = [0.8, 0.1, 0.1]
    assert_allclose(model.simulate(start, t=t), odeint(epidemic, start, t), atol=0.01)
    for start in [0.8, 0.1, 0.1], [5, -3, 0.7]:
        total = model.simulate(start, t=np.geomspace(0.1, 200, 50)).sum(axis=1)
        assert_allclose(total, sum(start), 1e-9)


@pytest.mark.parametrize("size", [0.5, 1.6, 1000])
def test_no_start_input_or_step_passes_the_stated_bound(size):
    model, rng = driven_model(), np.random.default_rng(0)
    t = np.cumsum(0.05 * 10 ** rng.uniform(-6, 1.5, 200))
    start, u = size * np.array([1.0, -1.0]), size * np.sign(np.sin(t))[:, None]
    values = model.simulate(start, u, t=t)
    assert model.report_.dynamics == "flow"
    assert (abs(values) <= stated_bound(model, DRIVEN.x, start, u, t=t)).all()


def test_outside_its_region_a_flow_is_the_linear_model_at_any_times():
    linear = kernel(relift=False, quiet=True).fit(DRIVEN.x, u=DRIVEN.u, dt=DRIVEN.dt)
    t, u = [0, 1e-3, 0.02, 0.11, 0.3], np.full((5, 1), 40.0)
    found, wanted = (m.simulate([30, 20], u, t=t) for m in (driven_model(), linear))
    assert_allclose(found, wanted, 1e-6)


def test_a_very_long_step_is_cut_short_and_says_so(monkeypatch):
    monkeypatch.setattr(
        "pykoopman_stable.nonlinear.flow.dynamics._MOST_STEPS_BETWEEN_TIMES", 500
    )
    with pytest.warns(UserWarning, match="settled by then"):
        end = free_model().simulate([1.2, 0], t=[0, 1e30])[-1]
    assert_allclose(end, [1, 0], atol=0.01)


def test_intervals_cover_and_show_an_uncertain_basin():
    model, starts = free_model(), np.random.default_rng(5).uniform(-1.5, 1.5, (20, 2))
    truth = noisy([duffing(start) for start in starts], 6)
    bounds = [each.interval(0.9) for each in model.forecast([*truth[:, :1]], None, 59)]
    lower, upper = np.moveaxis(bounds, 1, 0)
    assert 0.8 < np.mean((lower < truth[:, 1:]) & (truth[:, 1:] < upper)) < 0.99
    # Which well a start on the saddle's stable line falls into is beyond the fit.
    knife_edge, calm = (
        np.ptp(model.forecast([start], n_steps=120).interval(), axis=0)[-1, 0]
        for start in ([0.2, -0.2533], [1.1, 0])
    )
    assert knife_edge > 3 * calm


@pytest.mark.parametrize("relift", ["flow", "map"])
def test_intervals_widen_outside_the_region_and_narrow_after_it(relift):
    def respond(u):
        x = [0.0]
        for level in u[:-1]:
            x += [odeint(lambda x, _, a=level: a - x - x**3, x[-1], [0, 0.2])[1, 0]]
        return np.c_[x]

    rng = np.random.default_rng(0)
    u = rng.uniform(-2, 2, 50).repeat(8)
    model = kernel(relift=relift).fit(noisy(respond(u)), u=u, dt=0.2)
    u = np.r_[u[:20], np.full(20, 9), np.full(20, -6), u[:60]]
    forecast, truth = model.forecast([[0.0]], u), respond(u)[1:]
    (lower, upper), outside = forecast.interval(0.9), forecast.extrapolated
    is_covered = (lower < truth) & (truth < upper)
    assert outside.sum() > 35 and is_covered[outside].mean() > 0.8
    assert is_covered[~outside].mean() > 0.9 and (upper - lower)[-1] < 0.1


def test_it_is_saved_pickled_and_calibrated(tmp_path):
    save(model := driven_model(), tmp_path / "model")
    past, u = DRIVEN.test_x[0, :1], DRIVEN.test_u[0]
    wanted = model.forecast(past, u).interval()
    for copy in load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.report_ == model.report_
        assert_allclose(copy.forecast(past, u).interval(), wanted, atol=1e-9)
        copy.calibrate(DRIVEN.x, DRIVEN.u)
        assert_allclose(copy.forecast(past, u).interval(), wanted, atol=0.02)


def test_a_stiff_system_is_forecast_or_named():
    def stiff(x, _):
        return -x[0] + x[1], -2000 * (x[1] - np.sin(2 * x[0]))

    runs = [odeint(stiff, start, TIMES[:30]) for start in STARTS]
    model = kernel(quiet=True).fit(runs, dt=0.1)
    names = " ".join(name for name, _ in model.report_.relift_candidates)
    assert model.report_.dynamics != "flow" or "stiff" not in names
    assert_allclose(model.simulate(runs[0][1], n_steps=28), runs[0][2:], atol=0.05)


def test_progress_is_shown(capsys):
    model = StableKoopman(Polynomial(1), StableLSI(verbose=True), relift="flow")
    model.fit(RUNS, dt=0.1)
    assert "candidates tried" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "x", "cause"),
    [
        (StableKoopman(TimeDelay(1, 2)), RUNS, "delays"),
        (StableKoopman(History()), RUNS, "History"),
        (StableKoopman(None, StableLSI(energy=[1, 1])), RUNS, "energy"),
        (StableKoopman(), RUNS * 1j, "complex"),
        (StableKoopman(), RUNS[0, :3], "too few rows"),
        (StableKoopman(), np.tile(RUNS, 40), "too many states"),
    ],
)
def test_what_a_flow_cannot_fit_is_refused_by_name(model, x, cause):
    with pytest.raises(ValueError, match=f'relift="flow" cannot work with.*{cause}'):
        model.set_params(relift="flow", quiet=True).fit(x)
    assert not hasattr(model, "n_input_features_")
