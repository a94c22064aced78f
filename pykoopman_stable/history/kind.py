"""Fit a ``History`` and its dynamics together, and put a saved one together again.

A fit repairs the log, standardises it, and identifies a system. This module takes that
back to the user's units, and adds the intervals, the findings and the modes' errors.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.checks import check_switch
from ..core.linear import LinearFit, OperatingPoint
from ..core.model import Model
from ..core.report import FitReport
from ..core.runs import Record, Stretch
from ..core.schema import Schema
from ..core.storage import is_complex
from ..kind import Defaults, Kind, PartReader, Recipe, Refit
from ..logs.repair import Repair, prepare_log
from ..observables.dictionaries import get_lag
from ..slsi.options import Options
from ..uncertainty.bands import pool_fold_bands
from ..uncertainty.modes import (
    curvature_errors,
    jackknife_errors,
    sampled_residuals,
    training_states,
)
from .candidates import SearchSettings
from .channels import Channels, read_channels
from .closed_loop import identify_plant
from .estimator import HistoryEstimator, ShortPastModel
from .findings import drift_finding, excitation_finding, gaps_finding, row_finding
from .observable import History, check_sizes, count_inputs, set_fitted_state
from .realise import Realisation, identify
from .saving import SavedShortPast

# The regressor's options that mean nothing here, and why.
_UNUSED_OPTIONS = {
    "svd_rank": "its order sets the size of the state",
    "alpha": "it chooses its own ridge",
    "integrator": "it steps exactly",
    "solver": "it has one solver",
    "input_hold": "its feedthrough already lets the next input act",
    "differentiator": "it works from rows, not from derivatives",
}


def _require_suitable(record: Record, options: Options) -> None:
    """Refuse options and forms of data that a ``History`` cannot honour."""
    if options.laws:
        raise ValueError(
            f"{' and '.join(options.laws)} cannot be exact with History, whose state "
            "is an estimate from a past. Use the measured states themselves, or POD."
        )
    for name, reason in _UNUSED_OPTIONS.items():
        if getattr(options, name) != getattr(Options, name):
            raise ValueError(
                f"History cannot use {name}={getattr(options, name)!r}: {reason}. "
                f"Leave {name} at its default."
            )
    if record.form != "series":
        given = "snapshot pairs (x, y)" if record.form == "pairs" else "x_dot"
        raise ValueError(f"History needs whole runs, not {given}. Call fit(x, u=u).")
    if any(run.u is not None and is_complex(run.u) for run in record.runs):
        raise ValueError("History takes real inputs. Give u's two parts as columns.")


def _as_model(
    history: History,
    channels: Channels,
    n_samples: int,
    report: FitReport,
    realisation: Realisation,
) -> Model:
    """Turn a realisation of standardised signals into a model in the user's units.

    Args:
        history: The observable with the user's arguments. The model gets a fitted copy.
        n_samples: The number of samples that the model records it was fitted to.
    """
    system, basis = realisation.system, realisation.basis
    history, order = copy(history), len(system.A)
    C, offset = channels.output_map(basis)
    set_fitted_state(history, channels.inner, channels.encoder(basis), C, offset)
    fit = LinearFit.from_system(system, np.eye(order), report, n_samples)
    inputs = channels.scaling.centre[channels.signals.n_outputs :]
    D = channels.measurement @ basis.D / channels.input_scale
    point = OperatingPoint(np.zeros(order), inputs, D)
    return Model.from_fit(HistoryEstimator(history), fit, channels.record.schema, point)


def _with_repair(
    model: Model, repair: Repair | None, short_pasts: Iterable[ShortPastModel] = ()
) -> Model:
    """Give the model those for short pasts, and all of them the same repair."""
    short_pasts = tuple(
        short._replace(model=_with_repair(short.model, repair)) for short in short_pasts
    )
    return replace(
        model, estimator=HistoryEstimator(model.observables, repair, short_pasts)
    )


def _restore_model(
    history: Any, fit: LinearFit, schema: Schema, point: OperatingPoint | None
) -> Model:
    """Join a loaded ``History`` and system, which must agree on the inputs."""
    n_read = count_inputs(history)
    n_fed = fit.system.B.shape[1] if point and point.D is not None else 0
    if n_read != n_fed:
        raise ValueError(f"The History reads {n_read} input(s), which the model lacks.")
    return Model.from_fit(HistoryEstimator(history), fit, schema, point)


def _restore_short_past(saved: SavedShortPast, main: Model) -> ShortPastModel:
    """Rebuild a model for short pasts, with what it shares from the ``main`` one."""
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
    model = _restore_model(history, fit, main.schema, saved.operating_point)
    return ShortPastModel(
        saved.length, saved.error_ratio, model.with_calibration(bands=saved.bands)
    )


class HistoryKind(Kind):
    """Subspace identification from a raw log, with its sizes cross-validated."""

    def accepts(self, observables: Any, relift: bool) -> bool:
        return isinstance(observables, History)

    def defaults(self, observables: Any, has_laws: bool = False) -> Defaults:
        """The horizon is validated, and the operating point is fitted."""
        return Defaults(horizon="auto", fit_intercept=True)

    def fit(self, recipe: Recipe, record: Record) -> tuple[Model, Record]:
        """Repair the log, identify its model, and measure that on the folds.

        The intervals come from the search's own fits to the folds, so they cost no
        further fit.
        """
        history, options, intercept, relift = recipe
        n_past, order = check_sizes(history)
        feedthrough = check_switch("feedthrough", history.feedthrough)
        _require_suitable(record, options)
        log = prepare_log(record, saturates=relift is not False)
        channels = read_channels(history.observables, log.record, intercept)
        record, lag = channels.record, get_lag(channels.inner)
        settings = SearchSettings(n_past, order, options)
        found, feedback = identify_plant(
            channels, settings, feedthrough, observed_share=1 - log.filled
        )
        n_samples = sum(map(len, log.record.runs))
        as_model = partial(_as_model, history, channels, n_samples, found.report)

        def with_intervals(realisation: Realisation) -> Model:
            folds = []
            for trial, held_out in realisation.trials:
                # The signals start after the rows that inner observables consume.
                rows = [Stretch(run, a + lag, b + lag) for run, a, b in held_out]
                folds.append((as_model(trial), rows))
            bands = pool_fold_bands(folds, record)
            return as_model(realisation).with_calibration(bands=bands)

        model = with_intervals(found.main)
        is_cut = log.repair is None and n_past is None
        findings = [
            gaps_finding(log.record, 1 + record.n_inputs) if is_cut else None,
            *log.findings,
            excitation_finding(channels, model.observables.n_past_),
            drift_finding(channels, model),
            feedback,
            row_finding(log.record, options, found.radius),
        ]
        model = model.with_report(
            findings=tuple(filter(None, findings)), filled=log.filled
        )
        model = model.with_calibration(
            states=training_states(model, record),
            mode_errors=curvature_errors(model, record),
            mode_residuals=sampled_residuals(model, record),
        )
        short_pasts = (
            ShortPastModel(length, error_ratio, with_intervals(realisation))
            for length, (realisation, error_ratio) in found.short_pasts.items()
        )
        repair = log.repair_for_drift() if model.report.drift else log.repair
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
        """A function that fits the model's structure to other rows, without a search.

        It keeps the order, any model of the changes, the feedthrough and the inner
        observables. Slow modes are not detached again.

        Args:
            past_factor: Multiplies the length of the past.
        """
        fitted, report = model.observables, model.report
        history = History(observables=fitted._inner)
        settings = SearchSettings(
            fitted.n_past_ * past_factor,
            fitted.order_,
            options,
            cross_validate=False,
            drift=None if report.drift == "slow modes" else report.drift,
            feedback=report.feedback,
        )
        has_intercept = bool(fitted._encoder.scaling.centre.any())

        def refit(record: Record) -> Model:
            channels = read_channels(fitted._inner, record, has_intercept)
            signals = replace(channels.signals, feedthrough=bool(model.linear.D.any()))
            found = identify(signals, settings, record.dt, channels.input_scale)
            return _as_model(
                history, channels, record.n_pairs, found.report, found.main
            )

        return refit

    def calibrate(
        self, model: Model, recipe: Recipe, record: Record, refit: bool
    ) -> Model:
        """Measure the intervals, and the modes' standard errors if the fit could not.

        Those come from a jackknife over refits that have twice the past.
        """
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
        """Rebuild the model, with its repair and its models for short pasts."""
        model = _restore_model(observables, fit, schema, point)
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
            model, repair, (_restore_short_past(s, model) for s in saved or ())
        )
