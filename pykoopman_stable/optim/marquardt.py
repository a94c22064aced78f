"""Levenberg-Marquardt, the one solver of every loss that is not quadratic.

A point holds a model through its stable factors, ``A = T (J - R) T^-1`` with one
frequency and one non-negative damping a mode, so every iterate is stable.
"""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from .solving import FAILURES, Ending

_TRIES = 12
# Losses are relative to the data, and below this they are rounding error.
_LEAST_LOSS = 1e-27


class Point(Protocol):
    @property
    def value(self) -> float: ...

    def steps(self, damping: float) -> Callable[[float], Self]:
        """Linearise here. The result gives the next point for ``damping`` or more."""


P = TypeVar("P", bound=Point)


def _lower(point: P, damping: float) -> tuple[P, float] | None:
    """A point of lower loss, and the damping that found it."""
    try:
        step = point.steps(damping)
    except FAILURES:
        return None
    for _ in range(_TRIES):
        try:
            trial = step(damping)
            if trial.value < point.value:
                return trial, damping
            if trial.value <= point.value * (1 + 1e-13):
                return None
        except FAILURES:
            pass
        damping *= 8
    return None


def damped_solver(curvature: Tensor, slope: Tensor) -> Callable[[float], Tensor]:
    """Solves the normal equations, with a damping in proportion to their diagonal."""
    scale = curvature.diagonal().real.clamp(min=0)
    scale = torch.diag(scale + 1e-10 * scale.max())

    def solve(damping: float) -> Tensor:
        root = torch.linalg.cholesky(curvature + damping * scale)
        return torch.cholesky_solve(slope[:, None], root)[:, 0]

    return solve


def minimise(
    point: P, max_iter: int, tol: float, record: Callable[[float], None] | None = None
) -> tuple[P, Ending]:
    """Descend until two steps in a row gain less than the share ``tol``."""
    damping, was_slow, losses = 1e-3, False, [point.value]
    for _ in range(max_iter):
        found = _lower(point, damping) if _LEAST_LOSS < point.value < np.inf else None
        if found is None:
            return point, Ending.of(True, losses)
        # One small gain may only mean that the damping was high.
        is_slow = found[0].value > (1 - tol) * point.value
        point, damping = found[0], max(found[1] / 6, 1e-12)
        losses.append(point.value)
        if record is not None:
            record(point.value)
        if is_slow and was_slow:
            return point, Ending.of(True, losses)
        was_slow = is_slow
    return point, Ending.of(False, losses)
