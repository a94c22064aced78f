"""Work on arrays that must not be loaded whole.

An array is *stored* if it is a memory map of a file, a Dask array, or one of this
module's lazy views of those. All of them can be sliced by rows without being read.
``load`` reads one, and ``map_reduce`` passes over the blocks of many. Arrays in memory
work everywhere too, so callers need not tell them apart.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import starmap
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, fill_masked
from .messages import import_optional

Result = TypeVar("Result")
# The numbers that are read at a time: 16 MB of float64.
_BLOCK_ENTRIES = 2**21


@dataclass(frozen=True)
class LazyRows:
    """A view of ``transform(source)`` that is computed only for the rows that are read.

    Attributes:
        lag: Row ``i`` of the view depends on rows ``i`` to ``i + lag`` of the source.
        width: The number of columns that ``transform`` returns.
    """

    source: Any
    transform: Callable[[Array], Array]
    lag: int
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def __len__(self) -> int:
        return len(self.source) - self.lag

    def __getitem__(self, rows: slice) -> "LazyRows":
        start, stop, _ = rows.indices(len(self))
        source = self.source[start : stop + self.lag]
        return LazyRows(source, self.transform, self.lag, self.width)


@dataclass(frozen=True)
class _ColumnStack:
    """Two arrays with equally many rows, which ``load`` puts side by side."""

    left: Any
    right: Any

    def __len__(self) -> int:
        return len(self.left)

    def __getitem__(self, rows: slice) -> "_ColumnStack":
        return _ColumnStack(self.left[rows], self.right[rows])


@dataclass(frozen=True)
class CachedRows:
    """A stored array, with some stretches that an earlier pass left in memory.

    Attributes:
        kept: Pairs of a stretch's first row and its rows.
    """

    source: Any
    kept: tuple[tuple[int, Array], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape)

    @property
    def dtype(self) -> Any:
        return self.source.dtype

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: slice) -> "CachedRows":
        start, stop, _ = rows.indices(len(self))
        cut = (
            (max(at - start, 0), part[max(start - at, 0) : max(stop - at, 0)])
            for at, part in self.kept
        )
        return CachedRows(self.source[rows], tuple(one for one in cut if len(one[1])))


def _cached_spans(array: Any) -> list[slice]:
    """List the slices of a view that ``CachedRows`` can supply without reading."""
    if isinstance(array, CachedRows):
        return [slice(at, at + len(part)) for at, part in array.kept]
    if isinstance(array, LazyRows):
        spans = (
            slice(s.start, s.stop - array.lag) for s in _cached_spans(array.source)
        )
        return [span for span in spans if span.stop > span.start]
    return _cached_spans(array.left) if isinstance(array, _ColumnStack) else []


def _sources(array: Any) -> list[Any]:
    """List the actual arrays beneath any lazy views."""
    if isinstance(array, _ColumnStack):
        return _sources(array.left) + _sources(array.right)
    return (
        _sources(array.source) if isinstance(array, LazyRows | CachedRows) else [array]
    )


def _max_width(array: Any) -> int:
    """Count the columns of a view or of its sources, whichever has more."""
    return int(max(1, array.shape[1], sum(part.shape[1] for part in _sources(array))))


def is_complex(array: Any) -> bool:
    """Whether any array beneath this view is complex. Nothing is read."""
    return any(source.dtype.kind == "c" for source in _sources(array))


def is_dask(array: Any) -> bool:
    """Whether any array beneath this view is a Dask array."""
    return any(hasattr(source, "__dask_graph__") for source in _sources(array))


def is_stored(array: Any) -> bool:
    """Whether the array lives on disk or on Dask's workers."""
    mapped = (s for s in _sources(array) if isinstance(s, np.memmap))
    return any(source.filename is not None for source in mapped) or is_dask(array)


def load(array: Any) -> Array:
    """Read an array or a view into memory, in double precision."""
    if isinstance(array, _ColumnStack):
        return np.hstack([load(array.left), load(array.right)])
    if isinstance(array, LazyRows):
        array = array.transform(load(array.source))
    elif isinstance(array, CachedRows):
        whole = [part for _, part in array.kept if len(part) == len(array)]
        return whole[0] if whole else load(array.source)
    elif is_dask(array):
        array = array.compute()
    return _as_contiguous(np.asarray(fill_masked(array)))


def _as_contiguous(rows: Array) -> Array:
    """Convert to double precision, and copy if no axis is contiguous.

    Products of strided arrays bypass BLAS, and take tens of times as long.
    """
    kind = complex if rows.dtype.kind == "c" else float
    is_packed = rows.itemsize in rows.strides and min(rows.strides) > 0
    return np.asarray(rows, kind, "K" if is_packed or not rows.ndim else "C")


def row_blocks(array: Any, n_rows: int, least: int = 16) -> list[slice]:
    """Slices of about 16 MB, and at least ``least`` rows, that cover ``n_rows``."""
    size = max(least, _BLOCK_ENTRIES // _max_width(array))
    return [slice(at, min(at + size, n_rows)) for at in range(0, n_rows, size)]


def _take(which: Array, rows: Array) -> Array:
    return rows[:, which]


def select_columns(array: Any, which: Array) -> Any:
    """Select columns by the mask ``which``. A stored array stays unread."""
    view = LazyRows(array, partial(_take, which), 0, int(which.sum()))
    return view if is_stored(array) else array[:, which]


def _affine(centre: Array, scale: Any, rows: Array) -> Array:
    return (rows - centre) / scale


def standardise_lazily(array: Any, centre: Array, scale: Any = 1.0) -> LazyRows:
    """Return a view of ``(array - centre) / scale``."""
    return LazyRows(array, partial(_affine, centre, scale), 0, len(centre))


def project(array: Any, vectors: Array) -> Any:
    """Return ``array @ vectors.conj()``, the coordinates in an orthonormal basis.

    ``vectors`` has shape (n, r). A stored array stays unread.
    """
    view = LazyRows(array, methodcaller("dot", vectors.conj()), 0, vectors.shape[1])
    return view if is_stored(array) else load(view)


def stack_columns(left: Any, right: Any) -> Any:
    """Put two arrays side by side. If either is stored, both stay unread."""
    if not (is_stored(left) or is_stored(right)):
        return np.hstack([load(left), load(right)])
    return LazyRows(
        _ColumnStack(left, right), np.asarray, 0, left.shape[1] + right.shape[1]
    )


def sample_spans(array: Any, n_arrays: int) -> list[slice]:
    """Choose eight evenly spread slices of an array, or all of a short one.

    The slices of ``n_arrays`` such arrays together fill about one block.
    """
    size = max(1, _BLOCK_ENTRIES // (8 * n_arrays * _max_width(array)))
    if len(array) <= 8 * size:
        return [slice(0, len(array))]
    starts = np.linspace(0, len(array) - size, 8).astype(int)
    return [slice(start, start + size) for start in starts]


def sample_rows(arrays: list[Any]) -> Array:
    """Stack rows that represent the arrays, and read as little as possible.

    These are all the rows of arrays in memory, and any cached rows of stored ones. If
    there are neither, the ``sample_spans`` are read.
    """
    parts = [load(array[span]) for array in arrays for span in _cached_spans(array)]
    parts += [load(array) for array in arrays if not is_stored(array)]
    parts = parts or [
        load(a[span]) for a in arrays for span in sample_spans(a, len(arrays))
    ]
    return parts[0] if len(parts) == 1 else np.vstack(parts)


def map_reduce(
    function: Callable[..., Result],
    jobs: Iterable[tuple[Any, ...]],
    merge: Callable[[Result, Result], Result],
) -> Result:
    """Call ``function`` on each job's arguments, and merge the results in order.

    Jobs that hold Dask arrays run on its scheduler and merge as a tree. Others run
    here, one at a time, so that one block is in memory.
    """
    jobs = list(jobs)
    if not any(is_dask(argument) for job in jobs for argument in job):
        # Merging in groups spares copying a large result for each small job.
        groups = (jobs[at : at + 16] for at in range(0, len(jobs), 16))
        return reduce(merge, (reduce(merge, starmap(function, g)) for g in groups))
    delayed = import_optional("dask").delayed

    def task(argument: Any) -> Any:
        if isinstance(argument, CachedRows):
            return argument.source
        if isinstance(argument, _ColumnStack):
            return delayed(_ColumnStack)(task(argument.left), task(argument.right))
        if not isinstance(argument, LazyRows):
            return argument
        return delayed(LazyRows)(
            task(argument.source), argument.transform, argument.lag, argument.width
        )

    level = [delayed(function)(*map(task, job)) for job in jobs]
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=False)
        level = [delayed(merge)(*pair) for pair in pairs] + level[len(level) // 2 * 2 :]
    return level[0].compute()
