"""Fit a ``History`` and its dynamics together."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from ..backend.diagnosis.findings import growth_finding, wild_finding
from ..backend.problem.options import Options
from ..backend.realise import realise
from ..data.moments import centre_and_scale
from ..data.runs import Labels, Record, thinned
from ..model.report import Finding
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


def _findings(record: Record, options: Options, radius: float) -> tuple[Finding, ...]:
    """A History lacks no offset and no past, which leaves wild rows and growth."""
    parts = thinned([len(run) for run in record.runs], 2**15)
    stretches = [record.runs[run].rows(start, stop) for run, start, stop in parts]
    if record.is_stored or not (
        stretches := [run for run in stretches if len(run) > 1]
    ):
        return ()
    scale = centre_and_scale(record.states())[1]
    # A wild output shows without the inputs, whose effect may come much later.
    stretches = [replace(run, x=(run.x / scale)[:, :64], u=None) for run in stretches]
    found = wild_finding(stretches, [], record.n_pairs, 0)
    if found is None and options.stable:
        found = growth_finding(stretches, record, lambda: radius)
    return () if found is None else (found,)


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
    findings = _findings(record, options, found.radius)
    solution = replace(solution, report=replace(solution.report, findings=findings))
    history = deepcopy(history)
    set_state(
        history, channels.inner, channels.encoder(found), *channels.measured(found)
    )
    fitted = make_fitted(solution, sum(map(len, record.runs)), Labels())
    point = OperatingPoint(
        np.zeros(len(solution.ur)), centre, channels.measurement @ found.D / scale
    )
    return Trained(history, fitted, record.labels, point)
