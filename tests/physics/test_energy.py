"""A given energy never rises, and a lossless model keeps it."""

import pickle
from dataclasses import replace

import numpy as np
import physics_cases
import pytest
from numpy.testing import assert_allclose
from truth import known_run, trajectory

from pykoopman_stable import (
    POD,
    DiagnosisWarning,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    save,
)
from pykoopman_stable.slsi.losses import curvature

STIFFNESS = 4 * physics_cases.second_difference(2)
Q = np.block([[STIFFNESS, np.zeros((2, 2))], [np.zeros((2, 2)), np.eye(2)]])
J, R = np.kron([[0, 1.0], [-1, 0]], np.eye(2)), np.diag([0, 0, 0.3, 0.1])
B, T = np.array([[0], [0], [1.0], [0]]), np.arange(200) * 0.1
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def noisy_run(damping, seed=0):
    x = known_run((J - damping * R) @ Q, B[:, :0], T, seed)[0]
    return x, physics_cases.noisy([x], np.random.default_rng(seed), 0.05)[0]


def energies(model, weights=Q, n_steps=100_000):
    start = np.cos(np.arange(len(weights)))
    x = model.simulate(start, t=np.arange(n_steps) * 0.1)
    return ((x.conj() @ weights) * x).sum(axis=1).real


@pytest.mark.parametrize("horizon", [1, 5, "full"])
@pytest.mark.parametrize("uneven", [False, True])
def test_the_physical_factors_are_found(horizon, uneven):
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 200)) if uneven else T
    x, u = zip(*(known_run((J - R) @ Q, B, t, seed) for seed in (0, 1)), strict=True)
    system = StableLSI(energy=Q, horizon=horizon).fit(list(x), u=list(u), t=t).system_
    assert_allclose(np.c_[system.J, system.R, system.B], np.c_[J, R, B], atol=1e-5)
    assert_allclose(system.Q, Q, atol=1e-12)


@pytest.mark.parametrize("horizon", [1, 8, "full", "auto"])
def test_under_noise_it_rises_on_no_step(horizon):
    truth, x = noisy_run(1)
    model = StableKoopman(None, StableLSI(energy=Q, horizon=horizon)).fit(x, dt=0.1)
    assert (np.diff(energies(model, n_steps=2000)) <= 0).all()
    error = np.linalg.norm(model.simulate(truth[0], t=T) - truth) / np.linalg.norm(
        truth
    )
    assert error < (0.03 if horizon == "full" else 0.5)


def test_large_models_take_the_same_steps_from_products(monkeypatch):
    def fit():
        return StableLSI(energy=Q, horizon=8).fit(noisy_run(1)[1], dt=0.1).report_.loss

    expected = fit()
    monkeypatch.setattr(curvature.linearise, "__defaults__", (0,))
    assert fit() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("horizon", [1, 8, "full"])
@pytest.mark.parametrize("given", [True, False])
def test_a_lossless_model_drifts_by_its_margin_only(horizon, given, tmp_path):
    regressor = StableLSI(energy=Q if given else None, lossless=True, horizon=horizon)
    save(
        StableKoopman(None, regressor).fit(noisy_run(0)[1], dt=0.1), tmp_path / "model"
    )
    model = pickle.loads(pickle.dumps(load(tmp_path / "model")))
    levels = energies(model, Q if given else model.system_.Q)
    assert_allclose(levels, levels[0], rtol=2.1e-5)
    expected = np.sort(np.linalg.eigvals(J @ Q).imag)
    assert_allclose(
        np.sort(model.system_.eigenvalues.imag),
        expected,
        rtol=1e-3 if horizon == "full" else 0.02,
    )
    assert model.system_.verify() and "lossless" in repr(model.system_)


def test_verify_checks_each_promise():
    free = StableLSI(energy=Q).fit(noisy_run(1)[1], dt=0.1).system_
    assert free.verify()
    for broken in ({"_energy": 1.01 * Q}, {"_most_damping": 1e-6}, {"_n_conserved": 1}):
        assert not replace(free, **broken).verify()


def test_a_unitary_flow_of_complex_states():
    rng = np.random.default_rng(0)
    H = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    x = trajectory(A := H - H.conj().T, np.array([1, 1j, 0.5]), T)
    model = StableLSI(energy=np.ones(3), lossless=True, horizon="full")
    assert_allclose(
        model.fit(x + 0.01 * rng.normal(size=x.shape), t=T).system_.A, A, atol=0.05
    )


@pytest.mark.parametrize("pod", [False, True])
def test_weights_under_a_reduced_basis(pod):
    rng = np.random.default_rng(0)
    weights, axes = rng.uniform(1, 9, 30), np.linalg.qr(rng.normal(size=(30, 4)))[0]
    x = noisy_run(1)[1] @ np.linalg.cholesky(Q) @ axes.T / np.sqrt(weights)
    model = StableKoopman(
        POD(4) if pod else None, StableLSI(-1 if pod else 4, energy=weights)
    )
    assert (np.diff(energies(model.fit(x, dt=0.1), np.diag(weights), 2000)) <= 0).all()


def test_an_energy_and_an_invariant_together():
    masses = np.array([1.0, 2, 4])
    A = -np.array([[1, -1, 0], [-1, 3, -2], [0, -2, 2]]) / masses[:, None]
    runs = [trajectory(A, start, T) for start in np.eye(3)]
    model = StableKoopman(None, StableLSI(invariants=masses, energy=masses)).fit(
        runs, t=T
    )
    assert_allclose(model.ur @ model.system_.A @ model.ur.T, A, atol=1e-6)
    assert (np.diff(energies(model, np.diag(masses), 100)) <= 0).all()


@pytest.mark.parametrize(
    ("options", "damping", "message"),
    [
        ({"energy": Q}, -0.3, "rises"),
        ({"energy": Q, "lossless": True}, 0.3, "changes"),
        ({"lossless": True}, 0.3, "changes"),
    ],
)
def test_data_that_breaks_the_law_is_reported(options, damping, message):
    with pytest.warns(DiagnosisWarning, match=rf"the energy {message} by .*%"):
        assert StableLSI(**options).fit(noisy_run(damping)[1], dt=0.1).system_.verify()


@pytest.mark.parametrize(
    ("observables", "options", "message"),
    [
        (None, {"energy": [1, 0, 1, 1]}, "positive definite"),
        (None, {"energy": Q + np.eye(4, k=1)}, "symmetric"),
        (None, {"energy": Q[:2]}, r"shape \(4, 4\) or"),
        (None, {"lossless": "yes"}, "lossless must be"),
        (None, {"lossless": True, "decay_rate": 0.1}, "contradicts decay_rate"),
        (None, {"energy": Q, "max_growth": 2}, "max_growth"),
        (None, {"energy": Q, "solver": "adam"}, "adam"),
        (Polynomial(2), {"energy": Q}, "energy cannot be exact with Polynomial"),
    ],
)
def test_contradictions_are_refused(observables, options, message):
    with pytest.raises(ValueError, match=message):
        StableKoopman(observables, StableLSI(**options)).fit(noisy_run(1)[1])


def test_an_energy_that_a_basis_rounds_to_singular_is_refused_by_name():
    regressor = StableLSI(energy=[1, 1e-40, 1e-40, 1e-40], invariants=np.ones(4))
    with pytest.raises(ValueError, match=r"this energy.*ill-conditioned"):
        regressor.fit(noisy_run(1)[1])
