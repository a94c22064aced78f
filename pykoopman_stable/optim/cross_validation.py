"""The one selection rule: forecast errors on blocks of rows that were held out.

Each third of the rows is forecast, from many origins, by a fit to the other two.
Errors are pooled in buckets of lead that double, and a score is the weighted mean of
their logarithms. Pooling all leads would let the hopeless long ones decide.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..core.arrays import Array
from ..core.probes import LEADS, Probe
from ..core.runs import Record, Stretch
from .solving import FAILURES, Horizon, Progress

CandidateKey = TypeVar("CandidateKey", bound=Hashable)
Fit = TypeVar("Fit")

_N_FOLDS = 3
# About how many forecasts start in each fold.
_ORIGINS_PER_FOLD = 96
# The bucket of each sampled lead: 1, then 2 to 3, then 4 to 7, and so on.
_BUCKETS = np.log2(LEADS).astype(int)
# How many leads each sampled one stands for.
_LEAD_WEIGHTS = 2.0**_BUCKETS / np.bincount(_BUCKETS)[_BUCKETS]
# Relative errors below this differ only by rounding and the stability margin.
_EXACT_ERROR = 1e-6
_LEAST_VALIDATED_ROWS = 4 * _N_FOLDS


class Fold(NamedTuple):
    """One split of the rows.

    Attributes:
        training: The stretches that a candidate is fitted to.
        probes: The held-out stretches, with the origins and leads of their forecasts.
        lateness: How far into their runs the held-out rows lie, from 0 to 1.
    """

    training: list[Stretch]
    probes: list[Probe]
    lateness: float


def blocked_folds(
    lengths: list[int],
    skip: int,
    leads: Array = LEADS,
    most_probes: int | None = None,
    n_origins: int = _ORIGINS_PER_FOLD,
) -> list[Fold]:
    """Split runs, laid end to end, into three folds of consecutive rows.

    Args:
        lengths: The number of rows of each run.
        skip: How many rows at the start of each run only serve as a past.
        leads: The numbers of steps ahead at which forecasts are checked.
        most_probes: The most held-out stretches of a fold. More are thinned.
        n_origins: About how many forecasts start in each fold.

    Returns:
        The folds, or an empty list if there are too few rows.
    """
    usable = np.maximum(np.array(lengths) - skip, 0)
    if usable.sum() < _LEAST_VALIDATED_ROWS:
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
            count = 1 + n_origins * (stop - start) // (high - low)
            probes.append(Probe(Stretch(run, start, stop), count, leads))
            middle = ((start + stop) / 2 - skip) / usable[run]
            lateness += middle * (stop - start) / (high - low)
        training = [part for part in training if part.stop > part.start]
        if most_probes:
            probes = probes[:: math.ceil(len(probes) / most_probes)]
        folds.append(Fold(training, probes, lateness))
    return folds


class Score(NamedTuple):
    """A candidate's relative forecast error.

    Attributes:
        error: The weighted geometric mean of ``by_lead``.
        by_lead: The typical error in each bucket of leads that has any forecasts.
        lead: The typical lead behind ``error``, by the same mean.
    """

    error: float
    by_lead: Array
    lead: float = 1.0

    @property
    def is_exact(self) -> bool:
        """Whether no other candidate could do better."""
        return self.error <= 2 * _EXACT_ERROR


def _score(folds: list[Fold], errors: list[list[Array]], ceiling: float) -> Score:
    """Pool the relative errors of each fold's probes, each (origin, lead, output)."""
    squares, counts = np.zeros((2, len(folds), _BUCKETS[-1] + 1))
    for index, fold in enumerate(folds):
        for probe, found in zip(fold.probes, errors[index], strict=True):
            sampled = slice(len(probe.leads))
            weights = probe.exists * _LEAD_WEIGHTS[sampled]
            sizes = np.where(probe.exists, (abs(found) ** 2).sum(axis=2), 0)
            np.add.at(squares[index], _BUCKETS[sampled], (weights * sizes).sum(axis=0))
            np.add.at(counts[index], _BUCKETS[sampled], weights.sum(axis=0))
    total = counts.sum(axis=0)
    late = np.array([fold.lateness for fold in folds])
    # Folds are averaged after the root, so that one odd stretch does not decide.
    # Later ones count more, since what is to be forecast comes after them.
    typical = (late @ np.sqrt(squares * counts))[total > 0] / (late @ counts)[total > 0]
    typical = np.where(
        np.isfinite(typical), typical.clip(_EXACT_ERROR, ceiling), np.inf
    )
    weights = np.sqrt(total[total > 0])
    error = np.exp(np.average(np.log(typical), weights=weights))
    lead = 2 ** np.average(np.flatnonzero(total > 0), weights=weights)
    return Score(float(error), typical, float(lead))


def training_rows(record: Record, fold: Fold) -> Record:
    """Cut a record down to the stretches that a fold is fitted to."""
    parts = (record.runs[run].rows(start, stop) for run, start, stop in fold.training)
    return record.with_runs(part for part in parts if len(part) > 1)


def each_probe(
    errors: Callable[[Fit, Probe], Array],
) -> Callable[[Fit, list[Probe]], list[Array]]:
    """Turn a function of one probe into the ``errors`` of a ``CrossValidation``."""
    return lambda fit, probes: [errors(fit, probe) for probe in probes]


class CrossValidation(Generic[CandidateKey, Fit]):
    """Fits candidates to each fold, once, and compares their held-out forecasts.

    A candidate is named by any hashable key. One whose fit or forecast fails
    numerically has an infinite error.

    Args:
        folds: From ``blocked_folds``.
        fit: Fits a candidate to the fold of that index, or to all the rows for None.
        errors: Gives a fit's relative errors on some probes, each of shape
            (origin, lead, output). Only scoring needs it.
        progress: Counts the candidates that are scored.
        horizon: Gives the horizon of a candidate's loss, for ``leader``.
        ceiling: In a bucket of leads, any finite error above this counts as this.
    """

    def __init__(
        self,
        folds: list[Fold],
        fit: Callable[[CandidateKey, int | None], Fit],
        errors: Callable[[Fit, list[Probe]], list[Array]] | None = None,
        progress: Progress | None = None,
        horizon: Callable[[CandidateKey], Horizon] = lambda _: 1,
        ceiling: float = np.inf,
    ) -> None:
        self._ceiling = ceiling
        self.folds, self._fit, self._errors = folds, fit, errors
        self._progress, self._horizon = progress or Progress(), horizon
        self._trials: dict[tuple[CandidateKey, int | None], Fit | None] = {}

    def trial(self, key: CandidateKey, fold: int | None) -> Fit | None:
        """Return a candidate's fit to a fold; None if it fails, as on too few rows."""
        if (key, fold) not in self._trials:
            self._trials[key, fold] = None
            with suppress(*FAILURES):
                self._trials[key, fold] = self._fit(key, fold)
        return self._trials[key, fold]

    def fitted(self, key: CandidateKey, fold: int | None) -> Fit:
        """Return the same fit. One that has failed is repeated, to raise the cause."""
        return self.trial(key, fold) or self._fit(key, fold)

    def held_out(self, key: CandidateKey) -> list[tuple[Fit, list[Stretch]]]:
        """List a candidate's fit to each fold, with the stretches it has not seen."""
        return [
            (fit, [probe.stretch for probe in fold.probes])
            for index, fold in enumerate(self.folds)
            if (fit := self.trial(key, index)) is not None
        ]

    def _fold_errors(self, fit: Fit | None, fold: Fold) -> list[Array]:
        """Compute a fit's errors on a fold's probes; infinite ones if it has failed."""
        with suppress(*FAILURES):
            if self._errors and fit is not None:
                return self._errors(fit, fold.probes)
        return [np.full((*probe.rows.shape, 1), np.inf) for probe in fold.probes]

    def score_fits(self, fits: list[Fit | None]) -> Score:
        """Score a fit for each of the first folds; None is one that failed."""
        errors = [*map(self._fold_errors, fits, self.folds)]
        return _score(self.folds[: len(fits)], errors, self._ceiling)

    def by_fold(self, key: CandidateKey) -> Array:
        """Compute a candidate's typical error on each fold alone, shape (n_folds,)."""
        missed = (
            self._fold_errors(self.trial(key, k), f) for k, f in enumerate(self.folds)
        )
        pairs = zip(self.folds, missed, strict=True)
        return np.array(
            [_score([fold], [errors], self._ceiling).error for fold, errors in pairs]
        )

    def score(self, key: CandidateKey, n_folds: int | None = None) -> Score:
        """Score a candidate on all the folds, or on the first few."""
        if n_folds is None:
            self._progress.count_candidate()
        folds = range(len(self.folds))[:n_folds]
        return self.score_fits([self.trial(key, fold) for fold in folds])

    def seen(self, key: CandidateKey) -> Score:
        """Score the candidate's fit to all the rows, on those rows."""
        return self.score_fits([self.trial(key, None)] * len(self.folds))

    def leader(self, scores: dict[CandidateKey, Score]) -> CandidateKey:
        """Pick the first candidate that ties with the best, so list the simplest first.

        A root mean square of n values is uncertain by ``1 / sqrt(2 n)``. To find the
        best, each error is raised by that share, with n the number of independent
        windows in the candidate's loss. Another candidate ties if it is within that
        share at every lead, with n the number of held-out rows.
        """
        parts = [probe.stretch for fold in self.folds for probe in fold.probes]
        rows = sum(part.stop - part.start for part in parts)
        whole = rows / len({part.run for part in parts})

        def penalised_error(key: CandidateKey) -> float:
            horizon, by_lead = self._horizon(key), scores[key].by_lead
            length = whole if horizon == "full" else min(int(horizon), whole)
            # Errors that grow a-fold with the lead are correlated over about a^2 rows.
            length = np.fmin(length, (by_lead.max() / by_lead[0]) ** 2)
            return float(scores[key].error * (1 + np.sqrt(length / (2 * rows))))

        bar = scores[min(scores, key=penalised_error)].by_lead * (
            1 + np.sqrt(1 / (2 * rows))
        )
        return next(key for key in scores if (scores[key].by_lead <= bar).all())

    def choose(self, scores: dict[CandidateKey, Score]) -> tuple[CandidateKey, Fit]:
        """Pick the winner, and return it with its fit to all the rows.

        That fit can land in another minimum than its trials did. It will hardly do
        better on new rows than on those it has seen. If its error there is the higher,
        it replaces the entry in ``scores``, and the choice is made again.
        """
        refitted = set()
        while (key := self.leader(scores)) not in refitted:
            refitted.add(key)
            seen = self.seen(key)
            scores[key] = seen if seen.error > scores[key].error else scores[key]
        return key, self.fitted(key, None)
