"""One run that is given to a fitted model, and the rows to forecast after it."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .arrays import Array, gaps_in

MAX_ENTRIES = 2**30


def require_steps(n_steps: Any, width: int) -> int:
    """``n_steps``, if that many rows of ``width`` numbers can be asked for."""
    if not isinstance(n_steps, Integral) or n_steps < 1:
        raise ValueError(f"n_steps must be a positive integer, not {n_steps!r}.")
    if int(n_steps) * width > MAX_ENTRIES:
        raise ValueError(
            f"n_steps={n_steps} needs {int(n_steps) * width:.3g} numbers, and the "
            f"limit is {MAX_ENTRIES:.3g}. Take {MAX_ENTRIES // width} steps at most."
        )
    return int(n_steps)


@dataclass(frozen=True)
class Series:
    """One run in memory, with NaN for what is not known.

    All but ``x`` may go on beyond it, over the rows to forecast.

    Attributes:
        skips: For each step, whether rows that the model counts on are missing in it.
        stamps: The times as the user wrote them, if there were any.
        index: The labels of a table's rows.
    """

    x: Array
    u: Array
    times: Array
    skips: Array
    stamps: Any = None
    index: Any = None

    def broken(self, lag: int, *, with_inputs: bool = False) -> Array:
        """Which of the windows of ``lag + 1`` rows of ``x`` touch a gap."""
        missing = gaps_in(self.x) | (with_inputs & gaps_in(self.u[: len(self.x)]))
        rows, steps = (np.r_[0, np.cumsum(part)] for part in (missing, self.skips))
        first = np.arange(max(len(missing) - lag, 0))
        return (rows[first + lag + 1] > rows[first]) | (
            steps[first + lag] > steps[first]
        )

    def inputs_from(self, row: int) -> Array:
        """The inputs from a row on, which a forecast from there needs whole."""
        if (missing := gaps_in(self.u[row:])).any():
            place = self.place(row + int(missing.argmax()))
            raise ValueError(f"u contains NaN at {place}, which the forecast needs.")
        return self.u[row:]

    def place(self, row: int) -> str:
        """A row in words, with its time if it has one."""
        return f"row {row}" + ("" if self.stamps is None else f" ({self.stamps[row]})")


def whole_steps(times: Array, step: float) -> Array:
    """How many steps lie between successive times; 0 where it is no whole number."""
    ratios = np.diff(times) / step
    is_whole = abs(ratios - ratios.round()) <= STEP_JITTER
    return np.where(is_whole & (ratios > 0), ratios.round(), 0).astype(int)


# A step within this share of a whole number of steps counts as that number.
STEP_JITTER = 0.25
