"""Choose the length of the past, the order and the horizon, by the selection rule."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.probes import Probe
from ..core.runs import Stretch
from ..logs.arx import JITTER, Signals
from ..optim.cross_validation import CrossValidation, Fold, each_probe
from ..optim.ladder import Horizon
from ..optim.progress import Progress
from .candidates import Candidate, HistoryFits, Request, orders_up_to
from .drift import Levels, Scores, Validation, response_size
from .modal_model import Drift, ModalModel, detached, kind_of_drift
from .output_error import Refined
from .predictor import Predictor

_HORIZONS: tuple[Horizon, ...] = (64, "full")
# "auto" refines no higher order, since each iteration costs its cube.
_MOST_REFINED = 64


class Chosen(NamedTuple):
    """A fit to all the rows, and the mean and the covariance of its past.

    ``trials`` are its fits to the folds, with the rows that each left out.
    """

    fit: Refined
    past_moments: tuple[Array, Array]
    trials: list[tuple[ModalModel, list[Stretch]]]


@dataclass(frozen=True)
class Selected:
    """``shorter`` is by the least length of past, with each one's relative error.

    ``is_firm`` says that the folds agree on the answer to the inputs, and ``error``
    is that of held-out forecasts at all leads.
    """

    candidate: Candidate
    chosen: Chosen
    predictor: Predictor
    scores: Scores
    one_step_loss: float
    shorter: dict[int, tuple[Chosen, float]]
    is_firm: bool
    error: float


class _Search:
    def __init__(self, whole: Signals, request: Request, progress: Progress) -> None:
        self._request = request
        self._fits = fits = HistoryFits(whole, request, progress)
        self._validation = CrossValidation(
            fits.folds,
            self._fit,
            each_probe(fits.errors),
            progress,
            lambda key: key.horizon,
        )

    def _fit(self, key: Candidate, fold: int | None) -> Refined:
        if not key.detached:
            return self._fits.fit(key, fold)
        fit = self._validation.fitted(key._replace(detached=0), fold)
        rate = key.detached * self._fits.fading
        return fit._replace(modes=detached(fit.modes, rate))

    def _is_promising(self, candidate: Candidate) -> bool:
        """Whether refining gains on the first fold. If not, the others are spared."""
        plain = self._validation.score(candidate._replace(horizon=1), 1)
        return self._validation.score(candidate, 1).error < plain.error

    def _one_step_candidates(self, drift: Drift) -> list[Candidate]:
        fits, asked, found = self._fits, self._request.order, []
        if drift and asked is not None:
            asked -= fits.signals.n_outputs
        for n_past in (n for n in fits.lengths if n > bool(drift)):
            folds = range(len(fits.folds)) or [None]
            most = min(len(fits.predictor(n_past, f, drift).features) for f in folds)
            orders = orders_up_to(most) if asked is None else [asked] * (asked > 0)
            # An error over one step cannot tell which modes a long response needs.
            orders = orders[-1:] if self._request.feedback else orders
            found += [Candidate(n_past, order, 1, False, drift) for order in orders]
        return sorted(found, key=lambda candidate: (candidate.order, candidate.n_past))

    def _scored(self, candidates: list[Candidate]) -> Scores:
        return {key: self._validation.score(key) for key in candidates}

    def _damped(self, scores: Scores) -> list[Candidate]:
        """The data hardly fixes a mode that outlasts it; a long forecast feels it."""
        best = sorted(scores, key=lambda candidate: scores[candidate].error)[:3]
        n_levels = self._fits.signals.n_outputs
        return [
            candidate._replace(damped=True)
            for candidate in best
            if any(
                fit.modes.rates[n_levels * bool(candidate.drift) :].real.max()
                > -self._fits.fading
                for fit, _ in self._validation.held_out(candidate)
            )
        ]

    def _refinements(self, scores: Scores) -> list[Candidate]:
        """The best order and twice that, since refining lets a model use more modes."""
        asked, shortlist, least = self._request.options.horizon, [], 1
        most = _MOST_REFINED if asked == "auto" else np.inf
        for _ in range(2):
            if pool := {c: e for c, e in scores.items() if least <= c.order <= most}:
                shortlist.append(self._validation.leader(pool))
                least = 2 * shortlist[-1].order
        horizons = [asked] * (asked != 1)
        if asked == "auto":
            longest = self._fits.longest
            horizons = [h for h in _HORIZONS if h == "full" or 4 * int(h) < longest]
            horizons *= not any(found.is_exact for found in scores.values())
            horizons *= not self._request.feedback
        return [c._replace(horizon=horizon) for horizon in horizons for c in shortlist]

    def _best_of(self, drift: Drift) -> tuple[Candidate, Refined, Scores] | None:
        """Find the best candidate with this kind of drift, and the scores of all."""
        asked = self._request.options.horizon
        if not (scores := self._scored(self._one_step_candidates(drift))):
            return None
        longer = self._refinements(scores)
        refined = self._scored(
            [key for key in longer if asked != "auto" or self._is_promising(key)]
        )
        if self._request.options.stable:
            scores |= self._scored(self._damped(scores))
        allowed = {**scores, **refined} if asked in (1, "auto") else refined
        contenders = allowed
        if self._request.feedback:
            # The slightest gain over one step may be a large one in the plant's gain.
            contenders = dict([min(allowed.items(), key=lambda item: item[1].error)])
        return *self._validation.choose(contenders), scores | allowed

    def _is_firm(self, key: Candidate) -> bool:
        """Whether the folds agree on the response, to periods shorter than a fold."""
        slowest = min(20 * self._fits.fading, 1)
        size, error = response_size(
            self._validation, key, np.geomspace(slowest, np.pi, 40)
        )
        return error < size / 3

    def run(self) -> Selected:
        fits, request = self._fits, self._request
        if not fits.folds:
            only = self._one_step_candidates(request.drift)[-1]
            asked = request.options.horizon
            only = only._replace(horizon=1 if asked == "auto" else asked)
            return self._selected(only, fits.fit(only, None), {})
        plain = self._best_of(None)
        assert plain is not None
        best, fit, scores = plain
        levels = Levels(fits, self._validation)
        if scores[best].is_exact or request.present or not levels.may_drift(best):
            return self._selected(best, fit, scores)
        best = best if request.feedback else levels.detach(best, scores)
        if levels.may_gain_by_changes(best) and (
            drifting := self._best_of(kind_of_drift(fits.changes()[0]))
        ):
            scores = scores | drifting[2]
            best = drifting[0] if levels.prefers(drifting[0], best, scores) else best
        return self._selected(best, self._validation.fitted(best, None), scores)

    def _forecast_error(self, key: Candidate, scores: Scores) -> float:
        if not (scores and self._request.feedback):
            return scores[key].error if scores else np.nan
        fit, errors = self._validation.fitted, each_probe(self._fits.errors)
        return CrossValidation(self._fits.long_folds, fit, errors).score(key).error

    def _refines(self, key: Candidate) -> bool:
        is_free = self._request.options.horizon == "auto" and not self._request.feedback
        return is_free and key.order <= _MOST_REFINED

    def _chosen(self, key: Candidate, fit: Refined, validation: Validation) -> Chosen:
        trials = [
            (trial.modes, [*map(self._fits.place, stretches)])
            for trial, stretches in validation.held_out(key)
        ]
        return Chosen(fit, self._fits.past_moments(key, None), trials)

    def _selected(self, best: Candidate, fit: Refined, scores: Scores) -> Selected:
        fits, shorter = self._fits, {}
        if scores and not self._request.present:
            ranked = sorted(scores, key=lambda key: scores[key].error)
            for length, key, gain, validation in short_pasts(
                fits, self._validation, best, ranked, self._refines
            ):
                own = self._validation.fitted(key, None)
                shorter[length] = self._chosen(key, own, validation), gain
        return Selected(
            best,
            self._chosen(best, fit, self._validation),
            fits.predictor(best.n_past, None, best.drift),
            scores,
            fits.one_step_loss(fit.modes),
            shorter,
            self._is_firm(best),
            self._forecast_error(best, scores),
        )


def select(signals: Signals, request: Request, progress: Progress) -> Selected:
    """The best model of the signals, fitted to all of them."""
    return _Search(signals, request, progress).run()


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
