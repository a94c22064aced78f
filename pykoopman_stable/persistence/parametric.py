"""A fitted ``ParametricKoopman`` as a file's content, and back."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from ..core.arrays import Array, is_eye
from ..core.report import FitReport
from ..core.saving.codec import decode, encode
from ..core.saving.declarations import POSITIVE, Requires, Shape
from ..core.saving.entry import Entry
from ..core.saving.system import SavedBasis, require_certified
from ..core.schema import Names, load_schema
from ..observables.saving import decode_observables, encode_observables
from ..parametric.degree import MAX_PARAMETERS
from ..parametric.estimator import (
    ParametricFit,
    ParametricKoopman,
    parametric_fit_of,
    with_fit,
)
from ..parametric.family import Family
from .regressor import restore_options, store_options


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
    """The family, and the arguments that another fit would need."""
    fit, regressor = parametric_fit_of(estimator), estimator.regressor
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
    """Its systems are certified when they are made; one is made here, as a check."""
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
