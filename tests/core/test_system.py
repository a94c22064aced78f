"""The frozen system and its certificate, built without any solver."""

import copy
import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import cont2discrete
from truth import known_run, known_system

from pykoopman_stable import StableLSI
from pykoopman_stable.core.system import build_system

A, B = known_system(4, 2)


def certified(A=A, B=B, hold="zoh"):
    gramian = solve_continuous_lyapunov(A, -np.eye(len(A)))
    return build_system(A, B, np.linalg.cholesky(gramian), 0.1, 0.0, hold)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_factors(dtype):
    A, B = known_system(4, 2, dtype=dtype)
    system = certified(A, B)
    assert system.verify()
    assert_allclose((system.J - system.R) @ system.Q, A, atol=1e-10)
    assert np.array_equal(system.J, -system.J.conj().T)
    assert min(np.linalg.eigvalsh([system.R, system.Q]).ravel()) > 0
    assert_allclose(np.poly(system.eigenvalues), np.poly(A), atol=1e-9)


@pytest.mark.parametrize("hold", ["zoh", "linear"])
@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize("length", [1, 2, 3, 8, 101])
def test_simulate(hold, even, length):
    steps = np.random.default_rng(0).uniform(0.01, 1, length)
    t = 3 + (np.arange(length) * 0.1 if even else np.cumsum(steps))
    x, u = known_run(A, B, t, hold=hold)
    assert_allclose(certified(hold=hold).simulate(x[0], t, u), x, atol=1e-9)


@pytest.mark.parametrize("dt", [1e-6, 0.3, 50])
def test_discretize(dt):
    expected = cont2discrete((A, B, np.eye(4), np.zeros((4, 2))), dt)[:2]
    assert_allclose(np.hstack(certified().discretize(dt)), np.hstack(expected), 1e-7)
    with pytest.raises(ValueError, match="dt must be"):
        certified().discretize(-dt)


def test_the_energy_falls_along_a_free_response():
    system = certified()
    x = np.array([expm(A * t) @ np.ones(4) for t in np.linspace(0, 20, 200)])
    assert_allclose(system.lyapunov(x), np.einsum("ki,ij,kj->k", x, system.Q, x) / 2)
    assert (np.diff(system.lyapunov(x)) < 0).all()
    assert isinstance(system.lyapunov(x[0]), float)


@pytest.mark.parametrize(
    ("name", "tamper"),
    [
        ("A", lambda A: A + 0.2 * np.eye(4)),
        ("A", lambda A: A - 0.2 * np.eye(4)),
        ("A", lambda A: A * np.nan),
        ("B", lambda B: B * np.inf),
        ("J", lambda J: -J),
        ("R", lambda R: -R),
        ("Q", lambda Q: -Q),
        ("Q", lambda Q: 1.01 * Q),
        ("Q", lambda Q: np.diag([0.0, 1, 1, 1])),
        ("eigenvalues", lambda values: -values),
        ("decay_rate", lambda _: 0.2),
        ("decay_rate", lambda _: -1.0),
        ("dt", lambda dt: -dt),
        ("_basis", lambda basis: 0 * basis),
        ("_basis", lambda basis: np.eye(4)),
    ],
)
def test_verify_rejects_a_tampered_system(name, tamper):
    system = certified()
    assert replace(system, **{name: tamper(getattr(system, name))}).verify() is False


@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[0, 1], [0, 0]], [[0], [0]]),  # a Jordan block
        ([[0, 0], [0, -1]], [[1], [0]]),  # an integrator posing as a constant
        ([[1e-9, 1], [-1, 1e-9]], [[0], [0]]),
        ([[-1, 100], [0, -1]], [[0], [0]]),  # stable, but not in this norm
    ],
)
def test_verify_rejects_a_false_certificate(A, B):
    A, B = np.array(A, float), np.array(B, float)
    assert not build_system(A, B, np.eye(2), 0.1, 0.0, "zoh").verify()


def test_it_is_frozen_and_so_are_its_copies():
    given = A.copy()
    system = certified(given)
    given[:] = 1
    for each in (system, copy.deepcopy(system), pickle.loads(pickle.dumps(system))):
        assert np.array_equal(each.A, A) and each.verify()
        with pytest.raises(FrozenInstanceError):
            each.dt = 2
        for name in ("A", "B", "J", "R", "Q", "eigenvalues"):
            with pytest.raises(ValueError, match="read-only"):
                getattr(each, name)[0] = 0


def test_the_summary_tells_whether_it_is_certified():
    assert repr(certified()).endswith("yes")
    assert repr(replace(certified(), A=-A)).endswith("no")


def test_two_states_decay_over_a_very_long_step():
    x = np.array([0.5, 0.9]) ** np.arange(9)[:, None]
    assert not StableLSI().fit(x).system_.simulate([1, 1], [0, 1e5])[1].any()
