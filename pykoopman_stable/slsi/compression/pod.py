"""Proper orthogonal decomposition (POD) of data that is read block by block."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Array, sum_of_squares
from ...core.checks import require_finite
from ...core.lowrank import (
    MAX_ORDER,
    RANK_TOLERANCE,
    compress_rows,
    is_count,
    numerical_rank,
    require_order,
    select_rank,
    stack_factors,
)
from ...core.storage import LazyRows, load, map_reduce, row_blocks

# The spare columns of a randomised sketch, and its most passes of power iteration.
_OVERSAMPLING = 20
_POWER_PASSES = 2
# The rank to try first, where ``svd_rank`` is a fraction of the energy.
_FIRST_RANK = 32


@dataclass(frozen=True)
class PodModes:
    """The leading modes of some rows.

    Attributes:
        vectors: The orthonormal modes, shape (n_features, rank).
        singular_values: All that were computed, which may be more than the rank.
        energy: The sum of squares of the data, including what the modes leave out.
    """

    vectors: Array
    singular_values: Array
    energy: float


def _read(block: Any, first_row: int) -> Array:
    """Load a block, and refuse it if it holds NaN or infinity."""
    rows = load(block)
    require_finite(rows, "x", first_row)
    return rows


def _sketch(block: Any, first_row: int, index: int, size: int, seed: Any) -> Array:
    """Form ``size`` random combinations of a block's rows, as columns."""
    rows = _read(block, first_row)
    mix = np.random.default_rng([seed, index]).standard_normal((len(rows), size))
    return rows.T @ mix


def _power_step(block: Any, vectors: Array) -> Array:
    """Compute one block's term of a power iteration on ``vectors``."""
    rows = load(block)
    return rows.T @ (rows @ vectors.conj()).conj()


def _project_block(block: Any, vectors: Array) -> tuple[Array, float]:
    """Return a factor of a block's coordinates in ``vectors``, and its energy."""
    rows = load(block)
    return compress_rows(rows @ vectors.conj()), sum_of_squares(rows)


def _merge_projected(a: tuple[Array, float], b: tuple[Array, float]) -> Any:
    return stack_factors(a[0], b[0]), a[1] + b[1]


def _randomized_svd(blocks: list[tuple[Any, int]], size: int, seed: int) -> PodModes:
    """Find ``size`` modes by randomised subspace iteration.

    The method is that of Halko, Martinsson and Tropp (2011). Each of the ``blocks``
    comes with the index of its first row.
    """
    jobs = [(*block, index, size, seed) for index, block in enumerate(blocks)]
    vectors = np.linalg.qr(map_reduce(_sketch, jobs, operator.add))[0]
    for remaining in range(_POWER_PASSES, -1, -1):
        factor, energy = map_reduce(
            _project_block, [(block, vectors) for block, _ in blocks], _merge_projected
        )
        _, values, rotation = np.linalg.svd(factor, full_matrices=False)
        vectors = vectors @ rotation.T
        # A sketch that has rank to spare already holds the whole row space.
        if not remaining or numerical_rank(values) < size:
            break
        image = map_reduce(
            _power_step, [(block, vectors) for block, _ in blocks], operator.add
        )
        vectors = np.linalg.qr(image)[0]
    return PodModes(vectors, values, energy)


def blocked_pod(arrays: list[Any], svd_rank: float, seed: int = 0) -> PodModes:
    """Find the leading POD modes of some arrays of rows, without loading them whole.

    Up to ``MAX_ORDER`` columns, the modes are exact: they come from the SVD of a QR
    factor. Wider data takes a randomised SVD, whose rank doubles until it is enough.

    Args:
        arrays: Arrays of shape (n_rows, n_features), in memory or stored.
        svd_rank: The rule of truncation, as in ``StableLSI``.
        seed: The seed of the randomised SVD.
    """
    shape = (sum(map(len, arrays)), arrays[0].shape[1])
    narrow = shape[1] <= MAX_ORDER
    blocks = [
        (array[rows], rows.start)
        for array in arrays
        for rows in row_blocks(array, len(array), 4 * shape[1] if narrow else 16)
    ]
    if narrow:
        factor = map_reduce(
            lambda *job: compress_rows(_read(*job)), blocks, stack_factors
        )
        _, values, right = np.linalg.svd(factor, full_matrices=False)
        found = PodModes(right.T, values, sum_of_squares(values))
        rank = select_rank(values, shape, svd_rank)
    elif svd_rank == 0:
        raise ValueError(
            "svd_rank=0 takes the median of all singular values, which needs all the "
            f"data in memory and at most {MAX_ORDER} rows or columns; x has shape "
            f"{shape}. Give svd_rank as a rank or as a fraction of the energy."
        )
    else:
        wanted = int(svd_rank) if is_count(svd_rank) else _FIRST_RANK
        while True:
            size = min(wanted + _OVERSAMPLING, *shape)
            found = _randomized_svd(blocks, size, seed)
            values = found.singular_values
            rank = select_rank(values, shape, svd_rank, found.energy)
            if min(rank, numerical_rank(values)) <= wanted or size == min(shape):
                break
            require_order(wanted + 1)
            wanted = min(2 * wanted, MAX_ORDER)
    rank = max(1, numerical_rank(values[:rank]))
    return PodModes(found.vectors[:, :rank].copy(), values, found.energy)


def _project_out(axes: Array, rows: Array) -> Array:
    """Remove from each row its component along the orthonormal ``axes``."""
    require_finite(rows, "x")
    return rows - rows @ axes.conj() @ axes.T


def modes_beside(
    arrays: list[Any],
    weights: Array,
    svd_rank: float,
    modes: Callable[[list[Any], float], PodModes],
) -> PodModes:
    """Find POD modes whose span includes some given linear functionals.

    A state keeps the value of ``weights @ x`` when it is projected on the result.

    Args:
        arrays: Arrays of shape (n_rows, n_features).
        weights: The functionals, shape (count, n_features).
        svd_rank: The rule of truncation. A rank includes those ``count`` directions.
        modes: Computes the POD of some arrays under a rule of truncation.

    Returns:
        The leading modes of what the functionals miss, followed by their own span.
    """
    count, width = weights.shape
    axes = np.linalg.qr(weights.conj().T)[0]
    if is_count(svd_rank) and svd_rank <= count < width:
        raise ValueError(
            f"The {count} invariant(s) take as many directions, so a rank of "
            f"svd_rank={svd_rank} leaves none to move. Raise it."
        )
    rest = [LazyRows(array, partial(_project_out, axes), 0, width) for array in arrays]
    found = modes(rest, max(svd_rank - count, 1) if is_count(svd_rank) else svd_rank)
    jobs = [(a[rows], axes) for a in arrays for rows in row_blocks(a, len(a))]
    sizes = np.linalg.norm(
        map_reduce(_project_block, jobs, _merge_projected)[0], axis=0
    )
    rank, values = found.vectors.shape[1], found.singular_values
    rank = int((values[:rank] > RANK_TOLERANCE * sizes.max()).sum())
    both = np.linalg.qr(np.hstack([axes, found.vectors[:, :rank]]))[0]
    values = np.r_[values[:rank], sizes, values[rank:]][
        : max(len(values), rank + count)
    ]
    vectors = np.roll(both, -count, axis=1)
    return PodModes(vectors, values, found.energy + sum_of_squares(sizes))
