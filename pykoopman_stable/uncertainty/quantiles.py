"""From forecast errors to their quantiles by lead, and to their law by size."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, as_columns
from ..core.calibration import (
    LEVELS,
    SEEN_LEVEL,
    Bands,
    SizeLaw,
    non_decreasing,
    normal_half_width,
)

_LEAST_OBSERVED = 8


class Errors(NamedTuple):
    """Errors of shape (origin, lead, output), of which those that ``exist`` count.

    ``observed`` has their shape, and is false where the truth is itself an estimate.
    """

    errors: Array
    leads: Array
    exist: Array
    observed: Array


def _octave_quantiles(found: list[Errors], octave: int) -> tuple[Array, float]:
    """The quantiles of the errors in an octave of leads, and its typical lead."""
    parts = []
    for errors, leads, exist, observed in found:
        used = exist & (np.log2(leads).astype(int) == octave)
        leads = np.broadcast_to(leads, used.shape)
        parts.append((abs(as_columns(errors[used])), observed[used], leads[used]))
    errors, observed, leads = map(np.concatenate, zip(*parts, strict=True))
    table = np.quantile(errors, LEVELS, axis=0, method="weibull")
    observed = np.tile(observed, errors.shape[1] // observed.shape[1])
    counts = observed.sum(axis=0)
    for k in np.flatnonzero((counts >= _LEAST_OBSERVED) & (counts < len(errors))):
        table[:, k] = np.quantile(errors[observed[:, k], k], LEVELS, method="weibull")
    return table, np.exp(np.log(leads).mean())


def bands_of(found: list[Errors], step: float, settles: bool) -> Bands:
    """Tabulate the errors of forecasts whose models were fitted to other rows.

    They may only fall with the lead if the model ``settles`` from a rough start.
    """
    checked = max(int(part.leads[-1]) for part in found)
    octaves = range(int(np.log2(checked)) + 1)
    tables, centres = zip(*(_octave_quantiles(found, k) for k in octaves), strict=True)
    table = np.stack(tables, axis=1)
    # The last octaves have too few origins to show a fall.
    early = table[SEEN_LEVEL == LEVELS][0, : max(len(tables) - 3, 1)]
    table = non_decreasing(table, early.argmin(axis=0) * settles)
    tail = np.flatnonzero(LEVELS > SEEN_LEVEL)
    normal = normal_half_width(LEVELS[tail]) / normal_half_width(SEEN_LEVEL)
    table[tail] = np.maximum(table[tail], normal[:, None, None] * table[tail[0] - 1])
    return Bands(np.array(centres), table.reshape(-1, table.shape[-1]), checked, step)


# Runs of one size differ by less than this, as a variance of the logarithm.
_CHANCE = 0.25**2


def fit_size_law(sizes: list[Array], errors: list[Array]) -> SizeLaw | None:
    """Regress each run's typical ``errors`` on the mean of its ``log_sizes``."""
    weights = np.array([counts.sum(axis=0) for _, counts in sizes]) + 1e-300
    logs = np.array([(log * counts).sum(axis=0) for log, counts in sizes]) / weights
    weights = weights / weights.sum(axis=0)
    away = logs - (mean := (weights * logs).sum(axis=0))
    variance = (weights * away**2).sum(axis=0) + 1e-300
    slope = (weights * away * np.log(np.array(errors) + 1e-300)).sum(axis=0) / variance
    power = np.clip(np.nan_to_num(slope), 0, 1) * (variance > _CHANCE)
    return SizeLaw(mean, variance, power) if power.any() else None
