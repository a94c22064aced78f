"""From a one-step map to the generator whose exponential it is."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import rsf2csf, schur, solve_sylvester, solve_triangular, sqrtm

from ...core.arrays import LARGE, Array, adjoint
from ...core.propagation import transitions

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_MODERATE = 30.0
# A pair this close to the negative axis is a repeated pole, split by rounding.
_ON_AXIS = 1e-3
# A whitened map with a singular value below this has a nilpotent part.
SINGULAR = 1e-5
_FAST = 0.5
_LEVELS = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3)


def _schur_logarithm(matrix: Array) -> Array:
    """Inverse scaling and squaring. scipy's ``logm`` draws on numpy's global seed."""
    upper, rotation = schur(matrix)
    if np.isrealobj(matrix):
        upper, rotation = rsf2csf(upper, rotation)
    identity, roots = np.eye(len(matrix)), 0
    while np.linalg.norm(upper - identity, 1) > 0.25 and roots < 60:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            upper, roots = np.asarray(sqrtm(upper), complex), roots + 1
    small = upper - identity
    total = sum(
        weight / 2 * solve_triangular(identity + (node + 1) / 2 * small, small)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    )
    return rotation @ (2.0**roots * total) @ adjoint(rotation)


def logarithm(matrix: Array) -> Array:
    """The principal logarithm; real for a real matrix."""
    values, vectors = np.linalg.eig(matrix)
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        inverse = np.full_like(vectors, np.inf)
    if np.linalg.norm(inverse) < 1e3 * len(matrix):
        result = (vectors * np.log(values.astype(complex))) @ inverse
    else:
        result = _schur_logarithm(matrix)
    return result.real if np.isrealobj(matrix) else result


def is_flip(real: Any, imaginary: Any) -> Any:
    """Whether an eigenvalue lies on the negative real axis."""
    return abs(imaginary) < -_ON_AXIS * real


def _nyquist_logarithm(matrix: Array) -> Array:
    """A logarithm of a real matrix, by ``log(-a) = log(a) + i pi`` on that axis."""
    upper, rotation, count = schur(matrix, sort=is_flip)
    if not count:
        return logarithm(matrix)
    rows = np.eye(count, len(matrix))
    if count < len(matrix):
        head, coupling = np.hsplit(upper[:count], [count])
        rows[:, count:] = solve_sylvester(head, -upper[count:, count:], coupling)
    projector = rotation[:, :count] @ rows @ rotation.T
    return logarithm(matrix - 2 * matrix @ projector) + 1j * np.pi * projector


def generator_of(step_map: Array, width: int, flips: bool = False) -> Array:
    """``[A | B]``, with ``width`` columns, from ``[K | G]`` for held inputs.

    With ``flips``, a real map may have negative eigenvalues, and is then given a
    complex generator.
    """
    order = len(step_map)
    A = (_nyquist_logarithm if flips else logarithm)(step_map[:, :order])
    if not np.abs(A).max() < 1e12:
        raise np.linalg.LinAlgError("The map has no usable logarithm.")
    if width == order:
        return A
    integral = transitions(A, np.eye(order), np.ones(1), False)[0][:, order:]
    return np.hstack([A, np.linalg.solve(integral, step_map[:, order:width])])


def _away_from_cut(matrix: Array, distance: float) -> Array:
    """Move eigenvalues off zero and the negative axis, by edits to the Schur form."""
    upper, rotation = schur(matrix)
    paired = np.flatnonzero(upper.diagonal(-1))
    for i in np.setdiff1d(np.arange(len(upper)), np.r_[paired, paired + 1]):
        if abs(upper[i, i]) < distance:
            upper[i, i] = distance
    for i in paired:
        block = upper[i : i + 2, i : i + 2]
        if block[0, 0] < distance and -block[0, 1] * block[1, 0] < distance**2:
            large = (0, 1) if abs(block[0, 1]) > abs(block[1, 0]) else (1, 0)
            block[large] = np.copysign(max(abs(block[large]), distance), block[large])
            block[large[::-1]] = -(distance**2) / block[large]
    return rotation @ upper @ adjoint(rotation)


def softened(generator: Array) -> Array:
    """A nearby generator of moderate norm, from which a descent can move.

    Near its branch cut the logarithm is huge, and any step from it overshoots.
    """
    order, width = generator.shape
    A, B = np.hsplit(generator, [order])
    step_map = transitions(A, B, np.ones(1), False)[0]
    square, drive = np.hsplit(step_map, [order])
    for distance in (0.03, 0.1, 0.3):
        size = np.linalg.norm(generator[:, :order], 2)
        if size < _MODERATE * max(1.0, float(np.linalg.norm(square, 2))):
            break
        with suppress(np.linalg.LinAlgError, ValueError):
            moved = np.hstack([_away_from_cut(square, distance), drive])
            softer = generator_of(moved, width)
            if np.linalg.norm(softer[:, :order], 2) < size / 2:
                generator = softer
    return generator


def _closings(count: int, size: int) -> Iterator[Array]:
    """Orthogonal ways to join the chains' ends to their starts."""
    random = np.random.default_rng(0)
    yield from (np.eye(count), -np.eye(count))
    for _ in range(12 if count > 1 and size <= LARGE else 0):
        yield np.linalg.qr(random.normal(size=(count, count)))[0] * random.choice(
            [-1, 1], count
        )


def _clearance(block: Array) -> float:
    """How far the eigenvalues keep from the logarithm's branch cut."""
    values = np.linalg.eigvals(block)
    return float(np.where(values.real < 0, abs(values.imag), abs(values)).min())


def invertible_neighbours(matrix: Array) -> Iterator[Array]:
    """Ever farther matrices, whose fast block has ever larger singular values."""
    upper, rotation, size = schur(
        matrix, sort=lambda real, imag=0.0: np.hypot(abs(real), imag) < _FAST
    )
    if not size:
        return
    block, subspace = upper[:size, :size], rotation[:, :size]
    left, values, right = np.linalg.svd(block)
    for level in _LEVELS:
        weak = values < level
        if weak.any():
            kept = (left * (values * ~weak)) @ right
            loops = (
                kept + level * left[:, weak] @ closing @ right[weak]
                for closing in _closings(int(weak.sum()), size)
            )
            yield matrix + subspace @ (max(loops, key=_clearance) - block) @ adjoint(
                subspace
            )
