"""The kinds of model with a ``Kernel`` or with ``relift``: a linear fit, then a map."""

from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.calibration import Bands
from ..core.linear import LinearFit, OperatingPoint
from ..core.messages import warn
from ..core.model import Model
from ..core.runs import Record
from ..core.schema import Schema
from ..dictionary.kind import DictionaryKind
from ..dictionary.regression import require_summary_suffices
from ..history.kind import HistoryKind
from ..history.observable import History
from ..kind import Defaults, PartReader, Recipe
from ..observables.dictionaries import get_lag
from ..optim.solving import solving
from ..slsi.options import Options
from .dynamics import Guarded, GuardedFeedback, GuardedIncrements
from .kernel import Kernel, checked_settings, ends_in_kernel, fit_kernel, wraps_history
from .maps.feedback import DEFAULT_WIDTH
from .maps.feedback_maps import FeedbackMaps
from .maps.state_maps import StateMaps, choose_width
from .selection import MAX_MAP_ROWS, choose_dynamics, in_memory, obstacle
from .windowed import count_map_outputs


def _can_relift(recipe: Recipe, record: Record) -> bool:
    """Whether to try a map. An obstacle is an error if one was asked for."""
    if recipe.relift is False:
        return False
    cause = obstacle(record, recipe.options)
    if cause and recipe.relift:
        raise ValueError(f"relift=True cannot work with {cause}.")
    if cause:
        warn(f"Relifting cannot work with {cause}. The forecasts are linear.")
    return not cause


def _linear_part(model: Model) -> Model:
    return replace(model, dynamics=model.linear).with_report(relifted=False)


class NonlinearStates(DictionaryKind):
    """A dictionary model whose forecasts may lift the state again at each step."""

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
        if recipe.relift:
            _can_relift(recipe, record)
        lag = get_lag(dictionary)
        is_unsized = isinstance(dictionary, Kernel) and dictionary.width == "auto"
        has_steps = record.pairs_in(max(record.runs, key=len)) > lag
        if is_unsized and has_steps and not earlier and not obstacle(record, Options()):
            with solving(small=True):
                choose_width(dictionary, in_memory(record, lag), recipe.intercept)
        return dictionary, record

    def observables_to_refit(self, model: Model) -> Any:
        observables = model.observables
        if isinstance(observables, Kernel):
            return copy(observables).set_params(width=observables.width_)
        return observables

    def _relift(self, model: Model, recipe: Recipe, record: Record) -> Model:
        record, refit = in_memory(record, model.lag), None
        if not recipe.relift:
            refit = self.refit(model, recipe.options.as_chosen(model.report))
        # From a measured state, single steps cannot tell the two kinds apart.
        has_single_steps = record.n_pairs < (model.lag + 2) * len(record.runs)
        forced = bool(recipe.relift) or has_single_steps
        return choose_dynamics(
            model, record, recipe.options, StateMaps, forced=forced, refit=refit
        )

    def fit(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        model, record = self.fit_linear(recipe, record)
        if _can_relift(recipe, record):
            model = self._relift(model, recipe, record)
        if not model.report.relifted:
            model = self.with_intervals(model, recipe, record)
        return model, record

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
        if not isinstance(model.dynamics, Guarded):
            return super().cross_validate(model, recipe, record)
        forced = recipe._replace(
            options=recipe.options.as_chosen(model.report), relift=True
        )
        return self._relift(_linear_part(model), forced, record).calibration.bands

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
        return GuardedIncrements.restore(model, read, n_map_states=size)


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
        kernel = recipe.observables
        n_bumps, width = (
            checked_settings(kernel) if wraps_history(kernel) else (None, None)
        )
        family = partial(FeedbackMaps, n_bumps=n_bumps, width=width)
        # Feedback is fitted to a few windows, and more rows offer more telling ones.
        record = in_memory(record, model.lag, 4 * MAX_MAP_ROWS)
        return choose_dynamics(
            model, record, recipe.options, family, forced=bool(recipe.relift)
        )

    def fit(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        history = recipe.observables
        if wraps_history(history):
            checked_settings(history)  # refuses bad arguments before the long fit
            history = history.of
        model, record = super().fit(recipe._replace(observables=history), record)
        if _can_relift(recipe, record):
            model = self._relift(model, recipe, record)
        return model, record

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
