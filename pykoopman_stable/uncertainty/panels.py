"""Let intervals follow the size of a series, where a panel shows that errors do."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.pickling import portable

# A series' size is that of this many of its latest changes.
_CHANGES = 64
# Runs of one size differ by less than this, as a variance of the logarithm.
_CHANCE = 0.25**2


def log_sizes(x: Array, rows: Array) -> tuple[Array, Array]:
    """The log of each real column's mean change between readings, up to ``rows``.

    With them comes the number of changes behind each, which is 0 where none is known.
    """
    logs, counts = np.zeros((2, len(rows), x.shape[1]))
    for column, log, count in zip(x.T, logs.T, counts.T, strict=True):
        known = np.flatnonzero(~np.isnan(column))
        totals = np.r_[0, abs(np.diff(column[known])).cumsum()]
        last = np.maximum(np.searchsorted(known, rows, "right") - 1, 0)
        first = np.maximum(last - _CHANGES, 0)
        sums = totals[last] - totals[first]
        count[:] = (last - first) * (sums > 0)
        log[sums > 0] = np.log(sums[sums > 0] / count[sums > 0])
    return logs, counts


@portable
@dataclass(frozen=True)
class Panel:
    """For each real output, errors go as the series' size to the ``power``.

    ``mean`` and ``variance`` are those of the logarithms of the runs' sizes.
    """

    mean: Array
    variance: Array
    power: Array

    def factors(self, logs: Array, counts: Array) -> Array:
        """The errors at these ``log_sizes``, over those at the usual size.

        Few changes show a size badly, so it counts for less, and the factor is larger.
        """
        doubt = 1 / (1 + counts * self.variance)
        likely = (1 - doubt) * (logs - self.mean) + doubt * self.variance / 2
        return np.asarray(np.exp(self.power * likely))


def find_panel(sizes: list[Array], errors: list[Array]) -> Panel | None:
    """Regress each run's typical ``errors`` on the mean of its ``log_sizes``."""
    weights = np.array([counts.sum(axis=0) for _, counts in sizes]) + 1e-300
    logs = np.array([(log * counts).sum(axis=0) for log, counts in sizes]) / weights
    weights = weights / weights.sum(axis=0)
    away = logs - (mean := (weights * logs).sum(axis=0))
    variance = (weights * away**2).sum(axis=0) + 1e-300
    slope = (weights * away * np.log(np.array(errors) + 1e-300)).sum(axis=0) / variance
    power = np.clip(np.nan_to_num(slope), 0, 1) * (variance > _CHANCE)
    return Panel(mean, variance, power) if power.any() else None
