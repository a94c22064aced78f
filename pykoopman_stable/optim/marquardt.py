"""Levenberg-Marquardt: the one loop for the losses that are not quadratic.

The loop only adapts the damping and decides when to stop. The parameters, their
constraints and the linear algebra belong to an ``Iterate``.
"""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from .solving import FAILURES, Termination

# The damping starts low, rises after each failed trial, and falls after a success.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-12
_RISE = 8
_FALL = 6
# How many dampings are tried before a point counts as a minimum.
_TRIES = 12
# Losses are relative to the data, and below this they are rounding error.
_LEAST_LOSS = 1e-27


class Iterate(Protocol):
    """Some parameters, their loss, and the way to the next iterate."""

    @property
    def value(self) -> float:
        """The loss here."""

    def steps(self, damping: float) -> Callable[[float], Self]:
        """Linearise here, and return a function from a damping to the next point.

        That function is called with ``damping`` first, and then with larger values.
        """


P = TypeVar("P", bound=Iterate)


def _find_lower_point(point: P, damping: float) -> tuple[P, float] | None:
    """Raise the damping until a step lowers the loss; return that point and damping.

    The result is None if no step does, or if the loss changes only by rounding.
    """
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
        damping *= _RISE
    return None


def damped_solver(curvature: Tensor, slope: Tensor) -> Callable[[float], Tensor]:
    """Return a function that solves ``(H + damping diag(H)) x = slope`` for a damping.

    Args:
        curvature: The Gauss-Newton matrix ``H``, shape (p, p).
        slope: The direction of steepest descent, shape (p,).
    """
    scale = curvature.diagonal().real.clamp(min=0)
    scale = torch.diag(scale + 1e-10 * scale.max())

    def solve(damping: float) -> Tensor:
        root = torch.linalg.cholesky(curvature + damping * scale)
        return torch.cholesky_solve(slope[:, None], root)[:, 0]

    return solve


def minimise(
    point: P, max_iter: int, tol: float, record: Callable[[float], None] | None = None
) -> tuple[P, Termination]:
    """Minimise a loss by Levenberg-Marquardt, starting from ``point``.

    Args:
        max_iter: The most steps to take.
        tol: The descent stops once two steps in a row each gain less than this share
            of the loss. It also stops if no step gains at all.
        record: Is called with the loss after each step.

    Returns:
        The last point, which is also the best, and how the descent ended.
    """
    damping, was_slow, losses = _FIRST_DAMPING, False, [point.value]
    for _ in range(max_iter):
        found = (
            _find_lower_point(point, damping)
            if _LEAST_LOSS < point.value < np.inf
            else None
        )
        if found is None:
            return point, Termination.from_status(True, losses)
        better, damping = found
        # One small gain may only mean that the damping was high.
        is_slow = better.value > (1 - tol) * point.value
        point, damping = better, max(damping / _FALL, _LEAST_DAMPING)
        losses.append(point.value)
        if record is not None:
            record(point.value)
        if is_slow and was_slow:
            return point, Termination.from_status(True, losses)
        was_slow = is_slow
    return point, Termination.from_status(False, losses)
