"""What the index of a table says about its rows."""

from typing import Any

import numpy as np

from ..core.errors import warn
from .columns import is_pandas, is_time
from .containers import Labelled, has_index
from .shapes import holds_runs
from .times import elapsed, stamps_of


def each_run(values: Any) -> list[Any]:
    """The members of a list of runs, or the one run."""
    listed = isinstance(values, list | tuple) and holds_runs(values)
    return list(values) if listed else [values]


def is_timed(index: Any) -> bool:
    """Whether a pandas index holds dates or durations."""
    return is_time(index.dtype) or index.inferred_type in ("date", "datetime")


def _axis(table: Any) -> str | None:
    if has_index(table) and is_timed(table.index):
        return "dates"
    if isinstance(table, Labelled) and table.has_times:
        return "coordinate"
    is_numeric = is_pandas(table) and table.index.dtype.kind in "iuf"
    return "index" if is_numeric and not hasattr(table.index, "step") else None


def time_axis(values: Any) -> str | None:
    """The kind of index that all the runs have, as in ``Schema.time_axis``."""
    kinds = [_axis(table) for table in each_run(values)]
    if "dates" in kinds and len(set(kinds)) > 1:
        other = next(run for run, kind in enumerate(kinds) if kind != "dates")
        raise ValueError(
            f"Run [{kinds.index('dates')}] has a time index, but run [{other}] has "
            "none. Give all of them one, or pass t=."
        )
    return kinds[0] if len(set(kinds)) == 1 else None


def indexes_of(values: Any) -> Any:
    """The index of a table, or a list with that of each."""
    return [run.index for run in values] if holds_runs(values) else values.index


def _first_jump(index: Any) -> int | None:
    """The first row at which an integer index breaks its stride."""
    if index.dtype.kind not in "iu" or len(index) < 3:
        return None
    strides = np.diff(index.to_numpy(float, na_value=np.nan))
    jumps = np.flatnonzero(strides != np.sort(strides)[(len(strides) - 1) // 2])
    return int(jumps[0]) + 1 if len(jumps) else None


def _first_difference(ours: Any, theirs: Any) -> int | None:
    ours, theirs = ours[: len(theirs)], theirs[: len(ours)]
    same = np.asarray(ours == theirs) | np.asarray(ours.isna() & theirs.isna())
    if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf" and len(ours) > 1:
        own, other = (
            index.to_numpy(float, na_value=np.nan) for index in (ours, theirs)
        )
        same |= abs(own - other) <= 0.01 * np.nanmedian(abs(np.diff(own)))
    return None if same.all() else int(same.argmin())


def require_same_rows(
    x: Any, other: Any, name: str, *, from_start: bool = False, skip: int = 0
) -> None:
    """Rows are paired by position, so refuse indexes that show this to be wrong.

    With ``from_start``, ``other`` goes on beyond ``x``, and must not start there.
    It has no rows for the first ``skip`` of ``x``.
    """
    remedy = f"Align them, e.g. {name}.reindex(x.index)."
    if from_start:
        remedy = f"{name} needs a row for each row of the past, then those to forecast."
    for tables in zip(each_run(x), each_run(other), strict=False):
        if not all(map(has_index, tables)):
            continue
        ours, theirs = tables[0].index[skip:], tables[1].index
        timed = {*map(_axis, tables)} in ({"dates"}, {"coordinate"})
        counted = from_start and ours.dtype.kind in "iu" and theirs.dtype.kind in "iu"
        follows = counted and len(ours) and len(theirs) and theirs[0] == ours[-1] + 1
        # One was filtered or shuffled without the other.
        is_changed = not timed and any(
            _first_jump(part) and part.isin(whole).all()
            for part, whole in ((ours, theirs), (theirs, ours))
        )
        is_wrong = timed or follows or is_changed
        is_doubtful = counted and ours.isin(theirs).all()
        if (is_wrong or is_doubtful) and (
            row := _first_difference(ours, theirs)
        ) is not None:
            message = (
                f"x and {name} have different {'times' if timed else 'indexes'}: row "
                f"{row} is at {ours[row]} in x and at {theirs[row]} in {name}. {remedy}"
            )
            if is_wrong:
                raise ValueError(message)
            warn(f"{message} The rows are paired by position all the same.")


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


def step_of_pairs(x: Any, y: Any, calendar: str | None) -> float | None:
    """The time from ``x`` to ``y``, where their indexes give it."""
    steps = []
    for before, after in zip(each_run(x), each_run(y), strict=False):
        if {_axis(before), _axis(after)} != {"dates"} or len(before) != len(after):
            return None
        both = stamps_of(before.index.append(after.index))
        start, stop = np.split(elapsed(both, calendar), 2)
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
