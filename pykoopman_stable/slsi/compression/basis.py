"""Choose the orthonormal basis ``ur`` in which the model is fitted.

The basis leaves out what ``svd_rank`` truncates and what is numerically dependent. It
keeps the constants apart from the moving states.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from ...core.arrays import Array, adjoint, column_norms
from ...core.lowrank import (
    RANK_TOLERANCE,
    compress_rows,
    keeps_all,
    numerical_rank,
    select_rank,
)
from ...core.summary import Summary

# A row of unit-scaled directions that is smaller than this is rounding error.
_ROUNDING_LEVEL = 1e-14
# Columns that differ by less than this factor cannot bury each other in rounding.
_MOST_SCALE_RATIO = 1e6


@dataclass(frozen=True)
class Basis:
    """An orthonormal basis of the features, with a mark on its constant coordinates.

    Attributes:
        vectors: Shape (n_features, r), or None for the identity.
        constant: The mask of the coordinates that never change, shape (r,).
        weakest: The least singular value that is kept, once each feature is scaled to
            unit norm.
        inputs_drive_constants: Whether the constants are conserved amounts, which the
            inputs change although the states do not.
    """

    vectors: Array | None
    constant: Array
    weakest: float = 1.0
    inputs_drive_constants: bool = False

    def project(self, rows: Array) -> Array:
        """Convert rows of features to rows of the r coordinates."""
        return rows if self.vectors is None else rows @ self.vectors.conj()


def _leading_subspaces(rows: Array, rank: int | None = None) -> tuple[Array, Array]:
    """Return orthonormal bases of the leading column space and row space.

    They have the numerical rank of ``rows``, or ``rank`` if that is lower.
    """
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    rank = numerical_rank(values[:rank])
    return left[:, :rank], right[:rank].T


def _orthonormalise_graded(vectors: Array) -> Array:
    """Orthonormalise columns, strongest first, and keep the small rows accurate.

    Householder QR has that accuracy with sorted rows and pivoted columns.
    """
    order = np.argsort(-abs(vectors).max(axis=1, initial=0.0), kind="stable")
    if not vectors.size:
        return vectors
    return qr(vectors[order], mode="economic", pivoting=True)[0][np.argsort(order)]


def _rotate_to_staircase(directions: Array, scale: Array) -> Array:
    """Rotate columns to a staircase form, with exact zeros in the large features.

    Large features that depend on each other cancel only to rounding, which would
    otherwise bury the direction of a far smaller feature. The span is unchanged.

    Args:
        directions: Columns over the features, after those are scaled to unit norm.
        scale: The norm that each feature had, shape (n_features,).
    """
    turned = directions.copy()
    for step in range(turned.shape[1]):
        rest = turned[:, step:]
        sizes = np.linalg.norm(rest, axis=1)
        rest[sizes < _ROUNDING_LEVEL] = 0
        pivot = int(np.argmax(sizes * scale * (sizes >= _ROUNDING_LEVEL)))
        # A Householder reflection leaves the pivot's row with a single entry.
        normal = rest[pivot].conj() / sizes[pivot]
        normal[0] += normal[0] / abs(normal[0]) if normal[0] else 1
        rest -= np.outer(rest @ normal, normal.conj() / abs(normal[0]))
    return turned


def _with_constants(moving: Array, constant_axes: Array, weakest: float) -> Basis:
    """Join the moving and the constant directions into a basis, constants last."""
    mask = np.arange(moving.shape[1] + constant_axes.shape[1]) >= moving.shape[1]
    return Basis(np.hstack([moving, constant_axes]), mask, weakest)


def _truncate(x: Array, constant: Array, rank: int, weakest: float) -> Basis:
    """Build a basis of ``rank`` directions: the constants, and the leading POD modes.

    If the constants alone would fill it, they are treated like any other feature.
    """
    constant_axes = _leading_subspaces(x * constant)[1] if constant.any() else x[:0].T
    if constant_axes.shape[1] >= rank:
        constant_axes, constant = constant_axes[:, :0], np.zeros_like(constant)
    moving = _leading_subspaces(x * ~constant, rank - constant_axes.shape[1])[1]
    return _with_constants(
        moving * ~constant[:, None], constant_axes * constant[:, None], weakest
    )


def choose_basis(
    summary: Summary, svd_rank: float, tolerance: float = RANK_TOLERANCE
) -> Basis:
    """Choose the basis that ``svd_rank`` asks for, less any dependent directions.

    Args:
        summary: The compressed data.
        svd_rank: The rule of truncation, as in ``StableLSI``.
        tolerance: The relative singular value below which a direction is dependent. It
            applies after each feature is scaled to unit norm and the constants are
            projected out.
    """
    x = compress_rows(summary.split()[1])
    n = x.shape[1]
    if not x.any():
        return Basis(None if n == 1 else np.eye(n, 1), np.zeros(1, bool))
    constant = summary.constant & x.any(axis=0)
    # A column in small units is not thereby noise.
    scale = column_norms(x)
    scaled = x / scale
    level = _leading_subspaces(scaled[:, constant])[0] if constant.any() else x[:, :0]
    means = adjoint(level) @ scaled
    centred = (scaled - level @ means) * ~constant
    values = np.linalg.svd(centred, compute_uv=False)
    n_moving = int((values > tolerance * max(values[0], 1.0)).sum())
    n_moving = min(n_moving, len(x) - len(means))
    weakest = float(values[:n_moving].min(initial=1.0))
    if not keeps_all(svd_rank):
        # Columns that never move hold no noise, so they must not set the threshold.
        judged = x[:, ~summary.constant] if svd_rank == 0 and n_moving else x
        spectrum = np.linalg.svd(judged, compute_uv=False)
        rank = select_rank(spectrum, (summary.n_pairs, judged.shape[1]), svd_rank)
        if judged is not x:
            rank += len(means)
        if rank < n_moving + len(means):
            return _truncate(x, constant, rank, float(values[rank - 1]))
    if n_moving + len(means) == n:
        return Basis(None, constant, weakest)
    _, values, right = np.linalg.svd(centred, full_matrices=False)
    directions = right[:n_moving].T * values[:n_moving]
    if scale.max() > _MOST_SCALE_RATIO * scale.min():
        directions = _rotate_to_staircase(directions, scale)
    moving = _orthonormalise_graded(directions * (scale * ~constant)[:, None])
    constant_axes = (means * scale).T
    for _ in range(2):
        constant_axes = constant_axes - moving @ (adjoint(moving) @ constant_axes)
    return _with_constants(moving, _orthonormalise_graded(constant_axes), weakest)
