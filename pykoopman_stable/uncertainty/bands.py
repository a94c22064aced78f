"""Find a model's errors on rows that it was not fitted to."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, split_complex
from ..core.calibration import (
    LEVELS,
    MAX_EMPIRICAL_LEVEL,
    Bands,
    SizeLaw,
    log_sizes,
    normal_half_width,
    running_maximum,
)
from ..core.messages import silenced
from ..core.model import Model
from ..core.probes import Probe
from ..core.runs import Record, Stretch, load_checked_run
from ..optim.cross_validation import CrossValidation, blocked_folds, training_rows

_MIN_MEASURED_ERRORS = 8


class ProbeErrors(NamedTuple):
    """Errors of shape (origin, lead, output), of which those that ``exist`` count.

    ``observed`` has their shape, and is false where the truth is itself an estimate.
    """

    errors: Array
    leads: Array
    exist: Array
    observed: Array


def _octave_quantiles(found: list[ProbeErrors], octave: int) -> tuple[Array, float]:
    """The quantiles of the errors in an octave of leads, and its typical lead."""
    parts = []
    for errors, leads, exist, observed in found:
        used = exist & (np.log2(leads).astype(int) == octave)
        leads = np.broadcast_to(leads, used.shape)
        parts.append((abs(split_complex(errors[used])), observed[used], leads[used]))
    errors, observed, leads = map(np.concatenate, zip(*parts, strict=True))
    table = np.quantile(errors, LEVELS, axis=0, method="weibull")
    observed = np.tile(observed, errors.shape[1] // observed.shape[1])
    counts = observed.sum(axis=0)
    for k in np.flatnonzero((counts >= _MIN_MEASURED_ERRORS) & (counts < len(errors))):
        table[:, k] = np.quantile(errors[observed[:, k], k], LEVELS, method="weibull")
    return table, np.exp(np.log(leads).mean())


def tabulate_bands(found: list[ProbeErrors], step: float, settles: bool) -> Bands:
    """Tabulate the errors of forecasts whose models were fitted to other rows.

    They may only fall with the lead if the model ``settles`` from a rough start.
    """
    checked = max(int(part.leads[-1]) for part in found)
    octaves = range(int(np.log2(checked)) + 1)
    tables, centres = zip(*(_octave_quantiles(found, k) for k in octaves), strict=True)
    table = np.stack(tables, axis=1)
    # The last octaves have too few origins to show a fall.
    early = table[MAX_EMPIRICAL_LEVEL == LEVELS][0, : max(len(tables) - 3, 1)]
    table = running_maximum(table, early.argmin(axis=0) * settles)
    tail = np.flatnonzero(LEVELS > MAX_EMPIRICAL_LEVEL)
    normal = normal_half_width(LEVELS[tail]) / normal_half_width(MAX_EMPIRICAL_LEVEL)
    table[tail] = np.maximum(table[tail], normal[:, None, None] * table[tail[0] - 1])
    return Bands(np.array(centres), table.reshape(-1, table.shape[-1]), checked, step)


# Runs of one size differ by less than this, as a variance of the logarithm.
_MIN_LOG_SIZE_VARIANCE = 0.25**2


def fit_size_law(sizes: list[Array], errors: list[Array]) -> SizeLaw | None:
    """Regress each run's typical ``errors`` on the mean of its ``log_sizes``."""
    weights = np.array([counts.sum(axis=0) for _, counts in sizes]) + 1e-300
    logs = np.array([(log * counts).sum(axis=0) for log, counts in sizes]) / weights
    weights = weights / weights.sum(axis=0)
    away = logs - (mean := (weights * logs).sum(axis=0))
    variance = (weights * away**2).sum(axis=0) + 1e-300
    slope = (weights * away * np.log(np.array(errors) + 1e-300)).sum(axis=0) / variance
    power = np.clip(np.nan_to_num(slope), 0, 1) * (variance > _MIN_LOG_SIZE_VARIANCE)
    return SizeLaw(mean, variance, power) if power.any() else None


_MAX_CHECKED_ROWS, _MAX_ORIGINS = 2**15, 1024
# Wide fields and high orders get fewer origins, to keep within this many numbers.
_MAX_ORIGIN_ENTRIES = 2**18
_MAX_SIZE_LAW_OUTPUTS = 256


def limit_checked_rows(record: Record) -> Record:
    """Keep as many rows as any check needs."""
    return record.sampled(_MAX_CHECKED_ROWS)


def forecastable_stretches(model: Model, record: Record) -> list[Stretch]:
    """All the rows that the model can forecast."""
    runs = enumerate(map(len, record.runs))
    return [Stretch(run, model.lag + 1, n) for run, n in runs if n > model.lag + 1]


def probe_errors(
    model: Model, record: Record, probes: list[Probe]
) -> list[ProbeErrors]:
    """The errors of the probes' forecasts, of stretches that follow a whole past."""
    runs = [
        load_checked_run(
            record.runs[run].rows(start - model.lag - 1, stop), record, *model.sizes[:2]
        )
        for run, start, stop in (probe.stretch for probe in probes)
    ]
    with np.errstate(all="ignore"):
        found = model.errors(runs, probes) if probes else []
    observed = (
        np.ones(errors.shape, bool)
        if run.observed is None
        else run.observed[model.lag + 1 + probe.rows]
        for run, probe, errors in zip(runs, probes, found, strict=True)
    )
    return [
        ProbeErrors(errors, probe.leads, probe.exists, mask)
        for errors, probe, mask in zip(found, probes, observed, strict=True)
    ]


def spread_probes(
    model: Model, stretches: list[Stretch], share: float = 1.0
) -> list[Probe]:
    """Spread a ``share`` of the origins over stretches that follow a whole past."""
    total = sum(stop - start for _, start, stop in stretches)
    n_origins = share * np.clip(
        _MAX_ORIGIN_ENTRIES // max(model.sizes), 24, _MAX_ORIGINS
    )
    return [
        Probe(
            part,
            1 + int(n_origins * (part.stop - part.start) / total),
            model.dynamics.leads,
        )
        for part in stretches
    ]


def _normalise_by_size(
    record: Record, probes: list[Probe], found: list[ProbeErrors]
) -> tuple[SizeLaw | None, list[ProbeErrors]]:
    """If the runs' errors follow their sizes, bring all to the usual size."""
    runs = [record.runs[probe.stretch.run] for probe in probes]
    labels = np.array([run.label for run in runs])
    if (
        record.is_stored
        or record.n_features > _MAX_SIZE_LAW_OUTPUTS
        or len({*labels}) < 2
    ):
        return None, found
    sizes = [
        log_sizes(
            split_complex(run.readings()), probe.stretch.start + probe.origins - 1
        )
        for run, probe in zip(runs, probes, strict=True)
    ]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    firsts = [abs(split_complex(part.errors[:, 0])) for part in found]
    panel = fit_size_law(
        [np.concatenate([sizes[k] for k in group], axis=1) for group in groups],
        [np.vstack([firsts[k] for k in group]).mean(axis=0) for group in groups],
    )
    if panel is None:
        return None, found
    return panel, [
        part._replace(errors=split_complex(part.errors) / panel.factors(*size)[:, None])
        for part, size in zip(found, sizes, strict=True)
    ]


def pool_fold_bands(
    folds: list[tuple[Model, list[Stretch]]], record: Record
) -> Bands | None:
    """Pool the errors of models, each on the stretches that it has not seen."""
    probes, found, panel = [], [], None
    for model, stretches in folds:
        probes += (own := spread_probes(model, stretches, 1 / len(folds)))
        found += probe_errors(model, record, own)
    if not found:
        return None
    with np.errstate(all="ignore"):
        # Only an estimator that reads the whole past can tell the size of a series.
        if model.estimator.takes_any_past:
            panel, found = _normalise_by_size(record, probes, found)
        bands = replace(
            tabulate_bands(found, record.step, model.dynamics.errors_fall_at_first),
            panel=panel,
        )
    return bands if np.isfinite(bands.quantiles).all() else None


def cross_validated_bands(
    record: Record, lag: int, refit: Callable[[Record], Model]
) -> Bands | None:
    """Forecast each third of the rows by a ``refit`` to the other two."""
    record = limit_checked_rows(record)
    folds = blocked_folds([len(run) for run in record.runs], lag + 1)

    def fit(_: None, fold: int | None) -> Model:
        return refit(record if fold is None else training_rows(record, folds[fold]))

    with silenced():
        return pool_fold_bands(CrossValidation(folds, fit).held_out(None), record)


def held_out_bands(model: Model, record: Record) -> Bands | None:
    """The errors of forecasting runs that the model has not seen."""
    record = limit_checked_rows(record)
    return pool_fold_bands([(model, forecastable_stretches(model, record))], record)


bands_of_folds = pool_fold_bands  # HANDOVER
sampled = limit_checked_rows  # HANDOVER
whole_runs = forecastable_stretches  # HANDOVER
