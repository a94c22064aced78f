"""What a loss over windows scores: the measured states, and little of the rest.

With no weight at all, the unmeasured observables lose their meaning. They then grow
slow modes that no window shows, and that ruin forecasts past the horizon.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array, triangular_factor
from ..problem import Problem
from .integrators import fastest_rate
from .samples import samples_of
from .windows import WindowLoss

# Weights of the unmeasured residual, once it is scaled to the measured one's size.
_OVER_WINDOWS = 0.1
_OVER_ONE_STEP = 2.0


def window_losses(
    problem: Problem, measured: Array | None, generator: Array
) -> Callable[[int, bool], WindowLoss]:
    """Makes the loss over windows of a given length, with fitted starts or without."""
    samples, frame = samples_of(problem), problem.frame
    rate, output, hidden = fastest_rate(generator), frame.output, None
    columns = frame.columns_to_user(np.eye(len(frame.lower), frame.n_moving))
    if measured is not None and (rows := measured @ columns).any():
        hidden = columns - np.linalg.pinv(measured) @ rows
        seen, unseen = (
            WindowLoss(problem, samples, part, 16, rate, False)
            for part in (rows, hidden)
        )
        ratio = np.sqrt(np.divide(seen.value(generator), unseen.value(generator)))
        size = float(np.linalg.norm(rows) / np.linalg.norm(columns))
        hidden = hidden * np.clip(np.nan_to_num(ratio, nan=size), 1e-3 * size, size)
        output = triangular_factor(np.vstack([rows, _OVER_WINDOWS * hidden]))

    def over(length: int, fit_starts: bool) -> WindowLoss:
        loss = WindowLoss(problem, samples, output, length, rate, fit_starts)
        if hidden is not None and problem.record.even:
            pairs = slice(len(problem.features) - problem.n_ridge)
            loss.add_unit_term(pairs, _OVER_ONE_STEP * hidden)
        return loss

    return over
