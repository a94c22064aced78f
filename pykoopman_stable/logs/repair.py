"""Turn a raw log into whole rows: set faulty cells aside, and fill the missing ones.

``prepare_log`` does that for a fit, and keeps what it learns in a ``Repair``. Stored
data and very wide data are not repaired, but cut at each row that has a hole.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, split_complex
from ..core.messages import format_names, warn
from ..core.report import Finding
from ..core.runs import Record, Run
from ..core.saving.declarations import saved_part
from ..core.schema import Schema
from ..core.storage import is_complex
from ..reading.gaps import load_with_holes, split_at_gaps
from ..reading.sampling import resample_on_grid, split_at_skips
from .autoregression import Autoregression, draw_noise, fit_autoregression
from .sensors import Fault, Sensors, learn_sensors

# The cost of filling grows fast with the columns, so a wider log is only cut.
_MAX_REPAIRED_COLUMNS = 64
# A restart is this many times as surprising as the median row, and this many times as
# the row at the 90th percentile.
_RESTART_OVER_MEDIAN, _RESTART_OVER_HIGH = 100, 20
_FAULT_WORDS = {
    Fault.WILD: "has markers or spikes",
    Fault.FROZEN: "is frozen",
    Fault.HELD: "is forward-filled",
    Fault.CLIPPED: "is clipped",
}
_MAX_NAMED_FAULTS = 6


def join_columns(x: Array, u: Array | None) -> Array:
    """Make one real table: the outputs, any imaginary parts of them, and the inputs.

    A complex output that is NaN is so in both its parts.
    """
    x = np.where(np.isnan(x), np.nan * (1 + 1j), x) if np.iscomplexobj(x) else x
    return split_complex(x) if u is None else np.hstack([split_complex(x), u])


def split_columns(rows: Array, like: Array) -> tuple[Array, Array]:
    """Undo ``join_columns`` along the last axis, for outputs ``like`` these."""
    n = like.shape[1]
    if np.iscomplexobj(like):
        return rows[..., :n] + 1j * rows[..., n : 2 * n], rows[..., 2 * n :]
    return rows[..., :n], rows[..., n:]


def n_real_columns(x: Array) -> int:
    """How many columns of a joined table the outputs ``x`` take."""
    return int(x.shape[1] * (1 + np.iscomplexobj(x)))


def _with_rows(run: Run, rows: Array) -> Run:
    """The run, with the outputs and the inputs of a joined table."""
    x, u = split_columns(rows, run.x)
    return replace(run, x=x, u=None if run.u is None else u)


def fill_held_inputs(rows: Array, n_outputs: int) -> Array:
    """Fill each hole of an input that moves in steps, if it is equal on both sides.

    An input moves in steps if most of its readings repeat the one before. ``rows`` is
    a joined table, and a copy comes back.
    """
    rows = rows.copy()
    for column in rows.T[n_outputs:]:
        known = np.flatnonzero(~np.isnan(column))
        is_same = np.diff(column[known]) == 0
        if len(known) < len(column) and 2 * is_same.sum() > len(known):
            inner, counts = slice(known[0], known[-1]), np.diff(known)
            held = np.where(is_same, column[known[:-1]], np.nan).repeat(counts)
            column[inner] = np.where(np.isnan(held), column[inner], held)
    return rows


def _name_rows(rows: Array, ranks: Array) -> str:
    """Name rows, joining those whose ``ranks`` among the readings follow on."""
    cuts = [0, *(np.flatnonzero(np.diff(ranks) > 1) + 1), len(rows)]
    spans = (sorted({rows[start], rows[stop - 1]}) for start, stop in pairwise(cuts))
    names = format_names([" to ".join(map(str, span)) for span in spans], 4)
    return f"rows {names}" if len(rows) > 1 else f"row {names}"


def _describe_faults(
    faults: Array, run: Run, schema: Schema, x_name: str
) -> Iterator[str]:
    """Yield a phrase for each kind of fault in each column of a run."""
    ranks = (~np.isnan(join_columns(run.x, run.u))).cumsum(axis=0)
    n_outputs = n_real_columns(run.x)
    for column in np.flatnonzero(faults.any(axis=0)):
        if column < n_outputs:
            argument, index = x_name, column % run.x.shape[1]
        else:
            argument, index = "u", column - n_outputs
        place = f"{schema.column_name(argument, index)} of {argument}{run.label}"
        for fault, words in _FAULT_WORDS.items():
            rows = np.flatnonzero(faults[:, column] == fault)
            if len(rows):
                names = _name_rows(run.first_row + rows, ranks[rows, column])
                yield f"{place} {words} at {names}"


def screen_runs(
    sensors: Sensors, runs: list[Run], schema: Schema, x_name: str = "x"
) -> tuple[list[Run], str]:
    """Blank the faulty cells of the runs.

    Args:
        x_name: What the message calls the outputs.

    Returns:
        The runs with NaN in those cells, and a message that names them. It is empty if
        there are none.
    """
    screened, phrases = [], list[str]()
    for run in runs:
        rows = join_columns(run.x, run.u)
        faults = sensors.find_faults(rows, n_real_columns(run.x))
        if faults.any():
            phrases += _describe_faults(faults, run, schema, x_name)
            run = _with_rows(run, np.where(faults, np.nan, rows))
        screened.append(run)
    if not phrases:
        return screened, ""
    # The two parts of a complex column give the same phrase.
    phrases = list(dict.fromkeys(phrases))
    text = "; ".join(phrases[:_MAX_NAMED_FAULTS])
    if len(phrases) > _MAX_NAMED_FAULTS:
        text += f"; and {len(phrases) - _MAX_NAMED_FAULTS} more"
    return screened, f"Some cells are no readings, and count as missing: {text}."


def _cut_at_restarts(record: Record, model: Autoregression) -> Record:
    """Cut the runs at each span of blank rows that the outputs jump across.

    A row of NaN may stand between two experiments, which filling would join. The
    surprise of a span is the sum of the outputs' squared residuals over it and the row
    after it, once it is filled.
    """
    n_outputs = n_real_columns(record.runs[0].x)
    tables = [join_columns(run.x, run.u) for run in record.runs]
    residuals = (model.residuals(model.fill_with_mean(rows)) for rows in tables)
    surprises = [(rows[:, :n_outputs] ** 2).sum(axis=1) for rows in residuals]
    usual = np.concatenate([surprise[model.order :] for surprise in surprises])
    median, high = np.quantile(usual, [0.5, 0.9]) if len(usual) else (np.inf, np.inf)
    limit = max(_RESTART_OVER_MEDIAN * median, _RESTART_OVER_HIGH * high)
    parts = []
    for run, rows, surprise in zip(record.runs, tables, surprises, strict=True):
        is_blank = np.isnan(rows[:, :n_outputs]).all(axis=1)
        spans = np.flatnonzero(np.diff(np.r_[0, is_blank, 0])).reshape(-1, 2)
        spans = spans[(spans[:, 0] > 0) & (spans[:, 1] < len(rows))]
        totals = np.r_[0, surprise.cumsum()]
        restarts = spans[totals[spans[:, 1] + 1] - totals[spans[:, 0]] > limit]
        edges = np.reshape([0, *restarts.ravel(), len(run)], (-1, 2))
        parts += [run.rows(start, stop) for start, stop in edges]
    return record.with_runs(parts)


def _fill_record(record: Record, model: Autoregression) -> Record:
    """Fill the holes of runs on a grid with one seeded draw, and mark what was read.

    With a draw, the runs vary as whole ones would. Their mean would be too smooth, and
    would carry later readings back into the pasts of forecasts.
    """
    runs = []
    for index, run in enumerate(record.runs):
        rows = fill_held_inputs(join_columns(run.x, run.u), n_real_columns(run.x))
        filled = model.fill(rows, draw_noise(rows, seed=index))[0]
        runs.append(replace(_with_rows(run, filled), observed=~np.isnan(run.x)))
    return record.with_runs(runs)


@saved_part("Repair")
@dataclass(frozen=True)
class Repair:
    """What a model has learned of its log, to repair later data in the same way.

    Attributes:
        sensors: Finds the faulty cells.
        autoregression: Fills those, and the ones that are missing.
    """

    sensors: Sensors
    autoregression: Autoregression

    def apply(self, record: Record) -> Record:
        """Screen, cut and fill runs that are on the grid, without any warning."""
        runs, _ = screen_runs(self.sensors, [*record.runs], record.schema)
        record = _cut_at_restarts(record.with_runs(runs), self.autoregression)
        return _fill_record(record, self.autoregression)


def _fit_filler(record: Record, drifts: bool = False) -> Autoregression:
    """Fit the autoregression that fills a record's holes."""
    n_outputs = n_real_columns(record.runs[0].x)
    tables = (join_columns(run.x, run.u) for run in record.runs)
    runs = [fill_held_inputs(rows, n_outputs) for rows in tables]
    return fit_autoregression(runs, n_outputs, drifts=drifts)


class PreparedLog(NamedTuple):
    """A log that a ``History`` can be fitted to.

    Attributes:
        record: Runs on even steps, without holes.
        repair: None if the log was stored or too wide, and so was only cut.
        filled: The share of its cells that were estimated.
        findings: The one that names the faulty cells, if there were any.
    """

    record: Record
    repair: Repair | None
    filled: float
    findings: tuple[Finding, ...]

    def repair_for_drift(self) -> Repair | None:
        """Refit the repair to work at whatever level the outputs have drifted to."""
        if self.repair is None:
            return None
        filler = _fit_filler(self.record, drifts=True)
        return replace(self.repair, autoregression=filler)


def _require_readings(record: Record) -> None:
    """Refuse a record, or a column, that has too few readings to be filled from."""
    runs = [run for run in record.runs if len(run) > 1]
    if sum(len(run) - 1 for run in runs) < 3:
        longest = max(map(len, record.runs), default=0)
        raise ValueError(
            f"Too few samples: the longest run has {longest} row(s), and a History "
            "needs at least 4."
        )
    for name in ("x", "u") if record.n_inputs else ("x",):
        counts = sum((~np.isnan(getattr(run, name))).sum(axis=0) for run in runs)
        if np.min(counts) < 3:
            column = record.schema.column_name(name, int(np.argmin(counts)))
            raise ValueError(
                f"Too few samples: {column} of {name} has {np.min(counts)} reading(s), "
                "and is NaN or faulty elsewhere. Drop it."
            )


def _require_row_step(record: Record) -> None:
    """Refuse a ``dt`` that is not the step between the rows."""
    if not np.isclose(record.dt, record.step, rtol=0.01, atol=0):
        raise ValueError(
            f"History steps from row to row, and the rows are "
            f"{record.schema.duration(record.step)} apart, not dt={record.dt:.6g}. "
            "Leave dt out."
        )


def _cut_at_gaps(raw: Record) -> PreparedLog:
    """Prepare a log without repairing it: each row with a NaN ends a run."""
    cut = split_at_gaps(raw)
    record = split_at_skips(cut, cut.schema.step or cut.step, snap=True)
    _require_row_step(record)
    return PreparedLog(record, repair=None, filled=0.0, findings=())


def _warn_of_repairs(record: Record, holes: Array, n_cuts: int) -> None:
    """Warn once of the masked ``holes``, and of the places where runs were cut."""
    notes = []
    if holes.any():
        notes.append(
            f"Filled {holes.sum()} missing cell(s), {holes.mean():.1%} of the record "
            f"in steps of {record.schema.duration(record.step)}, from the cells around "
            "them."
        )
    if n_cuts > 0:
        notes.append(
            f"The outputs pause or restart at {n_cuts} place(s): each is a gap, and "
            "the samples on its two sides are fitted as separate runs."
        )
    if notes:
        warn(" ".join(notes))


def prepare_log(raw: Record, *, saturates: bool) -> PreparedLog:
    """Screen the sensors, put the rows on a grid, and fill its holes.

    A warning says how many cells were filled, and at how many places runs were cut.

    Args:
        raw: The runs as they were read, with any NaN and at any times.
        saturates: Whether the model can learn a limit of the outputs. If it can,
            readings at a limit are kept.
    """
    n_parts = 2 if any(is_complex(run.x) for run in raw.runs) else 1
    width = raw.n_features * n_parts + raw.n_inputs
    if raw.is_stored or width > _MAX_REPAIRED_COLUMNS:
        return _cut_at_gaps(raw)
    record = load_with_holes(raw)
    _require_readings(record)
    tables = [join_columns(run.x, run.u) for run in record.runs]
    n_outputs = n_real_columns(record.runs[0].x)
    sensors = learn_sensors(tables, n_outputs, saturates=saturates)
    runs, faults = screen_runs(sensors, [*record.runs], record.schema)

    record = resample_on_grid(record.with_runs(runs))
    _require_row_step(record)
    _require_readings(record)
    filler = _fit_filler(record)
    if any(np.isnan(join_columns(run.x, run.u)).any() for run in record.runs):
        cut = _cut_at_restarts(record, filler)
        if len(cut.runs) > len(record.runs):
            _require_readings(cut)
            record, filler = cut, _fit_filler(cut)

    holes = np.vstack([np.isnan(join_columns(run.x, run.u)) for run in record.runs])
    _warn_of_repairs(record, holes, n_cuts=len(record.runs) - len(runs))
    if holes.any():
        record = _fill_record(record, filler)
    findings = (("sensors", faults),) if faults else ()
    return PreparedLog(record, Repair(sensors, filler), float(holes.mean()), findings)
