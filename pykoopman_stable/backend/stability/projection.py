"""Keep an unconstrained fit if it will do; else set the growth limit and search."""

from contextlib import suppress

import numpy as np
from scipy.linalg import expm

from ...model.arrays import Array
from ..problem.whitened import Problem
from .admission import FAILURES, Pool, is_close
from .candidates import Search
from .growth import early_growth
from .outcome import Ending
from .quadratic import Quadratic
from .regions import Disc, Region
from .spectrum import Spectrum

LEAST_AUTO_LIMIT = 10.0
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
        square = expm(square)
    growth = early_growth(problem, square)
    return max(LEAST_AUTO_LIMIT, 2 * growth if np.isfinite(growth) else 0.0)


def is_kept(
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


def settle(
    pool: Pool,
    best: Array,
    quadratic: Quadratic,
    start: Spectrum,
    region: Region,
    base: float,
) -> Ending:
    """Fill the pool from the unconstrained ``best``.

    A pool whose limit is NaN is given the automatic one.
    """
    problem = pool.problem
    if is_kept(pool, best, start.values, region, base):
        return KEPT
    if np.isnan(pool.limit):
        clipped = quadratic.complete(start.clipped(region))
        pool.limit = _clipped_limit(problem, clipped, region)
    score = problem.residual_loss if isinstance(region, Disc) else pool.loss
    return Search(pool, quadratic, region, score, base).run(start)
