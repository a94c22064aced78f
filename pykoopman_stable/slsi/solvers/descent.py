"""Minimise a loss of the states over stable matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from ...core.arrays import Array
from ...core.propagation import exponential
from ...optim.marquardt import minimise
from ...optim.solving import Ending
from ...optim.tensors import to_numpy
from ..losses.curvature import linearised
from ..losses.steps import GeneratorLoss
from ..stability.regions import Disc, Region, region_around
from ..stability.spectrum import Bounds, Quadratic, Spectrum, damped_root
from .subspace import Subspace, WholeSpace

# Whole runs make the curvature too uneven for a few products; up to this size it is
# formed whole.
_MOST_DENSE = 640


def _sensitivity(loss: GeneratorLoss, matrix: Array) -> Array:
    """Rows whose Gram matrix weighs an error of the state by its later effect."""
    rows, d = loss.output, len(matrix)
    flow = matrix[:, :d]
    flow = flow if loss.discrete or loss.horizon <= 2 else exponential(flow)
    for _ in range(int(np.log2(max(loss.horizon - 1, 1)))):
        longer = damped_root(np.vstack([rows, rows @ flow]), 0.0)
        if not np.abs(longer).max() < 1e8:
            break
        rows, flow = longer, flow @ flow
    return rows


def local_quadratic(loss: GeneratorLoss, matrix: Array, value: float) -> Quadratic:
    """A Kronecker model of the loss around a minimiser."""
    features = loss.excitation(matrix)
    output = _sensitivity(loss, matrix)
    return Quadratic(loss.problem, matrix, features, output, value)


def scalings(loss: GeneratorLoss, matrix: Array, value: float) -> list[Tensor]:
    """In ``left @ X @ right``, the Kronecker model of the curvature is the identity."""
    # Directions that are weaker than the residual must not take long steps.
    weakest = 0.1 * np.sqrt(value / len(matrix)) + 1e-150
    left = damped_root(_sensitivity(loss, matrix), weakest)
    right = damped_root(loss.excitation(matrix), 1e-2)
    left, right = (solve_triangular(root, np.eye(len(root))) for root in (left, right))
    return [loss.problem.tensor(left), loss.problem.tensor(right.T)]


class _Point:
    """A matrix, rebuilt from its modes with no damping below the region's."""

    def __init__(
        self,
        loss: GeneratorLoss,
        region: Region | None,
        matrix: Tensor,
        last: Tensor | None = None,
    ) -> None:
        self._loss = loss
        self._region = region
        self._last = last
        d = len(matrix)
        self._spectrum, self.is_bound = None, False
        if region is not None and matrix.abs().max() < 1e14:
            self._spectrum = modes = Spectrum(matrix[:, :d])
            matrix = torch.cat([modes.clipped(region), matrix[:, d:]], dim=1)
            modes.values = region.clip(modes.values)
            self.is_bound = bool(
                (region.constraints(modes.values)[1] > -self._slack).any()
            )
        self.matrix, self.value = matrix, loss.score(to_numpy(matrix))

    @property
    def _slack(self) -> float:
        """A damping that no window can tell from none."""
        return 1e-3 / self._loss.problem.longest_run

    def steps(self, damping: float) -> Callable[[float], "_Point"]:
        loss, region, matrix = self._loss, self._region, self.matrix
        left, right = scalings(loss, to_numpy(matrix), self.value)
        is_sharp = loss.fit_starts and not matrix.is_complex()
        gradient, product, dense = linearised(loss, matrix, _MOST_DENSE * is_sharp)
        bounds = seed = None
        if region is not None and self._spectrum is not None:
            bounds = Bounds(region, self._spectrum, left, right[:, : len(matrix)])
        if self._last is not None:
            # The last step carries what the earlier subspaces had found.
            seed = torch.linalg.solve_triangular(left, self._last, upper=True)
            seed = torch.linalg.solve_triangular(right, seed, upper=False, left=False)
        gradient = left.mH @ gradient @ right.mH
        space: Subspace | WholeSpace
        if dense is None:
            space = Subspace(
                gradient,
                lambda x: left.mH @ product(left @ x @ right) @ right.mH,
                bounds,
                self._slack,
                seed,
                damping,
            )
        else:
            both = torch.kron(left.contiguous(), right.T.contiguous())
            space = WholeSpace(gradient, both.T @ dense @ both, bounds)

        def step(damping: float) -> _Point:
            change = left @ space.step(damping) @ right
            return _Point(loss, region, matrix + change, change)

        return step


@dataclass(frozen=True)
class Descent:
    """Where a descent ended. ``is_bound``: some mode's damping is at its least."""

    matrix: Array
    value: float
    ending: Ending
    is_bound: bool


def descend(
    loss: GeneratorLoss, matrix: Array, max_iter: int, tol: float, *, free: bool = False
) -> Descent:
    """Levenberg-Marquardt from ``matrix``. ``free`` lifts the bound on the dampings."""
    problem, region = loss.problem, None
    if problem.options.stable and not free:
        region = region_around(problem, np.zeros(0), loss.discrete)
        region = replace(region, flips=True) if isinstance(region, Disc) else region
    start = _Point(loss, region, problem.tensor(matrix))
    end, ending = minimise(start, max_iter, tol, problem.show_loss)
    return Descent(to_numpy(end.matrix), end.value, ending, end.is_bound)
