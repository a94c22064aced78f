"""Find a model's errors on rows that it was not fitted to."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.arrays import as_columns
from ..core.calibration import (
    Bands,
    SizeLaw,
    log_sizes,
)
from ..core.errors import silenced
from ..core.model import Model
from ..core.probes import Probe
from ..core.runs import Record, Stretch, checked_run
from ..optim.cross_validation import CrossValidation, blocked_folds, training_rows
from .quantiles import Errors, bands_of, fit_size_law

_MOST_ROWS, _MOST_ORIGINS = 2**15, 1024
# Wide fields and high orders get fewer origins, to keep within this many numbers.
_BUDGET = 2**18
_WIDEST_PANEL = 256


def sampled(record: Record) -> Record:
    """Keep as many rows as any check needs."""
    return record.sampled(_MOST_ROWS)


def whole_runs(model: Model, record: Record) -> list[Stretch]:
    """All the rows that the model can forecast."""
    runs = enumerate(map(len, record.runs))
    return [Stretch(run, model.lag + 1, n) for run, n in runs if n > model.lag + 1]


def probe_errors(model: Model, record: Record, probes: list[Probe]) -> list[Errors]:
    """The errors of the probes' forecasts, of stretches that follow a whole past."""
    runs = [
        checked_run(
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
        Errors(errors, probe.leads, probe.exists, mask)
        for errors, probe, mask in zip(found, probes, observed, strict=True)
    ]


def spread_probes(
    model: Model, stretches: list[Stretch], share: float = 1.0
) -> list[Probe]:
    """Spread a ``share`` of the origins over stretches that follow a whole past."""
    total = sum(stop - start for _, start, stop in stretches)
    n_origins = share * np.clip(_BUDGET // max(model.sizes), 24, _MOST_ORIGINS)
    return [
        Probe(
            part,
            1 + int(n_origins * (part.stop - part.start) / total),
            model.dynamics.leads,
        )
        for part in stretches
    ]


def _at_one_size(
    record: Record, probes: list[Probe], found: list[Errors]
) -> tuple[SizeLaw | None, list[Errors]]:
    """If the runs' errors follow their sizes, bring all to the usual size."""
    runs = [record.runs[probe.stretch.run] for probe in probes]
    labels = np.array([run.label for run in runs])
    if record.is_stored or record.n_features > _WIDEST_PANEL or len({*labels}) < 2:
        return None, found
    sizes = [
        log_sizes(as_columns(run.readings()), probe.stretch.start + probe.origins - 1)
        for run, probe in zip(runs, probes, strict=True)
    ]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    firsts = [abs(as_columns(part.errors[:, 0])) for part in found]
    panel = fit_size_law(
        [np.concatenate([sizes[k] for k in group], axis=1) for group in groups],
        [np.vstack([firsts[k] for k in group]).mean(axis=0) for group in groups],
    )
    if panel is None:
        return None, found
    return panel, [
        part._replace(errors=as_columns(part.errors) / panel.factors(*size)[:, None])
        for part, size in zip(found, sizes, strict=True)
    ]


def bands_of_folds(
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
            panel, found = _at_one_size(record, probes, found)
        bands = replace(
            bands_of(found, record.step, model.dynamics.errors_fall_at_first),
            panel=panel,
        )
    return bands if np.isfinite(bands.quantiles).all() else None


def cross_validated_bands(
    record: Record, lag: int, refit: Callable[[Record], Model]
) -> Bands | None:
    """Forecast each third of the rows by a ``refit`` to the other two."""
    record = sampled(record)
    folds = blocked_folds([len(run) for run in record.runs], lag + 1)

    def fit(_: None, fold: int | None) -> Model:
        return refit(record if fold is None else training_rows(record, folds[fold]))

    with silenced():
        return bands_of_folds(CrossValidation(folds, fit).held_out(None), record)


def held_out_bands(model: Model, record: Record) -> Bands | None:
    """The errors of forecasting runs that the model has not seen."""
    record = sampled(record)
    return bands_of_folds([(model, whole_runs(model, record))], record)
