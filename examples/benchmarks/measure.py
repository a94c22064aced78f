"""Time a call, and find the memory it takes."""

import ctypes
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psutil


@dataclass(frozen=True)
class Measurement:
    result: Any
    seconds: float
    megabytes: float


def heap_bytes() -> int:
    """Resident memory, less the pages of mapped files."""
    memory = psutil.Process().memory_info()
    return memory.rss - getattr(memory, "shared", 0)


@contextmanager
def _peak_heap(peaks: list[int]) -> Iterator[None]:
    gc.collect()
    if sys.platform == "linux":
        # Freed pages that the allocator still holds would hide new allocations.
        ctypes.CDLL(None).malloc_trim(0)
    done, start = threading.Event(), heap_bytes()

    def watch() -> None:
        while not done.wait(0.01):
            peaks.append(heap_bytes() - start)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def measure(call: Callable[[], Any], calls: int = 5) -> Measurement:
    """The best of some calls, or the only one if it takes over five seconds."""
    peaks = [0]
    with _peak_heap(peaks):
        start = time.perf_counter()
        result = call()
    times = [time.perf_counter() - start]
    for _ in range(calls - 1 if times[0] < 5 else 0):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return Measurement(result, min(times), max(peaks) / 1e6)
