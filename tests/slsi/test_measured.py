"""The public data sets that docs/data.md describes."""

import cases
import numpy as np
import pykoopman as pk
import pytest
from slicot import identified_error
from stress_judge import sampled_growth
from truth import trajectory

from pykoopman_stable import StableKoopman, StableLSI

pytestmark = [
    pytest.mark.usefixtures("data_folder"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


@pytest.mark.parametrize(
    ("name", "target"),
    list(zip(cases.FIT_CASES, (2.2, 1.1, 1.02, 1.0001), strict=True)),
)
def test_fit_cases_reach_their_targets(name, target):
    runs, u = cases.fit_case(name)
    model = StableLSI().fit(runs, u=u)
    features, targets = cases.pairs(runs, u)
    best = np.linalg.lstsq(features, targets, rcond=None)[0].T
    ours, floor = (((features @ m.T - targets) ** 2).sum() for m in (model.coef_, best))
    assert abs(np.linalg.eigvals(best[:, : len(best)])).max() > 1
    assert ours / floor <= target
    assert sampled_growth(model.system_.A, np.vstack(runs), 1.0) <= 10
    assert model.system_.verify()


def test_the_arm_stays_bounded_for_a_million_steps_in_the_stock_host():
    runs, inputs = cases.fit_case("franka-raw")
    features, y = cases.pairs(runs, inputs)
    x, u = np.hsplit(features, [17])
    host = pk.Koopman(regressor=pk.regression.EDMDc()).fit(x, y, u=u, dt=0.02)
    ours = pk.Koopman(regressor=StableLSI()).fit(x, y, u=u, dt=0.02)
    assert abs(host.lamda_array).max() > 1
    forecast = ours.simulate(x[0], np.resize(u - u.mean(axis=0), (10**6, 7)), 10**6)
    assert abs(forecast).max() < 10 * abs(x).max()


def test_the_wake_stays_bounded_for_a_million_steps_in_the_stock_host():
    (x,), _ = cases.fit_case("wake-31")
    host = pk.Koopman(regressor=pk.regression.EDMD()).fit(x, dt=0.1)
    ours = pk.Koopman(regressor=StableLSI()).fit(x, dt=0.1)
    assert abs(host.lamda_array).max() > 1
    assert abs(ours.simulate(x[0], n_steps=10**6)).max() < 2 * abs(x).max()


def test_the_building_is_recovered_from_random_states():
    A, B = (cases.arrays("slicot_building")[name] for name in "AB")
    rng, t = np.random.default_rng(0), np.arange(6) * 0.01
    u = list(rng.normal(size=(30, 6, 1)))
    runs = [trajectory(A, rng.normal(size=48), t, B, inputs) for inputs in u]
    system = StableLSI().fit(runs, u=u, dt=0.01).system_
    assert np.linalg.norm(system.A - A) < 1e-8 * np.linalg.norm(A)
    assert np.linalg.norm(system.B - B) < 1e-6 * np.linalg.norm(B)


@pytest.mark.parametrize(
    ("name", "bound"), [("slicot_building", 1e-4), ("slicot_cdplayer", 1e-4)]
)
def test_slicot_systems_are_identified_from_their_response(name, bound):
    error, model = identified_error(name)
    assert error < bound
    assert np.linalg.eigvals(model.system_.A).real.max() < 0


def test_the_soft_robot_fits_on_its_real_times():
    x, u, t = (cases.runs("soft_robot", letter)[:4] for letter in "xut")
    timed, even = StableLSI().fit(x, u=u, t=t), StableLSI().fit(x, u=u)
    assert timed.system_.verify()
    assert timed.report_.loss < 1.05 * even.report_.loss


@pytest.mark.parametrize("name", ["daisy_flexible_arm", "tclab", "furnace-short"])
def test_auto_forecasts_at_least_as_well_as_edmdc(name):
    case = cases.forecast_case(name)
    delays = pk.observables.TimeDelay(1, case.n_delays)
    model = StableKoopman(delays, StableLSI(horizon="auto")).fit(case.x, u=case.u)
    assert case.error(model.simulate) < min(3, 1.1 * case.least_squares_error())
