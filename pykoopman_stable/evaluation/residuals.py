"""A model's errors on some runs, summed up for a plot."""

from typing import NamedTuple

import numpy as np

from ..data.moments import centre_and_scale
from ..data.runs import Record
from ..dynamics.trained import Trained
from ..model.arrays import Array
from .calibration import errors_by_lead, sampled, whole_runs
from .scoring import one_step, predictable_runs

_MOST_LAGS = 40


class Residuals(NamedTuple):
    """Relative ``errors`` by lead; ``correlations`` of ``n_rows`` residuals by lag."""

    leads: Array
    errors: Array
    correlations: Array
    n_rows: int


def residuals_of(model: Trained, record: Record) -> Residuals:
    record = sampled(record)
    runs = predictable_runs(model, record)
    found = errors_by_lead(model, record, whole_runs(model, record))
    leads = max((part.leads for part in found), key=len)
    squares = np.zeros((len(leads), model.sizes[0]))
    counts = np.zeros((len(leads), 1))
    for errors, own, exist in found:
        squares[: len(own)] += np.where(exist[..., None], abs(errors) ** 2, 0).sum(0)
        counts[: len(own), 0] += exist.sum(axis=0)
    # The longest leads have too few starts to mean anything.
    kept = leads <= max(leads[-1] / 2, 1)
    errors = np.sqrt(squares / counts) / centre_and_scale([run.x for run in runs])[1]
    parts = [np.subtract(*one_step(model, record, run)) for run in runs]
    n_lags = int(np.clip(max(map(len, parts)) // 4, 1, _MOST_LAGS))
    products = np.array(
        [
            sum((p[lag:] * p[: max(len(p) - lag, 0)].conj()).real.sum(0) for p in parts)
            for lag in range(n_lags + 1)
        ]
    )
    correlations = products[1:] / (products[0] + 1e-300)
    return Residuals(leads[kept], errors[kept], correlations, sum(map(len, parts)))
