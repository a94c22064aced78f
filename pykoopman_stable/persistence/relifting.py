"""The step map and the region of a relifted model as a part of a file, and back."""

from dataclasses import fields
from math import comb
from typing import Any

import numpy as np

from ..core.model import Relifting, Trained
from ..nonlinear.dynamics import leading_pod
from ..nonlinear.feedback import Feedback
from ..nonlinear.guard import Region
from ..nonlinear.increments import MOST_DEGREE, Increments
from .manifest import Entry


def store_relifting(relifting: Relifting | None) -> dict[str, Any] | None:
    if relifting is None:
        return None
    step = {f.name: getattr(relifting.step, f.name) for f in fields(relifting.step)}
    step = {name: value for name, value in step.items() if value is not None}
    return {**vars(relifting), "step": step, "region": vars(relifting.region)}


def _increments(entry: Entry, model: Trained, width: int, order: int) -> Increments:
    n_inputs, n_features = model.sizes[1], model.observables.n_output_features_
    n_terms, degree = 1 + order + n_features, entry["degree"].integer(1, MOST_DEGREE)
    n_products = entry["n_products"].integer(1, n_terms)
    n_terms += n_products * (comb(n_inputs + degree, degree) - 1)
    return Increments(
        entry["weights"].array(width, n_terms, kinds="f"),
        entry["centre"].array(n_features, kinds="f"),
        entry["scale"].positive(n_features),
        degree,
        n_products,
        entry["n_inputs"].integer(n_inputs, n_inputs),
    )


def _feedback(entry: Entry, n_rows: int, n_columns: int) -> Feedback:
    directions = entry["directions"].array(None, n_columns, kinds="f")
    weights = entry["weights"].array(n_rows, None, kinds="f")
    if not 0 <= weights.shape[1] - len(directions) <= n_columns:
        entry["weights"].refuse("as wide as the directions and some of their columns")
    return Feedback(
        entry["base"].array(n_rows, n_columns, kinds="f"), weights, directions
    )


def restore_relifting(entry: Entry, model: Trained) -> Relifting | None:
    """Any finite region keeps the forecasts bounded, whatever the map is."""
    if not entry:
        return None
    (width, n_inputs, n_states), pod = model.sizes, leading_pod(model.observables)
    width = width if pod is None else pod.modes_.shape[1]
    region, radius = entry["region"], np.inf
    step: Increments | Feedback
    into = out = None
    if model.estimates_state:
        into = entry["into"].array(n_states + 1, None, kinds="f")
        order = into.shape[1]
        out = entry["out"].array(order + 1, n_states, kinds="f")
        step = _feedback(entry["step"], order + width, 1 + n_inputs + order)
    else:
        order, radius = width * (model.lag + 1), region["radius"].size(zero=True)
        step = _increments(entry["step"], model, width, order)
    return Relifting(
        step,
        Region(
            region["states"].array(2, order, kinds="f"),
            region["inputs"].array(2, n_inputs, kinds="f"),
            region["outputs"].array(2, width, kinds="f"),
            radius,
        ),
        entry["centre"].array(width, kinds="f"),
        entry["scale"].positive(width),
        entry["input_centre"].array(n_inputs, kinds="f"),
        entry["input_scale"].positive(n_inputs),
        into,
        out,
    )
