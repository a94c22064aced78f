"""Move a matrix's eigenvalues into a region, at the least cost in a quadratic loss.

The method is sequential quadratic programming (SQP). The derivative of an eigenvalue by
the matrix is the outer product of its left and right eigenvectors. Each constraint
therefore has a gradient of rank one, and an iteration costs O(d^3).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from torch import Tensor

from ...core.arrays import Array, triangular_factor
from ...optim.tensors import squared_norm, to_numpy
from ..problem import COLLINEAR, Problem, least_squares
from .regions import EigenvalueRegion, HalfPlane

# A state too small to show in the loss would take changes of any size.
LEAST_OUTPUT_WEIGHT = 1e-8
# Beyond this many feasible iterates, the older ones are thinned.
_KEPT_ITERATES = 16
# The number of iterations over which a stall is judged.
_STALL_ITERATIONS = 12
# The line search gives up below this share of a full step.
_SHORTEST_STEP = 1e-6


def damped_root(rows: Array, damping: float) -> Array:
    """Compute a triangular ``G`` with ``G^H G = rows^H rows + damping^2 I``."""
    return triangular_factor(np.vstack([rows, damping * np.eye(rows.shape[1])]))


class QuadraticModel:
    """A loss around its unconstrained optimum, as a function of the square part alone.

    For a matrix ``M`` of d rows, the loss is ::

        base_loss + norm(features @ (M - optimum).T @ output.T)^2.

    The columns of ``M`` after the first d act on the constants and the drive. They are
    not constrained, so they are eliminated, and follow at their best values.

    Args:
        optimum: The unconstrained minimiser, shape (d, n_features).
        features: Rows with the Gram matrix of the regressors.
        output: The weight on the residual, shape (n_outputs, d).
        loss: The loss at the optimum.
        least_weight: The least weight of any direction, as a share of ``output``'s
            norm.

    Attributes:
        centre: The square part of the optimum, shape (d, d).
        left, right: Triangular factors of the metric, as ``offset`` applies them.
    """

    def __init__(
        self,
        problem: Problem,
        optimum: Array,
        features: Array,
        output: Array,
        loss: float,
        least_weight: float = LEAST_OUTPUT_WEIGHT,
    ) -> None:
        order = len(optimum)
        states, drive = features[:, :order], features[:, order:]
        self.optimum, self.base_loss = optimum, loss
        self._coupling = np.zeros((order, 0))
        if drive.size:
            self._coupling = least_squares(drive, states)
        visible = max(
            least_weight * np.linalg.norm(output), 1e-3 * np.sqrt(loss / order)
        )
        free = states - drive @ self._coupling.T
        self.centre = problem.tensor(optimum[:, :order])
        self.left = problem.tensor(damped_root(output, visible))
        self.right = problem.tensor(damped_root(free, 10 * COLLINEAR).T)
        identity = problem.tensor(np.eye(order))
        solve = torch.linalg.solve_triangular
        self.left_inverse = solve(self.left, identity, upper=True)
        self.right_inverse = solve(self.right, identity, upper=False)

    def offset(self, square: torch.Tensor) -> torch.Tensor:
        """Compute ``left @ (square - centre) @ right``, the whitened displacement."""
        return self.left @ (square - self.centre) @ self.right

    def distance(self, square: torch.Tensor) -> float:
        """Compute the loss above ``base_loss``, which is the offset's squared norm."""
        return float(squared_norm(self.offset(square)))

    def complete(self, square: torch.Tensor) -> Array:
        """Append the best other columns to a square part, to make a whole matrix."""
        matrix, order = to_numpy(square), len(square)
        change = (matrix - self.optimum[:, :order]) @ self._coupling
        return np.hstack([matrix, self.optimum[:, order:] - change])


class Spectrum:
    """A square matrix with its eigendecomposition.

    Attributes:
        values: The eigenvalues, as a numpy array.
        right: The right eigenvectors, as columns.
    """

    def __init__(self, matrix: Tensor) -> None:
        values, self.right = torch.linalg.eig(matrix)
        self.matrix, self.values = matrix, to_numpy(values)

    @cached_property
    def left(self) -> Tensor:
        """The left eigenvectors, as rows: the inverse of ``right``, if it has one."""
        inverse, failed = torch.linalg.inv_ex(self.right)
        if failed or not inverse.abs().max() < 1e15:
            return torch.linalg.pinv(self.right)
        return inverse

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.matrix.device)

    def like_matrix(self, product: Tensor) -> Tensor:
        """Drop the imaginary part of a product of modes, if the matrix is real."""
        return product if self.matrix.is_complex() else product.real

    def clipped(self, region: EigenvalueRegion) -> Tensor:
        """Move each stray eigenvalue onto the boundary, and keep the eigenvectors."""
        moves = region.clip(self.values) - self.values
        stray = np.flatnonzero(moves)
        if not len(stray):
            return self.matrix
        index = self.tensor(stray)
        change = (self.right[:, index] * self.tensor(moves[stray])) @ self.left[index]
        return self.matrix + self.like_matrix(change)

    def violation(self, region: EigenvalueRegion) -> float:
        """Sum the distances by which the eigenvalues break the region's constraints."""
        return float(np.maximum(region.constraints(self.values).excess, 0).sum())


def clip_generator(problem: Problem, generator: Array, decay: float) -> Array:
    """Clip the real parts of a generator's eigenvalues to at most ``-decay``."""
    square, rest = np.hsplit(generator, [len(generator)])
    plane = HalfPlane(decay, np.isrealobj(generator))
    return np.hstack([to_numpy(Spectrum(problem.tensor(square)).clipped(plane)), rest])


@dataclass(frozen=True)
class CorrectionPath:
    """The course of one correction.

    Attributes:
        iterates: Square matrices inside the region, each nearer than the one before.
        last: The last iterate of SQP itself, which may lie just outside.
        losses: The least loss inside the region, at the start and after each iteration.
        converged: False if the iterations, or the trials of the line search, ran out.
    """

    iterates: list[Tensor]
    last: Spectrum
    losses: list[float]
    converged: bool


def _squared_size(matrix: Tensor) -> float:
    return float(squared_norm(matrix))


def solve_multipliers(gram: Array, excess: Array) -> Array:
    """Minimise ``m^T gram m / 2 - m^T excess`` over ``m >= 0``.

    This is the dual of a least-distance problem under linear inequalities, so ``m``
    holds its Lagrange multipliers. Non-negative least squares solves it.
    """
    scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    unit = gram / np.outer(scale, scale) + 1e-12 * np.eye(len(gram))
    root = np.linalg.cholesky(unit)
    right = solve_triangular(root, excess / scale, lower=True)
    size = np.linalg.norm(right) or 1.0
    return nnls(root.T, right / size, maxiter=30 * len(gram))[0] * size / scale


class LinearisedBounds:
    """A region's constraints, linearised in a change ``left @ X @ right`` of a matrix.

    Constraint i changes by ``Re(a_i @ X @ b_i)``, where ``a_i`` and ``b_i`` come from
    the left and right eigenvectors of its eigenvalue.

    Attributes:
        excess: By how much each constraint is broken now; negative if it holds.
        gram: The inner products of the constraints' gradients.
    """

    def __init__(
        self, region: EigenvalueRegion, point: Spectrum, left: Tensor, right: Tensor
    ) -> None:
        which, self.excess, direction = region.constraints(point.values)
        index, kind = point.tensor(which), point.right.dtype
        a = point.tensor(direction.astype(complex))[:, None] * point.left[index]
        self._a = a = a @ left.to(kind)
        self._b = b = (right.to(kind) @ point.right[:, index]).T
        gram = (a @ a.mH) * (b @ b.mH)
        if region.real:
            gram = (gram + (a @ a.T) * (b @ b.T)) / 2
        self.gram, self._point = to_numpy(gram.real), point

    def changes(self, x: Tensor) -> Array:
        """Compute what the change ``x``, or each of a stack, adds to each excess."""
        return to_numpy(((self._a @ x.to(self._a.dtype)) * self._b).sum(dim=-1).real)

    def gradients(self) -> Array:
        """Form the gradient of each constraint as a flat row, for a real matrix."""
        return to_numpy((self._a[:, :, None] * self._b[:, None]).real.flatten(1))

    def combined(self, weights: Array) -> Tensor:
        """Form the weighted sum of the gradients, in the shape of ``X``."""
        total = (self._a.T * self._point.tensor(weights)) @ self._b
        return self._point.like_matrix(total.conj().resolve_conj())


def _linearised_optimum(
    quadratic: QuadraticModel, region: EigenvalueRegion, point: Spectrum, offset: Tensor
) -> tuple[Tensor, float]:
    """Solve one quadratic programme, for its offset and its largest multiplier."""
    bounds = LinearisedBounds(
        region, point, quadratic.left_inverse, quadratic.right_inverse
    )
    if not len(bounds.excess):
        return torch.zeros_like(offset), 0.0
    weights = solve_multipliers(bounds.gram, bounds.excess - bounds.changes(offset))
    return -bounds.combined(weights), float(weights.max())


def correct_spectrum(
    quadratic: QuadraticModel,
    region: EigenvalueRegion,
    point: Spectrum,
    max_iter: int,
    tol: float,
    record: Callable[[float], None],
) -> CorrectionPath:
    """Minimise a quadratic loss over the matrices with eigenvalues in a region.

    Each step solves the problem under linearised constraints, and is halved until it
    lowers an L1 merit function. The iterates may lie outside the region, so a clipped
    copy of each is what counts. The set is not convex, and the optimum is local.

    Args:
        point: The square matrix to start from.
        tol: The share of the loss below which a gain does not count.
        record: Is called with the least loss after each iteration.
    """
    base_loss = quadratic.base_loss
    iterates = [point.clipped(region)]
    bests = [base_loss + quadratic.distance(iterates[0])]
    offset, penalty, length = quadratic.offset(point.matrix), 0.0, 1.0
    trials = 2 * max_iter + 4
    for _ in range(max_iter):
        if bests[-1] - base_loss <= tol * base_loss + 1e-19:
            return CorrectionPath(iterates, point, bests, True)
        try:
            optimum, multiplier = _linearised_optimum(quadratic, region, point, offset)
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            # Eigenvalues have merged, and have no gradient.
            return CorrectionPath(iterates, point, bests, True)
        step = optimum - offset
        change = quadratic.left_inverse @ step @ quadratic.right_inverse
        if not change.abs().max() < 1e100:
            return CorrectionPath(iterates, point, bests, True)
        # A penalty that may fall quickly lets the iterates cycle.
        penalty = max(2 * multiplier, 0.9 * penalty)
        merit = _squared_size(offset) / 2 + penalty * point.violation(region)
        length = min(1.0, 2 * length)
        while length > _SHORTEST_STEP:
            if not trials:
                return CorrectionPath(iterates, point, bests, False)
            trials -= 1
            trial = Spectrum(point.matrix + length * change)
            distance = _squared_size(offset + length * step)
            if distance / 2 + penalty * trial.violation(region) < merit:
                break
            length /= 2
        else:
            return CorrectionPath(iterates, point, bests, True)
        point, offset = trial, offset + length * step
        feasible = point.clipped(region)
        loss = base_loss + quadratic.distance(feasible)
        if loss < bests[-1]:
            iterates.append(feasible)
            if len(iterates) > _KEPT_ITERATES:
                del iterates[1:-4:2]
        bests.append(min(bests[-1], loss))
        record(bests[-1])
        allowed = tol * bests[-1]
        settled = (
            _squared_size(step) <= allowed
            and bests[-1] <= base_loss + distance + allowed
        )
        stalled = (
            len(bests) > _STALL_ITERATIONS
            and bests[-_STALL_ITERATIONS - 1] - bests[-1] <= _STALL_ITERATIONS * allowed
            and bests[-1] <= base_loss + distance + 100 * allowed
        )
        if settled or stalled:
            return CorrectionPath(iterates, point, bests, True)
    return CorrectionPath(iterates, point, bests, False)
