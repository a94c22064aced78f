"""Small array helpers that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
# Beyond this order each eigendecomposition counts: threads pay, and searches are short.
LARGE_ORDER = 150


def adjoint(matrix: Any) -> Any:
    """Conjugate transpose of the last two axes of an array or a tensor."""
    return matrix.conj().swapaxes(-1, -2)


def as_double(values: Any) -> Array:
    """View or copy as float64, or as complex128 for complex values."""
    values = np.asarray(values)
    return np.asarray(values, complex if values.dtype.kind == "c" else float)


def fill_masked(values: Any) -> Any:
    """With NaN for whatever a masked array hides."""
    return np.ma.filled(values * 1.0, np.nan) if np.ma.is_masked(values) else values


def nan_rows(rows: Array) -> Array:
    """Mask the rows that hold a NaN."""
    return np.asarray(np.isnan(rows).any(axis=1))


def read_only(values: Array) -> Array:
    """A copy that cannot be written to."""
    copy = np.array(values, order="C")
    copy.flags.writeable = False
    return copy


def is_eye(matrix: Array) -> bool:
    """Whether this is exactly an identity matrix."""
    rows, columns = matrix.shape
    return rows == columns and np.array_equal(matrix, np.eye(rows))


def sum_of_squares(values: Array) -> float:
    """Infinite on overflow, where squaring a Python float would raise."""
    return float(np.vdot(values, values).real)


def column_norms(matrix: Array) -> Array:
    """The norm of each column, safe from overflow, with 1 for a zero column."""
    if matrix.dtype == float:
        squares = np.einsum("ij,ij->j", matrix, matrix)
        if squares.size and squares.min() > 1e-280 and squares.max() < np.inf:
            return np.asarray(np.sqrt(squares))
    peak = np.abs(matrix).max(axis=0, initial=0.0)
    peak = np.where(peak > 0, peak, 1.0)
    return peak * np.maximum(np.linalg.norm(matrix / peak, axis=0), 1.0)


def triangular_factor(rows: Array) -> Array:
    """The ``R`` of a QR decomposition."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def solve_scaled(matrix: Array, right: Array) -> Array:
    """Solve ``matrix @ x = right`` when the rows differ widely in scale."""
    rows = column_norms(matrix.T)[:, None]
    return np.linalg.solve(matrix / rows, right / rows)


def invert_eigenvectors(vectors: Array) -> Array:
    """The inverse of eigenvectors whose rows may differ widely in scale."""
    rows = column_norms(vectors.T)
    scaled = vectors / rows[:, None]
    try:
        return np.linalg.inv(scaled) / rows
    except np.linalg.LinAlgError:  # a Jordan block has too few eigenvectors
        return np.linalg.pinv(scaled) / rows


def split_complex(values: Array) -> Array:
    """With any imaginary parts after the real ones, along the last axis."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return np.concatenate(parts, axis=-1)


def interpolate_rows(at: Array, points: Array, rows: Array) -> Array:
    """Rows between those at ``points``; the first or last one beyond them."""
    place = np.interp(at, points, np.arange(len(points)))
    below, share = place.astype(int), (place % 1)[:, None]
    return rows[below] * (1 - share) + rows[np.ceil(place).astype(int)] * share


gaps_in = nan_rows  # HANDOVER
inverse_of = invert_eigenvectors  # HANDOVER
as_columns = split_complex  # HANDOVER
interpolated = interpolate_rows  # HANDOVER
LARGE = LARGE_ORDER  # HANDOVER
