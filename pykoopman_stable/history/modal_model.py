"""A real input-output model as a sum of modes, each a scalar recursion.

In this form, stability is a bound on each mode's damping. A level that drifts is a slow
mode that no input reaches, so the gain is that of the other modes, whatever the level
does. ``detach_slow_modes`` and ``integrate`` are the two ways to get such levels.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.probes import ModalSimulator
from ..optim.modal import MOST_DAMPING


@dataclass(frozen=True)
class ModalModel(ModalSimulator):
    """``z_next = exp(rates) z + drive v`` and ``y = Re(shapes z) + direct v``.

    Time is in steps. ``v`` is the m inputs followed by the intercept's constant, so
    ``drive`` has shape (n_modes, m + 1). Of a conjugate pair, only one mode is held,
    and its shape counts for both.

    Attributes:
        paired: Which modes oscillate. The others are real, with a frequency of 0 or pi.
        direct: The feedthrough, and then the outputs' offset, shape (n, m + 1).
        encoder: From ``[past, 1]`` to the state at the row after that past, shape
            (n_modes, n_past * width + 1).
    """

    paired: Array
    direct: Array
    encoder: Array

    @property
    def order(self) -> int:
        """The number of real states, of which an oscillating mode has two."""
        return len(self.rates) + int(self.paired.sum())

    def n_past(self, width: int) -> int:
        """How many rows of ``width`` columns the encoder reads."""
        return (self.encoder.shape[1] - 1) // width

    def encode(self, pasts: Array) -> Array:
        """The state at the row after each past, shape (len(pasts), n_modes)."""
        return pasts @ self.encoder[:, :-1].T + self.encoder[:, -1]

    def states(self, u: Array) -> Array:
        """The state at each row of ``v``, from zero; shape (len(u), n_modes)."""
        if u[:, :-1].size:
            return super().states(u)
        # Under the constant alone, the recursion has a closed form.
        approach = np.expm1(np.outer(np.arange(len(u)), self.rates))
        return approach * ((self.drive @ u.T)[:, 0] / np.expm1(self.rates))

    def outputs(self, states: Array, u: Array) -> Array:
        """The real outputs, shape (k, n), for k states and their rows of ``v``."""
        return (states @ self.shapes.T).real + u @ self.direct.T

    def free_outputs(self, states: Array, elapsed: Array) -> Array:
        """The real outputs of free responses, shape (state, time, output)."""
        return super().free_outputs(states, elapsed).real

    def frequency_response(self, frequencies: Array) -> Array:
        """The transfer matrix at frequencies in radians per step, shape (k, n, m)."""

        def one_sided(angles: Array) -> Array:
            gains = 1 / (np.expm1(1j * angles)[:, None] - np.expm1(self.rates))
            return (self.shapes * gains[:, None]) @ self.drive[:, :-1] / 2

        both_sides = one_sided(frequencies) + one_sided(-frequencies).conj()
        return both_sides + self.direct[:, :-1]

    def to_real(self, rows: Array) -> Array:
        """Turn a row for each mode into a row for each real state.

        The real parts come first, and then the imaginary parts of the paired modes.
        """
        return np.concatenate([rows.real, rows.imag[self.paired]])

    def to_complex(self, rows: Array) -> Array:
        """Undo ``to_real``."""
        modes = rows[: len(self.rates)].astype(complex)
        modes[self.paired] += 1j * rows[len(self.rates) :]
        return modes

    def bound_damping(self, least: Array, centre: Array) -> "ModalModel":
        """Raise each damping to its ``least``, and cap it at that of a pure delay.

        The intercept changes too, so that a step from the state ``centre`` ends where
        it did. Both arguments have shape (n_modes,).
        """
        damping = np.clip(-self.rates.real, least, np.maximum(least, MOST_DAMPING))
        rates, drive = 1j * self.rates.imag - damping, self.drive.copy()
        drive[:, -1] += (np.exp(self.rates) - np.exp(rates)) * centre
        return replace(self, rates=rates, drive=drive)

    def detach_slow_modes(self, rate: float) -> "ModalModel":
        """Make each mode slower than ``rate`` a level, which no input reaches."""
        drive = self.drive.copy()
        drive[abs(self.rates) < rate, :-1] = 0
        return replace(self, drive=drive)

    def integrate(self, scale: Array, decay: float) -> "ModalModel":
        """Turn a model of the changes from row to row into one of the rows themselves.

        The same dynamics relate the rows as relate their changes, up to a level for
        each output. Those n levels become the first modes, and the steady change of the
        outputs becomes their slope. The new encoder reads one row more, and takes each
        level to be what the other modes leave of the last output.

        Args:
            scale: What the changes were divided by, shape (width,).
            decay: The damping of the levels, which keeps the model strictly stable.
        """
        n, width, pole_less_one = len(self.shapes), len(scale), np.expm1(self.rates)
        drive, shapes = self.drive[:, :-1] / scale[n:], self.shapes * scale[:n, None]
        direct = self.direct[:, :-1] * scale[:n, None] / scale[n:]
        rest = -self.drive[:, -1] / pole_less_one
        slope = (shapes @ rest).real + self.direct[:, -1] * scale[:n]
        # The state's next change, its last value and the level, as maps of [past, 1].
        weights = self.encoder[:, :-1] / np.tile(scale, self.n_past(width))
        change = np.pad(weights, ((0, 0), (0, width + 1)))
        change[:, width:-1] -= weights
        change[:, -1] = self.encoder[:, -1] - rest
        last_outputs, last_inputs = np.split(np.eye(width, change.shape[1]), [n])
        last_state = (change - drive @ last_inputs) / pole_less_one[:, None]
        level = last_outputs - (shapes @ last_state).real - direct @ last_inputs
        level[:, -1] += slope
        return ModalModel(
            rates=np.r_[np.full(n, -decay), self.rates],
            paired=np.r_[np.zeros(n, bool), self.paired],
            drive=np.block(
                [[0 * direct, slope[:, None]], [drive, np.zeros((len(drive), 1))]]
            ),
            shapes=np.hstack([np.eye(n), shapes]),
            direct=np.pad(direct, ((0, 0), (0, 1))),
            encoder=np.vstack([level, last_state + change]),
        )
