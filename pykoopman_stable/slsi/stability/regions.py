"""Where eigenvalues may lie: a disc for one-step maps, a half-plane for generators."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ..problem import Problem
from .logarithm import generator_of, is_flip

# How far inside the boundary every eigenvalue stays, per step.
MARGIN = 1e-10
# Where the generator must be real, a negative eigenvalue is moved up to here.
_FLOOR = 1e-3
_ZERO = 1e-13

Constraints = tuple[Array, Array, Array]


@dataclass(frozen=True)
class HalfPlane:
    """Real parts of at most ``-decay``. ``real`` says that the matrix is real."""

    decay: float
    real: bool

    @classmethod
    def of(cls, problem: Problem) -> "HalfPlane":
        """Where a generator's eigenvalues must lie; anywhere, for the baseline."""
        least = problem.decay + MARGIN if problem.options.stable else -np.inf
        return cls(least, np.isrealobj(problem.features))

    def clip(self, values: Array) -> Array:
        return np.minimum(values.real, -self.decay) + 1j * values.imag

    def constraints(self, values: Array) -> Constraints:
        """Indices, excesses and directions ``s``, with ``d excess = Re(s d value)``."""
        index = np.flatnonzero((values.imag >= 0) | (not self.real))
        if np.isinf(self.decay):
            index = index[:0]
        return index, values.real[index] + self.decay, np.ones(len(index), complex)

    def generator(self, matrix: Array, width: int) -> Array:
        return matrix

    def tightened(self, extra: float) -> "HalfPlane":
        return replace(self, decay=self.decay + extra)


@dataclass(frozen=True)
class Disc:
    """Moduli of at most ``exp(-decay)``; negative values only with ``flips``."""

    decay: float
    real: bool
    least: float = _FLOOR
    flips: bool = False

    @classmethod
    def around(cls, values: Array, decay: float, real: bool) -> "Disc":
        """A disc whose floor leaves the small positive ones of ``values`` alone."""
        positive = values.real[(values.imag == 0) & (values.real > _ZERO)]
        return cls(decay, real, float(positive.min(initial=_FLOOR)))

    @property
    def radius(self) -> float:
        return float(np.exp(-min(self.decay, 25.0)))

    @property
    def floor(self) -> float:
        return min(self.least, self.radius / 2)

    def _on_axis(self, values: Array) -> Array:
        return (values.imag == 0) & (self.real and not self.flips)

    def clip(self, values: Array) -> Array:
        size = abs(values)
        low = (size < _ZERO) | (self._on_axis(values) & (values.real < self.floor))
        inside = values * np.minimum(1.0, self.radius / np.maximum(size, _ZERO))
        return np.where(low, self.floor, inside)

    def constraints(self, values: Array) -> Constraints:
        """Indices, excesses and directions ``s``, with ``d excess = Re(s d value)``."""
        size, on_axis = abs(values), self._on_axis(values)
        distinct = (values.imag >= 0) | (not self.real)
        outer = distinct & (size > _ZERO) & ~(on_axis & (values.real < 0))
        high = np.flatnonzero(outer & np.isfinite(self.radius))
        low = np.flatnonzero(on_axis & (values.real < 0.5))
        return (
            np.concatenate([high, low]),
            np.concatenate([size[high] - self.radius, self.floor - values.real[low]]),
            np.concatenate([values[high].conj() / size[high], -np.ones(len(low))]),
        )

    def generator(self, matrix: Array, width: int) -> Array:
        return generator_of(matrix, width, self.flips and self.real)

    def tightened(self, extra: float) -> "Disc":
        least = max(self.least, min(extra, 0.1))
        return replace(self, decay=self.decay + extra, least=least)


def _both_ways(index: Array, excess: Array, direction: Array) -> Constraints:
    return np.r_[index, index], np.r_[excess, -excess], np.r_[direction, -direction]


class Axis(HalfPlane):
    """Only the half-plane's edge."""

    def clip(self, values: Array) -> Array:
        return 1j * values.imag - self.decay

    def constraints(self, values: Array) -> Constraints:
        return _both_ways(*super().constraints(values))


class Circle(Disc):
    """Only the disc's edge."""

    def clip(self, values: Array) -> Array:
        return self.radius * np.exp(1j * np.angle(values))

    def constraints(self, values: Array) -> Constraints:
        return _both_ways(*Disc(self.decay, self.real, flips=True).constraints(values))


Region = Disc | HalfPlane


def flipping(problem: Problem, region: Region, values: Array) -> Disc | None:
    """The region with the negative axis opened, if ``values`` can use it."""
    if isinstance(region, Disc) and region.real and problem.is_plain:
        wanted = is_flip(values.real, values.imag) & (abs(values) > _ZERO)
        return replace(region, flips=True) if wanted.any() else None
    return None


def region_around(problem: Problem, values: Array, discrete: bool) -> Region:
    """Where the eigenvalues of a map, or else of a generator, must go."""
    plane = HalfPlane.of(problem)
    if problem.options.lossless:
        edge = plane.decay, plane.real
        return Circle(*edge, flips=True) if discrete else Axis(*edge)
    return Disc.around(values, plane.decay, plane.real) if discrete else plane
