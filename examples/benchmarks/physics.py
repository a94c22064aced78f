"""Conservation of mass and energy, beside PiDMD and BOPDMD.

Run ``python examples/benchmarks/physics.py``. The peers need a current PyDMD.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import physics_cases
from markdown_table import header, row
from physics_cases import Conserving
from seeds import over_seeds

from pykoopman_stable import StableKoopman, StableLSI

LONG = 100_000
# From a start and a number of steps to the rows after that start.
Simulator = Callable[[np.ndarray, int], np.ndarray]


def ours(case: Conserving, *laws: str, horizon: int | str = "full") -> Simulator:
    known = {
        "invariants": np.ones(case.truth.shape[1]),
        "energy": case.energy,
        "lossless": True,
    }
    regressor = StableLSI(
        case.svd_rank, horizon=horizon, **{law: known[law] for law in laws}
    )
    model = StableKoopman(None, regressor).fit(case.runs, dt=case.dt)
    assert model.system_.verify()
    return lambda start, n_steps: model.simulate(start, n_steps=n_steps)


def _by_modes(modes: np.ndarray, logarithms: np.ndarray) -> Simulator:
    def simulate(start: np.ndarray, n_steps: int) -> np.ndarray:
        waves = np.exp(np.outer(np.arange(1, n_steps + 1), logarithms))
        return ((waves * (np.linalg.pinv(modes) @ start)) @ modes.T).real

    return simulate


def pidmd(case: Conserving) -> Simulator:
    """Unitary in the coordinates where the energy is the plain norm."""
    from pydmd import PiDMD

    root = np.linalg.cholesky(case.energy)
    model = PiDMD("unitary", compute_A=True).fit((case.runs[0] @ root).T)
    values, vectors = np.linalg.eig(model.A)
    return _by_modes(np.linalg.solve(root.T, vectors), np.log(values))


def bopdmd(case: Conserving, constraint: str = "stable") -> Simulator:
    """It takes one run, so it gets the first."""
    from pydmd import BOPDMD

    x = case.runs[0]
    rank = case.svd_rank if case.svd_rank > 0 else x.shape[1]
    model = BOPDMD(rank, eig_constraints={constraint})
    model.fit(x.T, np.arange(len(x)) * case.dt)
    return _by_modes(model.modes, model.eigs * case.dt)


def figures(case: Conserving, simulate: Simulator) -> tuple[float, float, int]:
    """The error, the drift of the total or the energy, and how often that rises."""
    start = case.truth[0]
    rows = np.vstack([start, simulate(start, LONG)])
    levels = (
        rows.sum(axis=1)
        if case.energy is None
        else ((rows @ case.energy) * rows).sum(1)
    )
    rises = np.diff(levels) > 1e-13 * levels[:-1] + 1e-290
    error = case.error(rows[1 : len(case.truth)])
    return error, float(abs(levels[-1] / levels[0] - 1)), int(rises.sum())


def with_laws(*laws: str, **options: int) -> Callable[[Conserving], Simulator]:
    return lambda case: ours(case, *laws, **options)


MASS = {
    "`invariants`": with_laws("invariants"),
    "`invariants`, one step": with_laws("invariants", horizon=1),
    "no law": with_laws(),
    "BOPDMD": bopdmd,
}
CASES = {
    "ring": (physics_cases.ring, MASS),
    "channel": (physics_cases.channel, MASS),
    "string": (
        physics_cases.string,
        {
            "`energy`, `lossless`": with_laws("energy", "lossless"),
            "`lossless`": with_laws("lossless"),
            "`energy`, `lossless`, one step": with_laws(
                "energy", "lossless", horizon=1
            ),
            "no law": with_laws(),
            "PiDMD": pidmd,
            "BOPDMD": partial(bopdmd, constraint="imag"),
        },
    ),
    "damped string": (
        partial(physics_cases.string, damping=0.2),
        {"`energy`": with_laws("energy"), "no law": with_laws(), "BOPDMD": bopdmd},
    ),
}


def judged(seed: int, name: str, label: str) -> tuple[float, float, int]:
    make, methods = CASES[name]
    return figures(case := make(seed), methods[label](case))


def main() -> None:
    header("case", "method", "error", "drift", "steps on which the energy rises")
    for name, (make, methods) in CASES.items():
        for label in methods:
            errors, drifts, rises = np.transpose(over_seeds(judged, 5, name, label))
            drift = "" if "damped" in name else f"{np.median(drifts):.1e}"
            count = "" if make(0).energy is None else f"{int(rises.max()):,}"
            row(name, label, float(np.median(errors)), drift, count)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
