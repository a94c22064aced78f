"""From a record of runs to a certified system that obeys the stated laws."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..data.compression import Summary, summarize
from ..data.runs import Record, usable
from ..model.arrays import LARGE, Array, adjoint
from ..model.errors import silenced
from .diagnosis.findings import diagnose
from .physics.amounts import Amounts, split_off, with_gains
from .physics.breaches import breach
from .physics.energy import at_rest, fit_energy, fit_lossless
from .problem.options import Options
from .problem.whitened import Problem
from .reporting import make_report, warn_about
from .selection.rank import first_fit, fit_in_best_basis
from .solve import (
    Solution,
    check,
    in_natural_time,
    measured_in,
    narrowed,
    solve,
    solving,
    whole_basis,
)
from .solvers.multi_step import fit_horizon
from .stability.outcome import Outcome

# These fits hold the rows in memory, once they are reduced.
_MOST_LOADED = 2**27


def reduced(
    record: Record, options: Options, linear: bool
) -> tuple[Record, Options, Array | None, Amounts | None]:
    """The record in memory, in the coordinates that it is fitted in; and their axes."""
    width = min(record.n_features, options.svd_rank if options.svd_rank > 1 else np.inf)
    if record.is_stored and record.n_pairs * width > _MOST_LOADED:
        raise ValueError(
            f"This fit holds its rows in memory, and takes {_MOST_LOADED:,} numbers of "
            f"stored data, not {int(record.n_pairs * width):,}. Use POD or fewer rows."
        )
    if options.invariants is not None:
        amounts = split_off(record, options, linear)
        return amounts.record, options, amounts.vectors, amounts
    record, options, outer = narrowed(record, options)
    return record.loaded(), options, outer, None


def energy_in(ur: Array, energy: Array) -> Array:
    """An energy, or its diagonal, over the coordinates of the columns of ``ur``."""
    Q = adjoint(ur) @ (energy[:, None] * ur if energy.ndim == 1 else energy @ ur)
    return np.asarray((Q + adjoint(Q)) / 2)


def _fit(
    options: Options,
    summary: Summary,
    measurement: Array | None,
    outer: Array | None,
    problem: Problem,
) -> Outcome:
    first, horizon = first_fit(problem), options.horizon
    problem, moves = replace(problem, options=options), problem.frame.n_moving
    if options.energy is not None:
        Q = energy_in(whole_basis(outer, problem), options.energy)
        if moves:
            return fit_energy(problem, summary, Q, horizon, first)
        return replace(
            first, candidate=replace(first.candidate, system=at_rest(problem, Q))
        )
    if not moves:
        return first
    measured = None if horizon == 1 else measured_in(measurement, problem.basis, outer)
    if options.lossless:
        return fit_lossless(problem, summary, horizon, measured, first)
    return fit_horizon(problem, horizon, measured, first)


def solve_physics(
    record: Record, options: Options, measurement: Array | None
) -> Solution:
    """As ``solve``. ``horizon="auto"`` takes what is best without the laws."""
    linear = options.linear_hold and record.form != "derivative"
    errors = {}
    whole = record = usable(record, linear)
    check(record, options)
    if options.horizon == "auto":
        with silenced():
            report = solve(record, options.lawless, measurement).report
        options = replace(options, horizon=report.horizon)
        errors = dict(report.horizon_candidates)
    record, options, outer, amounts = reduced(record, options, linear)
    summary = summarize(record, linear, glimpsed=True)
    record, summary = in_natural_time(record, summary)
    with solving(options, record.n_features <= LARGE) as progress:
        problem, outcome = fit_in_best_basis(
            record,
            summary,
            options.lawless,
            progress,
            amounts.bases(summary) if amounts else None,
            partial(_fit, options, summary, measurement, outer),
        )
        system, ur = outcome.candidate.system, whole_basis(outer, problem)
        if amounts is not None:
            held = record.form != "derivative"
            system = with_gains(
                system, amounts.gains, outcome.frame or problem.frame, held
            )
        report = make_report(problem, outcome, options.horizon, errors)
        whole = replace(whole, step=record.step).projected(ur).loaded()
        found = breach(whole, system, options, ur)
        others = () if found else diagnose(problem, outcome, summary.glimpse, report)
    warn_about(problem, outcome)
    findings = (found,) if found else tuple(f for f in others if f[0] != "constraint")
    return Solution(system, ur, replace(report, findings=findings), None)
