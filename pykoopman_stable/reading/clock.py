"""From the user's time stamps to the model's time, and on into the future."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import increasing_times
from ..core.errors import optional_module, warn
from ..core.schema import Schema
from ..core.series import whole_steps
from .sampling import is_regular
from .times import DAY, MONTH, calendar_of, elapsed, is_dated, stamps_of

# Units of time differ by a factor of 60 or more, and rates of sampling seldom do.
_SAME_UNIT = 30


@dataclass(frozen=True)
class Clock:
    """A way to read time stamps.

    ``unit`` is the model's unit of time in the stamps' own, which for dates is the
    second. With a ``row_step``, the stamps only show which rows are missing.
    """

    unit: float = 1.0
    calendar: str | None = None
    row_step: float | None = None

    def times(self, stamps: Any, name: str | None = None, origin: Any = None) -> Any:
        """Convert one run's stamps. With a ``name``, refuse any out of order."""
        times = elapsed(stamps, self.calendar, origin)
        if self.row_step is not None:
            counts = whole_steps(times, self.row_step * self.unit)
            counts = np.maximum(counts * is_regular(counts), 1)
            return np.r_[0, counts.cumsum()] * self.row_step
        if name is not None and is_dated(stamps) and len(stamps):
            increasing_times(times, name, gaps=True, stamps=stamps)
        return times if self.unit == 1 else times / self.unit

    def continued(self, index: Any, count: int, dt: float, *, even: bool) -> Any:
        """Extend an index of times by ``count`` steps. With ``even``, skip none."""
        pandas, ahead = optional_module("pandas"), np.arange(1, count + 1)
        index, step = stamps_of(index) if is_dated(index) else index, dt * self.unit
        if not is_dated(index):
            return extended(index, count, step)
        if isinstance(index, pandas.PeriodIndex):
            one = elapsed(pandas.period_range(index[-1], periods=2), self.calendar)[1]
            stride = max(round(step / one), 1)
            periods = pandas.period_range(index[-1], periods=count * stride + 1)
            return index.append(periods[stride::stride].rename(index.name))
        index = pandas.DatetimeIndex(index) if index.dtype == object else index
        later = index[-1] + pandas.to_timedelta(ahead * step, unit="s")
        if index.dtype.kind == "M":
            for offsets in self._offsets(index, step, np.arange(count + 2)):
                dates = pandas.DatetimeIndex(offsets)
                with suppress(ValueError):
                    is_step = whole_steps(elapsed(dates, self.calendar), step) == 1
                    if is_step.all() if even else is_step.any():
                        later = dates[1:-1]
                        break
        return index.append(later.rename(index.name))

    def _offsets(self, index: Any, step: float, ahead: Any) -> Iterator[Any]:
        """Ways to go on from the last date: its own frequency, then the calendar."""
        pandas, last = optional_module("pandas"), index[-1]
        frequency = index.freqstr or (len(index) > 2 and index.inferred_freq)
        # A few months in a row can look like steps of 31 days.
        if frequency and not (self.calendar == "months" and frequency.endswith("D")):
            yield pandas.date_range(last, periods=len(ahead), freq=frequency)
        size = round(step / (MONTH if self.calendar == "months" else DAY))
        if self.calendar == "months" and size:
            day = 31 if index.is_month_end.all() else int(index.day.max())
            yield [
                last + pandas.DateOffset(months=int(k), day=day) for k in ahead * size
            ]
        elif self.calendar is not None and size:
            code = "B" if self.calendar == "business days" else "D"
            days = pandas.date_range(
                last.tz_localize(None), periods=len(ahead), freq=f"{size}{code}"
            )
            yield days.tz_localize(last.tz, np.ones(len(days), bool), "shift_forward")


def extended(index: Any, count: int, stride: Any = None) -> Any:
    """Extend a numeric index by ``count`` strides; by default, its usual one."""
    if stride is None:
        stride = np.sort(np.diff(index))[len(index) // 2 - 1] if len(index) > 1 else 1
    if index.dtype.kind in "iu" and np.isclose(stride, round(stride), 1e-9, 0):
        stride = round(stride)
    later = index[-1] + np.arange(1, count + 1) * stride
    return index.append(optional_module("pandas").Index(later, name=index.name))


def matching_clock(stamps: list[Any], times: list[Any]) -> Clock | None:
    """The clock by which the runs' own ``stamps`` give the ``times`` of a fit."""
    wanted = np.concatenate([np.diff(run) for run in times])
    for calendar in {calendar_of(stamps): 0, None: 0}:
        ratios = (
            np.concatenate([np.diff(elapsed(s, calendar)) for s in stamps]) / wanted
        )
        ratios = ratios[~np.isnan(ratios)]
        if len(ratios) and 0 < ratios.max() < 1.001 * ratios.min():
            return Clock(float(ratios.mean()), calendar)
    return None


def clock_for(schema: Schema, dt: float, stamps: list[Any], *, explicit: bool) -> Clock:
    """How a fitted model reads runs of stamps, which are ``t`` itself if ``explicit``.

    Where the fit saw no such stamps, their spacing has to show the unit.
    """
    dated, step = is_dated(stamps[0]), schema.step or dt
    if explicit and not dated:
        return Clock()
    if schema.axis is not None and dated == (schema.axis == "dates"):
        months = step * schema.unit / MONTH
        is_monthly = dated and months > 0.5 and abs(months - round(months)) < 1e-9
        return Clock(schema.unit, schema.calendar or ("months" if is_monthly else None))
    calendar = calendar_of(stamps)
    steps = np.concatenate([np.diff(elapsed(run, calendar)) for run in stamps])
    if not len(steps := np.sort(steps[steps > 0])):
        return Clock()
    ratio = float(steps[(len(steps) - 1) // 2]) / step
    is_even = schema.is_even
    counts_rows = is_even and step == 1 and not explicit
    if abs(np.log(ratio)) < np.log(1.25 if counts_rows else _SAME_UNIT):
        return Clock(1.0, calendar)
    cause = (
        f"The fit saw no such times, and these rows are {ratio * step:.6g}"
        f"{' s' * dated} apart where its own were {step:.6g}. Pass t= as numbers in "
        "the model's unit of time"
    )
    if not is_even:
        raise ValueError(f"{cause}.")
    in_seconds = explicit and step != 1 and not schema.has_clock
    warn(f"{cause}. Here {'seconds count' if in_seconds else 'a row is a step'}.")
    return Clock() if in_seconds else Clock(ratio, calendar, step)
