"""The arguments of ``forecast``: a past, and the inputs and times that follow it."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..data.runs import Labels
from ..model.arrays import Array
from ..model.checks import (
    increasing_times,
    input_rows,
    require_finite,
)
from .columns import has_index
from .containers import unwrapped
from .indexes import continued_index, index_times, is_timed, require_same_rows
from .record import read_inputs, read_states
from .sampling import require_rows_are_steps
from .shapes import holds_runs
from .times import seconds

MAX_ENTRIES = 2**30
_MOST_GAP_ROWS = 4096


@dataclass(frozen=True)
class Past:
    """``u`` and ``times`` have a row for each of ``x``, then one for each to forecast.

    If the past was a table, ``index`` labels its ``given`` rows and those to forecast.
    """

    x: Array
    u: Array
    times: Array
    index: Any
    given: Array


def require_steps(n_steps: Any, width: int) -> int:
    """``n_steps``, if that many rows of ``width`` numbers can be asked for."""
    if not isinstance(n_steps, Integral) or n_steps < 1:
        raise ValueError(f"n_steps must be a positive integer, not {n_steps!r}.")
    if int(n_steps) * width > MAX_ENTRIES:
        raise ValueError(
            f"n_steps={n_steps} needs {int(n_steps) * width:.3g} numbers, and the "
            f"limit is {MAX_ENTRIES:.3g}. Take {MAX_ENTRIES // width} steps at most."
        )
    return int(n_steps)


def _inputs(
    u: Any, labels: Labels, n_inputs: int, n_past: int, n_steps: Any, width: int
) -> Array:
    if u is None or not n_inputs:
        input_rows(u, n_inputs, 0)
        if n_steps is None:
            raise ValueError("Give n_steps: without inputs, nothing else sets it.")
        return np.zeros((n_past + require_steps(n_steps, width), 0))
    rows = read_inputs(u, labels, n_inputs, gaps=True)
    wanted = n_past + (1 if n_steps is None else require_steps(n_steps, width))
    if len(rows) < wanted:
        raise ValueError(
            f"u has {len(rows)} rows, but needs at least {wanted}: one for each of the "
            f"{n_past} rows of the past, then one for each row to forecast."
        )
    rows = rows if n_steps is None else rows[:wanted]
    require_finite(rows[n_past:], "u", n_past)
    return rows


def read_past(
    x: Any,
    u: Any,
    n_steps: Any,
    labels: Labels,
    sizes: tuple[int, int, int],
    dt: float,
    *,
    even: bool,
) -> Past:
    """``sizes`` counts outputs, inputs and states. ``even`` asks for steps ``dt``."""
    x, u = unwrapped(x, "x_past", labels.layout), unwrapped(u, "u")
    if holds_runs(x) and (labels.layout is None or isinstance(x, list)):
        raise ValueError("x_past must be one run. Forecast each with its own call.")
    rows = read_states(x, "x_past", labels, sizes[0], gaps=True)
    if np.isnan(rows).all():
        raise ValueError("x_past holds no measurement to start from.")
    n_past, is_table = len(rows), has_index(x) and len(x) == len(rows)
    if is_table:
        require_same_rows(x, u, "u", from_start=True)
    inputs = _inputs(u, labels, sizes[1], n_past, n_steps, max(sizes))
    index, times = None, np.arange(len(inputs)) * dt
    if has_index(u) and (is_table or index_times(u) is not None):
        index = u.index[: len(inputs)]
    loses_dates = index_times(u) is None and index_times(x) is not None
    if is_table and (index is None or loses_dates):
        index = continued_index(x.index, len(inputs) - n_past, dt, even=even)
    if index is None or not is_timed(index):
        return Past(rows, inputs, times, index, rows)
    times = increasing_times(seconds(index), "The time index")
    given = rows
    if even:
        ticks = require_rows_are_steps(times[:n_past], dt, "x_past", gaps=True)
        require_rows_are_steps(times[n_past - 1 :], dt, "u", gaps=False)
        # No past reaches back over a long gap, so it needs its time but not its rows.
        places = np.r_[0, np.cumsum(np.minimum(np.diff(ticks), _MOST_GAP_ROWS))]
        ahead = ticks[-1] + np.arange(1, len(inputs) - n_past + 1)
        times = np.r_[np.interp(np.arange(places[-1] + 1), places, ticks), ahead] * dt
        rows = _spread(rows, places)
        inputs = np.vstack([_spread(inputs[:n_past], places), inputs[n_past:]])
    return Past(rows, inputs, times, index, given)


def _spread(rows: Array, places: Array) -> Array:
    """The rows at their places, with rows of NaN between."""
    full = np.full((places[-1] + 1, rows.shape[1]), np.nan, rows.dtype)
    full[places] = rows
    return full
