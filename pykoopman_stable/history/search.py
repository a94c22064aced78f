"""Choose the length of the past, the order and the horizon, by cross-validation.

Every length and order is first fitted over one step, which is cheap. The best are then
refined over longer horizons, or damped, and the selection rule of ``CrossValidation``
picks among them all. If the winner has slow modes, models with levels may replace it.

A forecast's past may be shorter than the winner's. The winner can estimate the rows
that it lacks, which is best where all rows are alike. But it has never seen a run's
first rows, and a fit to a shorter past has. So each shorter length has its own contest.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.probes import Probe
from ..core.runs import Stretch
from ..logs.arx import JITTER, Signals
from ..optim.cross_validation import CrossValidation, Fold, each_probe
from ..optim.solving import Horizon, Progress
from .candidates import (
    CandidateFitter,
    Drift,
    HistoryCandidate,
    Scores,
    SearchSettings,
    Validation,
    orders_up_to,
)
from .drift import DriftComparison, jackknife_response
from .modal_model import ModalModel
from .output_error import ModalFit

# horizon="auto" tries windows of this many rows, beside whole runs.
_AUTO_WINDOW = 64
# It refines no higher order than this, since each iteration costs its cube.
_MAX_REFINED_ORDER = 64
# This many of the best candidates are tried again with damping, or for a short past.
_N_FINALISTS = 3
# Where a short past's model has under this share of the error, the search looks closer.
_LARGE_GAIN = 0.5


def _extend_to_first_rows(fold: Fold, skip: int, length: int) -> Fold:
    """Start the probes that begin at row ``skip`` at the earlier row ``length``."""

    def extend(probe: Probe) -> Probe:
        run, start, stop = probe.stretch
        if start != skip:
            return probe
        n_origins = len(probe.origins) * (stop - length) // (stop - start)
        return Probe(Stretch(run, length, stop), n_origins, probe.wanted_leads)

    return fold._replace(probes=[extend(probe) for probe in fold.probes])


def _shorten_encoder(
    modes: ModalModel, mean: Array, covariance: Array, size: int
) -> ModalModel:
    """Make the model read only the newest ``size`` numbers of a past.

    The older ones are replaced by their conditional mean, for a Gaussian past with this
    ``mean`` and ``covariance``.
    """
    newer, older = modes.encoder[:, :size], modes.encoder[:, size:-1]
    known = covariance[:size, :size] + JITTER * np.eye(size)
    weights = np.linalg.solve(known, covariance[:size, size:] @ older.T).T
    offset = modes.encoder[:, -1] + older @ mean[size:] - weights @ mean[:size]
    return replace(modes, encoder=np.column_stack([newer + weights, offset]))


class HistorySearch:
    """One search among the candidates. Call ``choose`` first, and then ask about it.

    Every fit is kept, so no candidate is fitted twice to the same rows.

    Attributes:
        fitter: Makes the fits.
        scores: The held-out errors of the candidates that ``choose`` has compared.
            There are none if there are no folds.
    """

    def __init__(
        self, signals: Signals, settings: SearchSettings, progress: Progress
    ) -> None:
        self._settings = settings
        self.fitter = CandidateFitter(signals, settings, progress)
        self.scores: Scores = {}
        self._errors = each_probe(self.fitter.errors)
        self._validation: Validation = CrossValidation(
            self.fitter.folds,
            self._fit,
            self._errors,
            progress,
            horizon=lambda candidate: candidate.horizon,
        )

    def _fit(self, candidate: HistoryCandidate, fold: int | None) -> ModalFit:
        """Fit a candidate. One with detached modes reuses the fit of its plain twin."""
        if not candidate.detached:
            return self.fitter.fit(candidate, fold)
        fit = self._validation.fitted(candidate._replace(detached=0), fold)
        rate = candidate.detached * self.fitter.fold_rate
        return fit._replace(modes=fit.modes.detach_slow_modes(rate))

    def _score_all(self, candidates: list[HistoryCandidate]) -> Scores:
        """Score each candidate on all the folds, keeping their order."""
        return {each: self._validation.score(each) for each in candidates}

    def _one_step_candidates(self, drift: Drift) -> list[HistoryCandidate]:
        """List the unrefined candidates, the simplest first, as the rule needs them."""
        fitter, given_order, candidates = self.fitter, self._settings.order, []
        if drift and given_order is not None:
            given_order -= fitter.signals.n_outputs  # the levels count as states
        folds = range(len(fitter.folds)) or [None]
        for n_past in fitter.past_lengths:
            if drift and n_past == 1:  # one row holds no change
                continue
            rank = min(len(fitter.predictor(n_past, f, drift).features) for f in folds)
            if given_order is None:
                orders = orders_up_to(rank)
            else:
                orders = [given_order] if given_order > 0 else []
            if self._settings.feedback:
                # An error over one step cannot tell which modes a long response needs.
                orders = orders[-1:]
            candidates += [HistoryCandidate(n_past, r, drift=drift) for r in orders]
        return sorted(candidates, key=lambda each: (each.order, each.n_past))

    def _damped_candidates(self, scores: Scores) -> list[HistoryCandidate]:
        """Damp those of the best candidates that have a mode which outlasts a fold.

        The data hardly fixes such a mode, and a long forecast feels it.
        """
        damped = []
        for candidate in sorted(scores, key=lambda c: scores[c].error)[:_N_FINALISTS]:
            n_levels = self.fitter.signals.n_outputs if candidate.drift else 0
            trials = self._validation.held_out(candidate)
            slowest = (fit.modes.rates[n_levels:].real.max() for fit, _ in trials)
            if any(rate > -self.fitter.fold_rate for rate in slowest):
                damped.append(candidate._replace(damped=True))
        return damped

    def _longer_horizons(self, scores: Scores) -> list[Horizon]:
        """The horizons to refine on, given the scores of the one-step candidates."""
        asked = self._settings.options.horizon
        if asked != "auto":
            return [] if asked == 1 else [asked]
        if self._settings.feedback or any(each.is_exact for each in scores.values()):
            return []
        has_long_run = self.fitter.longest_run > 4 * _AUTO_WINDOW
        return [_AUTO_WINDOW, "full"] if has_long_run else ["full"]

    def _refined_candidates(self, scores: Scores) -> list[HistoryCandidate]:
        """The leader, and the leader of twice its order or more, at each horizon.

        The second is there because refining lets a model make use of more modes.
        """
        is_auto = self._settings.options.horizon == "auto"
        lowest, highest = 1, _MAX_REFINED_ORDER if is_auto else np.inf
        shortlist = []
        for _ in range(2):
            pool = {c: s for c, s in scores.items() if lowest <= c.order <= highest}
            if pool:
                shortlist.append(self._validation.leader(pool))
                lowest = 2 * shortlist[-1].order
        horizons = self._longer_horizons(scores)
        return [c._replace(horizon=horizon) for horizon in horizons for c in shortlist]

    def _is_promising(self, refined: HistoryCandidate) -> bool:
        """Whether refining gains on the first fold. If not, the others are spared."""
        unrefined = self._validation.score(refined._replace(horizon=1), 1)
        return self._validation.score(refined, 1).error < unrefined.error

    def _choose_among(self, one_step: list[HistoryCandidate]) -> HistoryCandidate:
        """Choose among these and their refined and damped forms. Keep the scores."""
        options = self._settings.options
        scores = self._score_all(one_step)
        longer = self._refined_candidates(scores)
        if options.horizon == "auto":
            longer = [each for each in longer if self._is_promising(each)]
        refined = self._score_all(longer)
        if options.stable:
            scores |= self._score_all(self._damped_candidates(scores))
        allowed = scores | refined if options.horizon in (1, "auto") else refined
        contenders = allowed
        if self._settings.feedback:
            # The slightest gain over one step may be a large one in the plant's gain.
            lowest = min(allowed, key=lambda candidate: allowed[candidate].error)
            contenders = {lowest: allowed[lowest]}
        best, _ = self._validation.choose(contenders)
        self.scores |= scores | allowed
        return best

    def choose(self) -> HistoryCandidate:
        """Find the best candidate. Without folds, that is the largest one."""
        settings = self._settings
        if not self.fitter.folds:
            largest = self._one_step_candidates(settings.drift)[-1]
            asked = settings.options.horizon
            return largest._replace(horizon=1 if asked == "auto" else asked)
        best = self._choose_among(self._one_step_candidates(drift=None))
        comparison = DriftComparison(self.fitter, self._validation)
        is_settled = self.scores[best].is_exact or settings.with_present
        if is_settled or not comparison.may_drift(best):
            return best
        if not settings.feedback:
            best = comparison.detach(best, self.scores)
        drift = comparison.drift_to_try(best)
        rivals = self._one_step_candidates(drift) if drift else []
        if rivals:
            rival = self._choose_among(rivals)
            if comparison.prefers_changes(rival, best, self.scores):
                return rival
        return best

    def final_fit(self, candidate: HistoryCandidate) -> ModalFit:
        """The candidate's fit to all the rows."""
        return self._validation.fitted(candidate, None)

    def _folds_from(self, length: int) -> list[Fold]:
        """The folds, with forecasts from as early as a past of ``length`` allows."""
        skip = self.fitter.past_lengths[-1]
        return [_extend_to_first_rows(f, skip, length) for f in self.fitter.folds]

    def trials(
        self, candidate: HistoryCandidate, length: int | None = None
    ) -> list[tuple[ModalModel, list[Stretch]]]:
        """The candidate's fit to each fold, with the rows that it has not seen.

        Those rows index the whole signals. A fold whose fit failed is left out.

        Args:
            length: That of a short past, right after which they may start. By default,
                they start after the longest past that was tried.
        """
        folds = self.fitter.folds if length is None else self._folds_from(length)
        return [
            (fit.modes, [self.fitter.locate(probe.stretch) for probe in fold.probes])
            for index, fold in enumerate(folds)
            if (fit := self._validation.trial(candidate, index))
        ]

    def has_firm_response(self, candidate: HistoryCandidate) -> bool:
        """Whether the folds agree on the frequency response, to a third of its size.

        Only periods that are well within the length of a fold are compared.
        """
        slowest = min(20 * self.fitter.fold_rate, 1)
        frequencies = np.geomspace(slowest, np.pi, 40)
        size, error = jackknife_response(self._validation, candidate, frequencies)
        return error < size / 3

    def forecast_error(self, candidate: HistoryCandidate) -> float:
        """Its typical relative held-out error at all leads; NaN without folds."""
        if not self.scores:
            return np.nan
        if not self._settings.feedback:
            return self.scores[candidate].error
        folds, fit = self.fitter.long_folds, self._validation.fitted
        return CrossValidation(folds, fit, self._errors).score(candidate).error

    def _short_past_validation(self, best: HistoryCandidate, length: int) -> Validation:
        """Compare forecasts from ``length`` rows, where ``best`` guesses the others."""

        def fit(candidate: HistoryCandidate, fold: int | None) -> ModalFit:
            found = self._validation.fitted(candidate, fold)
            if candidate != best:
                return found
            mean, covariance = self.fitter.past_moments(best, fold)
            size = length * self.fitter.signals.width
            shortened = _shorten_encoder(found.modes, mean, covariance, size)
            return found._replace(modes=shortened)

        return CrossValidation(self._folds_from(length), fit, self._errors)

    def _short_past_rivals(self, length: int, drift: Drift) -> list[HistoryCandidate]:
        """The best structures at the nearest length that was tried, for this length."""
        tried = max(n for n in self.fitter.past_lengths if n <= length)
        ranked = [
            candidate._replace(n_past=length)
            for candidate in sorted(self.scores, key=lambda c: self.scores[c].error)
            if candidate.n_past == tried and candidate.drift == drift
        ]
        # The first rows of a run may need modes that the later ones do not show.
        largest = sorted(ranked, key=lambda candidate: candidate.order)[-1:]
        return ranked[:_N_FINALISTS] + largest

    def choose_for_short_pasts(
        self, best: HistoryCandidate
    ) -> dict[int, tuple[HistoryCandidate, float]]:
        """Find the candidates that beat ``best`` on pasts that are too short for it.

        Returns:
            By the length of past, the winner and its held-out error over that of
            ``best``. A length at which ``best`` wins is left out.
        """
        if not self.scores:
            return {}
        settings, tried = self._settings, self.fitter.past_lengths
        may_refine = settings.options.horizon == "auto" and not settings.feedback
        winners = {}
        # The best rival at one length also competes at the next.
        carried: list[HistoryCandidate] = []
        lengths = [length for length in tried if length < best.n_past]
        while lengths:
            length = lengths.pop(0)
            own = self._short_past_rivals(length, best.drift)
            rivals = dict.fromkeys(carried + own)
            validation = self._short_past_validation(best, length)
            scores = {each: validation.score(each) for each in [best, *rivals]}
            carried = sorted(rivals, key=lambda each: scores[each].error)[:1]
            if carried and scores[carried[0]].error < _LARGE_GAIN * scores[best].error:
                if length > 2 and length in tried:
                    lengths = [length * 3 // 2, length * 7 // 4, *lengths]
                if may_refine and carried[0].order <= _MAX_REFINED_ORDER:
                    refined = carried[0]._replace(horizon="full")
                    scores[refined] = validation.score(refined)
            winner = validation.leader(scores)
            ratio = scores[winner].error / scores[best].error
            if ratio < 1 and self._validation.trial(winner, None) is not None:
                winners[length] = winner, ratio
        return winners
