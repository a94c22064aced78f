"""What the user is told about a fit: the report, and warnings."""

import numpy as np

from ..model.errors import warn
from ..model.report import FitReport
from .problem.options import Horizon
from .problem.whitened import Problem
from .stability.outcome import Outcome


def warn_about(problem: Problem, outcome: Outcome) -> None:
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
    problem: Problem, outcome: Outcome, horizon: Horizon, errors: dict[Horizon, float]
) -> FitReport:
    """``errors`` holds the validation error of each horizon that was tried."""
    progress, best = problem.progress, outcome.candidate
    steps = max(problem.longest_run - 1, 1)
    if progress.history[-1:] != [best.loss * progress.loss_unit]:
        progress.record(best.loss, iterations=0)
    return FitReport(
        loss=best.loss * progress.loss_unit,
        unconstrained_loss=outcome.floor * progress.loss_unit,
        peak_growth=best.growth,
        growth_limit=outcome.limit,
        horizon=horizon if isinstance(horizon, str) else min(int(horizon), steps),
        n_iter=progress.n_iter,
        converged=outcome.converged,
        stop_reason=outcome.reason,
        loss_history=tuple(progress.history),
        horizon_candidates=tuple(errors.items()),
    )
