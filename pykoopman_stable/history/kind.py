"""Fit a ``History`` and its dynamics together."""

import functools
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np

from ..api.kinds import Recipe
from ..core.calibration import Bands
from ..core.linear_fit import make_fitted
from ..core.model import Evidence, OperatingPoint, Shorter, Trained
from ..core.report import Finding, FitReport
from ..core.runs import Record, Run, Stretch
from ..core.scaling import centre_and_scale
from ..core.schema import Schema
from ..core.system import LinearSystem
from ..diagnosis.findings import growth_finding, spike_finding, wild_finding
from ..diagnosis.metrics import checked_run
from ..diagnosis.scoring import one_step
from ..logs.preparation import (
    drift_finding,
    excitation_finding,
    for_any_level,
    prepare_log,
)
from ..observables.dictionaries import lag_of
from ..slsi.driver import Solution
from ..slsi.options import Options
from ..uncertainty.bands import bands_of_folds, sampled
from ..uncertainty.mode_errors import mode_errors, sampled_residuals, training_states
from .candidates import Request
from .channels import Channels, read_channels
from .closed_loop import fit_plant
from .drift import Drift
from .estimator import HistoryModel
from .observable import History, feedthrough_of, set_state, sizes_of, state_of
from .realise import Realisation, Validated, realise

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


def _is_surprised(model: Trained, record: Record, run: Run) -> bool:
    """Whether the run has a jump that is not the model's answer to its inputs."""
    if len(run) <= model.lag + 1:
        return True
    run = checked_run(run, record, *model.sizes[:2])
    jumps = abs(np.diff(run.x, axis=0)).max(axis=0)
    missed = abs(run.x[model.lag + 1 :] - one_step(model, record, run)[1]).max(axis=0)
    # A fit can bend to a row of totals, so a jump must also lie within the usual range.
    usual = np.ptp(np.quantile(run.x.real, [0.02, 0.98], axis=0), axis=0)
    return bool(((missed > jumps / 2) | (jumps > 3 * usual)).any())


def _findings(
    model: Trained, record: Record, options: Options, radius: float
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


def _trained(
    history: History,
    channels: Channels,
    n_samples: int,
    report: FitReport,
    system: LinearSystem,
    state: Realisation,
) -> Trained:
    history, order = copy(history), len(system.A)
    set_state(
        history, channels.inner, channels.encoder(state), *channels.measured(state)
    )
    fitted = make_fitted(
        Solution(system, np.eye(order), report, None), n_samples, Schema()
    )
    inputs = channels.centre[channels.signals.n_outputs :]
    D = channels.measurement @ state.D / channels.input_scale
    point = OperatingPoint(np.zeros(order), inputs, D)
    return HistoryModel(history, fitted, channels.record.schema, point)


def fit(
    recipe: Recipe, whole: Record, earlier: Trained | None, partial: bool, new_run: bool
) -> tuple[Trained, Record]:
    """Choose the sizes, and fit the model. The record comes back as it was cut."""
    if partial:
        raise ValueError("History chooses its state from all the data. Use fit.")
    history, options, intercept, relift, _ = recipe
    (n_past, order), feedthrough = sizes_of(history), feedthrough_of(history)
    _require_suitable(whole, options)
    log = prepare_log(whole, is_auto=n_past is None, saturates=relift is not False)
    channels = read_channels(history.observables, log.record, intercept)
    record, lag = channels.record, lag_of(channels.inner)
    request = Request(n_past, order, options)
    found, feedback = fit_plant(channels, request, feedthrough, 1 - log.filled)
    n_samples = sum(map(len, log.record.runs))
    trained = functools.partial(_trained, history, channels, n_samples)
    first = trained(found.report, *found.main.model)
    findings = [
        *log.findings,
        excitation_finding(channels, first.observables.n_past_),
        drift_finding(channels, first),
        feedback,
        *_findings(first, log.record, options, found.radius),
    ]
    report = replace(
        found.report, findings=tuple(filter(None, findings)), filled=log.filled
    )

    def bands_of(validated: Validated) -> Bands | None:
        folds = [
            (trained(report, *fit), [Stretch(r, a + lag, b + lag) for r, a, b in held])
            for fit, held in validated.trials
        ]
        return bands_of_folds(folds, record)

    shorter = []
    for length, (validated, gain) in found.shorter.items():
        own = trained(report, *validated.model)
        assert own.point is not None
        parts = own.observables, own.fitted, own.point, bands_of(validated)
        shorter.append(Shorter(length, gain, *parts))
    model = replace(
        trained(report, *found.main.model),
        repair=for_any_level(log) if report.drift else log.repair,
        shorter=tuple(shorter),
    )
    bands = bands_of(found.main)
    evidence = Evidence(
        bands,
        training_states(model, record),
        mode_errors(model, record),
        sampled_residuals(model, record),
    )
    return replace(model, evidence=evidence), record


def refitter(
    model: Trained, options: Options, past_factor: int = 1
) -> Callable[[Record], Trained]:
    """Make a function that fits a History of the model's sizes to other rows."""
    inner, encoder, _ = state_of(known := model.observables)
    history, report = History(observables=inner), model.report
    request = Request(
        known.n_past_ * past_factor,
        known.order_,
        options,
        validated=False,
        drift=None if report.drift == "slow modes" else cast(Drift, report.drift),
        feedback=report.feedback,
    )

    def refit(record: Record) -> Trained:
        channels = read_channels(inner, record, intercept=bool(encoder.centre.any()))
        signals = replace(channels.signals, direct=bool(model.D.any()))
        found = realise(signals, request, record.dt, channels.input_scale)
        fit = found.report, *found.main.model
        return _trained(history, channels, record.n_pairs, *fit)

    return refit
