"""Fit and diagnose the linear system, on a record that is already lifted.

``fit_record`` serves both ``StableKoopman`` and a regressor that is used alone. An
intercept is fitted as one more input that is always 1, and is then turned into an
operating point.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.certificate import constant_rows
from ..core.linear import LinearFit, OperatingPoint
from ..core.lowrank import MAX_ORDER
from ..core.messages import DiagnosisWarning, warn
from ..core.report import Finding, FitReport
from ..core.runs import Record, Run
from ..core.scaling import centre_and_scale
from ..core.storage import stack_columns, standardise_lazily
from ..core.system import get_certificate, in_basis
from ..diagnosis.findings import diagnose
from ..diagnosis.shape import swapped_axes_finding
from ..optim.solving import solving
from ..physics.fit import solve_with_laws
from ..physics.laws import require_real_laws
from ..slsi.driver import Solution, solve
from ..slsi.options import Options
from ..slsi.preparation import whole_record_needs
from .derivatives import differentiate


def _options_that_need_all_rows(record: Record, options: Options) -> list[str]:
    """Name the options for which a ``Summary`` of the data is not enough."""
    needs = whole_record_needs(record, options)
    return needs if options.differentiator is None else [*needs, "A differentiator"]


def require_summary_suffices(record: Record, options: Options) -> None:
    """Refuse options that cannot work from the summary that ``partial_fit`` keeps."""
    if needs := _options_that_need_all_rows(record, options):
        raise ValueError(
            f"{needs[0]} needs all the data in memory at once, so partial_fit "
            "cannot take it. Use fit."
        )


def require_partial(
    record: Record, options: Options, earlier: LinearFit | None
) -> None:
    """Refuse a chunk that ``partial_fit`` could not add to ``earlier``.

    The options must work from a summary, the features must be few enough, and any
    earlier fit must have kept a summary under the same ``input_hold``.
    """
    require_summary_suffices(record, options)
    if record.n_features > MAX_ORDER:
        raise ValueError(
            f"partial_fit takes up to {MAX_ORDER} features, not "
            f"{record.n_features}. Reduce them with POD first, or give fit a "
            "memory-mapped or Dask array and an svd_rank."
        )
    if earlier is None:
        return
    if earlier.summary is None or earlier.system.input_hold != options.input_hold:
        raise ValueError(
            "partial_fit cannot continue this model: it was fitted with other "
            "options, or with ones that need all the data at once. Start again "
            "from an unfitted copy, sklearn.base.clone(model)."
        )


def _diagnose_solution(solution: Solution, measurement: Any) -> tuple[Finding, ...]:
    """Return what the data shows and the fitted system lacks.

    If the solver found that the data breaks a physical law, that explains all else.
    Where laws are imposed, the cost of the constraint is not reported.
    """
    data, problem, report = solution.data, solution.problem, solution.report
    if report.findings:
        return report.findings
    with solving(small=data.is_small):
        measured = data.measured(problem.basis, measurement)
        found = diagnose(problem, solution.outcome, data.glimpse, report, measured)
    excused = ["constraint"] if data.options.laws else []
    return tuple((kind, text) for kind, text in found if kind not in excused)


def fit_record(
    record: Record,
    options: Options,
    measurement: Any = None,
    earlier: LinearFit | None = None,
) -> LinearFit:
    """Fit the system to a lifted record, and diagnose the result.

    Args:
        measurement: From the lifted states to the measured ones, shape (n, N). None if
            they are the same.
        earlier: A fit to earlier chunks, whose data counts too.

    Returns:
        The fit, with a ``summary`` if ``partial_fit`` could continue from it.
    """
    if options.differentiator is not None:
        record = differentiate(record, options.differentiator)
    require_real_laws(options, record)
    if options.laws:
        solution = solve_with_laws(record, options, measurement)
    else:
        before = None if earlier is None else earlier.summary
        solution = solve(record, options, measurement, before)
    summary, n_samples = solution.data.summary, sum(map(len, record.runs))
    if earlier is not None:
        n_samples = summary.n_pairs + (record.form == "series")
    report = replace(
        solution.report, findings=_diagnose_solution(solution, measurement)
    )
    fit = LinearFit.from_system(solution.system, solution.ur, report, n_samples)
    if record.n_features > MAX_ORDER or _options_that_need_all_rows(record, options):
        return replace(fit, schema=record.schema)
    return replace(fit, schema=record.schema, summary=summary)


def warn_of_findings(
    report: FitReport, raw: Record, earlier: FitReport | None
) -> FitReport:
    """Warn of the findings that are new, and return a report with all of them.

    Args:
        raw: The record before lifting. If its rows and columns look swapped, that
            finding replaces the others of this fit.
        earlier: The report of the earlier chunks, whose findings were warned of before.
    """
    cause = swapped_axes_finding(raw)
    findings = (cause,) if cause else report.findings
    known = dict(earlier.findings if earlier else ())
    new = [text for kind, text in findings if kind not in known]
    if new:
        warn("\n".join(new), DiagnosisWarning)
    return replace(report, findings=tuple((known | dict(findings)).items()))


def mean_point(lifted: Record) -> OperatingPoint:
    """Take the means of the lifted states and the inputs as a first operating point.

    Centring on it keeps the regression well conditioned. The mean need not be an
    equilibrium, so ``intercept_to_equilibrium`` corrects it after the fit.
    """
    centre, inputs = centre_and_scale(lifted.states())[0], np.zeros(0)
    if lifted.n_inputs:
        inputs = centre_and_scale([run.u for run in lifted.runs if len(run.u)])[0]
    return OperatingPoint(centre, inputs, centre=centre)


def with_intercept_input(point: OperatingPoint, lifted: Record) -> Record:
    """Centre the record on the point, and add a last input of 1."""
    assert point.centre is not None
    centre = point.centre

    def moved(run: Run) -> Run:
        y = standardise_lazily(run.y, centre) if lifted.form == "pairs" else run.y
        u: Any = np.broadcast_to(1.0, (len(run), 1))
        if run.u is not None:
            u = stack_columns(standardise_lazily(run.u, point.u), u[: len(run.u)])
        return replace(run, x=standardise_lazily(run.x, centre), y=y, u=u)

    return lifted.with_runs(map(moved, lifted.runs))


def intercept_to_equilibrium(
    fit: LinearFit, point: OperatingPoint
) -> tuple[LinearFit, OperatingPoint]:
    """Turn a fit of ``ds/dt = A s + B u + b`` into one about its equilibrium.

    ``b`` is the last column of the fitted ``B``. It is removed, and the operating point
    moves to the solution of ``A s = -b``.
    """
    system = fit.system
    certificate = get_certificate(system)
    (A, B), moving = in_basis(system), ~constant_rows(system.A)
    rest = np.linalg.lstsq(A[np.ix_(moving, moving)], -B[moving, -1], 1e-300)[0]
    rest = certificate.basis[:, moving] @ rest
    rest = rest.real if certificate.n_flips else rest
    system = replace(system, B=system.B[:, :-1])
    unforced = LinearFit.from_system(system, fit.ur, fit.report, fit.n_samples)
    point = replace(point, lifted=point.centre + fit.ur @ rest)
    return replace(unforced, summary=fit.summary), point
