"""A model's intervals and what it knows of its modes as a part of a file, and back."""

from typing import Any

import numpy as np

from ..dynamics.bands import LEVELS, Bands
from ..dynamics.trained import Evidence, Trained
from .manifest import Entry


def store_evidence(evidence: Evidence) -> dict[str, Any]:
    return {**vars(evidence), "bands": evidence.bands and vars(evidence.bands)}


def _bands(entry: Entry, n_outputs: int) -> Bands:
    leads = entry["leads"].array(None, kinds="f")
    if not (len(leads) and leads[0] >= 1 and (np.diff(leads) > 0).all()):
        entry["leads"].refuse("increasing from 1")
    quantiles = entry["quantiles"].array(len(LEVELS) * len(leads), None, kinds="f")
    if quantiles.shape[1] not in (n_outputs, 2 * n_outputs) or quantiles.min() < 0:
        entry["quantiles"].refuse(f"non-negative, for {n_outputs} outputs")
    return Bands(quantiles, leads, entry["checked"].integer(1), entry["step"].size())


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
    bands = _bands(entry["bands"], n) if entry["bands"] else None
    return Evidence(bands, states.value, errors.value, residuals.value)
