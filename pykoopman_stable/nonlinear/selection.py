"""Give a linear model a nonlinear step map, chosen by held-out forecasts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from ..core.arrays import Array, sum_of_squares
from ..core.messages import silenced
from ..core.model import Model
from ..core.probes import Probe
from ..core.runs import Record, Run, load_checked_run
from ..core.scaling import centre_and_scale
from ..core.storage import is_complex
from ..kind import Refit
from ..optim.cross_validation import (
    CrossValidation,
    Score,
    blocked_folds,
    training_rows,
)
from ..optim.solving import Progress, solving
from ..slsi.options import Options
from ..uncertainty.bands import forecastable_stretches, pool_fold_bands, probe_errors
from .dynamics import Guarded

_LINEAR = "linear"
_MOST_NUMBERS, MAX_MAP_ROWS, _ROWS_FOR_ONE_FOLD = 2**23, 2**15, 2400
_MOST_PROBES = 256
# Below this error, no more is worth the time of a further candidate.
_EXACT_ENOUGH = 1e-4
# What the linear model lacks, a relifted forecast does not.
_FINDINGS_OF_LINEARITY = ("offset", "inputs", "delays", "closure", "constraint", "weak")


def obstacle(record: Record, options: Options) -> str | None:
    """What keeps this data or these options from being relifted, if anything."""
    arrays = [
        array for run in record.runs for array in (run.x, run.u) if array is not None
    ]
    causes = {
        "derivatives: it needs whole runs, or snapshot pairs": record.form
        == "derivative"
        or options.differentiator is not None,
        "uneven times: resample the data": not record.even,
        "a dt that differs from the rows' step: leave dt out": not np.isclose(
            record.dt, record.step, 1e-6, 0
        ),
        "complex data: give the two parts as columns": any(map(is_complex, arrays)),
        'input_hold="linear": a step holds its input': options.linear_hold
        and record.n_inputs > 0,
        f"{' and '.join(options.laws)}, which it would not keep": bool(options.laws),
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def _chains(pairs: Run, lag: int, step: float) -> Iterator[Run]:
    """Join snapshot pairs that follow on from each other into runs."""
    breaks = np.flatnonzero((pairs.x[lag + 1 :] != pairs.y[lag:-1]).any(axis=1))
    for start, stop in pairwise([lag, *(breaks + lag + 1), len(pairs)]):
        rows = np.r_[start - lag : stop, stop - 1]
        x = np.vstack([pairs.x[rows[:-1]], pairs.y[stop - 1]])
        yield Run(x, None, pairs.u[rows], np.arange(len(x)) * step)


def in_memory(record: Record, lag: int, most: int = MAX_MAP_ROWS) -> Record:
    """Load as many rows as a step map needs, as runs with times and inputs."""
    record = record.sampled(
        int(np.clip(_MOST_NUMBERS // record.n_features, 1024, most))
    )
    runs = [run for run in record.runs if record.pairs_in(run) > lag]
    sizes = record.n_features, record.n_inputs
    runs = [load_checked_run(run, record, *sizes) for run in runs]
    if record.form == "pairs":
        runs = [chain for run in runs for chain in _chains(run, lag, record.step)]
    return replace(record, runs=tuple(runs), form="series")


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


class _Selection:
    """Cross-validates the linear model and each of the ``maps``, by name."""

    def __init__(
        self,
        model: Model,
        record: Record,
        maps: Any,
        refit: Refit | None,
        progress: Progress,
    ) -> None:
        self._model, self._maps, self._whole, self._refit = model, maps, record, refit
        self._fits = dict[Any, Any]()
        self._is_long = sum(map(len, record.runs)) > _ROWS_FOR_ONE_FOLD
        # Another descent could land elsewhere, so the one that was validated is kept.
        self._is_last = self._is_long and not maps.is_convex
        self.record = _interleaved(record, model.lag) if self._is_long else record
        lengths = [*map(len, self.record.runs)]
        self.folds = blocked_folds(lengths, model.lag + 1, Guarded.leads, _MOST_PROBES)
        self.folds = self.folds[: 1 if self._is_long else None]
        self._centre, scale = centre_and_scale(record.states())
        self._scale = scale * np.sqrt(record.n_features)
        self.validation = CrossValidation(self.folds, self.fit, self._errors, progress)

    def _rows(self, fold: int | None) -> Record:
        return (
            self._whole
            if fold is None
            else training_rows(self.record, self.folds[fold])
        )

    def fit(self, name: str, fold: int | None) -> Model:
        if name == _LINEAR:
            if fold is None or self._refit is None:
                return self._model
            return self._refit(self._rows(fold))
        fold = 0 if self._is_last else fold
        if fold not in self._fits:
            self._fits[fold] = self._maps.fits(self._rows(fold)), []
        # The maps come in the order of their names, each made from the one before.
        (stages, done), place = self._fits[fold], self._maps.names.index(name)
        done += islice(stages, max(place + 1 - len(done), 0))
        if len(done) <= place:
            raise ValueError("No nonlinear step map could be fitted: it overflows.")
        model: Model = done[place]
        return model

    def _relative(
        self, model: Model, record: Record, probes: list[Probe]
    ) -> list[Array]:
        found = probe_errors(model, record, probes)
        return [part.errors * part.observed / self._scale for part in found]

    def _errors(self, model: Model, probes: list[Probe]) -> list[Array]:
        return self._relative(model, self.record, probes)

    def scores(self, forced: bool) -> dict[str, Score]:
        """Score the maps that gain on the first fold, which spares the other folds."""
        validation, first = self.validation, dict[str, float]()
        for name in [_LINEAR, *self._maps.names]:
            first[name] = error = validation.score(name, 1).error
            best = min(first.get(other, np.inf) for other in self._maps.names)
            # Later maps take longer, and build on this one.
            if len(first) > 2 and (best < _EXACT_ENOUGH or error > 2 * best):
                break
        ranked = sorted(self._maps.names, key=lambda name: first.get(name, np.inf))
        kept = [
            n
            for n in ranked[:2]
            if n in first and (forced or first[n] < first[_LINEAR])
        ]
        return {n: validation.score(n) for n in first if n in kept or n == _LINEAR}

    def is_safe(self, model: Model) -> bool:
        """Whether it also beats the linear model over whole runs, from their starts."""
        lag, record = self._model.lag, self._whole
        parts = forecastable_stretches(self._model, record)
        leads = np.arange(1, max(stop - start for _, start, stop in parts) + 1)
        probes = [Probe(part, 1, leads) for part in parts[:: 1 + len(parts) // 64]]
        own, linear = (
            sum(map(sum_of_squares, self._relative(m, record, probes)))
            for m in (model, self._model)
        )
        truths = [record.runs[p.stretch.run].readings()[lag + 1 :] for p in probes]
        spread = np.nansum(((np.vstack(truths) - self._centre) / self._scale) ** 2)
        # Where nothing is predictable, as in chaos, a true orbit has twice the mean's.
        return bool(own < linear * (3 if linear > spread / 2 else 1))


def choose_dynamics(
    model: Model,
    record: Record,
    options: Options,
    family: Callable[..., Any],
    *,
    forced: bool,
    refit: Refit | None = None,
) -> Model:
    """Add the best step map to a linear model. Unless ``forced``, that may be none.

    Args:
        record: Runs that are ``in_memory``.
        family: Makes the candidate maps: ``StateMaps`` or ``FeedbackMaps``.
        refit: Fits the linear model to a fold. Without it, that model is judged on rows
            that it has seen.
    """
    with solving(small=True, verbose=options.verbose) as progress, silenced():
        maps = family(model, record, options, progress.record)
        selection = _Selection(model, record, maps, refit, progress)
        validation, scores, bands = selection.validation, {}, None
        if selection.folds:
            scores = selection.scores(forced)
            allowed = {k: s for k, s in scores.items() if not (forced and k == _LINEAR)}
            name, best = validation.choose(allowed)
            if not (forced or name == _LINEAR or selection.is_safe(best)):
                name, best = _LINEAR, model
            if name != _LINEAR:
                bands = pool_fold_bands(validation.held_out(name), selection.record)
        else:
            best = selection.fit(maps.names[0] if forced else _LINEAR, None)
    tried = tuple((name, score.error) for name, score in scores.items())
    if not isinstance(best.dynamics, Guarded):
        return model.with_report(relift_candidates=tried)
    findings = tuple(
        f for f in model.report.findings if f[0] not in _FINDINGS_OF_LINEARITY
    )
    best = best.with_report(relifted=True, relift_candidates=tried, findings=findings)
    return best.with_calibration(bands=bands)
