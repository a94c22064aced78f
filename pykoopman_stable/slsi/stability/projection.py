"""Keep an unconstrained fit if it will do; else set the growth limit and search."""

from contextlib import suppress

import numpy as np
import torch

from ...core.arrays import Array
from ...core.propagation import exponential
from ...optim.solving import FAILURES, Ending
from ..problem import Problem
from .admission import Loss, Pool, is_close
from .candidates import Search
from .growth import early_growth
from .quadratic import Quadratic
from .regions import Disc, Region, flipping
from .singular import SINGULAR
from .spectrum import Spectrum

LEAST_AUTO_LIMIT = 10.0
# The share of the loss that is paid to keep the generator real.
_PRICE_OF_REAL = 0.01
KEPT = Ending(True, "the unconstrained fit meets every constraint")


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
