"""Read the data arguments of ``fit`` as a ``Record``, and learn their schema."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import is_number
from ..core.errors import warn
from ..core.linear_fit import LinearFit
from ..core.runs import Record
from ..core.schema import Schema
from .clock import Clock, matching_clock
from .columns import is_pandas
from .containers import Labelled, unwrapped
from .xarrays import in_run_order
from .indexes import (
    each_run,
    indexes_of,
    require_same_rows,
    step_of_pairs,
    time_axis,
    warn_of_unused_index,
)
from .sampling import regular_step
from .shapes import holds_runs, make_record
from .tables import arrays, require_filled, targets
from .times import calendar_of, first_date, is_dated, stamps_of, step_seconds


class Earlier(NamedTuple):
    """What the chunks before this one have settled."""

    schema: Schema
    step: float | None
    dt: float

    @classmethod
    def of(cls, fit: LinearFit, schema: Schema) -> "Earlier":
        """What the next chunk of a fit is read against."""
        step = None if fit.stream is None else fit.stream.step
        return cls(schema, step, fit.system.dt)


def unwrapped_pair(schema: Schema, x: Any, u: Any, name: str = "x") -> tuple[Any, Any]:
    """Unwrap the states and the inputs, with their runs in the same order."""
    return unwrapped(x, name, schema), unwrapped(in_run_order(u, x), "u", schema)


def stamps_by_run(t: Any) -> list[Any]:
    """The time stamps of one run, or of each of several."""
    t = unwrapped(t, "t")
    return [stamps_of(run) for run in (t if holds_runs(t) else [t])]


def times_by_run(clock: Clock, t: Any, origin: Any = None) -> Any:
    """Convert the stamps of one run, or a list of runs, to the model's time."""
    if not holds_runs(t := unwrapped(t, "t")):
        return clock.times(stamps_of(t), "t", origin)
    return [clock.times(stamps_of(run), f"t[{k}]") for k, run in enumerate(t)]


def _columns(x: Any, u: Any, states: Any, inputs: Any) -> Schema:
    first = each_run(x)[0], each_run(u)[0]
    own, other = (run.layout if isinstance(run, Labelled) else None for run in first)
    keys = None
    if is_pandas(first[0]) and states is not None:
        keys = first[0].columns.tolist() if first[0].ndim > 1 else [first[0].name]
    keys = None if keys == states else keys
    return Schema(states, inputs, keys, None, own, other)


def _with_clock(schema: Schema, record: Record, x: Any, stamps: Any) -> Schema:
    """Note how the index of a later table gives the model's time, if ``x`` shows it."""
    axis, clock = time_axis(x), None
    if stamps is not None and is_dated(stamps[0]):
        axis, clock = "dates", Clock(1.0, schema.calendar)
    elif axis is not None and record.runs[0].t is not None:
        times = [run.t for run in record.runs]
        clock = matching_clock(stamps_by_run(indexes_of(x)), times)
    if clock is None or (axis == "index" and not np.isclose(clock.unit, 1)):
        return schema
    name = each_run(x)[0].index.name if time_axis(x) else None
    return replace(
        schema,
        time_axis=axis,
        time_name=name if isinstance(name, str) else None,
        unit=1.0 if np.isclose(clock.unit, 1, 1e-6) else clock.unit,
        calendar=clock.calendar,
    )


def read_record(
    data: tuple[Any, ...], earlier: Earlier | None = None, *, gaps: bool = False
) -> Record:
    """Read ``(x, y, u, dt, t, x_dot)``. With ``gaps``, rows and times may be NaN."""
    x, y, u, dt, t, x_dot = data
    known = earlier.schema if earlier else Schema()
    x, u = unwrapped_pair(known, x, u)
    states, state_names = arrays(x, "x", known.states)
    inputs, input_names = arrays(u, "u", known.inputs)
    schema = _columns(x, u, state_names, input_names)
    if earlier:
        schema = replace(known, states=state_names, inputs=input_names)
    require_filled(None if gaps else states, "x", state_names)
    require_filled(None if earlier else inputs, "u", input_names)
    y, x_dot = unwrapped(y, "y", schema), unwrapped(x_dot, "x_dot", schema)
    require_same_rows(x, u, "u")
    require_same_rows(x, x_dot, "x_dot")
    axis, unit = time_axis(x) if t is None and (y is None or dt is None) else None, 1.0
    if axis == "dates" or (axis and dt is None and axis in ("coordinate", known.axis)):
        t, unit = indexes_of(x), known.unit if axis == known.axis else 1.0
    elif t is None and y is None and x_dot is None:
        warn_of_unused_index(x, dt is not None)
    stamps = None if t is None else stamps_by_run(t)
    if stamps is not None and known.axis is None:
        schema = replace(schema, calendar=calendar_of(stamps))
    is_bare, step = is_number(dt), step_seconds(dt)
    if y is not None and axis is not None:
        t, step = None, step_of_pairs(x, y, schema.calendar)
        stamps = None if step is None else stamps
    if t is not None and stamps is not None:
        keeps_origin = known.origin is not None and not holds_runs(t)
        origin = known.origin if keeps_origin else first_date(stamps[-1])
        schema = replace(schema, origin=origin)
        t = times_by_run(Clock(unit, schema.calendar), t, origin)
    if earlier and step is None and all(np.size(run) < 2 for run in stamps or []):
        step = earlier.step
    y, x_dot = targets(y, "y", state_names), targets(x_dot, "x_dot", state_names)
    record = make_record(states, y, inputs, step, t, x_dot, gaps=gaps)
    schema = replace(schema, timed=stamps is not None or known.timed)
    if earlier:
        return replace(
            record, dt=earlier.dt if dt is None else record.dt, schema=schema
        )
    if (
        is_bare
        and schema.origin is not None
        and abs(record.dt / record.step - 1) > 0.25
    ):
        warn(
            f"Dates count in seconds, so the rows are {record.step:.6g} apart, and "
            f"predict and simulate step by dt={record.dt:g} second(s). Leave dt out to "
            "step by rows, or give a duration such as pandas.Timedelta."
        )
    schema = _with_clock(schema, record, x, stamps)
    return replace(record, schema=replace(schema, step=regular_step(record)))
