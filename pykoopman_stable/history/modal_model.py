"""A real input-output model as a sum of modes, each a scalar recursion."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from ..core.arrays import Array
from ..core.probes import ModalSimulator
from ..core.scaling import centre_and_scale
from ..core.storage import LazyRows, load, standardised
from ..logs.arx import Signals
from ..optim.modal_descent import MOST_DAMPING


@dataclass(frozen=True)
class ModalModel(ModalSimulator):
    """``z' = exp(rates) z + drive v`` and ``y = Re(shapes z) + direct v``, per step.

    ``v`` is the inputs, then the intercept's. Of a conjugate pair, only one is held.

    Attributes:
        paired: Which modes oscillate. The others are real, with a frequency of 0 or pi.
        entry: From ``[past, 1]`` to the state at the row after that past.
    """

    paired: Array
    direct: Array
    entry: Array

    @property
    def order(self) -> int:
        return len(self.rates) + int(self.paired.sum())

    def frequency_response(self, frequencies: Array) -> Array:
        """The outputs' answer to each input, at angular frequencies per step."""

        def half(turns: Array) -> Array:
            sizes = 1 / (np.expm1(1j * turns)[:, None] - np.expm1(self.rates))
            return (self.shapes * sizes[:, None]) @ self.drive[:, :-1] / 2

        return half(frequencies) + half(-frequencies).conj() + self.direct[:, :-1]

    def n_past(self, width: int) -> int:
        return (self.entry.shape[1] - 1) // width

    def within(self, decay: Array, centre: Array) -> "ModalModel":
        """With dampings of at least ``decay``, and the same flow at ``centre``."""
        damping = np.clip(-self.rates.real, decay, np.maximum(decay, MOST_DAMPING))
        rates, drive = 1j * self.rates.imag - damping, self.drive.copy()
        drive[:, -1] += (np.exp(self.rates) - np.exp(rates)) * centre
        return replace(self, rates=rates, drive=drive)

    def states(self, u: Array) -> Array:
        """Under the intercept's constant input alone, this has a closed form."""
        if u[:, :-1].size:
            return super().states(u)
        spent = np.expm1(np.outer(np.arange(len(u)), self.rates))
        return spent * ((self.drive @ u.T)[:, 0] / np.expm1(self.rates))

    def outputs(self, states: Array, u: Array) -> Array:
        return (states @ self.shapes.T).real + u @ self.direct.T

    def free_outputs(self, states: Array, elapsed: Array) -> Array:
        return super().free_outputs(states, elapsed).real

    def entered(self, pasts: Array) -> Array:
        return pasts @ self.entry[:, :-1].T + self.entry[:, -1]

    def real_rows(self, rows: Array) -> Array:
        """Rows over modes as rows over real states: real parts, then imaginary ones."""
        return np.concatenate([rows.real, rows.imag[self.paired]])

    def complex_rows(self, rows: Array) -> Array:
        """The inverse."""
        modes = rows[: len(self.rates)].astype(complex)
        modes[self.paired] += 1j * rows[len(self.rates) :]
        return modes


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
    runs = [standardised(run, np.zeros(width), scale) for run in runs]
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
