"""Minimise a loss that is not quadratic, over generators that stay stable."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import expm, solve_triangular
from torch import Tensor

from ...model.arrays import Array, adjoint
from ..losses.steps import DIVERGED, GeneratorLoss
from ..problem.tensors import to_numpy
from ..stability.quadratic import Quadratic, damped_root
from .lbfgs import minimize

_ROUND = 60


def _sensitivity(loss: GeneratorLoss, generator: Array) -> Array:
    """Rows whose Gram matrix weighs an error of the state by its later effect."""
    rows, d = loss.output, len(generator)
    flow = expm(generator[:, :d]) if loss.horizon > 2 else np.eye(d)
    for _ in range(int(np.log2(max(loss.horizon - 1, 1)))):
        longer = damped_root(np.vstack([rows, rows @ flow]), 0.0)
        if not np.abs(longer).max() < 1e8:
            break
        rows, flow = longer, flow @ flow
    return rows


def local_quadratic(loss: GeneratorLoss, generator: Array, value: float) -> Quadratic:
    """A Kronecker model of the loss around a minimiser."""
    features, output = loss.excitation(generator), _sensitivity(loss, generator)
    return Quadratic(loss.problem, generator, features, output, value)


@dataclass
class Descent:
    """Where a descent stands. ``lowest`` is the least loss seen, stable or not."""

    generator: Array
    value: float
    lowest: float
    converged: bool = False


class _Objective:
    """The loss plus a penalty on instability, in preconditioned coordinates."""

    def __init__(
        self, loss: GeneratorLoss, state: Descent, decay: float, stiffness: float
    ) -> None:
        problem = loss.problem
        self.loss, self.state = loss, state
        self.decay, self.stiffness = decay, stiffness
        rows = _sensitivity(loss, state.generator)
        # As in Levenberg-Marquardt, weak directions are damped by the residual.
        damping = 0.1 * np.sqrt(state.value / len(state.generator)) + 1e-150
        left = damped_root(rows, damping)
        right = damped_root(loss.excitation(state.generator), 1e-2).T
        self.left = problem.tensor(solve_triangular(left, np.eye(len(left))))
        self.right = problem.tensor(
            solve_triangular(right, np.eye(len(right)), lower=True)
        )
        self.origin = problem.tensor(state.generator)
        self.latest = state.value

    def generator(self, point: Tensor) -> Tensor:
        if self.origin.is_complex():
            point = torch.view_as_complex(point.reshape(-1, 2))
        return self.origin + self.left @ point.reshape(self.origin.shape) @ self.right

    def _penalty(self, generator: Tensor) -> tuple[float, Tensor]:
        d, gradient = len(generator), torch.zeros_like(generator)
        if np.isinf(self.decay):
            return 0.0, gradient
        values, vectors = torch.linalg.eig(generator[:, :d])
        excess = (values.real + self.decay).clamp(min=0)
        if excess.any():
            slopes = adjoint((vectors * excess) @ torch.linalg.inv_ex(vectors)[0])
            gradient[:, :d] = slopes if generator.is_complex() else slopes.real
        return self.stiffness * float(excess @ excess), 2 * self.stiffness * gradient

    def evaluate(self, point: Tensor) -> tuple[float, Tensor]:
        generator = self.generator(point).requires_grad_()
        with torch.enable_grad():
            value = self.loss(generator)
        self.latest = float(value.detach())
        if not self.latest < DIVERGED:
            return np.inf, point
        penalty, push = self._penalty(generator.detach())
        gradient = torch.autograd.grad(value, generator)[0] + push
        gradient = self.left.mH @ gradient @ self.right.mH
        if not gradient.abs().max() < np.inf:
            return np.inf, point
        flat = torch.view_as_real(gradient) if gradient.is_complex() else gradient
        return self.latest + penalty, flat.flatten()

    def accept(self) -> None:
        self.state.value = self.latest
        self.state.lowest = min(self.state.lowest, self.latest)
        self.loss.problem.progress.record(self.latest)


def descend(
    loss: GeneratorLoss, generator: Array, decay: float, max_iter: int, tol: float
) -> Descent:
    """Rounds of L-BFGS, each preconditioned afresh, under a stiffening penalty.

    The result may lie just beyond ``-decay``; ``-inf`` lifts the penalty.
    """
    value = loss.value(generator)
    state, d = Descent(generator, value, value), len(generator)
    loss.problem.progress.restart()
    loss.problem.progress.record(value, iterations=0)
    firmness, size = 10.0, _ROUND
    while max_iter > 0 and state.value < np.inf:
        stiffness = firmness * state.value * loss.horizon**2
        objective = _Objective(loss, state, decay, stiffness)
        zero = objective.origin.real.new_zeros(
            generator.size * (1 + objective.origin.is_complex())
        )
        point, state.converged = minimize(
            objective.evaluate, zero, min(size, max_iter), tol, objective.accept
        )
        state.generator = to_numpy(objective.generator(point))
        excess = np.linalg.eigvals(state.generator[:, :d]).real.max() + decay
        slack = excess * loss.horizon > 1e-4 * np.sqrt(state.value) + 1e-9
        if state.converged and not (slack and firmness < 1e7):
            break
        firmness *= 30 if slack else 1
        max_iter, size = max_iter - size, size if state.converged else 2 * size
    return state
