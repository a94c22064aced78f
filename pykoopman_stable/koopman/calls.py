"""The arguments of ``predict``, ``simulate`` and ``forecast``, brought to the model."""

from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.checks import increasing_times, input_rows, require_finite
from ..model.errors import warn
from ..model.system import respond
from ..reading.indexes import index_times
from ..reading.past import Past, read_past, require_steps
from ..reading.record import read_inputs, read_states
from ..reading.sampling import require_rows_are_steps, whole_steps
from ..reading.times import seconds
from .trained import Trained


def _inputs(model: Trained, u: Any, *, gaps: bool = False) -> Any:
    return read_inputs(u, model.labels, model.sizes[1], gaps=gaps)


def _rows(model: Trained, x: Any, name: str, *, gaps: bool = False) -> Array:
    rows = read_states(x, name, model.labels, model.sizes[0], gaps=gaps)
    lag = model.lag
    if len(rows) <= lag:
        raise ValueError(
            f"{name} has {len(rows)} row(s), but the delays need {lag + 1}, "
            "oldest first."
            if lag
            else f"{name} has no rows."
        )
    return rows


def states(model: Trained, x: Any, u: Any, name: str) -> Array:
    """The state at each row of ``x`` that has a whole past."""
    u = _inputs(model, u) if model.reads_inputs else None
    return model.states(_rows(model, x, name), u)


def last_state(model: Trained, x_past: Any, u: Any) -> Array:
    """The state at the last row of a past, which may have gaps."""
    x = read_states(x_past, "x_past", model.labels, model.sizes[0], gaps=True)
    if np.isnan(x).all():
        raise ValueError("x_past holds no measurement to start from.")
    inputs = np.zeros((len(x), model.sizes[1]))
    if model.reads_inputs:
        inputs = inputs[:0] if u is None else _inputs(model, u, gaps=True)[: len(x)]
    if len(inputs) < len(x):
        raise ValueError("This History reads inputs: give u for each row of x_past.")
    times = np.arange(len(x)) * model.system.dt
    row, state, _ = model.origin(Past(x, inputs, times, None, x))
    drive = (inputs[row:] - model.u_offset) * model.reads_inputs
    return respond(model.system, state, times[row:], drive, np.eye(len(state)))[-1]


def _patched(rows: Array, lag: int) -> tuple[Array, Array]:
    """The rows with gaps filled by a whole one, and which pasts touch a gap."""
    gaps = np.asarray(np.isnan(rows).any(axis=1))
    if gaps.all():
        require_finite(rows, "x")
    touched = np.convolve(gaps, np.ones(lag + 1), "valid") > 0
    if gaps.any():
        rows = np.where(gaps[:, None], rows[gaps.argmin()], rows)
    return rows, touched


def predict(model: Trained, x: Any, u: Any) -> Array:
    """NaN where a prediction would rest on a gap."""
    x, touched = _patched(_rows(model, x, "x", gaps=True), model.lag)
    u = _inputs(model, u, gaps=True)
    lag = model.lag
    n_inputs = model.sizes[1]
    if u is None or not n_inputs:
        u = input_rows(u, n_inputs, 0)
    surpluses = (0, 1) if model.reads_inputs else (0, -lag)
    if len(u) != 1 and len(u) - len(x) not in surpluses:
        raise ValueError(f"x has {len(x)} rows, but u has {len(u)}.")
    if model.reads_inputs:
        u = np.pad(u, ((0, len(x) + 1 - len(u)), (0, 0)), "edge")
        known, lacking = _patched(u[:-1], lag)
        later = model.step(model.states(x, known), u[lag:-1], u[lag + 1 :])
        touched = touched | lacking
    else:
        later = model.step(model.states(x), u[-len(touched) :], u[-len(touched) :])
    return np.where(touched[:, None], np.nan, later) if touched.any() else later


def past_of(model: Trained, x_past: Any, u: Any, n_steps: Any) -> Past:
    # Dates of other steps are only safe for a flow that was itself fitted to dates.
    even = model.has_history or not model.labels.has_clock
    return read_past(
        x_past, u, n_steps, model.labels, model.sizes, model.system.dt, even=even
    )


def _warn_of_one_step(n_rows: int) -> None:
    if n_rows > 2:
        warn(
            "n_steps is 1 by default, as in pykoopman, so most rows of u go unused. "
            "Pass n_steps, or call forecast, which uses them all."
        )


def _warn_of_other_times(times: Array, dt: float) -> None:
    if (whole_steps(times, dt) != 1).any():
        warn(
            f"With n_steps, each row of u lasts one step of {dt:.6g} s, but its index "
            "has other times. Leave n_steps out to follow them."
        )


def _simulate_history(model: Trained, x0: Any, u: Any, n_steps: Any, t: Any) -> Array:
    """A forecast, in the shapes of ``simulate``."""
    is_timed = t is not None or (n_steps is None and index_times(u) is not None)
    if t is not None:
        times = increasing_times(seconds(t))
        require_rows_are_steps(times, model.system.dt, "t", gaps=False)
        n_steps = len(times) - 1
    past = past_of(model, x0, u, n_steps if is_timed or n_steps is not None else 1)
    if not is_timed and n_steps is None and u is not None:
        _warn_of_one_step(len(u) - len(past.x) + 1)
    values = model.forecast(past)[0]
    return np.vstack([past.x[-1:], values]) if is_timed else values


def simulate(model: Trained, x0: Any, u: Any, n_steps: Any, t: Any) -> Array:
    """``n_steps`` is None where the caller gave none."""
    if t is not None and n_steps is not None:
        raise ValueError("Give n_steps or t, not both.")
    if model.has_history:
        return _simulate_history(model, x0, u, n_steps, t)
    start = states(model, x0, None, "x0")
    if len(start) != 1:
        raise ValueError(
            f"x0 has {len(start) + model.lag} rows, but this model starts from "
            f"exactly {model.lag + 1}."
        )
    clock = index_times(u)
    t = clock if t is None and n_steps is None else t
    u, n_inputs = _inputs(model, u), model.sizes[1]
    if t is not None:
        times = increasing_times(seconds(t))
        return model.run(start[0], times, input_rows(u, n_inputs, len(times) - 1))
    if n_steps is None and n_inputs and u is not None:
        _warn_of_one_step(len(u))
    if clock is not None:
        _warn_of_other_times(seconds(clock), model.system.dt)
    n_steps = require_steps(1 if n_steps is None else n_steps, max(model.sizes))
    # As in the host, rows beyond the last step are ignored.
    u = input_rows(
        u[: n_steps + 1] if n_inputs and u is not None else u, n_inputs, n_steps
    )
    return model.run(start[0], np.arange(n_steps + 1) * model.system.dt, u)[1:]
