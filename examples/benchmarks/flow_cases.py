"""Eight nonlinear flows with known equations. See docs/data.md."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

_SUBSTEPS, _HELD_ROWS, _TEST_RUNS = 20, 5, 50


class Flow(NamedTuple):
    """``field(x, y, u)`` gives both derivatives; ``box`` bounds the starts."""

    field: Callable[..., tuple[np.ndarray, np.ndarray]]
    box: tuple[tuple[float, float], tuple[float, float]]
    dt: float
    n_rows: int
    n_runs: int
    input_size: float = 0.0

    def step(self, states: np.ndarray, u: np.ndarray) -> np.ndarray:
        """One step of each row, by RK4, to more than eight digits."""

        def slope(rows: np.ndarray) -> np.ndarray:
            return np.column_stack(self.field(*rows.T, u)) * (self.dt / _SUBSTEPS)

        for _ in range(_SUBSTEPS):
            a = slope(states)
            b = slope(states + a / 2)
            c = slope(states + b / 2)
            states = states + (a + 2 * b + 2 * c + slope(states + c)) / 6
        return states

    def runs(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Any]:
        """States and inputs with the axes run, time and column; no inputs is None."""
        levels = rng.uniform(-1, 1, (count, self.n_rows // _HELD_ROWS, 1))
        u = self.input_size * levels.repeat(_HELD_ROWS, axis=1)
        rows = [rng.uniform(*np.transpose(self.box), (count, 2))]
        for k in range(self.n_rows - 1):
            rows.append(self.step(rows[-1], u[:, k, 0]))
        return np.stack(rows, axis=1), u if self.input_size else None


def _square(size: float) -> tuple[tuple[float, float], tuple[float, float]]:
    return (-size, size), (-size, size)


FLOWS = {
    "slow manifold": Flow(
        lambda x, y, u: (-0.1 * x, x**2 - y), _square(2), 0.1, 100, 30
    ),
    "Van der Pol": Flow(
        lambda x, y, u: (y, (1 - x**2) * y - x), _square(3), 0.1, 150, 50
    ),
    "Duffing": Flow(lambda x, y, u: (y, x - x**3 - y / 2), _square(2), 0.1, 100, 100),
    "pendulum": Flow(
        lambda x, y, u: (y, -np.sin(x) - y / 10), ((-2, 2), (-1, 1)), 0.1, 200, 40
    ),
    "predator and prey": Flow(
        lambda x, y, u: (x * (1 - y), y * (x - 1)), ((0.4, 2), (0.4, 2)), 0.1, 150, 40
    ),
    "forced Van der Pol": Flow(
        lambda x, y, u: (2 * y, -0.8 * x + 2 * y - 10 * x**2 * y + u),
        _square(1),
        0.05,
        100,
        100,
        1,
    ),
    "DC motor": Flow(
        lambda x, y, u: (
            -39.3 * x - 32.2 * y * u + 19.1,
            -1.66 * y + 22.9 * x * u - 3.33,
        ),
        _square(1),
        0.01,
        100,
        100,
        1,
    ),
    "driven pendulum": Flow(
        lambda x, y, u: (y, -np.sin(x) - 0.3 * y + u * np.cos(x)),
        ((-1.8, 1.8), (-1, 1)),
        0.1,
        100,
        60,
        0.8,
    ),
}


@dataclass(frozen=True)
class FlowCase:
    """Training runs, perhaps noisy, and exact test runs."""

    x: np.ndarray
    u: Any
    test_x: np.ndarray
    test_u: Any
    dt: float

    def error_of(self, forecasts: Any) -> float:
        """The relative error of forecasts of all but the first row of each test run."""
        truth = self.test_x[:, 1:]
        with np.errstate(all="ignore"):
            size = np.linalg.norm(truth - truth.mean(axis=(0, 1)))
            ratio = np.linalg.norm(np.real(forecasts) - truth) / size
        return float(np.nan_to_num(ratio, nan=np.inf, posinf=np.inf))

    def forecasts(self, model: Any) -> list[Any]:
        """Those of a ``StableKoopman``, from each test run's start."""
        starts, n_steps = list(self.test_x[:, :1]), self.test_x.shape[1] - 1
        return model.forecast(starts, self.test_u, n_steps)

    def error(self, model: Any) -> float:
        return self.error_of([forecast.values for forecast in self.forecasts(model)])


@cache
def flow_case(flow: Flow, noise: float = 0.0, seed: int = 0) -> FlowCase:
    """``noise`` is that of the sensors, as a share of each column's deviation."""
    rng = np.random.default_rng(seed)
    (x, u), tests = flow.runs(flow.n_runs, rng), flow.runs(_TEST_RUNS, rng)
    x = x + noise * x.std(axis=(0, 1)) * rng.normal(size=x.shape)
    return FlowCase(x, u, *tests, flow.dt)
