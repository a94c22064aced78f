"""Forecasts from many starts beside the truth, for ``score`` and the residuals."""

from dataclasses import replace

import numpy as np

from ..data.runs import Record, Run
from ..model.arrays import Array
from ..model.errors import silenced
from ..reading.gaps import split_at_gaps
from ..reading.sampling import evenly_sampled, require_rows_are_steps
from ..regression.scoring import checked_run, long_enough, next_states
from .trained import Trained

_STARTS = 200


def runs_to_check(model: Trained, record: Record) -> tuple[Record, list[Run]]:
    """The record cut as a fit would cut it, and its runs that can be predicted."""
    with silenced():
        record = split_at_gaps(record, is_first=False)
        if model.has_history:
            record, dt = evenly_sampled(record), model.system.dt
            require_rows_are_steps(np.array([0, record.step]), dt, "x", gaps=False)
            record = replace(record, step=dt)
    runs = long_enough(record, model.lag)
    return record, [checked_run(run, record, *model.sizes[:2]) for run in runs]


def one_step(model: Trained, record: Record, run: Run) -> tuple[Array, Array]:
    """The truth and the prediction at every row that has a past."""
    u, is_series = run.u[model.lag :], run.y is None
    later = next_states(
        model.system, model.states(run.x, run.u), u - model.u_offset, run, record
    )
    truth = run.x[model.lag + 1 :] if is_series else run.y[model.lag :]
    return truth, model.outputs(later, u[is_series:])


def many_steps(
    model: Trained, runs: list[Run], n_steps: int
) -> list[tuple[Array, Array]]:
    """The truth and the forecast, from starts spread over the runs.

    A forecast has ``n_steps`` rows, or as many as a shorter run allows.
    """
    lag, pairs = model.lag, []
    total = sum(len(run) - lag for run in runs)
    for run in runs:
        size = min(n_steps, len(run) - lag - 1)
        count = 1 + _STARTS * (len(run) - lag) // total
        for row in np.unique(np.linspace(lag, len(run) - size - 1, count).astype(int)):
            past = run.rows(row - lag, row + 1)
            ahead = run.rows(row, row + size + 1)
            forecast = model.run(model.states(past.x, past.u)[0], ahead.t, ahead.u)
            pairs.append((ahead.x[1:], forecast[1:]))
    return pairs


def checked_forecasts(
    model: Trained, record: Record, n_steps: int
) -> list[tuple[Array, Array]]:
    if n_steps > 1 and record.form != "series":
        raise ValueError(
            f"n_steps={n_steps} needs whole runs, not snapshot pairs (x, y)."
        )
    record, runs = runs_to_check(model, record)
    if n_steps == 1:
        return [one_step(model, record, run) for run in runs]
    return many_steps(model, runs, n_steps)
