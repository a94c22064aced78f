"""From a record in the regressor's own space to what a fit leaves behind."""

from dataclasses import replace
from typing import Any

from ..core.errors import DiagnosisWarning, warn
from ..core.linear_fit import Fitted, make_fitted
from ..core.rank import MAX_ORDER
from ..core.runs import Record
from ..diagnosis.shape import swapped_axes
from ..physics.reading import require_real_laws
from ..slsi.driver import solve
from ..slsi.options import Options
from ..slsi.preparation import whole_record_needs
from .derivatives import differentiate


def _all_at_once(record: Record, options: Options) -> list[str]:
    needs = whole_record_needs(record, options)
    return needs + ["A differentiator"] * (options.differentiator is not None)


def require_partial(record: Record, options: Options, earlier: Fitted | None) -> None:
    """Refuse a chunk that ``partial_fit`` could not add to ``earlier``."""
    if needs := _all_at_once(record, options):
        raise ValueError(
            f"{needs[0]} needs all the data in memory at once, so partial_fit "
            "cannot take it. Use fit."
        )
    if record.n_features > MAX_ORDER:
        raise ValueError(
            f"partial_fit takes up to {MAX_ORDER} features, not "
            f"{record.n_features}. Reduce them with POD first, or give fit a "
            "memory-mapped or Dask array and an svd_rank."
        )
    if earlier is None:
        return
    before = earlier.solution
    if before.summary is None or before.system.input_hold != options.input_hold:
        raise ValueError(
            "partial_fit cannot continue this model: it was fitted with other "
            "options, or with ones that need all the data at once. Start again "
            "from an unfitted copy, sklearn.base.clone(model)."
        )


def fit_record(
    record: Record,
    options: Options,
    measurement: Any = None,
    earlier: Fitted | None = None,
) -> Fitted:
    """Fit ``record``, together with the data behind ``earlier``."""
    if options.differentiator is not None:
        record = differentiate(record, options.differentiator)
    summary = None if earlier is None else earlier.solution.summary
    require_real_laws(options, record)
    solution = solve(record, options, measurement, summary)
    n_samples = sum(map(len, record.runs))
    if earlier is not None and solution.summary is not None:
        n_samples = solution.summary.n_pairs + (record.form == "series")
    if _all_at_once(record, options):
        solution = replace(solution, summary=None)
    return make_fitted(solution, n_samples, record.schema)


def warn_new_findings(
    fitted: Fitted,
    raw: Record,
    earlier: Fitted | None = None,
) -> Fitted:
    """Merge the diagnostics into the report, and warn once about new ones.

    Swapped axes in the ``raw`` record explain all the others.
    """
    cause, report = swapped_axes(raw), fitted.solution.report
    findings = (cause,) if cause else report.findings
    known = dict(earlier.solution.report.findings if earlier else ())
    if new := [text for kind, text in findings if kind not in known]:
        warn("\n".join(new), DiagnosisWarning)
    report = replace(report, findings=tuple((known | dict(findings)).items()))
    return fitted.with_report(report)
