"""Standardise columns, and undo that."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from .arrays import Array, column_norms
from .saving.declarations import POSITIVE, Shape
from .storage import sample_rows


def centre_and_scale(arrays: list[Any], centred: bool = True) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of each column of stacked arrays.

    Stored arrays are only sampled. A constant column gets its exact value as its mean,
    and a column that never leaves its centre gets a scale of 1.

    Args:
        arrays: Each of shape (n_rows, n_columns).
        centred: If False, the centre is 0, and the scale is the root mean square.
    """
    rows = sample_rows(arrays)
    centre = (rows[0] + (rows - rows[0]).mean(axis=0)) * centred
    moving = (rows != centre).any(axis=0)
    return centre, np.where(moving, column_norms(rows - centre) / np.sqrt(len(rows)), 1)


@dataclass(frozen=True)
class Scaling:
    """The map ``z = (x - centre) / scale`` on rows, with both of shape (n_columns,)."""

    centre: Annotated[Array, Shape("n_columns")]
    scale: Annotated[Array, Shape("n_columns"), POSITIVE]

    @classmethod
    def fit(cls, arrays: list[Any], centred: bool = True) -> "Scaling":
        """Standardise the stacked rows of ``arrays``, as ``centre_and_scale`` does."""
        return cls(*centre_and_scale(arrays, centred))

    @property
    def n_columns(self) -> int:
        return len(self.centre)

    def apply(self, rows: Array) -> Array:
        """From the user's units to standardised ones, along the last axis."""
        return (rows - self.centre) / self.scale

    def invert(self, rows: Array) -> Array:
        """From standardised units back to the user's."""
        return rows * self.scale + self.centre
