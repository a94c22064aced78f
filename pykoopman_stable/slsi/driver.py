"""The entry point of the method: from a record of runs to a certified system.

``solve`` prepares the data, fits one step in the best basis, extends that fit to the
horizon that was asked for, and reports.
"""

from dataclasses import dataclass, replace
from typing import Any

from ..core.arrays import Array
from ..core.report import FitReport
from ..core.runs import Record
from ..core.summary import Summary
from ..core.system import LinearSystem
from ..optim.solving import Horizon
from .options import Options
from .preparation import PreparedData, prepare
from .problem import Problem
from .reporting import report_outcome, warn_of_long_rk4_steps
from .selection.horizon import fit_best_horizon
from .solvers.dispatch import fit_all_windows, fit_horizon
from .stability.pool import Outcome

# Windows are simulated in memory, so stored data is sampled down to this many numbers.
_SAMPLE_NUMBERS = 2**19
_LEAST_SAMPLE_ROWS = 4096


@dataclass(frozen=True)
class Solution:
    """A certified system, with all that a diagnosis of its fit needs.

    Attributes:
        data: The compressed data.
        problem: That data in the basis that was chosen, and whitened.
        outcome: The solver's result on it.
        system: The result in the coordinates ``ur``.
    """

    data: PreparedData
    problem: Problem
    outcome: Outcome
    system: LinearSystem
    report: FitReport

    @property
    def ur(self) -> Array:
        """The orthonormal basis of the system's state, shape (n_features, order)."""
        return self.data.ur(self.problem)


def _project_on_basis(problem: Problem) -> Problem:
    """Project the problem's runs on its basis, which then becomes the identity."""
    if (vectors := problem.basis.vectors) is None:
        return problem
    record, basis = problem.record.projected(vectors), problem.basis
    return replace(problem, record=record, basis=replace(basis, vectors=None))


def _sample_stored_rows(problem: Problem) -> Problem:
    """Replace the problem's stored runs by a sample of them that fits in memory."""
    whole = problem.record
    rows = max(_SAMPLE_NUMBERS // problem.width, 4 * problem.width, _LEAST_SAMPLE_ROWS)
    sample = whole.sampled(rows).loaded()
    return replace(problem, record=sample, pair_weight=whole.n_pairs / sample.n_pairs)


def _fit_asked_horizon(
    data: PreparedData, measurement: Any, problem: Problem, first: Outcome
) -> tuple[Outcome, Horizon, dict[Horizon, float]]:
    """Extend the one-step fit ``first`` to the horizon in the options.

    Stored data is first fitted on a sample of its rows, and then on all of its windows
    where that is affordable.

    Returns:
        The final fit, its horizon, and the validation error of each horizon that
        ``horizon="auto"`` tried.
    """
    horizon = problem.options.horizon
    if not problem.frame.n_moving:
        return first, 1 if horizon == "auto" else horizon, {}
    measured = None if horizon == 1 else data.measured(problem.basis, measurement)
    whole = problem.record
    if horizon != 1 and whole.is_stored:
        problem = _project_on_basis(problem)
        whole, problem = problem.record, _sample_stored_rows(problem)
    errors: dict[Horizon, float] = {}
    if horizon == "auto":
        outcome, horizon, errors = fit_best_horizon(
            _project_on_basis(problem), measured, first
        )
    else:
        outcome = fit_horizon(problem, horizon, measured, first)
    if horizon != 1 and problem.pair_weight > 1:
        outcome = fit_all_windows(problem, whole, horizon, measured, outcome)
    return outcome, horizon, errors


def solve(
    record: Record,
    options: Options,
    measurement: Any = None,
    earlier: Summary | None = None,
) -> Solution:
    """Fit ``dx/dt = A x + B u`` with ``A = (J - R) Q`` to the rows of ``record``.

    Args:
        record: Runs, snapshot pairs or derivatives of the lifted states (the features).
        options: The parameters of the regressor.
        measurement: The matrix from the features to the states that a loss over several
            steps scores, shape (n_outputs, n_features). None scores the features.
        earlier: The summary of earlier chunks of data, which are fitted too.

    Raises:
        ValueError: If the options do not suit the data, or no model can be certified.
    """
    data = prepare(record, options, earlier).with_chosen_alpha(measurement)
    with data.fit_in_basis() as (problem, first):
        outcome, horizon, errors = _fit_asked_horizon(data, measurement, problem, first)
    report = report_outcome(outcome, horizon, errors, problem.longest_run)
    warn_of_long_rk4_steps(problem, outcome)
    return Solution(data, problem, outcome, outcome.candidate.system, report)
