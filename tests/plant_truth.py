"""A first-order plant with a gain of 2, logged in open and in closed loop."""

import numpy as np
from scipy.signal import lfilter

PLANT = [0, 0.2], [1, -0.9]


def open_loop(seed, n=2000, hold=20, noise=0.05, plant=PLANT):
    """The input's steps, the true output, and its readings."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=n).repeat(hold)[:n]
    truth = lfilter(*plant, u)
    return u, truth, truth + noise * rng.normal(size=n)


def closed_loop(
    seed, *, moves=0.0, swing=0.0, dither=0.0, gains=(1.5, 0.2), pole=0.9, delay=0
):
    """Readings and inputs under a PI controller, which acts ``delay`` rows late."""
    rng = np.random.default_rng(seed)
    target = moves * rng.normal(size=40).repeat(50)
    target += swing * np.sin(0.1 * np.arange(2000))
    upsets, noise, signal = rng.normal(size=(3, 2000)) * [[0.05], [0.02], [dither]]
    (y, u, errors), state = np.zeros((3, 2000)), 0.0
    for k in range(2000):
        y[k] = state + noise[k]
        errors[k] = target[k] - y[k]
        seen = errors[: max(k + 1 - delay, 1)]
        u[k] = gains[0] * seen[-1] + gains[1] * seen.sum() + signal[k]
        state = pole * state + 0.2 * u[k] + upsets[k]
    return y + 50, u + 30


def holed(values, share, seed=1):
    lost = np.random.default_rng(seed).random(np.shape(values)) < share
    return np.where(lost, np.nan, values)


def gain(model):
    """That of the exported system."""
    system = model.to_scipy()
    return np.squeeze(system.D - system.C @ np.linalg.solve(system.A, system.B))


def relative_error(values, truth):
    return np.linalg.norm(np.ravel(values) - np.ravel(truth)) / np.linalg.norm(truth)
