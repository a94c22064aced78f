"""Small array helpers that all rooms share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
# Beyond this order each eigendecomposition counts: threads pay, and searches are short.
LARGE_ORDER = 150
# A sum of squares below this may have lost digits to underflow.
_MIN_SAFE_SQUARE = 1e-280


def adjoint(matrix: Any) -> Any:
    """Conjugate transpose of the last two axes of an array or a tensor."""
    return matrix.conj().swapaxes(-1, -2)


def as_double(values: Any) -> Array:
    """View or copy as float64, or as complex128 for complex values."""
    values = np.asarray(values)
    return np.asarray(values, complex if values.dtype.kind == "c" else float)


def fill_masked(values: Any) -> Any:
    """Replace the hidden cells of a masked array by NaN; leave other values alone."""
    return np.ma.filled(values * 1.0, np.nan) if np.ma.is_masked(values) else values


def nan_rows(rows: Array) -> Array:
    """Return a mask, shape (k,), of the rows of a (k, n) array that hold a NaN."""
    return np.asarray(np.isnan(rows).any(axis=1))


def read_only(values: Array) -> Array:
    """Return a C-ordered copy that cannot be written to."""
    copy = np.array(values, order="C")
    copy.flags.writeable = False
    return copy


def is_eye(matrix: Array) -> bool:
    """Whether this is exactly an identity matrix."""
    rows, columns = matrix.shape
    return rows == columns and np.array_equal(matrix, np.eye(rows))


def sum_of_squares(values: Array) -> float:
    """Return the squared Frobenius norm, which is infinite if it overflows."""
    return float(np.vdot(values, values).real)


def column_norms(matrix: Array) -> Array:
    """Return the Euclidean norm of each column, with 1 for a column of zeros.

    The result is safe to divide by. Columns whose squares would overflow or underflow
    are first scaled by their largest entry.
    """
    if matrix.dtype == float:
        squares = np.einsum("ij,ij->j", matrix, matrix)
        if squares.size and _MIN_SAFE_SQUARE < squares.min() <= squares.max() < np.inf:
            return np.asarray(np.sqrt(squares))
    peak = np.abs(matrix).max(axis=0, initial=0.0)
    peak = np.where(peak > 0, peak, 1.0)
    return peak * np.maximum(np.linalg.norm(matrix / peak, axis=0), 1.0)


def triangular_factor(rows: Array) -> Array:
    """Return ``R`` of ``rows = Q R``, which has the same Gram matrix as ``rows``."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def solve_scaled(matrix: Array, right: Array) -> Array:
    """Solve ``matrix @ x = right`` after scaling each equation to unit norm.

    This row equilibration keeps pivoting accurate when the states have very different
    units. ``matrix`` has shape (r, r), and ``right`` has shape (r, k).
    """
    rows = column_norms(matrix.T)[:, None]
    return np.linalg.solve(matrix / rows, right / rows)


def invert_eigenvectors(vectors: Array) -> Array:
    """Invert a matrix of eigenvectors, shape (r, r), after equilibrating its rows.

    If the matrix is exactly singular, the result is a pseudo-inverse.
    """
    rows = column_norms(vectors.T)
    scaled = vectors / rows[:, None]
    try:
        return np.linalg.inv(scaled) / rows
    except np.linalg.LinAlgError:  # a Jordan block has too few eigenvectors
        return np.linalg.pinv(scaled) / rows


def split_complex(values: Array) -> Array:
    """Turn n complex columns into 2 n real ones: real parts, then imaginary parts.

    The columns are the last axis. Real values keep their shape.
    """
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return np.concatenate(parts, axis=-1)


def interpolate_rows(at: Array, points: Array, rows: Array) -> Array:
    """Interpolate linearly between rows, and hold the first or last one outside.

    Args:
        at: Where to evaluate, shape (k,).
        points: The increasing position of each row, shape (p,).
        rows: The values there, shape (p, n).

    Returns:
        Shape (k, n).
    """
    place = np.interp(at, points, np.arange(len(points)))
    below, share = place.astype(int), (place % 1)[:, None]
    return rows[below] * (1 - share) + rows[np.ceil(place).astype(int)] * share
