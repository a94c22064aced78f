"""The work behind ``predict``, ``phi``, ``simulate`` and ``mode_table``.

Each call has a ``Reader`` read the user's data, and hands the arrays to the ``Model``.
``core/interfaces.py`` has the notation of the shapes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Array, nan_rows
from ..core.checks import require_finite
from ..core.model import Model
from ..core.runs import Series
from ..reading.reader import Reader


def predict(model: Model, x: Any, u: Any) -> Array:
    """Predict the outputs one step after each row of ``x`` that has a whole past.

    Returns:
        Shape (len(x) - lag, n), with NaN where a prediction would rest on a gap.
    """
    rows = Reader.from_model(model).read_rows(x, u, "x")
    predicted = _apply_across_gaps(model.step, model, rows)
    if not model.reads_inputs:
        return predicted
    # The feedthrough needs the input at the predicted row too.
    lacks_next_input = nan_rows(rows.u[1:]) | np.append(rows.skips, False)
    return _blank_rows(predicted, lacks_next_input[model.lag :])


def states(model: Model, rows: Series) -> Array:
    """The linear state at each row that has a whole past.

    Returns:
        Shape (len(rows.x) - lag, r), with NaN where a state would rest on a gap.
    """
    return _apply_across_gaps(lambda x, u: model.states(x, u[: len(x)]), model, rows)


def last_state(model: Model, x_past: Any, u: Any) -> Array:
    """The linear state at the last row of a past that may have gaps, shape (r,).

    ``u`` is read only if the state depends on inputs, or if the past ends in a gap that
    the model has to be simulated across.
    """
    reader = Reader.from_model(model)
    past = reader.read_past(x_past, u=None, t=None, n_steps=0)
    ends_in_gap = past.broken(model.lag)[-1:].any()
    if model.sizes.n_inputs and (model.reads_inputs or ends_in_gap):
        if u is None:
            raise ValueError(
                "This state depends on inputs: give u for each row of x_past."
            )
        past = reader.read_past(x_past, u, t=None, n_steps=0)
    return model.last_state(past)


def simulate(model: Model, x0: Any, u: Any, n_steps: int | None, t: Any) -> Array:
    """Simulate the outputs from ``x0``. ``n_steps`` is None if it was not given.

    Returns:
        Shape (n_steps, n), from one step after ``x0``. If ``t`` or the index of ``u``
        gives times, there is a row for each from that of the last row of ``x0`` on.
    """
    series, is_timed = Reader.from_model(model).read_simulation(x0, u, n_steps, t)
    later = model.forecast(series).values
    if not is_timed:
        return later
    if model.estimator.takes_any_past:
        first = series.x[-1:]
    else:
        first = states(model, series) @ model.linear.C.T + model.linear.x_offset
    return np.vstack([first, later])


def _apply_across_gaps(
    function: Callable[[Array, Array], Array], model: Model, rows: Series
) -> Array:
    """Call ``function(x, u)``, which gives a row for each window of ``lag + 1`` rows.

    Observables refuse NaN, so the rows that have any are replaced for the call. Each
    result whose window touches such a row, or a skipped step, is then set to NaN.
    """
    with_inputs = model.reads_inputs
    has_nan = np.isnan(rows.x).any() or (with_inputs and np.isnan(rows.u).any())
    if not (has_nan or rows.skips.any()):
        return function(rows.x, rows.u)
    x = _replace_gaps(rows.x, "x")
    u = _replace_gaps(rows.u, "u") if with_inputs else rows.u
    return _blank_rows(function(x, u), rows.broken(model.lag, with_inputs=with_inputs))


def _replace_gaps(values: Array, name: str) -> Array:
    """Replace each row that has a NaN by the first whole row. There must be one."""
    gaps = nan_rows(values)
    if gaps.all():
        require_finite(values[:1], name)
    return np.where(gaps[:, None], values[gaps.argmin()], values)


def _blank_rows(values: Array, mask: Array) -> Array:
    """Put NaN in the masked rows."""
    return np.where(mask[:, None], np.nan, values) if mask.any() else values
