"""Find out which terms of a pysindy library are states, by evaluating it."""

import sys
from itertools import product
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.display import name_list
from ..core.errors import optional_module

_REMEDY = (
    "Use PolynomialLibrary(degree=1). For a nonlinear library, lift the state instead: "
    "StableKoopman(SINDyObservables(library))."
)


def evaluate(library: Any, rows: Array) -> Array:
    """The terms of a fitted library at each row, shape (N, n_terms)."""
    problem = (
        f"{type(library).__name__} could not be evaluated sample by sample. Libraries "
        "that differentiate or integrate over a grid cannot be used"
    )
    try:
        with np.errstate(all="ignore"):
            terms = np.asarray(library.transform(rows.copy()))
    except Exception as error:  # each library, and each user function, has its own
        raise ValueError(f"{problem}. It raised {error!r}.") from error
    if terms.ndim != 2 or len(terms) != len(rows):
        raise ValueError(f"{problem}. It turned shape {rows.shape} into {terms.shape}.")
    return terms


def probe(width: int) -> Array:
    """Points of both signs and all sizes, so that a kink or a clip shows too."""
    rng = np.random.default_rng(0)
    powers = np.repeat([0, 0, 0, *range(-15, 16, 3)], 8)[:, None]
    return rng.normal(size=(len(powers), width)) * 10.0**powers


def states_among(terms: Array, states: Array) -> Array:
    """For each term, the state that it equals in every row, or -1."""
    with np.errstate(all="ignore"):
        nearest = np.array([abs(states[0] - value).argmin() for value in terms[0]], int)
        same = np.isclose(terms, states[:, nearest], rtol=1e-12, atol=0).all(axis=0)
    return np.where(same, nearest, -1)


def calling_model(optimizer: Any) -> Any:
    """The pysindy model whose ``fit`` is running ``optimizer``, or None.

    pysindy hands an optimizer bare columns. Those cannot tell ``sin(x0)`` from an
    input, nor a derivative from a next state, and a wrong guess voids the guarantee.
    So the model is looked up on the call stack. It is only read.
    """
    pysindy = optional_module("pysindy")
    frame: Any = sys._getframe(1)
    while frame is not None:
        inside = frame.f_globals.get("__name__", "").startswith("pysindy.")
        caller = frame.f_locals.get("self") if inside else None
        if isinstance(caller, pysindy.EnsembleOptimizer):
            raise ValueError(
                "StableOptimizer cannot be part of an ensemble: the mean or median of "
                "stable matrices can be unstable."
            )
        if hasattr(caller, "feature_library"):
            return _checked(caller, optimizer)
        frame = frame.f_back
    return None


def _checked(model: Any, optimizer: Any) -> Any:
    if model.optimizer is not optimizer:
        raise ValueError(
            f"{type(model.optimizer).__name__} could refit the coefficients and undo "
            "their stability. Give StableOptimizer to SINDy directly."
        )
    kinds = [kind.__name__ for kind in type(model).__mro__]
    if "DiscreteSINDy" in kinds or getattr(model, "discrete_time", False):
        raise ValueError(
            "StableOptimizer fits derivatives, but this model is in discrete time. "
            "Use a continuous SINDy, or StableLSI().fit(x).state_matrix_."
        )
    return model


def columns_of_library(library: Any, n_states: int, n_inputs: int) -> Array:
    """The column of each state, shape (n_states,). No other term may involve one."""
    rows = probe(n_states + n_inputs)
    terms = evaluate(library, rows)
    others = np.hstack([rows[::-1, :n_states], rows[:, n_states:]])
    moved = evaluate(library, others)
    free = np.isclose(terms, moved, rtol=1e-12, atol=0, equal_nan=True).all(axis=0)
    state = states_among(terms, rows[:, :n_states])
    inputs = [f"x{i}" for i in range(n_states)] + [f"u{i}" for i in range(n_inputs)]
    if len(wrong := np.flatnonzero(~free & (state < 0))):
        names = library.get_feature_names(inputs)
        raise ValueError(
            "StableOptimizer needs a library that is linear in the state: each term "
            "must be one state, or involve none. These are neither: "
            f"{name_list([names[column] for column in wrong])}. {_REMEDY}"
        )
    for name, count in zip(
        inputs, np.bincount(state[state >= 0], minlength=n_states), strict=False
    ):
        if count != 1:
            raise ValueError(
                f"StableOptimizer needs each state once, but the library has {name} "
                f"{count} times. {_REMEDY}"
            )
    return np.argsort(state)[-n_states:]


def columns_by_position(terms: Array, n_states: int) -> Array:
    """The same without a library, for columns laid out as ``[1,] states, inputs``."""
    width = terms.shape[1]
    if width < n_states:
        raise ValueError(
            f"There are {n_states} derivatives but only {width} columns. Each state "
            "needs a column."
        )
    first = int(width > n_states and (terms[:, 0] == 1).all())
    rows = terms[:: max(1, len(terms) // 100)]
    varying = (rows != rows[0]).any(axis=0)
    for a, b in product(range(first, first + n_states), range(first, width)):
        start = max(first + n_states, b + 1)
        same = np.isclose(rows[:, start:], rows[:, [a]] * rows[:, [b]], 1e-12, 0)
        found = np.flatnonzero(same.all(axis=0) & varying[start:])
        if len(found) and varying[a] and varying[b]:
            raise ValueError(
                "StableOptimizer needs columns that are linear in the state, but "
                f"column {start + found[0]} is column {a} times column {b}. {_REMEDY}"
            )
    return np.arange(first, first + n_states)
