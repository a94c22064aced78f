"""The evidence, or marginal likelihood, of a ridge regression."""

import numpy as np
from scipy.special import chdtri

from ..core.arrays import Array

# Ridges relative to the strongest direction, from rounding error upwards.
_STRENGTHS = 10 ** np.arange(-15, 2, 0.25)
_LAGS = 20
_FALSE_ALARM = 1e-3
# Squared autocorrelations that add up to less hardly change a variance.
_MATERIAL = 0.01


def evidence_costs(
    values: Array, along: Array, squares: Array, count: int, ridges: Array
) -> Array:
    """Minus twice the log evidence of a ridge regression, by ridge and by output.

    ``values`` are the eigenvalues of its Gram matrix, ``along`` the products of their
    directions with the ``count`` targets, and ``squares`` the targets' own.
    """
    left = squares - (1 / (values + ridges[:, None])) @ abs(along) ** 2
    costs = count * np.log(np.maximum(left, 1e-14 * squares + 1e-300))
    return np.asarray(costs + np.log1p(values / ridges[:, None]).sum(1, keepdims=True))


def best_ridge(values: Array, along: Array, squares: Array, count: int) -> float:
    """The ridge of the least ``evidence_costs``, for all outputs together."""
    ridges = (values.max() or 1.0) * _STRENGTHS
    costs = evidence_costs(values, along, squares, count, ridges).sum(axis=1)
    return float(ridges[costs.argmin()])


def box_pierce_ratio(residual: Array, count: int) -> float:
    """Above 1 if rows with ``count`` samples each are plainly autocorrelated."""
    n_lags = int(np.clip(count // 10, 1, _LAGS))
    sizes = (residual**2).sum(axis=1) + 1e-300
    lags = range(1, n_lags + 1)
    shared = [(residual[:, lag:] * residual[:, :-lag]).sum(axis=1) for lag in lags]
    squares = float(((shared / sizes) ** 2).sum())
    chance = chdtri(n_lags * len(residual), _FALSE_ALARM) / count
    return squares / (chance + _MATERIAL * len(residual))
