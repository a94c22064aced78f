"""Convert a fitted ``StableKoopman`` or ``ParametricKoopman`` to a tree, and back.

Two keys keep the names of earlier releases: ``"labels"`` holds the ``Schema``, and
``"evidence"`` holds the ``Calibration``.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pykoopman import Koopman

from ..api.attributes import get_model, require_fitted
from ..api.base_regressor import get_fit
from ..api.kinds import restore_model
from ..api.koopman import StableKoopman, set_model
from ..api.regressors import StableLSI
from ..core.arrays import Array, is_eye
from ..core.calibration import Calibration
from ..core.linear import LinearFit, OperatingPoint
from ..core.model import Model
from ..core.report import FitReport
from ..core.saving.codec import Entry, decode, encode
from ..core.saving.declarations import POSITIVE, Requires, Shape, Switch
from ..core.saving.system import SavedBasis, require_certified
from ..core.schema import Names, load_schema
from ..nonlinear.saving import KernelArguments
from ..observables.saving import decode_observables, encode_observables
from ..parametric.estimator import (
    ParametricFit,
    ParametricKoopman,
    require_parametric_fit,
    with_fit,
)
from ..parametric.family import MAX_PARAMETERS, Family
from .regressor import (
    require_savable,
    restore_options,
    restore_regressor,
    store_options,
    store_regressor,
)


def store_koopman(estimator: Koopman) -> dict[str, Any]:
    """Encode the entries that every model has, and then the parts of its own kind.

    ``estimator`` may also be a ``pk.Koopman`` around one of this package's regressors.
    """
    require_fitted(estimator)
    regressor = estimator._regressor()
    require_savable(regressor)
    model = get_model(estimator)
    # In pk.Koopman the regressor saw lifted rows, which raw ones cannot continue.
    is_ours = isinstance(estimator, StableKoopman)
    measured = (model.schema, model.sizes.n_outputs) if is_ours else None
    return {
        "kind": "koopman",
        "regressor": store_regressor(regressor, measured, resumable=is_ours),
        "observables": encode_observables(model.observables),
        "labels": encode(model.schema),
        "quiet": bool(estimator.quiet),
        "fit_intercept": getattr(estimator, "fit_intercept", "auto"),
        "relift": getattr(estimator, "relift", "auto"),
        "kernel": encode(KernelArguments.of_wrapper(estimator.observables)),
        "operating_point": encode(model.linear.point),
        "evidence": encode(model.calibration),
        **{key: encode(part) for key, part in model.saved_parts().items()},
    }


@dataclass(frozen=True)
class _Arguments:
    """The constructor's plain arguments."""

    quiet: bool = False
    fit_intercept: Switch = "auto"
    relift: bool | Literal["auto", "flow", "map"] = "auto"
    kernel: KernelArguments | None = None


def _check_bands(model: Model) -> None:
    """Refuse bands that have neither one nor two columns for each output."""
    bands, n_outputs = model.calibration.bands, model.sizes.n_outputs
    if bands and bands.quantiles.shape[1] not in (n_outputs, 2 * n_outputs):
        raise ValueError(
            f"The quantiles of a model's bands must be for {n_outputs} outputs."
        )


def _restore_model(entry: Entry, fit: LinearFit) -> Model:
    """Decode the rest of a ``Model``, with the sizes that its regressor's fit sets."""

    def read(key: str, spec: Any, **sizes: int) -> Any:
        return decode(spec, entry[key], **sizes) if entry[key] else None

    (n_lifted, order), n_inputs = fit.ur.shape, fit.system.B.shape[1]
    observables = decode_observables(entry["observables"], n_lifted)
    n_outputs = observables.n_input_features_
    schema = load_schema(entry["labels"], n_outputs, n_inputs)
    point = read(
        "operating_point",
        OperatingPoint,
        n_outputs=n_outputs,
        n_inputs=n_inputs,
        n_lifted=n_lifted,
    )
    if point and fit.stream and point.centre is None:
        entry["operating_point"]["centre"].refuse("given, for partial_fit to go on")
    calibration = read("evidence", Calibration, order=order) or Calibration()
    model = restore_model(observables, fit, schema, point, read)
    return replace(model, calibration=calibration)


def restore_koopman(entry: Entry) -> StableKoopman:
    """Rebuild the estimator, with each entry checked and each certificate verified."""
    regressor = restore_regressor(entry["regressor"], bool(entry["operating_point"]))
    model = _restore_model(entry, get_fit(regressor))
    _check_bands(model)
    for fallback in model.estimator.fallbacks:
        _check_bands(fallback)
        if isinstance(regressor, StableLSI):
            require_certified(fallback.system)
    arguments, observables = decode(_Arguments, entry), deepcopy(model.observables)
    estimator = StableKoopman(
        arguments.kernel.around(observables) if arguments.kernel else observables,
        regressor,
        arguments.quiet,
        fit_intercept=arguments.fit_intercept,
        relift=arguments.relift,
    )
    return set_model(estimator, model)


@dataclass(frozen=True)
class _SavedParametric:
    """The entries that need nothing but each other to be checked."""

    degree: int | str
    parameters: Annotated[
        Array,
        Shape(None, "n_parameters"),
        Requires(
            lambda rows: rows.size and rows.shape[1] <= MAX_PARAMETERS,
            f"rows of 1 to {MAX_PARAMETERS} numbers",
        ),
    ]
    names: Annotated[Names, Shape("n_parameters")]
    family: Family
    ur: SavedBasis
    report: FitReport
    n_samples: Annotated[int, POSITIVE]
    degree_candidates: tuple[tuple[int, float], ...]


def store_parametric(estimator: ParametricKoopman) -> dict[str, Any]:
    """Encode the fitted family, and the arguments that another fit would need."""
    fit, regressor = require_parametric_fit(estimator), estimator.regressor
    width = fit.observables.n_input_features_
    saved = _SavedParametric(
        estimator.degree,
        fit.parameters,
        fit.names,
        fit.family,
        None if is_eye(fit.ur) else fit.ur,
        fit.report,
        fit.n_samples,
        fit.errors,
    )
    return {
        "kind": "parametric",
        "options": None
        if regressor is None
        else store_options(regressor, fit.schema, width),
        "observables": encode_observables(fit.observables),
        "labels": encode(fit.schema),
        **encode(saved),
    }


def restore_parametric(entry: Entry) -> ParametricKoopman:
    """Rebuild the estimator, with each entry checked.

    A family certifies each system when it makes it. One is made here, at the first
    training parameters, as a check.
    """
    saved: _SavedParametric = decode(_SavedParametric, entry)
    frame = saved.family.frame
    ur = np.eye(len(frame.lower)) if saved.ur is None else saved.ur
    observables = decode_observables(entry["observables"], len(ur))
    schema = load_schema(
        entry["labels"], observables.n_input_features_, len(frame.input_scale)
    )
    fit = ParametricFit(
        observables,
        schema,
        saved.family,
        ur,
        saved.report,
        saved.n_samples,
        saved.parameters,
        saved.names,
        saved.degree_candidates,
    )
    require_certified(fit.model_at(saved.parameters[0]).system)
    options = entry["options"]
    estimator = ParametricKoopman(
        deepcopy(observables) if entry["observables"] else None,
        restore_options("StableLSI", options) if options else None,
        degree=saved.degree,
    )
    return with_fit(estimator, fit)
