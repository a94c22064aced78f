"""The systems of ODEBench and their protocol, as docs/data.md describes them."""

import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import cases
import numpy as np

TIMES = np.linspace(0, 10, 150)
N_TRAINING_RUNS = 6
# A chaotic system is forecast in windows of this many rows.
_CHAOTIC_ROWS = 15
# Each setting's sensor noise, as a share of the deviation, and the share of rows kept.
SETTINGS = {
    "clean": (0.0, 1.0),
    "2% noise": (0.02, 1.0),
    "10% noise": (0.1, 1.0),
    "2% noise, half the rows": (0.02, 0.5),
}

# From starts (k, d) and times (n,) to the states at those times, (k, n, d).
Simulate = Callable[[np.ndarray, np.ndarray], np.ndarray]


class System(NamedTuple):
    """Exact runs, shape (12, 150, d), and the rates as text."""

    number: int
    runs: np.ndarray
    rates: list[str]
    is_chaotic: bool

    def training_data(self, setting: str, seed: int = 0) -> tuple[list, list]:
        """The readings and the times of each training run."""
        noise, share = SETTINGS[setting]
        rng, x = np.random.default_rng([seed, self.number]), self.runs[:N_TRAINING_RUNS]
        x = x + noise * x.std(axis=(0, 1)) * rng.normal(size=x.shape)
        kept = [np.sort(rng.permutation(150)[: round(150 * share)]) for _ in x]
        return [run[k] for run, k in zip(x, kept, strict=True)], [
            TIMES[k] for k in kept
        ]

    def error_on(self, simulate: Simulate, truth: np.ndarray, t: np.ndarray) -> float:
        """The root mean square error on runs at times ``t``, in deviations, up to 1."""
        with np.errstate(all="ignore"):
            missed = (simulate(truth[:, 0], t) - truth)[:, 1:] / self.runs.std((0, 1))
            return float(np.fmin(np.sqrt(np.mean(missed**2)), 1))

    def error(self, simulate: Simulate) -> float:
        """That of the test runs, from their exact starts."""
        truth = self.runs[N_TRAINING_RUNS:]
        if self.is_chaotic:
            truth = truth.reshape(-1, _CHAOTIC_ROWS, truth.shape[2])
        return self.error_on(simulate, truth, TIMES[: truth.shape[1]])

    def true_terms(self) -> dict[tuple[str, str], float] | None:
        """The coefficients by output and term, if every rate is at most a cubic."""
        import sympy

        symbols, terms = sympy.symbols(f"x_:{len(self.rates)}"), {}
        for k, rate in enumerate(map(sympy.sympify, self.rates)):
            if not rate.is_polynomial(*symbols) or sympy.total_degree(rate) > 3:
                return None
            for powers, value in sympy.Poly(rate, *symbols).terms():
                factors = (
                    f"x{j}" + f"^{n}" * (n > 1) for j, n in enumerate(powers) if n
                )
                terms[f"x{k}", " ".join(factors) or "1"] = float(value)
        return terms


def systems() -> Iterator[System]:
    descriptions = json.loads((cases.folder() / "odebench.json").read_text())
    with np.load(cases.folder() / "odebench.npz") as arrays:
        for key, entry in descriptions.items():
            yield System(int(key), arrays[f"x_{key}"], entry["rates"], entry["chaotic"])


def summary(errors: list[float]) -> str:
    """The geometric mean, and in brackets how many errors are under 0.1."""
    mean = np.exp(np.log(np.maximum(errors, 1e-6)).mean())
    return f"{mean:.2g} ({sum(error < 0.1 for error in errors)})"
