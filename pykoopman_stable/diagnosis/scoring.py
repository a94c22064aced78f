"""Predictions beside the truth, for ``score`` and the residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import r2_score

from ..core.arrays import Array
from ..core.model import Model
from ..core.probes import Probe
from ..core.runs import Record, Run, Stretch, checked_run, long_enough, window_starts
from ..core.scaling import centre_and_scale
from ..uncertainty.bands import probe_errors, sampled, spread_probes, whole_runs

_STARTS = 200


def predictable_runs(model: Model, record: Record) -> list[Run]:
    """Load and check the runs that are long enough to predict."""
    runs = long_enough(record, model.lag)
    return [checked_run(run, record, *model.sizes[:2]) for run in runs]


def one_step(model: Model, record: Record, run: Run) -> tuple[Array, Array]:
    """The truth and the prediction at every row that has a past; NaN if not read."""
    if run.y is not None:
        return run.y[model.lag :], model.step(run.x, np.vstack([run.u, run.u[-1:]]))
    steps = record.steps_in(run)[model.lag :]
    return run.readings()[model.lag + 1 :], model.step(run.x[:-1], run.u, steps)


def forecasts_and_truth(
    model: Model, record: Record, n_steps: int
) -> list[tuple[Array, Array]]:
    """Pairs of the truth and a forecast, from starts spread over the runs.

    A forecast has ``n_steps`` rows, or as many as a shorter run allows.
    """
    if n_steps > 1 and record.form != "series":
        raise ValueError(
            f"n_steps={n_steps} needs whole runs, not snapshot pairs (x, y)."
        )
    runs, lag = predictable_runs(model, record), model.lag
    if n_steps == 1:
        return [one_step(model, record, run) for run in runs]
    total, windows, probes = sum(len(run) - lag for run in runs), [], []
    for run in runs:
        size = min(n_steps, len(run) - lag - 1)
        count = 1 + _STARTS * (len(run) - lag) // total
        rows = np.unique(window_starts(lag, len(run), size + 1, count))
        windows += [run.rows(row - lag, row + size + 1) for row in rows]
        probes += [Probe(Stretch(0, 0, size), 1, np.arange(1, size + 1))] * len(rows)
    return [
        (run.readings()[lag + 1 :], run.x[lag + 1 :] - error[0])
        for run, error in zip(windows, model.errors(windows, probes), strict=True)
    ]


def scored(
    pairs: list[tuple[Array, Array]],
    cast_as_real: bool | None = None,
    metric: Callable[..., Any] = r2_score,
    **keywords: Any,
) -> Any:
    """The metric of (truth, prediction) pairs, with imaginary parts as columns.

    Where the truth has holes, it is the mean of each column's metric on its readings.
    """
    both = [np.vstack(part) for part in zip(*pairs, strict=True)]
    takes_complex = cast_as_real is not None and metric is not r2_score
    if cast_as_real:
        both = [part.real for part in both]
    elif any(map(np.iscomplexobj, both)) and not takes_complex:
        both = [np.hstack([part.real, part.imag]) for part in both]
    if (known := ~np.isnan(both[0])).all():
        return metric(*both, **keywords)
    scores = [
        metric(*(part[rows, k, None] for part in both), **keywords)
        for k, rows in enumerate(known.T)
        if rows.sum() > 1
    ]
    if not scores:
        raise ValueError("Too few samples: no column has two readings to score.")
    return np.hstack(scores) if np.ndim(scores[0]) else float(np.mean(scores))


_MOST_LAGS = 40


class Residuals(NamedTuple):
    """Relative ``errors`` by lead; ``correlations`` of ``n_rows`` residuals by lag."""

    leads: Array
    errors: Array
    correlations: Array
    n_rows: int


def residuals_of(model: Model, record: Record) -> Residuals:
    record = sampled(record)
    runs = predictable_runs(model, record)
    found = probe_errors(model, record, spread_probes(model, whole_runs(model, record)))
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
