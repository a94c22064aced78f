"""A model's errors on some runs, summed up for a plot."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..core.runs import Record
from ..core.scaling import centre_and_scale
from ..uncertainty.bands import (
    forecastable_stretches,
    limit_checked_rows,
    probe_errors,
    spread_probes,
)
from .scoring import one_step, predictable_runs

_MOST_LAGS = 40


class Residuals(NamedTuple):
    """Relative ``errors`` by lead; ``correlations`` of ``n_rows`` residuals by lag."""

    leads: Array
    errors: Array
    correlations: Array
    n_rows: int


def residuals_of(model: Model, record: Record) -> Residuals:
    record = limit_checked_rows(record)
    runs = predictable_runs(model, record)
    found = probe_errors(
        model, record, spread_probes(model, forecastable_stretches(model, record))
    )
    leads = max((part.leads for part in found), key=len)
    squares, counts = np.zeros((2, len(leads), model.sizes[0]))
    for errors, own, exist, observed in found:
        used = exist[..., None] & observed
        squares[: len(own)] += np.where(used, abs(errors) ** 2, 0).sum(axis=0)
        counts[: len(own)] += used.sum(axis=0)
    counts[counts == 0] = np.nan
    # The longest leads have too few starts to mean anything.
    kept = leads <= max(leads[-1] / 2, 1)
    errors = np.sqrt(squares / counts) / centre_and_scale([run.x for run in runs])[1]
    parts = [np.subtract(*one_step(model, record, run)) for run in runs]
    parts = [np.where(np.isnan(part), 0, part) for part in parts]
    n_lags = int(np.clip(max(map(len, parts)) // 4, 1, _MOST_LAGS))
    products = np.array(
        [
            sum((p[lag:] * p[: max(len(p) - lag, 0)].conj()).real.sum(0) for p in parts)
            for lag in range(n_lags + 1)
        ]
    )
    correlations = products[1:] / (products[0] + 1e-300)
    return Residuals(leads[kept], errors[kept], correlations, sum(map(len, parts)))
