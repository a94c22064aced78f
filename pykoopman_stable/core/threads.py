"""Keep the thread pools of numpy, scipy and torch from fighting over small work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_before: list[int] = []


@cache
def _pools(kind: str) -> list[Any]:
    """Find the loaded thread pools of one kind. The search is slow, so it is cached."""
    return list(ThreadpoolController().select(internal_api=kind).lib_controllers)


def _set_thread_counts(kind: str, counts: list[int] | None) -> list[int]:
    """Give each pool its count, or else one thread, and return those that they had."""
    pools = _pools(kind)
    before = [pool.get_num_threads() for pool in pools]
    for pool, old, new in zip(pools, before, counts or [1] * len(pools), strict=True):
        if old != new:
            pool.set_num_threads(new)
    return before


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit OpenBLAS to one thread within the block.

    The setting belongs to the process, and fits in several threads may overlap. So the
    last of them to finish restores it.
    """
    global _users, _before
    with _lock:
        if not _users:
            _before = _set_thread_counts("openblas", None)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set_thread_counts("openblas", _before)


@contextmanager
def one_openmp_thread() -> Iterator[None]:
    """Limit OpenMP to one thread within the block, for the calling thread only.

    This is for torch, whose idle threads spin and slow numpy down.
    """
    before = _set_thread_counts("openmp", None)
    try:
        yield
    finally:
        _set_thread_counts("openmp", before)
