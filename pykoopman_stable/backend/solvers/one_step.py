"""The one-step and derivative losses, which are quadratic in the matrix."""

from functools import partial

from ...model.arrays import Array
from ..problem.whitened import LARGE, Problem
from ..stability.admission import Pool, is_close
from ..stability.outcome import Ending, Outcome, outcome_of
from ..stability.projection import KEPT, is_kept, settle
from ..stability.quadratic import VISIBLE, Quadratic
from ..stability.regions import Region, region_around
from ..stability.spectrum import Spectrum

# Large changes to weak states are cheap, but they skew the modes until the correction
# sticks. With this weight on every state, it keeps to moderate matrices.
_EVEN_HANDED = 0.1


def _loss(problem: Problem, generator: Array) -> float:
    if problem.record.form == "derivative":
        return problem.residual_loss(generator)
    return problem.residual_loss(problem.step_map(generator))


def _spectrum_and_region(problem: Problem, best: Array) -> tuple[Spectrum, Region]:
    start = Spectrum(problem.tensor(best[:, : len(best)]))
    discrete = problem.record.form != "derivative"
    return start, region_around(problem, start.values, discrete)


def _correct(pool: Pool, best: Array, floor: float, least_weight: float) -> Ending:
    problem = pool.problem
    features, output = problem.features, problem.frame.output
    quadratic = Quadratic(problem, best, features, output, floor, least_weight)
    start, region = _spectrum_and_region(problem, best)
    return settle(pool, quadratic, start, region, problem.residual_loss)


def _search(pool: Pool, floor: float) -> Ending:
    """Correct least squares, and try other starts while there is loss to win back."""
    problem = pool.problem
    # Where least squares is not unique, this is the one that EDMDc picks.
    rival = problem.minimum_norm_solution()
    for best in [problem.solution] if rival is None else [rival, problem.solution]:
        if is_kept(pool, best, *_spectrum_and_region(problem, best), floor):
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
