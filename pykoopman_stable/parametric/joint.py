"""Levenberg-Marquardt steps on all the coefficients of a polynomial of generators.

The loss is a sum over the parameter values. Each term is linearised in its own
generator, and the chain rule combines them.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..optim.marquardt import damped_solver
from ..optim.tensors import TensorMap, to_numpy
from ..slsi.losses.curvature import linearise
from ..slsi.losses.steps import GeneratorLoss
from ..slsi.solvers.descent import kronecker_preconditioner
from ..slsi.solvers.subspace import KrylovSolver

# The curvature is formed whole up to this many coefficients, provided that those of
# the single values have at most this many entries together.
_MOST_DENSE_COEFFICIENTS = 3000
_MOST_HELD = 2**26
# Small enough that a value which is left out leaves no trace.
_LEAVE_OUT_DAMPING = 1e-8


class JointPoint:
    """An iterate for ``minimise``: the coefficients, and their loss over all values.

    Args:
        losses: The loss of the runs at each parameter value.
        terms: The basis polynomials at those values, shape (n_values, n_terms). The
            columns are orthogonal, with a mean square of 1.
        coefficients: Shape (n_terms, d, width). The generator for ``losses[k]`` is
            their sum with the weights ``terms[k]``.
    """

    def __init__(
        self, losses: list[GeneratorLoss], terms: Tensor, coefficients: Tensor
    ) -> None:
        self._losses, self._terms, self.coefficients = losses, terms, coefficients
        self._generators = torch.tensordot(terms, coefficients, 1)
        pairs = zip(losses, self._generators, strict=True)
        self.value = sum(loss.score(to_numpy(generator)) for loss, generator in pairs)

    @cached_property
    def _linearised(self) -> tuple[Tensor, list[TensorMap], Tensor | None]:
        """Each value's gradient, its products, and its curvature if all can be had."""
        size, count = self._generators[0].numel(), len(self._losses)
        is_small = (
            self.coefficients.numel() <= _MOST_DENSE_COEFFICIENTS
            and count * size**2 <= _MOST_HELD
        )
        pairs = zip(self._losses, self._generators, strict=True)
        most_dense = size if is_small else 0
        found = [linearise(loss, matrix, most_dense) for loss, matrix in pairs]
        dense = [one.dense for one in found if one.dense is not None]
        return (
            torch.stack([one.gradient for one in found]),
            [one.product for one in found],
            torch.stack(dense) if len(dense) == count else None,
        )

    def _solver(self, terms: Tensor, damping: float) -> Callable[[float], Tensor]:
        """Return the change of the coefficients for any damping.

        A value whose row of ``terms`` is zero is left out of the fit.
        """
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
        left, right = kronecker_preconditioner(
            self._losses[middle], generator, self.value
        )

        def product(x: Tensor) -> Tensor:
            changes = torch.tensordot(terms, left @ x @ right, 1)
            images = torch.stack([p(c) for p, c in zip(products, changes, strict=True)])
            return left.mH @ torch.tensordot(terms.T, images, 1) @ right.mH

        space = KrylovSolver(left.mH @ slope @ right.mH, product, damping)
        return lambda damping: left @ space.step(damping) @ right

    def steps(self, damping: float) -> Callable[[float], "JointPoint"]:
        """Linearise the loss here, and return the next point for any damping."""
        solve = self._solver(self._terms, damping)
        return lambda damping: JointPoint(
            self._losses, self._terms, self.coefficients + solve(damping)
        )

    def held_out_loss(self, index: int) -> float:
        """Approximate the leave-one-out loss of the value with that index.

        One Gauss-Newton step from here stands in for the fit without that value.
        """
        others = self._terms.clone()
        others[index] = 0
        try:
            change = self._solver(others, _LEAVE_OUT_DAMPING)(_LEAVE_OUT_DAMPING)
        except (torch.linalg.LinAlgError, np.linalg.LinAlgError):
            return np.inf
        generator = torch.tensordot(self._terms[index], self.coefficients + change, 1)
        return self._losses[index].score(to_numpy(generator))
