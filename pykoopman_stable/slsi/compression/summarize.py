"""Reduce the one-step loss to a small factor, in one pass over the data."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import EPS, Array, sum_of_squares
from ...core.checks import require_finite
from ...core.factors import compress_rows, fast_factor, householder_factor
from ...core.propagation import held_inputs
from ...core.runs import Form, Record, Run, target_name, thinned
from ...core.storage import fold, load, row_blocks
from ...core.summary import Summary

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


def merge(first: Summary, second: Summary, slack: int = 1) -> Summary:
    """The summary of two sets of data together.

    Its factor may keep ``slack`` rows a column, which spares a QR for each short run.
    """
    ends = np.vstack([first.ends, second.ends])
    rows = np.vstack([first.factor, second.factor])
    return Summary(
        rows if len(rows) <= slack * rows.shape[1] else compress_rows(rows),
        np.vstack([compress_rows(ends[:-1]), ends[-1:]]),
        first.constant & second.constant,
        first.n_pairs + second.n_pairs,
        first.glimpse + second.glimpse if first.glimpse and second.glimpse else None,
        first.forgotten + second.forgotten,
    )


def _constant_columns(x: Array, y: Array, form: Form) -> Array:
    def unchanged(x: Array, y: Array) -> Array:
        change = y if form == "derivative" else y - x
        return np.asarray((abs(change) <= 4 * EPS * abs(x)).all(axis=0))

    constant = unchanged(x[:8], y[:8])
    constant[constant] = unchanged(x[:, constant], y[:, constant])
    return constant


def pair_rows(
    x: Array, y: Array | None, u: Array | None, form: Form, linear: bool, step: float
) -> tuple[Array, Array, Array]:
    """The drive, state and target of each pair. Derivatives are per step."""
    if y is None:
        x, y = x[:-1], x[1:]
    elif form == "derivative":
        y = y * step
    if u is None:
        return np.zeros((len(x), 0)), x, y
    return held_inputs(u, True) if linear else u[: len(x)], x, y


def _is_steady(factor: Array, drive: Array, x: Array, y: Array) -> bool:
    """Whether a few rows have the residual of all, so that none outweighs the rest."""
    size = len(factor) - y.shape[1]
    picks = slice(None, None, len(x) // 128)
    weights = np.linalg.solve(factor[:size, :size], factor[:size, size:])
    residual = np.hstack([drive[picks], x[picks]]) @ weights - y[picks]
    expected = sum_of_squares(factor[size:]) * len(residual) / len(x)
    return 0.85 * expected < sum_of_squares(residual) < 2 * expected


def _summarize_block(
    x: Any, y: Any, u: Any, form: Form, linear: bool, step: float, place: Any
) -> Summary:
    label, first_row, is_last, spans, forgetting, n_later = place
    names = ("x", target_name(form), "u")
    x, y, u = (None if array is None else load(array) for array in (x, y, u))
    drive, states, targets = pair_rows(x, y, u, form, linear, step)
    with np.errstate(all="ignore"):
        constant = _constant_columns(states, targets, form)
    factor, forgotten = None, 0.0
    if forgetting < 1:
        weights = forgetting ** np.arange(len(states))[::-1, None]
        drive, states, targets = (
            np.sqrt(weights) * a for a in (drive, states, targets)
        )
        forgotten = float((1 - weights).sum())
    elif len(states) >= max(2048, 4 * (states.shape[1] + drive.shape[1])):
        with np.errstate(all="ignore"):
            factor = fast_factor(drive, states, targets, x if y is None else None)
    is_steady = factor is not None and _is_steady(factor, drive, states, targets)
    if factor is None:
        # Finite Gram products would have proved the values finite.
        for name, array in zip(names, (x, y, u), strict=True):
            if array is not None:
                require_finite(array, name + label, first_row)
        factor = householder_factor(drive, states, targets)
    ends = x[-1:].copy() if is_last and y is None else x[:0].copy()
    block = Run(x, y, u, label=label, first_row=first_row)
    glimpse = None if spans is None else glimpse_of(block, spans, is_steady)
    found = Summary(factor, ends, constant, len(states), glimpse, forgotten)
    return found.faded(forgetting**n_later)


def summarize(
    record: Record, linear: bool, *, glimpsed: bool = False, forgetting: float = 1.0
) -> Summary:
    """Compress every run, block by block, refusing NaN and infinity.

    Each pair has ``forgetting`` times the weight of the next.
    """
    jobs, wanted, n_later = [], defaultdict(list), record.n_pairs
    for index, *span in thinned([len(run) for run in record.runs], GLIMPSED_ROWS):
        wanted[index].append(span)
    for index, run in enumerate(record.runs):
        n_pairs = record.pairs_in(run)
        overlap = int(record.form == "series")
        # Very wide rows compress only once there are more of them than columns.
        for rows in row_blocks(run.x, n_pairs, least=4 * record.n_features + 16):
            part = run.rows(rows.start, rows.stop + overlap)
            is_last = rows.stop == n_pairs and not run.goes_on
            cut = (
                np.clip(np.subtract(s, rows.start), 0, len(part)) for s in wanted[index]
            )
            spans = [(int(a), int(b)) for a, b in cut if b > a + overlap]
            n_later -= rows.stop - rows.start
            shown = spans if glimpsed else None
            place = run.label, part.first_row, is_last, shown, forgetting, n_later
            jobs.append(
                (part.x, part.y, part.u, record.form, linear, record.step, place)
            )
    found = fold(_summarize_block, jobs, partial(merge, slack=8))
    return replace(found, factor=compress_rows(found.factor))
