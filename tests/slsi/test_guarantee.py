"""Each point of the guarantee, judged with numpy and scipy."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize
from stress_judge import sampled_growth
from truth import known_run, known_system, trajectory

from pykoopman_stable import Polynomial, StableKoopman, StableLSI

pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")
T = np.arange(150) * 0.05
MODES = [
    {},
    {"max_iter": 1},
    {"horizon": 5, "max_iter": 20},
    {"horizon": "full", "max_iter": 10},
    {"integrator": "rk4", "input_hold": "linear", "max_iter": 20},
    {"integrator": "rk4", "solver": "adam", "max_iter": 20},
]


@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("decay_rate", [0.0, 0.7])
def test_growing_data_gives_a_stable_factored_model(options, dtype, decay_rate):
    x, u = known_run(*known_system(4, 1, damping=-0.3, dtype=dtype), T)
    model = StableLSI(decay_rate=decay_rate, **options).fit(x, u=u, dt=0.05)
    A, J, R, Q = (getattr(model.system_, name) for name in "AJRQ")
    assert np.linalg.eigvals(A).real.max() <= -decay_rate
    assert abs(np.linalg.eigvals(model.state_matrix_)).max() <= 1
    np.testing.assert_array_equal(J, -J.conj().T)
    assert np.linalg.eigvalsh(R).min() >= -1e-12 * np.linalg.norm(J - R)
    assert np.linalg.eigvalsh(Q).min() > 0
    np.testing.assert_allclose((J - R) @ Q, A, atol=1e-6 * abs(A).max())
    np.testing.assert_allclose(model.state_matrix_, expm(0.05 * A), atol=1e-9)


@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("limit", [1, 1.5, 5])
def test_max_growth_is_a_hard_bound(options, limit):
    A = np.array([[-0.1, 20.0], [0.0, -0.2]])
    runs = [trajectory(A, x0, T[:4]) for x0 in np.eye(2)]
    assert sampled_growth(A, np.vstack(runs), 0.05) > 20
    model = StableLSI(max_growth=limit, **options).fit(runs, dt=0.05)
    growth = sampled_growth(model.system_.A, np.vstack(runs), 0.05)
    assert growth <= limit * (1 + 1e-9)
    assert growth * (1 - 1e-6) <= model.report_.peak_growth <= limit


def test_auto_keeps_a_stable_model_however_much_it_grows():
    A = np.array([[-0.1, 20.0], [0.0, -0.2]])
    x = np.random.default_rng(0).normal(size=(20, 2))
    model = StableLSI().fit(x, x @ expm(0.05 * A).T, dt=0.05)
    np.testing.assert_allclose(model.system_.A, A, atol=1e-9)
    peak = max(np.linalg.norm(x @ expm(A * t).T) for t in np.linspace(0, 20, 400))
    assert model.report_.peak_growth == pytest.approx(peak / np.linalg.norm(x), 1e-3)


def test_a_drift_is_not_followed_for_ever():
    x = np.column_stack([np.ones(100), np.arange(100.0)])
    model = StableLSI().fit(x)
    assert sampled_growth(model.system_.A, x, 1.0) <= model.report_.growth_limit < 20


@pytest.mark.parametrize("svd_rank", [-1, 4])
def test_a_constant_stays_constant_and_ignores_the_decay_rate(svd_rank):
    x = known_run(*known_system(2), T)[0] + 2
    model = StableKoopman(Polynomial(2), StableLSI(svd_rank, decay_rate=0.5))
    system = model.fit(x, dt=0.05).system_
    rates = np.sort(np.linalg.eigvals(system.A).real)
    assert rates[-1] == 0 and rates[-2] <= -0.5
    lifted = system.simulate(model.phi(x[0])[:, 0], [0, 1, 1e6]) @ model.ur.T
    np.testing.assert_allclose(lifted[:, 0], 1, rtol=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_sign_flip_is_a_flow_at_the_nyquist_frequency():
    model = StableLSI().fit((-0.8) ** np.arange(30))
    assert model.system_.A[0, 0] == pytest.approx(np.log(0.8) + 1j * np.pi)
    assert model.state_matrix_[0, 0] == pytest.approx(-0.8)


def test_growth_warns_once_with_both_losses():
    with pytest.warns(UserWarning, match="really be growing") as caught:
        report = StableLSI().fit(1.05 ** np.arange(50)).report_
    assert len(caught) == 1
    assert f"{report.loss:.4g}" in str(caught[0].message)
    assert f"{report.unconstrained_loss:.4g}" in str(caught[0].message)


def test_the_correction_finds_the_constrained_optimum():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 2)) * [1, 0.2]
    y = x @ np.array([[1.0, 0.5], [-0.4, 0.95]]).T + 0.01 * rng.normal(size=x.shape)
    # For a complex pair, stability is a determinant of at most 1.
    best = minimize(
        lambda k: ((x @ k.reshape(2, 2).T - y) ** 2).sum() / 40,
        np.array([0.9, 0.5, -0.4, 0.9]),
        constraints={"type": "ineq", "fun": lambda k: 1 - k[0] * k[3] + k[1] * k[2]},
        tol=1e-14,
    )
    assert StableLSI().fit(x, y).report_.loss == pytest.approx(best.fun, rel=1e-4)


def test_the_report_counts_iterations(capsys):
    x, _ = known_run(*known_system(6, damping=-0.3), T)
    report = StableLSI(max_iter=1, verbose=True).fit(x).report_
    assert (report.n_iter, report.converged) == (1, False)
    assert "max_iter" in report.stop_reason
    assert report.loss_history[-1] == report.loss
    assert "loss=" in capsys.readouterr().err
