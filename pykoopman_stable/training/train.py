"""Fit or calibrate a model of whichever kind its observables make."""

from dataclasses import replace
from types import ModuleType
from typing import Any

from ..backend.problem.options import Options
from ..data.runs import Record
from ..dynamics.kinds import HistoryModel, LiftedModel, kind_of
from ..dynamics.trained import Evidence, Trained
from ..evaluation import calibration
from ..evaluation.mode_evidence import jackknife_errors
from ..regression.scoring import long_enough
from . import history, lifted


def trainer_of(observables: Any) -> ModuleType:
    """The module whose ``fit`` and ``refitter`` serve these observables."""
    return {LiftedModel: lifted, HistoryModel: history}[kind_of(observables)]


def calibrated(
    model: Trained, options: Options, record: Record, refit: bool
) -> Evidence:
    """Measure the model's errors on ``record``; by a ``refit`` if it has seen that."""
    long_enough(record, model.lag)
    errors, options = model.evidence.mode_errors, options.as_chosen(model.report)
    if refit:
        refitter = trainer_of(model.observables).refitter(model, options)
        bands = calibration.cross_validated_bands(record, model.lag, refitter)
    else:
        record = calibration.sampled(record)
        stretches = calibration.whole_runs(model, record)
        bands = calibration.bands_of_folds([(model, stretches)], record)
    if bands is None:
        raise ValueError(
            "No intervals: x has too few rows to hold any out and fit the rest, or "
            "the forecasts overflow."
        )
    if refit and errors is None and model.estimates_state:
        errors = jackknife_errors(model, record, history.refitter(model, options, 2))
    return replace(model.evidence, bands=bands, mode_errors=errors)
