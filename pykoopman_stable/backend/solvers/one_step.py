"""The one-step and derivative losses, which are quadratic in the matrix."""

from functools import partial

import numpy as np

from ...model.arrays import Array
from ...model.propagation import transitions
from ..problem.whitened import LARGE, Problem
from ..stability.admission import Pool, is_close
from ..stability.outcome import Ending, Outcome, outcome_of
from ..stability.projection import KEPT, is_kept, settle
from ..stability.quadratic import VISIBLE, Quadratic
from ..stability.regions import Disc, HalfPlane, Region
from ..stability.spectrum import Spectrum

# Large changes to weak states are cheap, but they skew the modes until the correction
# sticks. With this weight on every state, it keeps to moderate matrices.
_EVEN_HANDED = 0.1


def _loss(problem: Problem, generator: Array) -> float:
    if problem.record.form == "derivative":
        return problem.residual_loss(generator)
    A, B = np.hsplit(generator, [len(generator)])
    return problem.residual_loss(transitions(A, B, np.ones(1), False)[0])


def _spectrum_and_region(problem: Problem, best: Array) -> tuple[Spectrum, Region]:
    start, plane = Spectrum(problem.tensor(best[:, : len(best)])), HalfPlane.of(problem)
    if problem.record.form == "derivative":
        return start, plane
    return start, Disc.around(start.values, plane.decay, plane.real)


def _correct(pool: Pool, best: Array, floor: float, least_weight: float) -> Ending:
    problem = pool.problem
    features, output = problem.features, problem.frame.output
    quadratic = Quadratic(problem, best, features, output, floor, least_weight)
    return settle(pool, best, quadratic, *_spectrum_and_region(problem, best), floor)


def _search(pool: Pool, floor: float) -> Ending:
    """Correct least squares, and try other starts while there is loss to win back."""
    problem = pool.problem
    # Where least squares is not unique, this is the one that EDMDc picks.
    if (rival := problem.minimum_norm_solution()) is not None:
        start, region = _spectrum_and_region(problem, rival)
        if is_kept(pool, rival, start.values, region, floor):
            return KEPT
    ending = _correct(pool, problem.solution, floor, VISIBLE)
    retries = [] if rival is None else [(rival, VISIBLE)]
    if ending.stuck and problem.frame.n_moving <= LARGE:
        retries.append((problem.solution, _EVEN_HANDED))
    for best, least_weight in retries:
        if not is_close(pool.best_loss, floor):
            before, hindered = pool.best, pool.hindered
            other = _correct(pool, best, floor, least_weight)
            if pool.best is before:
                pool.hindered = hindered
            else:
                ending = other
    return ending


def fit_one_step(problem: Problem) -> Outcome:
    """Least squares, with its spectrum corrected."""
    floor = problem.residual_loss(problem.solution)
    problem.progress.record(floor, iterations=0)
    pool = Pool(problem, partial(_loss, problem), problem.options.growth_limit)
    return outcome_of(pool, floor, _search(pool, floor))
