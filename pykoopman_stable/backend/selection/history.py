"""Choose the length of the past, the order and the horizon, by the selection rule."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...data.runs import Stretch
from ...model.arrays import Array
from ..problem.options import Horizon, Options
from ..problem.progress import Progress
from ..realisation.entry import with_fitted_entry
from ..realisation.modes import Modes
from ..realisation.predictor import Predictor
from ..realisation.signals import Signals, pasts
from ..solvers.output_error import Refined, refine
from ..stability.outcome import Ending
from .forecaster import Probe, forecast_errors
from .sizes import orders_up_to, past_lengths
from .validation import CrossValidation, Score, blocked_folds, each_probe

# Selection and refinement use this many rows; the winner's regression uses all.
_MOST_ROWS = 2**15
_HORIZONS: tuple[Horizon, ...] = (64, "full")
# "auto" refines no higher order, since each iteration costs its cube.
_MOST_REFINED = 64


class Candidate(NamedTuple):
    """If ``damped``, every mode fades within the length of a fold."""

    n_past: int
    order: int
    horizon: Horizon
    damped: bool = False


@dataclass(frozen=True)
class Request:
    """None leaves a size to be chosen. ``decay`` is the least damping per step."""

    n_past: int | None
    order: int | None
    options: Options
    decay: float = 0.0
    present: bool = False
    validated: bool = True


@dataclass(frozen=True)
class Selected:
    """``trials`` are the winner's fits to the folds, with the rows each left out."""

    candidate: Candidate
    predictor: Predictor
    fit: Refined
    scores: dict[Candidate, Score]
    one_step_loss: float
    trials: list[tuple[Modes, list[Stretch]]]


class _Search:
    def __init__(self, whole: Signals, request: Request, progress: Progress) -> None:
        self._whole, self._request, self._progress = whole, request, progress
        # Sorting by size makes the choice independent of the order of the runs.
        sample = whole.sample(_MOST_ROWS)
        self._places = sorted(sample, key=lambda at: float(np.linalg.norm(sample[at])))
        runs = tuple(sample[place] for place in self._places)
        self._signals = replace(whole, runs=runs)
        self._lengths = past_lengths(self._signals, request.n_past, request.order)
        self.folds = blocked_folds([len(run) for run in runs], self._lengths[-1])
        self.folds *= request.validated
        self._fading = len(self.folds) / max(map(len, runs))
        self._predictor = cache(self._new_predictor)
        self._validation = CrossValidation(
            self.folds,
            self._fit,
            each_probe(self._errors),
            progress,
            lambda key: key.horizon,
        )

    def _stretches(self, fold: int | None) -> list[Stretch]:
        return self._signals.everything if fold is None else self.folds[fold].training

    def close(self) -> None:
        """The caches refer back to this object, so nothing else would free them."""
        del self._predictor, self._validation

    def _new_predictor(self, n_past: int, fold: int | None) -> Predictor:
        signals, stretches = self._signals, self._stretches(fold)
        if fold is None:
            signals, stretches = self._whole, self._whole.everything
        return Predictor(
            signals, signals.moments(stretches, n_past), self._request.present
        )

    def _fit(self, candidate: Candidate, fold: int | None) -> Refined:
        """The candidate, fitted to a fold's training rows or to all."""
        (n_past, order, horizon, damped), request = candidate, self._request
        predictor = self._predictor(n_past, fold)
        modes = predictor.modes(
            order, max(request.decay, self._fading) if damped else request.decay
        )
        if horizon == 1:
            return Refined(modes, Ending(True, "the one-step fit needs no iteration"))
        data = self._signals, self._stretches(fold)
        found = refine(
            modes, *data, horizon, request.decay, request.options, self._progress.record
        )
        modes = with_fitted_entry(found.modes, *data, predictor.features[: 2 * order])
        return found._replace(modes=modes)

    def _errors(self, fit: Refined, probe: Probe) -> Array:
        signals, modes, (run, start, stop) = self._signals, fit.modes, probe.stretch
        rows, n_past = signals.runs[run], modes.n_past(signals.width)
        starts = modes.entered(pasts(rows, start + probe.origins, n_past))
        data = *signals.split(rows[start:stop]), np.arange(stop - start)
        errors = forecast_errors(modes, probe, starts, *data)
        return errors * (signals.relevance / np.linalg.norm(signals.relevance))

    def _is_promising(self, candidate: Candidate) -> bool:
        """Whether refining gains on the first fold. If not, the others are spared."""
        plain = self._validation.score(candidate._replace(horizon=1), 1)
        return self._validation.score(candidate, 1).error < plain.error

    def _one_step_candidates(self) -> list[Candidate]:
        folds, found = range(len(self.folds)) or [None], []
        for n_past in self._lengths:
            most = min(len(self._predictor(n_past, fold).features) for fold in folds)
            asked = self._request.order
            orders = orders_up_to(most) if asked is None else [asked]
            found += [Candidate(n_past, order, 1) for order in orders]
        return sorted(found, key=lambda candidate: (candidate.order, candidate.n_past))

    def _damped(self, scores: dict[Candidate, Score]) -> list[Candidate]:
        """The data hardly fixes a mode that outlasts it; a long forecast feels it."""
        best = sorted(scores, key=lambda candidate: scores[candidate].error)[:3]
        return [
            candidate._replace(damped=True)
            for candidate in best
            if any(
                fit.modes.rates.real.max() > -self._fading
                for fit, _ in self._validation.held_out(candidate)
            )
        ]

    def _refinements(self, scores: dict[Candidate, Score]) -> list[Candidate]:
        """The best order and twice that, since refining lets a model use more modes."""
        asked, shortlist, least = self._request.options.horizon, [], 1
        most = _MOST_REFINED if asked == "auto" else np.inf
        for _ in range(2):
            if pool := {c: e for c, e in scores.items() if least <= c.order <= most}:
                shortlist.append(self._validation.leader(pool))
                least = 2 * shortlist[-1].order
        horizons = [asked] * (asked != 1)
        if asked == "auto":
            longest = max(map(len, self._signals.runs))
            horizons = [h for h in _HORIZONS if h == "full" or 4 * int(h) < longest]
            horizons *= not any(found.is_exact for found in scores.values())
        return [c._replace(horizon=horizon) for horizon in horizons for c in shortlist]

    def run(self) -> Selected:
        candidates = self._one_step_candidates()
        asked = self._request.options.horizon
        if not self.folds:
            only = candidates[-1]._replace(horizon=1 if asked == "auto" else asked)
            return self._selected(only, self._fit(only, None), {})
        score = self._validation.score
        scores = {candidate: score(candidate) for candidate in candidates}
        refined = {
            candidate: score(candidate)
            for candidate in self._refinements(scores)
            if asked != "auto" or self._is_promising(candidate)
        }
        if self._request.options.stable:
            scores |= {
                candidate: score(candidate) for candidate in self._damped(scores)
            }
        allowed = {**scores, **refined} if asked in (1, "auto") else refined
        return self._selected(*self._validation.choose(allowed), scores | allowed)

    def _selected(
        self, best: Candidate, fit: Refined, scores: dict[Candidate, Score]
    ) -> Selected:
        signals, n_past, squares = self._signals, best.n_past, []
        for run in (run for run in signals.runs if len(run) > n_past):
            outputs, v = signals.split(run[n_past:])
            states = fit.modes.entered(pasts(run, np.arange(n_past, len(run)), n_past))
            errors = (outputs - fit.modes.outputs(states, v)) * signals.weights
            squares.append((errors**2).sum(axis=1))
        loss = float(np.concatenate(squares).mean())
        trials = [
            (trial.modes, [*map(self._place, stretches)])
            for trial, stretches in self._validation.held_out(best)
        ]
        return Selected(best, self._predictor(n_past, None), fit, scores, loss, trials)

    def _place(self, stretch: Stretch) -> Stretch:
        """Where a stretch of the sample lies in the whole."""
        run, first, _ = self._places[stretch.run]
        return Stretch(run, first + stretch.start, first + stretch.stop)


def select(signals: Signals, request: Request, progress: Progress) -> Selected:
    """The best model of the signals, fitted to all of them."""
    with closing(_Search(signals, request, progress)) as search:
        return search.run()
