"""The interface of a kind of model. ``api/kinds.py`` lists the kinds that exist."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from .core.calibration import Bands
from .core.equations import Equations
from .core.interfaces import PhaseSpace
from .core.linear import LinearFit, OperatingPoint
from .core.model import Model
from .core.runs import Record, require_long_runs
from .core.schema import Schema
from .slsi.options import Options
from .uncertainty.bands import cross_validated_bands, held_out_bands

Refit = Callable[[Record], Model]
_NO_LAW = (
    "This model estimates its state from a past, so it has no law of the measured "
    "states alone. If you measure every state, fit StableKoopman(Kernel())."
)


class Defaults(NamedTuple):
    """What a kind uses where the user has not chosen.

    Attributes:
        horizon, alpha: Those of the default regressor. They do not apply to one that
            the user passes.
        fit_intercept: The meaning of ``"auto"``.
        relift: The meaning of ``"auto"``; None lets validation decide.
        ridge_on_inputs: Whether ``alpha`` also shrinks the inputs' effect.
    """

    horizon: int | str = 1
    alpha: float | str = 0.0
    fit_intercept: bool = False
    relift: bool | None = False
    ridge_on_inputs: bool = True


class Recipe(NamedTuple):
    """The arguments of a ``StableKoopman``, checked and with their defaults resolved.

    Attributes:
        observables: The user's own object. A kind fits a copy.
        options: The regressor's.
        relift: None where validation decides; ``"flow"`` or ``"map"`` for that sort.
    """

    observables: Any
    options: Options
    intercept: bool
    relift: bool | str | None = False


class PartReader(Protocol):
    """Gives back a part that ``Model.saved_parts`` gave, from a file or a pickle."""

    def __call__(self, key: str, spec: Any, **sizes: int) -> Any:
        """The part of the declared type ``spec`` and these sizes; None if absent."""


class Kind(ABC):
    """Fits, refits and restores the models that some observables make."""

    @abstractmethod
    def accepts(self, observables: Any, relift: bool) -> bool:
        """Whether it serves these observables; ``relift`` if that is asked for."""

    def defaults(self, observables: Any, has_laws: bool = False) -> Defaults:
        """Its defaults; ``has_laws`` if the regressor keeps any physical law."""
        return Defaults()

    @abstractmethod
    def fit(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        """Fit a model. The record comes back as it was cut or repaired for that."""

    @abstractmethod
    def partial_fit(
        self, recipe: Recipe, record: Record, earlier: Model | None, new_run: bool
    ) -> tuple[Model, Record]:
        """Fit a chunk together with the data of ``earlier``, or say why not."""

    @abstractmethod
    def refit(self, model: Model, options: Options) -> Refit:
        """A function that repeats the linear fit, with its choices, on other rows."""

    @abstractmethod
    def fit_observables(self, recipe: Recipe, record: Record) -> Any:
        """Fit a copy of the observables alone, for a family of models to share."""

    @abstractmethod
    def restore(
        self,
        observables: Any,
        fit: LinearFit,
        schema: Schema,
        point: OperatingPoint | None,
        read: PartReader,
    ) -> Model:
        """Put a model together from what every kind saves, and from its own parts."""

    def equations(self, model: Model) -> Equations:
        """Write the model as a law of its measured states, or say why it is none."""
        raise ValueError(_NO_LAW)

    def phase_space(self, model: Model) -> PhaseSpace:
        """Give the same law as a function, or say why there is none."""
        raise ValueError(_NO_LAW)

    def publish(self, observables: Any, model: Model) -> None:
        """Give the user's ``observables`` their fitted attributes, as the host does."""
        if type(observables) is type(model.observables):
            # Inner observables stay the caller's, so set_params cannot reach the fit.
            learned = vars(model.observables).items()
            kept = ("observables", "of")
            vars(observables).update(item for item in learned if item[0] not in kept)

    def cross_validate(
        self, model: Model, recipe: Recipe, record: Record
    ) -> Bands | None:
        """The errors of forecasting each third of the rows by a fit to the others."""
        refit = self.refit(model, recipe.options.as_chosen(model.report))
        return cross_validated_bands(record, model.lag, refit)

    def calibrate(
        self, model: Model, recipe: Recipe, record: Record, refit: bool
    ) -> Model:
        """Measure the errors of the model, and of each fallback, on ``record``.

        Args:
            refit: Whether the model has seen those rows, so that it is cross-validated.
        """
        require_long_runs(record, model.lag)

        def measure(each: Model) -> Bands | None:
            if refit:
                return self.cross_validate(each, recipe, record)
            return held_out_bands(each, record)

        bands = measure(model)
        if bands is None:
            raise ValueError(
                "No intervals: x has too few rows to hold any out and fit the rest, or "
                "the forecasts overflow."
            )
        fallbacks = [
            each.with_calibration(bands=measure(each) or bands)
            for each in model.estimator.fallbacks
        ]
        estimator = model.estimator.with_fallbacks(fallbacks)
        return replace(model, estimator=estimator).with_calibration(bands=bands)
