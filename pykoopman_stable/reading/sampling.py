"""Times that are even but for jitter and missing rows, as a model of rows needs."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..core.arrays import Array
from ..core.checks import are_even
from ..core.errors import warn
from ..core.runs import Record
from ..core.series import STEP_JITTER, whole_steps

# Up to this share of the steps may be anything, as when a logger restarts.
_ODD = 0.1


def is_regular(counts: Array) -> bool:
    """Whether these ``whole_steps`` are those of even times, with jitter and gaps."""
    return bool((counts == 1).any() and (counts == 0).mean() <= _ODD)


def _steps(record: Record, step: float) -> tuple[Array, Array]:
    """The known steps of all the runs, and their ``whole_steps``."""
    times = np.concatenate([np.r_[run.t, np.nan] for run in record.runs])
    known = ~np.isnan(steps := np.diff(times))
    return steps[known], whole_steps(times, step)[known]


def regular_step(record: Record) -> float | None:
    """The spacing of the rows, if it is even but for jitter and gaps."""
    if record.even:
        return record.step
    steps, counts = _steps(record, record.step)
    return float(steps[counts == 1].mean()) if is_regular(counts) else None


def split_at_skips(record: Record, step: float, *, snap: bool) -> Record:
    """Cut the runs wherever two rows are not one ``step`` apart.

    With ``snap``, any jitter that remains is ignored.
    """
    if record.runs[0].t is None or record.form != "series":
        return record
    (steps, counts), show = _steps(record, step), record.schema.duration
    if len(steps) and not (is_regular(counts) if snap else (counts == 1).any()):
        raise ValueError(
            f"This model needs evenly spaced times, in even steps of {show(step)}, but "
            f"the steps range from {show(steps.min())} to {show(steps.max())}, and "
            f"{(counts != 1).mean():.0%} are over {STEP_JITTER:.0%} off. Resample the "
            "data, or use observables without a past, which take any times."
        )
    if n_cuts := int((counts != 1).sum()):
        warn(
            f"The times skip or stall at {n_cuts} place(s): each is a gap, and the "
            "samples on its two sides are fitted as separate runs. If each row is one "
            "step, use reset_index(drop=True) and no t."
        )
    pieces = [
        run.rows(start, stop)
        for run in record.runs
        for cuts in [np.flatnonzero(whole_steps(run.t, step) != 1) + 1]
        for start, stop in pairwise([0, *cuts, len(run)])
    ]
    kept = steps[counts == 1]
    is_even = not len(kept) or are_even(kept, np.concatenate([r.t for r in pieces]))
    if record.even or not (snap or is_even):
        return record.with_runs(pieces)
    dt = step if record.dt == record.step else record.dt
    return replace(record, runs=tuple(pieces), step=step, dt=dt, even=True)
