"""A fitted ``ParametricKoopman`` as a file's content, and back."""

from copy import deepcopy
from dataclasses import asdict
from typing import Any

import numpy as np

from ..core.arrays import is_eye
from ..core.rank import MAX_ORDER
from ..persistence.manifest import Entry
from ..persistence.observables import restore_observables, store_observables
from ..persistence.regressor import (
    restore_basis,
    restore_options,
    restore_report,
    store_options,
)
from ..persistence.schema import restore_schema, store_schema
from ..slsi.frame import Frame
from ..slsi.options import Options
from .degree import MAX_DEGREE, MAX_PARAMETERS, MAX_TERMS
from .estimator import ParametricFit, ParametricKoopman, fit_of, with_fit
from .family import Family


def store_parametric(model: ParametricKoopman) -> dict[str, Any]:
    fit, regressor = fit_of(model), model.regressor
    family = asdict(fit.family)
    width = fit.observables.n_input_features_
    family["frame"]["order"] = fit.family.frame.order.tolist()
    family["powers"] = fit.family.powers.tolist()
    options = None if regressor is None else store_options(regressor, fit.schema, width)
    return {
        "kind": "parametric",
        "options": options,
        "degree": model.degree,
        "observables": store_observables(fit.observables),
        "labels": store_schema(fit.schema),
        "family": family,
        "ur": None if is_eye(fit.ur) else fit.ur,
        "report": asdict(fit.report),
        "n_samples": fit.n_samples,
        "parameters": fit.parameters,
        "names": fit.names,
        "degree_candidates": fit.errors,
    }


def _frame(entry: Entry) -> Frame:
    order = [place.integer() for place in entry["order"].items()]
    if sorted(order) != [*range(len(order))] or not 0 < len(order) <= MAX_ORDER:
        entry["order"].refuse(f"a permutation of at most {MAX_ORDER} places")
    lower = entry["lower"].array(len(order), len(order))
    scales = entry["input_scale"]
    if np.triu(lower, 1).any() or not lower.diagonal().all():
        entry["lower"].refuse("lower triangular and invertible")
    if not (scales.array(None, kinds="f") > 0).all() or len(scales.value) > MAX_ORDER:
        scales.refuse(f"at most {MAX_ORDER} positive numbers")
    n_constant = entry["n_constant"].integer(0, len(order) - 1)
    return Frame(
        lower,
        np.array(order),
        entry["scale"].size(),
        scales.value,
        n_constant,
        entry["step"].size(),
    )


def _family(entry: Entry, n_parameters: int) -> Family:
    frame, rows = _frame(entry["frame"]), entry["powers"].items()
    if not 0 < len(rows) <= MAX_TERMS:
        entry["powers"].refuse(f"from 1 to {MAX_TERMS} rows")
    powers = [
        [k.integer(0, MAX_DEGREE) for k in row.items(n_parameters)] for row in rows
    ]
    n_inputs, growth = len(frame.input_scale), entry["max_growth"]
    size = frame.n_moving * (len(frame.lower) + n_inputs)
    Options(max_growth=growth.of_type(int, float, str, type(None)))
    starts = [part.array(None, len(frame.lower)) for part in entry["starts"].items()]
    if not 0 < len(starts) <= 2 or not all(part.any() for part in starts):
        entry["starts"].refuse("one or two matrices that are not zero")
    return Family(
        frame,
        np.array(powers),
        entry["coefficients"].array(len(rows), size),
        tuple(starts),
        entry["gains"].array(frame.n_constant, n_inputs) if entry["gains"] else None,
        entry["loss"].size(zero=True),
        entry["dt"].size(),
        entry["decay_rate"].size(zero=True),
        growth.value,
        entry["input_hold"].word("zoh", "linear"),
    )


def restore_parametric(entry: Entry) -> ParametricKoopman:
    """Its systems are certified when they are made; one is made here, as a check."""
    parameters = entry["parameters"].array(None, None, kinds="f")
    if not parameters.size or parameters.shape[1] > MAX_PARAMETERS:
        entry["parameters"].refuse(f"rows of 1 to {MAX_PARAMETERS} numbers")
    family = _family(entry["family"], parameters.shape[1])
    ur = restore_basis(entry["ur"], len(family.frame.lower))
    observables = restore_observables(entry["observables"], len(ur))
    sizes = observables.n_input_features_, len(family.frame.input_scale)
    tried = (pair.items(2) for pair in entry["degree_candidates"].items())
    fit = ParametricFit(
        observables,
        restore_schema(entry["labels"], *sizes),
        family,
        ur,
        restore_report(entry["report"]),
        entry["n_samples"].integer(1),
        parameters,
        entry["names"].names(parameters.shape[1]),
        tuple((degree.integer(1), error.number()) for degree, error in tried),
    )
    if not fit.trained(parameters[0]).system.verify():
        raise ValueError(
            "The stability certificate does not hold for the stored family."
        )
    regressor = (
        restore_options("StableLSI", entry["options"]) if entry["options"] else None
    )
    given = deepcopy(observables) if entry["observables"] else None
    return with_fit(
        ParametricKoopman(given, regressor, degree=entry["degree"].of_type(int, str)),
        fit,
    )
