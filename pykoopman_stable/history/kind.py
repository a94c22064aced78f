"""Fit a ``History`` and its dynamics together, and put a saved one together again."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.checks import switch
from ..core.linear import OperatingPoint
from ..core.linear_fit import LinearFit
from ..core.model import Model
from ..core.report import FitReport
from ..core.runs import Record, Stretch
from ..core.schema import Schema
from ..core.system import LinearSystem
from ..kind import Defaults, Kind, PartReader, Recipe, Refit
from ..logs.repair import Repair, for_any_level, prepare_log
from ..observables.dictionaries import lag_of
from ..slsi.options import Options
from ..uncertainty.bands import bands_of_folds
from ..uncertainty.mode_errors import (
    jackknife_errors,
    mode_errors,
    sampled_residuals,
    training_states,
)
from .candidates import Request, gaps_finding
from .channels import Channels, read_channels, require_real_inputs
from .closed_loop import fit_plant
from .estimator import HistoryEstimator, ShortPastModel
from .findings import drift_finding, excitation_finding, row_findings
from .observable import History, n_inputs_of, set_state, sizes_of
from .realise import Realisation, Validated, realise
from .saving import SavedShortPast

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
    if options.laws:
        raise ValueError(
            f"{' and '.join(options.laws)} cannot be exact with History, whose state "
            "is an estimate from a past. Use the measured states themselves, or POD."
        )
    for name, reason in _UNUSED.items():
        if getattr(options, name) != getattr(Options, name):
            raise ValueError(
                f"History cannot use {name}={getattr(options, name)!r}: {reason}. "
                f"Leave {name} at its default."
            )
    if record.form != "series":
        given = "snapshot pairs (x, y)" if record.form == "pairs" else "x_dot"
        raise ValueError(f"History needs whole runs, not {given}. Call fit(x, u=u).")


def _as_model(
    history: History,
    channels: Channels,
    n_samples: int,
    report: FitReport,
    system: LinearSystem,
    state: Realisation,
) -> Model:
    """A realisation of standardised signals as a model in the user's units."""
    history, order = copy(history), len(system.A)
    set_state(
        history, channels.inner, channels.encoder(state), *channels.measured(state)
    )
    fit = LinearFit.from_system(system, np.eye(order), report, n_samples)
    inputs = channels.scaling.centre[channels.signals.n_outputs :]
    D = channels.measurement @ state.D / channels.input_scale
    point = OperatingPoint(np.zeros(order), inputs, D)
    return Model.from_fit(HistoryEstimator(history), fit, channels.record.schema, point)


def _with_repair(
    model: Model, repair: Repair | None, short_pasts: Iterable[ShortPastModel] = ()
) -> Model:
    """The model and those for short pasts, all of which repair a past alike."""
    short_pasts = tuple(
        short._replace(model=_with_repair(short.model, repair)) for short in short_pasts
    )
    return replace(
        model, estimator=HistoryEstimator(model.observables, repair, short_pasts)
    )


def _restored(
    history: Any, fit: LinearFit, schema: Schema, point: OperatingPoint | None
) -> Model:
    n_read = n_inputs_of(history)
    n_fed = fit.system.B.shape[1] if point and point.D is not None else 0
    if n_read != n_fed:
        raise ValueError(f"The History reads {n_read} input(s), which the model lacks.")
    return Model.from_fit(HistoryEstimator(history), fit, schema, point)


def _restored_short_past(saved: SavedShortPast, main: Model) -> ShortPastModel:
    system, history = saved.system, saved.observables
    is_alike = (
        type(history) is History
        and history.measurement_matrix_.dtype == main.linear.C.dtype
        and system.dt == main.system.dt
    )
    if not is_alike:
        raise ValueError(
            "Each entry of model.shorter must be a History of the same columns and "
            "step as the model's."
        )
    fit = LinearFit.from_system(
        system, np.eye(len(system.A)), main.report, main.fit.n_samples
    )
    model = _restored(history, fit, main.schema, saved.operating_point)
    return ShortPastModel(
        saved.length, saved.gain, model.with_calibration(bands=saved.bands)
    )


class HistoryKind(Kind):
    """Subspace identification from a raw log, with its sizes cross-validated."""

    def accepts(self, observables: Any, relift: bool) -> bool:
        return isinstance(observables, History)

    def defaults(self, observables: Any, has_laws: bool = False) -> Defaults:
        return Defaults(horizon="auto", fit_intercept=True)

    def fit(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        history, options, intercept, relift = recipe
        n_past, order = sizes_of(history)
        feedthrough = switch("feedthrough", history.feedthrough)
        _require_suitable(record, options)
        require_real_inputs(record)
        log = prepare_log(record, saturates=relift is not False)
        channels = read_channels(history.observables, log.record, intercept)
        record, lag = channels.record, lag_of(channels.inner)
        request = Request(n_past, order, options)
        found, feedback = fit_plant(channels, request, feedthrough, 1 - log.filled)
        as_model = partial(_as_model, history, channels, sum(map(len, log.record.runs)))

        def validated_model(validated: Validated) -> Model:
            folds = [
                (
                    as_model(found.report, *fit),
                    [
                        Stretch(run, start + lag, stop + lag)
                        for run, start, stop in held
                    ],
                )
                for fit, held in validated.trials
            ]
            model = as_model(found.report, *validated.model)
            return model.with_calibration(bands=bands_of_folds(folds, record))

        model = validated_model(found.main)
        is_cut = log.repair is None and n_past is None
        findings = [
            gaps_finding(log.record, 1 + record.n_inputs) if is_cut else None,
            *log.findings,
            excitation_finding(channels, model.observables.n_past_),
            drift_finding(channels, model),
            feedback,
            *row_findings(model, log.record, options, found.radius),
        ]
        model = model.with_report(
            findings=tuple(filter(None, findings)), filled=log.filled
        )
        model = model.with_calibration(
            states=training_states(model, record),
            mode_errors=mode_errors(model, record),
            mode_residuals=sampled_residuals(model, record),
        )
        short_pasts = (
            ShortPastModel(length, gain, validated_model(validated))
            for length, (validated, gain) in found.shorter.items()
        )
        repair = for_any_level(log) if model.report.drift else log.repair
        return _with_repair(model, repair, short_pasts), record

    def partial_fit(
        self, recipe: Recipe, record: Record, earlier: Model | None, new_run: bool
    ) -> tuple[Model, Record]:
        raise ValueError("History chooses its state from all the data. Use fit.")

    def fit_observables(self, recipe: Recipe, record: Record) -> Any:
        raise ValueError(
            "ParametricKoopman cannot use History, whose state would differ from run "
            "to run."
        )

    def refit(self, model: Model, options: Options, past_factor: int = 1) -> Refit:
        """``past_factor`` multiplies the length of the past."""
        known, report = model.observables, model.report
        history = History(observables=known._inner)
        request = Request(
            known.n_past_ * past_factor,
            known.order_,
            options,
            validated=False,
            drift=None if report.drift == "slow modes" else report.drift,
            feedback=report.feedback,
        )
        has_intercept = bool(known._encoder.scaling.centre.any())

        def refit(record: Record) -> Model:
            channels = read_channels(known._inner, record, has_intercept)
            signals = replace(channels.signals, direct=bool(model.linear.D.any()))
            found = realise(signals, request, record.dt, channels.input_scale)
            return _as_model(
                history, channels, record.n_pairs, found.report, *found.main.model
            )

        return refit

    def calibrate(
        self, model: Model, recipe: Recipe, record: Record, refit: bool
    ) -> Model:
        """This also finds the modes' standard errors, if the fit could not."""
        model = super().calibrate(model, recipe, record, refit)
        if not refit or model.calibration.mode_errors is not None:
            return model
        longer = self.refit(
            model, recipe.options.as_chosen(model.report), past_factor=2
        )
        return model.with_calibration(
            mode_errors=jackknife_errors(model, record, longer)
        )

    def restore(
        self,
        observables: Any,
        fit: LinearFit,
        schema: Schema,
        point: OperatingPoint | None,
        read: PartReader,
    ) -> Model:
        model = _restored(observables, fit, schema, point)
        n_outputs, n_inputs, _ = model.sizes
        n_columns = n_outputs * (1 + np.iscomplexobj(model.linear.C)) + n_inputs
        repair = read("repair", Repair, n_columns=n_columns)
        saved = read(
            "shorter",
            tuple[SavedShortPast, ...],
            n_outputs=n_outputs,
            n_inputs=n_inputs,
        )
        return _with_repair(
            model, repair, (_restored_short_past(s, model) for s in saved or ())
        )
