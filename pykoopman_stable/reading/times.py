"""Dates and durations as seconds.

The *stamps* of a run are its times as the user wrote them, shape (n_rows,). Numbers are
a numpy array. Dates and durations are a numpy array or a pandas index, which keeps the
time zone and the frequency. A missing stamp is NaT or NaN.
"""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import check_step, is_number
from ..core.messages import import_optional

# The day, and the mean month of the Gregorian calendar, in seconds.
DAY = 86_400.0
MONTH = 2_629_746.0
# Units that pandas.Timedelta refuses, or does not know by these names.
_UNIT_SECONDS = {
    "B": DAY,
    "week": 7 * DAY,
    "M": MONTH,
    "MS": MONTH,
    "ME": MONTH,
    "month": MONTH,
    "Y": 12 * MONTH,
    "year": 12 * MONTH,
}
_TIME_OBJECTS = datetime.date | datetime.timedelta


def is_time_dtype(dtype: Any) -> bool:
    """Whether a numpy or pandas dtype holds dates, periods or durations."""
    return dtype.kind in "Mm" or (dtype.kind == "O" and str(dtype).startswith("period"))


def is_dated(stamps: Any) -> bool:
    """Whether stamps are dates or durations, by their dtype or as Python objects."""
    if not hasattr(stamps, "dtype"):
        return False
    if stamps.dtype == object and stamps.ndim == 1:
        return any(isinstance(stamp, _TIME_OBJECTS) for stamp in stamps)
    return is_time_dtype(stamps.dtype)


def stamps_from_index(index: Any) -> Any:
    """Turn a pandas index of dates, durations or real numbers into stamps.

    Numbers become float64, except that float32 is kept: its type tells later steps how
    much of the jitter is only rounding.
    """
    if index.dtype == np.float32:
        return index.to_numpy()
    if index.dtype.kind in "iuf":
        return index.to_numpy(dtype=float, na_value=np.nan)
    pandas = import_optional("pandas")
    if hasattr(index.dtype, "pyarrow_dtype") and is_time_dtype(index.dtype):
        is_date = index.dtype.kind == "M"
        index_type = pandas.DatetimeIndex if is_date else pandas.TimedeltaIndex
        return index_type(index.array.__arrow_array__().to_pandas(), name=index.name)
    return pandas.Index(index)


def to_numpy_times(stamps: Any, *, local: bool = False) -> Array:
    """Convert dated stamps to datetime64, in seconds or finer, or to timedelta64.

    A period becomes its start. Dates with a time zone are given in UTC or, with
    ``local``, as the wall clock of that zone shows them.
    """
    if hasattr(stamps, "to_timestamp"):
        stamps = stamps.to_timestamp()
    elif getattr(stamps, "tz", None) is not None:
        stamps = stamps.tz_localize(None) if local else stamps.tz_convert(None)
    values = np.asarray(stamps)
    if values.dtype == object:
        # NaT is a date that differs from itself.
        known = [isinstance(v, _TIME_OBJECTS) and v == v for v in values]
        converted = np.array([_to_numpy_time(v, local=local) for v in values[known]])
        values = np.full(len(known), "NaT", converted.dtype)
        values[known] = converted
    is_date = values.dtype.kind == "M"
    return values.astype(np.result_type(values, "M8[s]")) if is_date else values


def _to_numpy_time(value: Any, *, local: bool = False) -> Any:
    """Convert one date or duration of Python or pandas, as ``to_numpy_times`` does."""
    if getattr(value, "tzinfo", None) is not None:
        # Within one zone, Python would subtract wall clocks across a clock change.
        value = value if local else value.astimezone(datetime.UTC)
        value = value.replace(tzinfo=None)
    if hasattr(value, "asm8"):  # pandas keeps its nanoseconds only here.
        return value.asm8
    is_duration = isinstance(value, datetime.timedelta)
    return np.timedelta64(value) if is_duration else np.datetime64(value)


def first_date(stamps: Any) -> np.datetime64 | None:
    """The first date that is not missing; None for numbers and for durations."""
    if not is_dated(stamps):
        return None
    values = to_numpy_times(stamps)
    dates = values[~np.isnat(values)] if values.dtype.kind == "M" else []
    return next(iter(dates), None)


def to_seconds(stamps: Any, origin: Any = None) -> Array:
    """Convert dated stamps to seconds, with NaN where one is missing.

    Durations are taken as they are. Dates count from the datetime64 ``origin``, which
    by default is the first of them.
    """
    values, second = to_numpy_times(stamps), np.timedelta64(1, "s")
    if values.dtype.kind != "M":
        return np.asarray(values / second)
    known = ~np.isnat(values)
    if not known.any():
        return np.full(values.shape, np.nan)
    origin = values[known][0] if origin is None else origin
    # A span of over 292 years overflows in nanoseconds, so whole seconds go apart.
    whole, whole_origin = values.astype("M8[s]"), origin.astype("M8[s]")
    fractions = (values - whole) - (origin - whole_origin)
    return np.asarray((whole - whole_origin) / second + fractions / second)


def step_seconds(dt: Any) -> Any:
    """A duration in seconds. Anything else is returned as it is."""
    dt = _to_numpy_time(dt) if isinstance(dt, datetime.timedelta) else dt
    return dt / np.timedelta64(1, "s") if isinstance(dt, np.timedelta64) else dt


def unit_seconds(unit: Any) -> float:
    """The seconds in a unit of time, such as ``"h"`` or ``"15min"``, or in a duration.

    Months and years have their mean length.
    """
    duration = unit
    if isinstance(unit, str):
        if unit.removesuffix("s") in _UNIT_SECONDS:
            return _UNIT_SECONDS[unit.removesuffix("s")]
        duration = unit if unit[:1].isdigit() else f"1{unit}"
    with suppress(ValueError, TypeError):
        if unit and not is_number(unit):
            timedelta = import_optional("pandas").Timedelta(duration)
            return check_step(step_seconds(timedelta))
    raise ValueError(
        f'unit must be "s", "min", "h", "D", "W", "M", "Y" or a duration, not {unit!r}.'
    )
