"""The regression that every solver works on: one fit's data, in the frame."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg import lstsq

from ..core.arrays import Array, adjoint, sum_of_squares
from ..core.lowrank import compress_rows
from ..core.propagation import transition_matrices
from ..core.runs import Record
from ..core.summary import Summary
from ..optim.solving import Progress
from .compression.basis import Basis
from .frame import Frame
from .options import Options

# States and inputs that agree this closely (feedback) cannot be told apart.
COLLINEAR = 1e-8


def least_squares(features: Array, targets: Array) -> Array:
    """Find the ``M`` of least norm that minimises ``norm(features @ M.T - targets)``.

    Directions of ``features`` that are ``COLLINEAR`` times the strongest, or weaker,
    count as absent.
    """
    least_squares_fit = lstsq(features, targets, COLLINEAR, lapack_driver="gelsy")[0]
    return np.ascontiguousarray(least_squares_fit.T)


@dataclass(frozen=True)
class Problem:
    """The compressed and whitened data of a fit, with its options.

    The one-step loss of a matrix ``M`` is ::

        norm((features @ M.T - targets) @ frame.output.T)^2.

    Like every loss in the frame, it is relative to the states' own sum of squares.

    Attributes:
        record: The runs, before they are projected on ``basis``.
        features: Compressed rows of ``[moving, constants, drive]``, followed by the
            rows of the ridge. There are width columns, or width + m under a linear
            hold.
        targets: The next moving states of each row, or their derivatives per step,
            shape (len(features), d).
        n_ridge: How many of the last rows are those of the ridge.
        starts: One or two factors of the whitened training states, with r columns. The
            second includes each run's last state. ``max_growth`` bounds their free
            response.
        loss_unit: What a loss of 1 in the frame is, per sample, in the user's units.
        optimise_generator: Makes a descent move the generator, even where it could move
            the step map.
        fail_fast: Makes the projection give up if its best candidate is rejected,
            because another basis is still to be tried.
        pair_weight: How many pairs of the data each pair of ``record`` represents. It
            is above 1 if ``record`` is a sample.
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
    optimise_generator: bool = False
    fail_fast: bool = False
    pair_weight: float = 1.0

    def with_options(self, options: Options) -> "Problem":
        """Return the problem under ``options``: itself, if they are its own."""
        return self if options is self.options else replace(self, options=options)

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
    def is_uniform_zoh(self) -> bool:
        """Whether the steps are even and exact, with any inputs on a zero-order hold.

        The loss then depends on a generator only through its step map.
        """
        options, record = self.options, self.record
        ramped = options.linear_hold and record.n_inputs > 0
        exact = options.integrator == "exact" and not ramped
        return exact and record.even and record.form != "derivative"

    def step_map(self, generator: Array) -> Array:
        """Discretise a generator over one step, into ``[K | G]`` of shape (d, width).

        The map of real data is real, even where a negative pole has made its generator
        complex.
        """
        A, B = np.hsplit(generator, [len(generator)])
        step = transition_matrices(A, B, np.ones(1), False)[0]
        return step if np.iscomplexobj(self.features) else step.real

    @cached_property
    def longest_run(self) -> int:
        """The number of rows of the longest run."""
        return max(map(len, self.record.runs))

    @property
    def width(self) -> int:
        """The number of columns of a generator."""
        return len(self.frame.lower) + len(self.frame.input_scale)

    @property
    def has_input_ramps(self) -> bool:
        """Whether the features end with the change of the inputs (a linear hold)."""
        return self.features.shape[1] > self.width

    @cached_property
    def least_squares_fit(self) -> Array:
        """The unconstrained step map, or the generator for derivative data."""
        return least_squares(self.features, self.targets)

    def minimum_norm_solution(self) -> Array | None:
        """Find the least-squares matrix of least norm in the user's units, as in EDMDc.

        Returns:
            None if the states and the inputs are not collinear, or if there is a ridge.
            There is then no other solution to try.
        """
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
        """Evaluate the one-step loss of a matrix that acts on the features."""
        residual = (self.features @ matrix.T - self.targets) @ self.frame.output.T
        return sum_of_squares(residual)

    def show_loss(self, loss: float) -> None:
        """Count an iteration on the progress bar."""
        self.progress.record(loss * self.loss_unit)

    def tensor(self, array: Any) -> torch.Tensor:
        """Copy an array to the device, as complex numbers if the data is complex."""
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
    """Project a summary on a basis, append the rows of the ridge, and whiten it.

    Args:
        frame: The coordinates to use, in place of those that whiten the data.
    """
    drive, x, y = summary.split()
    x, y = basis.project(x), basis.project(y)
    states, order, n_rows = x, x.shape[1], len(x)
    is_derivative = record.form == "derivative"
    if options.alpha:
        ridge = np.sqrt(options.alpha) * np.eye(order + drive.shape[1])
        ridge = ridge if options.ridge_on_inputs else ridge[:order]
        x = np.vstack([x, ridge[:, :order]])
        drive = np.vstack([drive, ridge[:, order:]])
        y = np.vstack([y, 0 * ridge[:, :order]])
    if not basis.inputs_drive_constants:
        # A target that lies outside the basis can leak into the constants.
        y = np.where(basis.constant, np.zeros_like(x) if is_derivative else x, y)
    frame = frame or Frame.from_data(
        x, drive[:, : record.n_inputs], basis.constant, record.step
    )
    starts = [compress_rows(frame.whiten(states)) if states.any() else np.eye(order)]
    if summary.ends.any():
        ends = frame.whiten(basis.project(summary.ends))
        starts.append(compress_rows(np.vstack([starts[0], ends])))
    per_time = record.step if is_derivative else 1.0
    return Problem(
        record,
        basis,
        frame,
        options,
        progress,
        features=frame.features(x, drive),
        targets=frame.whiten(y)[:, : frame.n_moving],
        n_ridge=len(x) - n_rows,
        starts=tuple(starts),
        loss_unit=float(np.square(frame.scale / per_time)) / summary.weight,
    )
