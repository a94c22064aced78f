"""Fit a ``History`` and its dynamics together."""

from copy import deepcopy

import numpy as np

from ..backend.problem.options import Options
from ..backend.realise import realise
from ..data.runs import Labels, Record
from ..observables.channels import read_channels
from ..observables.history import History, set_state, sizes_of
from ..reading.sampling import evenly_sampled
from ..regression.fitted import make_fitted
from .operating_point import OperatingPoint
from .trained import Trained

# The regressor's options that mean nothing here, and why.
_UNUSED = {
    "svd_rank": "its order sets the size of the state",
    "alpha": "it chooses its own ridge",
    "integrator": "it steps exactly",
    "solver": "it has one solver",
    "input_hold": "its feedthrough already lets the next input act",
    "differentiator": "it works from rows, not from derivatives",
}


def _require_suitable(record: Record, options: Options) -> None:
    for name, reason in _UNUSED.items():
        if getattr(options, name) != getattr(Options, name):
            raise ValueError(
                f"History cannot use {name}={getattr(options, name)!r}: {reason}. "
                f"Leave {name} at its default."
            )
    if record.form != "series":
        given = "snapshot pairs (x, y)" if record.form == "pairs" else "x_dot"
        raise ValueError(f"History needs whole runs, not {given}. Call fit(x, u=u).")


def fit_history(
    history: History, options: Options, record: Record, intercept: bool
) -> Trained:
    """The model of a record without gaps."""
    sizes = sizes_of(history)
    _require_suitable(record, options)
    record = evenly_sampled(record)
    if not np.isclose(record.dt, record.step, rtol=0.01, atol=0):
        raise ValueError(
            f"History steps from row to row, and the rows are {record.step:.6g} apart "
            f"(dates count in seconds), not dt={record.dt:.6g}. Leave dt out."
        )
    channels = read_channels(history.observables, record, intercept)
    p = channels.signals.n_outputs
    centre, scale = channels.centre[p:], channels.scale[p:]
    solution, found = realise(channels.signals, *sizes, options, record.dt, scale)
    history = deepcopy(history)
    set_state(
        history, channels.inner, channels.encoder(found), *channels.measured(found)
    )
    fitted = make_fitted(solution, sum(map(len, record.runs)), Labels())
    point = OperatingPoint(
        np.zeros(len(solution.ur)), centre, channels.measurement @ found.D / scale
    )
    return Trained(history, fitted, record.labels, point)
