"""ParametricKoopman beside separate fits and PyDMD's ParametricDMD.

Run ``python examples/benchmarks/parametric.py``. The last needs a current PyDMD.
"""

import sys
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import physics_cases
from markdown_table import header, row
from physics_cases import Parametric
from scipy.interpolate import RBFInterpolator, RegularGridInterpolator

from pykoopman_stable import POD, ParametricKoopman, StableLSI

sys.path.append(str(Path(__file__).parent.parent / "paper"))
Simulator = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


def burgers(seed: int, wavenumber: float) -> Parametric:
    """Trained from one wave on the interval, and tested from ``wavenumber`` of them."""
    from flows import solve_burgers

    grid, t = np.linspace(0, 1, 100), np.arange(200) * 0.005
    return physics_cases.family(
        lambda p, start: solve_burgers(start, t, p[0]),
        [np.linspace(0.02, 0.1, 5)],
        lambda is_test: [1 - np.sin(2 * np.pi * grid * (wavenumber if is_test else 1))],
        0.005,
        np.random.default_rng(seed),
        rank=12,
    )


def _axes(case: Parametric) -> list[np.ndarray]:
    return [np.unique(column) for column in case.parameters.T]


def _modes(case: Parametric, runs: list[np.ndarray]) -> np.ndarray:
    return POD(case.rank or -1).fit(runs).modes_


def dense_grid(case: Parametric) -> np.ndarray:
    """About 200 points, reaching 20% beyond each end."""
    count = round(200 ** (1 / case.parameters.shape[1]))
    lines = [a[0] + np.ptp(a) * np.linspace(-0.2, 1.2, count) for a in _axes(case)]
    return np.array([*product(*lines)])


def separate_fits(case: Parametric) -> tuple[Simulator, Simulator, float]:
    """The nearest fit, entrywise interpolation, and how often that is stable."""
    modes, axes, generators = _modes(case, case.runs), _axes(case), []
    for p in product(*axes):
        own = np.flatnonzero((case.parameters == p).all(axis=1))
        fit = StableLSI(horizon="full").fit(
            [case.runs[k] @ modes for k in own], dt=case.dt
        )
        generators.append(fit.ur @ fit.system_.A.real @ fit.ur.T)
    table = np.reshape(generators, (*map(len, axes), *generators[0].shape))
    nearest, between = (
        RegularGridInterpolator(
            axes, table, method, bounds_error=False, fill_value=None
        )
        for method in ("nearest", "linear")
    )

    def simulator(generator: RegularGridInterpolator) -> Simulator:
        return lambda p, start, n_steps: (
            physics_cases.response(
                generator(p[None])[0], start @ modes, n_steps + 1, case.dt
            )[1:]
            @ modes.T
        )

    stable = np.linalg.eigvals(between(dense_grid(case))).real.max(axis=1) <= 0
    return simulator(nearest), simulator(between), float(stable.mean())


class _Reduction:
    """A fixed basis, in the form that ParametricDMD asks for."""

    def __init__(self, modes: np.ndarray) -> None:
        self.reduce, self.expand = modes.T.dot, modes.dot

    def fit(self, _: np.ndarray) -> "_Reduction":
        return self


class _ThinPlate:
    def fit(self, points: np.ndarray, values: np.ndarray) -> None:
        self._scale = np.ptp(points, axis=0)
        self._spline = RBFInterpolator(points / self._scale, values)

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self._spline(points / self._scale)


def parametric_dmd(case: Parametric) -> Simulator:
    """It cannot take a new start, so it is trained on runs from the test's own."""
    from pydmd import DMD, ParametricDMD

    points, rng = np.array([*product(*_axes(case))], float), np.random.default_rng(0)

    def simulate(p: np.ndarray, start: np.ndarray, n_steps: int) -> np.ndarray:
        runs = physics_cases.noisy(
            [case.solve(q, start) for q in points], rng, case.noise
        )
        model = ParametricDMD(
            DMD(svd_rank=-1, opt=True), _Reduction(_modes(case, runs)), _ThinPlate()
        )
        model.fit(np.transpose(runs, (0, 2, 1)), points)
        model.parameters = p[None]
        return model.reconstructed_data[0].real.T[1:]

    return simulate


def figures(case: Parametric) -> list[float]:
    start = time.perf_counter()
    model = ParametricKoopman(case.rank and POD(case.rank))
    model.fit(case.runs, case.parameters, dt=case.dt)
    seconds = time.perf_counter() - start
    certified = np.mean([model.at(p).system_.verify() for p in dense_grid(case)])
    *peers, stable = separate_fits(case)
    ours = case.error(lambda p, x, n_steps: model.at(p).simulate(x, n_steps=n_steps))
    theirs = [case.error(peer) for peer in (*peers, parametric_dmd(case))]
    return [ours, *theirs, model.degree_, seconds, certified, stable]


CASES = {
    "springs": physics_cases.springs,
    "advection": physics_cases.advection,
    "skewed": physics_cases.skewed,
    "Burgers, training start": lambda seed: burgers(seed, 1.0),
    "Burgers, new start": lambda seed: burgers(seed, 1.25),
}


def main() -> None:
    header(
        "case",
        "ours",
        "nearest",
        "entrywise",
        "ParametricDMD",
        "degree",
        "longest fit, s",
        "ours certified",
        "entrywise stable",
    )
    for name in sys.argv[1:] or CASES:
        found = np.array([figures(CASES[name](seed)) for seed in range(5)])
        middle, shares = np.median(found, axis=0).tolist(), found[:, -2:].mean(axis=0)
        row(name, *middle[:5], found[:, 5].max(), *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
