"""Spread the seeds of a benchmark that times nothing over the cores."""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from functools import cache
from multiprocessing.pool import Pool
from typing import Any


@cache
def _pool() -> Pool:
    os.environ["OMP_NUM_THREADS"] = "1"
    return multiprocessing.get_context("spawn").Pool(
        None, warnings.simplefilter, ["ignore"]
    )


def over_seeds(function: Callable[..., Any], count: int, *arguments: Any) -> list[Any]:
    """``function(seed, *arguments)`` for each of the first seeds."""
    return _pool().starmap(function, [(seed, *arguments) for seed in range(count)], 1)
