"""The paper's recipe: Adam on the factors of ``A = (J - R) Q``, from a random start.

The weights are in the data's own units, as in the paper, and only the loss is evaluated
in the frame. Every iterate is stable by construction.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ...optim.solving import Termination
from ...optim.tensors import squared_norm, to_numpy
from ..losses.integrators import rk4_stages
from ..losses.steps import Samples
from ..problem import Problem
from ..stability.factorization import stable_matrix

# The paper's settings: the number of updates, the cycle of the learning rate, and the
# standard deviation of the initial weights.
_UPDATES = 20_000
_HALF_CYCLE = 2_000
_LEARNING_RATES = (1e-6, 1e-2)
_INITIAL_DEVIATION = 0.1


def learning_rate(update: int) -> float:
    """Return the rate at an update, which rises and falls in a triangular cycle."""
    height = 1 - abs(update % (2 * _HALF_CYCLE) / _HALF_CYCLE - 1)
    return _LEARNING_RATES[0] + (_LEARNING_RATES[1] - _LEARNING_RATES[0]) * height


def staged_rk4_loss(problem: Problem, samples: Samples) -> Callable[[Tensor], Tensor]:
    """Build the one-step loss that takes RK4's four stages on every sample."""
    d, width = problem.frame.n_moving, problem.width
    change = samples.features[:, width:]
    change = np.pad(change, ((0, 0), (width - d - change.shape[1], 0)))
    x, drive = samples.features[:, :d], samples.features[:, d:width]
    data = [problem.tensor(part) for part in (x, drive, change, samples.steps[:, None])]
    targets, weight = map(problem.tensor, (samples.targets, problem.frame.output.T))
    return lambda generator: squared_norm(
        (rk4_stages(generator, *data) - targets) @ weight
    )


def run_adam(
    problem: Problem, loss: Callable[[Tensor], Tensor]
) -> tuple[Array, Termination]:
    """Minimise a loss of the generator by full-batch Adam.

    The baseline trains ``A`` itself. Training stops early only if the loss overflows.

    Returns:
        The generator with the lowest loss on the way, and the history of the losses.
    """
    frame, options = problem.frame, problem.options
    d = frame.n_moving
    into = problem.tensor(np.linalg.inv(frame.output) * frame.step)
    out_of = problem.tensor(frame.unwhitening())
    decay = problem.tensor(options.decay_rate * np.eye(d))
    random = np.random.default_rng(options.seed())
    shapes = [(d, d)] * (3 if options.stable else 1) + [(d, problem.width - d)]
    weights = [
        problem.tensor(random.normal(0, _INITIAL_DEVIATION, shape)).requires_grad_()
        for shape in shapes
    ]
    optimizer = torch.optim.Adam(weights)
    best, lowest, losses = None, np.inf, []
    for update in range(options.iterations(_UPDATES)):
        optimizer.param_groups[0]["lr"] = learning_rate(update)
        optimizer.zero_grad()
        with torch.enable_grad():
            A = stable_matrix(*weights[:3]) - decay if options.stable else weights[0]
            generator = into @ torch.cat([A, weights[-1]], dim=1) @ out_of
            value = loss(generator)
            mean_square = value * (problem.loss_unit / d)
        current = float(value.detach())
        if best is None or current < lowest:
            best, lowest = generator.detach(), current
        if not np.isfinite(current):
            break
        losses.append(current)
        problem.show_loss(current)
        mean_square.backward()
        optimizer.step()
    assert best is not None
    reason = "Adam made its max_iter updates"
    return to_numpy(best), Termination(False, reason, (*losses, lowest))
