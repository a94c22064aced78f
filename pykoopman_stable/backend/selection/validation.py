"""The one selection rule: forecast errors on blocks of rows that were held out.

Each third of the rows is forecast, from many origins, by a fit to the other two.
Errors are pooled in buckets of lead that double, and a score is the weighted mean of
their logarithms. Pooling all leads would let the hopeless long ones decide.
"""

from collections.abc import Callable, Hashable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from ...data.runs import Stretch
from ...model.arrays import Array
from ..problem.options import Horizon

Key = TypeVar("Key", bound=Hashable)
Fit = TypeVar("Fit")

_N_FOLDS = 3
_ORIGINS = 96
_LEADS = np.unique((2 ** np.arange(0, 16, 1 / 6)).astype(int))
_BUCKETS = np.log2(_LEADS).astype(int)
# How many leads each sampled one stands for.
_STANDS_FOR = 2.0**_BUCKETS / np.bincount(_BUCKETS)[_BUCKETS]
# Relative errors below this differ only by rounding and the stability margin.
_EXACT = 1e-6
_LEAST_ROWS = 4 * _N_FOLDS


class Probe:
    """The forecasts to make of a held-out stretch.

    Row ``rows[i, j]`` of it is forecast ``leads[j]`` steps ahead, by a forecast whose
    first row is ``origins[i]``.
    """

    def __init__(self, stretch: Stretch, n_origins: int) -> None:
        self.stretch, length = stretch, stretch.stop - stretch.start
        self.origins = np.unique(np.linspace(0, length - 1, n_origins).astype(int))
        self.leads = _LEADS[: np.searchsorted(_LEADS, length, "right")]
        rows = self.origins[:, None] + self.leads - 1
        self.rows = np.minimum(rows, length - 1)
        self.exists = rows < length

    def errors(self, residual: Array, waves: Array, shapes: Array, real: bool) -> Array:
        """The error of every forecast, shape (origin, lead, output).

        ``residual`` is that of one simulation of the whole stretch. Each forecast
        differs from it by a free response: ``waves`` (origin, lead, mode) times the
        ``shapes`` (output, mode).
        """
        free = (waves.reshape(-1, shapes.shape[1]) @ shapes.T).reshape(
            *self.rows.shape, -1
        )
        return residual[self.rows] - (free.real if real else free)


class Fold(NamedTuple):
    """``lateness`` is how far into their runs the held-out rows lie, from 0 to 1."""

    training: list[Stretch]
    probes: list[Probe]
    lateness: float


def blocked_folds(lengths: list[int], skip: int) -> list[Fold]:
    """Folds over runs, whose first ``skip`` rows only serve as a past; or none."""
    usable = np.maximum(np.array(lengths) - skip, 0)
    if usable.sum() < _LEAST_ROWS:
        return []
    folds, offsets = [], np.cumsum(usable) - usable
    for low, high in pairwise(np.linspace(0, usable.sum(), _N_FOLDS + 1).astype(int)):
        training, probes, lateness = [], [], 0.0
        for run, (length, offset) in enumerate(zip(lengths, offsets, strict=True)):
            start, stop = map(
                int, skip + np.clip([low - offset, high - offset], 0, usable[run])
            )
            if start == stop:
                training.append(Stretch(run, 0, length))
                continue
            training += [Stretch(run, 0, start), Stretch(run, stop, length)]
            count = 1 + _ORIGINS * (stop - start) // (high - low)
            probes.append(Probe(Stretch(run, start, stop), count))
            middle = ((start + stop) / 2 - skip) / usable[run]
            lateness += middle * (stop - start) / (high - low)
        training = [part for part in training if part.stop > part.start]
        folds.append(Fold(training, probes, lateness))
    return folds


class Score(NamedTuple):
    """A typical relative error, and that in each bucket of lead."""

    error: float
    by_lead: Array

    @property
    def is_exact(self) -> bool:
        """Whether no other candidate could do better."""
        return self.error <= 2 * _EXACT


def score(folds: list[Fold], errors: Callable[[int, Probe], Array]) -> Score:
    """From the relative ``errors`` of each fold's probes."""
    squares, counts = np.zeros((2, len(folds), _BUCKETS[-1] + 1))
    for index, fold in enumerate(folds):
        for probe in fold.probes:
            sampled = slice(len(probe.leads))
            weights = probe.exists * _STANDS_FOR[sampled]
            sizes = (abs(errors(index, probe)) ** 2).sum(axis=2)
            np.add.at(squares[index], _BUCKETS[sampled], (weights * sizes).sum(axis=0))
            np.add.at(counts[index], _BUCKETS[sampled], weights.sum(axis=0))
    total = counts.sum(axis=0)
    late = np.array([fold.lateness for fold in folds])
    # Folds are averaged after the root, so that one odd stretch does not decide.
    # Later ones count more, since what is to be forecast comes after them.
    typical = (late @ np.sqrt(squares * counts))[total > 0] / (late @ counts)[total > 0]
    typical = np.maximum(np.nan_to_num(typical, nan=np.inf, posinf=np.inf), _EXACT)
    mean = np.average(np.log(typical), weights=np.sqrt(total[total > 0]))
    return Score(float(np.exp(mean)), typical)


def leader(
    folds: list[Fold], scores: dict[Key, Score], horizon: Callable[[Key], Horizon]
) -> Key:
    """The first candidate that ties with the best; ``scores`` has the simplest first.

    A root mean square of n values is uncertain by ``1 / sqrt(2 n)``. Each candidate
    is charged that much for the independent windows that its fit has to go on. A tie
    is within that of the rows, at every lead.
    """
    parts = [probe.stretch for fold in folds for probe in fold.probes]
    rows = sum(part.stop - part.start for part in parts)
    whole = rows / len({part.run for part in parts})

    def charged(key: Key) -> float:
        length = whole if horizon(key) == "full" else min(int(horizon(key)), whole)
        # Errors that grow a-fold with the lead are correlated over about a^2 rows.
        by_lead = scores[key].by_lead
        length = np.fmin(length, (by_lead.max() / by_lead[0]) ** 2)
        return float(scores[key].error * (1 + np.sqrt(length / (2 * rows))))

    bar = scores[min(scores, key=charged)].by_lead * (1 + np.sqrt(1 / (2 * rows)))
    return next(key for key in scores if (scores[key].by_lead <= bar).all())


def choose(
    folds: list[Fold],
    scores: dict[Key, Score],
    horizon: Callable[[Key], Horizon],
    refit: Callable[[Key], Fit],
    errors: Callable[[Fit, Probe], Array],
) -> tuple[Key, Fit]:
    """The winner, and its fit to all the data.

    A refit can land elsewhere than its trials did. It cannot be better than it is
    on rows that it has seen, so its entry in ``scores`` is raised to that.
    """
    fits: dict[Key, Fit] = {}
    while (key := leader(folds, scores, horizon)) not in fits:
        fits[key] = refit(key)
        seen = score(folds, lambda _, probe: errors(fits[key], probe))
        scores[key] = seen if seen.error > scores[key].error else scores[key]
    return key, fits[key]
