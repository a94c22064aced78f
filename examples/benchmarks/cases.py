"""The measured data sets that tests and benchmarks share. See docs/data.md."""

import os
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np

VARIABLE = "PYKOOPMAN_STABLE_DATA"
Runs = list[np.ndarray]

# name: file, training runs or rows, held-out runs, delays
FORECAST_CASES: dict[str, tuple[str, Any, Any, int]] = {
    "franka": ("franka", range(6), range(6, 8), 1),
    "soft_robot": ("soft_robot", range(13), range(13, 17), 2),
    "cascaded_tanks": ("cascaded_tanks", [0], [1], 5),
    "faster": ("faster", [0], [1], 5),
    "daisy_glass_furnace": ("daisy_glass_furnace", 800, None, 2),
    "daisy_flexible_arm": ("daisy_flexible_arm", 700, None, 7),
    "tclab": ("tclab", 400, None, 3),
    "furnace-short": ("daisy_glass_furnace", 124, None, 5),
}
FIT_CASES = ("wake-11", "wake-31", "wake-transient", "franka-raw")


def folder() -> Path | None:
    return Path(os.environ[VARIABLE]) if os.environ.get(VARIABLE) else None


def arrays(name: str) -> dict[str, np.ndarray]:
    with np.load(Path(os.environ[VARIABLE]) / f"{name}.npz") as file:
        return dict(file)


def runs(name: str, letter: str) -> Runs:
    """The states ("x"), inputs ("u") or times ("t") of every run."""
    stored = arrays(name)
    count = sum(key.startswith("x_") for key in stored)
    return [stored[f"{letter}_{index}"].astype(float) for index in range(count)]


def fit_case(name: str) -> tuple[Runs, Runs | None]:
    """States and inputs on which least squares is unstable."""
    if name == "franka-raw":
        return runs("franka", "x")[:6], runs("franka", "u")[:6]
    if name == "wake-transient":
        x = runs("cylinder_re100_pod_transient", "x")[0]
        x = np.column_stack([np.ones(1200), (x / abs(x).max(axis=0))[:1200]])
        pairs = combinations_with_replacement(range(x.shape[1]), 2)
        return [np.column_stack([x[:, i] * x[:, j] for i, j in pairs])], None
    x = runs("cylinder_re100_vorticity", "x")[0][:100]
    modes = np.linalg.svd(x, full_matrices=False)[2][: int(name.split("-")[1])]
    return [x @ modes.T], None


def pairs(x: Runs, u: Runs | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The rows ``[state, input]`` and the next states, over all runs."""
    inputs = u or [run[:, :0] for run in x]
    features = [np.hstack(run)[:-1] for run in zip(x, inputs, strict=True)]
    return np.vstack(features), np.vstack([run[1:] for run in x])


@dataclass(frozen=True)
class ForecastCase:
    """Standardised training and held-out runs."""

    x: Runs
    u: Runs
    held_x: Runs
    held_u: Runs
    n_delays: int

    def _mean_error(self, forecast: Any) -> float:
        start, errors = self.n_delays + 1, []
        for x, u in zip(self.held_x, self.held_u, strict=True):
            missed = forecast(x[:start], u) - x[start:]
            errors.append(np.linalg.norm(missed) / np.linalg.norm(x[start:]))
        return float(np.mean(errors))

    def error(self, simulate: Any) -> float:
        """The mean relative error of ``simulate(history, u, n_steps)``."""
        d = self.n_delays
        return self._mean_error(lambda x0, u: simulate(x0, u[d:-1], len(u) - d - 1))

    def forecast_error(self, model: Any) -> float:
        """The same for ``model.forecast``, from as few rows."""
        return self._mean_error(lambda x0, u: model.forecast(x0, u).values)

    def least_squares_error(self) -> float:
        """The error of the host's EDMDc on the same delays."""
        import pykoopman as pk

        delays = pk.observables.TimeDelay(1, self.n_delays).fit(self.x[0])
        lifted = [delays.transform(run) for run in self.x]
        features, after = pairs(lifted, [run[self.n_delays :] for run in self.u])
        before, inputs = np.hsplit(features, [after.shape[1]])
        model = pk.Koopman(regressor=pk.regression.EDMDc()).fit(before, after, u=inputs)
        return self.error(
            lambda x0, u, n_steps: delays.inverse(
                model.simulate(delays.transform(x0)[0], u, n_steps)
            )
        )


def forecast_case(name: str) -> ForecastCase:
    file, training, held, n_delays = FORECAST_CASES[name]
    parts = []
    for letter in "xu":
        every = runs(file, letter)
        if held is None:
            kept, rest = [every[0][:training]], [every[0][training:]]
        else:
            kept, rest = [every[i] for i in training], [every[i] for i in held]
        mean, deviation = np.vstack(kept).mean(axis=0), np.vstack(kept).std(axis=0)
        deviation[deviation == 0] = 1
        parts.append([[(run - mean) / deviation for run in p] for p in (kept, rest)])
    (x, held_x), (u, held_u) = parts
    return ForecastCase(x, u, held_x, held_u, n_delays)
