"""The candidates for a ``History``: how each is fitted, and its errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.probes import LEADS, Probe, forecast_errors
from ..core.runs import Stretch
from ..logs.arx import with_free_level
from ..logs.signals import Signals, pasts
from ..optim.cross_validation import blocked_folds
from ..optim.solving import Horizon, Progress, Termination
from ..slsi.options import Options
from ..slsi.stability.regions import MARGIN
from .drift import Drift, changes_of, integrated
from .entry import with_fitted_entry
from .modal_model import ModalModel
from .output_error import Refined, refine
from .predictor import Predictor
from .sizes import past_lengths

# Selection and refinement use this many rows; the winner's regression uses all.
_MOST_ROWS = 2**15
# Errors over one step differ little, so they are compared at this many origins.
_ONE_STEP_ORIGINS = 2048


class Candidate(NamedTuple):
    """If ``damped``, every mode fades within the length of a fold.

    With ``drift``, a level for each output comes on top of the ``order``. No input
    reaches a mode that takes less than ``detached`` e-folds over that length.
    """

    n_past: int
    order: int
    horizon: Horizon
    damped: bool = False
    drift: Drift = None
    detached: int = 0


@dataclass(frozen=True)
class Request:
    """None leaves a size to be chosen. ``decay`` is the least damping per step.

    Attributes:
        present: Whether the state must also give the past's own last outputs.
        validated: If not, the sizes and the ``drift`` are taken as given.
        feedback: Whether the inputs answer the outputs. They then correlate with the
            errors of a simulation, so only errors over one step are unbiased.
    """

    n_past: int | None
    order: int | None
    options: Options
    decay: float = 0.0
    present: bool = False
    validated: bool = True
    drift: Drift = None
    feedback: bool = False


class HistoryFits:
    """Fits candidates to the folds of a sample of the signals, or to all of them."""

    def __init__(self, whole: Signals, request: Request, progress: Progress) -> None:
        self._whole, self._request, self._progress = whole, request, progress
        # Sorting by size makes the choice independent of the order of the runs.
        sample = whole.sample(_MOST_ROWS)
        self._places = sorted(sample, key=lambda at: float(np.linalg.norm(sample[at])))
        runs = tuple(sample[place] for place in self._places)
        observed = whole.observed and tuple(
            whole.observed[run][start:stop] for run, start, stop in self._places
        )
        self.signals = replace(whole, runs=runs, observed=observed)
        self.lengths = past_lengths(self.signals, request.n_past, request.order)
        sizes = [*map(len, runs)], self.lengths[-1]
        self.folds = self.long_folds = blocked_folds(*sizes) * request.validated
        if request.feedback and self.folds:
            self.folds = blocked_folds(*sizes, LEADS[:1], None, _ONE_STEP_ORIGINS)
        self.longest = max(map(len, runs))
        self.fading = max(len(self.folds), 1) / self.longest
        self._predictors: dict[tuple[int, int | None, Drift], Predictor] = {}
        self._changes: tuple[Signals, Array] | None = None
        self._weights = whole.relevance / np.linalg.norm(whole.relevance)
        if observed:
            shares = np.vstack(observed).mean(axis=0)
            self._weights = self._weights / np.sqrt(shares + (shares == 0))

    def changes(self) -> tuple[Signals, Array]:
        """The sample's changes from row to row, and their scale."""
        self._changes = self._changes or changes_of(self.signals)
        return self._changes

    def _rows(self, fold: int | None, drift: Drift) -> tuple[Signals, list[Stretch]]:
        """The signals that a candidate is fitted to, and a fold's rows of them."""
        signals = self.signals
        parts = signals.everything if fold is None else self.folds[fold].training
        if drift is None:
            return signals, parts
        signals = replace(self.changes()[0], intercept=drift == "trend")
        return signals, [Stretch(run, max(a - 1, 0), b - 1) for run, a, b in parts]

    def predictor(self, n_past: int, fold: int | None, drift: Drift) -> Predictor:
        """The regression on a past of that length, or on its changes."""
        if (key := (n_past, fold, drift)) not in self._predictors:
            signals, stretches = self._rows(fold, drift)
            if fold is None:
                whole = self._whole
                whole = changes_of(whole, self.changes()[1])[0] if drift else whole
                signals = replace(whole, intercept=signals.intercept)
                stretches = signals.everything
            moments = signals.moments(stretches, n_past - bool(drift))
            self._predictors[key] = Predictor(signals, moments, self._request.present)
        return self._predictors[key]

    def past_moments(self, key: Candidate, fold: int | None) -> tuple[Array, Array]:
        """The mean and the covariance of the candidate's past."""
        mean, covariance = self.predictor(key.n_past, fold, None).past_moments
        width, drifts = self.signals.width, key.drift or key.detached
        return mean, with_free_level(covariance, width) if drifts else covariance

    def fit(self, candidate: Candidate, fold: int | None) -> Refined:
        """The candidate, fitted to a fold's training rows or to all."""
        n_past, order, horizon, damped, drift, _ = candidate
        request = self._request
        predictor = self.predictor(n_past, fold, drift)
        fading = max(request.decay, self.fading)
        # Changes that lasted would add up without limit; a season's do not.
        slow = fading if drift else -np.inf
        modes = predictor.modes(order, fading if damped else request.decay, slow)
        ending = Termination(True, "the one-step fit needs no iteration")
        if horizon != 1:
            data = self._rows(fold, drift)
            limits = max(request.decay, slow), request.options
            modes, ending = refine(
                modes, *data, horizon, *limits, self._progress.record
            )
            modes = with_fitted_entry(modes, *data, predictor.features[: 2 * order])
        if drift:
            modes = integrated(modes, self.changes()[1], max(request.decay, MARGIN))
        return Refined(modes, ending)

    def errors(self, fit: Refined, probe: Probe) -> Array:
        """The relative errors of a probe's forecasts; zero where a cell was filled."""
        signals, modes, (run, start, stop) = self.signals, fit.modes, probe.stretch
        rows, n_past = signals.runs[run], modes.n_past(signals.width)
        starts = modes.entered(pasts(rows, start + probe.origins, n_past))
        data = *signals.split(rows[start:stop]), np.arange(stop - start)
        if len(probe.leads) == 1:  # a simulation would overflow if the plant grows
            first = modes.outputs(starts, data[1][probe.origins])
            errors = (data[0][probe.origins] - first)[:, None] * self._weights
        else:
            errors = forecast_errors(modes, probe, starts, *data) * self._weights
        if signals.observed is None:
            return errors
        return np.asarray(errors * signals.observed[run][start + probe.rows])

    def one_step_loss(self, modes: ModalModel) -> float:
        """The mean squared error of the model's predictions over the sample."""
        signals, n_past, squares = self.signals, modes.n_past(self.signals.width), []
        for run in (run for run in signals.runs if len(run) > n_past):
            outputs, v = signals.split(run[n_past:])
            states = modes.entered(pasts(run, np.arange(n_past, len(run)), n_past))
            errors = (outputs - modes.outputs(states, v)) * signals.weights
            squares.append((errors**2).sum(axis=1))
        return float(np.concatenate(squares).mean())

    def place(self, stretch: Stretch) -> Stretch:
        """Where a stretch of the sample lies in the whole."""
        run, first, _ = self._places[stretch.run]
        return Stretch(run, first + stretch.start, first + stretch.stop)
