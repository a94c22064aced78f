"""Predictions beside the truth, for ``score``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import r2_score

from ..core.arrays import Array
from ..core.checks import finite_rows, input_rows
from ..core.runs import Record, Run
from ..core.storage import load


def checked_run(run: Run, record: Record, width: int, n_inputs: int) -> Run:
    """In memory, with finite values, and with a time and an input for each row."""
    x = finite_rows(load(run.x), width, "x" + run.label)
    y = None if run.y is None else finite_rows(load(run.y), width, "y" + run.label)
    u = input_rows(load(run.u) if record.n_inputs else None, n_inputs, len(x) - 1)
    t = np.arange(len(x)) * record.step if record.even else run.t
    return Run(x, y, u, t, observed=run.observed)


def long_enough(record: Record, lag: int = 0) -> list[Run]:
    least = lag + 1 + (record.form == "series")
    if not (runs := [run for run in record.runs if len(run) >= least]):
        raise ValueError(f"Too few samples: a score needs a run of {least} rows.")
    return runs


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
