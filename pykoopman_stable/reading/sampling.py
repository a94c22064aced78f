"""Times that are even but for jitter and missing rows, as a model of rows needs."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..data.runs import Record
from ..model.arrays import Array
from ..model.errors import warn

# A step within this share of a whole number of steps counts as that number.
_JITTER = 0.25
# Up to this share of the steps may be anything, as when a logger restarts.
_ODD = 0.1


def whole_steps(times: Array, step: float) -> Array:
    """How many steps lie between successive times; 0 where it is no whole number."""
    ratios = np.diff(times) / step
    return np.where(abs(ratios - ratios.round()) <= _JITTER, ratios.round(), 0).astype(
        int
    )


def evenly_sampled(record: Record) -> Record:
    """The record with jitter ignored, and its runs cut wherever rows are missing."""
    if record.even:
        return record
    counts = [whole_steps(run.t, record.step) for run in record.runs]
    steps = np.concatenate([np.diff(r.t) for r in record.runs])
    whole = np.concatenate(counts)
    if (whole == 0).mean() > _ODD or not (whole == 1).any():
        raise ValueError(
            f"History needs evenly spaced times, but the steps range from "
            f"{steps.min():.6g} to {steps.max():.6g}, and {(whole == 0).mean():.0%} "
            f"are over {_JITTER:.0%} off a multiple of the median, {record.step:.6g}. "
            "Resample the data, or use other observables, which take uneven times."
        )
    if n_cuts := int((whole != 1).sum()):
        warn(
            f"The times skip or stall at {n_cuts} place(s): each is a gap, and the "
            "samples on its two sides are fitted as separate runs. If each row is one "
            "step, as with trading days, use reset_index(drop=True) and no t."
        )
    pieces = [
        replace(run.rows(start, stop), t=None)
        for run, count in zip(record.runs, counts, strict=True)
        for start, stop in pairwise([0, *np.flatnonzero(count != 1) + 1, len(run)])
    ]
    step = float(steps[whole == 1].mean())
    dt = step if record.dt == record.step else record.dt
    return replace(record, runs=tuple(pieces), step=step, dt=dt, even=True)


def require_rows_are_steps(times: Array, step: float, name: str, gaps: bool) -> Array:
    """The tick of each time, or an error unless they are the model's own steps."""
    counts = whole_steps(times, step)
    if len(counts) and not (counts.min() == 1 and (gaps or counts.max() == 1)):
        row = int(np.argmax(counts != 1 if counts.min() or not gaps else counts == 0))
        raise ValueError(
            f"This model works in even steps of {step:.6g}, but rows {row} and "
            f"{row + 1} of {name} are {times[row + 1] - times[row]:.6g} apart (dates "
            f"count in seconds). Resample {name}, or refit at its step."
        )
    return np.r_[0, np.cumsum(counts)]
