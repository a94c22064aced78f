"""Make a raw log fit for a ``History``, and say what it cannot show."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.messages import warn
from ..core.report import Finding
from ..core.runs import Record
from ..core.storage import is_complex
from ..reading.gaps import load_with_holes, split_at_gaps
from ..reading.sampling import resample_on_grid, split_at_skips
from . import repair
from .autoregression import Autoregression
from .filling import fit_autoregression, with_held_inputs
from .repair import Repair, joined, n_real_columns
from .sensors import learn_sensors

MAX_REPAIRED = 64


class Log(NamedTuple):
    """Whole, even runs, of whose cells the share ``filled`` was estimated."""

    record: Record
    repair: Repair | None
    filled: float
    findings: tuple[Finding, ...]


def _rows(record: Record) -> list[Array]:
    n_outputs = n_real_columns(record.runs[0].x)
    return [with_held_inputs(joined(run.x, run.u), n_outputs) for run in record.runs]


def _autoregression(record: Record, drifts: bool = False) -> Autoregression:
    n_outputs = n_real_columns(record.runs[0].x)
    return fit_autoregression(_rows(record), n_outputs, drifts=drifts)


def _require_readings(record: Record) -> None:
    """Refuse a column that has too few readings to be filled from."""
    runs = [run for run in record.runs if len(run) > 1]
    if sum(len(run) - 1 for run in runs) < 3:
        longest = max(map(len, record.runs), default=0)
        raise ValueError(
            f"Too few samples: the longest run has {longest} row(s), and a History "
            "needs at least 4."
        )
    for name in "xu"[: 1 + bool(record.n_inputs)]:
        counts = sum((~np.isnan(getattr(run, name))).sum(axis=0) for run in runs)
        if np.min(counts) < 3:
            column = record.schema.column_name(name, int(np.argmin(counts)))
            raise ValueError(
                f"Too few samples: {column} of {name} has {np.min(counts)} reading(s), "
                "and is NaN or faulty elsewhere. Drop it."
            )


def _require_row_step(record: Record) -> None:
    if not np.isclose(record.dt, record.step, rtol=0.01, atol=0):
        raise ValueError(
            f"History steps from row to row, and the rows are "
            f"{record.schema.duration(record.step)} apart, not dt={record.dt:.6g}. "
            "Leave dt out."
        )


def _cut_at_gaps(whole: Record) -> Log:
    """Stored and wide data is not repaired: each row with a NaN ends a run."""
    raw = split_at_gaps(whole)
    record = split_at_skips(raw, raw.schema.step or raw.step, snap=True)
    _require_row_step(record)
    return Log(record, None, 0.0, ())


def prepare_log(whole: Record, *, saturates: bool) -> Log:
    """Screen the sensors, put the rows on a grid, and fill its holes.

    ``saturates`` says that the model can learn a limit of the outputs.
    """
    n_outputs = whole.n_features * (1 + any(is_complex(r.x) for r in whole.runs))
    if whole.is_stored or n_outputs + whole.n_inputs > MAX_REPAIRED:
        return _cut_at_gaps(whole)
    record = load_with_holes(whole)
    _require_readings(record)
    rows = [joined(run.x, run.u) for run in record.runs]
    n_outputs = n_real_columns(record.runs[0].x)
    sensors = learn_sensors(rows, n_outputs, saturates=saturates)
    runs, faults = repair.screened(sensors, [*record.runs], record.schema)
    n_runs, record = len(runs), resample_on_grid(record.with_runs(runs))
    _require_row_step(record)
    _require_readings(record)
    model = _autoregression(record)
    if any(np.isnan(joined(run.x, run.u)).any() for run in record.runs):
        cut = repair.cut_at_restarts(record, model)
        if len(cut.runs) > len(record.runs):
            _require_readings(cut)
            record, model = cut, _autoregression(cut)
    holes = np.vstack([np.isnan(joined(run.x, run.u)) for run in record.runs])
    notes = [
        f"Filled {holes.sum()} missing cell(s), {holes.mean():.1%} of the record in "
        f"steps of {record.schema.duration(record.step)}, from the cells around them."
    ] * bool(holes.any())
    notes += [
        f"The outputs pause or restart at {len(record.runs) - n_runs} place(s): each "
        "is a gap, and the samples on its two sides are fitted as separate runs."
    ] * (len(record.runs) > n_runs)
    if notes:
        warn(" ".join(notes))
    record = repair.filled(record, model) if holes.any() else record
    findings = (("sensors", faults),) * bool(faults)
    return Log(record, Repair(sensors, model), float(holes.mean()), findings)


def for_any_level(log: Log) -> Repair | None:
    """The log's repair, made to work at whatever level the outputs have drifted to."""
    if log.repair is None:
        return None
    return replace(log.repair, autoregression=_autoregression(log.record, drifts=True))
