"""One fit's data, brought into the solver's frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg import lstsq

from ..core.arrays import Array, adjoint, sum_of_squares
from ..core.factors import compress_rows
from ..core.propagation import transitions
from ..core.runs import Record
from ..core.summary import Summary
from ..optim.solving import Progress
from .compression.basis import Basis
from .frame import Frame
from .options import Options

# States and inputs that agree this closely (feedback) cannot be told apart.
COLLINEAR = 1e-8


def least_squares(features: Array, targets: Array) -> Array:
    """The smallest matrix ``M`` that minimises ``features @ M.T - targets``."""
    solution = lstsq(features, targets, COLLINEAR, lapack_driver="gelsy")[0]
    return np.ascontiguousarray(solution.T)


@dataclass(frozen=True)
class Problem:
    """Losses in the frame are sums of squares, relative to the data's own.

    Attributes:
        features: Compressed rows of ``[moving, constants, drive]``, then ridge rows.
        targets: What each row should map to.
        n_ridge: How many of the rows are the ridge's.
        starts: Factors of the training states, without and with each run's last.
        loss_unit: What a loss of 1 in the frame is, per sample, in the user's units.
        in_generators: The solver moves a generator, even where its map would do.
        is_hasty: Give up if the best candidate fails, since another basis may do.
        stands_for: How many pairs of the data each one of ``record`` stands for.
    """

    record: Record
    basis: Basis
    frame: Frame
    options: Options
    progress: Progress
    features: Array
    targets: Array
    n_ridge: int
    starts: tuple[Array, ...]
    loss_unit: float = 1.0
    in_generators: bool = False
    is_hasty: bool = False
    stands_for: float = 1.0

    @property
    def decay(self) -> float:
        """The least rate of decay, per step."""
        return float(self.options.decay_rate) * self.frame.step

    @property
    def tolerance(self) -> float:
        """The share of the loss that is not worth another eigendecomposition.

        It grows with their cost, from ``tol`` up to order 25 to 50 times that.
        """
        return float(self.options.tol * np.clip((self.frame.n_moving / 25) ** 3, 1, 50))

    @property
    def is_plain(self) -> bool:
        """Whether the data sees a generator only through its map over one step."""
        options, record = self.options, self.record
        ramped = options.linear_hold and record.n_inputs > 0
        exact = options.integrator == "exact" and not ramped
        return exact and record.even and record.form != "derivative"

    def step_map(self, generator: Array) -> Array:
        """``[K | G]``. A real problem's is real, even from a complex generator."""
        A, B = np.hsplit(generator, [len(generator)])
        step = transitions(A, B, np.ones(1), False)[0]
        return step if np.iscomplexobj(self.features) else step.real

    @cached_property
    def longest_run(self) -> int:
        """In rows."""
        return max(map(len, self.record.runs))

    @property
    def width(self) -> int:
        """The number of columns of a generator."""
        return len(self.frame.lower) + len(self.frame.input_scale)

    @property
    def linear(self) -> bool:
        """Whether the features end with the change of the inputs."""
        return self.features.shape[1] > self.width

    @cached_property
    def solution(self) -> Array:
        """Least squares: the one-step map, or in derivative form the generator."""
        return least_squares(self.features, self.targets)

    def minimum_norm_solution(self) -> Array | None:
        """The least squares that EDMDc picks, when the data allow more than one."""
        order = len(self.frame.lower)
        states, inputs = np.hsplit(self.features, [order])
        if not inputs.size or self.n_ridge:
            return None
        # The whitened states are orthonormal.
        rest = inputs - states @ (adjoint(states) @ inputs)
        n_independent = np.linalg.matrix_rank(rest, COLLINEAR)
        if n_independent == np.linalg.matrix_rank(inputs, COLLINEAR):
            return None
        # The norm is the user's, so the constants' share goes back into the targets.
        back = self.frame.unwhitening()
        offset = self.frame.means(self.features.shape[1])
        targets = self.targets + self.features @ offset.T
        smallest = np.linalg.lstsq(self.features @ back.T, targets, None)[0].T
        return smallest @ back - offset

    def residual_loss(self, matrix: Array) -> float:
        residual = (self.features @ matrix.T - self.targets) @ self.frame.output.T
        return sum_of_squares(residual)

    def show_loss(self, loss: float) -> None:
        """Count an iteration on the progress bar."""
        self.progress.record(loss * self.loss_unit)

    def tensor(self, array: Any) -> torch.Tensor:
        """A copy on the device, complex if the problem is."""
        copy = np.array(array, dtype=self.features.dtype, order="C")
        return torch.from_numpy(copy).to(self.options.device)


def make_problem(
    record: Record,
    summary: Summary,
    basis: Basis,
    options: Options,
    progress: Progress,
    frame: Frame | None = None,
) -> Problem:
    """In the given ``frame``, or else in the one that whitens the data."""
    drive, x, y = summary.split()
    x, y = basis.project(x), basis.project(y)
    states, order, n_rows = x, x.shape[1], len(x)
    if options.alpha:
        ridge = np.sqrt(options.alpha) * np.eye(order + drive.shape[1])
        ridge = ridge if options.ridge_on_inputs else ridge[:order]
        x = np.vstack([x, ridge[:, :order]])
        drive = np.vstack([drive, ridge[:, order:]])
        y = np.vstack([y, 0 * ridge[:, :order]])
    # A target that lies outside the basis can leak into the constants.
    y = np.where(
        basis.constant & (not basis.is_fed), x * (record.form != "derivative"), y
    )
    frame = frame or Frame.of(
        x, drive[:, : record.n_inputs], basis.constant, record.step
    )
    starts = [compress_rows(frame.whiten(states)) if states.any() else np.eye(order)]
    if summary.ends.any():
        ends = frame.whiten(basis.project(summary.ends))
        starts.append(compress_rows(np.vstack([starts[0], ends])))
    per_time = record.step if record.form == "derivative" else 1.0
    unit = float(np.square(frame.scale / per_time)) / summary.weight
    rows = frame.features(x, drive), frame.whiten(y)[:, : frame.n_moving]
    n_ridge = len(x) - n_rows
    parts = *rows, n_ridge, (*starts,), unit
    return Problem(record, basis, frame, options, progress, *parts)
