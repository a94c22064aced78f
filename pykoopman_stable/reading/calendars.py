"""Calendars, on which dates are evenly spaced although their seconds are not.

Months differ in length, business days skip weekends, and a day with a clock change has
23 or 25 hours. On the calendar ``"months"``, ``"business days"`` or ``"days"``, each
such unit counts as a fixed number of seconds, so that a model sees even steps.

Every rule about calendars is here: ``detect_calendar`` finds one, ``elapsed_time``
counts on it, and ``continue_dates`` extends an index along it.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.messages import import_optional
from ..core.runs import whole_steps
from ..core.schema import CALENDARS
from .times import DAY, MONTH, is_dated, to_numpy_times, to_seconds

# The same day of any two months is within this of a whole number of mean months apart.
_MONTH_SLACK = 3.5 * DAY
# Fewer steps than this can be about a month long by chance.
_MIN_MONTHLY_STEPS = 3


def detect_calendar(runs: list[Any]) -> str | None:
    """Find the first of ``CALENDARS`` on which the stamps of every run increase.

    The dates must also give evidence for it. Months need steps that differ in length.
    Business days need a skipped weekend, and a median step of one day.

    Returns:
        The calendar's name; None if there is none, or if the stamps are numbers.
    """
    if not all(map(is_dated, runs)):
        return None
    seconds = [to_seconds(run) for run in runs]
    real_steps = np.concatenate([np.diff(run) for run in seconds])
    known = ~np.isnan(real_steps)
    real_steps = real_steps[known]
    if not len(real_steps):
        return None
    for calendar in CALENDARS:
        times: list[Any] = [
            _calendar_seconds(run, real, calendar)
            for run, real in zip(runs, seconds, strict=True)
        ]
        if any(run is None for run in times):
            continue
        steps = np.concatenate([np.diff(run) for run in times])[known]
        if calendar == "months":
            has_evidence = len(steps) >= _MIN_MONTHLY_STEPS and np.ptp(real_steps) > 0
        elif calendar == "business days":
            has_evidence = (real_steps > steps + DAY).any() and np.median(steps) == DAY
        else:
            has_evidence = True
        if has_evidence and steps.min() > 0:
            return calendar
    return None


def implied_calendar(step: float) -> str | None:
    """``"months"`` if a step, in seconds, is a whole number of mean months."""
    months = step / MONTH
    is_whole = round(months) >= 1 and abs(months - round(months)) < 1e-9
    return "months" if is_whole else None


def elapsed_time(stamps: Any, calendar: str | None = None, origin: Any = None) -> Any:
    """Convert stamps to numbers: dates and durations to seconds, on a calendar if any.

    Stamps that are numbers already are returned as they are. Dates count in real
    seconds if they are off the calendar, or if it would give two of them one time.

    Args:
        origin: The date at which the time is 0; by default, the first one.

    Raises:
        ValueError: If the calendar is of business days, and the dates are off it.
    """
    if not is_dated(stamps):
        return stamps
    real = to_seconds(stamps, origin)
    if calendar is None:
        return real
    even = _calendar_seconds(stamps, real, calendar)
    if even is None and calendar == "business days":
        days = to_numpy_times(stamps, local=True).astype("M8[D]")
        row = int((~np.is_busday(days) & ~np.isnat(days)).argmax())
        raise ValueError(
            "This model steps from one business day to the next, at one time of day, "
            f"and the dates around {stamps[row]} do not. Drop the others, or pass t=."
        )
    if even is None or ((np.diff(even) == 0) & (np.diff(real) != 0)).any():
        return real
    return even


def _calendar_seconds(stamps: Any, real: Array, calendar: str) -> Array | None:
    """Count whole months or days from the origin, as seconds of a fixed length.

    Args:
        real: The real seconds from the origin to each stamp, shape (n_rows,).

    Returns:
        Shape (n_rows,); None if the stamps are off the calendar. To be on one of days,
        they must all have the same time of day on the local clock.
    """
    known = ~np.isnan(real)
    if calendar == "months":
        even = np.round(real / MONTH) * MONTH
        return even if (abs(real - even)[known] < _MONTH_SLACK).all() else None
    local = to_numpy_times(stamps, local=True)
    if local.dtype.kind != "M" or not known.any():
        return None
    days = local[known].astype("M8[D]")
    times_of_day = local[known] - days
    if np.ptp(times_of_day):
        return None
    n_days = np.round(real / DAY)
    if calendar == "business days":
        if not np.is_busday(days).all():
            return None
        origin_day = days[0] - int(n_days[known][0])
        n_days[known] = np.busday_count(origin_day, days)
    return np.asarray(n_days * DAY)


def continue_dates(
    index: Any, count: int, step: float, calendar: str | None, *, even: bool
) -> Any:
    """Append ``count`` rows to a pandas index of dates, periods or durations.

    Dates go on at the index's own frequency, or else along the calendar, provided that
    this gives the model's step. Failing that, they go on in real seconds.

    Args:
        step: The model's step, in the seconds of the ``calendar``.
        even: Whether each new date must be one step after the one before. If not, one
            such step is enough, so that a frequency may skip nights or weekends.
    """
    pandas = import_optional("pandas")
    if isinstance(index, pandas.PeriodIndex):
        period = elapsed_time(pandas.period_range(index[-1], periods=2), calendar)[1]
        stride = max(round(step / period), 1)
        periods = pandas.period_range(index[-1], periods=count * stride + 1)
        return index.append(periods[stride::stride].rename(index.name))
    index = pandas.DatetimeIndex(index) if index.dtype == object else index
    later = index[-1] + pandas.to_timedelta(np.arange(1, count + 1) * step, unit="s")
    if index.dtype.kind == "M":
        # With one date to spare, a lone step over a weekend has a usual step beside it.
        for dates in _propose_dates(index, count + 2, step, calendar):
            with suppress(ValueError):  # The dates are off the business days.
                is_step = whole_steps(elapsed_time(dates, calendar), step) == 1
                if is_step.all() if even else is_step.any():
                    later = dates[1:-1]
                    break
    return index.append(later.rename(index.name))


def _propose_dates(
    index: Any, n_dates: int, step: float, calendar: str | None
) -> Iterator[Any]:
    """Yield ways to go on from the last date, which each includes, the best first."""
    pandas, last = import_optional("pandas"), index[-1]
    # pandas needs three dates to infer a frequency.
    frequency = index.freqstr or (len(index) > 2 and index.inferred_freq)
    # A few months in a row can look like steps of 31 days.
    if frequency and not (calendar == "months" and frequency.endswith("D")):
        yield pandas.date_range(last, periods=n_dates, freq=frequency)
    stride = round(step / (MONTH if calendar == "months" else DAY))
    if calendar is None or not stride:
        return
    if calendar == "months":
        day = 31 if index.is_month_end.all() else int(index.day.max())
        offsets = (
            pandas.DateOffset(months=k * stride, day=day) for k in range(n_dates)
        )
        yield pandas.DatetimeIndex([last + offset for offset in offsets])
    else:
        frequency = f"{stride}{'B' if calendar == 'business days' else 'D'}"
        days = pandas.date_range(
            last.tz_localize(None), periods=n_dates, freq=frequency
        )
        is_summer_time = np.ones(n_dates, bool)
        yield days.tz_localize(
            last.tz, ambiguous=is_summer_time, nonexistent="shift_forward"
        )
