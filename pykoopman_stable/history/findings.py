"""What a log cannot show a ``History``, in words for the user.

Each function gives a finding, or None if there is nothing to report. Faulty sensors are
reported by ``logs``, and feedback by ``closed_loop``.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.messages import format_names
from ..core.model import Model
from ..core.report import Finding
from ..core.runs import Record
from ..core.scaling import centre_and_scale
from ..core.schema import Schema
from ..core.storage import sample_rows
from ..diagnosis.findings import growth_finding
from ..diagnosis.influence import wild_finding
from ..slsi.options import Options
from ..uncertainty.bands import limit_checked_rows
from .candidates import ALWAYS_TRIED_PAST, supported_pasts
from .channels import Channels

# An input is collinear if the others leave less than this share of its variance.
_COLLINEAR_SHARE = 1e-3
# With at most this many moves of the inputs, a drift can pass for their effect.
_FEW_MOVES = 3
# The rows of a wide log are tested in its first columns only.
_MAX_TESTED_OUTPUTS = 64


def name_inputs(schema: Schema, mask: Array) -> str:
    """Name the masked inputs, for a message."""
    names = [schema.column_name("u", k) for k in np.flatnonzero(mask)]
    return f"{format_names(names)} of u"


def gaps_finding(record: Record, width: int) -> Finding | None:
    """Report gaps that leave only a quarter of the past that would always be tried.

    Args:
        record: Runs that were cut at their gaps.
        width: The number of columns that a past is taken to have.
    """
    cut_lengths = np.array([len(run) for run in record.runs])
    uncut_lengths = np.array([*record.uncut_lengths().values()])
    longest = supported_pasts(cut_lengths, width)[-1]
    without_gaps = supported_pasts(uncut_lengths, width)[-1]
    if 4 * longest > min(without_gaps, ALWAYS_TRIED_PAST):
        return None
    return "gaps", (
        f"The gaps are so frequent that no past of over {longest} row(s) can be "
        "fitted, so the model may miss a dead time or a slow mode. Fill short gaps, "
        "or drop a column that is often missing."
    )


def _are_collinear(inputs: Array) -> Array:
    """Mask the standardised inputs that have a large variance inflation factor."""
    centred = inputs - inputs.mean(axis=0)
    covariance = centred.T @ centred / len(centred)
    precision = np.linalg.inv(covariance + 1e-12 * np.eye(len(covariance)))
    unexplained = 1 / precision.diagonal()
    return np.asarray(unexplained < _COLLINEAR_SHARE * covariance.diagonal())


def excitation_finding(channels: Channels, n_past: int) -> Finding | None:
    """Name the inputs that never moved, or only together with others."""
    signals, schema = channels.signals, channels.record.schema
    # A move within a run's first past is never seen to start.
    runs = [run[n_past:] for run in signals.runs if len(run) > n_past]
    inputs = sample_rows(runs)[:, signals.n_outputs :]
    constant = np.ptp(inputs, axis=0) == 0
    collinear = ~constant & _are_collinear(inputs)
    texts = []
    if constant.any():
        texts.append(
            "An input never moved in the rows that were fitted: "
            f"{name_inputs(schema, constant)}."
        )
    if collinear.any():
        texts.append(
            "Some inputs moved together, so only their joint effect is known: "
            f"{name_inputs(schema, collinear)}."
        )
    advice = (
        "Forecasts that move them otherwise are wrong. Log them moving on their own."
    )
    return ("excitation", " ".join([*texts, advice])) if texts else None


def drift_finding(channels: Channels, model: Model) -> Finding | None:
    """Report a mode that outlasts a log whose inputs moved only a few times.

    Such a log cannot tell an output's drift from the plant's answer.
    """
    signals, system = channels.signals, model.system
    inputs = sample_rows([*signals.runs])[:, signals.n_outputs :]
    n_moves = np.diff(inputs, axis=0).any(axis=1).sum()
    duration = system.dt * max(map(len, signals.runs))
    fades_in_time = abs(system.eigenvalues).min() * duration > 1
    if model.report.drift or not 0 < n_moves <= _FEW_MOVES or fades_in_time:
        return None
    return "drift", (
        "A mode outlasts the log, so the steady gain is not known: the plant "
        "integrates its input, or an output drifts. More moves of the inputs would "
        "tell which."
    )


def row_finding(record: Record, options: Options, radius: float) -> Finding | None:
    """Report growth, or wild rows that no screen took out, such as a restart.

    These are the only tests of the general diagnosis that apply, since a ``History``
    lacks no offset and no past. Stored data is not tested.

    Args:
        radius: The spectral radius of the one-step fit without the constraint.
    """
    runs = [run for run in limit_checked_rows(record).runs if len(run) > 1]
    if record.is_stored or not runs:
        return None
    scale = centre_and_scale(record.states())[1]
    runs = [replace(run, x=(run.x / scale)[:, :_MAX_TESTED_OUTPUTS]) for run in runs]
    found = wild_finding(runs, record, lag=0)
    if found is None and options.stable:
        return growth_finding(runs, record, lambda: radius)
    return found
