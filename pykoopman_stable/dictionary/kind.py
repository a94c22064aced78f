"""Fit a dictionary, and then the regressor on the lifted rows, as EDMD does.

A fit takes these steps, in ``DictionaryKind._fit``:

1. Cut the runs at rows with NaN.
2. Fit a copy of the observables, and cut again at any skipped steps.
3. Express any physical laws in the lifted states.
4. For a later chunk, join it to the last rows of the one before.
5. Lift the runs, and fit the linear system to them.
"""

from copy import deepcopy
from dataclasses import replace
from typing import Any

from ..core.equations import Equations
from ..core.interfaces import PhaseSpace
from ..core.linear import LinearFit, OperatingPoint
from ..core.lowrank import is_share, require_feasible
from ..core.messages import warn
from ..core.model import Model
from ..core.runs import Record
from ..core.schema import Schema
from ..core.storage import sample_rows
from ..core.summary import capture_stream, join_chunk
from ..diagnosis.closure import amplification_finding
from ..diagnosis.shape import dominant_mean_finding
from ..kind import Kind, PartReader, Recipe, Refit
from ..observables.dictionaries import fit_identity, get_lag, is_identity
from ..observables.pod import POD, fit_copy_to_record
from ..physics.laws import lifted_laws, read_laws, require_lawful
from ..reading.gaps import AllRowsMissingError, split_at_gaps
from ..slsi.options import Options
from ..uncertainty.modes import curvature_errors, sampled_residuals, training_states
from .law import linear_equations, linear_phase_space
from .lifting import DictionaryEstimator, cut_at_skips, lift
from .regression import (
    fit_record,
    intercept_to_equilibrium,
    mean_point,
    require_partial,
    with_intercept_input,
)


def _end_position(record: Record) -> tuple[int, int]:
    """Return the user's run and row at which the record ends, for comparisons."""
    last = record.runs[-1]
    return int(last.label[1:-1] or 0), last.first_row + len(last)


def _regress(
    dictionary: Any,
    lifted: Record,
    options: Options,
    intercept: bool,
    earlier: Model | None,
) -> tuple[LinearFit, OperatingPoint | None]:
    """Fit the system to the ``lifted`` record, with an operating point if asked.

    A later chunk is centred as the first one was, so that their summaries add up.
    """
    before, point = (earlier.fit, earlier.linear.point) if earlier else (None, None)
    if earlier and intercept != (point is not None):
        raise ValueError(
            "partial_fit cannot change fit_intercept. Start again with fit."
        )
    measurement = None if is_identity(dictionary) else dictionary.measurement_matrix_
    if not intercept:
        return fit_record(lifted, options, measurement, before), None
    point = point or mean_point(lifted)
    forced = with_intercept_input(point, lifted)
    return intercept_to_equilibrium(
        fit_record(forced, options, measurement, before), point
    )


def _add_diagnostics(
    model: Model, options: Options, record: Record, is_first: bool
) -> Model:
    """Add any finding of weak directions, and the statistics of the modes.

    ``is_first`` is False for a later chunk of ``partial_fit``.
    """
    weak = None if options.alpha == "auto" else amplification_finding(model, record)
    if weak:
        model = model.with_report(findings=(weak, *model.report.findings))
    return model.with_calibration(
        # A later chunk may change the coordinates that the first one's states were in.
        states=training_states(model, record) if is_first else None,
        mode_residuals=sampled_residuals(model, record),
        mode_errors=None
        if model.report.horizon == 1
        else curvature_errors(model, record),
    )


class DictionaryKind(Kind):
    """EDMD with a stable regressor: the state is a fixed function of the last rows.

    It accepts any observables, so it comes last in the table of kinds.
    """

    def accepts(self, observables: Any, relift: bool) -> bool:
        return True

    def fit_observables(self, recipe: Recipe, record: Record) -> Any:
        """Fit a copy of the observables. A ``POD`` is centred with an intercept."""
        observables, options, intercept, _ = recipe
        if is_identity(observables):
            return fit_identity(deepcopy(observables), record.n_features)
        return fit_copy_to_record(observables, record, intercept, options.invariants)

    def dictionary_and_runs(
        self, recipe: Recipe, record: Record, earlier: Model | None
    ) -> tuple[Any, Record]:
        """Fit the dictionary, or reuse the earlier one; cut runs at skipped steps."""
        dictionary = (
            earlier.observables if earlier else self.fit_observables(recipe, record)
        )
        return dictionary, cut_at_skips(
            dictionary, record, snap=recipe.relift is not False
        )

    def _fit(
        self,
        recipe: Recipe,
        whole: Record,
        earlier: Model | None = None,
        *,
        is_chunk: bool = False,
        new_run: bool = False,
    ) -> tuple[Model, Record]:
        """Fit the linear model, without its calibration.

        Args:
            whole: The user's record, which may have gaps.
            earlier: The model of the earlier chunks, if there were any.
            is_chunk: Whether ``partial_fit`` is calling, so its limits apply.
            new_run: Whether the chunk starts a run of its own.

        Returns:
            The model, and the record as it was cut at its gaps, before lifting.
        """
        observables, options, intercept, _ = recipe
        require_lawful(observables, options, intercept)
        if is_identity(observables):
            require_feasible((whole.n_pairs, whole.n_features), options.svd_rank)
        record = split_at_gaps(whole, is_first=earlier is None)
        options = read_laws(options, record.schema, record.n_features)
        dictionary, record = self.dictionary_and_runs(
            recipe._replace(options=options), record, earlier
        )
        options = lifted_laws(options, dictionary, record)
        if intercept and not record.n_inputs:  # a constant needs no hold
            hold = earlier.system.input_hold if earlier else "zoh"
            options = replace(options, input_hold=hold)
        n_rows = get_lag(dictionary) + 1
        ends_in_gap = _end_position(record) < _end_position(whole)
        if earlier and earlier.fit.stream is not None:
            require_partial(record, options, earlier.fit)
            record = join_chunk(earlier.fit.stream, record, n_rows, new_run)
        lifted = lift(dictionary, record)
        if is_chunk:
            require_partial(lifted, options, earlier.fit if earlier else None)
        fit, point = _regress(dictionary, lifted, options, intercept, earlier)
        stream = capture_stream(record, n_rows)
        stream = replace(stream, tail=None) if ends_in_gap else stream
        fit = replace(fit, stream=stream, schema=Schema())
        model = Model.from_fit(
            DictionaryEstimator(dictionary), fit, record.schema, point
        )
        # Without centring, a large mean can use up the share of energy that is kept.
        keeps_a_share = isinstance(dictionary, POD) and is_share(dictionary.svd_rank)
        if keeps_a_share and not intercept:
            lost = dominant_mean_finding(
                sample_rows(record.states()), dictionary.modes_
            )
            model = model.with_report(findings=(lost,)) if lost else model
        return model, record

    def fit_linear(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        """Fit the linear model and the statistics of its modes, but no intervals."""
        model, record = self._fit(recipe, record)
        return _add_diagnostics(model, recipe.options, record, is_first=True), record

    def with_intervals(self, model: Model, recipe: Recipe, record: Record) -> Model:
        """Add cross-validated intervals, if the fit validated its choices anyway."""
        is_validated = recipe.options.horizon == "auto" or recipe.relift is None
        if not (is_validated and record.form == "series"):
            return model
        return model.with_calibration(bands=self.cross_validate(model, recipe, record))

    def fit(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        model, record = self.fit_linear(recipe, record)
        return self.with_intervals(model, recipe, record), record

    def partial_fit(
        self, recipe: Recipe, record: Record, earlier: Model | None, new_run: bool
    ) -> tuple[Model, Record]:
        """Add a chunk. A later one with no whole row is skipped, and ends the run."""
        try:
            model, record = self._fit(
                recipe, record, earlier, is_chunk=True, new_run=new_run
            )
        except AllRowsMissingError:
            if earlier is None or earlier.fit.stream is None:
                raise
            warn("Skipped a chunk in which every row has a NaN. It counts as a gap.")
            stream = replace(earlier.fit.stream, tail=None)
            return earlier.with_fit(stream=stream), record
        return _add_diagnostics(model, recipe.options, record, earlier is None), record

    def observables_to_refit(self, model: Model) -> Any:
        """Return the observables of which each refit fits a fresh copy."""
        return model.observables

    def refit(self, model: Model, options: Options) -> Refit:
        """Return a function that fits the observables and the system to other rows.

        A multi-step fit by the default solver gets a smaller budget, since the refits
        only serve to measure errors.
        """
        if options.horizon != 1 and options.solver == "auto":
            options = options.brief
        observables = self.observables_to_refit(model)

        def refit(record: Record) -> Model:
            lawful = read_laws(options, model.schema, model.sizes.n_outputs)
            recipe = Recipe(observables, lawful, model.linear.point is not None)
            return self._fit(recipe, replace(record, schema=Schema()))[0]

        return refit

    def restore(
        self,
        observables: Any,
        fit: LinearFit,
        schema: Schema,
        point: OperatingPoint | None,
        read: PartReader,
    ) -> Model:
        return Model.from_fit(DictionaryEstimator(observables), fit, schema, point)

    def equations(self, model: Model) -> Equations:
        return linear_equations(model)

    def phase_space(self, model: Model) -> PhaseSpace:
        return linear_phase_space(model)
