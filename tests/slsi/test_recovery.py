"""Noise-free data gives back the system that made it, in every mode of fitting."""

import noise
import numpy as np
import pykoopman as pk
import pytest
from scipy.linalg import block_diag, expm
from sklearn.linear_model import Ridge
from truth import known_run, known_system, trajectory

from pykoopman_stable import LSI, StableKoopman, StableLSI

EVEN = np.arange(200) * 0.05
UNEVEN = np.cumsum(np.random.default_rng(0).exponential(0.07, 200))
SPIN = np.array([[0.0, 1.0], [-1.0, 0.0]])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("t", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("hold", ["zoh", "linear"])
@pytest.mark.parametrize("horizon", [1, 6, "full", "auto"])
def test_a_and_b_are_recovered(dtype, t, hold, horizon):
    A, B = known_system(5, 2, dtype=dtype)
    x, u = known_run(A, B, t, hold=hold)
    model = StableLSI(horizon=horizon, input_hold=hold).fit(x, u=u, t=t)
    np.testing.assert_allclose(model.system_.A, A, atol=1e-7)
    np.testing.assert_allclose(model.system_.B, B, atol=1e-7)
    np.testing.assert_allclose(model.predict(x[0], u, t), x, atol=1e-6)
    assert model.system_.verify()


@pytest.mark.parametrize("dtype", [float, complex])
def test_derivative_form_and_pairs(dtype):
    A, B = known_system(4, 1, dtype=dtype)
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(30, 4)), rng.normal(size=(30, 1))
    step = expm(0.1 * np.block([[A, B], [np.zeros((1, 5))]]))[:4]
    for model in (
        StableLSI().fit(x, u=u, x_dot=x @ A.T + u @ B.T),
        StableLSI().fit(x, np.hstack([x, u]) @ step.T, u, dt=0.1),
    ):
        np.testing.assert_allclose(model.system_.A, A, atol=1e-9)
        np.testing.assert_allclose(model.system_.B, B, atol=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("t", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_pure_oscillators(t):
    basis = np.random.default_rng(1).normal(size=(6, 6))
    A = basis @ block_diag(SPIN, 3 * SPIN, 10 * SPIN) @ np.linalg.inv(basis)
    model = StableLSI().fit(trajectory(A, np.ones(6), t), t=t)
    np.testing.assert_allclose(model.system_.A, A, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_runs_with_their_own_clocks_and_long_gaps(seed):
    A, B = known_system(6, 1, seed)
    steps = np.random.default_rng(seed).uniform(0.01, 0.2, (3, 80))
    steps[:, ::17] *= 60
    clocks = [np.cumsum(row[:n]) for row, n in zip(steps, (80, 50, 20), strict=True)]
    x, u = zip(*(known_run(A, B, t, i) for i, t in enumerate(clocks)), strict=True)
    model = StableLSI().fit(list(x), u=list(u), t=clocks)
    np.testing.assert_allclose(model.system_.A, A, atol=1e-6)
    typical = np.median(np.concatenate([np.diff(t) for t in clocks]))
    np.testing.assert_allclose(model.state_matrix_, expm(A * typical), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Stability costs")
@pytest.mark.parametrize("n_inputs", [1, 2])
@pytest.mark.parametrize("n_delays", [1, 2, 3, 4, 7])
def test_b_is_recovered_under_delays(n_delays, n_inputs):
    A, B = known_system(2, n_inputs)
    x, u = known_run(A, B, EVEN)
    model = StableKoopman(pk.observables.TimeDelay(1, n_delays)).fit(x, u=u, dt=0.05)
    held = expm(0.05 * np.block([[A, B], [np.zeros((n_inputs, 2 + n_inputs))]]))[:2, 2:]
    np.testing.assert_allclose(model.C @ model.B, held, atol=1e-7)
    x, u = known_run(A, B, EVEN, seed=1)
    forecast = model.simulate(x[: n_delays + 1], u[n_delays:], len(x) - n_delays - 1)
    assert np.linalg.norm(forecast - x[n_delays + 1 :]) < 1e-6 * np.linalg.norm(x)


def test_a_long_krylov_run_beyond_the_numerical_rank():
    A, B = known_system(50, damping=0.3)
    x = np.column_stack([known_run(A, B, np.arange(60) * 0.02)[0], np.ones(60)])
    model = StableLSI().fit(x)
    np.testing.assert_allclose(model.predict(x[:-1]), x[1:], atol=1e-5)


def test_ridge_agrees_with_scikit_learn():
    x, u = known_run(*known_system(4, 2), EVEN)
    ridge = Ridge(2.0, fit_intercept=False).fit(np.hstack([x, u])[:-1], x[1:])
    np.testing.assert_allclose(
        StableLSI(alpha=2.0).fit(x, u=u).coef_, ridge.coef_, 1e-8
    )


def test_feedback_data_gives_the_minimum_norm_model_of_edmdc():
    x, _ = known_run(*known_system(4), EVEN)
    u = x @ [[0.1], [0.2], [0.0], [-0.1]]
    host = pk.regression.EDMDc().fit(x, u=u)
    np.testing.assert_allclose(StableLSI().fit(x, u=u).coef_, host.coef_, atol=1e-6)


@pytest.mark.parametrize("t", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("horizon", [1, 5])
def test_the_baseline_recovers_an_unstable_system(t, horizon):
    A, B = known_system(4, 1, damping=-0.2)
    x, u = known_run(A, B, t)
    system = LSI(horizon=horizon).fit(x, u=u, t=t).system_
    np.testing.assert_allclose(system.A, A, atol=1e-7)
    assert not system.verify()


def test_a_weak_mode_is_recovered_from_a_spare_one_at_the_nyquist_frequency():
    assert noise.our_error(noise.oscillator_runs(11, 0.2)[0]) < 0.03
