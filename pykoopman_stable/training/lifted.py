"""Fit a dictionary, and then the regressor on the lifted rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..backend.diagnosis.shape import lost_to_the_mean
from ..backend.problem.options import Options
from ..data.rank import is_share, require_feasible
from ..data.runs import Record
from ..data.schema import Schema
from ..data.storage import sample_rows
from ..data.stream import continued, stream_after
from ..dynamics.kinds import LiftedModel
from ..dynamics.trained import Evidence, OperatingPoint, Trained
from ..evaluation.calibration import cross_validated_bands
from ..evaluation.mode_evidence import mode_errors, training_states
from ..model.errors import warn
from ..observables.dictionaries import lag_of
from ..observables.pod import POD
from ..reading.gaps import AllMissing, split_at_gaps
from ..regression.fitted import Fitted
from ..regression.fitting import fit_record, require_partial, warn_new_findings
from ..regression.laws import read_laws
from .intercept import intercept_to_equilibrium, mean_point, with_intercept_input
from .laws import lifted_laws
from .lifting import fit_to_record, is_identity, lift, without_skips
from .recipe import Recipe


def _stop(record: Record) -> tuple[int, int]:
    """Where the last row of a record lies in the caller's data."""
    last = record.runs[-1]
    return int(last.label[1:-1] or 0), last.first_row + len(last)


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
    point = point or mean_point(lifted)
    fitted = fit_record(
        with_intercept_input(point, lifted), options, measurement, before
    )
    return intercept_to_equilibrium(fitted, point)


def _fit_states(
    recipe: Recipe, whole: Record, earlier: Trained | None, partial: bool, new_run: bool
) -> tuple[Trained, Record]:
    """Fit the model. With it comes the record without its gaps."""
    observables, options, intercept = recipe
    if is_identity(observables):
        require_feasible((whole.n_pairs, whole.n_features), options.svd_rank)
    record = split_at_gaps(whole, is_first=earlier is None)
    options = read_laws(options, record.schema, record.n_features)
    lifter = (
        earlier.observables
        if earlier
        else fit_to_record(observables, record, intercept, options.invariants)
    )
    options = lifted_laws(options, lifter, record)
    record = without_skips(lifter, record)
    if intercept and not record.n_inputs:  # a constant needs no hold
        hold = earlier.system.input_hold if earlier else "zoh"
        options = replace(options, input_hold=hold)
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
    fitted = warn_new_findings(
        fitted, record, earlier.fitted if earlier else None, lost
    )
    stream = stream_after(record, n_rows)
    stream = replace(stream, tail=None) if ends_in_gap else stream
    fitted = replace(fitted, stream=stream, schema=Schema())
    return LiftedModel(lifter, fitted, record.schema, point), record


def _after_empty_chunk(earlier: Trained) -> Trained:
    assert earlier.fitted.stream is not None
    warn("Skipped a chunk in which every row has a NaN. It counts as a gap.")
    stream = replace(earlier.fitted.stream, tail=None)
    return replace(earlier, fitted=replace(earlier.fitted, stream=stream))


def refitter(model: Trained, options: Options) -> Callable[[Record], Trained]:
    """Make a function that repeats the model's fit, briefly, on other rows."""
    if options.horizon != 1 and options.solver == "auto":
        options = options.brief
    options = read_laws(options, model.schema, model.sizes[0])
    recipe = Recipe(model.observables, options, model.point is not None)

    def refit(record: Record) -> Trained:
        record = replace(record, schema=Schema())
        return _fit_states(recipe, record, None, False, False)[0]

    return refit


def fit(
    recipe: Recipe,
    whole: Record,
    earlier: Trained | None = None,
    *,
    partial: bool = False,
    new_run: bool = False,
) -> Trained:
    """Fit copies of the recipe's parts. With ``earlier``, continue that fit."""
    try:
        model, record = _fit_states(recipe, whole, earlier, partial, new_run)
    except AllMissing:
        if earlier is None or earlier.fitted.stream is None:
            raise
        return _after_empty_chunk(earlier)
    # A later chunk may change the coordinates that the first one's states were in.
    evidence = Evidence(states=None if earlier else training_states(model, record))
    if model.report.horizon != 1:
        evidence = replace(evidence, mode_errors=mode_errors(model, record))
    if recipe.options.horizon == "auto":
        refit = refitter(model, recipe.options.as_chosen(model.report))
        evidence = replace(
            evidence, bands=cross_validated_bands(record, model.lag, refit)
        )
    return replace(model, evidence=evidence)
