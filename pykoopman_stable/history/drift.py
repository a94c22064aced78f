"""Outputs whose level drifts. A level is a slow mode that no input reaches.

So the gain is that of the other modes, whatever the level does. Either a model's own
slowest modes become levels, or a model of the changes is added up again.
"""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from ..core.arrays import Array
from ..core.scaling import centre_and_scale
from ..core.storage import LazyRows, load, standardise_lazily
from ..logs.signals import Signals
from .modal_model import ModalModel

# A "trend" is a level that also has a steady slope.
Drift = Literal["level", "trend"] | None


def detached(modes: ModalModel, rate: float) -> ModalModel:
    """Make each mode that is slower than ``rate`` a level, which no input reaches."""
    drive = modes.drive.copy()
    drive[abs(modes.rates) < rate, :-1] = 0
    return replace(modes, drive=drive)


def changes_of(signals: Signals, scale: Array | None = None) -> tuple[Signals, Array]:
    """The changes from row to row, and the ``scale`` that they are divided by."""
    width = signals.width
    runs = [LazyRows(run, partial(np.diff, axis=0), 1, width) for run in signals.runs]
    if scale is None:
        scale = centre_and_scale([run for run in runs if len(run)], False)[1]
    runs = [standardise_lazily(run, np.zeros(width), scale) for run in runs]
    is_loaded = isinstance(signals.runs[0], np.ndarray)
    runs = [load(run) if is_loaded else run for run in runs]  # type: ignore[misc]
    return replace(signals, runs=tuple(runs), observed=None), scale


def kind_of_drift(changes: Signals) -> Drift:
    """A trend if some output changes alike in all eight parts of the rows."""
    rows = np.vstack(changes.runs)[:, : changes.n_outputs]
    if len(rows) < 8 or not changes.intercept:
        return "level"
    slopes = np.array([part.mean(axis=0) for part in np.array_split(rows, 8)])
    is_steady = abs(slopes.mean(axis=0)) > 3 * slopes.std(axis=0, ddof=1) / np.sqrt(8)
    return "trend" if is_steady.any() else "level"


def integrated(modes: ModalModel, scale: Array, decay: float) -> ModalModel:
    """Turn a model of the changes over ``scale`` into one of the rows themselves.

    The levels, which ``decay`` at that rate, are its first modes.
    """
    p, width, growth = len(modes.shapes), len(scale), np.expm1(modes.rates)
    drive, shapes = modes.drive[:, :-1] / scale[p:], modes.shapes * scale[:p, None]
    direct = modes.direct[:, :-1] * scale[:p, None] / scale[p:]
    rest = -modes.drive[:, -1] / growth
    slope = (shapes @ rest).real + modes.direct[:, -1] * scale[:p]
    # Each of the next three is a function of [past, 1].
    weights = modes.entry[:, :-1] / np.tile(scale, modes.n_past(width))
    change = np.pad(weights, ((0, 0), (0, width + 1)))
    change[:, width:-1] -= weights
    change[:, -1] = modes.entry[:, -1] - rest
    outputs, inputs = np.split(np.eye(width, change.shape[1]), [p])
    last = (change - drive @ inputs) / growth[:, None]
    level = outputs - (shapes @ last).real - direct @ inputs
    level[:, -1] += slope
    return ModalModel(
        rates=np.r_[np.full(p, -decay), modes.rates],
        paired=np.r_[np.zeros(p, bool), modes.paired],
        drive=np.block(
            [[0 * direct, slope[:, None]], [drive, np.zeros((len(drive), 1))]]
        ),
        shapes=np.hstack([np.eye(p), shapes]),
        direct=np.pad(direct, ((0, 0), (0, 1))),
        entry=np.vstack([level, last + change]),
    )
