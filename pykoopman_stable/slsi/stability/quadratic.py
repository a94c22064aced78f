"""The distance from a best unconstrained matrix, with the inputs projected out."""

import numpy as np
import torch

from ...core.arrays import Array, triangular_factor
from ...optim.tensors import squared_norm, to_numpy
from ..problem import COLLINEAR, Problem, least_squares

# A state too small to show in the loss would take changes of any size.
VISIBLE = 1e-8


def damped_root(rows: Array, damping: float) -> Array:
    """A triangular ``G`` with ``G^H G = rows^H rows + damping^2 I``."""
    return triangular_factor(np.vstack([rows, damping * np.eye(rows.shape[1])]))


class Quadratic:
    """``norm(features @ (M - best).T @ output.T)^2`` as a function of M's square part.

    The other columns of ``M``, which act on inputs, follow at their optimum. Every
    direction of the output counts for at least ``least_weight`` of the whole.
    """

    def __init__(
        self,
        problem: Problem,
        best: Array,
        features: Array,
        output: Array,
        loss: float,
        least_weight: float = VISIBLE,
    ) -> None:
        order = len(best)
        states, drive = features[:, :order], features[:, order:]
        self.best, self.base = best, loss
        self._coupling = np.zeros((order, 0))
        if drive.size:
            self._coupling = least_squares(drive, states)
        visible = max(
            least_weight * np.linalg.norm(output), 1e-3 * np.sqrt(loss / order)
        )
        free = states - drive @ self._coupling.T
        self.centre = problem.tensor(best[:, :order])
        self.left = problem.tensor(damped_root(output, visible))
        self.right = problem.tensor(damped_root(free, 10 * COLLINEAR).T)
        identity = problem.tensor(np.eye(order))
        solve = torch.linalg.solve_triangular
        self.left_inverse = solve(self.left, identity, upper=True)
        self.right_inverse = solve(self.right, identity, upper=False)

    def offset(self, square: torch.Tensor) -> torch.Tensor:
        """The matrix whose squared norm is the distance."""
        return self.left @ (square - self.centre) @ self.right

    def distance(self, square: torch.Tensor) -> float:
        return float(squared_norm(self.offset(square)))

    def complete(self, square: torch.Tensor) -> Array:
        """The whole matrix that goes with a square part."""
        matrix, order = to_numpy(square), len(square)
        change = (matrix - self.best[:, :order]) @ self._coupling
        return np.hstack([matrix, self.best[:, order:] - change])
