"""ARX regression: its weights under a fading prior, and the choice of its order."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..optim.statistics import evidence_costs
from .signals import Signals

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
