"""Fit the autoregression of a log that has holes, by stochastic EM.

Each round fills the holes with a draw, and regresses on the result. A draw has the
variance that the mean lacks, so what is fitted to it is not too smooth.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ..core.arrays import Array, column_norms
from ..core.runs import spread_stretches
from ..core.scaling import Scaling
from .arx import fading_regression, select_arx_order, with_free_level
from .autoregression import LEAST_VARIANCE, Autoregression
from .signals import Signals

_MOST_ROWS, _MOST_ORDER, _MOST_NUMBERS = 2**14, 32, 384
_MOST_ROUNDS, _ROUNDS_FOR_EACH_ORDER = 96, 4
# A restart is this many times as surprising as the median row.
_JUMP = 100


def noise_for(rows: Array, seed: Any, count: int = 1) -> Array:
    """Seeded standard normal numbers, for each NaN of ``rows``."""
    return np.random.default_rng(seed).normal(size=(count, np.isnan(rows).sum()))


def _interpolated(rows: Array) -> Array:
    """Join the readings of each column by lines. An empty column is zero."""
    rows, places = rows.copy(), np.arange(len(rows))
    for column, known in zip(rows.T, ~np.isnan(rows.T), strict=True):
        column[:] = (
            np.interp(places, places[known], column[known]) if known.any() else 0
        )
    return rows


def _most_order(runs: list[Array]) -> int:
    """The order must leave half the longest run, and four readings for each weight."""
    lengths, width = np.array([len(run) for run in runs]), runs[0].shape[1]
    share = np.median(1 - np.isnan(np.vstack(runs)).mean(axis=0))
    orders = np.arange(1, min(_MOST_ORDER, _MOST_NUMBERS // width) + 1)
    counts = np.maximum(lengths - orders[:, None], 0).sum(axis=1)
    allowed = (4 * orders * width <= share * counts) & (2 * counts >= lengths.sum())
    return int(orders[allowed].max(initial=1))


def _signals(runs: list[Array]) -> Signals:
    return Signals(tuple(runs), np.ones(runs[0].shape[1]), True)


def _regressed(runs: list[Array], order: int, n_outputs: int) -> Autoregression:
    """Regress whole runs of standardised rows on their pasts."""
    signals, width = _signals(runs), runs[0].shape[1]
    moments = signals.moments(signals.everything, order)
    mean, gram = moments.centred(True)
    weights = fading_regression(gram, width, width, moments.count - 1)
    taps = np.hstack([np.eye(width), -weights])
    # Where columns give each other exactly, rounding can make a variance negative.
    variances, axes = np.linalg.eigh(taps @ gram @ taps.T / moments.count)
    noise = (axes * (abs(variances) + LEAST_VARIANCE)) @ axes.T
    # With the inputs first, the outputs' residuals are those given the inputs.
    turn = np.roll(np.arange(width), -n_outputs)
    root = np.linalg.cholesky(noise[np.ix_(turn, turn)])
    taps = solve_triangular(root, taps[turn], lower=True)[np.argsort(turn)]
    past = np.arange(width, len(mean)).reshape(order, width)[::-1].ravel()
    # Few rows show a covariance badly, so its weakest directions count for less.
    floor = LEAST_VARIANCE + np.diag(noise) * len(past) / moments.count
    return Autoregression(
        Scaling(np.zeros(width), np.ones(width)),
        taps.reshape(width, -1, width).swapaxes(0, 1),
        taps @ mean,
        mean[past],
        gram[np.ix_(past, past)] / moments.count + np.diag(np.tile(floor, order)),
    )


def _in_differences(runs: list[Array], order: int, n_outputs: int) -> Autoregression:
    """Regress the changes from row to row, so that the rows' level does not matter."""
    changes = [np.diff(run, axis=0) for run in runs if len(run) > 1]
    scale = column_norms(rows := np.vstack(changes)) / np.sqrt(len(rows))
    found = _regressed([c / scale for c in changes], max(order - 1, 1), n_outputs)
    taps = np.diff(np.pad(found.taps / scale, ((1, 1), (0, 0), (0, 0))), axis=0)
    first = _regressed(runs, len(taps) - 1, n_outputs)
    covariance = with_free_level(first.covariance, len(scale))
    return replace(first, taps=taps, level=found.level, covariance=covariance)


def fit_autoregression(
    runs: list[Array], n_outputs: int, *, drifts: bool = False
) -> Autoregression:
    """Fit runs of outputs and inputs, in which NaN marks a missing cell."""
    parts = spread_stretches([len(run) for run in runs], _MOST_ROWS)
    known = [column[~np.isnan(column)] for column in np.vstack(runs).T]
    centre = np.array([c[0] + (c - c[0]).mean() for c in known])
    spreads = [c[:, None] - mean for c, mean in zip(known, centre, strict=True)]
    scale = np.concatenate([column_norms(c) / np.sqrt(len(c)) for c in spreads])
    runs = [(runs[run][start:stop] - centre) / scale for run, start, stop in parts]
    shares = 1 - np.isnan(np.vstack(runs)).mean(axis=0)
    whole, most = [*map(_interpolated, runs)], _most_order(runs)
    regress = _in_differences if drifts else _regressed
    if shares.min() == 1:
        model = regress(whole, select_arx_order(_signals(whole), most), n_outputs)
        return replace(model, scaling=Scaling(centre, scale))
    # Each round keeps as much of the last one's error as is missing.
    n_rounds = int(
        min(_ROUNDS_FOR_EACH_ORDER * (3 + 2 / max(shares.min(), 0.01)), _MOST_ROUNDS)
    )
    rng = np.random.default_rng(0)
    for count in range(n_rounds):
        if count % _ROUNDS_FOR_EACH_ORDER == 0:
            # Draws bear out the model that made them, so it grows only from below.
            longest = min(4 << count // _ROUNDS_FOR_EACH_ORDER, most)
            order = select_arx_order(_signals(whole), longest, shares.clip(0.01))
        model = regress(whole, order, n_outputs)
        whole = [model.filled(run, noise_for(run, rng))[0] for run in runs]
    return replace(model, scaling=Scaling(centre, scale))


def with_held_inputs(rows: Array, n_outputs: int) -> Array:
    """Fill each hole of an input that moves in steps, if it is equal on both sides."""
    rows = rows.copy()
    for column in rows.T[n_outputs:]:
        known = np.flatnonzero(~np.isnan(column))
        is_same = np.diff(column[known]) == 0
        if len(known) < len(column) and 2 * is_same.sum() > len(known):
            inner, counts = slice(known[0], known[-1]), np.diff(known)
            held = np.where(is_same, column[known[:-1]], np.nan).repeat(counts)
            column[inner] = np.where(np.isnan(held), column[inner], held)
    return rows


def restarts(runs: list[Array], model: Autoregression, n_outputs: int) -> list[Array]:
    """For each run, the spans of blank rows that its outputs jump across.

    A row of NaN may stand between two experiments, which filling would join.
    """
    means = [model.expected(run) for run in runs]
    surprises = [(model.residuals(m)[:, :n_outputs] ** 2).sum(axis=1) for m in means]
    blanks = [np.isnan(run[:, :n_outputs]).all(axis=1) for run in runs]
    usual = np.concatenate([s[model.order :] for s in surprises])
    middle, high = np.quantile(usual, [0.5, 0.9]) if len(usual) else (np.inf, np.inf)
    found = []
    for surprise, blank in zip(surprises, blanks, strict=True):
        spans = np.flatnonzero(np.diff(np.r_[0, blank, 0])).reshape(-1, 2)
        spans = spans[(spans[:, 0] > 0) & (spans[:, 1] < len(surprise))]
        totals = np.r_[0, surprise.cumsum()]
        across = totals[spans[:, 1] + 1] - totals[spans[:, 0]]
        found.append(spans[across > max(_JUMP * middle, _JUMP / 5 * high)])
    return found
