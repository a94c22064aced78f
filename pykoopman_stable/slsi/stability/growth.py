"""Measure transient growth: how far the free response rises before it decays.

A stable matrix with nearly parallel eigenvectors can amplify a state enormously on its
way to zero. The measure is the peak over time of ::

    norm(X expm(A t)^T) / norm(X),

for the training states ``X``. It is what ``max_growth`` limits.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import matrix_balance

from ...core.arrays import EPS, LARGE_ORDER, Array, adjoint, sum_of_squares
from ...core.propagation import matrix_exponential
from ..problem import Problem

# Times, and the squared norm of the response at each.
Curve = tuple[Array, Array]
# Up to this order, a loop over steps costs more than its products.
_MOST_DOUBLING_ORDER = 24
# A squared norm at which stepping stops, since no limit could admit it.
_HOPELESS = 1e60
# If the modes in phase would give a squared norm this large, their sum is inaccurate.
_CANCELLING = 1e12
# The number of steps that ``early_growth`` looks at.
_EARLY_STEPS = 100
# The most values of the modes to hold at once.
_MOST_WAVE_ENTRIES = 2**19
# The share by which rounding may move a rate of decay, if the peak is to be trusted.
_RATE_ERROR = 1e-2


class _SquaredNorm:
    """The squared norm of the training states' free response, relative to its start.

    Where the problem has two sets of ``starts``, it is the larger of their values.
    """

    def __init__(self, problem: Problem) -> None:
        frame = problem.frame
        self.output = frame.columns_to_user(np.eye(len(frame.lower)))
        self.starts = [
            rows.T / np.linalg.norm(self.output @ rows.T) for rows in problem.starts
        ]

    def after(self, mapped: Array) -> float:
        """Evaluate it at the time when ``output @ expm(A t)`` equals ``mapped``."""
        pairs = zip(self.starts, self._isotropic, strict=True)
        return max(
            size * sum_of_squares(mapped) if size else sum_of_squares(mapped @ start)
            for start, size in pairs
        )

    @cached_property
    def _isotropic(self) -> list[float]:
        """The squared size of each start that is white, or 0 for one that is not.

        A white start is a multiple of the identity, and so needs no product.
        """
        squares = []
        for start in self.starts:
            size = abs(start[0, 0])
            is_white = start.shape[0] == start.shape[1] and np.allclose(
                abs(start), size * np.eye(len(start)), rtol=0, atol=1e-9 * size
            )
            squares.append(size**2 if is_white else 0.0)
        return squares


class _ModalSquaredNorm:
    """The same squared norm as a quadratic form in the modes: O(r^2) a time."""

    def __init__(self, response: _SquaredNorm, square: Array, vectors: Array) -> None:
        d = len(vectors)
        inverse = np.linalg.inv(vectors)
        # How far rounding the matrix can move each eigenvalue, to first order.
        self.errors = (
            EPS * np.linalg.norm(square[:d, :d]) * np.linalg.norm(inverse, axis=1)
        )
        left = response.output[:, :d] @ vectors
        rights = [inverse @ start[:d] for start in response.starts]
        self.forced = len(square) > d
        if self.forced:
            left = np.hstack([left, left, response.output[:, d:]])
            rights = [
                np.vstack([right, inverse @ square[:d, d:] @ start[d:], start[d:]])
                for right, start in zip(rights, response.starts, strict=True)
            ]
        outer = adjoint(left) @ left
        self.forms = [outer * (right @ adjoint(right)).T for right in rights]

    def _waves(self, values: Array, times: Array) -> Array:
        """Evaluate each mode's free response, and its response to any constants."""
        exponents = np.outer(times, values)
        if not self.forced:
            return np.exp(exponents)
        rises = np.expm1(exponents)
        ones = np.ones((len(times), len(self.forms[0]) - 2 * len(values)))
        return np.hstack([rises + 1, rises / values, ones])

    def at(self, values: Array, times: Array) -> Array:
        """Evaluate the squared norm at some times, under the eigenvalues ``values``."""
        found = []
        for part in np.array_split(
            times, 1 + len(times) * len(self.forms[0]) // _MOST_WAVE_ENTRIES
        ):
            waves = self._waves(values, part)
            conjugates = waves.conj()
            each = [((conjugates @ f) * waves).sum(axis=1).real for f in self.forms]
            found.append(np.max(each, axis=0))
        return np.concatenate(found)

    def envelope(self, values: Array, times: Array) -> Array:
        """Bound the squared norm by its value if all the modes were in phase."""
        waves = abs(self._waves(values, times))
        return np.max([((waves @ abs(f)) * waves).sum(axis=1) for f in self.forms], 0)


def _stepped_curve(
    response: _SquaredNorm, square: Array, first: float, last: float, per_octave: int
) -> Curve:
    """Sample the response from ``first`` to ``last`` by matrix products.

    The step doubles after every ``per_octave`` samples. This needs no eigenvectors, so
    it stays accurate where they are nearly parallel.
    """
    step = matrix_exponential(square * (first / per_octave))
    mapped = response.output @ matrix_exponential(square * first)
    times, values = [first], [response.after(mapped)]
    while times[-1] < last and values[-1] < _HOPELESS:
        spacing = times[-1] / per_octave
        for _ in range(per_octave):
            mapped = mapped @ step
            times.append(times[-1] + spacing)
            values.append(response.after(mapped))
        step = step @ step
    return np.array(times), np.array(values)


def _sampled_curves(
    at: Callable[[Array], Array], first: float, last: float, per_octave: int
) -> Iterator[Curve]:
    """Sample ``at`` evenly in the logarithm of time, and then twice near its peaks."""
    times: Array = np.geomspace(
        first, last, 2 + int(per_octave * np.log2(last / first))
    )
    width = 2 ** (1 / per_octave) - 1
    for _ in range(3):
        values = at(times)
        yield times, values
        highest = times[np.argsort(values)[-max(3, per_octave // 16) :]]
        times = np.outer(highest, 1 + np.linspace(-width, width, 33)).ravel()
        width /= 16


class TransientGrowth:
    """The transient growth of one generator, under any shift to the left.

    Args:
        values, vectors: The eigendecomposition of the generator's square part.
    """

    def __init__(
        self, problem: Problem, generator: Array, values: Array, vectors: Array
    ) -> None:
        self._response = _SquaredNorm(problem)
        self._values = values.astype(complex)
        self._square = problem.frame.square(generator)
        self._modal = None
        with suppress(np.linalg.LinAlgError):
            self._modal = _ModalSquaredNorm(self._response, self._square, vectors)

    def is_reliable(self, shift: float) -> bool:
        """Whether rounding the generator hardly changes how fast its modes decay."""
        rates = shift - self._values.real
        modal = self._modal
        return modal is not None and bool((modal.errors < _RATE_ERROR * rates).all())

    def _curves(self, shift: float, per_octave: int, limit: float) -> Iterator[Curve]:
        """Sample the response: by steps while the modes cancel, and then by modes."""
        values = self._values - shift
        modal = self._modal
        square = self._square.copy()
        square[np.diag_indices(len(values))] -= shift
        # Before this time, the states cannot have grown to the limit.
        first = np.clip(np.log(limit), 1e-3, 0.5) / max(
            float(np.linalg.norm(square)), 1e-3
        )
        last = max((10 + 2 * len(values)) / -values.real.max(), 4 * first)
        noisy = octaves = np.geomspace(first, last, 2 + int(np.log2(last / first)))
        if modal is not None:
            # Nearly parallel modes cancel; their sum is noise until they decay.
            noisy = octaves[~(modal.envelope(values, octaves) < _CANCELLING)]
        if len(noisy):
            samples = min(per_octave // 2, 64) if len(values) <= LARGE_ORDER else 4
            yield _stepped_curve(self._response, square, first, 2 * noisy[-1], samples)
            first = 2 * noisy[-1]
        if modal is not None and first < last:
            yield from _sampled_curves(
                partial(modal.at, values), first, last, per_octave
            )

    def peak(self, shift: float, limit: float) -> tuple[float, float]:
        """Find the peak growth of the generator less ``shift`` times the identity.

        A peak that is just under ``limit`` is sampled again, more finely.

        Returns:
            The peak, which is at least 1, and about how much more shift would bring it
            down to ``limit``. Both are infinite if the shifted generator is not stable.
        """
        if self._values.real.max() >= shift:
            return np.inf, np.inf
        curves = list(self._curves(shift, 16, limit))
        if limit / 2 < np.sqrt(max(values.max() for _, values in curves)) <= limit:
            curves += self._curves(
                shift, 512 if len(self._values) <= LARGE_ORDER else 64, limit
            )
        times, values = map(np.concatenate, zip(*curves, strict=True))
        sizes = np.sqrt(np.nan_to_num(values, nan=np.inf).clip(1e-300))
        peak = float(sizes.max())
        return peak if peak > 1 + 1e-9 else 1.0, (np.log(sizes / limit) / times).max()


def growth_in_user_axes(problem: Problem, A: Array) -> TransientGrowth:
    """Measure the growth of ``A`` as it is delivered, with its states only rescaled.

    This is for a matrix that drives weak states with strong ones, which whitening makes
    too ill-conditioned to measure.
    """
    frame = problem.frame
    ordered = A[np.ix_(frame.order, frame.order)] * frame.step
    square, (sizes, _) = matrix_balance(ordered, permute=False, separate=True)
    axes = replace(frame, lower=np.diag(sizes))
    starts = tuple(
        axes.whiten(frame.scale * frame.columns_to_user(rows.T).T)
        for rows in problem.starts
    )
    generator = np.roll(square[frame.n_constant :], -frame.n_constant, axis=1)
    modes = np.linalg.eig(generator[:, : frame.n_moving])
    return TransientGrowth(
        replace(problem, frame=axes, starts=starts), generator, *modes
    )


def early_growth(problem: Problem, step_map: Array) -> float:
    """Find the peak growth over the first 100 steps of a map, which may be unstable.

    ``step_map`` acts on ``[moving, constants]``, and has shape (r, r).
    """
    response = _SquaredNorm(problem)
    output, start, peak = response.output, response.starts[0], 1.0
    if len(step_map) <= _MOST_DOUBLING_ORDER:
        states = start[None]
        while len(states) <= _EARLY_STEPS:
            states = np.vstack([states, step_map @ states])
            step_map = step_map @ step_map
        sizes = np.linalg.norm(output @ states[: _EARLY_STEPS + 1], axis=(1, 2))
        return float(np.nanmax([peak, *sizes]))
    time, stride = 0, 1
    while time + stride <= _EARLY_STEPS:
        start, time = step_map @ start, time + stride
        peak = max(peak, float(np.linalg.norm(output @ start)))
        if len(step_map) > LARGE_ORDER and time == 4 * stride:
            step_map, stride = step_map @ step_map, 2 * stride
    return peak
