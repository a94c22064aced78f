"""The steps of ``StableKoopman.fit``: gaps, observables, then the regressor."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backend.diagnosis.shape import lost_to_the_mean
from ..backend.problem.options import Options
from ..backend.solvers.multi_step import brief
from ..data.rank import is_share, require_feasible
from ..data.runs import Labels, Record
from ..data.storage import sample_rows
from ..data.stream import continued, stream_after
from ..model.errors import warn
from ..observables.dictionaries import lag_of
from ..observables.history import History
from ..observables.pod import POD
from ..reading.gaps import AllMissing, split_at_gaps
from ..regression.estimator import Estimator, options_of
from ..regression.fitted import Fitted
from ..regression.fitting import announced, fit_record, require_partial
from ..regression.laws import read_laws
from .calibration import bands_of_folds, cross_validated, sampled, whole_runs
from .evidence import Evidence
from .history_fit import fit_history, refit_history
from .laws import lifted_laws, require_lawful
from .lifting import fit_to_record, is_identity, lift
from .mode_evidence import jackknife_errors, mode_errors, training_states
from .operating_point import OperatingPoint, about, at_rest, provisional
from .scoring import runs_to_check
from .trained import Trained


def _stop(record: Record) -> tuple[int, int]:
    """Where the last row of a record lies in the caller's data."""
    last = record.runs[-1]
    return int(last.label[1:-1] or 0), last.first_row + len(last)


def _wants_intercept(setting: Any, observables: Any) -> bool:
    if isinstance(setting, str) and setting == "auto":
        return isinstance(observables, History)
    if not isinstance(setting, bool | np.bool_):
        raise ValueError(
            f'fit_intercept must be True, False or "auto", not {setting!r}.'
        )
    return bool(setting)


class Recipe(NamedTuple):
    """A model's parameters, checked."""

    observables: Any
    options: Options
    intercept: bool

    @classmethod
    def of(cls, observables: Any, regressor: Any, fit_intercept: Any) -> "Recipe":
        if not isinstance(regressor, Estimator):
            raise TypeError(
                "StableKoopman needs a StableLSI or an LSI as its regressor, not "
                f"{type(regressor).__name__}. Use pk.Koopman for others."
            )
        options = options_of(regressor)
        intercept = _wants_intercept(fit_intercept, observables)
        require_lawful(observables, options, intercept)
        return cls(observables, options, intercept)


def _fit_lifted(
    lifter: Any,
    lifted: Record,
    options: Options,
    intercept: bool,
    earlier: Trained | None,
) -> tuple[Fitted, OperatingPoint | None]:
    before, point = (earlier.fitted, earlier.point) if earlier else (None, None)
    if earlier and intercept != (point is not None):
        raise ValueError(
            "partial_fit cannot change fit_intercept. Start again with fit."
        )
    measurement = None if is_identity(lifter) else lifter.measurement_matrix_
    if not intercept:
        return fit_record(lifted, options, measurement, before), None
    point = point or provisional(lifted)
    return at_rest(
        fit_record(about(point, lifted), options, measurement, before), point
    )


def _fit_states(
    recipe: Recipe, whole: Record, earlier: Trained | None, partial: bool, new_run: bool
) -> tuple[Trained, Record]:
    """The model, and the record without its gaps."""
    observables, options, intercept = recipe
    if is_identity(observables):
        require_feasible((whole.n_pairs, whole.n_features), options.svd_rank)
    record = split_at_gaps(whole, is_first=earlier is None)
    options = read_laws(options, record.labels, record.n_features)
    lifter = (
        earlier.observables
        if earlier
        else fit_to_record(observables, record, intercept, options.invariants)
    )
    options = lifted_laws(options, lifter, record)
    n_rows = lag_of(lifter) + 1
    ends_in_gap = _stop(record) < _stop(whole)
    if earlier and earlier.fitted.stream is not None:
        require_partial(record, options, earlier.fitted)
        record = continued(earlier.fitted.stream, record, n_rows, new_run)
    lifted = lift(lifter, record)
    if partial:
        require_partial(lifted, options, earlier.fitted if earlier else None)
    fitted, point = _fit_lifted(lifter, lifted, options, intercept, earlier)
    lost = None
    if isinstance(lifter, POD) and is_share(lifter.svd_rank) and not intercept:
        lost = lost_to_the_mean(sample_rows(record.states()), lifter.modes_)
    fitted = announced(fitted, record, earlier.fitted if earlier else None, lost)
    stream = stream_after(record, n_rows)
    stream = replace(stream, tail=None) if ends_in_gap else stream
    fitted = replace(fitted, stream=stream, labels=Labels())
    return Trained(lifter, fitted, record.labels, point), record


def _after_empty_chunk(earlier: Trained) -> Trained:
    assert earlier.fitted.stream is not None
    warn("Skipped a chunk in which every row has a NaN. It counts as a gap.")
    stream = replace(earlier.fitted.stream, tail=None)
    return replace(earlier, fitted=replace(earlier.fitted, stream=stream))


def _refitter(
    recipe: Recipe, model: Trained, past_factor: int = 1
) -> Callable[[Record], Trained]:
    """Repeats a model's fit on other rows, with what it chose, and briefly."""
    report, options = model.fitted.solution.report, recipe.options
    options = replace(options, horizon=report.horizon, verbose=False)
    if model.has_history:
        known = model.observables
        history = History(
            known.n_past_ * past_factor, known.order_, observables=known.observables
        )
        return lambda record: refit_history(history, options, record, recipe.intercept)
    if report.horizon != 1 and options.solver == "auto":
        options = brief(options)
    recipe = recipe._replace(options=read_laws(options, model.labels, model.sizes[0]))

    def refit(record: Record) -> Trained:
        record = replace(record, labels=Labels())
        return _fit_states(recipe, record, None, False, False)[0]

    return refit


def train(
    recipe: Recipe,
    whole: Record,
    earlier: Trained | None = None,
    *,
    partial: bool = False,
    new_run: bool = False,
) -> Trained:
    """Fit copies of the recipe's parts. With ``earlier``, continue that fit."""
    observables, options, intercept = recipe
    if isinstance(observables, History):
        if partial:
            raise ValueError("History chooses its state from all the data. Use fit.")
        record = split_at_gaps(whole)
        model = fit_history(observables, options, record, intercept)
        return replace(model, fitted=announced(model.fitted, record))
    try:
        model, record = _fit_states(recipe, whole, earlier, partial, new_run)
    except AllMissing:
        if earlier is None or earlier.fitted.stream is None:
            raise
        return _after_empty_chunk(earlier)
    # A later chunk may change the coordinates that the first one's states were in.
    evidence = Evidence(states=None if earlier else training_states(model, record))
    if model.fitted.solution.report.horizon != 1:
        evidence = replace(evidence, mode_errors=mode_errors(model, record))
    if options.horizon == "auto":
        bands = cross_validated(record, model.lag, _refitter(recipe, model))
        evidence = replace(evidence, bands=bands)
    return replace(model, evidence=evidence)


def calibrated(recipe: Recipe, model: Trained, record: Record, refit: bool) -> Evidence:
    """The evidence, with bands from ``record``; ``refit`` if the model has seen it."""
    record = runs_to_check(model, record)[0]
    errors = model.evidence.mode_errors
    if refit:
        bands = cross_validated(record, model.lag, _refitter(recipe, model))
    else:
        record = sampled(record)
        bands = bands_of_folds([(model, whole_runs(model, record))], record)
    if bands is None:
        raise ValueError(
            "No intervals: x has too few rows to hold any out and fit the rest, or "
            "the forecasts overflow."
        )
    if refit and errors is None and model.has_history:
        errors = jackknife_errors(model, record, _refitter(recipe, model, 2))
    return replace(model.evidence, bands=bands, mode_errors=errors)
