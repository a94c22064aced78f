"""A model's operating point, intervals and modes' errors in a file, and back."""

from typing import Any

import numpy as np

from ..core.calibration import LEVELS, Bands
from ..core.model import Evidence, OperatingPoint, Trained
from ..history.observable import n_inputs_of
from ..uncertainty.panels import Panel
from .manifest import Entry


def restore_point(entry: Entry, model: Trained) -> OperatingPoint | None:
    n, m, _ = model.sizes
    read = n_inputs_of(model.observables) if model.estimates_state else 0
    if read != (m if entry and entry["D"] else 0):
        raise ValueError(f"The History reads {read} input(s), which the model lacks.")
    if not entry:
        return None
    width, resumable = model.observables.n_output_features_, model.fitted.stream
    return OperatingPoint(
        entry["lifted"].array(width),
        entry["u"].array(m),
        entry["D"].array(n, m) if entry["D"] else None,
        entry["centre"].array(width) if entry["centre"] or resumable else None,
    )


def store_bands(bands: Bands | None) -> dict[str, Any] | None:
    if bands is None:
        return None
    return {**vars(bands), "panel": bands.panel and vars(bands.panel)}


def store_evidence(evidence: Evidence) -> dict[str, Any]:
    return {**vars(evidence), "bands": store_bands(evidence.bands)}


def _panel(entry: Entry, width: int) -> Panel:
    power = entry["power"].array(width, kinds="f")
    if not ((power >= 0) & (power <= 1)).all():
        entry["power"].refuse("from 0 to 1")
    mean = entry["mean"].array(width, kinds="f")
    return Panel(mean, entry["variance"].positive(width), power)


def restore_bands(entry: Entry, n_outputs: int) -> Bands | None:
    if not entry:
        return None
    leads = entry["leads"].array(None, kinds="f")
    if not (len(leads) and leads[0] >= 1 and (np.diff(leads) > 0).all()):
        entry["leads"].refuse("increasing from 1")
    quantiles = entry["quantiles"].array(len(LEVELS) * len(leads), None, kinds="f")
    if quantiles.shape[1] not in (n_outputs, 2 * n_outputs) or quantiles.min() < 0:
        entry["quantiles"].refuse(f"non-negative, for {n_outputs} outputs")
    panel = _panel(entry["panel"], quantiles.shape[1]) if entry["panel"] else None
    checked = entry["checked"].integer(1)
    return Bands(quantiles, leads, checked, entry["step"].size(), panel)


def restore_evidence(entry: Entry, model: Trained) -> Evidence:
    if not entry:
        return Evidence()
    n, _, order = model.sizes
    states, errors = entry["states"], entry["mode_errors"]
    residuals = entry["mode_residuals"]
    for rows, width, kinds in (
        (states, order, "fc"),
        (errors, 4, "f"),
        (residuals, 3, "f"),
    ):
        if rows and not len(rows.array(None, width, kinds=kinds)):
            rows.refuse("at least one row")
    bands = restore_bands(entry["bands"], n)
    return Evidence(bands, states.value, errors.value, residuals.value)
