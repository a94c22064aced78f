"""Fit one polynomial of generators to the runs at several parameter values."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..optim.marquardt import damped_solver
from ..optim.tensors import Map, to_numpy
from ..slsi.losses.curvature import linearised
from ..slsi.losses.steps import GeneratorLoss
from ..slsi.solvers.descent import scalings
from ..slsi.solvers.subspace import Subspace

_MOST_DENSE, _MOST_HELD = 3000, 2**26
# Small enough that a value which is left out leaves no trace.
_LEAST_DAMPING = 1e-8


class JointPoint:
    """The generator for ``losses[k]`` is ``terms[k] @ coefficients``.

    The columns of ``terms`` are orthogonal, with a mean square of 1.
    """

    def __init__(
        self, losses: list[GeneratorLoss], terms: Tensor, coefficients: Tensor
    ) -> None:
        self._losses, self._terms, self.coefficients = losses, terms, coefficients
        self._generators = torch.tensordot(terms, coefficients, 1)
        pairs = zip(losses, self._generators, strict=True)
        self.value = sum(loss.score(to_numpy(generator)) for loss, generator in pairs)

    @cached_property
    def _linearised(self) -> tuple[Tensor, list[Map], Tensor | None]:
        """Each value's gradient, its products, and its curvature if all can be had."""
        size, count = self._generators[0].numel(), len(self._losses)
        fits = (
            self.coefficients.numel() <= _MOST_DENSE and count * size**2 <= _MOST_HELD
        )
        pairs = zip(self._losses, self._generators, strict=True)
        found = [linearised(loss, matrix, size * fits) for loss, matrix in pairs]
        dense = [one.dense for one in found if one.dense is not None]
        return (
            torch.stack([one.gradient for one in found]),
            [one.product for one in found],
            torch.stack(dense) if len(dense) == count else None,
        )

    def _solver(self, terms: Tensor, damping: float) -> Callable[[float], Tensor]:
        """Values whose row of ``terms`` is zero do not count."""
        gradients, products, dense = self._linearised
        slope = torch.tensordot(terms.T, gradients, 1)
        size = self.coefficients.numel()
        if dense is not None:
            pairs = terms[:, :, None] * terms[:, None]
            curvature = torch.einsum("vab,vji->aibj", pairs, dense).reshape(size, size)
            solve = damped_solver(curvature, -slope.flatten())
            return lambda damping: solve(damping).view_as(slope)
        middle = len(terms) // 2
        generator = to_numpy(self._generators[middle])
        left, right = scalings(self._losses[middle], generator, self.value)

        def product(x: Tensor) -> Tensor:
            changes = torch.tensordot(terms, left @ x @ right, 1)
            images = torch.stack([p(c) for p, c in zip(products, changes, strict=True)])
            return left.mH @ torch.tensordot(terms.T, images, 1) @ right.mH

        space = Subspace(left.mH @ slope @ right.mH, product, None, 0.0, None, damping)
        return lambda damping: left @ space.step(damping) @ right

    def steps(self, damping: float) -> Callable[[float], "JointPoint"]:
        solve = self._solver(self._terms, damping)
        return lambda damping: JointPoint(
            self._losses, self._terms, self.coefficients + solve(damping)
        )

    def held_out_loss(self, index: int) -> float:
        """That of one value, after a Newton step towards the fit without it."""
        others = self._terms.clone()
        others[index] = 0
        try:
            change = self._solver(others, _LEAST_DAMPING)(_LEAST_DAMPING)
        except (torch.linalg.LinAlgError, np.linalg.LinAlgError):
            return np.inf
        generator = torch.tensordot(self._terms[index], self.coefficients + change, 1)
        return self._losses[index].score(to_numpy(generator))
