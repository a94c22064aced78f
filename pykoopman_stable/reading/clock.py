"""Convert the user's time stamps to the model's time, and continue them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import check_times
from ..core.messages import import_optional, warn
from ..core.runs import whole_steps
from ..core.schema import Schema
from .calendars import continue_dates, detect_calendar, elapsed_time, implied_calendar
from .sampling import is_regular
from .table import RunStamps
from .times import is_dated, stamps_from_index

# Spacings within this factor are in the same unit: seconds, minutes and hours differ by
# 60 or more, and two rates of sampling seldom do.
_SAME_UNIT_FACTOR = 30
# A step of 1 may only have counted rows, so an index must be this near it to be a time.
_SAME_STEP_FACTOR = 1.25
# Stamps are proportional to times if the ratio of their steps varies by less than this.
_PROPORTIONAL_FACTOR = 1.001


@dataclass(frozen=True)
class Clock:
    """A rule that converts time stamps to the model's time.

    Attributes:
        unit: The model's unit of time, in the unit of the stamps. Dates count in
            seconds, so it is 3600 for a model that was fitted in hours.
        calendar: The calendar on which dates are counted, if any.
        row_step: If set, each row is this long in the model's time, and the stamps only
            show where rows are missing.
    """

    unit: float = 1.0
    calendar: str | None = None
    row_step: float | None = None

    def convert(self, stamps: Any, name: str | None = None, origin: Any = None) -> Any:
        """Convert the stamps of one run to times, shape (n_rows,).

        Args:
            name: With it, dates that do not increase are refused here, where the error
                can still show them as dates. A clock with a ``row_step`` refuses none.
            origin: The date at which the time is 0; by default, the first one.
        """
        times = elapsed_time(stamps, self.calendar, origin)
        if self.row_step is not None:
            counts = whole_steps(times, self.row_step * self.unit)
            counts = (
                np.maximum(counts, 1) if is_regular(counts) else np.ones_like(counts)
            )
            return np.r_[0, counts.cumsum()] * self.row_step
        if name is not None and is_dated(stamps) and len(stamps):
            check_times(times, name, gaps=True, stamps=stamps)
        return times if self.unit == 1 else times / self.unit

    def convert_runs(self, stamps: RunStamps, origin: Any = None) -> Any:
        """Convert one run to an array of times, or a list of runs to a list of arrays.

        ``origin`` serves a single run. Each run of a list counts from its first date.
        """
        if not stamps.is_list:
            return self.convert(stamps.runs[0], "t", origin)
        return [self.convert(run, f"t[{k}]") for k, run in enumerate(stamps.runs)]

    def continue_index(self, index: Any, count: int, dt: float, *, even: bool) -> Any:
        """Append ``count`` steps of the model's ``dt`` to a pandas index of times.

        ``even`` is as in ``continue_dates``.
        """
        step = dt * self.unit
        if not is_dated(index):
            return continue_numbers(index, count, step)
        dates = stamps_from_index(index)
        return continue_dates(dates, count, step, self.calendar, even=even)


def continue_numbers(index: Any, count: int, stride: Any = None) -> Any:
    """Append ``count`` labels to a numeric pandas index.

    They are ``stride`` apart, which by default is the median step of the index, or 1 if
    it has a single row. Integers stay integers if the stride is a whole number.
    """
    if stride is None:
        stride = _lower_median(np.diff(index)) if len(index) > 1 else 1
    if index.dtype.kind in "iu" and np.isclose(
        stride, round(stride), rtol=1e-9, atol=0
    ):
        stride = round(stride)
    later = index[-1] + np.arange(1, count + 1) * stride
    return index.append(import_optional("pandas").Index(later, name=index.name))


def _lower_median(values: Any) -> Any:
    """The median, but always one of the values: the lower of two in the middle."""
    return np.sort(values)[(len(values) - 1) // 2]


def find_matching_clock(stamps: list[Any], times: list[Any]) -> Clock | None:
    """Find the clock that turns the runs' ``stamps`` into ``times``, up to a shift.

    A fit that is given both an index and ``t`` learns in this way what the index of a
    later table means. There is no such clock unless their steps are proportional.
    """
    time_steps = np.concatenate([np.diff(run) for run in times])
    detected = detect_calendar(stamps)
    for calendar in (detected, None) if detected else (None,):
        steps = np.concatenate([np.diff(elapsed_time(run, calendar)) for run in stamps])
        ratios = steps / time_steps
        ratios = ratios[~np.isnan(ratios)]
        if len(ratios) and 0 < ratios.max() < _PROPORTIONAL_FACTOR * ratios.min():
            return Clock(float(ratios.mean()), calendar)
    return None


def choose_clock(
    schema: Schema, dt: float, stamps: list[Any], *, explicit: bool
) -> Clock:
    """Choose how a fitted model reads the stamps of some runs.

    Numbers that are passed as ``t`` are in the model's unit. Stamps of the kind that
    the fit saw are read as the fit read them. Any others are taken at face value if
    their spacing is near that of the training data. If it is not, a model of evenly
    spaced rows warns and goes on, and any other refuses them.

    Args:
        dt: The model's step, which stands in if the schema has no spacing.
        explicit: Whether the stamps are the argument ``t``, and not a table's index.
    """
    dated, step = is_dated(stamps[0]), schema.step or dt
    if explicit and not dated:
        return Clock()
    if schema.axis is not None and dated == (schema.axis == "dates"):
        implied = implied_calendar(step * schema.unit) if dated else None
        return Clock(schema.unit, schema.calendar or implied)

    calendar = detect_calendar(stamps)
    steps = np.concatenate([np.diff(elapsed_time(run, calendar)) for run in stamps])
    steps = steps[steps > 0]
    if not len(steps):
        return Clock()
    ratio = float(_lower_median(steps)) / step
    may_count_rows = schema.is_even and step == 1 and not explicit
    factor = _SAME_STEP_FACTOR if may_count_rows else _SAME_UNIT_FACTOR
    if abs(np.log(ratio)) < np.log(factor):
        return Clock(1.0, calendar)

    cause = (
        f"The fit saw no such times, and these rows are {ratio * step:.6g}"
        f"{' s' if dated else ''} apart where its own were {step:.6g}. Pass t= as "
        "numbers in the model's unit of time"
    )
    if not schema.is_even:
        raise ValueError(f"{cause}.")
    if explicit and step != 1 and not schema.has_clock:
        warn(f"{cause}. Here seconds count.")
        return Clock()
    warn(f"{cause}. Here a row is a step.")
    return Clock(ratio, calendar, row_step=step)
