"""Check what the indexes of tables say about their rows.

Rows are always paired by position, and never aligned by label. The checks here refuse,
or warn of, the cases in which the indexes show that this is not what the user meant.
"""

from typing import Any

import numpy as np

from ..core.messages import warn
from .calendars import elapsed_time
from .table import RunTables, Table
from .times import stamps_from_index

# Two numeric labels are the same if they differ by at most this share of a step.
_LABEL_TOLERANCE = 0.01
# The steps of snapshot pairs may differ by this share, for the rounding of their dates.
_PAIR_STEP_TOLERANCE = 1e-6


def require_all_or_none_dated(x: RunTables) -> None:
    """Refuse runs of which only some have an index of dates or durations."""
    is_dated = [table.time_axis == "dates" for table in x.tables]
    if any(is_dated) and not all(is_dated):
        raise ValueError(
            f"Run [{is_dated.index(True)}] has a time index, but run "
            f"[{is_dated.index(False)}] has none. Give all of them one, or pass t=."
        )


def require_same_rows(
    x: list[Table],
    others: list[Table],
    name: str,
    *,
    goes_beyond: bool = False,
    skip: int = 0,
) -> None:
    """Refuse tables whose indexes show that their rows are not those of ``x``.

    Indexes may well differ, as after ``reset_index``. A difference is refused only if
    both indexes are times, or if one table is the other with rows dropped or shuffled.

    Args:
        x: The table of each run of the states.
        others: The table of each run of the argument called ``name``.
        goes_beyond: Whether the others go on after ``x``, with the rows to forecast.
            Integer labels that start just after the end of ``x`` are then refused too.
            If they hold all the labels of ``x``, but in other rows, there is a warning.
        skip: How many of the first rows of ``x`` the others leave out.
    """
    for table, other in zip(x, others, strict=False):
        if table.index is None or other.index is None:
            continue
        ours, theirs = table.index[skip:], other.index
        axis = table.time_axis
        are_times = axis == other.time_axis and axis in ("dates", "coordinate")
        is_wrong = (
            are_times or _is_selection(ours, theirs) or _is_selection(theirs, ours)
        )
        is_doubtful = False
        if goes_beyond and ours.dtype.kind in "iu" and theirs.dtype.kind in "iu":
            lacks_past = len(ours) and len(theirs) and theirs[0] == ours[-1] + 1
            is_wrong = is_wrong or bool(lacks_past)
            is_doubtful = ours.isin(theirs).all()
        row = _first_difference(ours, theirs) if is_wrong or is_doubtful else None
        if row is None:
            continue
        remedy = (
            f"{name} needs a row for each row of the past, then those to forecast."
            if goes_beyond
            else f"Align them, e.g. {name}.reindex(x.index)."
        )
        message = (
            f"x and {name} have different {'times' if are_times else 'indexes'}: row "
            f"{row} is at {ours[row]} in x and at {theirs[row]} in {name}. {remedy}"
        )
        if is_wrong:
            raise ValueError(message)
        warn(f"{message} The rows are paired by position all the same.")


def warn_of_unused_index(x: RunTables, *, has_step: bool) -> None:
    """Warn, once, if an index suggests that the rows are not one evenly spaced run.

    It is for fits without times. The signs are a jump in an integer index, several
    groups in a MultiIndex, and labels that are not integers.

    Args:
        has_step: Whether ``dt`` was given, which excuses the last of these.
    """
    for index in (table.index for table in x.tables if table.index is not None):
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
        if index.dtype.kind not in "iu" and len(index) and not has_step:
            return warn(
                "The index of x holds neither dates nor durations, so it is not used "
                "as t and the step is 1. Pass t=x.index or dt=, or parse the dates."
            )


def infer_pair_step(x: RunTables, y: RunTables, calendar: str | None) -> float | None:
    """Find the seconds from the rows of ``x`` to their next snapshots ``y``.

    Returns:
        The step; None unless each run has as many dates in ``y`` as in ``x``.

    Raises:
        ValueError: If the pairs do not all have the same positive step.
    """
    steps_by_run = []
    for before, after in zip(x.tables, y.tables, strict=False):
        are_dated = before.time_axis == after.time_axis == "dates"
        if not are_dated or len(before.index) != len(after.index):
            return None
        both = stamps_from_index(before.index.append(after.index))
        start, stop = np.split(elapsed_time(both, calendar), 2)
        # y = x.shift(-1) keeps the index of x, so its step is that of the rows.
        steps_by_run.append(stop - start if (stop != start).any() else np.diff(start))
    steps = np.concatenate(steps_by_run)
    if not len(steps):
        return None
    are_equal = np.allclose(steps, steps.mean(), rtol=_PAIR_STEP_TOLERANCE, atol=0)
    if not (steps.min() > 0 and are_equal):
        raise ValueError(
            f"By their indexes, the rows of y are from {steps.min():.6g} to "
            f"{steps.max():.6g} s after those of x, but snapshot pairs need one "
            "positive step. Pass whole runs as fit(x), or set the step with dt=."
        )
    return float(steps.mean())


def _first_jump(index: Any) -> int | None:
    """The first row at which an integer index departs from its median stride."""
    if index.dtype.kind not in "iu" or len(index) < 3:
        return None
    strides = np.diff(index.to_numpy(float, na_value=np.nan))
    usual = np.sort(strides)[(len(strides) - 1) // 2]
    jumps = np.flatnonzero(strides != usual)
    return int(jumps[0]) + 1 if len(jumps) else None


def _is_selection(part: Any, whole: Any) -> bool:
    """Whether the integer index ``part`` looks like ``whole``, filtered or shuffled."""
    return bool(_first_jump(part) and part.isin(whole).all())


def _first_difference(ours: Any, theirs: Any) -> int | None:
    """The first row at which two indexes differ, among the rows that both have."""
    ours, theirs = ours[: len(theirs)], theirs[: len(ours)]
    same = np.asarray(ours == theirs) | np.asarray(ours.isna() & theirs.isna())
    if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf" and len(ours) > 1:
        own = ours.to_numpy(float, na_value=np.nan)
        other = theirs.to_numpy(float, na_value=np.nan)
        same |= abs(own - other) <= _LABEL_TOLERANCE * np.nanmedian(abs(np.diff(own)))
    return None if same.all() else int(same.argmin())
