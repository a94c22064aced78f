"""Fit and name any of the host's observables, working around their faults."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from pykoopman import observables as host
from pykoopman.observables import (
    CustomObservables,
    Identity,
    Polynomial,
    RadialBasisFunction,
    TimeDelay,
)
from pykoopman.observables._base import ConcatObservables
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from sklearn.preprocessing import PolynomialFeatures

from ..core.arrays import Array
from ..core.lowrank import MAX_ORDER


def get_lag(observables: Any) -> int:
    """How many rows of history the observables consume."""
    return int(getattr(observables, "n_consumed_samples", 0))


def feature_names(given: Any, count: int) -> list[str]:
    """The names of the raw states; x0, x1, ... when none are given."""
    if given is None:
        return [f"x{index}" for index in range(count)]
    if len(given) != count:
        raise ValueError(f"input_features has {len(given)} names for {count} features.")
    return [str(name) for name in given]


def _prepare_for_fit(observables: Any, n_features: int) -> None:
    """Refuse what cannot be fitted, and undo what an earlier fit left behind."""
    methods = ("fit", "transform", "inverse")
    if isinstance(observables, type) or not all(
        hasattr(observables, method) for method in methods
    ):
        raise TypeError(
            "observables must be a pykoopman observable, such as TimeDelay(), not "
            f"{observables!r}. Wrap a pysindy library in SINDyObservables."
        )
    # Observables that are no function of the rows alone give the reason themselves.
    if reason := getattr(observables, "_why_not_nested", None):
        raise TypeError(reason)
    if type(observables) is Polynomial and not hasattr(
        PolynomialFeatures, "n_input_features_"
    ):
        raise TypeError(
            "pykoopman's Polynomial does not work with scikit-learn 1.2 or later. "
            "Use pykoopman_stable.Polynomial, which takes the same arguments."
        )
    if isinstance(observables, TimeDelay):
        # The host derives its lag in the constructor, which set_params bypasses.
        TimeDelay.__init__(observables, observables.delay, observables.n_delays)
    if isinstance(observables, RadialBasisFunction):
        centers = observables.centers
        was_drawn = hasattr(observables, "n_input_features_")
        if was_drawn and np.shape(centers)[1:] != (observables.n_centers,):
            centers = observables.centers = None
        if centers is not None and len(centers) != n_features:
            raise ValueError(
                f"The centers of RadialBasisFunction are for {len(centers)} states, "
                f"but there are {n_features}. It keeps the centers of an earlier "
                "fit; set centers=None to draw new ones."
            )
    if isinstance(observables, CustomObservables) and hasattr(
        observables, "n_input_features_"
    ):
        # Each fit puts one more name in front, which would shift the others.
        observables.observable_names = observables.observable_names[1:]
    for part in getattr(observables, "observables_list_", ()):
        _prepare_for_fit(part, n_features)


def fit_copy(observables: Any, x: Any) -> Any:
    """A copy of the observables, fitted to ``x``."""
    copy = deepcopy(observables)
    _prepare_for_fit(copy, (x[0] if isinstance(x, list) else x).shape[1])
    # The host's random observables reseed or advance numpy's global generator.
    generator = np.random.get_state()
    try:
        copy.fit(x)
    finally:
        np.random.set_state(generator)
    return copy


def first_kept_columns(parts: list[Any]) -> list[int]:
    """The first column of each part that the host's sum of them keeps."""
    starts, n_states, n_biases = [], 0, 0
    for part in parts:
        state = bool(part.include_state)
        bias = getattr(part, "include_bias", False)
        start = part.n_input_features_ if state and n_states > 1 else 0
        starts.append(start + bool(bias and n_biases > 1))
        n_states, n_biases = n_states + state, n_biases + bool(bias)
    return starts


def lifted_names(observables: Any, names: Any) -> list[str]:
    """A name for each output. The host's sums ignore ``names`` and miscount."""
    names = feature_names(names, observables.n_input_features_)
    if not isinstance(observables, ConcatObservables):
        return list(observables.get_feature_names(input_features=names))
    parts = observables.observables_list_
    return [
        name
        for part, start in zip(parts, first_kept_columns(parts), strict=True)
        for name in lifted_names(part, names)[start:]
    ]


def is_identity(observables: Any) -> bool:
    return type(observables) is Identity


def fit_identity(observables: Identity, n_features: int) -> Identity:
    """The host's own fit would allocate n x n however wide the data is."""
    observables.n_input_features_ = observables.n_output_features_ = n_features
    observables.n_consumed_samples = 0
    observables.measurement_matrix_ = (
        np.eye(n_features)
        if n_features <= MAX_ORDER
        else sparse.identity(n_features, format="csr")
    )
    return observables


RowTransform = Callable[[Array], Array]
# Each takes the squared distance, and the square of the host's kernel_width.
_RADIAL: dict[str, Callable[[Array, float], Array]] = {
    "thinplate": lambda squares, _: xlogy(squares, squares) / 2,
    "gauss": lambda squares, rate: np.exp(-rate * squares),
    "invquad": lambda squares, rate: 1 / (1 + rate * squares),
    "invmultquad": lambda squares, rate: 1 / np.sqrt(1 + rate * squares),
}


def _radial(basis: Any, x: Array) -> Array:
    if np.iscomplexobj(x):
        return np.asarray(basis.transform(x))
    squares = cdist(x, basis.centers.T, "sqeuclidean")
    found = _RADIAL[basis.rbf_type](squares, basis.kernel_width**2)
    return np.concatenate([x, found], axis=1) if basis.include_state is True else found


def _fourier(features: Any, x: Array) -> Array:
    if np.iscomplexobj(x):
        return np.asarray(features.transform(x))
    angles, size = x @ features.w, np.sqrt(features.D)
    parts = [x] * bool(features.include_state) + [
        np.cos(angles) / size,
        np.sin(angles) / size,
    ]
    return np.concatenate(parts, axis=1)


def _delayed(delays: Any, x: Array) -> Array:
    lag = get_lag(delays)
    ages = delays.delay * np.arange(delays.n_delays + 1)
    return np.concatenate([x[lag - age : len(x) - age] for age in ages], axis=1)


def fast_transform(observables: Any) -> RowTransform:
    """The ``transform`` of fitted observables, for rows that were checked already."""
    kind = type(observables)
    if observables is None or kind is host.Identity:
        return np.asarray
    if kind is host.RadialBasisFunction and observables.rbf_type in _RADIAL:
        return partial(_radial, observables)
    if kind is host.RandomFourierFeatures:
        return partial(_fourier, observables)
    if kind is host.TimeDelay:
        return partial(_delayed, observables)
    return observables.transform


lag_of = get_lag  # HANDOVER
row_function = fast_transform  # HANDOVER
Function = RowTransform  # HANDOVER
