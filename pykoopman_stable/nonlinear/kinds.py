"""The kinds of model with a ``Kernel`` or with ``relift``: a linear fit, then a law.

Each extends a linear kind. Its model keeps that kind's estimator and certified system,
and may get ``Guarded`` dynamics in place of the linear ones.
"""

from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.calibration import Bands
from ..core.equations import Equations
from ..core.interfaces import PhaseSpace
from ..core.linear import LinearFit, OperatingPoint
from ..core.messages import postponed, silenced, warn
from ..core.model import Model
from ..core.runs import Record
from ..core.schema import Schema
from ..dictionary.kind import DictionaryKind
from ..dictionary.regression import require_summary_suffices
from ..history.kind import HistoryKind
from ..history.observable import History
from ..kind import Defaults, PartReader, Recipe, Refit
from ..observables.dictionaries import get_lag
from ..optim.solving import solving
from ..slsi.options import Options
from ..uncertainty.bands import cross_validated_bands
from ..uncertainty.modes import training_states
from .candidates import add_dynamics, find_obstacles, refuse_or_warn, report_verdict
from .dynamics import Guarded, GuardedFeedback, GuardedIncrements, GuardedStates
from .findings import (
    map_obstacle,
)
from .flow.candidate import refit_flow
from .flow.dynamics import GuardedFlow
from .kernel import Kernel, checked_settings, ends_in_kernel, fit_kernel, wraps_history
from .law import flow_equations, map_equations, nonlinear_phase_space
from .maps.feedback import DEFAULT_WIDTH
from .maps.feedback_maps import FeedbackMaps
from .maps.state_maps import choose_width
from .selection import (
    FLOW,
    MAP,
    Contest,
    choose_dynamics,
)
from .training import (
    MAX_ROWS,
    TrainingData,
    in_canonical_order,
    in_memory,
    interpolate_evenly,
    interpolate_if_ragged,
    load_readings,
)
from .windowed import count_map_outputs, unfitted_lag


def _linear_part(model: Model) -> Model:
    """The same model, with its linear dynamics."""
    linear = replace(model, dynamics=model.linear)
    return linear.with_report(relifted=False, dynamics="linear")


class NonlinearStates(DictionaryKind):
    """A dictionary model whose forecasts may follow a flow or a map of its states."""

    def accepts(self, observables: Any, relift: bool) -> bool:
        return relift or ends_in_kernel(observables)

    def defaults(self, observables: Any, has_laws: bool = False) -> Defaults:
        if not ends_in_kernel(observables):
            return Defaults()
        # A kernel's result must not depend on the units of the inputs either.
        return Defaults(
            alpha="auto", fit_intercept=not has_laws, relift=None, ridge_on_inputs=False
        )

    def fit_observables(self, recipe: Recipe, record: Record) -> Any:
        if isinstance(recipe.observables, Kernel):
            return fit_kernel(deepcopy(recipe.observables), record, recipe.intercept)
        return super().fit_observables(recipe, record)

    def dictionary_and_runs(
        self, recipe: Recipe, record: Record, earlier: Model | None
    ) -> tuple[Any, Record]:
        """This also chooses a kernel's width, and refuses early what cannot relift."""
        dictionary, record = super().dictionary_and_runs(recipe, record, earlier)
        lag = get_lag(dictionary)
        obstacles = find_obstacles(recipe, record, lag)
        if recipe.relift and all(obstacles.values()):
            refuse_or_warn(recipe, obstacles.values())
        is_unsized = isinstance(dictionary, Kernel) and dictionary.width == "auto"
        has_steps = record.pairs_in(max(record.runs, key=len)) > lag
        is_steppable = has_steps and not map_obstacle(record, Options())
        if is_unsized and is_steppable and not earlier:
            with solving(small=True):
                choose_width(dictionary, in_memory(record, lag), recipe.intercept)
        return dictionary, record

    def observables_to_refit(self, model: Model) -> Any:
        """A refit keeps a kernel's width, since that was validated already."""
        observables = model.observables
        if isinstance(observables, Kernel):
            return copy(observables).set_params(width=observables.width_)
        return observables

    def _fit_in_order(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        """Fit the linear model, such that the order of the runs does not matter."""
        ordered = in_canonical_order(record)
        model, cut = self.fit_linear(recipe, ordered)
        if ordered.runs[-1] is not record.runs[-1] and model.fit.stream is not None:
            model = model.with_fit(stream=replace(model.fit.stream, tail=None))
        # The table of modes counts time from the user's own first row.
        runs = sorted(cut.runs, key=lambda run: (len(run.label), run.label))
        states = training_states(model, cut.with_runs(runs))
        return model.with_calibration(states=states), cut

    def fit(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        """Fit the linear model and the nonlinear candidates, and keep the best."""
        if recipe.relift is False:
            model, record = self._fit_in_order(recipe, record)
            return self.with_intervals(model, recipe, record), record
        readings = even = None
        obstacles = find_obstacles(recipe, record, unfitted_lag(recipe.observables))
        if FLOW in obstacles and not obstacles[FLOW] and record.form != "pairs":
            readings = load_readings(in_canonical_order(record))
            even = interpolate_if_ragged(readings, recipe.options)
        with postponed("gaps") as cuts:
            model, cut = self._fit_in_order(recipe, even or record)
        data = TrainingData.of(cut, model.lag, readings, is_ragged=even is not None)
        refit = None if recipe.relift else self._refit_to_rows(model, recipe, data)
        model = add_dynamics(model, recipe, data, refit)
        if model.report.dynamics != FLOW:  # which alone reads across the gaps
            for message in cuts:
                warn(message)
        if model.report.relifted:
            return model, cut
        if data.is_ragged and refit is not None:
            bands = cross_validated_bands(data.rows, model.lag, refit)
            return model.with_calibration(bands=bands), cut
        return self.with_intervals(model, recipe, cut), cut

    def _refit_to_rows(
        self, model: Model, recipe: Recipe, data: TrainingData
    ) -> Refit | None:
        """A function that repeats the linear fit on a part of ``data.rows``."""
        refit = self.refit(model, recipe.options.as_chosen(model.report))
        if data.is_ragged:
            return lambda rows: refit(interpolate_evenly(rows))
        if data.cut.even and data.cut.form != "derivative":
            return lambda rows: refit(replace(rows, even=True))
        return None

    def partial_fit(
        self, recipe: Recipe, record: Record, earlier: Model | None, new_run: bool
    ) -> tuple[Model, Record]:
        """A remedy is named only if it is the whole remedy."""
        require_summary_suffices(record, replace(recipe.options, alpha=0.0))
        remedies = {}
        if recipe.relift is not False:
            remedies["relifting"] = "relift=False"
        if recipe.options.alpha == "auto":
            remedies['alpha="auto"'] = (
                "a regressor with a fixed ridge, such as StableLSI(alpha=1e-6)"
            )
        if remedies:
            raise ValueError(
                f"With {' and '.join(remedies)}, a fit needs all the data at once. Use "
                f"fit, or {' and '.join(remedies.values())}."
            )
        return super().partial_fit(recipe, record, earlier, new_run)

    def cross_validate(
        self, model: Model, recipe: Recipe, record: Record
    ) -> Bands | None:
        """Measure a nonlinear law's errors by fitting its own sort to each fold."""
        if isinstance(model.dynamics, GuardedFlow):
            rows = in_memory(record, 0)
            with solving(small=True):
                return cross_validated_bands(rows, 0, partial(refit_flow, model))
        if not isinstance(model.dynamics, Guarded):
            return super().cross_validate(model, recipe, record)
        forced = recipe._replace(
            options=recipe.options.as_chosen(model.report), relift=MAP
        )
        data = TrainingData.of(record, model.lag)
        return add_dynamics(_linear_part(model), forced, data, None).calibration.bands

    def equations(self, model: Model) -> Equations:
        if isinstance(model.dynamics, GuardedFlow):
            return flow_equations(model, model.dynamics)
        if isinstance(model.dynamics, GuardedIncrements):
            return map_equations(model, model.dynamics)
        return super().equations(model)

    def phase_space(self, model: Model) -> PhaseSpace:
        if isinstance(model.dynamics, GuardedStates):
            return nonlinear_phase_space(model, model.dynamics)
        return super().phase_space(model)

    def restore(
        self,
        observables: Any,
        fit: LinearFit,
        schema: Schema,
        point: OperatingPoint | None,
        read: PartReader,
    ) -> Model:
        model = super().restore(observables, fit, schema, point, read)
        size = count_map_outputs(observables) * (model.lag + 1)
        sort = GuardedFlow if model.report.dynamics == FLOW else GuardedIncrements
        return sort.restore(model, read, n_map_states=size)


class NonlinearHistory(HistoryKind):
    """A ``History`` with Gaussian functions of its state fed back into its system."""

    def accepts(self, observables: Any, relift: bool) -> bool:
        return wraps_history(observables) or (
            relift and isinstance(observables, History)
        )

    def defaults(self, observables: Any, has_laws: bool = False) -> Defaults:
        defaults = super().defaults(observables, has_laws)
        return (
            defaults._replace(relift=None) if wraps_history(observables) else defaults
        )

    def _relift(self, model: Model, recipe: Recipe, record: Record) -> Model:
        """The linear model has few weights, so it is judged without a refit."""
        kernel, options = recipe.observables, recipe.options
        n_bumps, width = (
            checked_settings(kernel) if wraps_history(kernel) else (None, None)
        )
        # Feedback is fitted to a few windows, and more rows offer more telling ones.
        rows = in_memory(record, model.lag, 4 * MAX_ROWS)
        with solving(small=True, verbose=options.verbose) as progress, silenced():
            maps = FeedbackMaps(model, rows, options, progress.record, n_bumps, width)
            contest = Contest(model, None, None, maps, is_forced=bool(recipe.relift))
            return report_verdict(model, choose_dynamics(contest, rows, progress))

    def fit(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        if recipe.relift == FLOW:
            refuse_or_warn(
                recipe, ["a History: a vector field needs every state measured"]
            )
        history = recipe.observables
        if wraps_history(history):
            checked_settings(history)  # refuses bad arguments before the long fit
            history = history.of
        model, record = super().fit(recipe._replace(observables=history), record)
        if recipe.relift is False:
            return model, record
        obstacle = map_obstacle(record, recipe.options)
        if obstacle:
            refuse_or_warn(recipe, [obstacle])
            return model, record
        return self._relift(model, recipe, record), record

    def cross_validate(
        self, model: Model, recipe: Recipe, record: Record
    ) -> Bands | None:
        if not isinstance(model.dynamics, Guarded):
            return super().cross_validate(model, recipe, record)
        forced = recipe._replace(
            options=recipe.options.as_chosen(model.report), relift=True
        )
        return self._relift(_linear_part(model), forced, record).calibration.bands

    def publish(self, observables: Any, model: Model) -> None:
        if not wraps_history(observables):
            super().publish(observables, model)
            return
        super().publish(observables.of, model)
        observables.width_ = float(checked_settings(observables)[1] or DEFAULT_WIDTH)
        for name in (
            "measurement_matrix_",
            "n_input_features_",
            "n_output_features_",
            "n_consumed_samples",
        ):
            setattr(observables, name, getattr(model.observables, name))

    def restore(
        self,
        observables: Any,
        fit: LinearFit,
        schema: Schema,
        point: OperatingPoint | None,
        read: PartReader,
    ) -> Model:
        model = super().restore(observables, fit, schema, point, read)
        return GuardedFeedback.restore(model, read)
