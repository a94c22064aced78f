"""The one-step and derivative losses, which are quadratic in the matrix."""

from dataclasses import replace
from functools import partial

from ...core.arrays import LARGE, Array
from ...optim.solving import Ending
from ..problem import Problem
from ..stability.pool import Outcome, Pool, is_close, outcome_of
from ..stability.projection import KEPT, is_kept, settle
from ..stability.regions import region_around
from ..stability.spectrum import VISIBLE, Quadratic, Spectrum

# Large changes to weak states are cheap, but they skew the modes until the correction
# sticks. With this weight on every state, it keeps to moderate matrices.
_EVEN_HANDED = 0.1


def _loss(problem: Problem, generator: Array) -> float:
    if problem.record.form == "derivative":
        return problem.residual_loss(generator)
    return problem.residual_loss(problem.step_map(generator))


class _Start:
    """A least-squares matrix, its spectrum, and the region that this must enter."""

    def __init__(self, problem: Problem, matrix: Array) -> None:
        self.matrix = matrix
        self.spectrum = Spectrum(problem.tensor(matrix[:, : len(matrix)]))
        discrete = problem.record.form != "derivative"
        self.region = region_around(problem, self.spectrum.values, discrete)


def _correct(pool: Pool, start: _Start, floor: float, least_weight: float) -> Ending:
    problem = pool.problem
    features, output = problem.features, problem.frame.output
    quadratic = Quadratic(problem, start.matrix, features, output, floor, least_weight)
    return settle(pool, quadratic, start.spectrum, start.region, problem.residual_loss)


def _search(pool: Pool, floor: float) -> Ending:
    """Correct least squares, and try other starts while there is loss to win back."""
    problem = pool.problem
    own = _Start(problem, problem.solution)
    # Where least squares is not unique, this is the one that EDMDc picks.
    smallest = problem.minimum_norm_solution()
    rivals = [] if smallest is None else [_Start(problem, smallest)]
    for start in [*rivals, own]:
        if is_kept(pool, start.matrix, start.spectrum, start.region, floor):
            return KEPT
    ending = _correct(pool, own, floor, VISIBLE)
    retries = [(rival, VISIBLE) for rival in rivals]
    if ending.stuck and problem.frame.n_moving <= LARGE:
        retries.append((own, _EVEN_HANDED))
    for start, least_weight in retries:
        if not is_close(pool.best_loss, floor):
            before, hindered = pool.best, pool.hindered
            other = _correct(pool, start, floor, least_weight)
            if pool.best is before:
                pool.hindered = hindered
            else:
                ending = other
    return ending


def fit_one_step(problem: Problem) -> Outcome:
    """Least squares, with its spectrum corrected."""
    floor = problem.residual_loss(problem.solution)
    problem.show_loss(floor)
    pool = Pool(problem, partial(_loss, problem), problem.options.growth_limit)
    ending = _search(pool, floor)
    return outcome_of(pool, floor, replace(ending, losses=(floor, *ending.losses)))
