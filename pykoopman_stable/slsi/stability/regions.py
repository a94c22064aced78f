"""Where eigenvalues may lie: a disc for step maps, a half-plane for generators.

Every region has the same four methods. ``clip`` moves eigenvalues into it,
``constraints`` linearises its boundary, ``generator`` converts a matrix of its kind,
and ``tightened`` shrinks it. Rates are per step.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..problem import Problem
from .logarithm import generator_from_map, is_negative_pole

# How far inside the boundary every eigenvalue stays, per step.
MARGIN = 1e-10
# Where the generator must be real, a negative eigenvalue is moved up to here.
_FLOOR = 1e-3
# An eigenvalue of a smaller modulus is zero, to rounding.
_ZERO = 1e-13


class Constraints(NamedTuple):
    """The constraints ``excess <= 0`` on some eigenvalues, with their derivatives.

    A conjugate pair of a real matrix is constrained through one of its members.

    Attributes:
        which: The index of the eigenvalue that each constraint is on.
        excess: How far it lies outside the boundary; negative inside.
        direction: A change of it adds ``Re(direction * change)`` to the excess.
    """

    which: Array
    excess: Array
    direction: Array


@dataclass(frozen=True)
class HalfPlane:
    """The eigenvalues of a generator whose real parts are at most ``-decay``.

    Attributes:
        decay: The least rate of decay. Minus infinity lifts the constraint.
        real: Whether the matrix is real, so that its eigenvalues come in pairs.
    """

    decay: float
    real: bool

    @classmethod
    def for_problem(cls, problem: Problem) -> "HalfPlane":
        """Build the problem's stable half-plane; for the baseline, the plane."""
        least = problem.decay + MARGIN if problem.options.stable else -np.inf
        return cls(least, np.isrealobj(problem.features))

    def clip(self, values: Array) -> Array:
        """Move each eigenvalue to the nearest point of the region."""
        return np.minimum(values.real, -self.decay) + 1j * values.imag

    def constraints(self, values: Array) -> Constraints:
        """Linearise the bound on the real part of each eigenvalue."""
        index = np.flatnonzero((values.imag >= 0) | (not self.real))
        if np.isinf(self.decay):
            index = index[:0]
        excess = values.real[index] + self.decay
        return Constraints(index, excess, np.ones(len(index), complex))

    def generator(self, matrix: Array, width: int) -> Array:
        """Return the matrix, which is a generator already."""
        return matrix

    def tightened(self, extra: float) -> "HalfPlane":
        """Return the region with an ``extra`` rate of decay."""
        return replace(self, decay=self.decay + extra)


@dataclass(frozen=True)
class Disc:
    """The eigenvalues of a step map whose moduli are at most ``exp(-decay)``.

    Zero has no logarithm, and a negative eigenvalue has no real one, so both are moved
    up to a small positive ``floor``.

    Attributes:
        decay, real: As in ``HalfPlane``.
        least: The floor, unless the disc is too small for it.
        negative_poles: Lets the eigenvalues of a real map stay on the negative axis.
    """

    decay: float
    real: bool
    least: float = _FLOOR
    negative_poles: bool = False

    @classmethod
    def around(cls, values: Array, decay: float, real: bool) -> "Disc":
        """Build a disc whose floor leaves the small positive ``values`` alone."""
        positive = values.real[(values.imag == 0) & (values.real > _ZERO)]
        return cls(decay, real, float(positive.min(initial=_FLOOR)))

    @property
    def radius(self) -> float:
        """The largest modulus. It stays above rounding error, whatever the decay."""
        return float(np.exp(-min(self.decay, 25.0)))

    @property
    def floor(self) -> float:
        """Where an eigenvalue without a usable logarithm is moved to."""
        return min(self.least, self.radius / 2)

    def _on_axis(self, values: Array) -> Array:
        """Mark the real eigenvalues that must stay above the floor."""
        return (values.imag == 0) & (self.real and not self.negative_poles)

    def clip(self, values: Array) -> Array:
        """Move eigenvalues radially into the disc, or up to the floor."""
        size = abs(values)
        low = (size < _ZERO) | (self._on_axis(values) & (values.real < self.floor))
        inside = values * np.minimum(1.0, self.radius / np.maximum(size, _ZERO))
        return np.where(low, self.floor, inside)

    def constraints(self, values: Array) -> Constraints:
        """Linearise the bounds on the moduli, and the floor under small real values."""
        size, on_axis = abs(values), self._on_axis(values)
        distinct = (values.imag >= 0) | (not self.real)
        outer = distinct & (size > _ZERO) & ~(on_axis & (values.real < 0))
        high = np.flatnonzero(outer & np.isfinite(self.radius))
        low = np.flatnonzero(on_axis & (values.real < 0.5))
        return Constraints(
            np.concatenate([high, low]),
            np.concatenate([size[high] - self.radius, self.floor - values.real[low]]),
            np.concatenate([values[high].conj() / size[high], -np.ones(len(low))]),
        )

    def generator(self, matrix: Array, width: int) -> Array:
        """Take the logarithm of a step map, to get a generator of ``width`` columns."""
        return generator_from_map(matrix, width, self.negative_poles and self.real)

    def tightened(self, extra: float) -> "Disc":
        """Return the region with an ``extra`` rate of decay, and a floor to match."""
        least = max(self.least, min(extra, 0.1))
        return replace(self, decay=self.decay + extra, least=least)


def _both_ways(constraints: Constraints) -> Constraints:
    """Turn inequalities into equalities, by adding the opposite of each."""
    which, excess, direction = constraints
    return Constraints(
        np.r_[which, which], np.r_[excess, -excess], np.r_[direction, -direction]
    )


class Axis(HalfPlane):
    """The edge of the half-plane alone, for a lossless generator."""

    def clip(self, values: Array) -> Array:
        return 1j * values.imag - self.decay

    def constraints(self, values: Array) -> Constraints:
        return _both_ways(super().constraints(values))


class Circle(Disc):
    """The edge of the disc alone, for a lossless step map."""

    def clip(self, values: Array) -> Array:
        return self.radius * np.exp(1j * np.angle(values))

    def constraints(self, values: Array) -> Constraints:
        return _both_ways(
            Disc(self.decay, self.real, negative_poles=True).constraints(values)
        )


EigenvalueRegion = Disc | HalfPlane


def allow_negative_poles(
    problem: Problem, region: EigenvalueRegion, values: Array
) -> Disc | None:
    """Open the negative axis of a real map's disc, if any of ``values`` lies on it.

    The result is None otherwise, and also unless the steps are uniform: between its
    samples, such a mode is not real.
    """
    if isinstance(region, Disc) and region.real and problem.is_uniform_zoh:
        wanted = is_negative_pole(values.real, values.imag) & (abs(values) > _ZERO)
        return replace(region, negative_poles=True) if wanted.any() else None
    return None


def region_around(problem: Problem, values: Array, discrete: bool) -> EigenvalueRegion:
    """Choose the region that a problem's eigenvalues must enter.

    Args:
        values: The present eigenvalues, which set the floor of a disc.
        discrete: Whether they are those of a step map, rather than of a generator.
    """
    plane = HalfPlane.for_problem(problem)
    if problem.options.lossless:
        edge = plane.decay, plane.real
        return Circle(*edge, negative_poles=True) if discrete else Axis(*edge)
    return Disc.around(values, plane.decay, plane.real) if discrete else plane
