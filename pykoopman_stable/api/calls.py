"""``predict``, ``phi`` and ``simulate``, in the host's shapes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Array, gaps_in
from ..core.checks import increasing_times, input_rows, require_finite
from ..core.errors import warn
from ..core.model import Model
from ..core.series import Series, require_steps, whole_steps
from ..reading.containers import unwrapped
from ..reading.indexes import time_axis
from ..reading.reader import Reader


def across_gaps(
    model: Model, rows: Series, call: Callable[[Array, Array], Array]
) -> Array:
    """Apply ``call`` to ``x`` and ``u``, with NaN where a result rests on a gap."""
    reads = model.reads_inputs

    def filled(values: Array, name: str) -> Array:
        gaps = gaps_in(values)
        require_finite(values[: int(gaps.all())], name)
        return np.where(gaps[:, None], values[gaps.argmin()], values)

    x, broken = filled(rows.x, "x"), rows.broken(model.lag, with_inputs=reads)
    found = call(x, filled(rows.u, "u") if reads else rows.u)
    return np.where(broken[:, None], np.nan, found) if broken.any() else found


def states(model: Model, rows: Series) -> Array:
    """The state at each row that has a whole past."""
    return across_gaps(model, rows, lambda x, u: model.states(x, u[: len(x)]))


def predict(model: Model, x: Any, u: Any) -> Array:
    rows = Reader.of(model).rows(x, u, "x")
    later = across_gaps(model, rows, model.step)
    # The feedthrough needs the next input too.
    unknown = gaps_in(rows.u[1:]) | np.r_[rows.skips, False]
    lacks_next = unknown[model.lag :] & model.reads_inputs
    return np.where(lacks_next[:, None], np.nan, later) if lacks_next.any() else later


def last_state(model: Model, x_past: Any, u: Any) -> Array:
    """The state at the last row of a past, which may have gaps."""
    past = Reader.of(model).past(x_past, None, None, 0)
    if model.sizes[1] and (model.reads_inputs or past.broken(model.lag)[-1:].any()):
        if u is None:
            raise ValueError(
                "This state depends on inputs: give u for each row of x_past."
            )
        past = Reader.of(model).past(x_past, u, None, 0)
    return model.last_state(past)


def simulate(model: Model, x0: Any, u: Any, n_steps: Any, t: Any) -> Array:
    """``n_steps`` is None if not given. With times, the result includes the start."""
    if t is not None and n_steps is not None:
        raise ValueError("Give n_steps or t, not both.")
    reader, u = Reader.of(model), unwrapped(u, "u", model.schema)
    if reader.takes_any_past:
        start = reader.past(x0, None, None, 0, "x0")
    else:
        start = reader.rows(x0, None, "x0", needs_inputs=False)
        require_finite(start.x, "x0")
    # The inputs of the past are in u only if the state depends on them.
    n_past, inputs = len(start.x), reader.inputs(u)
    n_ahead = (
        0 if inputs is None else len(inputs) - (n_past if model.reads_inputs else 1)
    )
    has_times = reader.has_times(u) and (time_axis(u) == "dates" or n_ahead > 1)
    is_timed = t is not None or (n_steps is None and has_times)
    if n_steps is None and not is_timed and n_ahead > 1:
        warn(
            "n_steps is 1 by default, as in pykoopman, so most rows of u go unused. "
            "Pass n_steps, or call forecast, which uses them all."
        )
    times = None if t is None else increasing_times(reader.times(t))
    if times is None and not is_timed:
        n_steps = require_steps(1 if n_steps is None else n_steps, max(model.sizes))
    if reader.takes_any_past:
        if times is not None and (whole_steps(times, reader.dt) != 1).any():
            step = model.schema.duration(reader.dt)
            raise ValueError(
                f"This model works in even steps of {step}, and t does not."
            )
        past = reader.past(x0, u, None, n_steps if times is None else len(times) - 1)
        values = model.forecast(past)[0]
        return np.vstack([past.x[-1:], values]) if is_timed else values
    if n_past != model.lag + 1:
        raise ValueError(
            f"x0 has {n_past} rows, but this model starts from exactly {model.lag + 1}."
        )
    if times is None and has_times:
        times = increasing_times(reader.times(u.index, explicit=False))
        if not is_timed and (whole_steps(times, reader.dt) != 1).any():
            warn(
                f"With n_steps, each row of u lasts one step of "
                f"{model.schema.duration(reader.dt)}, but its index has other times. "
                "Leave n_steps out to follow them."
            )
    if times is None or not is_timed:
        times = np.arange(n_steps + 1) * reader.dt
        # As in the host, rows beyond the last step are ignored.
        inputs = None if inputs is None else inputs[: n_steps + 1]
    inputs = input_rows(inputs, model.sizes[1], len(times) - 1)
    inputs, times = (
        np.concatenate([a[:1].repeat(model.lag, 0), a]) for a in (inputs, times)
    )
    skips = np.pad(start.skips, (0, len(times) - n_past))
    values = model.forecast(Series(start.x, inputs, times, skips))[0]
    return (
        np.vstack(
            [states(model, start) @ model.linear.C.T + model.linear.x_offset, values]
        )
        if is_timed
        else values
    )
