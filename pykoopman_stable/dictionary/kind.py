"""Fit a dictionary, and then the regressor on the lifted rows."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

from ..api.kinds import Recipe
from ..core.errors import warn
from ..core.linear_fit import Fitted
from ..core.model import Evidence, OperatingPoint, Trained
from ..core.rank import is_share, require_feasible
from ..core.runs import Record
from ..core.schema import Schema
from ..core.storage import sample_rows
from ..core.stream import continued, stream_after
from ..diagnosis.amplification import weak_finding
from ..diagnosis.shape import lost_to_the_mean
from ..history.estimator import LiftedModel
from ..nonlinear.kernel import Kernel
from ..nonlinear.selection import in_memory, obstacle
from ..nonlinear.state_maps import choose_width
from ..observables.dictionaries import lag_of
from ..observables.pod import POD
from ..physics.lifting import lifted_laws
from ..physics.reading import read_laws
from ..reading.gaps import AllMissing, split_at_gaps
from ..slsi.options import Options
from ..slsi.preparation import solving
from ..uncertainty.mode_errors import mode_errors, sampled_residuals, training_states
from .intercept import intercept_to_equilibrium, mean_point, with_intercept_input
from .lifting import fit_to_record, is_identity, lift, without_skips
from .regression import fit_record, require_partial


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
    observables, options, intercept, relift, _ = recipe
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
    record = without_skips(lifter, record, snap=relift is not False)
    is_unsized = isinstance(lifter, Kernel) and lifter.width == "auto" and not earlier
    if (
        is_unsized
        and not obstacle(record, Options())
        and record.pairs_in(max(record.runs, key=len)) > lag_of(lifter)
    ):
        with solving(Options(), small=True):
            choose_width(lifter, in_memory(record, lag_of(lifter)), intercept)
    if relift and (cause := obstacle(record, options)):
        raise ValueError(f"relift=True cannot work with {cause}.")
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
    is_cut = isinstance(lifter, POD) and is_share(lifter.svd_rank) and not intercept
    if is_cut and (
        lost := lost_to_the_mean(sample_rows(record.states()), lifter.modes_)
    ):
        fitted = fitted.with_report(replace(fitted.solution.report, findings=(lost,)))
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
    observables = model.observables
    if isinstance(observables, Kernel):
        observables = copy(observables).set_params(width=observables.width_)
        options = replace(options, ridge_on_inputs=False)

    def refit(record: Record) -> Trained:
        lawful = read_laws(options, model.schema, model.sizes[0])
        recipe = Recipe(observables, lawful, model.point is not None)
        record = replace(record, schema=Schema())
        return _fit_states(recipe, record, None, False, False)[0]

    return refit


def fit(
    recipe: Recipe,
    whole: Record,
    earlier: Trained | None,
    partial: bool,
    new_run: bool,
) -> tuple[Trained, Record]:
    """Fit copies of the recipe's parts. The record comes back as it was cut."""
    try:
        model, record = _fit_states(recipe, whole, earlier, partial, new_run)
    except AllMissing:
        if earlier is None or earlier.fitted.stream is None:
            raise
        return _after_empty_chunk(earlier), whole
    if recipe.options.alpha != "auto" and (weak := weak_finding(model, record)):
        report = replace(model.report, findings=(weak, *model.report.findings))
        model = replace(model, fitted=model.fitted.with_report(report))
    # A later chunk may change the coordinates that the first one's states were in.
    evidence = Evidence(states=None if earlier else training_states(model, record))
    evidence = replace(evidence, mode_residuals=sampled_residuals(model, record))
    if model.report.horizon != 1:
        evidence = replace(evidence, mode_errors=mode_errors(model, record))
    return replace(model, evidence=evidence), record
