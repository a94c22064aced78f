"""Reduce tall or wide data: square-root factors, and the choice of an SVD rank.

A *factor* of a matrix ``X`` is a matrix ``F`` with few rows and ``F^H F = X^H X``. Any
least-squares problem on the columns of ``X`` has the same solution and the same
residual norm on ``F``. Householder QR always gives one. Cholesky QR, which works from
Gram products, is faster, and is used where it is accurate.

The second half of the module gives ``svd_rank`` the meaning that it has in pykoopman's
``EDMD``, and enforces the limit on a model's order.
"""

from contextlib import nullcontext
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from .arrays import Array, adjoint, column_norms, triangular_factor
from .checks import is_number
from .threads import one_blas_thread

# Gram products lose the square of the condition number: this keeps nine digits.
_MAX_GRAM_CONDITION = 1e7
# Below this, a column may depend on the others exactly, which only QR can show.
_MIN_PIVOT = 1e-10
_QR_BLOCK_ROWS = 1024
# A QR of up to this many columns is too small to gain from threads.
_MAX_SERIAL_WIDTH = 256
# A residual with less than this share of the energy has lost half its digits.
_MIN_RESIDUAL_SHARE = 1e-8


def compress_rows(rows: Array) -> Array:
    """Return a factor of ``rows`` that has no more rows than columns.

    It is the ``R`` of a QR decomposition, or ``rows`` itself if those are few enough.
    """
    width = rows.shape[1]
    if len(rows) <= width:
        return rows
    if len(rows) <= 2 * width <= 2 * _MAX_SERIAL_WIDTH:
        # Waking scipy's thread pool would slow numpy's next products.
        return triangular_factor(rows)
    # The recursive QR is several times faster than numpy's on tall blocks.
    (geqrt,) = get_lapack_funcs(("geqrt",), (rows,))
    return np.triu(geqrt(min(width, 32 if width < 400 else 64), rows)[0][:width])


def stack_factors(first: Array, second: Array) -> Array:
    """Return a factor of the rows of two factors together."""
    return compress_rows(np.vstack([first, second]))


def householder_factor(*columns: Array) -> Array:
    """Return a factor of arrays side by side, by a QR of each block of rows (TSQR)."""
    width = sum(part.shape[1] for part in columns)
    size = max(_QR_BLOCK_ROWS, 8 * width)
    with one_blas_thread() if width <= _MAX_SERIAL_WIDTH else nullcontext():
        factors = [
            compress_rows(np.hstack([part[at : at + size] for part in columns]))
            for at in range(0, len(columns[0]), size)
        ]
        return compress_rows(np.vstack(factors)) if len(factors) > 1 else factors[0]


def _gram(left: Array, right: Array) -> Array:
    """Return ``left^H right``, without copying a real ``left``."""
    return (left.conj() if np.iscomplexobj(left) else left).T @ right


def _gram_factor(drive: Array, x: Array, y: Array, shifted: bool) -> Array | None:
    """Factor ``[drive, x, y]`` from Gram products; None if that would cost accuracy.

    ``shifted`` says that ``y`` is ``x`` one row later, which saves a product.
    """
    xx, dx = _gram(x, x), _gram(drive, x)
    gram = np.block([[_gram(drive, drive), dx], [adjoint(dx), xx]])
    scale = np.sqrt(gram.diagonal().real)
    if not (np.isfinite(gram).all() and scale.min() > 1e-140):
        return None
    spectrum = np.linalg.eigvalsh(gram / np.outer(scale, scale))
    if spectrum[0] * _MAX_GRAM_CONDITION < spectrum[-1]:
        return None
    head = adjoint(np.linalg.cholesky(gram / np.outer(scale, scale)))
    cross = np.vstack([_gram(drive, y), _gram(x, y)]) / scale[:, None]
    cross = np.linalg.solve(adjoint(head), cross)
    # A shifted copy of x differs from it by one row at each end.
    yy = xx - _gram(x[:1], x[:1]) + _gram(y[-1:], y[-1:]) if shifted else _gram(y, y)
    if not np.isfinite(yy).all():
        return None
    leftover = yy - _gram(cross, cross)
    if leftover.trace().real < _MIN_RESIDUAL_SHARE * (yy + xx * shifted).trace().real:
        # A close fit cancels in that difference, so form its residual.
        weights = np.linalg.solve(head, cross) / scale[:, None]
        residual = x @ weights[drive.shape[1] :]
        residual -= y
        if drive.size:
            residual += drive @ weights[: drive.shape[1]]
        leftover = _gram(residual, residual)
    size = np.sqrt(np.maximum(yy.diagonal().real, 1e-280))
    values, vectors = np.linalg.eigh(leftover / np.outer(size, size))
    tail = np.sqrt(np.maximum(values, 0))[:, None] * adjoint(vectors) * size
    return np.block([[head * scale, cross], [np.zeros((len(tail), len(head))), tail]])


def cholesky_qr_factor(
    drive: Array, x: Array, y: Array, whole: Array | None
) -> Array | None:
    """Return a factor of ``[drive, x, y]`` by Cholesky QR, or None if it is unsafe.

    States that are nearly dependent are first whitened by the triangular factor of a
    sample of rows. After None, use ``householder_factor``.

    Args:
        drive: The input columns, shape (k, n_drives).
        x, y: The states and their targets, each of shape (k, N).
        whole: The run, shape (k + 1, N), if ``x`` is ``whole[:-1]`` and ``y`` is
            ``whole[1:]``; otherwise None.
    """
    sample = x[:: max(1, len(x) // (6 * x.shape[1]))]
    sizes = column_norms(sample)
    root = triangular_factor(sample / sizes)
    weakest = abs(root.diagonal()).min()
    if weakest**2 * _MAX_GRAM_CONDITION > 100:
        found = _gram_factor(drive, x, y, whole is not None)
        if found is not None:
            return found
    if not weakest > _MIN_PIVOT:
        return None
    inverse = np.linalg.inv(root) / sizes[:, None]
    if whole is None:
        found = _gram_factor(drive, x @ inverse, y @ inverse, False)
    else:
        white = whole @ inverse
        found = _gram_factor(drive, white[:-1], white[1:], True)
    if found is None:
        return None
    first, *states = np.hsplit(found, [drive.shape[1], -x.shape[1]])
    return np.hstack([first, *(part @ (root * sizes) for part in states)])


MAX_ORDER = 2000
# Directions weaker than this, relative to the strongest, are rounding noise.
RANK_TOLERANCE = 1e-12


def check_svd_rank(svd_rank: Any) -> None:
    """Refuse a value of ``svd_rank`` that has no meaning."""
    if not is_number(svd_rank) or not (
        svd_rank == -1
        or 0 <= svd_rank <= 1
        or (svd_rank > 1 and isinstance(svd_rank, Integral))
    ):
        raise ValueError(
            "svd_rank must be -1 or 1.0 (keep all), 0 (optimal threshold), a "
            f"fraction of the energy or an integer rank, not {svd_rank!r}."
        )


def is_count(svd_rank: float) -> bool:
    """Whether ``svd_rank`` is a number of directions. The integer 1 is; 1.0 is not."""
    return isinstance(svd_rank, Integral) and svd_rank >= 1


def is_share(svd_rank: float) -> bool:
    """Whether ``svd_rank`` is the share of the squared singular values to keep."""
    return 0 < svd_rank < 1


def keeps_all(svd_rank: float) -> bool:
    """Whether ``svd_rank`` asks for no truncation, as -1 and 1.0 do."""
    return svd_rank in (-1, 1) and not is_count(svd_rank)


def select_rank(
    singular_values: Array,
    shape: tuple[int, int],
    svd_rank: float,
    energy: float | None = None,
) -> int:
    """Return the number of singular values that ``svd_rank`` keeps.

    Args:
        singular_values: Those of the data, largest first.
        shape: The shape of the data, which sets the optimal hard threshold.
        energy: The data's sum of squares, if only the leading values are given.
    """
    values = singular_values[: min(shape)]
    if keeps_all(svd_rank) or not values.any():
        return len(values)
    if is_count(svd_rank):
        return min(int(svd_rank), len(values))
    if svd_rank == 0:
        # Gavish and Donoho (2014): the hard threshold for unknown noise.
        aspect = min(shape) / max(shape)
        threshold = np.polyval([0.56, -0.95, 1.82, 1.43], aspect) * np.median(values)
        return max(1, int((values > threshold).sum()))
    squares = (values / values[0]) ** 2
    total = squares.sum() if energy is None else energy / values[0] ** 2
    rank = np.searchsorted(np.cumsum(squares) / total, svd_rank) + 1
    return min(int(rank), len(values))


def numerical_rank(singular_values: Array) -> int:
    """Count the singular values, largest first, that lie above rounding noise."""
    return int((singular_values > RANK_TOLERANCE * singular_values[:1]).sum())


def require_order(order: int) -> None:
    """Refuse a model with more than ``MAX_ORDER`` states."""
    if order > MAX_ORDER:
        raise ValueError(
            f"The model would have order {order}, and the limit is {MAX_ORDER}. "
            "Reduce it with svd_rank (for example svd_rank=100) or POD observables."
        )


def require_feasible(shape: tuple[int, int], svd_rank: float) -> None:
    """Refuse data whose shape and ``svd_rank`` already imply too high an order."""
    if keeps_all(svd_rank):
        require_order(min(shape))
    elif is_count(svd_rank):
        require_order(min(*shape, int(svd_rank)))
