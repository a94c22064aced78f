"""ARX regression: its weights under a fading prior, and the choice of its order."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.runs import Stretch, thinned
from ..core.storage import fold, load, row_blocks
from ..optim.evidence import evidence_costs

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
        return fold(_block_moments, jobs, operator.add)

    def sample(self, most: int) -> dict[Stretch, Array]:
        """In memory: all the runs, or evenly spread parts with about ``most`` rows."""
        parts = thinned([len(run) for run in self.runs], most)
        return {at: load(self.runs[at.run][at.start : at.stop]) for at in parts}


# By how many decades the prior's variance may fall over the length of the past.
_FADES = (0.0, 1.5, 3.0, 6.0)


# Ridge strengths, relative to the strongest direction, from rounding error upwards.
_STRENGTHS = 10 ** np.arange(-14, 2, 0.25)


def _ridge(
    gram: Array, cross: Array, squares: Array, count: int
) -> tuple[float, Array]:
    """Minus twice the log evidence, and the weights, at each output's best ridge."""
    values, vectors = np.linalg.eigh(gram)
    values, along = np.maximum(values, 0), vectors.T @ cross
    ridges = (values[-1] or 1.0) * _STRENGTHS
    costs = evidence_costs(values, along, squares, count, ridges)
    best = ridges[costs.argmin(axis=0)]
    return float(costs.min(axis=0).sum()), vectors @ (along / (values[:, None] + best))


def fading_regression(
    gram: Array, n_outputs: int, width: int, count: int, direct: bool = True
) -> Array:
    """Regress a row's outputs on ``[its inputs, its past]``, from their Gram matrix.

    The prior fades with the lag, at the rate of the best evidence. Unless ``direct``,
    the row's own inputs get no weight.
    """
    p, n_past = n_outputs, len(gram) // width - 1
    lags = np.arange(p, len(gram))[:, None] // width
    squares, tries = np.maximum(gram.diagonal()[:p], 0), []
    for fade in _FADES if n_past > 1 else _FADES[:1]:
        prior = 10 ** (-fade * np.maximum(lags - 1, 0) / n_past / 2)
        prior *= direct | (lags > 0)
        parts = prior * gram[p:, p:] * prior.T, prior * gram[p:, :p]
        cost, weights = _ridge(*parts, squares, count)
        tries.append((cost, (prior * weights).T))
    return min(tries, key=lambda found: found[0])[1]


def select_arx_order(signals: Signals, longest: int, shares: Any = 1.0) -> int:
    """The length of past that predicts one step best, by Akaike's final error.

    ``shares`` of each output's rows were measured, and the others tell nothing.
    """
    moments = signals.moments(signals.everything, longest)
    p = signals.n_outputs
    width = signals.width
    gram = moments.centred(signals.intercept)[1]
    floor = 1e-10 * (moments.gram.diagonal().max() or 1.0)
    # One Cholesky factor holds the regressions on pasts of every length.
    root = np.linalg.cholesky(
        np.roll(gram, (-p, -p), (0, 1)) + floor * np.eye(len(gram))
    )
    left = np.cumsum(root[-p:, ::-1] ** 2, axis=1)[:, ::-1]
    sizes = np.arange(1, longest + 1) * width + width - p
    counts = moments.count * np.reshape(shares, (-1, 1))
    spare = np.maximum(counts - sizes, 1)
    costs = signals.relevance**2 @ np.log(left[:, sizes] * (counts + sizes) / spare)
    return int(costs.argmin()) + 1


# The variance of a level that is not known, beside standardised rows.
_ANY_LEVEL = 1e4


def with_free_level(covariance: Array, width: int) -> Array:
    """The covariance of rows end to end, if each column may lie at any level."""
    n_rows = len(covariance) // width
    return covariance + _ANY_LEVEL * np.tile(np.eye(width), (n_rows, n_rows))
