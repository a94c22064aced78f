"""Find a model's errors on rows that it was not fitted to."""

from collections.abc import Callable

import numpy as np

from ..backend.selection.forecaster import Probe
from ..backend.selection.validation import CrossValidation, blocked_folds, training_rows
from ..data.runs import Record, Stretch
from ..dynamics.bands import Bands, Errors, bands_of
from ..dynamics.trained import Trained
from ..model.arrays import Array
from ..model.errors import silenced
from ..regression.scoring import checked_run

_MOST_ROWS, _MOST_ORIGINS = 2**15, 1024
# Wide fields and high orders get fewer origins, to keep within this many numbers.
_BUDGET = 2**18


def sampled(record: Record) -> Record:
    """Keep as many rows as any check needs."""
    return record.sampled(_MOST_ROWS)


def whole_runs(model: Trained, record: Record) -> list[Stretch]:
    """All the rows that the model can forecast."""
    runs = enumerate(map(len, record.runs))
    return [Stretch(run, model.lag + 1, n) for run, n in runs if n > model.lag + 1]


def probe_errors(model: Trained, record: Record, probes: list[Probe]) -> list[Array]:
    """The errors of the probes' forecasts, of stretches that follow a whole past."""
    runs = [
        checked_run(
            record.runs[run].rows(start - model.lag - 1, stop), record, *model.sizes[:2]
        )
        for run, start, stop in (probe.stretch for probe in probes)
    ]
    with np.errstate(all="ignore"):
        return model.errors(runs, probes) if probes else []


def errors_by_lead(
    model: Trained, record: Record, stretches: list[Stretch], share: float = 1.0
) -> list[Errors]:
    """Forecast stretches that follow a whole past, from a ``share`` of the origins."""
    total = sum(stop - start for _, start, stop in stretches)
    n_origins = share * np.clip(_BUDGET // max(model.sizes), 24, _MOST_ORIGINS)
    probes = [
        Probe(part, 1 + int(n_origins * (part.stop - part.start) / total), model.leads)
        for part in stretches
    ]
    found = zip(probe_errors(model, record, probes), probes, strict=True)
    return [Errors(errors, probe.leads, probe.exists) for errors, probe in found]


def bands_of_folds(
    folds: list[tuple[Trained, list[Stretch]]], record: Record
) -> Bands | None:
    """Pool the errors of models, each on the stretches that it has not seen."""
    found = [
        errors
        for model, stretches in folds
        for errors in errors_by_lead(model, record, stretches, 1 / len(folds))
    ]
    with np.errstate(all="ignore"):
        bands = bands_of(found, record.step, folds[0][0].settles) if found else None
    return bands if bands and np.isfinite(bands.quantiles).all() else None


def cross_validated_bands(
    record: Record, lag: int, refit: Callable[[Record], Trained]
) -> Bands | None:
    """Forecast each third of the rows by a ``refit`` to the other two."""
    record = sampled(record)
    folds = blocked_folds([len(run) for run in record.runs], lag + 1)

    def fit(_: None, fold: int | None) -> Trained:
        return refit(record if fold is None else training_rows(record, folds[fold]))

    with silenced():
        return bands_of_folds(CrossValidation(folds, fit).held_out(None), record)
