"""One-step predictions beside the truth, for ``score``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.runs import Record
from ..model.arrays import Array
from ..model.checks import finite_rows


def one_step(
    predict: Callable[[Any, Any], Array],
    record: Record,
    lag: int = 0,
    ahead: bool = False,
) -> tuple[Array, Array]:
    """The true and the predicted next states of every run.

    With ``ahead``, a prediction also takes the input of the row that it predicts.
    """
    truths, predictions = [], []
    for run in record.runs:
        before, after = (run.x[:-1], run.x[1:]) if run.y is None else (run.x, run.y)
        if len(before) > lag:
            inputs = None if run.u is None else run.u[: len(before) + ahead]
            predictions.append(predict(before, inputs))
            name = "x" if run.y is None else "y"
            whole = run.x if run.y is None else after
            truth = finite_rows(whole, before.shape[1], name + run.label)
            truths.append(truth[lag - len(before) :])
    if not truths:
        least = lag + 1 + (record.form == "series")
        raise ValueError(f"Too few samples: a score needs a run of {least} rows.")
    return np.vstack(truths), np.vstack(predictions)
