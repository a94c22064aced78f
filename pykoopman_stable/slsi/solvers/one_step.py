"""Fit the losses that are quadratic: one uniform step, or the derivative form.

Least squares gives the unconstrained matrix. If that is not admissible, it is projected
onto the stable ones in the metric of the loss itself.
"""

from dataclasses import replace
from functools import partial

from ...core.arrays import LARGE_ORDER, Array
from ...optim.solving import Termination
from ..problem import Problem
from ..stability.pool import Outcome, Pool, is_close
from ..stability.projection import (
    NEEDS_NO_CORRECTION,
    offer_unconstrained,
    project_to_stable,
)
from ..stability.regions import region_around
from ..stability.spectrum import LEAST_OUTPUT_WEIGHT, QuadraticModel, Spectrum

# Large changes to weak states are cheap, but they skew the modes until the correction
# sticks. With this weight on every state, it keeps to moderate matrices.
_RETRY_OUTPUT_WEIGHT = 0.1


def _loss(problem: Problem, generator: Array) -> float:
    """Evaluate the one-step loss of a generator, for either form of data."""
    if problem.record.form == "derivative":
        return problem.residual_loss(generator)
    return problem.residual_loss(problem.step_map(generator))


class _LeastSquaresStart:
    """A least-squares matrix, its spectrum, and the region that this must enter."""

    def __init__(self, problem: Problem, matrix: Array) -> None:
        self.matrix = matrix
        self.spectrum = Spectrum(problem.tensor(matrix[:, : len(matrix)]))
        discrete = problem.record.form != "derivative"
        self.region = region_around(problem, self.spectrum.values, discrete)


def _correct(
    pool: Pool,
    start: _LeastSquaresStart,
    unconstrained_loss: float,
    least_weight: float,
) -> Termination:
    """Project one start onto the stable matrices, and offer the pool the results.

    ``least_weight`` is as in ``QuadraticModel``.
    """
    problem = pool.problem
    features, output = problem.features, problem.frame.output
    quadratic = QuadraticModel(
        problem, start.matrix, features, output, unconstrained_loss, least_weight
    )
    return project_to_stable(
        pool, quadratic, start.spectrum, start.region, problem.residual_loss
    )


def _search(pool: Pool, unconstrained_loss: float) -> Termination:
    """Fill the pool from least squares, and try other starts while loss is left."""
    problem = pool.problem
    own = _LeastSquaresStart(problem, problem.least_squares_fit)
    # Where least squares is not unique, this is the one that EDMDc picks.
    smallest = problem.minimum_norm_solution()
    rivals = [] if smallest is None else [_LeastSquaresStart(problem, smallest)]
    for start in [*rivals, own]:
        if offer_unconstrained(
            pool, start.matrix, start.spectrum, start.region, unconstrained_loss
        ):
            return NEEDS_NO_CORRECTION
    termination = _correct(pool, own, unconstrained_loss, LEAST_OUTPUT_WEIGHT)
    retries = [(rival, LEAST_OUTPUT_WEIGHT) for rival in rivals]
    if termination.stuck and problem.frame.n_moving <= LARGE_ORDER:
        retries.append((own, _RETRY_OUTPUT_WEIGHT))
    for start, least_weight in retries:
        if not is_close(pool.best_loss, unconstrained_loss):
            before, best_was_rejected = pool.best, pool.best_was_rejected
            other = _correct(pool, start, unconstrained_loss, least_weight)
            if pool.best is before:
                pool.best_was_rejected = best_was_rejected
            else:
                termination = other
    return termination


def fit_one_step(problem: Problem) -> Outcome:
    """Solve the least squares, correct its spectrum if need be, and certify it.

    Raises:
        NoCertificate: If no candidate passes.
    """
    unconstrained_loss = problem.residual_loss(problem.least_squares_fit)
    problem.show_loss(unconstrained_loss)
    pool = Pool(problem, partial(_loss, problem), problem.options.growth_limit)
    termination = _search(pool, unconstrained_loss)
    return pool.outcome(
        unconstrained_loss,
        replace(termination, losses=(unconstrained_loss, *termination.losses)),
    )
