"""Statistics for choosing and checking fits: a ridge's evidence, and whiteness."""

import numpy as np
from scipy.special import chdtri

from ..core.arrays import Array

# Ridges relative to the strongest direction, from rounding error upwards.
_RELATIVE_RIDGES = 10 ** np.arange(-15, 2, 0.25)
# The most lags of the whiteness test, and its significance level.
_WHITENESS_LAGS = 20
_WHITENESS_LEVEL = 1e-3
# Squared autocorrelations that add up to less hardly change a variance.
_NEGLIGIBLE_CORRELATION = 0.01


def evidence_costs(
    values: Array, along: Array, squares: Array, count: int, ridges: Array
) -> Array:
    """Compute minus twice the log marginal likelihood (evidence) of ridge regressions.

    With the noise variance at its best value, and up to a constant, that is ::

        count * log(penalised residual) + sum(log(1 + values / ridge)).

    Args:
        values: The eigenvalues of the Gram matrix ``X^H X``, shape (p,).
        along: ``V^H X^H Y``, for its eigenvectors ``V``, shape (p, n_outputs).
        squares: The sum of squares of each column of ``Y``, shape (n_outputs,).
        count: The number of samples.
        ridges: The weights to evaluate, shape (n_ridges,).

    Returns:
        Shape (n_ridges, n_outputs). Lower is better.
    """
    left = squares - (1 / (values + ridges[:, None])) @ abs(along) ** 2
    costs = count * np.log(np.maximum(left, 1e-14 * squares + 1e-300))
    return np.asarray(costs + np.log1p(values / ridges[:, None]).sum(1, keepdims=True))


def best_ridge(values: Array, along: Array, squares: Array, count: int) -> float:
    """Find the ridge with the greatest evidence, for all the outputs together.

    The arguments are those of ``evidence_costs``. The grid has four points a decade.
    """
    ridges = (values.max() or 1.0) * _RELATIVE_RIDGES
    costs = evidence_costs(values, along, squares, count, ridges).sum(axis=1)
    return float(ridges[costs.argmin()])


def box_pierce_ratio(residual: Array, count: int) -> float:
    """Compute the Box-Pierce statistic of residuals, divided by its threshold.

    The statistic sums the squared autocorrelations of every output, over up to 20 lags.
    The threshold is its chi-squared quantile, plus an allowance for correlations that
    are too small to matter.

    Args:
        residual: Shape (n_outputs, n), with zeros at any padding.
        count: How many of the n columns are samples.

    Returns:
        A ratio that is above 1 if the residuals are clearly not white.
    """
    n_lags = int(np.clip(count // 10, 1, _WHITENESS_LAGS))
    sizes = (residual**2).sum(axis=1) + 1e-300
    lags = range(1, n_lags + 1)
    shared = [(residual[:, lag:] * residual[:, :-lag]).sum(axis=1) for lag in lags]
    squares = float(((shared / sizes) ** 2).sum())
    chance = chdtri(n_lags * len(residual), _WHITENESS_LEVEL) / count
    return squares / (chance + _NEGLIGIBLE_CORRELATION * len(residual))
