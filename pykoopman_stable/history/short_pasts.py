"""Choose how to forecast from a past that is shorter than the model's.

The model can estimate the rows that it lacks, which is best where all rows are alike.
But it has never seen a run's first rows, and a fit to a shorter past has.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.probes import Probe
from ..core.runs import Stretch
from ..logs.signals import JITTER
from ..optim.cross_validation import CrossValidation, Fold, each_probe
from .candidates import Candidate, HistoryFits
from .output_error import Refined

Validation = CrossValidation[Candidate, Refined]
_MOST_RIVALS, _LARGE_GAIN = 3, 0.5


class ShortPast(NamedTuple):
    """From ``length`` rows of past to twice that, ``candidate`` is the better model.

    Its error is ``gain`` times the main one's, on the folds of ``validation``.
    """

    length: int
    candidate: Candidate
    gain: float
    validation: Validation


def _from_first_rows(fold: Fold, skip: int, length: int) -> Fold:
    """Let the forecasts of each run start as early as a past of ``length`` allows."""

    def extended(probe: Probe) -> Probe:
        run, start, stop = probe.stretch
        if start != skip:
            return probe
        count = len(probe.origins) * (stop - length) // (stop - start)
        return Probe(Stretch(run, length, stop), count, probe.wanted_leads)

    return fold._replace(probes=[*map(extended, fold.probes)])


def _completing(fit: Refined, mean: Array, covariance: Array, size: int) -> Refined:
    """Let the model enter from a past's newest ``size`` numbers, and guess the rest."""
    entry, own = fit.modes.entry, covariance[:size, :size] + JITTER * np.eye(size)
    weights = np.linalg.solve(own, covariance[:size, size:] @ entry[:, size:-1].T).T
    level = entry[:, -1] + entry[:, size:-1] @ mean[size:] - weights @ mean[:size]
    entry = np.column_stack([entry[:, :size] + weights, level])
    return fit._replace(modes=replace(fit.modes, entry=entry))


def short_pasts(
    fits: HistoryFits,
    main: Validation,
    best: Candidate,
    ranked: list[Candidate],
    refines: Callable[[Candidate], bool],
) -> Iterator[ShortPast]:
    """Find the lengths at which one of the ``ranked`` candidates beats the ``best``.

    ``refines`` says whether a candidate may be refined over whole runs.
    """

    def validation_at(length: int) -> Validation:
        def fit(key: Candidate, fold: int | None) -> Refined:
            found = main.fitted(key, fold)
            if key != best:
                return found
            size = length * fits.signals.width
            return _completing(found, *fits.past_moments(key, fold), size)

        folds = [_from_first_rows(f, fits.lengths[-1], length) for f in fits.folds]
        return CrossValidation(folds, fit, each_probe(fits.errors))

    kept: list[Candidate] = []
    lengths = [n for n in fits.lengths if n < best.n_past]
    while lengths:
        length = lengths.pop(0)
        tried = max(n for n in fits.lengths if n <= length)
        own = [c for c in ranked if c.n_past == tried and c.drift == best.drift]
        own = [candidate._replace(n_past=length) for candidate in own]
        # The first rows of a run may need modes that the later ones do not show.
        highest = sorted(own, key=lambda candidate: candidate.order)[-1:]
        rivals = dict.fromkeys([*kept, *own[:_MOST_RIVALS], *highest])
        validation = validation_at(length)
        scores = {key: validation.score(key) for key in [best, *rivals]}
        kept = sorted(rivals, key=lambda key: scores[key].error)[:1]
        # Where the choice of model matters this much, a closer look is worth its time.
        matters = any(scores[k].error < _LARGE_GAIN * scores[best].error for k in kept)
        if matters and length == tried > 2:
            lengths[:0] = [length * 3 // 2, length * 7 // 4]
        if matters and refines(kept[0]):
            refined = kept[0]._replace(horizon="full")
            scores[refined] = validation.score(refined)
        winner = validation.leader(scores)
        gain = scores[winner].error / scores[best].error
        if gain < 1 and main.trial(winner, None) is not None:
            yield ShortPast(length, winner, gain, validation)
