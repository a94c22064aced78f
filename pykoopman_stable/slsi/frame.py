"""The solver's coordinates: whitened states, unit inputs, one step as the time unit.

In the frame, the d moving states are uncorrelated with each other and with the k
constants, which act as inputs. That keeps least squares and the descents well
conditioned, whatever the units of the data.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..core.arrays import EPS, Array, column_norms, triangular_factor
from ..core.lowrank import MAX_ORDER
from ..core.saving.declarations import (
    POSITIVE,
    Invalid,
    Shape,
    Size,
    StoredAs,
    saved_part,
)


@saved_part("Frame")
@dataclass(frozen=True)
class Frame:
    """The linear change of coordinates between the user's states and the solver's.

    A state ``x`` and an input ``u`` are related to their whitened forms by ::

        x[order] = scale * lower @ [constants, moving],    u = input_scale * v.

    "The user's states" here are the r coordinates in the model's basis.

    Attributes:
        lower: A Cholesky factor of the Gram matrix of the reordered states over
            ``scale``, shape (r, r).
        order: The permutation that puts the constants first, shape (r,).
        scale: The Frobenius norm of the training states.
        input_scale: The norm of each input over the training rows, shape (m,).
        n_constant: The number of constants, k.
        step: The frame's unit of time, in the user's unit.
    """

    lower: Annotated[Array, Shape("order", "order", kinds="fc")]
    order: Annotated[Array, StoredAs(list[int], np.ndarray.tolist, np.array)]
    scale: Annotated[float, POSITIVE]
    input_scale: Annotated[Array, Shape("n_inputs"), POSITIVE]
    n_constant: Annotated[int, Size("n_constant")]
    step: Annotated[float, POSITIVE]

    def check_loaded(self) -> None:
        """Refuse a frame from a file if it is too large, or cannot be inverted."""
        size = len(self.lower)
        if sorted(self.order) != [*range(size)] or not 0 < size <= MAX_ORDER:
            raise Invalid("order", f"a permutation of at most {MAX_ORDER} places")
        if np.triu(self.lower, 1).any() or not self.lower.diagonal().all():
            raise Invalid("lower", "lower triangular and invertible")
        if len(self.input_scale) > MAX_ORDER:
            raise Invalid("input_scale", f"at most {MAX_ORDER} numbers")
        if self.n_constant >= size:
            raise Invalid("n_constant", f"less than {size}")

    @classmethod
    def from_data(cls, x: Array, u: Array, constant: Array, step: float) -> "Frame":
        """Build the frame that whitens the rows ``x`` and scales the rows ``u``.

        A pivot at the level of rounding is raised to that level, so the frame can
        always be inverted. ``constant`` is the mask of the constants, shape (r,).
        """
        order = np.argsort(~constant, kind="stable")
        scale = float(column_norms(x.reshape(-1, 1))[0])
        lower = triangular_factor(x[:, order] / scale).T
        floor = EPS * np.linalg.norm(lower, axis=1)
        floor[floor == 0] = EPS if x.any() else 1.0
        weak = np.flatnonzero(abs(lower.diagonal()) < floor)
        lower[weak, weak] = floor[weak]
        return cls(lower, order, scale, column_norms(u), int(constant.sum()), step)

    @property
    def n_moving(self) -> int:
        """The number of states that are not constant, d."""
        return len(self.lower) - self.n_constant

    @property
    def output(self) -> Array:
        """The weight that undoes the whitening of a residual, shape (d, d).

        ``output @ residual`` is in the user's units, divided by ``scale``.
        """
        return self.lower[self.n_constant :, self.n_constant :]

    def whiten(self, x: Array) -> Array:
        """Convert rows of the user's states to rows of ``[moving, constants]``."""
        rows = (x[:, self.order] / self.scale).T
        white = solve_triangular(self.lower, rows, lower=True, check_finite=False)
        return np.roll(white.T, -self.n_constant, axis=1)

    def features(self, x: Array, drive: Array) -> Array:
        """Convert rows of states and of the drive to ``[moving, constants, drive]``."""
        repeats = drive.shape[1] // max(len(self.input_scale), 1)
        return np.hstack([self.whiten(x), drive / np.tile(self.input_scale, repeats)])

    def columns_to_user(self, columns: Array) -> Array:
        """Convert columns over ``[moving, constants]`` to the user's states.

        The result is divided by ``scale``.
        """
        states = self.lower @ np.roll(columns, self.n_constant, axis=0)
        return states[np.argsort(self.order)]

    def unwhitening(self) -> Array:
        """The matrix that undoes the whitening of features, shape (width, width).

        It gives the user's moving states, constants and inputs, in that order, all
        divided by ``scale``.
        """
        lower = np.roll(self.lower, (-self.n_constant,) * 2, axis=(0, 1))
        return block_diag(lower, np.diag(self.input_scale / self.scale))

    def square(self, generator: Array) -> Array:
        """Drop a generator's inputs and add zero rows for the constants: (r, r)."""
        order = len(self.lower)
        return np.vstack([generator[:, :order], np.zeros((self.n_constant, order))])

    def to_user(self, generator: Array) -> tuple[Array, Array]:
        """Convert a generator to ``A`` (r, r) and ``B`` (r, m), in the user's units."""
        order = len(self.lower)
        left = self.columns_to_user(self.square(generator))
        left = np.roll(left, self.n_constant, axis=1)
        A = solve_triangular(self.lower, left.T, lower=True, trans="T").T
        B = np.pad(generator[:, order:], ((0, self.n_constant), (0, 0)))
        B = self.columns_to_user(B) * (self.scale / self.input_scale)
        return A[:, np.argsort(self.order)] / self.step, B / self.step

    def means(self, width: int) -> Array:
        """The matrix from features to the means that whitening took off the states.

        Its shape is (d, width), and only the columns of the constants are not zero.
        """
        k, d = self.n_constant, self.n_moving
        means = np.linalg.solve(self.output, self.lower[k:, :k])
        return np.pad(means, ((0, 0), (d, width - d - k)))

    def diagonal_decay(self, rate: float) -> Array:
        """The generator under which each moving state decays alone at ``rate``.

        The states decay towards the user's zero, not towards their means.
        """
        means = self.means(len(self.lower) + len(self.input_scale))
        return -rate * (np.eye(*means.shape) + means)
