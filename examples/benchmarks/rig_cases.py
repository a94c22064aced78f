"""Six measured nonlinear rigs, and their protocol. See docs/data.md."""

import json
from dataclasses import dataclass
from typing import Any

import cases
import numpy as np

Runs = list[np.ndarray]


def catalogue() -> dict[str, dict]:
    return json.loads((cases.folder() / "nonlinear" / "cases.json").read_text())["sets"]


@dataclass(frozen=True)
class Rig:
    """Each test run is simulated from its first ``past`` rows."""

    x: Runs
    u: Runs
    test_x: Runs
    test_u: Runs
    past: int

    @classmethod
    def named(cls, name: str) -> "Rig":
        stored = cases.arrays(f"nonlinear/{name}")

        def runs(part: str) -> Runs:
            count = sum(key.startswith(part) for key in stored)
            return [stored[f"{part}_{k}"].astype(float) for k in range(count)]

        parts = "train_x", "train_u", "test_x", "test_u"
        return cls(*map(runs, parts), catalogue()[name]["past"])

    def forecasts(self, model: Any) -> list[Any]:
        return model.forecast([x[: self.past] for x in self.test_x], self.test_u)

    def errors(self, forecasts: list[Any]) -> np.ndarray:
        """The root mean square error of each test run."""
        pairs = zip(forecasts, self.test_x, strict=True)
        with np.errstate(all="ignore"):
            squares = [np.mean((np.asarray(f) - x[self.past :]) ** 2) for f, x in pairs]
        return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)
