"""From a record of runs to a certified system and its report."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..core.arrays import Array
from ..core.errors import silenced
from ..core.pickling import portable
from ..core.rank import MAX_ORDER
from ..core.report import FitReport
from ..core.runs import Record
from ..core.system import LinearSystem
from ..diagnosis.findings import diagnose
from ..physics.amounts import with_gains
from ..physics.energy import energy_in, fit_energy, fit_lossless
from .compression.summarize import Summary
from .options import Horizon, Options
from .preparation import Prepared, prepare
from .problem import Problem
from .reporting import make_report, warn_of_long_rk4_steps
from .selection.horizon import fit_best_horizon
from .selection.rank import first_fit
from .solvers.multi_step import fit_all_windows, fit_horizon
from .stability.outcome import Outcome

_SAMPLE_NUMBERS = 2**19


@portable
@dataclass(frozen=True)
class Solution:
    """``summary`` is what a later chunk of data can be merged with, if anything."""

    system: LinearSystem
    ur: Array
    report: FitReport
    summary: Summary | None


def _in_own_coordinates(problem: Problem) -> Problem:
    """The same problem, with its runs already projected on its basis."""
    if (vectors := problem.basis.vectors) is None:
        return problem
    record, basis = problem.record.projected(vectors), problem.basis
    return replace(problem, record=record, basis=replace(basis, vectors=None))


def _on_sample(problem: Problem) -> Problem:
    """The problem on a sample of its stored rows, which windows can afford."""
    whole = problem.record
    rows = max(_SAMPLE_NUMBERS // problem.width, 4 * problem.width, 4096)
    sample = whole.sampled(rows).loaded()
    return replace(problem, record=sample, stands_for=whole.n_pairs / sample.n_pairs)


def _fit_asked_horizon(
    data: Prepared, measurement: Any, problem: Problem, first: Outcome
) -> tuple[Outcome, Horizon, dict[Horizon, float]]:
    """The final fit, its horizon, and the validation errors behind ``"auto"``."""
    horizon = problem.options.horizon
    if not problem.frame.n_moving:
        return first, 1 if horizon == "auto" else horizon, {}
    measured = None if horizon == 1 else data.measured(problem.basis, measurement)
    whole = problem.record
    if horizon != 1 and whole.is_stored:
        problem = _in_own_coordinates(problem)
        whole, problem = problem.record, _on_sample(problem)
    errors: dict[Horizon, float] = {}
    if horizon == "auto":
        outcome, horizon, errors = fit_best_horizon(
            _in_own_coordinates(problem), measured, first
        )
    else:
        outcome = fit_horizon(problem, horizon, measured, first)
    if horizon != 1 and problem.stands_for > 1:
        outcome = fit_all_windows(problem, whole, horizon, measured, outcome)
    return outcome, horizon, errors


def _fit_with_laws(data: Prepared, measurement: Any, problem: Problem) -> Outcome:
    """Fit a model that keeps the laws, at the asked horizon."""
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


def _report(
    outcome: Outcome, horizon: Horizon, errors: dict[Horizon, float], longest: int
) -> FitReport:
    best, unit = outcome.candidate, outcome.problem.loss_unit
    return make_report(
        outcome.ending.scaled(unit),
        best.loss * unit,
        outcome.floor * unit,
        horizon if isinstance(horizon, str) else min(int(horizon), max(longest - 1, 1)),
        peak_growth=best.growth,
        growth_limit=outcome.limit,
        horizon_candidates=tuple(errors.items()),
        alpha=float(outcome.problem.options.alpha),
    )


def solve(
    record: Record,
    options: Options,
    measurement: Any = None,
    earlier: Summary | None = None,
) -> Solution:
    """Fit ``record``, together with the data that ``earlier`` summarises.

    ``measurement`` maps features to the states that a loss over windows scores.
    With laws, ``horizon="auto"`` takes the horizon that is best without them.
    """
    horizon, errors, has_laws = options.horizon, {}, bool(options.laws)
    if has_laws and horizon == "auto":
        with silenced():
            report = solve(record, options.lawless, measurement).report
        horizon, errors = report.horizon, dict(report.horizon_candidates)
    options = replace(options, horizon=horizon)
    data = prepare(record, options, earlier, in_memory=has_laws)
    data = data.with_chosen_alpha(measurement)
    fit = partial(_fit_with_laws, data, measurement) if has_laws else first_fit
    with data.fitted(fit) as (problem, outcome):
        if not has_laws:
            outcome, horizon, errors = _fit_asked_horizon(
                data, measurement, problem, outcome
            )
        system, held = outcome.candidate.system, record.form != "derivative"
        if data.amounts is not None:
            system = with_gains(system, data.amounts.gains, outcome.problem.frame, held)
        report = _report(outcome, horizon, errors, problem.longest_run)
        if breach := data.breach(problem, system):
            findings = [breach]
        else:
            measured = data.measured(problem.basis, measurement)
            found = diagnose(problem, outcome, data.glimpse, report, measured)
            findings = [f for f in found if not (has_laws and f[0] == "constraint")]
    warn_of_long_rk4_steps(problem, outcome)
    kept = data.summary if record.n_features <= MAX_ORDER else None
    report = replace(report, findings=tuple(findings))
    return Solution(system, data.ur(problem), report, kept)
