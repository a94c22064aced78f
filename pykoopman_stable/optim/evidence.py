"""The evidence, or marginal likelihood, of a ridge regression."""

import numpy as np

from ..core.arrays import Array

# Ridges relative to the strongest direction, from rounding error upwards.
_STRENGTHS = 10 ** np.arange(-15, 2, 0.25)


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
