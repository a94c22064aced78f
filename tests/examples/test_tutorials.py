"""Workflows in the manner of pykoopman's tutorials, with only the regressor swapped.

Each returns a stock ``pk.Koopman`` and the relative error of its forecast.
"""

import numpy as np
import pykoopman as pk
import pytest
from pydmd import DMD
from pykoopman.observables import RadialBasisFunction, TimeDelay
from pykoopman.regression import EDMD, DMDc, EDMDc

from pykoopman_stable import Polynomial, StableLSI

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def flow(field, dt):
    """One classical Runge-Kutta step of ``field(position, velocity, force)``."""

    def slope(x, u):
        return np.stack(field(x[..., 0], x[..., 1], u[..., 0]), axis=-1)

    def step(x, u):
        slopes = [slope(x, u)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(slope(x + share * dt * slopes[-1], u))
        return x + dt * np.average(slopes, axis=0, weights=[1, 2, 2, 1])

    return step


VAN_DER_POL = flow(lambda p, v, f: (2 * v, (2 - 10 * p**2) * v - 0.8 * p + f), 0.01)
DUFFING = flow(lambda p, v, f: (v, p - p**3 - 0.02 * v + f), 0.01)


def rollout(step, start, inputs):
    states = [np.asarray(start, float)]
    for u in inputs:
        states.append(step(states[-1], u))
    return np.array(states)


def scattered_pairs(step, rng, n_runs, n_steps):
    """``x``, ``y`` and ``u`` from randomly forced runs that start in the unit box."""
    u = rng.uniform(-1, 1, (n_steps, n_runs, 1))
    states = rollout(step, rng.uniform(-1, 1, (n_runs, 2)), u)
    return states[:-1].reshape(-1, 2), states[1:].reshape(-1, 2), u.reshape(-1, 1)


def thin_plates(rng, count, reach=1.0):
    centers = rng.uniform(-reach, reach, (2, count))
    return RadialBasisFunction("thinplate", count, centers)


def square_wave(n_steps):
    return np.where((np.arange(n_steps)[:, None] + 15) % 60 < 30, 1.0, -1.0)


def error(model, truth, u=None, history=1):
    start = truth[0] if history == 1 else truth[:history]
    forecast = model.simulate(start, u, n_steps=len(truth) - history)
    return np.linalg.norm(forecast - truth[history:]) / np.linalg.norm(truth)


def slow_manifold(regressor, rng):
    step = flow(lambda p, v, _: (-0.1 * p, p**2 - v), 0.1)
    x, y, _ = scattered_pairs(step, rng, 30, 40)
    model = pk.Koopman(Polynomial(2), regressor).fit(x, y, dt=0.1)
    return model, error(model, rollout(step, [0.8, -0.6], np.zeros((100, 1))))


def reversed_van_der_pol(regressor, rng):
    def step(x, _):
        p, v = x.T
        return x + 0.1 * np.stack([-v, p + (p**2 - 1) * v], axis=-1)

    x, y, _ = scattered_pairs(step, rng, 51, 4)
    model = pk.Koopman(thin_plates(rng, 20), regressor).fit(x, y, dt=0.1)
    return model, error(model, rollout(step, [-0.3, -0.5], np.zeros((100, 1))))


def forced_van_der_pol(regressor, rng, n_centers=5):
    x, y, u = scattered_pairs(VAN_DER_POL, rng, 40, 500)
    model = pk.Koopman(thin_plates(rng, n_centers), regressor).fit(x, y, u, dt=0.01)
    u = square_wave(300)
    return model, error(model, rollout(VAN_DER_POL, [0.5, 0.5], u), u)


def crowded_van_der_pol(regressor, rng):
    return forced_van_der_pol(regressor, rng, n_centers=100)


def forced_duffing(regressor, rng):
    x, y, u = scattered_pairs(DUFFING, rng, 40, 500)
    model = pk.Koopman(thin_plates(rng, 4, 1.5), regressor).fit(x, y, u, dt=0.01)
    u = np.sin(np.arange(300)[:, None] / 30)
    return model, error(model, rollout(DUFFING, [0.5, 0.5], u), u)


def hankel_van_der_pol(regressor, rng, noise=0.0):
    u = rng.uniform(-1, 1, (3000, 1))
    x = rollout(VAN_DER_POL, rng.uniform(-1, 1, 2), u)
    x += noise * rng.normal(size=x.shape)
    model = pk.Koopman(TimeDelay(1, 9), regressor).fit(x, u=u[9:], dt=0.01)
    u = square_wave(300)
    return model, error(model, rollout(VAN_DER_POL, [0.5, 0.5], u), u[9:], history=10)


def noisy_hankel_van_der_pol(regressor, rng):
    return hankel_van_der_pol(regressor, rng, noise=1e-3)


def mixed_complex_signals(regressor, _):
    place, t = np.linspace(-10, 10, 400), np.linspace(0, 4 * np.pi, 200)[:, None]
    x = np.exp(2.3j * t) / np.cosh(place + 3)
    x += 2 * np.exp(2.8j * t) * np.tanh(place) / np.cosh(place)
    model = pk.Koopman(regressor=regressor).fit(x, dt=t[1, 0])
    return model, error(model, x)


def linear_plant(regressor, rng):
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    K, G = basis * [0.95, 0.7, 0.4, 0.1] @ basis.T, rng.normal(size=(4, 2))
    u = rng.normal(size=(2, 100, 2))
    x, truth = (rollout(lambda x, u: K @ x + G @ u, np.ones(4), run) for run in u)
    model = pk.Koopman(regressor=regressor).fit(x, u=u[0])
    return model, error(model, truth, u[1])


def compare(workflow, host, rank, seed):
    """Check our model, and say whether the host's is stable."""
    theirs, their_error = workflow(host, np.random.default_rng(seed))
    ours, our_error = workflow(StableLSI(rank), np.random.default_rng(seed))
    assert abs(np.linalg.eigvals(ours.A)).max() <= 1
    assert np.isfinite(our_error)
    # A neutral mode's eigenvalue is 1 only to rounding, and still counts as stable.
    stable = abs(theirs.lamda_array).max() <= 1 + 1e-9
    if stable:
        # An exact fit has no error to take 5% of; 1e-6 is the promised agreement.
        assert our_error <= max(1.05 * their_error, 1e-6), f"seed {seed}"
    return stable


@pytest.mark.parametrize(
    ("workflow", "host", "rank", "n_seeds"),
    [
        (slow_manifold, EDMD, -1, 2),
        (reversed_van_der_pol, EDMD, -1, 19),
        (forced_van_der_pol, EDMDc, -1, 3),
        (forced_duffing, EDMDc, -1, 5),
        (noisy_hankel_van_der_pol, EDMDc, -1, 2),
        (mixed_complex_signals, lambda: EDMD(svd_rank=2), 2, 1),
        (mixed_complex_signals, lambda: DMD(svd_rank=2), 2, 1),
        (linear_plant, lambda: DMDc(svd_output_rank=4), -1, 2),
    ],
)
def test_our_error_is_within_5_percent_of_a_stable_host(workflow, host, rank, n_seeds):
    # The host's stability depends on the draw, so there must be enough of them.
    stable = [compare(workflow, host(), rank, seed) for seed in range(n_seeds)]
    assert any(stable)


@pytest.mark.parametrize("workflow", [crowded_van_der_pol, hankel_van_der_pol])
def test_ill_conditioned_dictionaries_still_forecast(workflow):
    compare(workflow, EDMDc(), -1, seed=1)
    # A forecast of zero has an error of 1.
    assert workflow(StableLSI(), np.random.default_rng(1))[1] < 0.7
