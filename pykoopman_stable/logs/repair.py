"""Turn a raw log into whole rows: set faulty cells aside, and fill the missing ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, as_columns
from ..core.display import name_list
from ..core.errors import warn
from ..core.report import Finding
from ..core.runs import Record, Run
from ..core.saving.declarations import saved_part
from ..core.schema import Schema
from ..core.storage import is_complex
from ..reading.gaps import split_at_gaps, with_holes
from ..reading.grid import on_grid
from ..reading.sampling import split_at_skips
from .autoregression import (
    Autoregression,
    fit_autoregression,
    noise_for,
    restarts,
    with_held_inputs,
)
from .sensors import Fault, Sensors, learn_sensors

_WORDS = {
    Fault.WILD: "has markers or spikes",
    Fault.FROZEN: "is frozen",
    Fault.HELD: "is forward-filled",
    Fault.CLIPPED: "is clipped",
}
_MOST_NAMED = 6


def joined(x: Array, u: Array | None) -> Array:
    """Real columns of the outputs, and then of the inputs."""
    x = np.where(np.isnan(x), np.nan * (1 + 1j), x) if np.iscomplexobj(x) else x
    return as_columns(x) if u is None else np.hstack([as_columns(x), u])


def parted(rows: Array, like: Array) -> tuple[Array, Array]:
    """Undo ``joined`` along the last axis, for outputs ``like`` these."""
    n = like.shape[1]
    if np.iscomplexobj(like):
        return rows[..., :n] + 1j * rows[..., n : 2 * n], rows[..., 2 * n :]
    return rows[..., :n], rows[..., n:]


def n_real_columns(x: Array) -> int:
    return int(x.shape[1] * (1 + np.iscomplexobj(x)))


def with_rows(run: Run, rows: Array) -> Run:
    """The run with ``joined`` rows in place of its own."""
    x, u = parted(rows, run.x)
    return replace(run, x=x, u=None if run.u is None else u)


def _spans(rows: Array, places: Array) -> str:
    """Name rows, joining those whose ``places`` among the readings follow on."""
    cuts = [0, *(np.flatnonzero(np.diff(places) > 1) + 1), len(rows)]
    spans = (sorted({rows[a], rows[b - 1]}) for a, b in pairwise(cuts))
    shown = name_list([" to ".join(map(str, span)) for span in spans], 4)
    return f"row{'s' * (len(rows) > 1)} {shown}"


def _described(faults: Array, run: Run, schema: Schema, name: str) -> Iterator[str]:
    places = (~np.isnan(joined(run.x, run.u))).cumsum(axis=0)
    for column in np.flatnonzero(faults.any(axis=0)):
        index = column - n_real_columns(run.x)
        argument, index = (
            ("u", index) if index >= 0 else (name, column % run.x.shape[1])
        )
        place = f"{schema.column_name(argument, index)} of {argument}{run.label}"
        for fault, words in _WORDS.items():
            if len(rows := np.flatnonzero(faults[:, column] == fault)):
                spans = _spans(run.first_row + rows, places[rows, column])
                yield f"{place} {words} at {spans}"


def screened(
    sensors: Sensors, runs: list[Run], schema: Schema, name: str = "x"
) -> tuple[list[Run], str]:
    """Blank the faulty cells of the runs. A text names them, if there are any."""
    found, texts = [], dict[str, None]()
    for run in runs:
        rows = joined(run.x, run.u)
        faults = sensors.faults(rows, n_real_columns(run.x))
        texts |= dict.fromkeys(_described(faults, run, schema, name))
        is_sound = not faults.any()
        found.append(
            run if is_sound else with_rows(run, np.where(faults, np.nan, rows))
        )
    more = [f"and {len(texts) - _MOST_NAMED} more"] * (len(texts) > _MOST_NAMED)
    text = "; ".join([*texts][:_MOST_NAMED] + more)
    return found, text and f"Some cells are no readings, and count as missing: {text}."


def cut_at_restarts(record: Record, model: Autoregression) -> Record:
    """Cut the runs at each blank stretch across which the outputs do not go on."""
    rows = [joined(run.x, run.u) for run in record.runs]
    blanks = restarts(rows, model, n_real_columns(record.runs[0].x))
    return record.with_runs(
        run.rows(start, stop)
        for run, spans in zip(record.runs, blanks, strict=True)
        for start, stop in np.reshape([0, *spans.ravel(), len(run)], (-1, 2))
    )


def filled(record: Record, model: Autoregression) -> Record:
    """Fill the holes of runs on a grid with one seeded draw, and mark what was read.

    With a draw, the runs vary as whole ones would. Their mean would be too smooth, and
    would carry later readings back into the pasts of forecasts.
    """
    runs = []
    for index, run in enumerate(record.runs):
        rows = with_held_inputs(joined(run.x, run.u), n_real_columns(run.x))
        whole = model.filled(rows, noise_for(rows, index))[0]
        runs.append(replace(with_rows(run, whole), observed=~np.isnan(run.x)))
    return record.with_runs(runs)


@saved_part("Repair")
@dataclass(frozen=True)
class Repair:
    """What a model has learned of its log, to repair later data in the same way."""

    sensors: Sensors
    autoregression: Autoregression

    def whole(self, record: Record) -> Record:
        """Screen and fill runs that are on the grid."""
        runs = screened(self.sensors, [*record.runs], record.schema)[0]
        record = cut_at_restarts(record.with_runs(runs), self.autoregression)
        return filled(record, self.autoregression)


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
    record = with_holes(whole)
    _require_readings(record)
    rows = [joined(run.x, run.u) for run in record.runs]
    n_outputs = n_real_columns(record.runs[0].x)
    sensors = learn_sensors(rows, n_outputs, saturates=saturates)
    runs, faults = screened(sensors, [*record.runs], record.schema)
    n_runs, record = len(runs), on_grid(record.with_runs(runs))
    _require_row_step(record)
    _require_readings(record)
    model = _autoregression(record)
    if any(np.isnan(joined(run.x, run.u)).any() for run in record.runs):
        cut = cut_at_restarts(record, model)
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
    record = filled(record, model) if holes.any() else record
    findings = (("sensors", faults),) * bool(faults)
    return Log(record, Repair(sensors, model), float(holes.mean()), findings)


def for_any_level(log: Log) -> Repair | None:
    """The log's repair, made to work at whatever level the outputs have drifted to."""
    if log.repair is None:
        return None
    return replace(log.repair, autoregression=_autoregression(log.record, drifts=True))
