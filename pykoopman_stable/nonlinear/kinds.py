"""Fit or calibrate a model of whichever kind its observables make."""

from dataclasses import replace
from types import ModuleType
from typing import Any

from ..api.kinds import Recipe
from ..core.errors import warn
from ..core.model import Evidence, Trained
from ..core.runs import Record
from ..diagnosis.metrics import long_enough
from ..dictionary import kind as lifted
from ..dictionary.regression import warn_new_findings
from ..history import kind as history
from ..history.estimator import HistoryModel, LiftedModel, kind_of
from ..uncertainty import bands as calibration
from ..uncertainty.mode_errors import jackknife_errors
from .dynamics import relifted
from .selection import obstacle, relift


def _trainer_of(observables: Any) -> ModuleType:
    """The module whose ``fit`` and ``refitter`` serve these observables."""
    return {LiftedModel: lifted, HistoryModel: history}[kind_of(observables)]


def train(
    recipe: Recipe,
    whole: Record,
    earlier: Trained | None = None,
    *,
    partial: bool = False,
    new_run: bool = False,
) -> Trained:
    """Fit the linear model, any step map, and any intervals that come with them."""
    trainer, options = _trainer_of(recipe.observables), recipe.options
    if partial and recipe.relift is not False:
        raise ValueError(
            "Relifting needs all the data at once. Use fit, or relift=False."
        )
    model, record = trainer.fit(recipe, whole, earlier, partial, new_run)
    refit = trainer.refitter(model, options.as_chosen(model.report))
    if recipe.relift is not False:
        if not (cause := obstacle(record, options)):
            # A History has few weights, so it does no better on rows that it has seen.
            fair = None if model.estimates_state or recipe.relift else refit
            model = relift(
                model, record, options, bool(recipe.relift), fair, *recipe.bumps
            )
        elif recipe.relift:
            raise ValueError(f"relift=True cannot work with {cause}.")
        else:
            warn(f"Relifting cannot work with {cause}. The forecasts are linear.")
    is_validated = options.horizon == "auto" or recipe.relift is None
    is_series = record.form == "series" and not model.estimates_state
    if is_validated and is_series and model.relifting is None:
        bands = calibration.cross_validated_bands(record, model.lag, refit)
        model = replace(model, evidence=replace(model.evidence, bands=bands))
    before = earlier.fitted if earlier else None
    return replace(model, fitted=warn_new_findings(model.fitted, record, before))


def calibrated(model: Trained, recipe: Recipe, record: Record, refit: bool) -> Evidence:
    """Measure the model's errors on ``record``; by a ``refit`` if it has seen that."""
    long_enough(record, model.lag)
    errors, options = model.evidence.mode_errors, recipe.options.as_chosen(model.report)
    if refit and model.relifting is not None:
        bands = relift(
            relifted(model, None), record, options, True, None, *recipe.bumps
        ).evidence.bands
    elif refit:
        refitter = _trainer_of(model.observables).refitter(model, options)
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
