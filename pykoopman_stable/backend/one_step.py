"""The one-step and derivative losses, which are quadratic in the matrix."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from ..model.arrays import Array
from ..model.propagation import transitions
from .growth import early_growth
from .pool import FAILURES, Candidate, Pool, is_close
from .problem import Problem
from .quadratic import Quadratic
from .regions import MARGIN, Disc, HalfPlane, Region
from .search import Search
from .spectrum import Spectrum

_LEAST_AUTO_LIMIT = 10.0
_KEPT = "the unconstrained fit meets every constraint"


class NoCertificate(ValueError):
    """No candidate passed the checks in the user's coordinates."""


@dataclass(frozen=True)
class Outcome:
    """A solver's result. ``floor`` is the unconstrained loss.

    ``hindered`` says that the best stable model failed the certificate or the limit.
    """

    candidate: Candidate
    floor: float
    limit: float
    converged: bool
    reason: str
    hindered: bool = False


def least_decay(problem: Problem) -> float:
    """The decay per step that the region demands; ``-inf`` for the baseline."""
    return problem.decay + MARGIN if problem.options.stable else -np.inf


def half_plane(problem: Problem) -> HalfPlane:
    return HalfPlane(least_decay(problem), np.isrealobj(problem.features))


def stated_limit(problem: Problem) -> float:
    """``max_growth`` as a number; NaN while it is still to be chosen."""
    limit = problem.options.max_growth
    if isinstance(limit, str):
        return np.nan
    return np.inf if limit is None else float(limit)


def _clipped_limit(problem: Problem, clipped: Array, region: Region) -> float:
    square = problem.frame.square(clipped)
    if isinstance(region, Disc):
        constants = np.arange(len(clipped), len(square))
        square[constants, constants] = 1
    elif np.abs(square).max() < 1e12:
        square = expm(square)
    growth = early_growth(problem, square)
    return max(_LEAST_AUTO_LIMIT, 2 * growth if np.isfinite(growth) else 0.0)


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
        pool.limit = max(_LEAST_AUTO_LIMIT, 2 * pool.best.growth)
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
) -> tuple[bool, str]:
    """Fill the pool from the unconstrained ``best``; say if it converged, and how.

    A pool whose limit is NaN is given the automatic one.
    """
    problem = pool.problem
    if _is_kept(pool, best, start.values, region, base):
        return True, _KEPT
    score = problem.residual_loss if isinstance(region, Disc) else pool.loss
    if np.isnan(pool.limit):
        clipped = quadratic.complete(start.clipped(region))
        pool.limit = _clipped_limit(problem, clipped, region)
        # Clipping a defective matrix can give nonsense, which must set no limit.
        if isinstance(region, Disc) and not score(clipped) < 1:
            pool.limit = _LEAST_AUTO_LIMIT
    converged = Search(pool, quadratic, region, score, base).run(start)
    return converged, stop_reason(converged)


def stop_reason(converged: bool) -> str:
    return "the loss stopped improving" if converged else "reached max_iter"


def outcome_of(pool: Pool, floor: float, converged: bool, reason: str) -> Outcome:
    if pool.best is None:
        raise NoCertificate(
            "No model could be certified in float64. Rescale the columns of the "
            "data to similar sizes, or reduce svd_rank."
        )
    if pool.hindered:
        reason += "; damped further to meet max_growth and the certificate"
    floor = min(floor, pool.best.loss)
    return Outcome(pool.best, floor, pool.limit, converged, reason, pool.hindered)


def _spectrum_and_region(problem: Problem, best: Array) -> tuple[Spectrum, Region]:
    start = Spectrum(problem.tensor(best[:, : len(best)]))
    plane = half_plane(problem)
    if problem.record.form == "derivative":
        return start, plane
    return start, Disc.around(start.values, plane.decay, plane.real)


def fit_one_step(problem: Problem) -> Outcome:
    """Least squares, with its spectrum corrected."""
    floor, d = problem.residual_loss(problem.solution), problem.frame.n_moving
    problem.progress.record(floor, iterations=0)

    def loss(generator: Array) -> float:
        if problem.record.form == "derivative":
            return problem.residual_loss(generator)
        A, B = generator[:, :d], generator[:, d:]
        return problem.residual_loss(transitions(A, B, np.ones(1), False)[0])

    def correct(best: Array) -> tuple[bool, str]:
        output = problem.frame.output
        quadratic = Quadratic(problem, best, problem.features, output, floor)
        start, region = _spectrum_and_region(problem, best)
        return settle(pool, best, quadratic, start, region, floor)

    pool = Pool(problem, loss, stated_limit(problem))
    if (rival := problem.minimum_norm_solution()) is not None:
        start, region = _spectrum_and_region(problem, rival)
        if _is_kept(pool, rival, start.values, region, floor):
            return outcome_of(pool, floor, True, _KEPT)
    ending = correct(problem.solution)
    if rival is not None and not is_close(pool.best_loss, floor):
        before, other_ending = pool.best, correct(rival)
        ending = ending if pool.best is before else other_ending
    return outcome_of(pool, floor, *ending)
