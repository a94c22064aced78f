"""What the index of a table says about its rows."""

from typing import Any

import numpy as np

from ..model.errors import optional_module, warn
from .columns import has_index, is_time
from .containers import unwrapped
from .sampling import whole_steps
from .shapes import holds_runs
from .times import MONTH, seconds


def each_run(values: Any) -> list[Any]:
    """The members of a list of runs, or the one run."""
    listed = isinstance(values, list | tuple) and holds_runs(values)
    return list(values) if listed else [values]


def is_timed(index: Any) -> bool:
    """Whether a pandas index holds dates or durations."""
    return is_time(index.dtype) or index.inferred_type in ("date", "datetime")


def _is_timed(table: Any) -> bool:
    return has_index(table) and is_timed(table.index)


def index_times(values: Any) -> Any:
    """The date or duration index of a table, or of each in a list; else None."""
    tables = each_run(unwrapped(values, "x"))
    timed = [_is_timed(table) for table in tables]
    if not any(timed):
        return None
    if not all(timed):
        raise ValueError(
            f"Run [{timed.index(True)}] has a time index, but run "
            f"[{timed.index(False)}] has none. Give all of them one, or pass t=."
        )
    indexes = [table.index for table in tables]
    return (
        indexes if len(tables) > 1 or isinstance(values, list | tuple) else indexes[0]
    )


def _first_jump(index: Any) -> int | None:
    """The first row at which an integer index breaks its stride."""
    if index.dtype.kind not in "iu" or len(index) < 3:
        return None
    strides = np.diff(index.to_numpy(float, na_value=np.nan))
    jumps = np.flatnonzero(strides != np.sort(strides)[(len(strides) - 1) // 2])
    return int(jumps[0]) + 1 if len(jumps) else None


def require_same_rows(
    x: Any, other: Any, name: str, *, from_start: bool = False
) -> None:
    """Rows are paired by position, so refuse indexes that show this to be wrong.

    With ``from_start``, ``other`` goes on beyond ``x``, and must not start there.
    """
    remedy = f"Align them, e.g. {name}.reindex(x.index)."
    if from_start:
        remedy = f"{name} needs a row for each row of the past, then those to forecast."
    for tables in zip(each_run(x), each_run(other), strict=False):
        if not all(map(has_index, tables)):
            continue
        ours, theirs = (table.index for table in tables)
        timed = all(map(_is_timed, tables))
        counted = from_start and ours.dtype.kind in "iu" and theirs.dtype.kind in "iu"
        follows = counted and len(theirs) and theirs[0] == ours[-1] + 1
        # One was filtered or shuffled without the other.
        if not (timed or follows) and not any(
            _first_jump(part) and part.isin(whole).all()
            for part, whole in ((ours, theirs), (theirs, ours))
        ):
            continue
        shared = min(len(ours), len(theirs))
        ours, theirs = ours[:shared], theirs[:shared]
        differs = np.asarray(ours != theirs)
        rows = np.flatnonzero(differs & ~np.asarray(ours.isna() & theirs.isna()))
        if len(rows):
            raise ValueError(
                f"x and {name} have different {'times' if timed else 'indexes'}: row "
                f"{rows[0]} is at {ours[rows[0]]} in x and at {theirs[rows[0]]} in "
                f"{name}. {remedy}"
            )


def warn_of_unused_index(x: Any, step_given: bool) -> None:
    """Without times, rows count as evenly spaced. Say so if the index disagrees."""
    for index in (table.index for table in each_run(x) if has_index(table)):
        if row := _first_jump(index):
            return warn(
                f"The index of x jumps from {index[row - 1]} to {index[row]} at row "
                f"{row}, but the rows are fitted as one evenly spaced run. Keep "
                "missing rows as NaN, pass separate runs as a list, or pass t=. If "
                "the index means nothing, use reset_index(drop=True)."
            )
        if index.nlevels > 1 and index.droplevel(-1).nunique() > 1:
            return warn(
                "x has a MultiIndex, but its rows are fitted as one evenly spaced "
                "run. Pass separate runs as a list, e.g. from groupby(level=0)."
            )
        if index.dtype.kind not in "iu" and len(index) and not step_given:
            return warn(
                "The index of x holds neither dates nor durations, so it is not used "
                "as t and the step is 1. Pass t=x.index or dt=, or parse the dates."
            )


def step_of_pairs(x: Any, y: Any) -> float | None:
    """The time from ``x`` to ``y``, where their indexes give it."""
    steps = []
    for before, after in zip(each_run(x), each_run(y), strict=False):
        if not (_is_timed(before) and _is_timed(after) and len(before) == len(after)):
            return None
        start, stop = np.split(seconds(before.index.append(after.index)), 2)
        # x.shift(-1) keeps the index of x.
        steps.append(stop - start if (stop != start).any() else np.diff(start))
    found = np.concatenate(steps)
    if not len(found):
        return None
    if not (found.min() > 0 and np.allclose(found, found.mean(), 1e-6, 0)):
        raise ValueError(
            f"By their indexes, the rows of y are from {found.min():.6g} to "
            f"{found.max():.6g} s after those of x, but snapshot pairs need one "
            "positive step. Pass whole runs as fit(x), or set the step with dt=."
        )
    return float(found.mean())


def continued_index(index: Any, count: int, dt: float, *, even: bool) -> Any:
    """The index followed by ``count`` more rows; None if it has no such order.

    With ``even``, no step may be skipped, as business days do at a weekend.
    """
    pandas, ahead = optional_module("pandas"), np.arange(1, count + 1)
    if not is_timed(index):
        if index.dtype.kind not in "iuf":
            return None
        whole = index.dtype.kind != "f"
        stride = np.median(np.diff(index)) if len(index) > 1 else 1 if whole else dt
        later = index[-1] + ahead * (round(stride) if whole else stride)
        return index.append(pandas.Index(later, name=index.name))
    if isinstance(index, pandas.PeriodIndex):
        later = pandas.period_range(index[-1], periods=count + 1, name=index.name)
        return index.append(later[1:])
    index = index if is_time(index.dtype) else pandas.DatetimeIndex(index)
    # A frequency follows the calendar and the clock's changes, if it is the model's.
    frequency = index.freq or (len(index) > 2 and index.inferred_freq)
    if frequency and index.dtype.kind == "M":
        # A spare row, so that a forecast made on a Friday meets an ordinary step.
        later = pandas.date_range(index[-1], periods=count + 2, freq=frequency)
        is_step = whole_steps(seconds(later), dt) == 1
        if is_step.all() if even else is_step.any():
            return index.append(later[1:-1].rename(index.name))
    months = dt / MONTH
    if index.dtype.kind == "M" and months > 0.5 and abs(months - round(months)) < 1e-9:
        offset = (
            pandas.offsets.MonthEnd
            if index[-1].is_month_end
            else lambda k: pandas.DateOffset(months=k)
        )
        later = pandas.DatetimeIndex(
            [index[-1] + offset(int(k)) for k in ahead * round(months)]
        )
        return index.append(later.rename(index.name))
    later = index[-1] + pandas.to_timedelta(ahead * dt, unit="s")
    return index.append(later.rename(index.name))
