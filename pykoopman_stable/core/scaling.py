"""The centre and the scale of each column."""

from typing import Any

import numpy as np

from .arrays import Array, column_norms
from .storage import sample_rows


def centre_and_scale(arrays: list[Any], centred: bool = True) -> tuple[Array, Array]:
    """Each column's mean, or 0, and its root mean square about that, or 1.

    Of stored arrays they are those of a sample. A constant's mean is exact.
    """
    rows = sample_rows(arrays)
    centre = (rows[0] + (rows - rows[0]).mean(axis=0)) * centred
    moving = (rows != centre).any(axis=0)
    return centre, np.where(moving, column_norms(rows - centre) / np.sqrt(len(rows)), 1)
