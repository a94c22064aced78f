"""Fit the losses that are quadratic: one uniform step, or the derivative form.

Least squares gives the unconstrained matrix. If that is not admissible, it is projected
onto the stable ones in the metric of the loss itself.
"""

from dataclasses import replace
from functools import partial

from ...core.arrays import LARGE, Array
from ...optim.solving import Ending
from ..problem import Problem
from ..stability.pool import Outcome, Pool, is_close
from ..stability.projection import KEPT, is_kept, settle
from ..stability.regions import region_around
from ..stability.spectrum import VISIBLE, Quadratic, Spectrum

# Large changes to weak states are cheap, but they skew the modes until the correction
# sticks. With this weight on every state, it keeps to moderate matrices.
_EVEN_HANDED = 0.1


def _loss(problem: Problem, generator: Array) -> float:
    """Evaluate the one-step loss of a generator, for either form of data."""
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
    """Project one start onto the stable matrices, and offer the pool the results.

    ``least_weight`` is as in ``QuadraticModel``.
    """
    problem = pool.problem
    features, output = problem.features, problem.frame.output
    quadratic = Quadratic(problem, start.matrix, features, output, floor, least_weight)
    return settle(pool, quadratic, start.spectrum, start.region, problem.residual_loss)


def _search(pool: Pool, floor: float) -> Ending:
    """Fill the pool from least squares, and try other starts while loss is left."""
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
    """Solve the least squares, correct its spectrum if need be, and certify it.

    Raises:
        NoCertificate: If no candidate passes.
    """
    floor = problem.residual_loss(problem.solution)
    problem.show_loss(floor)
    pool = Pool(problem, partial(_loss, problem), problem.options.growth_limit)
    ending = _search(pool, floor)
    return pool.outcome(floor, replace(ending, losses=(floor, *ending.losses)))
