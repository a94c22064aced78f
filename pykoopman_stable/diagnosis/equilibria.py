"""The states at which a law rests, and their stability."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array

Rate = Callable[[Array], Array]

_N_STARTS, _MOST_ITERATIONS = 200, 40
# In widths of the box: a central difference, the longest Newton step, a step that has
# converged, and the distance within which two equilibria are one.
_DIFFERENCE, _LONGEST_STEP, _CONVERGED, _SAME = 1e-6, 0.2, 1e-8, 1e-3
# A rate below this share of the typical one is rest, and such a growth rate is none.
_AT_REST = 1e-6


class Equilibrium(NamedTuple):
    """A state, shape (d,), and the eigenvalues of its linearisation, per unit of time.

    Attributes:
        stability: ``"stable"`` if all its modes decay, ``"saddle"`` if some grow and
            some decay, ``"unstable"`` if some grow and none decays, or ``"marginal"``.
    """

    state: Array
    eigenvalues: Array
    stability: str


def _jacobians(rate: Rate, points: Array) -> Array:
    """Central differences at k points, shape (k, d, d)."""
    count, size = points.shape
    offsets = _DIFFERENCE * np.eye(size)
    near = points[:, None, None] + np.array([offsets, -offsets])
    values = rate(near.reshape(-1, size)).reshape(count, 2, size, size)
    return (values[:, 0] - values[:, 1]).swapaxes(1, 2) / (2 * _DIFFERENCE)


def _classify(growth: Array, tolerance: float) -> str:
    """Name the stability of an equilibrium whose modes grow at these rates."""
    decays = growth < -tolerance
    if (growth > tolerance).any():
        return "saddle" if decays.any() else "unstable"
    return "stable" if decays.all() else "marginal"


def find_equilibria(rate: Rate, box: Array, step: float = 0.0) -> list[Equilibrium]:
    """Find the zeros of a rate in a box, by Newton's method from many starts.

    Where they form a curve, as with a conserved quantity, the result samples it.

    Args:
        rate: From rows of states to rows of their rates.
        box: The lower and the upper bounds, shape (2, d).
        step: If not 0, ``rate`` is the change of a map over this time, divided by it.
    """
    low, width = box[0], box[1] - box[0]

    def scaled_rate(points: Array) -> Array:
        return np.nan_to_num(rate(low + points * width).real / width, nan=1e100)

    points = np.random.default_rng(0).uniform(size=(_N_STARTS, len(low)))
    with np.errstate(all="ignore"):
        typical = np.median(abs(scaled_rate(points)).max(axis=1))
        for _ in range(_MOST_ITERATIONS):
            inverses = np.linalg.pinv(_jacobians(scaled_rate, points), _AT_REST)
            moves = (inverses @ scaled_rate(points)[:, :, None])[:, :, 0]
            sizes = abs(moves).max(axis=1, keepdims=True)
            moves *= _LONGEST_STEP / np.maximum(sizes, _LONGEST_STEP)
            points = (points - moves).clip(0, 1)
            if sizes.max() < _CONVERGED:
                break
        points = points[abs(scaled_rate(points)).max(axis=1) <= _AT_REST * typical]
        found = []
        while len(points):
            values = np.linalg.eigvals(_jacobians(scaled_rate, points[:1])[0]) + 0j
            values = np.log(1 + step * values) / step if step else values
            stability = _classify(values.real, _AT_REST * typical)
            found.append(Equilibrium(low + points[0] * width, values, stability))
            points = points[abs(points - points[0]).max(axis=1) > _SAME]
    return sorted(found, key=lambda equilibrium: tuple(equilibrium.state))
