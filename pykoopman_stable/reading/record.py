"""The one door: the data arguments of ``fit`` and ``score`` become a ``Record``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..data.runs import Labels, Names, Record
from ..model.arrays import Array
from ..model.checks import finite_rows, is_number, rows_with_gaps
from ..model.errors import warn
from .containers import Labelled, unwrapped
from .indexes import (
    each_run,
    index_times,
    require_same_rows,
    step_of_pairs,
    warn_of_unused_index,
)
from .shapes import holds_runs, make_record
from .tables import arrays, named, samples, targets
from .times import first_date, seconds, step_seconds


class Earlier(NamedTuple):
    """What the chunks before this one have settled."""

    labels: Labels
    step: float | None
    dt: float


def _times(x: Any, dt: Any, warns: bool) -> Any:
    """The times that ``x`` carries itself."""
    if (t := index_times(x)) is not None:
        return t
    clocks = [
        getattr(run, "clock", None) if isinstance(run, Labelled) else None
        for run in each_run(x)
    ]
    if dt is None and all(clock is not None for clock in clocks):
        return clocks if holds_runs(x) else clocks[0]
    if warns:
        warn_of_unused_index(x, dt is not None)
    return None


def _warn_of_bare_step(record: Record) -> None:
    if abs(record.dt / record.step - 1) > 0.25:
        warn(
            f"Dates count in seconds, so the rows are {record.step:.6g} apart, and "
            f"predict and simulate step by dt={record.dt:g} second(s). Leave dt out to "
            "step by rows, or give a duration such as pandas.Timedelta."
        )


def read_record(
    data: tuple[Any, ...], earlier: Earlier | None = None, *, gaps: bool = False
) -> Record:
    """Read ``(x, y, u, dt, t, x_dot)``. With ``gaps``, times may be NaN."""
    x, y, u, dt, t, x_dot = data
    known = earlier.labels if earlier else Labels()
    x = unwrapped(x, "x", known.layout)
    u = unwrapped(u, "u")
    t = unwrapped(t, "t")
    layout = known.layout or getattr(each_run(x)[0], "layout", None)
    layout = layout if isinstance(layout, dict) else None
    y = unwrapped(y, "y", layout)
    x_dot = unwrapped(x_dot, "x_dot", layout)
    states, state_names = (arrays if gaps else named)(x, "x", known.states)
    inputs, input_names = (arrays if earlier else named)(u, "u", known.inputs)
    require_same_rows(x, u, "u")
    require_same_rows(x, x_dot, "x_dot")
    is_bare, is_timed = is_number(dt), t is not None
    if y is not None and dt is None:
        is_timed = (dt := step_of_pairs(x, y)) is not None
    elif y is None and t is None:
        is_timed = (t := _times(x, dt, warns=x_dot is None)) is not None
    origin = first_date(t) if known.origin is None or holds_runs(t) else known.origin
    y = targets(y, "y", state_names)
    x_dot = targets(x_dot, "x_dot", state_names)
    step, t = step_seconds(dt), seconds(t, origin)
    clocks = t if isinstance(t, list) else [t]
    if earlier and dt is None and all(np.size(clock) < 2 for clock in clocks):
        step = earlier.step
    record = make_record(states, y, inputs, step, t, x_dot, gaps=gaps)
    if is_bare and origin is not None and not earlier:
        _warn_of_bare_step(record)
    labels = Labels(
        state_names, input_names, origin, is_timed or known.timed, known.present, layout
    )
    return replace(
        record, dt=earlier.dt if earlier and dt is None else record.dt, labels=labels
    )


def read_scored(
    data: tuple[Any, ...], labels: Labels, dt: float, lag: int, *, gaps: bool
) -> Record:
    """The runs ``(x, y, u, t)`` that a fitted model of step ``dt`` is checked on.

    An index gives their times only if the model was fitted to times.
    """
    x, y, u, t = data
    x = unwrapped(x, "x", labels.layout)
    y = unwrapped(y, "y", labels.layout)
    u = unwrapped(u, "u")
    require_same_rows(x, u, "u")
    if t is None and y is None and labels.has_clock:
        t = _times(x, None, warns=False)
    x = arrays(x, "x", labels.states)[0]
    y = targets(y, "y", labels.states)
    if y is not None and lag and not holds_runs(x) and len(y) == len(x) - lag:
        # As in the host, y may leave out the rows that the delays consume.
        y = np.concatenate([np.zeros((lag, *np.shape(y)[1:])), y])
    u, t = arrays(u, "u", labels.inputs)[0], seconds(unwrapped(t, "t"))
    record = make_record(x, y, u, dt if t is None else None, t, gaps=gaps)
    return replace(record, labels=labels)


def read_states(
    values: Any, name: str, labels: Labels, width: int, *, gaps: bool = False
) -> Array:
    """Samples of the ``width`` states that a model holds. ``gaps`` allows NaN."""
    values = samples(values, name, labels.states, labels.layout)
    present = labels.present
    rows = rows_with_gaps(values, width if present is None else len(present), name)
    rows = rows if present is None else rows[:, present]
    return rows if gaps else finite_rows(rows, width, name)


def read_inputs(u: Any, labels: Labels, width: int, *, gaps: bool = False) -> Any:
    """The same for inputs. What does not suit the model is left for its caller."""
    if u is None or not width:
        return u
    return (rows_with_gaps if gaps else finite_rows)(
        samples(u, "u", labels.inputs), width, "u"
    )


def read_trace(x: Any, t: Any, labels: Labels, width: int) -> tuple[Array, Names, Any]:
    """One run, with NaN in its gaps; the names of its columns; and its times."""
    x = unwrapped(x, "x", labels.layout)
    if holds_runs(x) and labels.layout is None:
        raise ValueError("x must be one run. Plot each run with its own call.")
    values, names = (x, None) if holds_runs(x) else arrays(x, "x", labels.states)
    values = np.reshape(values, (-1, 1)) if np.ndim(values) == 1 else values
    rows = read_states(values, "x", labels, width, gaps=True)
    names = labels.modelled or names
    if t is None:
        t = _times(x, None if labels.has_clock else 1, warns=False)
    return rows, names, t
