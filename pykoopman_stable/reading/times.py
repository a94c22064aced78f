"""Dates and durations, as seconds."""

import datetime
from typing import Any

import numpy as np

from ..model.arrays import Array
from .columns import column, is_pandas, is_time
from .containers import unwrapped
from .shapes import holds_runs

# The mean month of the Gregorian calendar, in seconds.
MONTH = 2_629_746.0
# The same day of any month is within this of a whole number of them.
_MONTH_SLACK = 3.5 * 86400
_MOMENTS = datetime.date | datetime.timedelta


def _numpy_time(value: Any) -> Any:
    if hasattr(value, "asm8"):  # pandas keeps nanoseconds here, in UTC
        return value.asm8
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    if getattr(value, "tzinfo", None) is not None:
        # Within one zone, Python would subtract wall clocks across a clock change.
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def _clock(t: Any) -> Any:
    """One run's times as a numpy array, with dates in UTC."""
    t = unwrapped(t, "t")
    if hasattr(t, "columns") and t.shape[1] == 1:
        t = t.iloc[:, 0]
    if hasattr(t, "to_series"):
        t = t.to_series()
    if is_pandas(t) and t.ndim == 1:
        if str(t.dtype).startswith("period"):
            t = t.dt.to_timestamp()
        elif getattr(t.dtype, "tz", None) is not None:
            t = t.dt.tz_convert(None)
        elif not is_time(t.dtype) and not any(
            isinstance(value, _MOMENTS) for value in t.dropna().iloc[:1]
        ):
            return t.to_numpy() if t.dtype == np.float32 else column(t, "t")
    try:
        values = np.asarray(t)
    except ValueError:  # ragged: the checks on runs explain that
        return t
    if values.ndim == 2 and values.shape[1] == 1 and is_time(values.dtype):
        values = values[:, 0]
    if values.ndim != 1:
        return t
    if values.dtype.kind == "O":
        known = [isinstance(value, _MOMENTS) and value == value for value in values]
        if any(known):
            found = np.array([_numpy_time(value) for value in values[known]])
            values = np.full(len(known), "NaT", found.dtype)
            values[known] = found
    if values.dtype.kind == "M":
        values = values.astype(np.result_type(values, "M8[s]"))
    return values


def first_date(t: Any) -> np.datetime64 | None:
    """The date that the last run's seconds count from, if its times are dates."""
    clock = _clock(t[-1] if holds_runs(t) else t)
    if not isinstance(clock, np.ndarray) or clock.dtype.kind != "M":
        return None
    return next(iter(clock[~np.isnat(clock)]), None)


def seconds(t: Any, origin: np.datetime64 | None = None) -> Any:
    """Durations as seconds, and dates as seconds from ``origin`` or the first."""
    if holds_runs(t):
        return [seconds(run) for run in t]
    clock = _clock(t)
    if not isinstance(clock, np.ndarray) or not is_time(clock.dtype):
        return clock
    if clock.dtype.kind == "M":
        origin = first_date(clock) if origin is None else origin
        clock = clock - (clock if origin is None else origin)
    return _whole_months(clock / np.timedelta64(1, "s"))


def _whole_months(times: Array) -> Array:
    """Monthly, quarterly or yearly times, with every month at its mean length."""
    known = times[~np.isnan(times)]
    if len(known) < 4 or not np.ptp(np.diff(known)):
        return times
    months = np.round(known / MONTH)
    fits = (
        np.diff(months).min() > 0 and abs(known - months * MONTH).max() < _MONTH_SLACK
    )
    return np.round(times / MONTH) * MONTH if fits else times


def step_seconds(dt: Any) -> Any:
    """A duration as seconds; anything else unchanged."""
    if isinstance(dt, datetime.timedelta):
        dt = _numpy_time(dt)
    return dt / np.timedelta64(1, "s") if isinstance(dt, np.timedelta64) else dt
