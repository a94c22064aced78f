"""Decide whether a ``History``'s slow modes are the plant's, or levels that drift."""

import numpy as np

from ..core.arrays import Array
from ..optim.cross_validation import CrossValidation, Score
from .candidates import Candidate, HistoryFits
from .output_error import Refined

Validation = CrossValidation[Candidate, Refined]

Scores = dict[Candidate, Score]
# A mode may stand for a drift if it lasts for a tenth of a fold.
_SLOW = 10
_MOST_ORDER = 64
# A model with a level is safer, and so is worth this many times the error.
_PRICE, _PRICE_OF_A_TREND = 1.05, 1.1


def response_size(
    validation: Validation, key: Candidate, frequencies: Array
) -> tuple[float, float]:
    """The size of a candidate's frequency response, and its standard error."""
    trials = [fit for fit, _ in validation.held_out(key)]
    if len(trials) < 2 or (whole := validation.trial(key, None)) is None:
        return 0.0, np.inf
    own, *others = (f.modes.frequency_response(frequencies) for f in [whole, *trials])
    variance = (len(others) - 1) * np.var(others, axis=0).sum()
    return float(np.linalg.norm(own)), float(np.sqrt(variance))


class Levels:
    """Compares candidates with and without levels, on the folds of a ``validation``."""

    def __init__(self, fits: HistoryFits, validation: Validation) -> None:
        self._fits, self._validation = fits, validation
        self._has_inputs = fits.signals.width > fits.signals.n_outputs

    def _count_slow(self, key: Candidate, most: float) -> list[int]:
        """Count the modes of the fit, then of each trial, below ``most`` a fold."""
        folds = None, *range(len(self._fits.folds))
        fits = (self._validation.trial(key, fold) for fold in folds)
        rates = (abs(fit.modes.rates) for fit in fits if fit is not None)
        return [int((own < most * self._fits.fading).sum()) for own in rates] or [0]

    def may_drift(self, plain: Candidate) -> bool:
        """Whether it has a slow mode, and any inputs move enough to test that."""
        signals = self._fits.signals
        moved = [
            any(
                np.ptp(signals.runs[run][start:stop, signals.n_outputs :], axis=0).any()
                for run, start, stop in (probe.stretch for probe in fold.probes)
            )
            for fold in self._fits.folds
        ]
        can_tell = sum(moved) > 1 or not self._has_inputs
        return can_tell and any(self._count_slow(plain, _SLOW))

    def may_gain_by_changes(self, plain: Candidate) -> bool:
        """Whether to try a model of the changes. A large one has no firm gain."""
        return not self._has_inputs or plain.order <= _MOST_ORDER

    def detach(self, plain: Candidate, scores: Scores) -> Candidate:
        """Detach as many slow modes from the inputs as forecasts can do without.

        A slow mode that stands for a level forecasts well, but with any gain at all.
        """
        for most in (_SLOW, 3, 1) * self._has_inputs:
            counts = self._count_slow(plain, most)
            # A trial that lacks such a mode says nothing about it.
            if not 0 < counts[0] <= min(counts):
                continue
            score = self._validation.score(key := plain._replace(detached=most))
            own, other = (self._validation.seen(k).error for k in (key, plain))
            if score.error < _PRICE * scores[plain].error and own < 1.5 * other:
                scores[key] = score
                return key
        return plain

    def prefers(self, changes: Candidate, plain: Candidate, scores: Scores) -> bool:
        """Whether the model of the ``changes`` is the better one.

        It cannot follow a plant that adds its inputs up, and a long forecast then runs
        far off. So with inputs, it must hold its own on each fold, with a firm gain,
        and with no slow mode beside its levels.
        """
        own, other = (self._validation.by_fold(key) for key in (changes, plain))
        if not self._has_inputs:
            ratio = scores[changes].error / scores[plain].error
            if changes.drift == "level" and len(self._fits.signals.runs) > 1:
                # Held-out runs show what a level is worth, so it must earn its place.
                return bool(ratio * _PRICE_OF_A_TREND < 1)
            price = _PRICE_OF_A_TREND if changes.drift == "trend" else _PRICE
            # Only the last fold lies beyond its training rows, as the future does.
            return bool(ratio < price or own[-1] < other[-1])
        size, error = response_size(self._validation, changes, np.zeros(1))
        adds_up = self._count_slow(changes, 2)[0] > self._fits.signals.n_outputs
        return bool((own < _PRICE * other).all() and error < size / 10 and not adds_up)
