"""The candidates for a ``History``: their sizes, how each is fitted, and its errors.

A ``fold`` is the index of a cross-validation fold, or None for all the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.probes import LEADS, Probe, forecast_errors
from ..core.runs import Stretch
from ..logs.arx import Signals, select_arx_order, stack_pasts, with_free_level
from ..optim.cross_validation import CrossValidation, Score, blocked_folds
from ..optim.solving import Horizon, Progress, Termination
from ..slsi.options import Options
from ..slsi.stability.regions import MARGIN
from .modal_model import ModalModel
from .output_error import ModalFit, refine_modes, refit_encoder
from .predictor import ArxPredictor

# Selection and refinement use this many rows; the winner's regression uses all.
_MAX_SEARCHED_ROWS = 2**15
# Errors over one step differ little, so they are compared at this many origins.
_ONE_STEP_ORIGINS = 2048
# The most numbers in a past that is chosen, and in one that is asked for.
_MAX_CHOSEN_PAST, _MAX_GIVEN_PAST = 1024, 4096
# Pasts up to this length are tried without evidence, if they leave half the rows.
ALWAYS_TRIED_PAST = 32
# This many fitted rows before an input's step are enough to show its effect.
_BASELINE_ROWS = 16

# A "trend" is a level that also has a steady slope.
Drift = Literal["level", "trend"] | None


class HistoryCandidate(NamedTuple):
    """The structure of one model that the search may try.

    Attributes:
        n_past: How many rows the state is made from.
        order: How many of the predictor's features are the state.
        horizon: The length of the windows on which it is refined; 1 for no refinement.
        damped: Whether every mode must fade within the length of a fold.
        drift: If set, the changes from row to row are modelled and added up again. A
            level for each output then comes on top of the ``order``.
        detached: No input reaches a mode whose rate is below this many per fold.
    """

    n_past: int
    order: int
    horizon: Horizon = 1
    damped: bool = False
    drift: Drift = None
    detached: int = 0


Validation = CrossValidation[HistoryCandidate, ModalFit]
Scores = dict[HistoryCandidate, Score]


@dataclass(frozen=True)
class SearchSettings:
    """What is asked of a search.

    Attributes:
        n_past, order: None leaves that size to be chosen.
        options: The regressor's.
        decay: The least damping per step; ``-inf`` allows growth.
        with_present: Whether the state must also give the past's own last outputs.
        cross_validate: If not, the sizes and the ``drift`` are taken as given.
        drift: The kind of drift to model if there is no cross-validation.
        feedback: Whether the inputs answer the outputs. They then correlate with the
            errors of a simulation, so only errors over one step are unbiased.
    """

    n_past: int | None
    order: int | None
    options: Options
    decay: float = 0.0
    with_present: bool = False
    cross_validate: bool = True
    drift: Drift = None
    feedback: bool = False


def require_small_past(n_past: int, width: int) -> None:
    """Refuse a past whose Gram matrix would be too large to factor."""
    if n_past * width > _MAX_GIVEN_PAST:
        raise ValueError(
            f"A past of {n_past} row(s) of {width} columns has {n_past * width} "
            f"numbers, and the limit is {_MAX_GIVEN_PAST}. Use a shorter n_past, or "
            "reduce the outputs with History(observables=POD(rank))."
        )


def orders_up_to(highest: int) -> list[int]:
    """The orders to try: two to an octave while they are small, and ``highest``."""
    ladder = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256]
    return [order for order in ladder if order < highest] + [highest]


def _n_samples(run_lengths: Array, n_past: int) -> int:
    """How many rows of the runs have a whole past."""
    return int(np.maximum(run_lengths - n_past, 0).sum())


def supported_pasts(run_lengths: Array, width: int, shortest: int = 1) -> list[int]:
    """List ``shortest``, and the powers of two above it that the runs can support.

    A past must leave half the longest run, and two rows for each of its numbers.
    """
    return [shortest] + [
        n_past
        for n_past in (2**power for power in range(11))
        if shortest < n_past <= run_lengths.max() / 2
        and n_past * width <= min(_MAX_CHOSEN_PAST, _n_samples(run_lengths, n_past) / 2)
    ]


def _longest_past_before_moves(signals: Signals) -> int:
    """The longest past that leaves a tenth of each input's movement to be fitted.

    A step's effect shows only against the fitted rows before it, so some must remain.
    """
    moves = np.zeros((max(map(len, signals.runs)), signals.width - signals.n_outputs))
    for run in signals.runs:
        moves[1 : len(run)] += np.diff(run[:, signals.n_outputs :], axis=0) ** 2
    remaining = moves[::-1].cumsum(axis=0)[::-1]
    last_row = int((remaining >= 0.1 * remaining[0]).all(axis=1).sum()) - 1
    return max(last_row // 3, last_row - _BASELINE_ROWS)


def _pasts_to_try(signals: Signals, n_past: int | None, order: int | None) -> list[int]:
    """List the lengths of past to validate, shortest first.

    Raises:
        ValueError: If the given sizes contradict each other, or the rows are too few.
    """
    run_lengths = np.array([len(run) for run in signals.runs])
    shortest = 1 if order is None else -(-order // signals.n_outputs)
    if n_past is not None and n_past < shortest:
        raise ValueError(
            f"A past of n_past={n_past} rows of {signals.n_outputs} output(s) holds a "
            f"state of order {n_past * signals.n_outputs} at most, not order={order}."
        )
    shortest = n_past or shortest
    require_small_past(shortest, signals.width)
    if _n_samples(run_lengths, shortest) < 3:
        raise ValueError(
            f"Too few samples: the longest run has {run_lengths.max()} rows, and a "
            f"past of {shortest} needs at least {shortest + 3}."
        )
    if n_past is not None:
        return [n_past]
    limit = max(_longest_past_before_moves(signals), shortest)
    supported = supported_pasts(run_lengths, signals.width, shortest)
    supported = [length for length in supported if length <= limit]
    # A long past costs time, and among gaps it costs the validation its rows. So it
    # is tried only if the final prediction error asks for it.
    cheap = [
        length
        for length in supported
        if length <= ALWAYS_TRIED_PAST
        and 2 * _n_samples(run_lengths, length) >= run_lengths.sum()
    ]
    longest = max(cheap, default=shortest)
    if longest < supported[-1]:
        longest = max(longest, 2 * select_arx_order(signals, supported[-1]) - 1)
    return [length for length in supported if length <= longest]


class CandidateFitter:
    """Fits candidates to the folds of a sample of the signals, or to all of them.

    Candidates with the same past share one ARX regression for each fold.

    Attributes:
        signals: The sample, in memory. Folds and probes index its runs.
        past_lengths: The lengths of past to try, shortest first.
        folds: Those that rank the candidates. Under feedback, they forecast one step.
            There are none without cross-validation, or if the rows are too few.
        long_folds: The same rows, forecast at all leads.
        longest_run: The number of rows in the sample's longest run.
        fold_rate: The damping per step at which a mode fades by a factor of e within
            one fold's share of that run.
    """

    def __init__(
        self, whole: Signals, settings: SearchSettings, progress: Progress
    ) -> None:
        self._whole, self._settings, self._progress = whole, settings, progress
        # Sorting by size makes the choice independent of the order of the runs.
        sample = whole.sample(_MAX_SEARCHED_ROWS)
        self._places = sorted(sample, key=lambda at: float(np.linalg.norm(sample[at])))
        runs = tuple(sample[place] for place in self._places)
        observed = whole.observed and tuple(
            whole.observed[run][start:stop] for run, start, stop in self._places
        )
        self.signals = replace(whole, runs=runs, observed=observed)
        self.past_lengths = _pasts_to_try(self.signals, settings.n_past, settings.order)

        run_lengths, skip = [len(run) for run in runs], self.past_lengths[-1]
        folds = blocked_folds(run_lengths, skip) if settings.cross_validate else []
        self.folds = self.long_folds = folds
        if settings.feedback and folds:
            self.folds = blocked_folds(
                run_lengths, skip, LEADS[:1], n_origins=_ONE_STEP_ORIGINS
            )
        self.longest_run = max(run_lengths)
        self.fold_rate = max(len(folds), 1) / self.longest_run

        self._predictors: dict[tuple[int, int | None, Drift], ArxPredictor] = {}
        self._error_weights = whole.relevance / np.linalg.norm(whole.relevance)
        if observed:
            # An output that is seldom read counts as much as one that always is.
            shares = np.vstack(observed).mean(axis=0)
            self._error_weights /= np.sqrt(np.where(shares > 0, shares, 1))

    @cached_property
    def differenced(self) -> tuple[Signals, Array]:
        """The sample's scaled changes from row to row, and their scale."""
        return self.signals.difference()

    def _training_rows(
        self, fold: int | None, drift: Drift
    ) -> tuple[Signals, list[Stretch]]:
        """The sample, or with drift its changes, and a fold's training rows of that."""
        parts = self.signals.whole_runs if fold is None else self.folds[fold].training
        if drift is None:
            return self.signals, parts
        changes = replace(self.differenced[0], intercept=drift == "trend")
        return changes, [Stretch(run, max(a - 1, 0), b - 1) for run, a, b in parts]

    def predictor(self, n_past: int, fold: int | None, drift: Drift) -> ArxPredictor:
        """The ARX model of a past of that length, or with drift, of its changes."""
        key = n_past, fold, drift
        if key not in self._predictors:
            signals, stretches = self._training_rows(fold, drift)
            if fold is None:
                whole = self._whole
                if drift:
                    whole, _ = whole.difference(scale=self.differenced[1])
                signals = replace(whole, intercept=signals.intercept)
                stretches = signals.whole_runs
            moments = signals.moments(stretches, n_past - 1 if drift else n_past)
            with_present = self._settings.with_present
            self._predictors[key] = ArxPredictor(signals, moments, with_present)
        return self._predictors[key]

    def past_moments(
        self, candidate: HistoryCandidate, fold: int | None
    ) -> tuple[Array, Array]:
        """The mean and the covariance of its past, at any level if it has levels."""
        mean, covariance = self.predictor(candidate.n_past, fold, None).past_moments
        if candidate.drift or candidate.detached:
            covariance = with_free_level(covariance, self.signals.width)
        return mean, covariance

    def fit(self, candidate: HistoryCandidate, fold: int | None) -> ModalFit:
        """Fit a candidate by the subspace step, and refine it if it has a horizon.

        Its slow modes are not detached here, since the search shares the plain fit.
        """
        order, drift, decay = candidate.order, candidate.drift, self._settings.decay
        predictor = self.predictor(candidate.n_past, fold, drift)
        fading = max(decay, self.fold_rate)
        # Changes that lasted would add up without limit; a season's do not.
        slow = fading if drift else -np.inf
        modes = predictor.fit_modes(order, fading if candidate.damped else decay, slow)
        ending = Termination(True, "the one-step fit needs no iteration")
        if candidate.horizon != 1:
            signals, stretches = self._training_rows(fold, drift)
            modes, ending = refine_modes(
                modes,
                signals,
                stretches,
                candidate.horizon,
                decay=max(decay, slow),
                options=self._settings.options,
                record_loss=self._progress.record,
            )
            features = predictor.features[: 2 * order]
            modes = refit_encoder(modes, signals, stretches, features)
        if drift:
            modes = modes.integrate(self.differenced[1], max(decay, MARGIN))
        return ModalFit(modes, ending)

    def errors(self, fit: ModalFit, probe: Probe) -> Array:
        """The relative errors of a probe's forecasts, shape (origin, lead, n).

        They are zero where a cell was filled.
        """
        signals, modes, (run, start, stop) = self.signals, fit.modes, probe.stretch
        rows, n_past = signals.runs[run], modes.n_past(signals.width)
        starts = modes.encode(stack_pasts(rows, start + probe.origins, n_past))
        outputs, inputs = signals.split(rows[start:stop])
        if len(probe.leads) == 1:  # a simulation would overflow if the plant grows
            predicted = modes.outputs(starts, inputs[probe.origins])
            errors = (outputs[probe.origins] - predicted)[:, None]
        else:
            times = np.arange(stop - start)
            errors = forecast_errors(modes, probe, starts, outputs, inputs, times)
        errors = errors * self._error_weights
        if signals.observed is None:
            return errors
        return np.asarray(errors * signals.observed[run][start + probe.rows])

    def one_step_loss(self, modes: ModalModel) -> float:
        """The weighted squared one-step error of a model, per row of the sample."""
        signals, n_past, squares = self.signals, modes.n_past(self.signals.width), []
        for run in (run for run in signals.runs if len(run) > n_past):
            outputs, inputs = signals.split(run[n_past:])
            states = modes.encode(stack_pasts(run, np.arange(n_past, len(run)), n_past))
            errors = (outputs - modes.outputs(states, inputs)) * signals.weights
            squares.append((errors**2).sum(axis=1))
        return float(np.concatenate(squares).mean())

    def locate(self, stretch: Stretch) -> Stretch:
        """Find where a stretch of the sample lies in the whole signals."""
        run, first, _ = self._places[stretch.run]
        return Stretch(run, first + stretch.start, first + stretch.stop)
