"""Reduce the one-step loss to a small factor, in one pass over the data.

That loss depends on the rows ``[drive, state, target]`` only through their Gram matrix.
Each block of rows is therefore replaced by a QR or Cholesky factor, and the factors are
merged. The same pass can keep a few of the rows for the diagnosis.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import EPS, Array, sum_of_squares
from ...core.checks import require_finite
from ...core.lowrank import cholesky_qr_factor, compress_rows, householder_factor
from ...core.propagation import held_inputs
from ...core.runs import Form, Record, Run, spread_stretches, target_name
from ...core.storage import load, map_reduce, row_blocks
from ...core.summary import Summary

# How many rows, and how many of the largest jumps, are kept for the diagnosis.
GLIMPSED_ROWS = 2048
_MOST_JUMPS = 8
# With fewer rows in a block, Householder QR is fast enough.
_LEAST_GRAM_ROWS = 2048


@dataclass(frozen=True)
class Glimpse:
    """A sample of a record's rows, so that the diagnosis need not read it again.

    Attributes:
        stretches: Runs of consecutive rows, spread over the record.
        jumps: The pairs that change the most, each with the size of its change. A wild
            value shows among them even if no stretch holds it.
    """

    stretches: list[Run]
    jumps: list[tuple[float, Run]]

    def __add__(self, other: "Glimpse") -> "Glimpse":
        jumps = sorted(self.jumps + other.jumps, key=lambda jump: -jump[0])
        return Glimpse(self.stretches + other.stretches, jumps[:_MOST_JUMPS])


def _copy_run(run: Run) -> Run:
    """Copy a run's arrays, so that the block that they view can be freed."""
    copies: dict[str, Any] = {name: np.array(a) for name, a in run.arrays().items()}
    return replace(run, **copies)


def _mix_columns(rows: Array) -> Array:
    """Mix each row into one number, in which a wild entry of any column shows."""
    return rows @ (1.5 + np.cos(np.arange(rows.shape[1]) ** 2))


def take_glimpse(block: Run, spans: list[tuple[int, int]], is_steady: bool) -> Glimpse:
    """Keep the rows ``(start, stop)`` of each span of a block, and its largest jumps.

    No jumps are sought if the span is the whole block, or if ``is_steady`` says that
    the block has no outlier.
    """
    if spans == [(0, len(block))]:
        return Glimpse([block], [])
    stretches = [_copy_run(block.rows(*span)) for span in spans]
    if is_steady:
        return Glimpse(stretches, [])
    is_series, line = block.y is None, _mix_columns(block.x)
    sizes = abs(np.diff(line) if is_series else _mix_columns(block.y) - line)
    rows = np.argpartition(-sizes, min(_MOST_JUMPS, len(sizes)) - 1)[:_MOST_JUMPS]
    pair_length = 2 if is_series else 1
    jumps = [(sizes[k], _copy_run(block.rows(k, k + pair_length))) for k in rows]
    return Glimpse(stretches, jumps)


def merge(first: Summary, second: Summary, slack: int = 1) -> Summary:
    """Combine the summaries of two sets of data.

    The factor may keep ``slack`` rows for each column before it is compressed, which
    spares a QR factorisation for each short run.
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
    """Mark the columns that no pair changes by more than rounding."""

    def unchanged(x: Array, y: Array) -> Array:
        change = y if form == "derivative" else y - x
        return np.asarray((abs(change) <= 4 * EPS * abs(x)).all(axis=0))

    # A few rows rule out most columns cheaply.
    constant = unchanged(x[:8], y[:8])
    constant[constant] = unchanged(x[:, constant], y[:, constant])
    return constant


def pair_rows(
    x: Array, y: Array | None, u: Array | None, form: Form, linear: bool, step: float
) -> tuple[Array, Array, Array]:
    """Arrange one run as the rows of a one-step regression.

    Args:
        x, y, u: The arrays of a run in memory. ``y`` is None for a time series.
        linear: Whether the drive includes the change of the inputs over each step.
        step: The unit of time, by which derivatives are multiplied.

    Returns:
        The drive, the state and the target, each with a row for each pair.
    """
    if y is None:
        x, y = x[:-1], x[1:]
    elif form == "derivative":
        y = y * step
    if u is None:
        return np.zeros((len(x), 0)), x, y
    return held_inputs(u, True) if linear else u[: len(x)], x, y


def _is_steady(factor: Array, drive: Array, x: Array, y: Array) -> bool:
    """Test whether a sample of about 128 rows has the mean residual of all the rows.

    If so, no single row outweighs the rest, and the block has no outlier to keep.
    """
    size = len(factor) - y.shape[1]
    picks = slice(None, None, len(x) // 128)
    weights = np.linalg.solve(factor[:size, :size], factor[:size, size:])
    residual = np.hstack([drive[picks], x[picks]]) @ weights - y[picks]
    expected = sum_of_squares(factor[size:]) * len(residual) / len(x)
    return 0.85 * expected < sum_of_squares(residual) < 2 * expected


@dataclass(frozen=True)
class _BlockPlace:
    """Where a block lies in its record.

    Attributes:
        label, first_row: Its run and its row there, for error messages.
        ends_run: Whether it holds the last state of its run.
        spans: Its rows to keep for the diagnosis; None if no glimpse is wanted.
        n_later: How many pairs of the record come after it.
    """

    label: str
    first_row: int
    ends_run: bool
    spans: list[tuple[int, int]] | None
    n_later: int


def _summarize_block(
    x: Any,
    y: Any,
    u: Any,
    form: Form,
    linear: bool,
    step: float,
    forgetting: float,
    place: _BlockPlace,
) -> Summary:
    """Load one block of a run and compress its pairs.

    Long blocks use Gram products where those are accurate, and others Householder QR.
    """
    label, first_row, spans = place.label, place.first_row, place.spans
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
    elif len(states) >= max(_LEAST_GRAM_ROWS, 4 * (states.shape[1] + drive.shape[1])):
        with np.errstate(all="ignore"):
            factor = cholesky_qr_factor(
                drive, states, targets, x if y is None else None
            )
    is_steady = factor is not None and _is_steady(factor, drive, states, targets)
    if factor is None:
        # Finite Gram products would have proved the values finite.
        for name, array in zip(names, (x, y, u), strict=True):
            if array is not None:
                require_finite(array, name + label, first_row)
        factor = householder_factor(drive, states, targets)
    ends = x[-1:].copy() if place.ends_run and y is None else x[:0].copy()
    block = Run(x, y, u, label=label, first_row=first_row)
    glimpse = None if spans is None else take_glimpse(block, spans, is_steady)
    found = Summary(factor, ends, constant, len(states), glimpse, forgotten)
    return found.faded(forgetting**place.n_later)


def summarize(
    record: Record, linear: bool, *, glimpsed: bool = False, forgetting: float = 1.0
) -> Summary:
    """Compress every run of a record, block by block.

    Args:
        linear: Whether the drive includes the change of the inputs over each step.
        glimpsed: Whether to keep a ``Glimpse`` of the rows.
        forgetting: The weight of each pair, relative to that of the next.

    Raises:
        ValueError: If the data holds NaN or infinity.
    """
    jobs, wanted, n_later = [], defaultdict(list), record.n_pairs
    settings = record.form, linear, record.step, forgetting
    for index, *span in spread_stretches(
        [len(run) for run in record.runs], GLIMPSED_ROWS
    ):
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
            place = _BlockPlace(
                label=run.label,
                first_row=part.first_row,
                ends_run=is_last,
                spans=spans if glimpsed else None,
                n_later=n_later,
            )
            jobs.append((part.x, part.y, part.u, *settings, place))
    found = map_reduce(_summarize_block, jobs, partial(merge, slack=8))
    return replace(found, factor=compress_rows(found.factor))
