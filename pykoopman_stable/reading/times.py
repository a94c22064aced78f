"""Dates and durations as seconds, on a calendar whose steps are even."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import is_number, positive_step
from ..core.errors import optional_module
from ..core.schema import CALENDARS
from .columns import column, is_pandas, is_time
from .containers import unwrapped

# The day, and the mean month of the Gregorian calendar, in seconds.
DAY, MONTH = 86400.0, 2_629_746.0
# The same day of any month is within this of a whole number of them.
_MONTH_SLACK = 3.5 * DAY
_MOMENTS = datetime.date | datetime.timedelta


def stamps_of(t: Any) -> Any:
    """One run's times as a pandas index or a numpy array, still as the user wrote."""
    t = unwrapped(t, "t")
    t = t.iloc[:, 0] if hasattr(t, "columns") and t.shape[1] == 1 else t
    if hasattr(t, "to_series") or (is_pandas(t) and t.ndim == 1):
        pandas = optional_module("pandas")
        index = pandas.Index(t)
        if hasattr(index.dtype, "pyarrow_dtype") and is_time(index.dtype):
            kind = (
                pandas.DatetimeIndex
                if index.dtype.kind == "M"
                else pandas.TimedeltaIndex
            )
            return kind(index.array.__arrow_array__().to_pandas(), name=index.name)
        if is_time(index.dtype) or index.dtype == np.float32 or _holds_moments(index):
            return index
        return column(pandas.Series(index), "t")
    try:
        values = np.asarray(t)
    except ValueError:  # ragged: the checks on runs explain that
        return t
    return values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values


def _holds_moments(values: Any) -> bool:
    is_mixed = values.dtype == object and values.ndim == 1
    return is_mixed and any(isinstance(value, _MOMENTS) for value in values)


def is_dated(stamps: Any) -> bool:
    """Whether the result of ``stamps_of`` holds dates or durations."""
    return hasattr(stamps, "dtype") and (
        is_time(stamps.dtype) or _holds_moments(stamps)
    )


def _numpy_time(value: Any, local: bool = False) -> Any:
    if getattr(value, "tzinfo", None) is not None:
        # Within one zone, Python would subtract wall clocks across a clock change.
        value = (value if local else value.astimezone(datetime.UTC)).replace(
            tzinfo=None
        )
    if hasattr(value, "asm8"):  # pandas keeps nanoseconds here
        return value.asm8
    is_span = isinstance(value, datetime.timedelta)
    return np.timedelta64(value) if is_span else np.datetime64(value)


def _numpy_times(stamps: Any, local: bool = False) -> Array:
    """With dates in UTC, or on the ``local`` wall clock."""
    if hasattr(stamps, "to_timestamp"):
        stamps = stamps.to_timestamp()
    elif getattr(stamps, "tz", None) is not None:
        stamps = stamps.tz_localize(None) if local else stamps.tz_convert(None)
    values = np.asarray(stamps)
    if values.dtype == object:
        known = [isinstance(value, _MOMENTS) and value == value for value in values]
        found = np.array([_numpy_time(value, local) for value in values[known]])
        values = np.full(len(known), "NaT", found.dtype)
        values[known] = found
    is_date = values.dtype.kind == "M"
    return values.astype(np.result_type(values, "M8[s]")) if is_date else values


def first_date(stamps: Any) -> np.datetime64 | None:
    """The date that a run's seconds count from, if its times are dates."""
    values = _numpy_times(stamps) if is_dated(stamps) else np.zeros(0)
    dates = values[~np.isnat(values)] if values.dtype.kind == "M" else []
    return next(iter(dates), None)


def _seconds(stamps: Any, origin: Any) -> Array:
    values, second = _numpy_times(stamps), np.timedelta64(1, "s")
    if values.dtype.kind != "M":
        return np.asarray(values / second)
    origin = first_date(values) if origin is None else origin
    origin = values if origin is None else origin
    # Nanoseconds hold a date of any three centuries, but not their span.
    whole, start = values.astype("M8[s]"), origin.astype("M8[s]")
    return np.asarray(
        (whole - start) / second + ((values - whole) - (origin - start)) / second
    )


def _on_calendar(stamps: Any, calendar: str, origin: Any) -> Array | None:
    """Seconds in which each month or day has one length; None for other dates."""
    times, local = _seconds(stamps, origin), _numpy_times(stamps, local=True)
    known = ~np.isnan(times)
    if calendar == "months":
        even = np.round(times / MONTH) * MONTH
        return even if (abs(times - even)[known] < _MONTH_SLACK).all() else None
    if local.dtype.kind != "M" or not known.any():
        return None
    days, counts = local[known].astype("M8[D]"), np.round(times / DAY)
    if np.ptp(local[known] - days):
        return None
    if calendar == "business days":
        if not np.is_busday(days).all():
            return None
        counts[known] = np.busday_count(days[0] - int(counts[known][0]), days)
    return np.asarray(counts * DAY)


def calendar_of(runs: list[Any]) -> str | None:
    """The calendar that the dates of all the runs follow, if they show one."""
    if not all(map(is_dated, runs)):
        return None
    plain = np.concatenate([np.diff(_seconds(run, None)) for run in runs])
    known = ~np.isnan(plain)
    for calendar in CALENDARS if known.any() else ():
        found = [_on_calendar(run, calendar, None) for run in runs]
        if any(times is None for times in found):
            continue
        steps = np.concatenate([np.diff(np.asarray(times)) for times in found])[known]
        is_shown = {
            "months": len(steps) > 2 and np.ptp(plain[known]) > 0,
            "business days": (plain[known] > steps + DAY).any()
            and np.median(steps) == DAY,
        }
        if steps.min() > 0 and is_shown.get(calendar, True):
            return calendar
    return None


def elapsed(stamps: Any, calendar: str | None = None, origin: Any = None) -> Any:
    """Numbers as they are, durations as seconds, and dates as seconds from ``origin``.

    By default that is the first date. Dates off the ``calendar`` count as they are.
    """
    if not is_dated(stamps):
        return np.asarray(stamps) if hasattr(stamps, "to_series") else stamps
    times = _seconds(stamps, origin)
    even = None if calendar is None else _on_calendar(stamps, calendar, origin)
    if even is None and calendar == "business days":
        days = _numpy_times(stamps, local=True).astype("M8[D]")
        row = int((~np.is_busday(days) & ~np.isnat(days)).argmax())
        raise ValueError(
            "This model steps from one business day to the next, at one time of day, "
            f"and the dates around {stamps[row]} do not. Drop the others, or pass t=."
        )
    merges = even is None or ((np.diff(even) == 0) & (np.diff(times) != 0)).any()
    return times if merges else even


def unit_seconds(unit: Any) -> float:
    """The length of a unit of time such as ``"h"``, or of a duration."""
    means = {"M": MONTH, "MS": MONTH, "ME": MONTH, "Y": 12 * MONTH, "B": DAY}
    means |= {"month": MONTH, "year": 12 * MONTH, "week": 7 * DAY}
    with suppress(ValueError, TypeError):
        if isinstance(unit, str) and unit.removesuffix("s") in means:
            return means[unit.removesuffix("s")]
        span = unit if not isinstance(unit, str) or unit[:1].isdigit() else f"1{unit}"
        if unit and not is_number(unit):
            return positive_step(
                step_seconds(optional_module("pandas").Timedelta(span))
            )
    raise ValueError(
        f'unit must be "s", "min", "h", "D", "W", "M", "Y" or a duration, not {unit!r}.'
    )


def step_seconds(dt: Any) -> Any:
    """A duration as seconds; anything else unchanged."""
    dt = _numpy_time(dt) if isinstance(dt, datetime.timedelta) else dt
    return dt / np.timedelta64(1, "s") if isinstance(dt, np.timedelta64) else dt
