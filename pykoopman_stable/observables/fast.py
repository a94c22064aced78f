"""Known dictionaries as plain vectorised functions, without their checks.

The host loops over centres and rows in Python, which would cost a relifted forecast
milliseconds at each step.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pykoopman import observables as host
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ..core.arrays import Array
from .dictionaries import lag_of

Function = Callable[[Array], Array]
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
    lag = lag_of(delays)
    ages = delays.delay * np.arange(delays.n_delays + 1)
    return np.concatenate([x[lag - age : len(x) - age] for age in ages], axis=1)


def row_function(observables: Any) -> Function:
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
