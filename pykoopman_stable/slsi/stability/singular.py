"""Give a nearly singular map a moderate logarithm.

Delays of a noise-free system with inputs give a nilpotent block. Moving its
eigenvalues one by one ruins the fit. Closing each chain into a loop, by a small entry,
spreads them over a ring instead. The change lies in the block's invariant subspace, so
the other modes, and the states that only they reach, stay exact.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import schur

from ...core.arrays import LARGE, Array, adjoint

# A whitened map with a singular value below this has a nilpotent part.
SINGULAR = 1e-5
_FAST = 0.5
_LEVELS = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3)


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
