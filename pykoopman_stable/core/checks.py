"""Validation of the arrays, times and arguments that a user passes.

Each function takes the ``name`` of the argument where its message needs one. Those
named ``as_*`` and ``check_*`` return the value in a standard form, and those named
``require_*`` only raise.
"""

from numbers import Real
from typing import Any

import numpy as np

from .arrays import Array, as_double, fill_masked

# A step back of up to an hour may be the end of daylight saving time.
_CLOCK_CHANGE_SECONDS = 3600
DELAY_HINT = (
    " With TimeDelay, pk.Koopman shortens x but not u: drop the first "
    "delay * n_delays rows of u, or use StableKoopman, which aligns them."
)


def is_number(value: Any) -> bool:
    """Whether ``value`` is one finite real number, and not a bool."""
    return (
        isinstance(value, Real)
        and not isinstance(value, bool | np.timedelta64)
        and bool(np.isfinite(float(value)))
    )


def check_switch(name: str, value: Any, words: tuple[str, ...] = ()) -> Any:
    """Return a setting that is True, False or one of ``words``; None for ``"auto"``."""
    if isinstance(value, str) and value in ("auto", *words):
        return None if value == "auto" else str(value)
    if not isinstance(value, bool | np.bool_):
        others = "".join(f', "{word}"' for word in words)
        raise ValueError(
            f'{name} must be True, False{others} or "auto", not {value!r}.'
        )
    return bool(value)


def check_step(dt: Any) -> float:
    """Return ``dt`` as a float, and refuse anything but a positive, finite number."""
    if isinstance(dt, np.ndarray) and dt.ndim == 0:
        dt = dt[()]
    if not is_number(dt) or dt <= 0:
        hint = " For one time per sample, pass t=." if np.ndim(dt) else ""
        shown = "an array" if np.ndim(dt) else repr(dt)
        raise ValueError(f"dt must be a positive, finite number, not {shown}.{hint}")
    return float(dt)


def as_numeric(values: Any, name: str) -> Array:
    """Return ``values`` as a numeric array, without a copy if it is one already.

    Masked cells become NaN. Sparse, ragged and non-numeric data is refused.
    """
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is sparse. Pass {name}.toarray().")
    try:
        array = np.asarray(fill_masked(values))
        if array.dtype.kind == "O" and array.ndim:
            imaginary = any(isinstance(cell, complex) for cell in array.flat)
            array = array.astype(complex if imaginary else float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers: {error}"
        ) from error
    if array.dtype.kind not in "biufc":
        found = f"an array of {array.dtype}" if array.ndim else type(values).__name__
        raise ValueError(f"{name} must be an array of numbers, not {found}.")
    return array


def require_finite(values: Array, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinity, and say where the first one is.

    ``first_row`` is the row of the user's array at which ``values`` begins.
    """
    finite = np.isfinite(values)
    if finite.all():
        return
    place = np.unravel_index(np.argmin(finite), finite.shape)
    what = "NaN" if np.isnan(values[place]) else "infinity"
    column = f", column {place[1]}" if len(place) > 1 else ""
    hint = " (StableKoopman.fit takes NaN as missing)" if what == "NaN" else ""
    raise ValueError(
        f"{name} contains {what} at row {first_row + place[0]}{column}. Remove or "
        f"fill it{hint}."
    )


def _as_rows(values: Any, width: int, name: str) -> Array:
    """Convert to double precision and shape (n_rows, width), or refuse the shape."""
    array = as_double(as_numeric(values, name))
    if array.ndim < 2:
        array = array.reshape((-1, 1) if width == 1 else (1, -1))
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but the model expects "
            f"{width} columns, one row per sample."
        )
    return array


def as_finite_rows(values: Any, width: int, name: str) -> Array:
    """Return finite samples in double precision, shape (n_rows, width).

    A 1-D array is one column if ``width`` is 1, and otherwise one sample.
    """
    array = _as_rows(values, width, name)
    require_finite(array, name)
    return array


def as_rows_with_gaps(values: Any, width: int, name: str) -> Array:
    """Return samples as ``as_finite_rows`` does, but allow NaN for missing cells."""
    array = _as_rows(values, width, name)
    require_finite(np.where(np.isnan(array), 0, array), name)
    return array


def check_inputs(u: Any, n_inputs: int, n_steps: int) -> Array:
    """Return the inputs of a simulation, shape (n_steps + 1, n_inputs).

    The last row is the input at the end of the last step. If the user gave only
    ``n_steps`` rows, the last of them is held. ``u`` must be None exactly if the model
    has no inputs.
    """
    if u is None:
        if n_inputs:
            raise ValueError(
                f"The model was fitted with {n_inputs} input(s), so u is required. "
                "Pass zeros for the free response."
            )
        return np.zeros((n_steps + 1, 0))
    if not n_inputs:
        raise ValueError("u was given, but the model was fitted without inputs.")
    rows = as_finite_rows(u, n_inputs, "u")
    if len(rows) not in (n_steps, n_steps + 1) or not len(rows):
        raise ValueError(
            f"u has {len(rows)} rows, but {n_steps} steps need {n_steps} "
            f"or {n_steps + 1}."
        )
    return rows if len(rows) > n_steps else np.vstack([rows, rows[-1:]])


def check_step_inputs(u: Any, n_inputs: int, n_states: int) -> Array:
    """Return the inputs for one step from each of ``n_states`` states.

    The result has ``n_states`` rows, or a single row that serves them all.
    """
    if u is None or not n_inputs:
        return check_inputs(u, n_inputs, n_states)[:-1]
    rows = as_finite_rows(u, n_inputs, "u")
    if len(rows) not in (1, n_states):
        hint = DELAY_HINT if len(rows) > n_states else ""
        raise ValueError(f"x has {n_states} rows, but u has {len(rows)}.{hint}")
    return rows


def _widen_float32_times(times: Array) -> Array:
    """Convert to float64, and even out steps that differ only by rounding."""
    line = np.linspace(float(times[0]), float(times[-1]), len(times))
    allowed = min(2 * np.spacing(abs(times).max()), np.ptp(line) / len(line) / 4)
    return line if abs(times - line).max() <= allowed else times.astype(float)


def check_times(
    t: Any, name: str = "t", *, gaps: bool = False, stamps: Any = None
) -> Array:
    """Return strictly increasing times in double precision, shape (n_rows,).

    Args:
        gaps: Whether a time may be NaN.
        stamps: The times as the user wrote them, such as dates, to show in an error.
    """
    times = as_numeric(t, name)
    if times.ndim == 2 and times.shape[1] == 1:
        times = times[:, 0]
    if times.ndim != 1 or not len(times) or times.dtype.kind == "c":
        raise ValueError(
            f"{name} must be a 1-D array of real times, not one of shape {times.shape}."
        )
    given = times
    times = (
        _widen_float32_times(times) if times.dtype == np.float32 else as_double(times)
    )
    require_finite(np.where(np.isnan(times), 0, times) if gaps else times, name)
    stalls = np.flatnonzero(np.diff(times[~np.isnan(times)] if gaps else times) <= 0)
    if len(stalls):
        before, row = np.flatnonzero(~np.isnan(times))[stalls[0] : stalls[0] + 2]
        stamps = given if stamps is None else stamps
        first, second = (str(stamps[k]).removesuffix(".0") for k in (before, row))
        cause = (
            f"repeats the time {second}. If the clock was rounded and the "
            "sampling is even, pass dt= in place of t= or a time index; otherwise "
            "drop the repeats"
            if times[row] == times[before]
            else f"goes back from {first} to {second}. If several runs "
            "are stacked, pass them as a list; otherwise sort by time"
        )
        if ":" in second and times[before] - times[row] <= _CLOCK_CHANGE_SECONDS:
            cause += ". Local times need their time zone across a clock change"
        raise ValueError(f"{name} must increase strictly, but row {row} {cause}.")
    return times


def are_evenly_spaced(steps: Array, times: Array) -> bool:
    """Whether the steps differ by no more than the rounding of the times."""
    rounding = 8 * np.spacing(np.abs(times).max())
    return bool(np.ptp(steps) <= 1e-10 * steps.min() + rounding)
