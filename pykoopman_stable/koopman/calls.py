"""The arguments of ``predict``, ``simulate`` and ``forecast``, brought to the model."""

from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.checks import increasing_times, input_rows, step_inputs
from ..reading.indexes import index_times
from ..reading.past import Past, read_past, require_steps
from ..reading.record import read_rows
from ..reading.sampling import require_rows_are_steps
from ..reading.times import seconds
from .trained import Trained


def _inputs(model: Trained, u: Any) -> Any:
    if u is None or not model.sizes[1]:
        return u
    return read_rows(u, "u", model.labels.inputs, model.sizes[1])


def states(model: Trained, x: Any, u: Any, name: str) -> Array:
    """The state at each row of ``x`` that has a whole past."""
    rows, lag = read_rows(x, name, model.labels.states, model.sizes[0]), model.lag
    if len(rows) <= lag:
        raise ValueError(
            f"{name} has {len(rows)} row(s), but the delays need {lag + 1}, "
            "oldest first."
            if lag
            else f"{name} has no rows."
        )
    return model.states(rows, _inputs(model, u) if model.reads_inputs else None)


def predict(model: Trained, x: Any, u: Any) -> Array:
    u, lag = _inputs(model, u), model.lag
    if model.reads_inputs:
        x = read_rows(x, "x", model.labels.states, model.sizes[0])
        if u is not None and len(u) == 1:
            u = np.repeat(u, len(x), axis=0)
        u = input_rows(u, model.sizes[1], len(x))
        return model.step(states(model, x, u[:-1], "x"), u[lag:-1], u[lag + 1 :])
    now = states(model, x, None, "x")
    if u is not None and model.sizes[1]:
        if len(u) not in (1, len(now), len(now) + lag):
            raise ValueError(f"x has {len(now) + lag} rows, but u has {len(u)}.")
        u = u[-len(now) :]
    u = step_inputs(u, model.sizes[1], len(now))
    return model.step(now, u, u)


def past_of(model: Trained, x_past: Any, u: Any, n_steps: Any) -> Past:
    # Dates of other steps are only safe for a flow that was itself fitted to dates.
    even = model.has_history or model.labels.origin is None
    return read_past(
        x_past, u, n_steps, model.labels, model.sizes, model.system.dt, even=even
    )


def _simulate_history(model: Trained, x0: Any, u: Any, n_steps: Any, t: Any) -> Array:
    """A forecast, in the shapes of ``simulate``."""
    is_timed = t is not None or (n_steps is None and index_times(u) is not None)
    if t is not None:
        times = increasing_times(seconds(t))
        n_steps = (
            len(require_rows_are_steps(times, model.system.dt, "t", gaps=False)) - 1
        )
    past = past_of(model, x0, u, n_steps if is_timed or n_steps is not None else 1)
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
    t = index_times(u) if t is None and n_steps is None else t
    u, n_inputs = _inputs(model, u), model.sizes[1]
    if t is not None:
        times = increasing_times(seconds(t))
        return model.run(start[0], times, input_rows(u, n_inputs, len(times) - 1))
    n_steps = require_steps(1 if n_steps is None else n_steps, max(model.sizes))
    # As in the host, rows beyond the last step are ignored.
    u = input_rows(
        u[: n_steps + 1] if n_inputs and u is not None else u, n_inputs, n_steps
    )
    return model.run(start[0], np.arange(n_steps + 1) * model.system.dt, u)[1:]
