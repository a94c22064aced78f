"""What a log cannot show a ``History``, in words for the user."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.display import name_list
from ..core.model import Model
from ..core.report import Finding
from ..core.runs import Record, Run, checked_run
from ..core.scaling import centre_and_scale
from ..core.schema import Schema
from ..core.storage import sample_rows
from ..diagnosis.findings import growth_finding, spike_finding, wild_finding
from ..diagnosis.scoring import one_step
from ..logs.feedback import tied_inputs
from ..slsi.options import Options
from ..uncertainty.bands import sampled
from .channels import Channels


def named_inputs(schema: Schema, mask: Array) -> str:
    return (
        name_list([schema.column_name("u", k) for k in np.flatnonzero(mask)]) + " of u"
    )


def excitation_finding(channels: Channels, n_past: int) -> Finding | None:
    """Name the inputs whose own effect the log cannot show."""
    signals, schema = channels.signals, channels.record.schema
    # A move within a run's first past is never seen to start.
    runs = [run[n_past:] for run in signals.runs if len(run) > n_past]
    still, tied = tied_inputs(sample_rows(runs)[:, signals.n_outputs :])
    texts = [
        "An input never moved in the rows that were fitted: "
        f"{named_inputs(schema, still)}."
    ] * bool(still.any())
    texts += [
        "Some inputs moved together, so only their joint effect is known: "
        f"{named_inputs(schema, tied)}."
    ] * bool(tied.any())
    advice = (
        "Forecasts that move them otherwise are wrong. Log them moving on their own."
    )
    return ("excitation", " ".join([*texts, advice])) if texts else None


def drift_finding(channels: Channels, model: Model) -> Finding | None:
    """Say that a few steps cannot tell an output's drift from the plant's answer."""
    signals, system = channels.signals, model.system
    inputs = sample_rows([*signals.runs])[:, signals.n_outputs :]
    n_moves = np.diff(inputs, axis=0).any(axis=1).sum()
    slowest = abs(system.eigenvalues).min() * system.dt * max(map(len, signals.runs))
    if model.report.drift or not 0 < n_moves <= 3 or slowest > 1:
        return None
    return "drift", (
        "A mode outlasts the log, so the steady gain is not known: the plant "
        "integrates its input, or an output drifts. More moves of the inputs would "
        "tell which."
    )


def _is_surprised(model: Model, record: Record, run: Run) -> bool:
    """Whether the run has a jump that is not the model's answer to its inputs."""
    if len(run) <= model.lag + 1:
        return True
    run = checked_run(run, record, *model.sizes[:2])
    jumps = abs(np.diff(run.x, axis=0)).max(axis=0)
    missed = abs(run.x[model.lag + 1 :] - one_step(model, record, run)[1]).max(axis=0)
    # A fit can bend to a row of totals, so a jump must also lie within the usual range.
    usual = np.ptp(np.quantile(run.x.real, [0.02, 0.98], axis=0), axis=0)
    return bool(((missed > jumps / 2) | (jumps > 3 * usual)).any())


def row_findings(
    model: Model, record: Record, options: Options, radius: float
) -> tuple[Finding, ...]:
    """Look for wild rows and growth. A History lacks no offset and no past."""
    runs = [run for run in sampled(record).runs if len(run) > 1]
    if record.is_stored or not runs:
        return ()
    scale = centre_and_scale(record.states())[1]
    # A wild output shows without the inputs, whose effect may come much later.
    stretches = [replace(run, x=(run.x / scale)[:, :64], u=None) for run in runs]
    found = wild_finding(stretches, [], record, 0)
    if found and not any(_is_surprised(model, record, run) for run in runs):
        found = None
    found = found or spike_finding(record)
    if found is None and options.stable:
        found = growth_finding(stretches, record, lambda: radius)
    return () if found is None else (found,)
