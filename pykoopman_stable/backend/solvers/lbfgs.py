"""L-BFGS. Unlike torch's and scipy's, it backs away from a loss that overflows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_MEMORY = 60
_PATIENCE = 8
_ROUNDING = 1e-27


def _direction(gradient: Tensor, steps: list[Tensor], changes: list[Tensor]) -> Tensor:
    """The two-loop recursion, as two triangular solves."""
    s, y = torch.stack(steps), torch.stack(changes)
    upper = torch.triu(s @ y.T)
    solve = torch.linalg.solve_triangular
    first = solve(upper, (s @ gradient)[:, None], upper=True)[:, 0]
    scaled = (gradient - first @ y) * (upper[-1, -1] / (y[-1] @ y[-1]))
    right = upper.diagonal() * first - y @ scaled
    return -(scaled + solve(upper.T, right[:, None], upper=False)[:, 0] @ s)


def minimize(
    evaluate: Callable[[Tensor], tuple[float, Tensor]],
    point: Tensor,
    max_iter: int,
    tol: float,
    accept: Callable[[], None],
) -> tuple[Tensor, bool]:
    """The last point, and whether it converged.

    ``evaluate`` gives a non-negative value and its gradient; ``accept`` is called
    when the point just evaluated becomes the iterate.
    """
    value, gradient = evaluate(point)
    values = [value]
    steps: list[Tensor] = []
    changes: list[Tensor] = []
    for _ in range(max_iter):
        if not _ROUNDING < value < np.inf:
            return point, True
        direction = _direction(gradient, steps, changes) if steps else -gradient / 2
        slope = float(direction @ gradient)
        if not slope < 0:
            return point, True
        # A sum of squares cannot fall by more than its value.
        length = min(1.0, 2 * value / -slope)
        for _ in range(20):
            trial, trial_gradient = evaluate(point + length * direction)
            if trial <= value + 1e-4 * length * slope:
                break
            parabola = -slope * length / (2 * (trial - value - length * slope))
            length *= min(0.5, parabola) if parabola > 0.1 else 0.1
        else:
            return point, True
        accept()
        step, change = length * direction, trial_gradient - gradient
        if step @ change > 1e-10 * step.norm() * change.norm():
            steps, changes = [*steps[-_MEMORY:], step], [*changes[-_MEMORY:], change]
        point, value, gradient = point + step, trial, trial_gradient
        values.append(value)
        if len(values) > _PATIENCE and values[-_PATIENCE - 1] - value <= tol * value:
            return point, True
    return point, False
