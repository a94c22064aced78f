"""Keep an unconstrained fit if it will do; else set the growth limit and search."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import schur

from ...core.arrays import LARGE, Array, adjoint
from ...core.propagation import exponential
from ...optim.solving import FAILURES, Ending
from ...optim.tensors import to_numpy
from ..problem import Problem
from .growth import early_growth
from .logarithm import SINGULAR, invertible_neighbours
from .pool import Loss, Pool, is_close
from .regions import Disc, Region, flipping
from .spectrum import Path, Quadratic, Spectrum, correct_spectrum

_EXTRA_DECAYS = 10.0 ** np.arange(-5, 0.1)
LEAST_AUTO_LIMIT = 10.0
# The share of the loss that is paid to keep the generator real.
_PRICE_OF_REAL = 0.01
KEPT = Ending(True, "the unconstrained fit meets every constraint")


class Search:
    """Corrects a quadratic's centre into a region, and then into the growth limit.

    ``score`` gives the loss of a whole matrix of the region's kind.
    """

    def __init__(
        self, pool: Pool, quadratic: Quadratic, region: Region, score: Loss, base: float
    ) -> None:
        self.pool, self.quadratic, self.region = pool, quadratic, region
        self.score, self.base, self.problem = score, base, pool.problem
        self.is_large = self.problem.frame.n_moving > LARGE

    def _generator(self, matrix: Array) -> Array:
        return self.region.generator(matrix, self.problem.width)

    def _correct(self, region: Region, point: Spectrum, most: int) -> Path:
        problem = self.problem
        budget = problem.options.iterations(most), problem.tolerance, problem.show_loss
        return correct_spectrum(self.quadratic, region, point, self.base, *budget)

    def _offer(self, iterates: list[torch.Tensor]) -> tuple[Array, bool]:
        """The best iterate, and whether the pool now holds one as good."""
        matrices = [self.quadratic.complete(square) for square in iterates]
        scored = sorted(
            (np.nan_to_num(self.score(matrix), nan=np.inf), index)
            for index, matrix in enumerate(matrices)
        )
        for loss, index in scored[: 1 if self.problem.is_hasty else None]:
            if is_close(self.pool.best_loss, loss, self.problem.tolerance / 10):
                break
            with suppress(*FAILURES):
                self.pool.offer(self._generator(matrices[index]))
        loss, index = scored[0]
        return matrices[index], is_close(self.pool.best_loss, loss)

    def _schur_clipped(self) -> torch.Tensor:
        """Clip the Schur form's diagonal: a small change, however skew the modes."""
        upper, rotation = schur(to_numpy(self.quadratic.centre))
        row = 0
        while row < len(upper):
            size = 2 if row + 1 < len(upper) and upper[row + 1, row] else 1
            block = upper[row : row + size, row : row + size]
            value = np.linalg.eigvals(block)[:1].astype(complex)
            moved = self.region.clip(value)
            if size == 2 and isinstance(self.region, Disc):
                block *= abs(moved / value)
            else:
                move = moved - value
                block += np.eye(size) * (move.real if self.region.real else move)
            row += size
        return self.problem.tensor(rotation @ upper @ adjoint(rotation))

    def _make_invertible(self, region: Disc) -> None:
        with suppress(*FAILURES):
            for square in invertible_neighbours(to_numpy(self.quadratic.centre)):
                nearby = self.problem.tensor(square)
                if self.score(self.quadratic.complete(nearby)) > self.pool.best_loss:
                    break
                self._offer([Spectrum(nearby).clipped(region)])

    def _damp(self, point: Spectrum) -> None:
        """Ask for faster decay, in decades and then by bisection, until it helps."""
        too_little = 0.0
        for extra in _EXTRA_DECAYS:
            path = self._correct(self.region.tightened(extra), point, 30)
            if self._offer(path.iterates[-1:])[1]:
                break
            point, too_little = path.last, extra
        for _ in range(2 if too_little else 0):
            middle = np.sqrt(too_little * extra)
            path = self._correct(self.region.tightened(middle), point, 30)
            if self._offer(path.iterates[-1:])[1]:
                extra = middle
            else:
                too_little = middle

    def _contraction(self) -> Array:
        """A generator near the centre under which the whitened states only shrink."""
        square = self.quadratic.centre
        if isinstance(self.region, Disc):
            left, values, right = torch.linalg.svd(square)
            square = (left * values.clamp(max=self.region.radius)) @ right
            square = Spectrum(square).clipped(self.region.tightened(1e-2))
        generator = self._generator(self.quadratic.complete(square))
        d, order = len(generator), len(self.problem.frame.lower)
        A = generator[:, :d]
        rates, axes = np.linalg.eigh((A + adjoint(A)) / 2)
        excess = np.maximum(rates + max(self.region.decay, 1e-6), 0)
        A = A - (axes * excess) @ adjoint(axes)
        return np.hstack([A, np.zeros((d, order - d)), generator[:, order:]])

    def _plain_decay(self, rate: float) -> Array:
        """The last resort: each state decays alone, and only the inputs are fitted."""
        frame = self.problem.frame
        generator = frame.plain_decay(rate).astype(self.problem.features.dtype)
        discrete = isinstance(self.region, Disc)
        square = np.eye(frame.n_moving) * (np.exp(-rate) if discrete else -rate)
        fitted = self.quadratic.complete(self.problem.tensor(square))
        gain = rate / -np.expm1(-rate) if discrete else 1.0
        generator[:, len(frame.lower) :] = gain * fitted[:, len(frame.lower) :]
        return generator

    def _blend(self, wanted: Array) -> None:
        """Move from a model that is sure to be admissible towards the wanted one."""
        pool, anchors = self.pool, []
        with suppress(*FAILURES):
            anchors.append(self._contraction())
        rates = max(self.region.decay, 0.0) + np.array([1e-6, 1e-2, 1.0])
        for anchor in [*anchors, *map(self._plain_decay, rates)]:
            pool.offer(anchor)
        if pool.best is None or self.is_large:
            return
        with suppress(*FAILURES):
            goal = self._generator(wanted)
            share = 0.5
            for _ in range(6):
                if not pool.offer(pool.best.generator * (1 - share) + goal * share):
                    share /= 2

    def _descend(self, start: Spectrum, most: int) -> tuple[Path, list[torch.Tensor]]:
        """Correct from the clipped modes, and from the Schur form if that leads."""
        other = self._schur_clipped()

        def is_behind(square: torch.Tensor) -> bool:
            distance = self.quadratic.distance
            return distance(other) < 0.81 * distance(square)

        if self.is_large and is_behind(start.clipped(self.region)):
            most = 1  # the few iterations allowed would not catch up
        path = self._correct(self.region, start, most)
        tried = [*path.iterates, other]
        if self.is_large:
            del tried[1:-2]
        elif is_behind(path.iterates[-1]):
            tried += self._correct(self.region, Spectrum(other), 30).iterates
        return path, tried

    def run(self, start: Spectrum) -> Ending:
        """Fill the pool, and say how the correction ended."""
        # An iteration costs the cube of the order, and the first few gain the most.
        most = int(np.clip(400 * (100 / len(start.values)) ** 2.9, 4, 400))
        clipped = start.clipped(self.region)
        loss = self.base + self.quadratic.distance(clipped)
        # Where clipping costs nothing worth gaining, it is the only candidate.
        if (
            is_close(loss, self.base, self.problem.tolerance)
            and self._offer([clipped])[1]
        ):
            return Ending.of(True)
        path, tried = self._descend(start, most)
        wanted, reached = self._offer(tried)
        ideal = float(np.nan_to_num(self.score(wanted), nan=np.inf))
        self.pool.hindered = not reached
        if self.problem.is_hasty and not reached:
            return Ending.of(path.converged)
        costly = not is_close(self.pool.best_loss, self.base)
        if costly and self.is_large:
            costly = bool(torch.linalg.svdvals(start.matrix)[-1] < SINGULAR)
        if costly and isinstance(self.region, Disc):
            self._make_invertible(replace(self.region, least=1e-9))
        if not reached and not self.is_large:
            self._damp(path.last)
        # A blend would leave the Nyquist frequency; the real search makes them.
        can_blend = not (isinstance(self.region, Disc) and self.region.flips)
        allowed = 0.5 if self.is_large else 1e-2
        if can_blend and not is_close(self.pool.best_loss, ideal, allowed):
            self._blend(wanted)
        aim = self.base + self.quadratic.distance(path.last.matrix)
        stuck = not is_close(self.pool.best_loss, aim, 1e-2)
        return replace(Ending.of(path.converged, path.losses[1:]), stuck=stuck)


def _clipped_limit(problem: Problem, clipped: Array, region: Region) -> float:
    """What ``max_growth="auto"`` allows, given least squares clipped."""
    square = problem.frame.square(clipped)
    if isinstance(region, Disc):
        # Clipping a defective matrix can give nonsense, which must set no limit.
        if not problem.residual_loss(clipped) < 1:
            return LEAST_AUTO_LIMIT
        constants = np.arange(len(clipped), len(square))
        square[constants, constants] = 1
    elif np.abs(square).max() < 1e12:
        square = exponential(square)
    growth = early_growth(problem, square)
    return max(LEAST_AUTO_LIMIT, 2 * growth if np.isfinite(growth) else 0.0)


def _is_kept(
    pool: Pool, best: Array, values: Array, region: Region, base: float
) -> bool:
    """Offer the unconstrained fit as it is; True if it meets all that was asked."""
    if not np.array_equal(region.clip(values), values):
        return False
    automatic = np.isnan(pool.limit)
    pool.limit = np.inf if automatic else pool.limit
    with suppress(*FAILURES):
        pool.offer(region.generator(best, pool.problem.width))
    kept = is_close(pool.best_loss, base)
    if automatic and kept and pool.best is not None:
        pool.limit = max(LEAST_AUTO_LIMIT, 2 * pool.best.growth)
    elif automatic:
        pool.best, pool.limit = None, np.nan
    return kept


def is_kept(
    pool: Pool, best: Array, start: Spectrum, region: Region, base: float
) -> bool:
    """Offer least squares as it is, with any negative poles that are not rounding."""
    opened = flipping(pool.problem, region, start.values)
    if opened is not None and torch.linalg.svdvals(start.matrix)[-1] > SINGULAR:
        region = opened
    return _is_kept(pool, best, start.values, region, base)


def _settle_in(
    region: Region, pool: Pool, quadratic: Quadratic, start: Spectrum, score: Loss
) -> Ending:
    problem, base = pool.problem, quadratic.base
    if _is_kept(pool, quadratic.best, start.values, region, base):
        return KEPT
    if np.isnan(pool.limit):
        clipped = quadratic.complete(start.clipped(region))
        pool.limit = _clipped_limit(problem, clipped, region)
    return Search(pool, quadratic, region, score, base).run(start)


def settle(
    pool: Pool, quadratic: Quadratic, start: Spectrum, region: Region, score: Loss
) -> Ending:
    """Fill the pool from the quadratic's best matrix, whose loss ``score`` gives.

    A pool whose limit is NaN is given the automatic one. A real generator is
    preferred to one with negative poles, unless it is clearly worse.
    """
    rival = Pool(pool.problem, pool.loss, pool.limit)
    ending = _settle_in(region, pool, quadratic, start, score)
    opened = flipping(pool.problem, region, start.values)
    if opened is None or is_close(pool.best_loss, quadratic.base, _PRICE_OF_REAL):
        return ending
    other = _settle_in(opened, rival, quadratic, start, score)
    if is_close(pool.best_loss, rival.best_loss, _PRICE_OF_REAL):
        return ending
    pool.best, pool.limit, pool.hindered = rival.best, rival.limit, rival.hindered
    return other
