"""The solver's coordinates: whitened states, unit inputs, one step as the time unit.

In the frame, the ``d`` moving states are uncorrelated with the ``k`` constants, which
act as inputs. A *generator* is the matrix ``[A | b | B]`` of shape (d, d + k + m),
acting on ``[moving, constants, inputs]``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..core.arrays import EPS, Array, column_norms, triangular_factor
from ..core.pickling import portable


@portable
@dataclass(frozen=True)
class Frame:
    """``x[order] = scale * lower @ [constants, moving]``, ``u = input_scale * v``."""

    lower: Array
    order: Array
    scale: float
    input_scale: Array
    n_constant: int
    step: float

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
