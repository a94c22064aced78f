"""Random stable plants as a logger would record them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import dlsim

N_ROWS, N_PAST = 2000, 100


def _poles(rng: np.random.Generator, order: int) -> np.ndarray:
    blocks = []
    while (left := order - sum(map(len, blocks))) > 0:
        radius = 1 - np.exp(rng.uniform(np.log(0.01), np.log(0.7)))
        if left > 1 and rng.random() < 0.6:
            angle = rng.uniform(0.02, 2.5)
            cos, sin = np.cos(angle), np.sin(angle)
            blocks.append(radius * np.array([[cos, -sin], [sin, cos]]))
        else:
            blocks.append(np.array([[radius * rng.choice([1, 1, 1, -1])]]))
    return block_diag(*blocks)


@dataclass(frozen=True)
class Log:
    """Measured outputs, inputs, and the outputs without noise."""

    x: np.ndarray
    u: np.ndarray
    truth: np.ndarray


def plant_logs(seed: int, noise: float = 0.05) -> tuple[Log, Log]:
    """A training log and a test log, in raw units.

    The order is 1 to 8, with up to three inputs and outputs. Each input has its own
    dead time of up to ten steps, and half the plants have feedthrough.
    """
    rng = np.random.default_rng(seed)
    order, (m, p) = rng.integers(1, 9), rng.integers(1, 4, 2)
    K = _poles(rng, order)
    G = rng.normal(size=(order, m))
    C = rng.normal(size=(p, order))
    holds, delays = rng.choice([1, 3, 10], m), rng.integers(0, 11, m)
    length = 2 * N_ROWS + 500
    u = np.column_stack([rng.normal(size=length).repeat(k)[:length] for k in holds])
    late = np.column_stack([np.roll(*pair) for pair in zip(u.T, delays, strict=True)])
    y = dlsim((K, G, C, np.zeros((p, m)), 1), late)[1]
    y = y / y.std(axis=0) + u @ rng.normal(0, 0.3, (m, p)) * (rng.random() < 0.5)
    measured = y + noise * y.std(axis=0) * rng.normal(size=y.shape)
    units = 10 ** rng.uniform(-3, 5, 2 * p + m)
    offsets = rng.uniform(-100, 100, 2 * p + m)
    units[-p:], offsets[-p:] = units[:p], offsets[:p]
    rows = (np.hstack([measured, u, y])[500:] + offsets) * units
    first, second = (Log(*np.hsplit(half, [p, p + m])) for half in np.split(rows, 2))
    return first, second


def simulation_error(model: object, log: Log) -> float:
    """Against the noise-free outputs, each over its own deviation."""
    errors = np.asarray(model.forecast(log.x[:N_PAST], log.u)) - log.truth[N_PAST:]
    return float(np.sqrt(((errors / log.truth.std(axis=0)) ** 2).mean()))
