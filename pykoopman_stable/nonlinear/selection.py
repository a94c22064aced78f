"""Choose between the linear model, a vector field and step maps, by held-out forecasts.

The rule is that of ``optim/cross_validation.py``, with three additions.

- An error counts at most as much as one that leaves half the variance. Far ahead in a
  chaotic or unstable system the mean beats every true orbit, so such leads cannot rank
  models. Under the ceiling they tie, and the leads that can be forecast decide.
- Where a vector field was fitted, its filter estimates the state at each origin, since
  from a noisy start a law that is biased towards the mean would beat the true one. A
  rival starts there too, unless it does better from the readings.
- A map displaces a vector field only if it is better by more than chance, since the
  field can be read and takes any times. So it is with a field under a ridge, which is
  tried if the plain one does much worse on held-out rows than on its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from ..core.arrays import Array, sum_of_squares
from ..core.model import Model
from ..core.probes import Probe
from ..core.runs import Record
from ..core.scaling import centre_and_scale
from ..kind import Refit
from ..optim.cross_validation import (
    CrossValidation,
    Score,
    blocked_folds,
    training_rows,
)
from ..optim.solving import Progress
from ..uncertainty.bands import pool_fold_bands, probe_errors
from .dynamics import Guarded
from .flow.candidate import filter_origins, refit_flow, sensor_noise

LINEAR, FLOW, MAP = "linear", "flow", "map"
# The relative error that leaves half the variance.
_CEILING = 0.5**0.5
# With more rows, one fold judges well enough, and three would triple the wait.
_ROWS_FOR_ONE_FOLD = 2400
_MOST_PROBES = 256
# Below this error, no more is worth the time of a further candidate.
_EXACT_ENOUGH = 1e-4
# A candidate with this many times another's error on a fold is clearly behind it.
_CLEARLY = 2.0
# The ridges that are tried on a flow that was overfitted, the heaviest first.
_RIDGES = {f"{FLOW}, ridge {ridge:g}": ridge for ridge in (1e-2, 1e-4, 1e-6)}


class MapFamily(Protocol):
    """Step maps of which each is made from the one before.

    Attributes:
        is_convex: Whether a fit to more rows ends near the same map.
    """

    names: list[str]
    is_convex: bool

    def fits(self, record: Record) -> Iterator[Model]:
        """Yield the map of each name in turn, fitted to these rows."""


@dataclass(frozen=True)
class Contest:
    """The candidates for a model's dynamics. There is a flow, or maps, or both.

    Attributes:
        linear: The linear model.
        refit: Fits it to a fold. Without that, it is judged on rows that it has seen.
        flow: The model with a vector field, fitted to all the rows.
        is_forced: Whether the linear model is only scored, and may not win.
        readings: Those rows, with their holes.
    """

    linear: Model
    refit: Refit | None
    flow: Model | None
    maps: MapFamily | None
    is_forced: bool
    readings: Record | None = None


class Verdict(NamedTuple):
    """The winner, and the entries of ``report_.relift_candidates``.

    Attributes:
        over_linear: The winner's error over the linear model's; NaN if none is known.
    """

    model: Model
    candidates: tuple[tuple[str, float], ...] = ()
    over_linear: float = np.nan


def dropped(name: str, reason: str, error: float = np.inf) -> tuple[str, float]:
    """The entry of ``report_.relift_candidates`` for one that dropped out."""
    return f"{name} (dropped: {reason})", error


def _interleaved(record: Record, lag: int) -> Record:
    """Twelve or so parts, in an order that spreads each third over the whole."""
    size = max(sum(map(len, record.runs)) // 12, 8 * (lag + 1))
    parts = [
        run.rows(start, stop)
        for run in record.runs
        for start, stop in pairwise(
            np.linspace(0, len(run), max(len(run) // size, 1) + 1).astype(int)
        )
    ]
    return record.with_runs(parts[1::3] + parts[::3] + parts[2::3])


class _Trials:
    """Fits each candidate to the folds, and measures its relative errors there."""

    def __init__(self, contest: Contest, record: Record, progress: Progress) -> None:
        self._contest, self._whole, lag = contest, record, contest.linear.lag
        self._is_long = sum(map(len, record.runs)) > _ROWS_FOR_ONE_FOLD
        self.record = _interleaved(record, lag) if self._is_long else record
        lengths = [*map(len, self.record.runs)]
        folds = blocked_folds(lengths, lag + 1, Guarded.leads, _MOST_PROBES)
        self.folds = folds[:1] if self._is_long else folds
        self.scale = centre_and_scale(record.states())[1] * np.sqrt(record.n_features)
        self.validation = CrossValidation(
            self.folds, self.fit, self._errors, progress, ceiling=_CEILING
        )
        self._stages: dict[int | None, tuple[Iterator[Model], list[Model]]] = {}
        self._starts: dict[int, Record] = {}
        self._known_errors: dict[tuple[int, int], list[Array]] = {}

    def _rows(self, fold: int | None) -> Record:
        if fold is None:
            return self._whole
        return training_rows(self.record, self.folds[fold])

    def fit(self, name: str, fold: int | None) -> Model:
        """Fit a candidate to a fold, or to all the rows for None."""
        linear, refit, flow = (
            self._contest.linear,
            self._contest.refit,
            self._contest.flow,
        )
        if name == LINEAR:
            return linear if fold is None or refit is None else refit(self._rows(fold))
        if name == FLOW and flow is not None:
            return flow if fold is None else refit_flow(flow, self._rows(fold))
        if name in _RIDGES and flow is not None:
            readings = self._contest.readings if fold is None else None
            return refit_flow(flow, readings or self._rows(fold), _RIDGES[name])
        maps = self._contest.maps
        assert maps is not None
        # Another descent could land elsewhere, so the one that was validated is kept.
        fold = 0 if self._is_long and self.folds and not maps.is_convex else fold
        if fold not in self._stages:
            self._stages[fold] = maps.fits(self._rows(fold)), []
        (stages, done), place = self._stages[fold], maps.names.index(name)
        done += islice(stages, max(place + 1 - len(done), 0))
        if len(done) <= place:
            raise ValueError("No nonlinear step map could be fitted: it overflows.")
        return done[place]

    def _filtered(self, fold: int) -> Record:
        """The record, with the best known states at the origins of a fold."""
        if fold not in self._starts:
            self._starts[fold], probes = self.record, self.folds[fold].probes
            flow = self._contest.flow and self.validation.trial(FLOW, fold)
            if flow is not None:
                self._starts[fold] = filter_origins(flow, self.record, probes)
        return self._starts[fold]

    def _errors_from(
        self, starts: Record, model: Model, probes: list[Probe]
    ) -> list[Array]:
        """The readings less the forecasts from ``starts``, over the data's spread."""
        errors = []
        for probe, found in zip(
            probes, probe_errors(model, starts, probes), strict=True
        ):
            run, rows = probe.stretch.run, probe.stretch.start + probe.rows
            removed_noise = self.record.runs[run].x[rows] - starts.runs[run].x[rows]
            errors.append((found.errors + removed_noise) * found.observed / self.scale)
        return errors

    def _errors(self, model: Model, probes: list[Probe]) -> list[Array]:
        """A model's errors on a fold, from the starts that suit it over one step."""
        fold = next(k for k, each in enumerate(self.folds) if each.probes is probes)
        if (id(model), fold) not in self._known_errors:
            starts = self._filtered(fold)
            if starts is not self.record and model.report.dynamics != FLOW:
                short = [Probe(p.stretch, len(p.origins), p.leads[:1]) for p in probes]
                filtered, raw = (
                    sum(map(sum_of_squares, self._errors_from(each, model, short)))
                    for each in (starts, self.record)
                )
                starts = self.record if raw < filtered else starts
            self._known_errors[id(model), fold] = self._errors_from(
                starts, model, probes
            )
        return self._known_errors[id(model), fold]

    def chance(self, score: Score) -> float:
        """The factor by which a score is uncertain, for its independent forecasts."""
        parts = [probe.stretch for fold in self.folds for probe in fold.probes]
        n_rows = sum(part.stop - part.start for part in parts)
        return float(1 + np.sqrt(score.lead / (2 * n_rows)))


def _screen_flows(flow: Model, trials: _Trials) -> dict[str, float]:
    """Score the flow on the first fold, and if it is overfitted, its ridges too."""
    validation = trials.validation
    errors = {FLOW: validation.score(FLOW, 1).error}
    if errors[FLOW] < _EXACT_ENOUGH:
        return errors
    if errors[FLOW] > _CLEARLY * validation.score_fits([flow]).error:
        last = np.inf
        for name in _RIDGES:
            errors[name] = validation.score(name, 1).error
            if errors[name] >= last:
                break
            last = errors[name]
    return errors


def _screen(contest: Contest, trials: _Trials) -> dict[str, float]:
    """Score the candidates on the first fold, while a further one may be worth it."""
    errors = {LINEAR: trials.validation.score(LINEAR, 1).error}
    noise_floor = 0.0
    if contest.flow is not None:
        errors |= _screen_flows(contest.flow, trials)
        if errors[FLOW] < _EXACT_ENOUGH:
            return errors
        noise = np.linalg.norm(sensor_noise(contest.flow) / trials.scale)
        noise_floor = noise * trials.chance(trials.validation.score(FLOW, 1))
    for place, name in enumerate(contest.maps.names if contest.maps else []):
        errors[name] = trials.validation.score(name, 1).error
        best = min(error for other, error in errors.items() if other != LINEAR)
        # No model can forecast the sensors' noise, if that is what the flow has left.
        is_unbeatable = errors.get(FLOW) == best and best < min(noise_floor, _CEILING)
        is_hopeless = best < _EXACT_ENOUGH or errors[name] > _CLEARLY * best
        # Later maps take longer, and build on this one.
        if place and (is_unbeatable or is_hopeless):
            break
    return errors


def _finalists(errors: dict[str, float], is_forced: bool) -> list[str]:
    """The flow, its best ridge and the two best maps, if each has a chance to win."""
    ranked = sorted(errors, key=errors.__getitem__)
    flows = [FLOW] if FLOW in errors else []
    flows += [n for n in ranked if n in _RIDGES and errors[n] < errors[FLOW]][:1]
    rivals = [errors[name] for name in (flows if is_forced else [LINEAR, *flows])]
    bar = min(rivals, default=np.inf)
    maps = [name for name in ranked if name not in (LINEAR, FLOW, *_RIDGES)][:2]
    maps = [name for name in maps if errors[name] < bar or bar == np.inf]
    return [name for name in errors if name in flows or name in maps]


def _within_chance_of_a_flow(scores: dict[str, Score], trials: _Trials) -> list[str]:
    """The candidates that do not clearly beat a flow which is listed before them."""
    bar, ties = np.inf, []
    for name, score in scores.items():
        if score.error > bar:
            ties.append(name)
        elif name == FLOW or name in _RIDGES:
            bar = score.error / trials.chance(score)
    return ties


def choose_dynamics(contest: Contest, record: Record, progress: Progress) -> Verdict:
    """Pick the candidate that forecasts best. A nonlinear one comes with its intervals.

    Args:
        record: Runs in memory, each with times and inputs.
    """
    trials = _Trials(contest, record, progress)
    if not trials.folds:
        names = ([FLOW] if contest.flow else []) + (
            contest.maps.names if contest.maps else []
        )
        if contest.is_forced:
            return Verdict(trials.fit(names[0], None))
        return Verdict(contest.linear, (dropped(names[0], "too few rows to validate"),))
    validation, first = trials.validation, _screen(contest, trials)
    scores = {n: validation.score(n) for n in _finalists(first, contest.is_forced)}
    ties = _within_chance_of_a_flow(scores, trials)
    allowed = {name: score for name, score in scores.items() if name not in ties}
    # A linear fit can be slow, so one that is far behind is spared the other folds.
    least = min((score.error for score in allowed.values()), default=np.inf)
    if first[LINEAR] <= _CLEARLY**2 * least:
        scores[LINEAR] = validation.score(LINEAR)
        allowed = allowed if contest.is_forced else {LINEAR: scores[LINEAR]} | allowed
    name = validation.leader(allowed)
    if name == FLOW:  # its trials started from this very fit
        best = trials.fit(FLOW, None)
    else:
        name, best = validation.choose(allowed)
    errors = first | {each: score.error for each, score in (scores | allowed).items()}
    reasons = dict.fromkeys(
        first.keys() - {LINEAR, *scores}, "behind on the first fold"
    )
    leading_ties = (each for each in ties if errors[each] < errors[name])
    reasons |= dict.fromkeys(leading_ties, "ahead by no more than chance")
    candidates = tuple(
        dropped(each, reasons[each], error) if each in reasons else (each, error)
        for each, error in errors.items()
    )
    if name != LINEAR:
        bands = pool_fold_bands(validation.held_out(name), trials.record)
        best = best.with_calibration(bands=bands)
    return Verdict(best, candidates, errors[name] / errors[LINEAR])
