"""Read the data arguments of a fit as a ``Record``, and learn their ``Schema``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import is_number
from ..core.linear import LinearFit
from ..core.messages import warn
from ..core.runs import Record
from ..core.schema import Schema
from .calendars import detect_calendar
from .clock import Clock, find_matching_clock
from .containers import to_run_stamps, to_tables
from .indexes import (
    infer_pair_step,
    require_all_or_none_dated,
    require_same_rows,
    warn_of_unused_index,
)
from .sampling import regular_step
from .shapes import make_record
from .table import RunStamps, RunTables
from .times import first_date, is_dated, step_seconds
from .xarrays import align_runs

# Beside dates, a bare dt that is off their spacing by more than this share was probably
# not meant in seconds.
_DT_TOLERANCE = 0.25


class EarlierChunks(NamedTuple):
    """What the earlier calls of ``partial_fit`` have settled for the next one.

    Attributes:
        schema: The names, the layout and the clock by which the chunk is read.
        step: The spacing of the rows, for a chunk that does not show its own.
        dt: The model's step, which stays unless the chunk comes with a ``dt``.
    """

    schema: Schema
    step: float | None
    dt: float

    @classmethod
    def from_fit(cls, fit: LinearFit, schema: Schema) -> "EarlierChunks":
        """Collect them from the fit so far."""
        step = None if fit.stream is None else fit.stream.step
        return cls(schema, step, fit.system.dt)


def read_training_data(
    x: Any,
    y: Any = None,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    x_dot: Any = None,
    *,
    earlier: EarlierChunks | None = None,
    gaps: bool = False,
) -> Record:
    """Read the arguments of ``fit`` or ``partial_fit``. Those not given are None.

    The times are ``t`` if it is given. Otherwise they come from the index of ``x``, if
    it has dates, or if there is no ``dt`` and it is a time coordinate. For snapshot
    pairs ``(x, y)``, dates only give the step from ``x`` to ``y``.

    Args:
        earlier: What earlier chunks have settled, if this is a later one.
        gaps: Whether the caller deals with NaN. Times may then be missing, and a column
            of ``x`` may be empty.

    Returns:
        The runs, with checked shapes and times, and with the schema by which the fitted
        model will read later data. Stored arrays are not loaded.
    """
    known = earlier.schema if earlier else Schema()
    states = to_tables(x, "x", known)
    inputs = to_tables(align_runs(u, x), "u", known)
    if earlier:
        schema = replace(known, states=states.names, inputs=inputs.names)
    else:
        schema = _learn_columns(states, inputs)
    if not gaps:
        _refuse_empty_column(states, "x")
    if not earlier:
        _refuse_empty_column(inputs, "u")
    next_states = to_tables(y, "y", schema, is_target=True)
    derivatives = to_tables(x_dot, "x_dot", schema, is_target=True)
    require_same_rows(states.tables, inputs.tables, "u")
    require_same_rows(states.tables, derivatives.tables, "x_dot")

    axis = None
    if t is None and (y is None or dt is None):
        require_all_or_none_dated(states)
        axis = states.time_axis
    stamps, unit = None, 1.0
    if t is not None:
        stamps = to_run_stamps(t)
    elif axis == "dates" or (
        axis and dt is None and axis in ("coordinate", known.axis)
    ):
        stamps = states.stamps
        unit = known.unit if axis == known.axis else 1.0
    elif y is None and x_dot is None:
        warn_of_unused_index(states, has_step=dt is not None)
    if stamps is not None and known.axis is None:
        schema = replace(schema, calendar=detect_calendar(stamps.runs))

    times, step = None, step_seconds(dt)
    if y is not None and axis is not None:
        step = infer_pair_step(states, next_states, schema.calendar)
        stamps = None if step is None else stamps
    elif stamps is not None:
        # A single run may continue the earlier chunks, so it keeps their origin.
        keeps_origin = known.origin is not None and not stamps.is_list
        origin = known.origin if keeps_origin else first_date(stamps.runs[-1])
        schema = replace(schema, origin=origin)
        times = Clock(unit, schema.calendar).convert_runs(stamps, origin)
    if earlier and step is None and not _shows_step(stamps):
        step = earlier.step

    record = make_record(
        states.values,
        y=next_states.values,
        u=inputs.values,
        dt=step,
        t=times,
        x_dot=derivatives.values,
        gaps=gaps,
    )
    schema = replace(schema, timed=stamps is not None or known.timed)
    if earlier:
        return replace(
            record, dt=earlier.dt if dt is None else record.dt, schema=schema
        )
    if is_number(dt) and schema.origin is not None:
        _warn_of_dt_in_other_unit(record)
    schema = _learn_time_axis(schema, record, states, stamps)
    return replace(record, schema=replace(schema, step=regular_step(record)))


def _learn_columns(states: RunTables, inputs: RunTables) -> Schema:
    """Start a schema with the names of the columns and the layouts of the first run."""
    first = states.tables[0]
    return Schema(
        states=states.names,
        inputs=inputs.names,
        keys=None if first.keys == states.names else first.keys,
        layout=first.layout,
        input_layout=inputs.tables[0].layout,
    )


def _learn_time_axis(
    schema: Schema, record: Record, x: RunTables, stamps: RunStamps | None
) -> Schema:
    """Add to the schema how the index of a later table gives the model's time.

    After a fit to dates, later dates count in seconds. After a fit to numbers, an index
    counts if that of ``x`` was proportional to them. A plain numeric pandas index must
    have had the very same steps, since row numbers are proportional to any even times.
    """
    axis, clock = x.time_axis, None
    if stamps is not None and is_dated(stamps.runs[0]):
        axis, clock = "dates", Clock(1.0, schema.calendar)
    elif axis is not None and record.runs[0].t is not None:
        clock = find_matching_clock(x.stamps.runs, [run.t for run in record.runs])
    if clock is None or (axis == "index" and not np.isclose(clock.unit, 1)):
        return schema
    name = x.tables[0].index.name if x.time_axis else None
    return replace(
        schema,
        time_axis=axis,
        time_name=name if isinstance(name, str) else None,
        unit=1.0 if np.isclose(clock.unit, 1, rtol=1e-6) else clock.unit,
        calendar=clock.calendar,
    )


def _shows_step(stamps: RunStamps | None) -> bool:
    """Whether any run has the two stamps that it takes to measure a step."""
    return stamps is not None and any(np.size(run) >= 2 for run in stamps.runs)


def _refuse_empty_column(argument: RunTables, name: str) -> None:
    """Refuse a named column that is NaN in every run. Dask arrays are not looked at."""
    if not argument.names:
        return
    arrays = [table.values for table in argument.tables]
    empty_by_run = [
        np.isnan(array).all(axis=0)
        for array in arrays
        if isinstance(array, np.ndarray)
        and len(array)
        and array.shape[1:] == (len(argument.names),)
    ]
    if not empty_by_run:
        return
    empty = np.all(empty_by_run, axis=0)
    if empty.any():
        raise ValueError(
            f"Column {argument.names[int(empty.argmax())]!r} of {name} holds only NaN. "
            "Drop it. If the file's lines end with a separator, read with "
            "index_col=False."
        )


def _warn_of_dt_in_other_unit(record: Record) -> None:
    """Warn if a ``dt`` that came as a number is far from the seconds between dates."""
    if abs(record.dt / record.step - 1) > _DT_TOLERANCE:
        warn(
            f"Dates count in seconds, so the rows are {record.step:.6g} apart, and "
            f"predict and simulate step by dt={record.dt:g} second(s). Leave dt out to "
            "step by rows, or give a duration such as pandas.Timedelta."
        )
