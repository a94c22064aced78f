"""Lengthen the horizon in stages, which keeps a descent in its basin."""

from collections.abc import Callable
from typing import TypeVar

Estimate = TypeVar("Estimate")
_RATIO = 4


def climb(
    start: Estimate,
    length: int,
    descend: Callable[[int, Estimate], Estimate],
    known: dict[int, Estimate] | None = None,
) -> Estimate:
    """Fit windows of 1, 4, 16, ... steps in turn, to get a start for ``length`` steps.

    ``known`` holds the fits of the stages that are done, and gains the new ones.
    """
    known, stage = {} if known is None else known, 1
    while 1.5 * stage < length:
        if stage not in known:
            known[stage] = descend(stage, start)
        start, stage = known[stage], stage * _RATIO
    return start


Horizon = int | str
