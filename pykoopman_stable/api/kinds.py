"""The table of the kinds of model, and the choice of one for some arguments."""

from dataclasses import replace
from typing import Any

from ..core.checks import check_switch
from ..core.defaults import default
from ..core.linear import LinearFit, OperatingPoint
from ..core.model import Model
from ..core.schema import Schema
from ..dictionary.kind import DictionaryKind
from ..history.kind import HistoryKind
from ..kind import Kind, PartReader, Recipe
from ..nonlinear.kinds import NonlinearHistory, NonlinearStates
from .base_regressor import BaseLSI, read_options

# The first that accepts the observables serves them.
KINDS: tuple[Kind, ...] = (
    NonlinearHistory(),
    NonlinearStates(),
    HistoryKind(),
    DictionaryKind(),
)


def kind_for(observables: Any, relift: bool = False) -> Kind:
    """The kind of model that these observables make, with or without ``relift``."""
    return next(kind for kind in KINDS if kind.accepts(observables, relift))


def get_kind(model: Model) -> Kind:
    """The kind of a fitted model."""
    return kind_for(model.observables, model.report.relifted)


def regressor_defaults(observables: Any) -> dict[str, Any]:
    """The options of the default regressor that depend on the observables."""
    defaults = kind_for(observables).defaults(observables)
    return {"horizon": default(defaults.horizon), "alpha": default(defaults.alpha)}


def read_recipe(
    observables: Any, regressor: Any, fit_intercept: Any, relift: Any
) -> tuple[Kind, Recipe]:
    """Check a model's arguments, and give each ``"auto"`` its kind's meaning.

    Returns:
        The kind that will fit the model, and the arguments as that kind takes them.
    """
    if not isinstance(regressor, BaseLSI):
        raise TypeError(
            "StableKoopman needs a StableLSI or an LSI as its regressor, not "
            f"{type(regressor).__name__}. Use pk.Koopman for others."
        )
    options = read_options(regressor)
    intercept = check_switch("fit_intercept", fit_intercept)
    relift = check_switch("relift", relift, words=("flow", "map"))
    kind = kind_for(observables, bool(relift))
    defaults = kind.defaults(observables, bool(options.laws))
    return kind, Recipe(
        observables,
        replace(options, ridge_on_inputs=defaults.ridge_on_inputs),
        defaults.fit_intercept if intercept is None else intercept,
        defaults.relift if relift is None else relift,
    )


def _no_parts(key: str, spec: Any, **sizes: int) -> None:
    """Stand in as the ``PartReader`` of a model that has no parts of its own."""
    return None


def restore_model(
    observables: Any,
    fit: LinearFit,
    schema: Schema,
    point: OperatingPoint | None = None,
    read: PartReader = _no_parts,
) -> Model:
    """Put a model together from fitted observables, their regressor's fit and parts."""
    # A regressor alone is linear, whatever its report says of the model that it was in.
    kind = kind_for(observables, fit.report.relifted and read is not _no_parts)
    return kind.restore(observables, fit, schema, point, read)
