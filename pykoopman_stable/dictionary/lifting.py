"""Apply fitted observables to the runs of a fit, and to the past of a forecast."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.interfaces import Origin, StateEstimator
from ..core.messages import silenced
from ..core.runs import Record, Run, Series
from ..core.storage import LazyRows, stack_columns
from ..observables.dictionaries import (
    fast_transform,
    get_lag,
    is_identity,
    transform_to_array,
)
from ..reading.sampling import split_at_skips
from .derivatives import chain_rule


@dataclass(frozen=True)
class DictionaryEstimator(StateEstimator):
    """``z = observables.transform(x)``. Delays read ``lag`` earlier rows too."""

    observables: Any

    def lift(self, x: Array, u: Array) -> Array:
        return np.asarray(self.observables.transform(x))

    def origin(self, past: Series) -> Origin:
        """Lift the last ``lag + 1`` consecutive rows that have no gap."""
        lag, whole = self.lag, np.flatnonzero(~past.broken(self.lag))
        if not len(whole):
            raise ValueError(
                f"These observables start from {lag + 1} consecutive whole row(s), "
                f"which the {len(past.x)} given lack. History takes any past."
            )
        rows = slice(whole[-1], whole[-1] + lag + 1)
        lifted = self.lift(past.x[rows], past.u[rows])
        return Origin(int(whole[-1]) + lag, lifted[0], lifted[:0])


def cut_at_skips(observables: Any, record: Record, *, snap: bool = False) -> Record:
    """Cut evenly spaced runs at skipped steps, which no delay may reach across.

    Args:
        snap: Cut even without delays, and take jittered times as even. Relifting needs
            this, since its map takes whole steps only.
    """
    lag, step = get_lag(observables), record.schema.step
    if not (lag or snap) or step is None:
        return record
    with silenced():
        longest = max(map(len, split_at_skips(record, step, snap=snap).runs))
    # Where no whole delay is left, the times are uneven rather than gappy.
    return split_at_skips(record, step, snap=snap) if longest > lag + 1 else record


def _lift_run(observables: Any, run: Run, derivative: bool) -> Run:
    """Lift ``x`` and ``y`` lazily, and drop the inputs and times of the lag."""
    lag, width = get_lag(observables), observables.n_output_features_
    transform = fast_transform(observables)
    x, y = LazyRows(run.x, transform, lag, width), None
    if run.y is not None and derivative:
        slope = partial(chain_rule, partial(transform_to_array, observables))
        y = LazyRows(stack_columns(run.x, run.y), slope, lag, width)
    elif run.y is not None:
        y = LazyRows(run.y, transform, lag, width)
    return replace(run.rows(lag, len(run)), x=x, y=y, first_row=run.first_row)


def lift(observables: Any, record: Record) -> Record:
    """Return the record in the space of the observables.

    Rows are lifted only when they are read. Each run loses its first ``lag`` rows, and
    runs that then give no pair are dropped.
    """
    if is_identity(observables):
        return record
    lag, derivative = get_lag(observables), record.form == "derivative"
    least = lag + 1 + (record.form == "series")
    runs = [run for run in record.runs if len(run) >= least]
    if not runs:
        raise ValueError(
            f"Too few samples: the longest run has {max(map(len, record.runs))} rows, "
            f"and a fit with these observables needs at least {least}."
        )
    lifted = tuple(_lift_run(observables, run, derivative) for run in runs)
    return replace(record, runs=lifted, lag=lag)
