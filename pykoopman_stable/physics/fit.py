"""Fit a model that keeps ``invariants``, an ``energy``, or is ``lossless``."""

from dataclasses import replace
from functools import partial
from typing import Any

from ..core.messages import silenced
from ..core.report import Finding
from ..core.runs import Record
from ..core.system import LinearSystem
from ..slsi.driver import Solution, solve
from ..slsi.options import Options
from ..slsi.preparation import (
    PreparedData,
    check_record,
    compress,
    has_linear_hold,
    prepare,
)
from ..slsi.problem import Problem
from ..slsi.reporting import report_outcome, warn_of_long_rk4_steps
from ..slsi.selection.rank import first_fit
from ..slsi.solvers.dispatch import fit_horizon
from ..slsi.stability.pool import Outcome
from .energy import energy_in, fit_energy, fit_lossless
from .invariants import ConservedCoordinates, add_input_gains, separate_invariants
from .violations import describe_violations


def prepare_with_laws(
    record: Record, options: Options
) -> tuple[PreparedData, ConservedCoordinates | None]:
    """Load and compress a record, with a coordinate for each conserved amount.

    Returns:
        The data, and those coordinates; None in their place without invariants.
    """
    if options.invariants is None:
        return prepare(record, options, in_memory=True), None
    whole = check_record(record, options, in_memory=True)
    amounts = separate_invariants(whole, options, has_linear_hold(whole, options))
    data = compress(whole, amounts.record, options, amounts.vectors)
    return replace(data, bases=amounts.bases), amounts


def find_violation(
    data: PreparedData, problem: Problem, system: LinearSystem
) -> Finding | None:
    """Check whether the data breaks a law that the ``system`` keeps."""
    ur, whole = data.ur(problem), replace(data.whole, step=problem.record.step)
    return describe_violations(whole.projected(ur).loaded(), system, data.options, ur)


def _fit_with_laws(data: PreparedData, measurement: Any, problem: Problem) -> Outcome:
    """Fit one basis's problem under the laws, starting from its one-step fit.

    Invariants need nothing here, since they are constants of the basis.
    """
    first, options = first_fit(problem), data.options
    problem, horizon = replace(problem, options=options), options.horizon
    if options.energy is not None:
        Q = energy_in(data.ur(problem), options.energy)
        return fit_energy(problem, data.scaled[1], Q, horizon, first)
    if not problem.frame.n_moving:
        return first
    measured = None if horizon == 1 else data.measured(problem.basis, measurement)
    if options.lossless:
        return fit_lossless(problem, data.scaled[1], horizon, measured, first)
    return fit_horizon(problem, horizon, measured, first)


def solve_with_laws(record: Record, options: Options, measurement: Any) -> Solution:
    """Fit as ``slsi.driver.solve`` does, under the laws in the options.

    ``horizon="auto"`` takes the horizon that is best without the laws. The report's
    findings name any law that the data breaks.
    """
    horizon, errors = options.horizon, {}
    if horizon == "auto":
        with silenced():
            report = solve(record, options.without_laws, measurement).report
        horizon, errors = report.horizon, dict(report.horizon_candidates)
    data, amounts = prepare_with_laws(record, replace(options, horizon=horizon))
    data = data.with_chosen_alpha(measurement)
    with data.fit_in_basis(partial(_fit_with_laws, data, measurement)) as (
        problem,
        outcome,
    ):
        system = outcome.candidate.system
        if amounts is not None:
            held = record.form != "derivative"
            system = add_input_gains(system, amounts.gains, outcome.problem.frame, held)
        broken = find_violation(data, problem, system)
    report = report_outcome(outcome, horizon, errors, problem.longest_run)
    warn_of_long_rk4_steps(problem, outcome)
    report = replace(report, findings=(broken,) if broken else ())
    return Solution(data, problem, outcome, system, report)
