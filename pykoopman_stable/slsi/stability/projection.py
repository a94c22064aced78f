"""Project an unconstrained fit onto the admissible models (step 3 of a fit).

``project_to_stable`` keeps the fit if it is admissible already. Otherwise it sets the
growth limit and runs a ``StableProjection``. Both put their results in a ``Pool``.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import schur

from ...core.arrays import LARGE_ORDER, Array, adjoint
from ...core.propagation import matrix_exponential
from ...optim.solving import FAILURES, Termination
from ...optim.tensors import to_numpy
from ..problem import Problem
from .growth import early_growth
from .logarithm import SINGULAR, invertible_neighbours
from .pool import Loss, Pool, is_close
from .regions import Disc, EigenvalueRegion, allow_negative_poles
from .spectrum import CorrectionPath, QuadraticModel, Spectrum, correct_spectrum

# The extra rates of decay, per step, that are tried against too much growth.
_EXTRA_DECAYS = 10.0 ** np.arange(-5, 0.1)
# The most iterations of each correction after the first.
_RETRY_ITERATIONS = 30
# How many mixtures of an admitted model and the wanted one are offered.
_BLEND_TRIALS = 6
# The Schur form leads if its squared distance is below this share of the other's.
_CLEAR_LEAD = 0.9**2
# max_growth="auto" allows twice the growth of least squares, and at least this.
LEAST_AUTO_LIMIT = 10.0
# The share of the loss that is paid to keep the generator real.
_PRICE_OF_REAL = 0.01
NEEDS_NO_CORRECTION = Termination(True, "the unconstrained fit meets every constraint")


class StableProjection:
    """One search for the admissible matrix that is nearest to an unconstrained fit.

    It first corrects the spectrum by SQP. While the pool's best stays clearly worse
    than it could be, it falls back on three remedies in turn: making a singular map
    invertible, asking for faster decay, and blending with a model that cannot grow.
    Large problems skip the costlier ones.

    Args:
        quadratic: The loss around the unconstrained fit.
        region: Where the eigenvalues must go: a disc for a step map, or a half-plane
            for a generator.
        score: Evaluates the true loss of a whole matrix of that kind.
    """

    def __init__(
        self,
        pool: Pool,
        quadratic: QuadraticModel,
        region: EigenvalueRegion,
        score: Loss,
    ) -> None:
        self.pool = pool
        self.problem = pool.problem
        self.quadratic = quadratic
        self.base_loss = quadratic.base_loss
        self.region = region
        self.score = score
        self.is_large = self.problem.frame.n_moving > LARGE_ORDER

    def _generator(self, matrix: Array) -> Array:
        return self.region.generator(matrix, self.problem.width)

    def _correct(
        self, region: EigenvalueRegion, point: Spectrum, most: int
    ) -> CorrectionPath:
        """Correct from ``point``, in ``most`` iterations unless there is a max_iter."""
        return correct_spectrum(
            self.quadratic,
            region,
            point,
            max_iter=self.problem.options.iterations(most),
            tol=self.problem.tolerance,
            record=self.problem.show_loss,
        )

    def _offer(self, iterates: list[torch.Tensor]) -> tuple[Array, bool]:
        """Complete some square matrices and offer them, in the order of their loss.

        Returns:
            The whole matrix of least loss, and whether the pool now holds one as good.
        """
        matrices = [self.quadratic.complete(square) for square in iterates]
        scored = sorted(
            (np.nan_to_num(self.score(matrix), nan=np.inf), index)
            for index, matrix in enumerate(matrices)
        )
        for loss, index in scored[: 1 if self.problem.fail_fast else None]:
            if is_close(self.pool.best_loss, loss, self.problem.tolerance / 10):
                break
            with suppress(*FAILURES):
                self.pool.offer(self._generator(matrices[index]))
        loss, index = scored[0]
        return matrices[index], is_close(self.pool.best_loss, loss)

    def _schur_clipped(self) -> torch.Tensor:
        """Clip the Schur form's diagonal, a small change even if the modes are skew."""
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
        """Offer invertible neighbours of the fit, while they could beat the best."""
        with suppress(*FAILURES):
            for square in invertible_neighbours(to_numpy(self.quadratic.centre)):
                nearby = self.problem.tensor(square)
                if self.score(self.quadratic.complete(nearby)) > self.pool.best_loss:
                    break
                self._offer([Spectrum(nearby).clipped(region)])

    def _increase_decay(self, point: Spectrum) -> None:
        """Correct into ever tighter regions, until the pool admits the result.

        The extra decay rises in decades, and two bisections then take back some of it.
        """
        too_little = 0.0
        for extra in _EXTRA_DECAYS:
            path = self._correct(self.region.tightened(extra), point, _RETRY_ITERATIONS)
            if self._offer(path.iterates[-1:])[1]:
                break
            point, too_little = path.last, extra
        for _ in range(2 if too_little else 0):
            middle = np.sqrt(too_little * extra)
            path = self._correct(
                self.region.tightened(middle), point, _RETRY_ITERATIONS
            )
            if self._offer(path.iterates[-1:])[1]:
                extra = middle
            else:
                too_little = middle

    def _contraction(self) -> Array:
        """Build a generator near the fit that only shrinks the whitened states."""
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

    def _diagonal_decay(self, rate: float) -> Array:
        """Build the last resort: each state decays alone, and only ``B`` is fitted."""
        frame = self.problem.frame
        generator = frame.diagonal_decay(rate).astype(self.problem.features.dtype)
        discrete = isinstance(self.region, Disc)
        square = np.eye(frame.n_moving) * (np.exp(-rate) if discrete else -rate)
        fitted = self.quadratic.complete(self.problem.tensor(square))
        gain = rate / -np.expm1(-rate) if discrete else 1.0
        generator[:, len(frame.lower) :] = gain * fitted[:, len(frame.lower) :]
        return generator

    def _blend_with_contraction(self, wanted: Array) -> None:
        """Offer models that cannot grow, then mix the best one with ``wanted``."""
        pool, anchors = self.pool, []
        with suppress(*FAILURES):
            anchors.append(self._contraction())
        rates = max(self.region.decay, 0.0) + np.array([1e-6, 1e-2, 1.0])
        for anchor in [*anchors, *map(self._diagonal_decay, rates)]:
            pool.offer(anchor)
        if pool.best is None or self.is_large:
            return
        with suppress(*FAILURES):
            goal = self._generator(wanted)
            share = 0.5
            for _ in range(_BLEND_TRIALS):
                if not pool.offer(pool.best.generator * (1 - share) + goal * share):
                    share /= 2

    def _correct_from_both_starts(
        self, start: Spectrum, most: int
    ) -> tuple[CorrectionPath, list[torch.Tensor]]:
        """Correct from the clipped modes, and from the Schur form if that is nearer.

        Returns:
            The path of the first correction, and all the square matrices to offer.
        """
        other = self._schur_clipped()

        def is_behind(square: torch.Tensor) -> bool:
            distance = self.quadratic.distance
            return distance(other) < _CLEAR_LEAD * distance(square)

        if self.is_large and is_behind(start.clipped(self.region)):
            most = 1  # the few iterations allowed would not catch up
        path = self._correct(self.region, start, most)
        tried = [*path.iterates, other]
        if self.is_large:
            del tried[1:-2]
        elif is_behind(path.iterates[-1]):
            retry = self._correct(self.region, Spectrum(other), _RETRY_ITERATIONS)
            tried += retry.iterates
        return path, tried

    def run(self, start: Spectrum) -> Termination:
        """Fill the pool from the spectrum of the fit, and say how the search ended."""
        # An iteration costs the cube of the order, and the first few gain the most.
        most = int(np.clip(400 * (100 / len(start.values)) ** 2.9, 4, 400))
        clipped = start.clipped(self.region)
        loss = self.base_loss + self.quadratic.distance(clipped)
        # Where clipping costs nothing worth gaining, it is the only candidate.
        if (
            is_close(loss, self.base_loss, self.problem.tolerance)
            and self._offer([clipped])[1]
        ):
            return Termination.from_status(True)
        path, tried = self._correct_from_both_starts(start, most)
        wanted, reached = self._offer(tried)
        ideal = float(np.nan_to_num(self.score(wanted), nan=np.inf))
        self.pool.best_was_rejected = not reached
        if self.problem.fail_fast and not reached:
            return Termination.from_status(path.converged)
        costly = not is_close(self.pool.best_loss, self.base_loss)
        if costly and self.is_large:
            costly = bool(torch.linalg.svdvals(start.matrix)[-1] < SINGULAR)
        if costly and isinstance(self.region, Disc):
            self._make_invertible(replace(self.region, least=1e-9))
        if not reached and not self.is_large:
            self._increase_decay(path.last)
        # A blend would move negative poles off their axis, so only the search for a
        # real generator makes blends.
        can_blend = not (isinstance(self.region, Disc) and self.region.negative_poles)
        allowed = 0.5 if self.is_large else 1e-2
        if can_blend and not is_close(self.pool.best_loss, ideal, allowed):
            self._blend_with_contraction(wanted)
        aim = self.base_loss + self.quadratic.distance(path.last.matrix)
        stuck = not is_close(self.pool.best_loss, aim, 1e-2)
        return replace(
            Termination.from_status(path.converged, path.losses[1:]), stuck=stuck
        )


def _clipped_limit(problem: Problem, clipped: Array, region: EigenvalueRegion) -> float:
    """Set the limit of ``max_growth="auto"`` from the clipped least-squares matrix."""
    square = problem.frame.square(clipped)
    if isinstance(region, Disc):
        # Clipping a defective matrix can give nonsense, which must set no limit.
        if not problem.residual_loss(clipped) < 1:
            return LEAST_AUTO_LIMIT
        constants = np.arange(len(clipped), len(square))
        square[constants, constants] = 1
    elif np.abs(square).max() < 1e12:
        square = matrix_exponential(square)
    growth = early_growth(problem, square)
    return max(LEAST_AUTO_LIMIT, 2 * growth if np.isfinite(growth) else 0.0)


def _offer_if_inside(
    pool: Pool, best: Array, values: Array, region: EigenvalueRegion, base_loss: float
) -> bool:
    """Offer the unconstrained fit as it is, if its eigenvalues lie in the region.

    If it is admitted, it also sets an automatic growth limit.

    Returns:
        Whether the pool now holds a model with the unconstrained loss.
    """
    if not np.array_equal(region.clip(values), values):
        return False
    automatic = np.isnan(pool.limit)
    pool.limit = np.inf if automatic else pool.limit
    with suppress(*FAILURES):
        pool.offer(region.generator(best, pool.problem.width))
    kept = is_close(pool.best_loss, base_loss)
    if automatic and kept and pool.best is not None:
        pool.limit = max(LEAST_AUTO_LIMIT, 2 * pool.best.growth)
    elif automatic:
        pool.best, pool.limit = None, np.nan
    return kept


def offer_unconstrained(
    pool: Pool, best: Array, start: Spectrum, region: EigenvalueRegion, base_loss: float
) -> bool:
    """Offer least squares as it is, and return whether that settles the fit.

    Negative poles are allowed here, unless the map is singular. They would then be the
    result of rounding.
    """
    opened = allow_negative_poles(pool.problem, region, start.values)
    if opened is not None and torch.linalg.svdvals(start.matrix)[-1] > SINGULAR:
        region = opened
    return _offer_if_inside(pool, best, start.values, region, base_loss)


def _project_into(
    region: EigenvalueRegion,
    pool: Pool,
    quadratic: QuadraticModel,
    start: Spectrum,
    score: Loss,
) -> Termination:
    """Fill the pool for one region, as ``project_to_stable`` describes."""
    problem, base_loss = pool.problem, quadratic.base_loss
    if _offer_if_inside(pool, quadratic.optimum, start.values, region, base_loss):
        return NEEDS_NO_CORRECTION
    if np.isnan(pool.limit):
        clipped = quadratic.complete(start.clipped(region))
        pool.limit = _clipped_limit(problem, clipped, region)
    return StableProjection(pool, quadratic, region, score).run(start)


def project_to_stable(
    pool: Pool,
    quadratic: QuadraticModel,
    start: Spectrum,
    region: EigenvalueRegion,
    score: Loss,
) -> Termination:
    """Fill the pool with admissible models near the optimum of a quadratic loss.

    If the fit has negative poles, a second search may keep them. That needs a complex
    generator, so it wins only if its loss is clearly lower.

    Args:
        pool: Receives the models. If its limit is NaN, it is given the automatic one.
        quadratic: The loss around the unconstrained fit.
        start: The eigendecomposition of that fit's square part.
        region: Where the eigenvalues must go.
        score: Evaluates the true loss of a step map if the region is a disc, and
            otherwise of a generator.
    """
    rival = Pool(pool.problem, pool.loss, pool.limit)
    termination = _project_into(region, pool, quadratic, start, score)
    opened = allow_negative_poles(pool.problem, region, start.values)
    if opened is None or is_close(pool.best_loss, quadratic.base_loss, _PRICE_OF_REAL):
        return termination
    other = _project_into(opened, rival, quadratic, start, score)
    if is_close(pool.best_loss, rival.best_loss, _PRICE_OF_REAL):
        return termination
    pool.best, pool.limit = rival.best, rival.limit
    pool.best_was_rejected = rival.best_was_rejected
    return other
