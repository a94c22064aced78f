"""Find a model's errors on rows that it was not fitted to."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..backend.selection.validation import blocked_folds
from ..data.runs import Record, Stretch
from ..model.errors import silenced
from .bands import Bands, Misses, bands_of
from .misses import misses_of
from .trained import Trained

_MOST_ROWS = 2**15


def sampled(record: Record) -> Record:
    """As many rows as any check needs."""
    return record.sampled(_MOST_ROWS)


def whole_runs(model: Trained, record: Record) -> list[Stretch]:
    """All the rows that the model can forecast."""
    runs = enumerate(map(len, record.runs))
    return [Stretch(run, model.lag + 1, n) for run, n in runs if n > model.lag + 1]


def bands_of_folds(
    folds: list[tuple[Trained, list[Stretch]]], record: Record
) -> Bands | None:
    """From models, each with the stretches that it has not seen. None if any fails."""
    found: list[Misses] = []
    with np.errstate(all="ignore"):
        for model, stretches in folds:
            found += misses_of(model, record, stretches, 1 / len(folds))
        bands = bands_of(found, record.step) if found else None
    return bands if bands and np.isfinite(bands.quantiles).all() else None


def cross_validated(
    record: Record, lag: int, refit: Callable[[Record], Trained]
) -> Bands | None:
    """Each third of the rows is forecast by a ``refit`` to the other two."""
    record, folds = sampled(record), []
    for fold in blocked_folds([len(run) for run in record.runs], lag + 1):
        training = (record.runs[run].rows(*span) for run, *span in fold.training)
        # A fold may leave too little to fit, and the others still tell something.
        with silenced(), suppress(ValueError):
            model = refit(record.with_runs(training))
            folds.append((model, [probe.stretch for probe in fold.probes]))
    return bands_of_folds(folds, record)
