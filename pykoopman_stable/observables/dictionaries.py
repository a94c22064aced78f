"""Fit, name and evaluate any observables, and work around the host's faults."""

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
    """Return how many earlier rows a lifted state needs; 0 without delays."""
    return int(getattr(observables, "n_consumed_samples", 0))


def feature_names(given: Any, count: int) -> list[str]:
    """Return the ``count`` given names as text, or ``x0``, ``x1``, ... for None."""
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
    reason = getattr(observables, "_why_not_nested", None)
    if reason:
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
    """Fit a deep copy of the observables to ``x``, shape (k, n), or to a list of runs.

    The caller's object and numpy's global random state are left as they were.
    """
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
    """Return, for each part of a sum of observables, its first column that is kept.

    This repeats the host's rule: a part loses its copy of the states, or its constant,
    once two earlier parts have had one.
    """
    starts, n_states, n_biases = [], 0, 0
    for part in parts:
        state = bool(part.include_state)
        bias = getattr(part, "include_bias", False)
        start = part.n_input_features_ if state and n_states > 1 else 0
        starts.append(start + bool(bias and n_biases > 1))
        n_states, n_biases = n_states + state, n_biases + bool(bias)
    return starts


def lifted_names(observables: Any, names: Any) -> list[str]:
    """Name each lifted state, from the ``names`` of the measured ones or None.

    Sums are named here part by part, since the host's ignore ``names`` and miscount.
    """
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
    """Whether these are exactly the host's ``Identity``, so lifting can be skipped."""
    return type(observables) is Identity


def fit_identity(observables: Identity, n_features: int) -> Identity:
    """Fit ``Identity`` in place, with a sparse measurement matrix for wide data.

    The host's own fit would allocate a dense n x n matrix however large n is.
    """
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
    """Evaluate a ``RadialBasisFunction`` at all rows and centres at once."""
    if np.iscomplexobj(x):
        return np.asarray(basis.transform(x))
    squares = cdist(x, basis.centers.T, "sqeuclidean")
    found = _RADIAL[basis.rbf_type](squares, basis.kernel_width**2)
    return np.concatenate([x, found], axis=1) if basis.include_state is True else found


def _fourier(features: Any, x: Array) -> Array:
    """Evaluate ``RandomFourierFeatures``: ``[cos(x w), sin(x w)] / sqrt(D)``."""
    if np.iscomplexobj(x):
        return np.asarray(features.transform(x))
    angles, size = x @ features.w, np.sqrt(features.D)
    waves = [np.cos(angles) / size, np.sin(angles) / size]
    return np.concatenate([x, *waves] if features.include_state else waves, axis=1)


def _delayed(delays: Any, x: Array) -> Array:
    """Evaluate a ``TimeDelay``: each row, followed by its delayed copies."""
    lag = get_lag(delays)
    ages = delays.delay * np.arange(delays.n_delays + 1)
    return np.concatenate([x[lag - age : len(x) - age] for age in ages], axis=1)


def transform_to_array(observables: Any, x: Array) -> Array:
    """Apply observables, or None. scikit-learn may be set to make them give tables."""
    return np.asarray(x if observables is None else observables.transform(x))


def fast_transform(observables: Any) -> RowTransform:
    """Return the ``transform`` of fitted observables, for rows already checked.

    The host loops over centres and rows in Python, which would cost a relifted forecast
    milliseconds at each step. Its common dictionaries are therefore replaced by
    vectorised functions. Others keep their own ``transform``, and None stands for the
    identity.
    """
    kind = type(observables)
    if observables is None or kind is host.Identity:
        return np.asarray
    if kind is host.RadialBasisFunction and observables.rbf_type in _RADIAL:
        return partial(_radial, observables)
    if kind is host.RandomFourierFeatures:
        return partial(_fourier, observables)
    if kind is host.TimeDelay:
        return partial(_delayed, observables)
    return partial(transform_to_array, observables)
