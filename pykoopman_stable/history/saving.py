"""What a ``History`` model keeps for raw logs as a part of a file, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.linear_fit import make_fitted
from ..core.model import Shorter, Trained
from ..logs.autoregression import Autoregression
from ..logs.repair import Repair
from ..logs.sensors import Sensors
from ..persistence.evidence import restore_bands, restore_point, store_bands
from ..persistence.manifest import Entry
from ..persistence.observables import restore_observables, store_observables
from ..persistence.regressor import restore_system, store_system
from .observable import History


def _stored(repair: Repair) -> dict[str, Any]:
    model = repair.autoregression
    taps = np.vstack([*model.taps])
    return {
        "sensors": vars(repair.sensors),
        "autoregression": {**vars(model), "taps": taps},
    }


def store_logs(model: Trained) -> dict[str, Any]:
    return {
        "repair": model.repair and _stored(model.repair),
        "shorter": [
            {
                "length": part.length,
                "gain": part.gain,
                "system": store_system(part.fitted.solution.system),
                "observables": store_observables(part.observables),
                "operating_point": vars(part.point),
                "bands": store_bands(part.bands),
            }
            for part in model.shorter
        ],
    }


def _sensors(entry: Entry, width: int) -> Sensors:
    names = "middle", "spread", "jump", "quantum"
    middle, spread, jump, quantum = (entry[n].array(width, kinds="f") for n in names)
    return Sensors(
        middle,
        spread,
        jump,
        quantum,
        entry["is_held"].array(width, kinds="b"),
        entry["limits"].array(2, width, kinds="f"),
        entry["clips"].array(2, width, kinds="b"),
    )


def _autoregression(entry: Entry, width: int) -> Autoregression:
    taps = entry["taps"].array(None, width, kinds="f")
    if len(taps) < 2 * width or len(taps) % width:
        entry["taps"].refuse("two or more square matrices, one below the other")
    taps = taps.reshape(-1, width, width)
    size = (len(taps) - 1) * width
    return Autoregression(
        entry["centre"].array(width, kinds="f"),
        entry["scale"].positive(width),
        taps,
        entry["level"].array(width, kinds="f"),
        entry["mean"].array(size, kinds="f"),
        entry["covariance"].array(size, size, kinds="f"),
    )


def _shorter(entry: Entry, model: Trained, stable: bool) -> Shorter:
    system = restore_system(entry["system"], stable)
    history = restore_observables(entry["observables"], len(system.A))
    solution = replace(model.fitted.solution, system=system, ur=np.eye(len(system.A)))
    fitted = make_fitted(solution, model.fitted.n_samples, model.fitted.schema)
    own = replace(model, observables=history, fitted=fitted)
    is_alike = own.sizes[:2] == model.sizes[:2] and system.dt == model.system.dt
    is_alike &= type(history) is History and own.C.dtype == model.C.dtype
    if not (is_alike and (point := restore_point(entry["operating_point"], own))):
        entry.refuse("a History of the same columns and step as the model's")
    bands = restore_bands(entry["bands"], model.sizes[0])
    sizes = entry["length"].integer(1), entry["gain"].size(zero=True)
    return Shorter(*sizes, history, fitted, point, bands)


def with_restored_logs(entry: Entry, model: Trained, stable: bool) -> Trained:
    """Add the ``repair`` and the ``shorter`` fits, which only a ``History`` reads."""
    if not model.estimates_state:
        return model
    (n, m, _), part, repair = model.sizes, entry["repair"], None
    if part:
        width = n * (1 + np.iscomplexobj(model.C)) + m
        repair = Repair(
            _sensors(part["sensors"], width),
            _autoregression(part["autoregression"], width),
        )
    parts = entry["shorter"].items() if entry["shorter"] else []
    shorter = tuple(_shorter(part, model, stable) for part in parts)
    return replace(model, repair=repair, shorter=shorter)
