"""The solver's coordinates: whitened states, unit inputs, one step as the time unit.

In the frame, the ``d`` moving states are uncorrelated with the ``k`` constants, which
act as inputs. A *generator* is the matrix ``[A | b | B]`` of shape (d, d + k + m),
acting on ``[moving, constants, inputs]``.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..core.arrays import EPS, Array, column_norms, triangular_factor
from ..core.rank import MAX_ORDER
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
    """``x[order] = scale * lower @ [constants, moving]``, ``u = input_scale * v``."""

    lower: Annotated[Array, Shape("order", "order", kinds="fc")]
    order: Annotated[Array, StoredAs(list[int], np.ndarray.tolist, np.array)]
    scale: Annotated[float, POSITIVE]
    input_scale: Annotated[Array, Shape("n_inputs"), POSITIVE]
    n_constant: Annotated[int, Size("n_constant")]
    step: Annotated[float, POSITIVE]

    def check_loaded(self) -> None:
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
    def of(cls, x: Array, u: Array, constant: Array, step: float) -> "Frame":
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
        return len(self.lower) - self.n_constant

    @property
    def output(self) -> Array:
        """From a residual in the frame to one in the user's units, over ``scale``."""
        return self.lower[self.n_constant :, self.n_constant :]

    def whiten(self, x: Array) -> Array:
        """Rows of states as rows of ``[moving, constants]``."""
        rows = (x[:, self.order] / self.scale).T
        white = solve_triangular(self.lower, rows, lower=True, check_finite=False)
        return np.roll(white.T, -self.n_constant, axis=1)

    def features(self, x: Array, drive: Array) -> Array:
        """Rows of ``[moving, constants, inputs]``, and the inputs' change if given."""
        repeats = drive.shape[1] // max(len(self.input_scale), 1)
        return np.hstack([self.whiten(x), drive / np.tile(self.input_scale, repeats)])

    def columns_to_user(self, columns: Array) -> Array:
        """Columns over ``[moving, constants]`` as states, over ``scale``."""
        states = self.lower @ np.roll(columns, self.n_constant, axis=0)
        return states[np.argsort(self.order)]

    def unwhitening(self) -> Array:
        """From a column of features to the user's states, moving first, and inputs."""
        lower = np.roll(self.lower, (-self.n_constant,) * 2, axis=(0, 1))
        return block_diag(lower, np.diag(self.input_scale / self.scale))

    def square(self, generator: Array) -> Array:
        """The generator of the free response of ``[moving, constants]``."""
        order = len(self.lower)
        return np.vstack([generator[:, :order], np.zeros((self.n_constant, order))])

    def to_user(self, generator: Array) -> tuple[Array, Array]:
        """``A`` and ``B`` in the user's coordinates and unit of time."""
        order = len(self.lower)
        left = self.columns_to_user(self.square(generator))
        left = np.roll(left, self.n_constant, axis=1)
        A = solve_triangular(self.lower, left.T, lower=True, trans="T").T
        B = np.pad(generator[:, order:], ((0, self.n_constant), (0, 0)))
        B = self.columns_to_user(B) * (self.scale / self.input_scale)
        return A[:, np.argsort(self.order)] / self.step, B / self.step

    def means(self, width: int) -> Array:
        """From ``width`` features to the means that whitening took off the states."""
        k, d = self.n_constant, self.n_moving
        means = np.linalg.solve(self.output, self.lower[k:, :k])
        return np.pad(means, ((0, 0), (d, width - d - k)))

    def plain_decay(self, rate: float) -> Array:
        """The generator under which each moving state decays alone, towards zero."""
        means = self.means(len(self.lower) + len(self.input_scale))
        return -rate * (np.eye(*means.shape) + means)
