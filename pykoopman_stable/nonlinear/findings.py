"""What keeps a nonlinear law from being fitted, and what its fit shows the user."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, nan_rows
from ..core.messages import format_names
from ..core.model import Model
from ..core.report import Finding
from ..core.runs import Record
from ..core.scaling import centre_and_scale
from ..core.storage import is_complex
from ..diagnosis.influence import wild_finding
from ..slsi.options import Options

# What the linear model lacks, a nonlinear forecast does not.
FINDINGS_OF_LINEARITY = ("offset", "inputs", "delays", "closure", "constraint", "weak")
# Unwrapping an angle leaves at most this share of the squared second differences.
_SMOOTHED = 0.1
# A forced law that is this many times worse than the linear model is not so by chance.
_CLEARLY_WORSE = 1.2
# An error is wild at this many times the median one, unless that median is a harmless
# share of the data's spread.
_WILD, _HARMLESS = 15, 0.01
# The columns of a wider field are no angles, and their rows are tested in part.
_MOST_TESTED_COLUMNS = 64


def _first_cause(causes: dict[str, bool]) -> str | None:
    return next((cause for cause, holds in causes.items() if holds), None)


def _shared_causes(record: Record, options: Options) -> dict[str, bool]:
    arrays = [a for run in record.runs for a in (run.x, run.u) if a is not None]
    return {
        "complex data: give the two parts as columns": any(map(is_complex, arrays)),
        'input_hold="linear": a step holds its input': options.linear_hold
        and record.n_inputs > 0,
    }


def map_obstacle(record: Record, options: Options) -> str | None:
    """What keeps a step map from this record, cut at its gaps, or these options."""
    has_derivatives = record.form == "derivative" or options.differentiator is not None
    return _first_cause(
        _shared_causes(record, options)
        | {
            "derivatives: a map needs whole runs, or snapshot pairs": has_derivatives,
            "uneven times: resample the data": not record.even,
            "a dt that differs from the rows' step: leave dt out": not np.isclose(
                record.dt, record.step, 1e-6, 0
            ),
            f"{' and '.join(options.laws)}, which it would not keep": bool(
                options.laws
            ),
        }
    )


def flow_obstacle(record: Record, options: Options, lag: int) -> str | None:
    """The same for a vector field, of a state that includes ``lag`` earlier rows."""
    energies = [law for law in options.laws if law != "invariants"]
    return _first_cause(
        _shared_causes(record, options)
        | {
            "delays: a vector field needs every state measured": lag > 0,
            f"{' and '.join(energies)}, which it would not keep": bool(energies),
        }
    )


def _wraps(runs: list[Array]) -> bool:
    """Whether one column's runs leave its range at one end, to go on at the other."""
    span = np.ptp(np.concatenate(runs))
    steps = np.concatenate([np.r_[np.diff(run), np.nan] for run in runs])
    jumps = np.flatnonzero(abs(steps) > span / 2)
    if not len(jumps):
        return False
    # Across a wrap the motion goes on, against the jump. Across a switch it does not.
    turn, before, after = np.sign(steps[jumps]), steps[jumps - 1], steps[jumps + 1]
    goes_on = ~(before * turn >= 0) & ~(after * turn >= 0)
    around = np.nan_to_num(np.fmin(abs(before), abs(after)))
    period = np.median(abs(steps[jumps]) + around)
    unwrapped = steps.copy()
    unwrapped[jumps] -= turn * period
    bends, smoothed = (np.nansum(np.diff(each) ** 2) for each in (steps, unwrapped))
    is_whole_range = period > 0.95 * span
    return bool(
        goes_on.mean() > 0.5 and is_whole_range and smoothed < _SMOOTHED * bends
    )


def angle_finding(record: Record) -> Finding | None:
    """Name the columns of runs in memory that wrap around, as an angle does."""
    if not record.runs or record.n_features > _MOST_TESTED_COLUMNS:
        return None
    names = [
        record.schema.column_name("x", k)
        for k in range(record.n_features)
        if _wraps([run.x[:, k] for run in record.runs])
    ]
    if not names:
        return None
    return "angle", (
        f"In x, {format_names(names)} jumps from one end of its range to the other, as "
        "a wrapped angle does, and no smooth law can follow that. Undo the wraps with "
        "numpy.unwrap. If it keeps turning, fit its sine and cosine in its place."
    )


def escape_finding(whole: Record, kept: Record) -> Finding | None:
    """Name the runs that a flow was fitted to only until they left the others."""
    lengths = {(run.label, run.first_row): len(run) for run in kept.runs}
    names = [
        f"x{run.label} from row {run.first_row + length}"
        for run in sorted(whole.runs, key=lambda run: (len(run.label), run.label))
        if len(run) > 1
        and (length := lengths.get((run.label, run.first_row), 0)) < len(run)
    ]
    if not names:
        return None
    return "escape", (
        "Some runs leave the region of the others for good, and would spoil their law, "
        f"so these rows are left out: {format_names(names, 4)}. Forecasts that go "
        "there are linear. If a column is an angle, fit its sine and cosine instead."
    )


def worse_finding(sort: str, over_linear: float) -> Finding | None:
    """Report a law that was forced on a model whose linear forecasts are better."""
    if not _CLEARLY_WORSE < over_linear < np.inf:
        return None
    return "relift", (
        f"On held-out rows, the {sort} has {over_linear:.2g} times the error of the "
        "linear model. Use relift=False, or a Kernel, which keeps the better one."
    )


def without_stale_remedy(finding: Finding) -> Finding:
    """Reword the advice to relift, for a fit in which that did not help."""
    kind, text = finding
    if kind != "closure":
        return finding
    return kind, (
        f"{text.partition(' Use ')[0]} No nonlinear law did better, as "
        "report_.relift_candidates shows. More runs or shorter steps may help, or "
        "Kernel(History()) if some states are not measured."
    )


def rows_finding(readings: Record) -> Finding | None:
    """Test the rows of a ragged record, whose linear model has not seen them."""
    scale = centre_and_scale(readings.states())[1]
    runs = [
        replace(run, x=(run.x / scale)[:, :_MOST_TESTED_COLUMNS])
        for run in readings.runs
        if len(run) > 1
    ]
    return wild_finding(runs, readings, lag=0) if runs else None


def explains_all_rows(model: Model, rows: Record) -> bool:
    """Whether no few errors of a model's single steps outweigh all the others.

    A fast stretch of a nonlinear system looks wild only to the linear model.
    """
    errors = []
    for run in rows.runs:
        later = model.step(run.x[:-1], run.u, np.diff(run.t)[model.lag :])
        is_read = ~nan_rows(run.readings()[model.lag : -1])
        errors.append(abs(run.readings()[model.lag + 1 :] - later)[is_read])
    x, sizes = np.vstack(rows.states()), np.nan_to_num(np.vstack(errors))
    if not len(sizes):
        return False
    spread = np.median(abs(x - np.median(x, axis=0)), axis=0)
    usual = np.maximum(np.median(sizes, axis=0), _HARMLESS * spread)
    surprise = np.divide(
        sizes, usual, out=np.where(sizes > 0, np.inf, 0), where=usual > 0
    )
    return bool((surprise[surprise > _WILD] ** 2).sum() < sizes.size)
