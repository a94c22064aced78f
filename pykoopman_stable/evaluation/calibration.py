"""Find a model's errors on rows that it was not fitted to."""

from collections.abc import Callable

import numpy as np

from ..backend.selection.forecaster import Probe
from ..backend.selection.validation import CrossValidation, blocked_folds, training_rows
from ..data.runs import Record, Stretch
from ..dynamics.bands import Bands, Errors, bands_of
from ..dynamics.trained import Trained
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


def errors_by_lead(
    model: Trained, record: Record, stretches: list[Stretch], share: float = 1.0
) -> list[Errors]:
    """Forecast stretches that follow a whole past, from a ``share`` of the origins."""
    total = sum(stop - start for _, start, stop in stretches)
    n_origins = share * np.clip(_BUDGET // max(model.sizes), 24, _MOST_ORIGINS)
    found = []
    for stretch in stretches:
        index, start, stop = stretch
        run = record.runs[index].rows(start - model.lag - 1, stop)
        probe = Probe(stretch, 1 + int(n_origins * (stop - start) / total))
        with np.errstate(all="ignore"):
            errors = model.errors(checked_run(run, record, *model.sizes[:2]), probe)
        found.append(Errors(errors, probe.leads, probe.exists))
    return found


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
        bands = bands_of(found, record.step) if found else None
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
