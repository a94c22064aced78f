"""What the user is told about a fit: the report, and warnings."""

from typing import Any

import numpy as np

from ..core.messages import warn
from ..core.report import FitReport
from ..optim.solving import Horizon, Termination
from .problem import Problem
from .stability.pool import Outcome


def warn_of_long_rk4_steps(problem: Problem, outcome: Outcome) -> None:
    """Warn if RK4 was used on a step longer than ``1 / max|eig(A)|``."""
    options, record = problem.options, problem.record
    if options.integrator == "rk4" and record.form != "derivative":
        clocks = [np.diff(run.t) for run in record.runs if run.t is not None]
        step = max((steps.max() for steps in clocks), default=record.step)
        reach = step * abs(outcome.candidate.system.eigenvalues).max()
        if reach > 1:
            warn(
                f"The step {step:.4g} is too long for RK4 to be accurate: times the "
                f"fastest eigenvalue it is {reach:.3g}, and should be below 1. "
                'Use integrator="exact".'
            )


def make_report(
    termination: Termination,
    loss: float,
    unconstrained_loss: float,
    horizon: Horizon,
    **others: Any,
) -> FitReport:
    """Build the report of any kind of fit, from losses in the user's units.

    Args:
        termination: How the search ended, and the losses on its way.
        loss: The loss of the delivered model, which also ends the report's history.
        unconstrained_loss: The least loss without the stability constraint.
        horizon: The number of steps that the loss simulates, or ``"full"``.
        **others: Further fields of ``FitReport``.
    """
    history = termination.losses
    if not history or history[-1] != loss:
        history += (loss,)
    return FitReport(
        loss=loss,
        unconstrained_loss=unconstrained_loss,
        horizon=horizon,
        n_iter=max(len(termination.losses) - 1, 0),
        converged=termination.converged,
        stop_reason=termination.reason,
        loss_history=history,
        **others,
    )


def report_outcome(
    outcome: Outcome, horizon: Horizon, errors: dict[Horizon, float], longest: int
) -> FitReport:
    """Build the report of a solver's result, with its losses in the user's units.

    Args:
        errors: The validation error of each horizon that was tried.
        longest: The number of rows of the longest run, which caps the horizon.
    """
    best, unit = outcome.candidate, outcome.problem.loss_unit
    return make_report(
        outcome.termination.scaled(unit),
        best.loss * unit,
        outcome.unconstrained_loss * unit,
        horizon if isinstance(horizon, str) else min(int(horizon), max(longest - 1, 1)),
        peak_growth=best.growth,
        growth_limit=outcome.limit,
        horizon_candidates=tuple(errors.items()),
        alpha=float(outcome.problem.options.alpha),
    )
