"""Decide whether a ``History``'s slow modes are the plant's, or levels that drift.

A slow mode that stands for a drift forecasts well, but gives the inputs any gain at
all. The best plain model therefore has two rivals: itself with its slow modes detached
from the inputs, and a model of the changes from row to row, added up again.
"""

import numpy as np

from ..core.arrays import Array
from .candidates import CandidateFitter, Drift, HistoryCandidate, Scores, Validation

# A mode may stand for a drift if it lasts for a tenth of a fold. Detaching tries that
# rate per fold first, and then the slower ones.
_SLOW_RATES = (10, 3, 1)
# With inputs, a larger model of the changes has no firm gain, and is not tried.
_MAX_DIFFERENCED_ORDER = 64
# A model with a level is safer, and so is worth this many times the error.
_LEVEL_TOLERANCE, _TREND_TOLERANCE = 1.05, 1.1
# The test for a trend compares the mean change in this many parts of the rows.
_N_TREND_PARTS = 8


def jackknife_response(
    validation: Validation, candidate: HistoryCandidate, frequencies: Array
) -> tuple[float, float]:
    """The norm of a candidate's frequency response, and its jackknife standard error.

    The fits to the folds are the jackknife's replicates. With fewer than two of them,
    or no fit to all the rows, the result is 0 and infinity.

    Args:
        frequencies: In radians per step.
    """
    trials = [fit for fit, _ in validation.held_out(candidate)]
    whole = validation.trial(candidate, None) if len(trials) > 1 else None
    if whole is None:
        return 0.0, np.inf
    replicates = [fit.modes.frequency_response(frequencies) for fit in trials]
    variance = (len(replicates) - 1) * np.var(replicates, axis=0).sum()
    size = np.linalg.norm(whole.modes.frequency_response(frequencies))
    return float(size), float(np.sqrt(variance))


class DriftComparison:
    """Compares candidates with and without levels, on the folds of a ``validation``.

    In its methods, ``plain`` is the best candidate that does not model the changes.
    """

    def __init__(self, fitter: CandidateFitter, validation: Validation) -> None:
        self._fitter, self._validation = fitter, validation
        self._has_inputs = fitter.signals.width > fitter.signals.n_outputs

    def _count_slow_modes(self, candidate: HistoryCandidate, rate: float) -> list[int]:
        """Count the modes below ``rate`` per fold, in the fit and then its trials."""
        limit, counts = rate * self._fitter.fold_rate, []
        for fold in (None, *range(len(self._fitter.folds))):
            fit = self._validation.trial(candidate, fold)
            if fit is not None:
                counts.append(int((abs(fit.modes.rates) < limit).sum()))
        return counts or [0]

    def may_drift(self, plain: HistoryCandidate) -> bool:
        """Whether it has a slow mode, and any inputs move in two folds to test that."""
        signals = self._fitter.signals
        inputs_move = [
            any(
                np.ptp(signals.runs[run][start:stop, signals.n_outputs :], axis=0).any()
                for run, start, stop in (probe.stretch for probe in fold.probes)
            )
            for fold in self._fitter.folds
        ]
        can_tell = sum(inputs_move) > 1 or not self._has_inputs
        return can_tell and any(self._count_slow_modes(plain, _SLOW_RATES[0]))

    def detach(self, plain: HistoryCandidate, scores: Scores) -> HistoryCandidate:
        """Detach as many slow modes from the inputs as forecasts can do without.

        Returns:
            The detached candidate, whose score is added to ``scores``; or ``plain``.
        """
        if not self._has_inputs:
            return plain
        validation = self._validation
        for rate in _SLOW_RATES:
            counts = self._count_slow_modes(plain, rate)
            # A trial that lacks such a mode says nothing about it.
            if not 0 < counts[0] <= min(counts):
                continue
            detached = plain._replace(detached=rate)
            score = validation.score(detached)
            forecasts_well = score.error < _LEVEL_TOLERANCE * scores[plain].error
            still_fits = (
                validation.seen(detached).error < 1.5 * validation.seen(plain).error
            )
            if forecasts_well and still_fits:
                scores[detached] = score
                return detached
        return plain

    def drift_to_try(self, plain: HistoryCandidate) -> Drift:
        """The kind of drift for a model of the changes; None if none is worth trying.

        It is a trend if some output's mean change, over parts of the rows, is three
        standard errors from zero.
        """
        if self._has_inputs and plain.order > _MAX_DIFFERENCED_ORDER:
            return None
        changes, _ = self._fitter.differenced
        rows = np.vstack(changes.runs)[:, : changes.n_outputs]
        if len(rows) < _N_TREND_PARTS or not changes.intercept:
            return "level"
        parts = np.array_split(rows, _N_TREND_PARTS)
        slopes = np.array([part.mean(axis=0) for part in parts])
        error = slopes.std(axis=0, ddof=1) / np.sqrt(_N_TREND_PARTS)
        return "trend" if (abs(slopes.mean(axis=0)) > 3 * error).any() else "level"

    def prefers_changes(
        self, changes: HistoryCandidate, plain: HistoryCandidate, scores: Scores
    ) -> bool:
        """Whether the model of the ``changes`` is the better one.

        It cannot follow a plant that adds its inputs up, and a long forecast then runs
        far off. So with inputs, it must hold its own on each fold, with a firm gain,
        and with no slow mode beside its levels.
        """
        signals, validation = self._fitter.signals, self._validation
        errors, plain_errors = validation.by_fold(changes), validation.by_fold(plain)
        if not self._has_inputs:
            ratio = scores[changes].error / scores[plain].error
            if changes.drift == "level" and len(signals.runs) > 1:
                # Held-out runs show what a level is worth, so it must earn its place.
                return bool(ratio * _TREND_TOLERANCE < 1)
            allowed = _TREND_TOLERANCE if changes.drift == "trend" else _LEVEL_TOLERANCE
            # Only the last fold lies beyond its training rows, as the future does.
            return bool(ratio < allowed or errors[-1] < plain_errors[-1])
        holds_its_own = (errors < _LEVEL_TOLERANCE * plain_errors).all()
        gain, gain_error = jackknife_response(validation, changes, np.zeros(1))
        integrates = self._count_slow_modes(changes, 2)[0] > signals.n_outputs
        return bool(holds_its_own and gain_error < gain / 10 and not integrates)
