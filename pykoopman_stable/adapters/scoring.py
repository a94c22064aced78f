"""One-step predictions beside the truth, for ``score``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.arguments import holds_runs, make_record
from ..model.arrays import Array
from ..model.checks import finite_rows
from . import tables


def one_step(
    predict: Callable[[Any, Any], Array],
    data: tuple[Any, Any, Any],
    labels: tables.Labels,
    lag: int = 0,
) -> tuple[Array, Array]:
    """The true and the predicted next states of every run of ``(x, y, u)``."""
    x = tables.arrays(data[0], "x", labels.states)[0]
    y = tables.targets(data[1], "y", labels.states)
    u = tables.arrays(data[2], "u", labels.inputs)[0]
    if y is not None and lag and not holds_runs(x) and len(y) == len(x) - lag:
        # As in the host, y may leave out the rows that the delays consume.
        y = np.concatenate([np.zeros((lag, *np.shape(y)[1:])), y])
    truths, predictions = [], []
    for run in make_record(x, y, u).runs:
        before, after = (run.x[:-1], run.x[1:]) if run.y is None else (run.x, run.y)
        if len(before) > lag:
            inputs = None if run.u is None else run.u[: len(before)]
            predictions.append(predict(before, inputs))
            name = "x" if run.y is None else "y"
            whole = run.x if run.y is None else after
            truth = finite_rows(whole, before.shape[1], name + run.label)
            truths.append(truth[lag - len(before) :])
    if not truths:
        raise ValueError(
            f"Too few samples: a score needs a run of {lag + 1 + (y is None)} rows."
        )
    return np.vstack(truths), np.vstack(predictions)
