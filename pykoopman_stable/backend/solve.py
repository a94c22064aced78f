"""From a record of runs to a certified system and its report."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..data.basis import Basis
from ..data.compression import Summary, merge, summarize
from ..data.factors import compress_rows
from ..data.pod import blocked_pod
from ..data.rank import MAX_ORDER, require_feasible
from ..data.runs import Record, usable
from ..data.storage import load
from ..model.arrays import LARGE, Array, column_norms
from ..model.portable import portable
from ..model.report import FitReport
from ..model.system import LinearSystem
from ..model.threads import one_blas_thread, one_openmp_thread
from .diagnosis.findings import diagnose
from .problem.options import Horizon, Options
from .problem.progress import Progress
from .problem.whitened import Problem
from .reporting import make_report, warn_about
from .selection.horizon import fit_best_horizon
from .selection.rank import fit_in_best_basis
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


def whole_record_needs(record: Record, options: Options) -> list[str]:
    """The options in use that cannot work from a summary of the data."""
    needs = {
        f"horizon={options.horizon!r}": options.horizon != 1,
        " and ".join(options.laws): bool(options.laws),
        'solver="adam"': options.solver == "adam",
        "an unevenly spaced t": not record.even and record.form == "series",
    }
    return [name for name, used in needs.items() if used]


@contextmanager
def solving(options: Options, small: bool) -> Iterator[Progress]:
    """The settings that solvers run under, whatever the caller's are."""
    # torch sets its pool at a thread's first call, which must not undo the limit.
    torch.get_num_threads()
    with (
        closing(Progress(bool(options.verbose))) as progress,
        # Trial points may overflow; each is judged by its loss and its certificate.
        np.errstate(all="ignore"),
        torch.inference_mode(False),
        one_blas_thread() if small else nullcontext(),
        one_openmp_thread() if small else nullcontext(),
    ):
        yield progress


def check(record: Record, options: Options) -> None:
    if options.horizon != 1 and record.form != "series":
        given = "Snapshot pairs (x, y)" if record.form == "pairs" else "Derivatives"
        raise ValueError(
            f"{given} allow only horizon=1, not horizon={options.horizon!r}: a longer "
            "horizon simulates whole runs. Pass the runs alone, as fit(x)."
        )
    require_feasible((record.n_pairs, record.n_features), options.svd_rank)
    needs = whole_record_needs(record, replace(options, horizon=1))
    if record.is_stored and needs and not options.laws:
        raise ValueError(
            f"{needs[0]} needs all the data in memory, but it is memory-mapped or a "
            "Dask array. If it fits, load it with numpy.array(x)."
        )


def measured_in(measurement: Any, basis: Basis, outer: Array | None) -> Array | None:
    """The measurement matrix on the model's coordinates, with few rows."""
    if measurement is None:
        return None
    for vectors in (outer, basis.vectors):
        measurement = measurement if vectors is None else measurement @ vectors
    return compress_rows(np.asarray(measurement))


def _in_own_coordinates(problem: Problem) -> Problem:
    """The same problem, with its runs already projected on its basis."""
    if (vectors := problem.basis.vectors) is None:
        return problem
    record, basis = problem.record.projected(vectors), problem.basis
    return replace(problem, record=record, basis=replace(basis, vectors=None))


def _on_sample(problem: Problem) -> Problem:
    """With as many of its stored rows in memory as windows can afford."""
    whole = problem.record
    rows = max(_SAMPLE_NUMBERS // problem.width, 4 * problem.width, 4096)
    sample = whole.sampled(rows).loaded()
    return replace(problem, record=sample, stands_for=whole.n_pairs / sample.n_pairs)


def in_natural_time(record: Record, summary: Summary) -> tuple[Record, Summary]:
    """Derivatives have no step, and the margins count in steps: take one from them."""
    if record.form != "derivative":
        return record, summary
    drive, x, slopes = summary.split()
    ratio = 1.0
    if (moving := x.any(axis=0) & ~summary.constant).any():
        ratio = 0.1 * float((column_norms(x) / column_norms(slopes))[moving].min())
    factor = np.hstack([drive, x, slopes * ratio])
    return replace(record, step=record.step * ratio), replace(summary, factor=factor)


def _fit_asked_horizon(
    problem: Problem, first: Outcome, measurement: Any, outer: Array | None
) -> tuple[Outcome, Horizon, dict[Horizon, float]]:
    """The final fit, its horizon, and the validation errors behind ``"auto"``."""
    horizon = problem.options.horizon
    if not problem.frame.n_moving:
        return first, 1 if horizon == "auto" else horizon, {}
    measured = None if horizon == 1 else measured_in(measurement, problem.basis, outer)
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


def narrowed(record: Record, options: Options) -> tuple[Record, Options, Array | None]:
    """Data that is too wide to summarise, in its leading modes; and those modes."""
    is_long = record.is_stored or record.n_pairs > MAX_ORDER
    if record.n_features <= MAX_ORDER or not is_long:
        return record, options, None
    outer = blocked_pod(record.pair_starts(), options.svd_rank, options.seed()).vectors
    return record.projected(outer), replace(options, svd_rank=-1), outer


def whole_basis(outer: Array | None, problem: Problem) -> Array:
    """From the model's coordinates to those before any ``outer`` modes."""
    inner = problem.basis.vectors
    if outer is None:
        return np.eye(problem.record.n_features) if inner is None else inner
    return outer if inner is None else outer @ inner


def solve(
    record: Record,
    options: Options,
    measurement: Any = None,
    earlier: Summary | None = None,
) -> Solution:
    """Fit ``record``, together with the data that ``earlier`` summarises.

    ``measurement`` maps features to the states that a loss over windows scores.
    """
    linear = options.linear_hold and record.form != "derivative"
    record = usable(record, linear)
    check(record, options)
    n_features = record.n_features
    record, options, outer = narrowed(record, options)
    summary = summarize(record, linear, glimpsed=True)
    glimpse, summary = summary.glimpse, replace(summary, glimpse=None)
    if earlier is not None:
        summary = merge(earlier.continued_from(load(record.runs[0].x[:1])), summary)
    with solving(options, min(summary.split()[1].shape) <= LARGE) as progress:
        problem, first = fit_in_best_basis(
            *in_natural_time(record, summary), options, progress
        )
        outcome, horizon, errors = _fit_asked_horizon(
            problem, first, measurement, outer
        )
        report = make_report(problem, outcome, horizon, errors)
        report = replace(report, findings=diagnose(problem, outcome, glimpse, report))
    warn_about(problem, outcome)
    ur = whole_basis(outer, problem)
    kept = summary if n_features <= MAX_ORDER else None
    return Solution(outcome.candidate.system, ur, report, kept)
