"""The forecast league's data and protocol. See docs/data.md."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cases
import numpy as np

# From a past, its inputs and those that follow, and a number of steps.
Forecaster = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
Window = tuple[np.ndarray, np.ndarray, np.ndarray]


def catalogue() -> dict[str, dict]:
    return json.loads((cases.folder() / "league" / "cases.json").read_text())["sets"]


def windows(
    x: np.ndarray, u: np.ndarray, past: int, steps: int, stride: int
) -> Iterator[Window]:
    """Each past, the inputs of the whole window, and the truth."""
    for at in range(0, len(x) - past - steps + 1, stride):
        stop = at + past + steps
        yield x[at : at + past], u[at:stop], x[at + past : stop]


@dataclass(frozen=True)
class LeagueSet:
    """One training run and the test windows, in raw units."""

    x: np.ndarray
    u: np.ndarray
    tests: list[Window]

    @classmethod
    def named(cls, name: str) -> "LeagueSet":
        stored, info = cases.arrays(f"league/{name}"), catalogue()[name]
        x, held = (stored[f"{part}_x_0"].astype(float) for part in ("train", "test"))
        u = stored.get("train_u_0", x[:, :0]).astype(float)
        held_u = stored.get("test_u_0", held[:, :0]).astype(float)
        sizes = info["past"], info["steps"], info["stride"]
        return cls(x, u, list(windows(held, held_u, *sizes)))

    def standardised(self) -> "LeagueSet":
        def scaler(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
            return lambda other: (other - rows.mean(axis=0)) / rows.std(axis=0)

        on_x, on_u = scaler(self.x), scaler(self.u)
        tests = [(on_x(past), on_u(u), on_x(truth)) for past, u, truth in self.tests]
        return LeagueSet(on_x(self.x), on_u(self.u), tests)

    def validation(self) -> "LeagueSet":
        """The first three quarters of the rows, tested on the last."""
        cut, past = 3 * len(self.x) // 4, len(self.tests[0][0])
        steps = min(len(self.tests[0][2]), len(self.x) - cut)
        rest = self.x[cut - past :], self.u[cut - past :]
        tests = list(windows(*rest, past, steps, max(1, steps // 2)))
        return LeagueSet(self.x[:cut], self.u[:cut], tests)

    def error(self, forecast: Forecaster) -> float:
        """The relative error over all windows, in standardised units."""
        mean, deviation = self.x.mean(axis=0), self.x.std(axis=0)
        truths = np.vstack([truth for _, _, truth in self.tests])
        found = np.vstack([forecast(x, u, len(truth)) for x, u, truth in self.tests])
        errors, sizes = (found - truths) / deviation, (truths - mean) / deviation
        ratio = np.linalg.norm(errors) / np.linalg.norm(sizes)
        return float(np.nan_to_num(ratio, nan=np.inf))
