"""A real input-output model as a sum of modes, each a scalar recursion."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.probes import ModalSimulator
from ..optim.modal import MOST_DAMPING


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
