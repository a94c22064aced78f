"""Runs of standardised outputs and inputs, and the moments of their pasts.

A *past* is some consecutive rows laid end to end, the newest first.
"""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.runs import Stretch, spread_stretches
from ..core.storage import load, map_reduce, row_blocks

# Keeps the conditioning of a past on nearly repeated columns finite.
JITTER = 1e-10


def pasts(rows: Array, ends: Array, n_past: int) -> Array:
    """The past before each row of ``ends``, shape (len(ends), n_past * width)."""
    return rows[ends[:, None] - 1 - np.arange(n_past)].reshape(len(ends), -1)


@dataclass(frozen=True)
class Moments:
    """The sum and the Gram matrix of ``count`` pasts."""

    count: int
    total: Array
    gram: Array

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*map(operator.add, vars(self).values(), vars(other).values()))

    def centred(self, intercept: bool) -> tuple[Array, Array]:
        """The mean, and the Gram matrix about it; without an intercept, about 0."""
        mean = self.total / self.count * intercept
        return mean, self.gram - self.count * np.outer(mean, mean)


def _block_moments(block: Any, n_rows: int) -> Moments:
    rows = load(block)
    width, count = rows.shape[1], len(rows) - n_rows + 1
    lagged = [rows[n_rows - 1 - lag :][:count] for lag in range(n_rows)]
    gram = np.empty((n_rows * width,) * 2)
    gram[:width] = np.hstack([lagged[0].T @ part for part in lagged])
    gram[width:, :width] = gram[:width, width:].T
    # One more lag on both sides gains a row at the start, and loses one at the end.
    gained, lost = pasts(rows, np.array([n_rows - 1, len(rows)]), n_rows - 1)
    for at in range(0, len(gained), width):
        own = slice(at, at + width)
        change = np.outer(gained[own], gained) - np.outer(lost[own], lost)
        gram[at + width : at + 2 * width, width:] = gram[own, :-width] + change
    steps = (gained - lost).reshape(-1, width)
    total = np.cumsum(np.vstack([lagged[0].sum(axis=0), steps]), axis=0)
    return Moments(count, total.ravel(), gram)


@dataclass(frozen=True)
class Signals:
    """Each run has a column for each output, then one for each input.

    Attributes:
        relevance: How much each output counts in a forecast's error.
        direct: Whether an input may act on the outputs of its own row.
        observed: For each run, a mask of the outputs that were measured, not filled.
    """

    runs: tuple[Any, ...]
    relevance: Array
    intercept: bool
    direct: bool = True
    observed: tuple[Array, ...] | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.relevance)

    @property
    def width(self) -> int:
        return int(self.runs[0].shape[1])

    @property
    def weights(self) -> Array:
        """Those of a fit, in which unmeasured observables must keep their meaning."""
        return np.maximum(self.relevance / self.relevance.max(), 0.1)

    @property
    def everything(self) -> list[Stretch]:
        return [Stretch(index, 0, len(run)) for index, run in enumerate(self.runs)]

    def read_share(self, stretch: Stretch) -> Array | float:
        """The share of each row's outputs that were measured, as a column."""
        if self.observed is None:
            return 1.0
        run, start, stop = stretch
        return np.asarray(self.observed[run][start:stop].mean(axis=1, keepdims=True))

    def split(self, rows: Array) -> tuple[Array, Array]:
        """The outputs, and the inputs followed by the intercept's."""
        level = np.full((*rows.shape[:-1], 1), float(self.intercept))
        outputs, inputs = np.split(rows, [self.n_outputs], axis=-1)
        return outputs, np.concatenate([inputs, level], axis=-1)

    def moments(self, stretches: list[Stretch], n_past: int) -> Moments:
        """Those of each row of the stretches, followed by its past."""
        jobs = []
        for index, start, stop in stretches:
            run = self.runs[index][max(start - n_past, 0) : stop]
            for rows in row_blocks(run, len(run) - n_past):
                jobs.append((run[rows.start : rows.stop + n_past], n_past + 1))
        return map_reduce(_block_moments, jobs, operator.add)

    def sample(self, most: int) -> dict[Stretch, Array]:
        """In memory: all the runs, or evenly spread parts with about ``most`` rows."""
        parts = spread_stretches([len(run) for run in self.runs], most)
        return {at: load(self.runs[at.run][at.start : at.stop]) for at in parts}
