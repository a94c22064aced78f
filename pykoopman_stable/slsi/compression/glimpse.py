"""A few rows of a record, kept while it is read, for the diagnosis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.runs import Run

GLIMPSED_ROWS = 2048
_JUMPS = 8


@dataclass(frozen=True)
class Glimpse:
    """Spread ``stretches``, and the largest ``jumps`` between rows, by size."""

    stretches: list[Run]
    jumps: list[tuple[float, Run]]

    def __add__(self, other: "Glimpse") -> "Glimpse":
        jumps = sorted(self.jumps + other.jumps, key=lambda jump: -jump[0])
        return Glimpse(self.stretches + other.stretches, jumps[:_JUMPS])


def _copied(run: Run) -> Run:
    """Apart from its block, which can then be freed."""
    copies: dict[str, Any] = {name: np.array(a) for name, a in run.arrays().items()}
    return replace(run, **copies)


def _mixed(rows: Array) -> Array:
    """One number a row, in which a wild entry of any column shows."""
    return rows @ (1.5 + np.cos(np.arange(rows.shape[1]) ** 2))


def glimpse_of(block: Run, spans: list[tuple[int, int]], is_steady: bool) -> Glimpse:
    """The ``spans`` of a block in memory, and any jumps that they may not hold."""
    if spans == [(0, len(block))]:
        return Glimpse([block], [])
    stretches = [_copied(block.rows(*span)) for span in spans]
    if is_steady:
        return Glimpse(stretches, [])
    is_series, line = block.y is None, _mixed(block.x)
    sizes = abs(np.diff(line) if is_series else _mixed(block.y) - line)
    rows = np.argpartition(-sizes, min(_JUMPS, len(sizes)) - 1)[:_JUMPS]
    jumps = [(sizes[k], _copied(block.rows(k, k + 1 + is_series))) for k in rows]
    return Glimpse(stretches, jumps)
