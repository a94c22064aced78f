"""Choose the basis by fitting in it, and drop weak directions that spoil the fit.

Directions near the numerical rank can make the stable fit poor, or impossible to
certify. Narrower bases are then tried, and are compared by their *whole loss*: that of
the fit, plus the part of the targets that the basis leaves out.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import tee

import numpy as np

from ...core.arrays import sum_of_squares
from ...core.lowrank import RANK_TOLERANCE, require_order
from ...core.runs import Record
from ...core.summary import Summary
from ...optim.solving import Progress, Termination
from ..compression.basis import Basis, choose_basis
from ..options import Options
from ..problem import Problem, make_problem
from ..solvers.dispatch import fit_first_step
from ..stability.factorization import build_uncertified
from ..stability.pool import AdmittedModel, NoCertificate, Outcome, is_close
from ..stability.projection import LEAST_AUTO_LIMIT

# A direction weaker than this can defeat the correction or the certificate.
_WEAK_DIRECTION = 1e-5
# Up to this order, a full search in each basis takes little time.
_SMALL_ORDER = 64
# Above this order, even a failed first attempt is slow.
_HUGE_ORDER = 600


def _narrowing_bases(summary: Summary, svd_rank: float) -> Iterator[Basis]:
    """Yield the basis that was asked for, then ones with ever fewer weak directions."""
    tolerance = RANK_TOLERANCE
    while True:
        basis = choose_basis(summary, svd_rank, tolerance)
        require_order(len(basis.constant))
        yield basis
        if (
            basis.constant.all()
            or max(basis.weakest, tolerance / 100) > _WEAK_DIRECTION
        ):
            return
        # Any cut turns ur to the data's principal axes, where Q is far better
        # conditioned. That may be all it takes, so the first cut is the least.
        factor = 1.01 if basis.vectors is None else 100
        tolerance = factor * max(basis.weakest, tolerance)


def _all_constant(problem: Problem) -> Outcome:
    """Return the trivial fit of a problem in which no state moves."""
    generator = np.zeros((0, problem.width), problem.features.dtype)
    candidate = AdmittedModel(
        build_uncertified(problem, generator), generator, 0.0, 1.0
    )
    limit = problem.options.growth_limit
    limit = LEAST_AUTO_LIMIT if np.isnan(limit) else limit
    termination = Termination(True, "every observable is constant")
    return Outcome(problem, candidate, 0.0, limit, termination)


def _whole_loss(summary: Summary, problem: Problem, loss: float) -> float:
    """Add what the basis leaves out of the targets to a loss."""
    targets, vectors = summary.split()[2], problem.basis.vectors
    if vectors is None:
        return loss
    lost = (targets - problem.basis.project(targets) @ vectors.T) / problem.frame.scale
    return loss + sum_of_squares(lost)


def first_fit(problem: Problem) -> Outcome:
    """Fit one step by the default solver, or trivially if no state moves."""
    return fit_first_step(problem) if problem.frame.n_moving else _all_constant(problem)


def _first_easy_fit(
    summary: Summary, problems: Iterator[Problem]
) -> tuple[Problem, Outcome] | None:
    """Look for a basis whose best candidate is admitted and close to least squares.

    Weak directions of a large basis can defeat every fallback, each at a high price.
    This first pass therefore tries no fallbacks.

    Returns:
        The problem and its fit. None if no basis passes, or if the first is small, has
        no weak direction, or needs more than a step map.
    """
    unconstrained_loss, slack = None, 0.5
    for problem in problems:
        if unconstrained_loss is None:
            if (
                problem.frame.n_moving <= _SMALL_ORDER
                or problem.basis.weakest > _WEAK_DIRECTION
                or not problem.is_uniform_zoh
            ):
                return None
            unconstrained_loss = _whole_loss(
                summary, problem, problem.residual_loss(problem.least_squares_fit)
            )
            # In its own columns such a basis is seldom certified, and failing is slow.
            if problem.frame.n_moving > _HUGE_ORDER and problem.basis.vectors is None:
                continue
        with suppress(NoCertificate):
            outcome = first_fit(replace(problem, fail_fast=True))
            # If no wider basis could be certified at all, a looser match will do.
            loss = _whole_loss(summary, problem, outcome.candidate.loss)
            slack = 1e-3 if outcome.best_was_rejected else slack
            if is_close(loss, unconstrained_loss, slack):
                return problem, replace(outcome, problem=problem)
            if not outcome.best_was_rejected:
                break
    return None


def fit_in_best_basis(
    record: Record,
    summary: Summary,
    options: Options,
    progress: Progress,
    bases: Iterator[Basis] | None = None,
    fit: Callable[[Problem], Outcome] = first_fit,
) -> tuple[Problem, Outcome]:
    """Fit in ever narrower bases, until the constraints cost little.

    Args:
        bases: The bases to try in turn, in place of those that ``svd_rank`` gives.
        fit: Fits the problem of one basis; by default over one step.

    Returns:
        The problem and the fit with the least whole loss.

    Raises:
        NoCertificate: If no basis gives a certified model.
    """
    problems = (
        make_problem(record, summary, basis, options, progress)
        for basis in bases or _narrowing_bases(summary, options.svd_rank)
    )
    first_pass, second_pass = tee(problems)
    if bases is None and fit is first_fit:
        found = _first_easy_fit(summary, first_pass)
        if found is not None:
            return found
    tries = []
    for problem in second_pass:
        try:
            outcome = fit(problem)
        except NoCertificate as error:
            failure = error
            continue
        tries.append((problem, outcome))
        if not (outcome.best_was_rejected or outcome.is_costly):
            break
    if not tries:
        raise failure

    def penalised_loss(found: tuple[Problem, Outcome]) -> float:
        problem, outcome = found
        # A tie goes to the basis that truncates nothing.
        factor = 1.0 if problem.basis.vectors is None else 1.01
        return _whole_loss(summary, problem, factor * outcome.candidate.loss)

    return min(tries, key=penalised_loss)
