"""The one-step and derivative losses, which are quadratic in the matrix."""

from functools import partial

import numpy as np

from ..model.arrays import Array
from ..model.propagation import transitions
from .outcome import Outcome, outcome_of
from .pool import Pool, is_close
from .problem import Problem
from .quadratic import Quadratic
from .regions import Disc, Region
from .settling import KEPT, is_kept, settle
from .spectrum import Spectrum


def _loss(problem: Problem, generator: Array) -> float:
    if problem.record.form == "derivative":
        return problem.residual_loss(generator)
    A, B = np.hsplit(generator, [len(generator)])
    return problem.residual_loss(transitions(A, B, np.ones(1), False)[0])


def _spectrum_and_region(problem: Problem, best: Array) -> tuple[Spectrum, Region]:
    start, plane = Spectrum(problem.tensor(best[:, : len(best)])), problem.half_plane
    if problem.record.form == "derivative":
        return start, plane
    return start, Disc.around(start.values, plane.decay, plane.real)


def _correct(pool: Pool, best: Array, floor: float) -> tuple[bool, str]:
    problem = pool.problem
    quadratic = Quadratic(problem, best, problem.features, problem.frame.output, floor)
    return settle(pool, best, quadratic, *_spectrum_and_region(problem, best), floor)


def fit_one_step(problem: Problem) -> Outcome:
    """Least squares, with its spectrum corrected.

    Where least squares is not unique, the one that EDMDc picks is a second start.
    """
    floor = problem.residual_loss(problem.solution)
    problem.progress.record(floor, iterations=0)
    pool = Pool(problem, partial(_loss, problem), problem.options.growth_limit)
    if (rival := problem.minimum_norm_solution()) is not None:
        start, region = _spectrum_and_region(problem, rival)
        if is_kept(pool, rival, start.values, region, floor):
            return outcome_of(pool, floor, True, KEPT)
    ending = _correct(pool, problem.solution, floor)
    if rival is not None and not is_close(pool.best_loss, floor):
        before, other_ending = pool.best, _correct(pool, rival, floor)
        ending = ending if pool.best is before else other_ending
    return outcome_of(pool, floor, *ending)
