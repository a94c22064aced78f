"""Minimise a loss over ``J - R``, in a frame where the energy is the plain norm.

Each step is taken in the eigenvectors of ``R``, whose eigenvalues are then kept from
going negative. What that costs to second order is part of the step's model.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array
from ..optim.marquardt import damped_solver
from ..optim.tensors import TensorMap, to_numpy
from ..slsi.losses.curvature import linearise
from ..slsi.losses.steps import GeneratorLoss
from ..slsi.solvers.descent import kronecker_preconditioner
from ..slsi.solvers.subspace import KrylovSolver
from ..slsi.stability.factorization import least_margin

# The root of a damping that counts as none.
_LEAST_ROOT = 1e-7
# Rounding in a faster model would outweigh the margin.
_LARGEST_RATE = 1e3


class _Chart:
    """Local coordinates for a step from a point, in the eigenvectors of its ``R``.

    A step is one matrix ``x`` in the shape of ``[J - R | B]``. In its square part, the
    entries above the diagonal move ``J``, and those below move a Hermitian root of
    ``R``. The diagonal's real part goes to the root, and its imaginary part to ``J``.

    Attributes:
        spread: The sums of the roots of each two dampings. A change of the root changes
            ``R`` by this factor, entry by entry.
        pressure: The positive part of the gradient by ``R``. It gives the curvature
            that is due to squaring the root.
    """

    def __init__(self, point: "DissipativePoint", gradient: Tensor) -> None:
        d, self.left = len(gradient), point.axes
        rest = torch.eye(len(point.spreading) - d).to(gradient)
        self.turn = torch.block_diag(self.left.mH, rest)
        self.right = self.turn @ point.spreading
        roots = point.dampings.sqrt().clamp(min=_LEAST_ROOT) * point.dissipates
        self.spread = roots[:, None] + roots
        square = (self.left.mH @ gradient @ self.right.mH)[:, :d]
        values, vectors = torch.linalg.eigh(-(square + square.mH) / 2)
        self.pressure = (vectors * values.clamp(min=0)) @ vectors.mH

    def push(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Convert a step to the changes of ``[J - R | B]`` and of the root of ``R``."""
        square, rest = x.tensor_split([len(self.left)], dim=-1)
        half = torch.diag_embed(square.diagonal(dim1=-2, dim2=-1)) / 2
        upper, lower = square.triu(1) + half, square.tril(-1) + half
        root = lower + lower.mH
        return torch.cat([upper - upper.mH - self.spread * root, rest], dim=-1), root

    def pull(self, gradient: Tensor, on_root: Tensor | float = 0.0) -> Tensor:
        """Apply the adjoint of ``push`` to gradients by the generator and the root."""
        inner = self.left.mH @ gradient @ self.right.mH
        square, rest = inner.tensor_split([len(self.left)], dim=-1)
        root = on_root - self.spread * square
        upper, lower = square - square.mH, root + root.mH
        half = torch.diag_embed((upper + lower).diagonal(dim1=-2, dim2=-1)) / 2
        return torch.cat([upper.triu(1) + lower.tril(-1) + half, rest], dim=-1)

    def product(self, x: Tensor, curved: TensorMap) -> Tensor:
        """Multiply a step by the curvature, given the product over the generator."""
        change, root = self.push(x)
        pressed = self.pressure @ root + root @ self.pressure
        return self.pull(curved(self.left @ change @ self.right), pressed)

    def sizes(self, left: Tensor, right: Tensor) -> Tensor:
        """Estimate the curvature's diagonal from ``kronecker_preconditioner``."""
        rows = torch.linalg.solve(left, self.left).abs().square().sum(dim=0)
        columns = (
            torch.linalg.solve(right, self.right, left=False).abs().square().sum(1)
        )
        square, rest = (rows[:, None] * columns).tensor_split([len(rows)], dim=1)
        both, pressed = square + square.T, self.pressure.diagonal().real
        lower = both * self.spread**2 + 2 * (pressed[:, None] + pressed)
        lower = torch.where(self.spread > 0, lower, both)
        diagonal = both.diag() if left.is_complex() else lower.diag()
        return torch.cat([both.triu(1) + lower.tril(-1) + diagonal.diag(), rest], dim=1)


def _real(stack: Tensor) -> Tensor:
    """Flatten the last two axes into one of real numbers."""
    flat = stack.resolve_conj().flatten(-2).contiguous()
    return torch.view_as_real(flat).flatten(-2) if flat.is_complex() else flat


def _dense_solver(
    chart: _Chart, slope: Tensor, dense: Tensor
) -> Callable[[float], Tensor]:
    """Form the chart's curvature whole, and return the step for any damping."""

    def shaped(flat: Tensor) -> Tensor:
        if slope.is_complex():
            flat = torch.view_as_complex(flat.unflatten(-1, (-1, 2)).contiguous())
        return flat.unflatten(-1, slope.shape)

    units = shaped(torch.eye(len(_real(slope))).to(slope.real))
    curvature = _real(chart.product(units, lambda x: (x.flatten(1) @ dense).view_as(x)))
    sizes = curvature.diagonal().clamp(min=1e-300).sqrt()
    solve = damped_solver(curvature / sizes / sizes[:, None], -_real(slope) / sizes)
    return lambda damping: shaped(solve(damping) / sizes)


class DissipativePoint:
    """An iterate for ``minimise``: the nearest dissipative matrix to ``inner``.

    The eigenvalues of ``R`` are clipped to the least decay, or set to it if the model
    is lossless.

    Attributes:
        inner: ``[J - R | B]`` after that projection, shape (d, d + m).
        axes: The eigenvectors of ``R``.
        dampings: Its eigenvalues, less the least decay.
        value: The loss.
    """

    def __init__(self, loss: GeneratorLoss, inner: Tensor) -> None:
        problem, self._loss, d = loss.problem, loss, len(inner)
        least, square = problem.decay + least_margin(problem), inner[:, :d]
        self.dissipates = not problem.options.lossless
        dampings, self.axes = torch.linalg.eigh(-(square + square.mH) / 2)
        self.dampings = (dampings - least).clamp(min=0) * self.dissipates
        R = (self.axes * (self.dampings + least)) @ self.axes.mH
        square = (square - square.mH - R - R.mH) / 2
        self.inner = torch.cat([square, inner[:, d:]], dim=1)
        # The states are distances from equilibrium, so the constants drive nothing.
        constants = range(d, d + problem.frame.n_constant)
        self.spreading = problem.tensor(np.delete(np.eye(problem.width), constants, 0))
        self._generator = self.inner @ self.spreading
        is_moderate = square.abs().max() < _LARGEST_RATE + 2 * least
        self.value = loss.score(self.generator) if is_moderate else np.inf

    @property
    def generator(self) -> Array:
        """``inner`` with zero columns for the constants, shape (d, width)."""
        return to_numpy(self._generator)

    def _solver(self, damping: float) -> tuple[_Chart, Callable[[float], Tensor]]:
        """Linearise here, and return the chart and its step for any damping."""
        gradient, product, dense = linearise(self._loss, self._generator)
        chart = _Chart(self, gradient)
        slope = chart.pull(gradient)
        if dense is not None:
            return chart, _dense_solver(chart, slope, dense)
        sizes = chart.sizes(
            *kronecker_preconditioner(self._loss, self.generator, self.value)
        )
        unit = sizes.clamp(min=1e-300).rsqrt()
        space = KrylovSolver(
            unit * slope,
            lambda x: unit * chart.product(unit * x, product),
            damping,
        )
        return chart, lambda damping: unit * space.step(damping)

    def steps(self, damping: float) -> Callable[[float], "DissipativePoint"]:
        """Linearise the loss here, and return the next point for any damping."""
        chart, solve = self._solver(damping)

        def step(damping: float) -> DissipativePoint:
            change = self.axes @ chart.push(solve(damping))[0] @ chart.turn
            return DissipativePoint(self._loss, self.inner + change)

        return step
