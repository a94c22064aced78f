"""The smallest case of each kind of fault that stress has exposed."""

import numpy as np
import pytest
import torch
from pykoopman.observables import TimeDelay
from scipy.linalg import expm
from stress_cases import Case
from stress_judge import faults, sampled_growth

from pykoopman_stable import Kernel, ParametricKoopman, StableKoopman, StableLSI
from pykoopman_stable.slsi.solvers.subspace import KrylovSolver

pytestmark = pytest.mark.filterwarnings("ignore:Stability costs", "ignore:The step")


def relative_residual(x, u=None, **options):
    x = np.array(x, float)
    predicted = StableLSI(**options).fit(x, u=u).predict(x[:-1], u)
    return np.linalg.norm(predicted - x[1:]) / np.linalg.norm(x)


def test_a_target_outside_the_basis_does_not_leak_into_a_constant():
    x = np.array([[1.0, 2, 1, 0], [3, -1, 1, 2], [0, 1, 1, 5]])
    model = StableLSI(max_growth=None).fit(x, u=[1.0, -1.0])
    moving = model.ur[:, model.system_.A.any(axis=1)]
    residual = model.predict(x[:-1], [1.0, -1.0]) - x[1:]
    np.testing.assert_allclose(residual @ moving, 0, atol=1e-8)


def test_a_stable_minimum_norm_fit_is_kept_beside_a_constant():
    x, u = np.array([[4.0, 1], [3, 1], [2, 1]]), np.array([[1.0], [2.0]])
    smallest = np.linalg.pinv(np.hstack([x[:-1], u])) @ x[1:, 0]
    assert 0 < smallest[0] < 1
    np.testing.assert_allclose(StableLSI().fit(x, u=u).coef_[0], smallest, atol=1e-9)


def test_fewer_pairs_than_unknowns_are_fitted_exactly_where_a_stable_model_can():
    assert relative_residual([[-3, -1], [2, 0], [3, 3]], [-2.0, 3.0]) < 1e-6


def test_a_correction_that_sticks_on_a_weak_state_is_tried_again():
    x = np.array([[0, 3], [0, -3], [1000, 1], [-3000, 0]])
    # No stable flow follows the last flip, but one can explain the step before it.
    assert relative_residual(x) ** 2 < 0.1


@pytest.mark.parametrize("phase", [1, np.exp(1j)])
@pytest.mark.parametrize("scales", [[1e6, 1e8, 1e4, 1e-8], [1e5, 1e8, 1e-7, 1e3]])
def test_a_small_column_is_not_lost_in_the_rounding_of_duplicates(scales, phase):
    modes = (phase * np.array([0.9, 0.5, 0.7])) ** np.arange(12)[:, None]
    x = (modes @ np.tril(np.ones((3, 3))))[:, [0, 0, 1, 2]] * scales
    predicted = StableLSI().fit(x).predict(x[:-1])
    np.testing.assert_allclose(predicted / scales, x[1:] / scales, atol=1e-10)


def test_a_tiny_spread_beside_a_constant_keeps_q_definite():
    x = np.column_stack([5 + 1e-9 * 0.9 ** np.arange(30), np.ones(30)])
    model = StableLSI().fit(x)
    assert model.eigenvalues_[1].real == pytest.approx(0.9, abs=1e-4)
    assert np.linalg.cholesky(model.system_.Q).diagonal().min() > 0


@pytest.mark.parametrize(("order", "seed"), [(6, 226), (8, 225)])
def test_a_tiny_r_is_not_made_indefinite_by_the_rounding_of_j(order, seed):
    spin = np.random.default_rng(seed).normal(size=(order, order))
    step = expm(0.1 * (spin - spin.T))
    x = np.array([np.linalg.matrix_power(step, k)[0] for k in range(order + 2)])
    damping = np.linalg.eigvalsh(StableLSI().fit(x).system_.R)
    assert damping[0] >= -1e-14 * damping[-1]


def test_delays_may_consume_every_step_of_the_typical_length():
    t = np.array([0.0, 1, 2, 7])
    x = np.exp(-0.1 * t)
    model = StableKoopman(TimeDelay(1, 2)).fit(x, t=t)
    # One pair is left, five time units apart.
    ratio = x[1:] @ x[:-1] / (x[:-1] @ x[:-1])
    assert model.system_.A[0, 0] == pytest.approx(np.log(ratio) / 5)


def test_rk4_that_diverges_over_a_run_gives_a_finite_loss():
    x = np.random.default_rng(0).normal(size=(400, 1))
    options = {"horizon": "full", "integrator": "rk4", "decay_rate": 5.0}
    report = StableLSI(**options).fit(x).report_
    assert report.loss < 2 * x.var()
    assert "RK4 diverged" in report.stop_reason


def test_rk4_that_diverges_over_a_single_step_steps_exactly():
    regressor = StableLSI(integrator="rk4", alpha="auto")
    model = StableKoopman(Kernel(), regressor, quiet=True).fit([[-1e6]], [[1e6]])
    assert "RK4 diverged" in model.report_.stop_reason and model.system_.verify()


@pytest.mark.parametrize(
    "options",
    [
        {"horizon": "auto", "integrator": "rk4", "decay_rate": 5.0, "max_iter": 1},
        {"max_growth": 1e200},
        {"decay_rate": 5.0, "tol": 1e200},
    ],
    ids=str,
)
def test_no_square_overflows(options):
    data = {"x": [np.random.default_rng(0).normal(size=(150, 1))], "u": None}
    model = StableLSI(**options).fit(**data)
    assert faults(Case("", data, options, 1.0), model) == []


def test_an_invariant_holds_with_fewer_pairs_than_states():
    x = np.array([[1.0, 2, 3], [2, 2, 2]])
    model = StableLSI(invariants=np.ones(3)).fit(x)
    np.testing.assert_allclose(model.predict(x[:1]), x[1:], atol=1e-6)
    assert model.predict([[5.0, 0, -1]]).sum() == pytest.approx(4)


@pytest.mark.filterwarnings("ignore:The data breaks")
def test_an_energy_may_be_in_other_units_than_the_data():
    t = np.arange(12.0)
    x = np.c_[1e8 * np.cos(t / 3), 1e-8 * np.sin(t / 3)] * 0.95 ** t[:, None]
    model = StableLSI(energy=[1, 1]).fit(x)
    assert np.linalg.norm(model.state_matrix_, 2) <= 1
    # The small state holds no energy, so the best is a decay of the large one.
    ratio = x[1:, 0] @ x[:-1, 0] / (x[:-1, 0] @ x[:-1, 0])
    best = np.linalg.norm(x[1:, 0] - ratio * x[:-1, 0])
    assert np.linalg.norm(model.predict(x[:-1]) - x[1:]) <= 1.001 * best


def test_merged_modes_with_a_singular_covariance_still_get_a_lossless_model():
    x = np.array([[1.0, 1, 0, 0], [0, 2, 0, 0], [0, 2, -1, 0]])
    model = StableLSI(lossless=True, invariants=np.ones(4)).fit(x, u=[0.0, -1, 0])
    assert model.predict([[3.0, 0, 1, 1]], [0.0]).sum() == pytest.approx(5)
    np.testing.assert_allclose(abs(np.linalg.eigvals(model.state_matrix_)), 1, 1e-6)


def test_a_family_on_which_rk4_diverges_steps_exactly():
    t, x = np.array([0, 1, 2, 3, 1e4]), np.exp(-0.1 * np.arange(5))[:, None]
    family = ParametricKoopman(None, StableLSI(integrator="rk4", decay_rate=5.0))
    model = family.fit([x, x**2], [0, 1], t=t).at(0.5)
    assert "RK4 diverged" in model.report_.stop_reason
    assert model.system_.A[0, 0] <= -5


def test_a_family_whose_short_windows_grow_does_not_overflow_on_whole_runs():
    x = np.r_[np.zeros(300), 100.0 ** np.arange(4)][:, None]
    family = ParametricKoopman(degree=1).fit([x, x[::-1]], [0, 1])
    assert np.isfinite(family.at(0).report_.loss) and family.at(0).system_.A < 0


def test_a_ridge_does_not_change_the_states_whose_growth_a_family_bounds():
    runs = np.array([[[0.0, 3], [1, 1], [0, 1]], [[1, -3], [1, 0], [3, -1]]])
    family = ParametricKoopman(None, StableLSI(alpha=10.0, max_growth=1.5))
    with pytest.warns(UserWarning, match="outside the training range"):
        A = family.fit(runs, [0, 1]).at(-10).system_.A
    assert sampled_growth(A, runs[:, :-1].reshape(-1, 2), 1.0) <= 1.5


def test_a_descent_with_no_way_down_stands_still():
    flat = torch.zeros((2, 2), dtype=torch.float64)
    assert not KrylovSolver(flat, lambda x: x, 1.0).step(1.0).any()


@pytest.mark.parametrize(("seed", "n_constant"), [(647, 0), (217, 0), (647, 1)])
def test_growth_is_that_of_the_users_matrix_where_whitening_ruins_it(seed, n_constant):
    # Adam's random start drives the small columns with the large ones.
    x = np.random.default_rng(seed).normal(size=(20, 4)).cumsum(axis=0)
    x = np.c_[x * [1e5, 1e-7, 1e4, 1e-6], np.ones((20, n_constant))]
    options = {"solver": "adam", "max_iter": 1, "random_state": seed}
    model = StableLSI(max_growth=1.5, **options).fit(x)
    growth = max(
        sampled_growth(model.system_.A, rows @ model.ur, 1.0) for rows in (x, x[:-1])
    )
    assert growth <= 1.5
    assert model.report_.peak_growth == pytest.approx(growth, rel=0.05)
