"""The candidates for a ``History``: how each is fitted, and its errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.probes import LEADS, Probe, forecast_errors
from ..core.report import Finding
from ..core.runs import Record, Stretch
from ..logs.arx import Signals, pasts, select_arx_order, with_free_level
from ..optim.cross_validation import blocked_folds
from ..optim.ladder import Horizon
from ..optim.progress import Progress
from ..optim.solving import Ending
from ..slsi.options import Options
from ..slsi.stability.regions import MARGIN
from .modal_model import Drift, ModalModel, changes_of, integrated
from .output_error import Refined, refine, with_fitted_entry
from .predictor import Predictor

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
        ending = Ending(True, "the one-step fit needs no iteration")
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


# The most numbers in a past that is chosen, and in one that is asked for.
_MOST_CHOSEN, MAX_PAST = 1024, 4096
# Pasts up to this length are tried without evidence, if they leave half the rows.
_ALWAYS = 32
_BASELINE = 16


def require_past(least: int, width: int) -> None:
    """Refuse a past of ``least`` rows that is too large."""
    if least * width > MAX_PAST:
        raise ValueError(
            f"A past of {least} row(s) of {width} columns has {least * width} numbers, "
            f"and the limit is {MAX_PAST}. Use a shorter n_past, or reduce the outputs "
            "with History(observables=POD(rank))."
        )


def orders_up_to(most: int) -> list[int]:
    """Two to an octave while they are small, and ``most`` itself."""
    ladder = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256]
    return [order for order in ladder if order < most] + [most]


def _n_rows(lengths: Array, n_past: int) -> int:
    return int(np.maximum(lengths - n_past, 0).sum())


def _supported(lengths: Array, width: int, least: int = 1) -> list[int]:
    """A past must leave half the longest run, and two rows for each of its numbers."""
    return [least] + [
        length
        for length in (2**power for power in range(11))
        if least < length <= lengths.max() / 2
        and length * width <= min(_MOST_CHOSEN, _n_rows(lengths, length) / 2)
    ]


def gaps_finding(record: Record, width: int) -> Finding | None:
    """Whether gaps leave only a quarter of the past that would always be tried."""
    longest, whole = (
        _supported(np.array([*lengths]), width)[-1]
        for lengths in (map(len, record.runs), record.uncut_lengths().values())
    )
    if 4 * longest > min(whole, _ALWAYS):
        return None
    return "gaps", (
        f"The gaps are so frequent that no past of over {longest} row(s) can be "
        "fitted, so the model may miss a dead time or a slow mode. Fill short gaps, "
        "or drop a column that is often missing."
    )


def _before_the_moves(signals: Signals) -> int:
    """The longest past that leaves a tenth of each input's movement to be fitted.

    A step's effect shows only against the fitted rows before it, so some must remain.
    """
    moves = np.zeros((max(map(len, signals.runs)), signals.width - signals.n_outputs))
    for run in signals.runs:
        moves[1 : len(run)] += np.diff(run[:, signals.n_outputs :], axis=0) ** 2
    later = moves[::-1].cumsum(axis=0)[::-1]
    before = int((later >= 0.1 * later[0]).all(axis=1).sum()) - 1
    return max(before // 3, before - _BASELINE)


def past_lengths(signals: Signals, n_past: int | None, order: int | None) -> list[int]:
    """The lengths to try, shortest first, or an error if there is none."""
    lengths = np.array([len(run) for run in signals.runs])
    width = signals.width
    least = 1 if order is None else -(-order // signals.n_outputs)
    if n_past is not None and n_past < least:
        raise ValueError(
            f"A past of n_past={n_past} rows of {signals.n_outputs} output(s) holds a "
            f"state of order {n_past * signals.n_outputs} at most, not order={order}."
        )
    least = n_past or least
    require_past(least, width)
    if _n_rows(lengths, least) < 3:
        raise ValueError(
            f"Too few samples: the longest run has {lengths.max()} rows, and a past of "
            f"{least} needs at least {least + 3}."
        )
    if n_past is not None:
        return [n_past]
    limit = max(_before_the_moves(signals), least)
    supported = [n for n in _supported(lengths, width, least) if n <= limit]
    # A long past costs time, and among gaps it costs the validation its rows.
    most = max(
        length
        for length in supported
        if length == least
        or (length <= _ALWAYS and 2 * _n_rows(lengths, length) >= lengths.sum())
    )
    if most < supported[-1]:
        most = max(most, 2 * select_arx_order(signals, supported[-1]) - 1)
    return [length for length in supported if length <= most]
