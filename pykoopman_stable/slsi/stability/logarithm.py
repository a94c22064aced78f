"""Turn a step map into the generator whose exponential it is.

The matrix logarithm has a branch cut along the negative real axis, up to zero. Besides
the logarithm itself, this module has what is needed on or near that cut: a complex
generator for negative poles, a moderate one to start a descent from, and invertible
neighbours of a singular map.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import rsf2csf, schur, solve_sylvester, solve_triangular, sqrtm

from ...core.arrays import LARGE_ORDER, Array, adjoint
from ...core.propagation import transition_matrices

# Gauss-Legendre quadrature gives the Pade approximant of log(I + X), for a small X.
_PADE_NODES, _PADE_WEIGHTS = np.polynomial.legendre.leggauss(8)
# A generator with up to this multiple of its map's norm is far enough from the cut.
_MODERATE_NORM = 30.0
# A pair this close to the negative axis is a repeated pole, split by rounding.
_ON_AXIS = 1e-3
# A whitened map with a singular value below this has a nilpotent part.
SINGULAR = 1e-5
# Eigenvalues of a smaller modulus may belong to that part.
_FAST_MODULUS = 0.5
# The sizes, in turn, to which its small singular values are raised.
_CLOSING_SIZES = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3)


def _schur_logarithm(matrix: Array) -> Array:
    """Compute the logarithm by inverse scaling and squaring, on the Schur form.

    scipy's ``logm`` is not used, because it draws on numpy's global generator.
    """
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
        for node, weight in zip(_PADE_NODES, _PADE_WEIGHTS, strict=True)
    )
    return rotation @ (2.0**roots * total) @ adjoint(rotation)


def logarithm(matrix: Array) -> Array:
    """Compute the principal logarithm; for a real matrix, its real part.

    It comes from the eigenvectors if those are well conditioned.
    """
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


def is_negative_pole(real: Any, imaginary: Any) -> Any:
    """Whether an eigenvalue of a step map lies on the negative real axis.

    Such a mode changes its sign at every step, and has no real logarithm.
    """
    return abs(imaginary) < -_ON_AXIS * real


def _nyquist_logarithm(matrix: Array) -> Array:
    """Compute a logarithm of a real matrix that may have negative eigenvalues.

    Those take ``log(-a) = log(a) + i pi``, through their spectral projector.
    """
    upper, rotation, count = schur(matrix, sort=is_negative_pole)
    if not count:
        return logarithm(matrix)
    rows = np.eye(count, len(matrix))
    if count < len(matrix):
        head, coupling = np.hsplit(upper[:count], [count])
        rows[:, count:] = solve_sylvester(head, -upper[count:, count:], coupling)
    projector = rotation[:, :count] @ rows @ rotation.T
    return logarithm(matrix - 2 * matrix @ projector) + 1j * np.pi * projector


def generator_from_map(
    step_map: Array, width: int, negative_poles: bool = False
) -> Array:
    """Invert the zero-order hold: find ``[A | B]`` from the step map ``[K | G]``.

    ``A = log(K)``, and ``G`` is ``B`` after the integral of ``expm(A s)`` over a step.

    Args:
        width: The number of columns of the generator. Any later ones are ignored.
        negative_poles: Lets a real map have negative eigenvalues, for which it is given
            a complex generator.

    Raises:
        LinAlgError: If the logarithm is huge or not finite.
    """
    order = len(step_map)
    A = (_nyquist_logarithm if negative_poles else logarithm)(step_map[:, :order])
    if not np.abs(A).max() < 1e12:
        raise np.linalg.LinAlgError("The map has no usable logarithm.")
    if width == order:
        return A
    integral = transition_matrices(A, np.eye(order), np.ones(1), False)[0][:, order:]
    return np.hstack([A, np.linalg.solve(integral, step_map[:, order:width])])


def _move_eigenvalues_off_cut(matrix: Array, distance: float) -> Array:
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


def move_off_branch_cut(generator: Array) -> Array:
    """Return a nearby generator of moderate norm, from which a descent can move.

    Near its branch cut the logarithm is huge, and any step from it overshoots. A
    generator that is moderate already is returned as it is.
    """
    order, width = generator.shape
    A, B = np.hsplit(generator, [order])
    step_map = transition_matrices(A, B, np.ones(1), False)[0]
    square, drive = np.hsplit(step_map, [order])
    for distance in (0.03, 0.1, 0.3):
        size = np.linalg.norm(generator[:, :order], 2)
        if size < _MODERATE_NORM * max(1.0, float(np.linalg.norm(square, 2))):
            break
        with suppress(np.linalg.LinAlgError, ValueError):
            moved = np.hstack([_move_eigenvalues_off_cut(square, distance), drive])
            moderate = generator_from_map(moved, width)
            if np.linalg.norm(moderate[:, :order], 2) < size / 2:
                generator = moderate
    return generator


def _closings(count: int, size: int) -> Iterator[Array]:
    """Yield orthogonal matrices that join ``count`` chains' ends to their starts."""
    random = np.random.default_rng(0)
    yield from (np.eye(count), -np.eye(count))
    for _ in range(12 if count > 1 and size <= LARGE_ORDER else 0):
        rotation = np.linalg.qr(random.normal(size=(count, count)))[0]
        yield rotation * random.choice([-1, 1], count)


def _clearance(block: Array) -> float:
    """Measure how far the eigenvalues keep from the logarithm's branch cut."""
    values = np.linalg.eigvals(block)
    return float(np.where(values.real < 0, abs(values.imag), abs(values)).min())


def invertible_neighbours(matrix: Array) -> Iterator[Array]:
    """Yield invertible matrices at growing distances from a nearly singular one.

    Delays of a noise-free system with inputs give a nilpotent block. Moving its
    eigenvalues one by one ruins the fit. Closing each Jordan chain into a loop, by a
    small entry, spreads them over a ring instead. The change lies in the block's
    invariant subspace, so the other modes, and the states that only they reach, stay
    exact.
    """
    upper, rotation, size = schur(
        matrix, sort=lambda real, imag=0.0: np.hypot(abs(real), imag) < _FAST_MODULUS
    )
    if not size:
        return
    block, subspace = upper[:size, :size], rotation[:, :size]
    left, values, right = np.linalg.svd(block)
    for level in _CLOSING_SIZES:
        weak = values < level
        if weak.any():
            kept = (left * (values * ~weak)) @ right
            loops = (
                kept + level * left[:, weak] @ closing @ right[weak]
                for closing in _closings(int(weak.sum()), size)
            )
            change = max(loops, key=_clearance) - block
            yield matrix + subspace @ change @ adjoint(subspace)
