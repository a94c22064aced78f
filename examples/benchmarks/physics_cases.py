"""Systems that conserve something, and families of systems. See docs/data.md."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import block_diag, expm

NOISE = 0.02
Rng = np.random.Generator


def second_difference(n: int) -> np.ndarray:
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def chain(stiffness: np.ndarray, damping: float = 0.0) -> np.ndarray:
    """The generator of positions, then velocities."""
    eye = np.eye(len(stiffness))
    return np.block([[0 * eye, eye], [-stiffness, -damping * eye]])


def response(A: np.ndarray, start: np.ndarray, n_rows: int, dt: float) -> np.ndarray:
    step, rows = expm(A * dt), [start]
    for _ in range(n_rows - 1):
        rows.append(step @ rows[-1])
    return np.array(rows)


def noisy(runs: list, rng: Rng, level: float = NOISE, axis: int | None = None) -> list:
    deviation = np.vstack(runs).std(axis=axis)
    return [run + level * deviation * rng.normal(size=run.shape) for run in runs]


def bump(points: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-(((points - centre) / width) ** 2))


@dataclass(frozen=True)
class Conserving:
    """Noisy runs, and the true response from the test's start."""

    runs: list[np.ndarray]
    dt: float
    truth: np.ndarray
    svd_rank: int = -1
    energy: np.ndarray | None = None

    def error(self, forecast: np.ndarray) -> float:
        """Of all the rows after the start, in the energy's norm if there is one."""
        root = (
            np.eye(self.truth.shape[1])
            if self.energy is None
            else np.linalg.cholesky(self.energy)
        )
        size = np.linalg.norm(self.truth[1:] @ root)
        return float(np.linalg.norm((forecast - self.truth[1:]) @ root) / size)


def _closed(
    A: np.ndarray, starts: list, test: np.ndarray, dt: float, rng: Rng, rank: int = -1
) -> Conserving:
    runs = noisy([response(A, start, 100, dt) for start in starts], rng)
    test = test * 3 * np.mean([start.sum() for start in starts]) / test.sum()
    return Conserving(runs, dt, response(A, test, 1001, dt), rank)


def ring(seed: int) -> Conserving:
    rng, eye = np.random.default_rng(seed), np.eye(6)
    flows = np.roll(eye, 1, 0) * (0.5 + 0.1 * np.arange(6)) + 0.2 * np.roll(eye, -1, 0)
    *starts, test = rng.random((5, 6)) ** 2
    return _closed(flows - np.diag(flows.sum(axis=0)), starts, test, 0.1, rng)


def transport(speed: float, diffusion: float, n: int = 100) -> np.ndarray:
    """Finite volumes on (0, 1), with central fluxes and none through the ends."""
    left, right = np.eye(n - 1, n), np.eye(n - 1, n, 1)
    flux = speed * (left + right) / 2 - diffusion * n * (right - left)
    return n * (right - left).T @ flux


def channel(seed: int) -> Conserving:
    cells = (np.arange(100) + 0.5) / 100
    *starts, test = (bump(cells, centre, 0.1) for centre in (0.2, 0.4, 0.6, 0.8, 0.3))
    return _closed(
        transport(0.5, 0.05), starts, test, 0.01, np.random.default_rng(seed), 8
    )


def string(seed: int, damping: float = 0.0) -> Conserving:
    rng, stiffness = np.random.default_rng(seed), 121 * second_difference(10)
    Q = block_diag(stiffness, np.eye(10))
    values, vectors = np.linalg.eigh(Q)
    start = (vectors / np.sqrt(values)) @ vectors.T @ rng.normal(size=20)
    truth = response(chain(stiffness, damping), start, 4001, 0.03)
    return Conserving(noisy([truth[:400]], rng, axis=0), 0.03, truth, energy=Q)


@dataclass(frozen=True)
class Parametric:
    """Runs with a row of ``parameters`` each, and true responses at other values.

    ``solve`` gives the true response for any parameters and start.
    """

    runs: list[np.ndarray]
    parameters: np.ndarray
    dt: float
    tests: list[tuple[np.ndarray, np.ndarray]]
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray]
    noise: float
    rank: int | None

    def error(self, simulate: Callable[..., np.ndarray]) -> float:
        """The mean relative error of ``simulate(p, start, n_steps)``."""
        errors = [
            np.linalg.norm(simulate(p, x[0], len(x) - 1) - x[1:])
            / np.linalg.norm(x[1:])
            for p, x in self.tests
        ]
        return float(np.nan_to_num(np.mean(errors), nan=np.inf, posinf=np.inf))


def linear(
    generator: Callable[..., np.ndarray], dt: float
) -> Callable[..., np.ndarray]:
    return lambda p, start: response(generator(*p), start, 200, dt)


def family(
    solve: Callable[..., np.ndarray],
    axes: list,
    starts: Callable[[bool], list],
    dt: float,
    rng: Rng,
    noise: float = NOISE,
    rank: int | None = None,
) -> Parametric:
    """Trained on the grid of ``axes``, and tested midway between its values."""

    def responses(grid: list, is_test: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        points = map(np.array, product(*grid))
        return [(p, solve(p, start)) for p in points for start in starts(is_test)]

    parameters, runs = zip(*responses(axes, False), strict=True)
    tests = responses([np.convolve(axis, [0.5, 0.5], "valid") for axis in axes], True)
    runs = noisy(runs, rng, noise)
    return Parametric(runs, np.array(parameters), dt, tests, solve, noise, rank)


def springs(seed: int) -> Parametric:
    rng = np.random.default_rng(seed)
    return family(
        linear(lambda k, c: chain(k * second_difference(4), c), 0.1),
        [[1, 2, 3], [0.02, 0.06, 0.1]],
        lambda is_test: rng.normal(size=(1 if is_test else 3, 8)),
        0.1,
        rng,
    )


def advection(seed: int) -> Parametric:
    points = np.arange(1, 101) / 101
    slope = (np.eye(100, k=1) - np.eye(100, k=-1)) * 101 / 2
    return family(
        linear(lambda v: -v * slope - 0.005 * 101**2 * second_difference(100), 0.005),
        [np.linspace(0.5, 1.5, 5)],
        lambda is_test: [bump(points, 0.25 if is_test else 0.2, 0.07)],
        0.005,
        np.random.default_rng(seed),
        rank=12,
    )


def skewed(seed: int) -> Parametric:
    rng, eye = np.random.default_rng(seed), np.eye(2)

    def generator(p: float) -> np.ndarray:
        coupling = [[-1, np.exp(p)], [0.9 * np.exp(-p), -1]]
        return np.kron(coupling, eye) + np.kron(eye, [[0, 2], [-2, 0]])

    return family(
        linear(generator, 0.05),
        [np.linspace(-3, 3, 9)],
        lambda is_test: rng.normal(size=(1 if is_test else 3, 4)),
        0.05,
        rng,
        noise=0.0,
    )
