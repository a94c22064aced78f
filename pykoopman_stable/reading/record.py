"""The one door: the data arguments of ``fit`` and ``score`` become a ``Record``."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.runs import Labels, Names, Record
from ..data.stream import Stream
from ..model.arrays import Array, as_double
from ..model.checks import finite_rows, numbers
from .indexes import index_times, require_same_rows, step_of_pairs, warn_of_unused_index
from .shapes import holds_runs, make_record
from .tables import arrays, named, samples, targets
from .times import first_date, seconds, step_seconds


def read_record(
    data: tuple[Any, ...],
    known: Labels | None = None,
    stream: Stream | None = None,
    *,
    gaps: bool = False,
) -> Record:
    """Read ``(x, y, u, dt, t, x_dot)``. The others come from earlier chunks."""
    (x, y, u, dt, t, x_dot), known = data, known or Labels()
    states, state_names = named(x, "x", known.states)
    inputs, input_names = named(u, "u", known.inputs)
    require_same_rows(x, u, "u")
    require_same_rows(x, x_dot, "x_dot")
    if y is not None:
        dt = step_of_pairs(x, y) if dt is None else dt
    elif t is None:
        t = index_times(x)
        if t is None and x_dot is None:
            warn_of_unused_index(x, dt is not None)
    origin = first_date(t) if known.origin is None or holds_runs(t) else known.origin
    y, x_dot = targets(y, "y", state_names), targets(x_dot, "x_dot", state_names)
    dt, t = step_seconds(dt), seconds(t, origin)
    clocks = t if isinstance(t, list) else [t]
    if stream is not None and dt is None and all(np.size(c) < 2 for c in clocks):
        dt = stream.step
    record = make_record(states, y, inputs, dt, t, x_dot, gaps=gaps)
    return replace(record, labels=Labels(state_names, input_names, origin))


def read_scored(x: Any, y: Any, u: Any, labels: Labels, lag: int = 0) -> Record:
    """The runs that ``score`` predicts."""
    x, y = arrays(x, "x", labels.states)[0], targets(y, "y", labels.states)
    if y is not None and lag and not holds_runs(x) and len(y) == len(x) - lag:
        # As in the host, y may leave out the rows that the delays consume.
        y = np.concatenate([np.zeros((lag, *np.shape(y)[1:])), y])
    return make_record(x, y, arrays(u, "u", labels.inputs)[0])


def read_trace(x: Any, t: Any, names: Names, width: int) -> tuple[Array, Names, Any]:
    """One run, with NaN in its gaps; the names of its columns; and its times."""
    if holds_runs(x):
        raise ValueError("x must be one run. Plot each run with its own call.")
    values, names = arrays(x, "x", names)
    values = as_double(numbers(values, "x"))
    values = values[:, None] if values.ndim == 1 else values
    finite_rows(np.where(np.isnan(values), 0, values), width, "x")
    return values, names, index_times(x) if t is None else t


def read_rows(values: Any, name: str, names: Names, width: int) -> Array:
    """Finite samples for a fitted model, in the order of its columns."""
    return finite_rows(samples(values, name, names), width, name)
