"""Predictions beside the truth, for ``score`` and the plot of the residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import r2_score

from ..core.arrays import Array
from ..core.model import Model
from ..core.probes import Probe
from ..core.runs import (
    Record,
    Run,
    Stretch,
    load_checked_run,
    require_long_runs,
    window_starts,
)
from ..core.scaling import centre_and_scale
from ..uncertainty.bands import (
    forecastable_stretches,
    limit_checked_rows,
    probe_errors,
    spread_probes,
)

# A score over several steps forecasts from about this many starts.
_N_STARTS = 200
_MAX_CORRELATION_LAG = 40


def _predictable_runs(model: Model, record: Record) -> list[Run]:
    """Load and check the runs that are long enough to predict."""
    runs = require_long_runs(record, model.lag)
    n_outputs, n_inputs, _ = model.sizes
    return [load_checked_run(run, record, n_outputs, n_inputs) for run in runs]


def _predict_one_step(model: Model, record: Record, run: Run) -> tuple[Array, Array]:
    """The truth and the one-step prediction at every row that follows a whole past.

    Both have shape (n_rows, n). The truth is NaN where a cell was filled.
    """
    if run.y is not None:
        return run.y[model.lag :], model.step(run.x, np.vstack([run.u, run.u[-1:]]))
    steps = record.steps_in(run)[model.lag :]
    return run.readings()[model.lag + 1 :], model.step(run.x[:-1], run.u, steps)


def forecasts_and_truth(
    model: Model, record: Record, n_steps: int
) -> list[tuple[Array, Array]]:
    """Pairs of the truth and a forecast, from starts spread over the runs.

    A forecast has ``n_steps`` rows, or as many as a shorter run allows. With one step,
    there is a pair for each run, which holds the predictions from all its rows.

    Returns:
        Pairs of arrays of shape (n_rows, n). The truth is NaN where a cell was filled.
    """
    if n_steps > 1 and record.form != "series":
        raise ValueError(
            f"n_steps={n_steps} needs whole runs, not snapshot pairs (x, y)."
        )
    runs, lag = _predictable_runs(model, record), model.lag
    if n_steps == 1:
        return [_predict_one_step(model, record, run) for run in runs]
    total, windows, probes = sum(len(run) - lag for run in runs), [], []
    for run in runs:
        size = min(n_steps, len(run) - lag - 1)
        count = 1 + _N_STARTS * (len(run) - lag) // total
        rows = np.unique(window_starts(lag, len(run), size + 1, count))
        windows += [run.rows(row - lag, row + size + 1) for row in rows]
        probes += [Probe(Stretch(0, 0, size), 1, np.arange(1, size + 1))] * len(rows)
    return [
        (run.readings()[lag + 1 :], run.x[lag + 1 :] - error[0])
        for run, error in zip(windows, model.errors(windows, probes), strict=True)
    ]


def score_predictions(
    pairs: list[tuple[Array, Array]],
    cast_as_real: bool | None = None,
    metric: Callable[..., Any] = r2_score,
    **keywords: Any,
) -> Any:
    """Apply a metric to (truth, prediction) pairs, stacked by rows.

    Where the truth has holes, each column is scored on its own readings. The scores
    are then averaged, unless the metric returns arrays.

    Args:
        cast_as_real: True drops any imaginary parts. None makes them further columns.
            False passes complex arrays on, except to ``r2_score``, which takes none.
        metric: Called as ``metric(truth, prediction, **keywords)``.
    """
    truth, predicted = (np.vstack(part) for part in zip(*pairs, strict=True))
    takes_complex = cast_as_real is not None and metric is not r2_score
    if cast_as_real:
        truth, predicted = truth.real, predicted.real
    elif (np.iscomplexobj(truth) or np.iscomplexobj(predicted)) and not takes_complex:
        truth = np.hstack([truth.real, truth.imag])
        predicted = np.hstack([predicted.real, predicted.imag])
    known = ~np.isnan(truth)
    if known.all():
        return metric(truth, predicted, **keywords)
    scores = [
        metric(truth[rows, k, None], predicted[rows, k, None], **keywords)
        for k, rows in enumerate(known.T)
        if rows.sum() > 1
    ]
    if not scores:
        raise ValueError("Too few samples: no column has two readings to score.")
    return np.hstack(scores) if np.ndim(scores[0]) else float(np.mean(scores))


class ResidualSummary(NamedTuple):
    """A model's errors on some runs, summed up for a plot.

    Attributes:
        leads: Numbers of steps ahead, shape (n_leads,).
        errors: The root mean square error at each lead, over the deviation of the
            output, shape (n_leads, n).
        correlations: The autocorrelation of each output's one-step residuals, from lag
            1 on, shape (n_lags, n).
        n_rows: How many one-step residuals there are.
    """

    leads: Array
    errors: Array
    correlations: Array
    n_rows: int


def _autocorrelations(residuals: list[Array]) -> Array:
    """Pool the runs' autocorrelations about zero, from lag 1 on, shape (n_lags, n)."""
    n_lags = int(np.clip(max(map(len, residuals)) // 4, 1, _MAX_CORRELATION_LAG))
    products = np.zeros((n_lags + 1, residuals[0].shape[1]))
    for rows in residuals:
        for lag in range(min(n_lags + 1, len(rows))):
            earlier = rows[: len(rows) - lag]
            products[lag] += (rows[lag:] * earlier.conj()).real.sum(axis=0)
    return np.asarray(products[1:] / (products[0] + 1e-300))


def summarise_residuals(model: Model, record: Record) -> ResidualSummary:
    """Measure the errors by lead, and the whiteness of the one-step residuals.

    A long record is sampled. Cells that were filled count in neither.
    """
    record = limit_checked_rows(record)
    runs = _predictable_runs(model, record)
    found = probe_errors(
        model, record, spread_probes(model, forecastable_stretches(model, record))
    )
    leads = max((part.leads for part in found), key=len)
    squares, counts = np.zeros((2, len(leads), model.sizes.n_outputs))
    for errors, own_leads, exists, observed in found:
        used = exists[..., None] & observed
        squares[: len(own_leads)] += np.where(used, abs(errors) ** 2, 0).sum(axis=0)
        counts[: len(own_leads)] += used.sum(axis=0)
    counts[counts == 0] = np.nan
    errors = np.sqrt(squares / counts) / centre_and_scale([run.x for run in runs])[1]
    # The longest leads have too few starts to mean anything.
    kept = leads <= max(leads[-1] / 2, 1)
    residuals = []
    for run in runs:
        truth, predicted = _predict_one_step(model, record, run)
        residual = truth - predicted
        residuals.append(np.where(np.isnan(residual), 0, residual))
    correlations, n_rows = _autocorrelations(residuals), sum(map(len, residuals))
    return ResidualSummary(leads[kept], errors[kept], correlations, n_rows)
