"""Damped Gauss-Newton steps from products alone, within bounds on the dampings.

The curvature of a state model has ``order^4`` entries, so it is only projected on a
Krylov subspace. There, the step for any damping and any bounds is a small problem.
"""

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from ...core.arrays import Array
from ...optim.tensors import TensorMap, to_numpy
from ..stability.spectrum import LinearisedBounds, solve_multipliers

# The subspace grows to this size, or until the residual of the normal equations is
# this share of the gradient. A Gauss-Newton step need not be more exact.
_MOST_VECTORS = 20
_ACCURACY = 0.1


def _inner(stack: Tensor, x: Tensor) -> Tensor:
    """Compute the real inner product of ``x`` with each tensor of a stack."""
    return (stack.flatten(1) @ x.flatten().conj()).real


def _combine(stack: Tensor, weights: Tensor) -> Tensor:
    """Compute the weighted sum of the tensors of a stack."""
    return (weights.to(stack.dtype) @ stack.flatten(1)).view(stack.shape[1:])


def _active_set_projector(
    bounds: LinearisedBounds | None, gradient: Tensor, slack: float
) -> TensorMap:
    """Build the projector onto the changes that leave the active bounds as they are.

    A bound is active if its mode lies within ``slack`` of it, and the descent would
    push that mode outwards.
    """
    if bounds is None:
        return lambda x: x
    near = np.flatnonzero(bounds.excess > -slack)
    if not len(near):
        return lambda x: x
    gram = bounds.gram[np.ix_(near, near)]
    held = near[solve_multipliers(gram, -bounds.changes(gradient)[near]) > 0]
    inverse = np.linalg.pinv(bounds.gram[np.ix_(held, held)], 1e-13, hermitian=True)

    def project(x: Tensor) -> Tensor:
        weights = np.zeros(len(bounds.excess))
        weights[held] = inverse @ bounds.changes(x)[held]
        return x - bounds.combined(weights)

    return project if len(held) else lambda x: x


def _solve_bounded(
    curvature: Array, slope: Array, rows: Array | None, room: Array
) -> Array:
    """Minimise ``x @ curvature @ x / 2 + slope @ x`` over ``x @ rows <= room``."""
    if not len(slope):  # scipy 1.11 hands an empty system to LAPACK, which complains
        return slope
    root = np.linalg.cholesky(curvature)
    white = -solve_triangular(root, slope, lower=True)
    if rows is not None:
        rows = solve_triangular(root, rows, lower=True)
        excess = white @ rows - room
        if (excess > 0).any():
            white = white - rows @ solve_multipliers(rows.T @ rows, excess)
    return np.asarray(solve_triangular(root, white, lower=True, trans="T"))


class KrylovSolver:
    """Solves the damped normal equations in a Krylov subspace.

    Args:
        gradient: ``J^H r``, in any shape. Steps have the same shape.
        product: Multiplies by ``J^H J``.
        damping: The subspace grows until it holds the step for this damping closely.
        bounds: Linearised constraints on the eigenvalues, if there are any.
        slack: A mode that is this close to its bound counts as on it.
        seed: The first vector of the subspace, in place of the gradient.
    """

    def __init__(
        self,
        gradient: Tensor,
        product: TensorMap,
        damping: float,
        *,
        bounds: LinearisedBounds | None = None,
        slack: float = 0.0,
        seed: Tensor | None = None,
    ) -> None:
        project = _active_set_projector(bounds, gradient, slack)
        gradient = project(gradient)
        vectors, images = gradient.new_zeros((2, _MOST_VECTORS, *gradient.shape))
        self._curvature = np.zeros((_MOST_VECTORS,) * 2)
        self._slope = np.zeros(0)
        goal, size = _ACCURACY * float(gradient.norm()), 0
        fresh = gradient if seed is None else project(seed)
        while size < _MOST_VECTORS:
            before = float(fresh.norm())
            for _ in range(2):
                fresh = fresh - _combine(vectors[:size], _inner(vectors[:size], fresh))
            if not 1e-8 * before < float(fresh.norm()) < np.inf:
                break
            vectors[size] = fresh / fresh.norm()
            images[size] = project(product(vectors[size]))
            row = to_numpy(_inner(vectors[: size + 1], images[size]))
            self._curvature[size, : size + 1] = self._curvature[: size + 1, size] = row
            size += 1
            self._slope = to_numpy(_inner(vectors[:size], gradient))
            step = np.linalg.solve(self._damped(damping), self._slope)
            weights = torch.from_numpy(step).to(gradient.device)
            fresh = gradient - _combine(
                images[:size] + damping * vectors[:size], weights
            )
            if size > 1 and float(fresh.norm()) < goal:
                break
        self._vectors = vectors[:size]
        self._rows = None
        self._room = np.zeros(0)
        if bounds is not None and (bounds.excess <= -slack).any():
            free = np.flatnonzero(bounds.excess <= -slack)
            self._rows = bounds.changes(self._vectors)[:, free]
            self._room = -bounds.excess[free]

    def _damped(self, damping: float) -> Array:
        size = len(self._slope)
        return self._curvature[:size, :size] + damping * np.eye(size)

    def step(self, damping: float) -> Tensor:
        """Find the best change that, to first order, takes no mode past its bound."""
        weights = _solve_bounded(
            self._damped(damping), self._slope, self._rows, self._room
        )
        return _combine(
            self._vectors, torch.from_numpy(weights).to(self._vectors.device)
        )


class DenseSolver:
    """Solves the same bounded problem from the whole curvature; real data only."""

    def __init__(
        self, gradient: Tensor, curvature: Tensor, bounds: LinearisedBounds | None
    ) -> None:
        self._gradient, self._curvature = gradient, to_numpy(curvature)
        self._rows, self._room = None, np.zeros(0)
        if bounds is not None and len(bounds.excess):
            self._rows, self._room = bounds.gradients().T, -bounds.excess

    def step(self, damping: float) -> Tensor:
        """Find the best change that, to first order, takes no mode past its bound."""
        damped = self._curvature + damping * np.eye(len(self._curvature))
        slope = to_numpy(self._gradient).ravel()
        change = _solve_bounded(damped, slope, self._rows, self._room)
        return torch.from_numpy(change).to(self._gradient).view(self._gradient.shape)
