"""Levenberg-Marquardt on the output error of a sum of modes.

This is sLSI with ``J - R`` block diagonal: the parameters are each mode's frequency
and its damping, which never goes below its bound.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .marquardt import damped_solver
from .modal_loss import OutputWindows, Response

# A mode that shrinks by e^-16 in a step is a pure delay, to 1e-7.
MOST_DAMPING = 16.0


class ModalPoint:
    """``rows`` holds the rates, the drive and the starts, with a column a mode."""

    def __init__(self, data: OutputWindows, decay: float, rows: Tensor) -> None:
        self._bounds = decay, max(decay, MOST_DAMPING)
        self.damping = (-rows[0].real).clamp(*self._bounds)
        rates = torch.complex(-self.damping, rows[0].imag)
        self.rows = torch.cat([rates[None], rows[1:]])
        n_inputs = data.n_driving
        self.drive = rows[1 : 1 + n_inputs].T
        self.starts = rows[1 + n_inputs :]
        self.response = Response(data, rates, self.drive, self.starts)
        self.value = self.response.value

    def linearised(self) -> tuple[Tensor, Tensor, Tensor]:
        """Which parts of ``rows`` are free, and their normal equations."""
        data, (least, most) = self.response.data, self._bounds
        curvature, slope = self.response.normal_equations()
        # A real mode has no imaginary parts, and a damping at its bound rests there.
        free = torch.stack([torch.ones_like(data.paired), data.paired])
        free = free[:, None].repeat(1, len(self.rows), 1)
        rising = slope[: len(self.damping)] < 0
        free[0, 0] = torch.where(rising, self.damping < most, self.damping > least)
        kept = free.flatten()
        return free, curvature[kept][:, kept], slope[kept]

    def steps(self, damping: float) -> Callable[[float], "ModalPoint"]:
        data, least = self.response.data, self._bounds[0]
        free, curvature, slope = self.linearised()
        solve = damped_solver(curvature, slope)

        def step(damping: float) -> ModalPoint:
            change = slope.new_zeros(free.shape)
            change[free] = solve(damping)
            return ModalPoint(data, least, self.rows + torch.complex(*change))

        return step
