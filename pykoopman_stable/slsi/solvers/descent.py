"""Levenberg-Marquardt over stable matrices, for the losses that are not quadratic.

Each step respects the bounds on the eigenvalues to first order, and each iterate is
then clipped to them. Steps are preconditioned by a Kronecker model of the curvature:
the product of one Gram matrix for the outputs and one for the regressors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from ...core.arrays import Array
from ...core.propagation import matrix_exponential
from ...optim.marquardt import minimise
from ...optim.solving import Termination
from ...optim.tensors import to_numpy
from ..losses.curvature import linearise
from ..losses.steps import HUGE_ENTRY, GeneratorLoss
from ..stability.regions import Disc, EigenvalueRegion, region_around
from ..stability.spectrum import LinearisedBounds, QuadraticModel, Spectrum, damped_root
from .subspace import DenseSolver, KrylovSolver

# Whole runs make the curvature too uneven for a few products; up to this size it is
# formed whole.
_MOST_DENSE_ENTRIES = 640
# A Gramian's factor stops being extended before an unstable matrix takes it past this.
_LARGEST_SENSITIVITY = 1e8


def _observability_root(loss: GeneratorLoss, matrix: Array) -> Array:
    """Compute a factor of the observability Gramian over about the loss's horizon.

    It weighs an error of the state by its effect on the later outputs.
    """
    rows, d = loss.output, len(matrix)
    flow = matrix[:, :d]
    flow = flow if loss.discrete or loss.horizon <= 2 else matrix_exponential(flow)
    for _ in range(int(np.log2(max(loss.horizon - 1, 1)))):
        longer = damped_root(np.vstack([rows, rows @ flow]), 0.0)
        if not np.abs(longer).max() < _LARGEST_SENSITIVITY:
            break
        rows, flow = longer, flow @ flow
    return rows


def local_quadratic(loss: GeneratorLoss, matrix: Array, value: float) -> QuadraticModel:
    """Build the Kronecker model of a loss around a minimiser of loss ``value``."""
    features = loss.excitation(matrix)
    output = _observability_root(loss, matrix)
    return QuadraticModel(loss.problem, matrix, features, output, value)


def kronecker_preconditioner(
    loss: GeneratorLoss, matrix: Array, value: float
) -> list[Tensor]:
    """Compute the triangular factors that precondition a step from ``matrix``.

    Returns:
        ``left`` (d, d) and ``right`` (width, width). For a change ``left @ X @ right``,
        the Kronecker model of the curvature in ``X`` is about the identity.
    """
    # Directions that are weaker than the residual must not take long steps.
    weakest = 0.1 * np.sqrt(value / len(matrix)) + 1e-150
    left = damped_root(_observability_root(loss, matrix), weakest)
    right = damped_root(loss.excitation(matrix), 1e-2)
    left, right = (solve_triangular(root, np.eye(len(root))) for root in (left, right))
    return [loss.problem.tensor(left), loss.problem.tensor(right.T)]


class _StablePoint:
    """An iterate of the descent: a matrix with its eigenvalues clipped into a region.

    Args:
        region: Where the eigenvalues must lie; None leaves them free.
        last: The step that led here, which seeds the next Krylov subspace.

    Attributes:
        value: The loss of the clipped ``matrix``.
        is_bound: Whether any eigenvalue lies on the boundary.
    """

    def __init__(
        self,
        loss: GeneratorLoss,
        region: EigenvalueRegion | None,
        matrix: Tensor,
        last: Tensor | None = None,
    ) -> None:
        self._loss = loss
        self._region = region
        self._last = last
        d = len(matrix)
        self._spectrum, self.is_bound = None, False
        if region is not None and matrix.abs().max() < HUGE_ENTRY:
            self._spectrum = modes = Spectrum(matrix[:, :d])
            matrix = torch.cat([modes.clipped(region), matrix[:, d:]], dim=1)
            modes.values = region.clip(modes.values)
            self.is_bound = bool(
                (region.constraints(modes.values).excess > -self._slack).any()
            )
        self.matrix, self.value = matrix, loss.score(to_numpy(matrix))

    @property
    def _slack(self) -> float:
        """A damping that no window can tell from none."""
        return 1e-3 / self._loss.problem.longest_run

    def steps(self, damping: float) -> Callable[[float], "_StablePoint"]:
        """Linearise the loss here, and return the next point for any damping."""
        loss, region, matrix = self._loss, self._region, self.matrix
        left, right = kronecker_preconditioner(loss, to_numpy(matrix), self.value)
        most_dense = (
            _MOST_DENSE_ENTRIES if loss.fit_starts and not matrix.is_complex() else 0
        )
        gradient, product, dense = linearise(loss, matrix, most_dense)
        bounds = seed = None
        if region is not None and self._spectrum is not None:
            bounds = LinearisedBounds(
                region, self._spectrum, left, right[:, : len(matrix)]
            )
        if self._last is not None:
            # The last step carries what the earlier subspaces had found.
            seed = torch.linalg.solve_triangular(left, self._last, upper=True)
            seed = torch.linalg.solve_triangular(right, seed, upper=False, left=False)
        gradient = left.mH @ gradient @ right.mH
        space: KrylovSolver | DenseSolver
        if dense is None:
            space = KrylovSolver(
                gradient,
                lambda x: left.mH @ product(left @ x @ right) @ right.mH,
                damping,
                bounds=bounds,
                slack=self._slack,
                seed=seed,
            )
        else:
            both = torch.kron(left.contiguous(), right.T.contiguous())
            space = DenseSolver(gradient, both.T @ dense @ both, bounds)

        def step(damping: float) -> _StablePoint:
            change = left @ space.step(damping) @ right
            return _StablePoint(loss, region, matrix + change, change)

        return step


@dataclass(frozen=True)
class DescentResult:
    """Where a descent ended.

    Attributes:
        matrix: The solver's matrix: a step map if the loss is ``discrete``, and
            otherwise a generator. It is not yet certified.
        value: Its loss.
        is_bound: Whether any eigenvalue lies on the boundary of the stable region.
    """

    matrix: Array
    value: float
    termination: Termination
    is_bound: bool


def descend(
    loss: GeneratorLoss, matrix: Array, max_iter: int, tol: float, *, free: bool = False
) -> DescentResult:
    """Minimise a loss by Levenberg-Marquardt, from the solver's ``matrix``.

    Args:
        max_iter, tol: As in ``minimise``.
        free: Lifts the constraint on the eigenvalues, as the baseline always does.
    """
    problem, region = loss.problem, None
    if problem.options.stable and not free:
        region = region_around(problem, np.zeros(0), loss.discrete)
        region = (
            replace(region, negative_poles=True) if isinstance(region, Disc) else region
        )
    start = _StablePoint(loss, region, problem.tensor(matrix))
    end, termination = minimise(start, max_iter, tol, problem.show_loss)
    return DescentResult(to_numpy(end.matrix), end.value, termination, end.is_bound)
