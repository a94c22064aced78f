"""Choose the basis by fitting: weak directions that stand in the way are given up."""

from collections.abc import Callable, Iterator

import numpy as np

from ...data.basis import Basis, choose_basis
from ...data.compression import Summary
from ...data.rank import RANK_TOLERANCE, require_order
from ...data.runs import Record
from ...model.arrays import sum_of_squares
from ..problem.options import Options
from ..problem.progress import Progress
from ..problem.whitened import Problem, make_problem
from ..solvers.multi_step import fit_first_step
from ..stability.admission import Candidate
from ..stability.factorization import uncertified
from ..stability.outcome import Ending, NoCertificate, Outcome
from ..stability.projection import LEAST_AUTO_LIMIT

# A direction weaker than this can defeat the correction or the certificate.
_WEAK = 1e-5


def _narrowing_bases(summary: Summary, svd_rank: float) -> Iterator[Basis]:
    """The basis that was asked for, then ones with ever fewer weak directions."""
    tolerance = RANK_TOLERANCE
    while True:
        basis = choose_basis(summary, svd_rank, tolerance)
        require_order(len(basis.constant))
        yield basis
        if basis.constant.all() or max(basis.weakest, tolerance / 100) > _WEAK:
            return
        # Any cut turns ur to the data's principal axes, where Q is far better
        # conditioned. That may be all it takes, so the first cut is the least.
        factor = 1.01 if basis.vectors is None else 100
        tolerance = factor * max(basis.weakest, tolerance)


def _all_constant(problem: Problem) -> Outcome:
    generator = np.zeros((0, problem.width), problem.features.dtype)
    candidate = Candidate(uncertified(problem, generator), generator, 0.0, 1.0)
    limit = problem.options.growth_limit
    limit = LEAST_AUTO_LIMIT if np.isnan(limit) else limit
    ending = Ending(True, "every observable is constant")
    return Outcome(problem, candidate, 0.0, limit, ending)


def _whole_loss(summary: Summary, problem: Problem, outcome: Outcome) -> float:
    """The loss with what the basis leaves out of the targets."""
    targets, vectors = summary.split()[2], problem.basis.vectors
    if vectors is None:
        return outcome.candidate.loss
    lost = (targets - problem.basis.project(targets) @ vectors.T) / problem.frame.scale
    # A tie goes to the basis that truncates nothing.
    return 1.01 * outcome.candidate.loss + sum_of_squares(lost)


def first_fit(problem: Problem) -> Outcome:
    return fit_first_step(problem) if problem.frame.n_moving else _all_constant(problem)


def fit_in_best_basis(
    record: Record,
    summary: Summary,
    options: Options,
    progress: Progress,
    bases: Iterator[Basis] | None = None,
    fit: Callable[[Problem], Outcome] = first_fit,
) -> tuple[Problem, Outcome]:
    """The one-step fit, and its problem, in the basis of least whole loss."""
    tries = []
    for basis in bases or _narrowing_bases(summary, options.svd_rank):
        problem = make_problem(record, summary, basis, options, progress)
        try:
            outcome = fit(problem)
        except NoCertificate as error:
            failure = error
            continue
        tries.append((problem, outcome))
        if not (outcome.hindered or outcome.is_costly):
            break
    if not tries:
        raise failure
    return min(tries, key=lambda found: _whole_loss(summary, *found))
