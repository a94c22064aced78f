"""Whether a residual is white noise."""

import numpy as np
from scipy.special import chdtri

from ..core.arrays import Array

_LAGS = 20
_FALSE_ALARM = 1e-3
# Squared autocorrelations that add up to less hardly change a variance.
_MATERIAL = 0.01


def box_pierce_ratio(residual: Array, count: int) -> float:
    """Above 1 if rows with ``count`` samples each are plainly autocorrelated."""
    n_lags = int(np.clip(count // 10, 1, _LAGS))
    sizes = (residual**2).sum(axis=1) + 1e-300
    lags = range(1, n_lags + 1)
    shared = [(residual[:, lag:] * residual[:, :-lag]).sum(axis=1) for lag in lags]
    squares = float(((shared / sizes) ** 2).sum())
    chance = chdtri(n_lags * len(residual), _FALSE_ALARM) / count
    return squares / (chance + _MATERIAL * len(residual))
