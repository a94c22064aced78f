"""ARX regression from lagged moments, and the standardised signals that it works on.

An ARX model regresses a row's outputs on that row's inputs and on a past. A *past* is
some consecutive rows laid end to end, the newest first, so it has ``n_past * width``
numbers. The regressions need only the Gram matrix of ``[row, past]``, which is summed
block by block, so the data need not fit in memory.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.runs import Stretch, spread_stretches
from ..core.scaling import centre_and_scale
from ..core.storage import LazyRows, load, map_reduce, row_blocks, standardise_lazily
from ..optim.statistics import evidence_costs

# The least weight of an output in a fit, beside that of the most relevant one.
_LEAST_WEIGHT = 0.1
# By how many decades the prior's variance may fall over the length of the past.
_PRIOR_DECADES = (0.0, 1.5, 3.0, 6.0)
# Ridge strengths, relative to the strongest direction, from rounding error upwards.
_RIDGE_STRENGTHS = 10 ** np.arange(-14, 2, 0.25)
# The variance of a level that is not known, beside standardised rows.
_FREE_LEVEL_VARIANCE = 1e4
# Added to the variances of a past, so that nearly repeated columns can be inverted.
JITTER = 1e-10


def stack_pasts(rows: Array, ends: Array, n_past: int) -> Array:
    """The past before each row of ``ends``, shape (len(ends), n_past * width)."""
    return rows[ends[:, None] - 1 - np.arange(n_past)].reshape(len(ends), -1)


@dataclass(frozen=True)
class LaggedMoments:
    """The first two moments of some rows, each followed by its past.

    Adding two pools their samples.

    Attributes:
        count: The number of samples.
        total: Their sum, shape (size,) with ``size = (n_past + 1) * width``.
        gram: The sum of their outer products, shape (size, size).
    """

    count: int
    total: Array
    gram: Array

    def __add__(self, other: "LaggedMoments") -> "LaggedMoments":
        return LaggedMoments(
            self.count + other.count, self.total + other.total, self.gram + other.gram
        )

    def centred(self, intercept: bool) -> tuple[Array, Array]:
        """The mean, and the Gram matrix about it; without an intercept, about 0."""
        mean = self.total / self.count * intercept
        return mean, self.gram - self.count * np.outer(mean, mean)


def _block_moments(block: Any, n_rows: int) -> LaggedMoments:
    """The moments of every ``n_rows`` consecutive rows of a block.

    The Gram matrix is nearly block Toeplitz. Only its first block row is multiplied
    out, and each later one follows from the one above.
    """
    rows = load(block)
    width, count = rows.shape[1], len(rows) - n_rows + 1
    lagged = [rows[n_rows - 1 - lag :][:count] for lag in range(n_rows)]
    gram = np.empty((n_rows * width,) * 2)
    gram[:width] = np.hstack([lagged[0].T @ part for part in lagged])
    gram[width:, :width] = gram[:width, width:].T
    # One more lag on both sides gains a row at the start, and loses one at the end.
    gained, lost = stack_pasts(rows, np.array([n_rows - 1, len(rows)]), n_rows - 1)
    for at in range(0, len(gained), width):
        above = slice(at, at + width)
        change = np.outer(gained[above], gained) - np.outer(lost[above], lost)
        gram[at + width : at + 2 * width, width:] = gram[above, :-width] + change
    steps = (gained - lost).reshape(-1, width)
    total = np.cumsum(np.vstack([lagged[0].sum(axis=0), steps]), axis=0)
    return LaggedMoments(count, total.ravel(), gram)


@dataclass(frozen=True)
class Signals:
    """Runs of standardised real outputs and inputs, without holes.

    Attributes:
        runs: Arrays or lazy rows, of shape (n_rows, width), with the outputs first.
        relevance: How much each output counts in a forecast's error, shape (n,).
        intercept: Whether models of them have a constant term.
        feedthrough: Whether an input may act on the outputs of its own row.
        observed: For each run, a mask of the outputs that were measured and not
            filled, shape (n_rows, n). None counts them all as measured.
    """

    runs: tuple[Any, ...]
    relevance: Array
    intercept: bool
    feedthrough: bool = True
    observed: tuple[Array, ...] | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.relevance)

    @property
    def width(self) -> int:
        """The number of outputs and inputs together."""
        return int(self.runs[0].shape[1])

    @property
    def weights(self) -> Array:
        """The outputs' weights in a fit, shape (n,).

        Unlike the ``relevance``, they have a floor, so that observables which are not
        measured keep their meaning.
        """
        return np.maximum(self.relevance / self.relevance.max(), _LEAST_WEIGHT)

    @property
    def whole_runs(self) -> list[Stretch]:
        """A stretch for each run, which covers all its rows."""
        return [Stretch(index, 0, len(run)) for index, run in enumerate(self.runs)]

    def observed_share(self, stretch: Stretch) -> Array | float:
        """The share of each row's outputs that were measured, as a column or as 1."""
        if self.observed is None:
            return 1.0
        run, start, stop = stretch
        return np.asarray(self.observed[run][start:stop].mean(axis=1, keepdims=True))

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Split the last axis into the n outputs, and the m inputs with a constant.

        The constant is 1 with an intercept, and 0 without.
        """
        constant = np.full((*rows.shape[:-1], 1), float(self.intercept))
        outputs, inputs = np.split(rows, [self.n_outputs], axis=-1)
        return outputs, np.concatenate([inputs, constant], axis=-1)

    def moments(self, stretches: list[Stretch], n_past: int) -> LaggedMoments:
        """Sum the moments of each row of the stretches that has a whole past.

        A past may reach back before the start of its stretch.
        """
        jobs = []
        for index, start, stop in stretches:
            run = self.runs[index][max(start - n_past, 0) : stop]
            for rows in row_blocks(run, len(run) - n_past):
                jobs.append((run[rows.start : rows.stop + n_past], n_past + 1))
        return map_reduce(_block_moments, jobs, operator.add)

    def sample(self, n_rows: int) -> dict[Stretch, Array]:
        """Load all the runs, or evenly spread parts with about ``n_rows`` in all."""
        parts = spread_stretches([len(run) for run in self.runs], n_rows)
        return {at: load(self.runs[at.run][at.start : at.stop]) for at in parts}

    def difference(self, scale: Array | None = None) -> tuple["Signals", Array]:
        """Take the changes from row to row, which makes each run one row shorter.

        Args:
            scale: What to divide them by, shape (width,); by default, their own size.

        Returns:
            The scaled changes, and the scale.
        """
        changes = partial(np.diff, axis=0)
        runs: list[Any] = [LazyRows(run, changes, 1, self.width) for run in self.runs]
        if scale is None:
            scale = centre_and_scale([run for run in runs if len(run)], False)[1]
        runs = [standardise_lazily(run, np.zeros(self.width), scale) for run in runs]
        if isinstance(self.runs[0], np.ndarray):
            runs = [load(run) for run in runs]
        return replace(self, runs=tuple(runs), observed=None), scale


def _ridge_by_evidence(
    gram: Array, cross: Array, squares: Array, n_samples: int
) -> tuple[float, Array]:
    """Fit each output by ridge regression, at the strength of its best evidence.

    Args:
        gram, cross: ``X^T X`` and ``X^T Y``, for regressors ``X`` and outputs ``Y``.
        squares: The sum of squares of each output, shape (n,).

    Returns:
        Minus twice the log evidence of all the outputs, and the weights, which have
        the shape of ``cross``.
    """
    values, vectors = np.linalg.eigh(gram)
    values, along = np.maximum(values, 0), vectors.T @ cross
    ridges = (values[-1] or 1.0) * _RIDGE_STRENGTHS
    costs = evidence_costs(values, along, squares, n_samples, ridges)
    best = ridges[costs.argmin(axis=0)]
    return float(costs.min(axis=0).sum()), vectors @ (along / (values[:, None] + best))


def fit_arx(
    gram: Array, n_outputs: int, width: int, n_samples: int, feedthrough: bool = True
) -> Array:
    """Fit an ARX model under a Gaussian prior whose variance decays with the lag.

    This is regularised ARX with a diagonal, exponentially decaying kernel. The
    marginal likelihood chooses the rate of decay, and each output's ridge.

    Args:
        gram: The centred Gram matrix of ``[row, past]``.
        n_samples: The number of samples in it, less one for a fitted mean.
        feedthrough: If not, the row's own inputs get no weight.

    Returns:
        The weights from ``[inputs, past]`` to the outputs, shape
        (n, m + n_past * width).
    """
    n, n_past = n_outputs, len(gram) // width - 1
    lags = np.arange(n, len(gram))[:, None] // width
    squares, fits = np.maximum(gram.diagonal()[:n], 0), []
    for decades in _PRIOR_DECADES if n_past > 1 else _PRIOR_DECADES[:1]:
        deviation = 10 ** (-decades * np.maximum(lags - 1, 0) / n_past / 2)
        if not feedthrough:
            deviation[lags == 0] = 0
        own, cross = deviation * gram[n:, n:] * deviation.T, deviation * gram[n:, :n]
        cost, weights = _ridge_by_evidence(own, cross, squares, n_samples)
        fits.append((cost, (deviation * weights).T))
    return min(fits, key=lambda fit: fit[0])[1]


def select_arx_order(signals: Signals, longest: int, shares: Any = 1.0) -> int:
    """Find the length of past with the least final prediction error (Akaike's FPE).

    For ``d`` weights and ``k`` samples, that is ``RSS (k + d) / (k - d)``. The outputs'
    logarithms of it are summed, weighted by their squared relevance.

    Args:
        longest: The longest past to consider. The shortest is 1.
        shares: The share of each output's rows that were measured. Filled rows tell
            nothing, so they do not count as samples.
    """
    moments = signals.moments(signals.whole_runs, longest)
    n, width = signals.n_outputs, signals.width
    gram = moments.centred(signals.intercept)[1]
    floor = 1e-10 * (moments.gram.diagonal().max() or 1.0)
    # With the outputs last, one Cholesky factor holds the fits of every length.
    outputs_last = np.roll(gram, (-n, -n), (0, 1))
    root = np.linalg.cholesky(outputs_last + floor * np.eye(len(gram)))
    residual_squares = np.cumsum(root[-n:, ::-1] ** 2, axis=1)[:, ::-1]
    n_weights = np.arange(1, longest + 1) * width + width - n
    n_samples = moments.count * np.reshape(shares, (-1, 1))
    n_spare = np.maximum(n_samples - n_weights, 1)
    errors = residual_squares[:, n_weights] * (n_samples + n_weights) / n_spare
    return int((signals.relevance**2 @ np.log(errors)).argmin()) + 1


def with_free_level(covariance: Array, width: int) -> Array:
    """Widen the covariance of rows end to end, so each column may lie at any level."""
    n_rows = len(covariance) // width
    return covariance + _FREE_LEVEL_VARIANCE * np.tile(np.eye(width), (n_rows, n_rows))
