"""Reduce the one-step loss to a small factor, in one pass over the data."""

from collections import defaultdict
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..model.arrays import EPS, Array, adjoint, triangular_factor
from ..model.checks import require_finite
from ..model.portable import portable
from ..model.propagation import held_inputs
from .glimpse import GLIMPSED_ROWS, Glimpse, glimpse_of
from .runs import Form, Record, Run, target_name, thinned
from .storage import fold, load, row_blocks
from .threads import one_blas_thread

# Gram products lose the square of the condition number: this keeps nine digits.
_MAX_GRAM_CONDITION = 1e7
_QR_ROWS = 1024
_NARROW = 256


@portable
@dataclass(frozen=True)
class Summary:
    """All that the one-step loss needs to know about the data.

    Attributes:
        factor: Few rows with the same Gram matrix as ``[drive, x, target]``.
        ends: The same for the last state of each run, which is in no ``x``. The
            last run's stays a row of its own, since a later chunk may continue it.
        constant: Mask of the features that never change within a run.
        n_pairs: How many rows ``factor`` stands for.
        glimpse: Some of the rows themselves, if they were asked for.
    """

    factor: Array
    ends: Array
    constant: Array
    n_pairs: int
    glimpse: Glimpse | None = None

    def split(self) -> list[Array]:
        """The drive, state and target columns of the factor."""
        n = len(self.constant)
        return np.split(self.factor, [-2 * n, -n], axis=1)

    def continued_from(self, state: Array) -> "Summary":
        """The summary, less the last run's end if new data starts from that."""
        if len(self.ends) and np.allclose(self.ends[-1], state, 1e-9, 0):
            return replace(self, ends=self.ends[:-1])
        return self


def compress_rows(rows: Array) -> Array:
    """At most as many rows as columns, with the same Gram matrix."""
    width = rows.shape[1]
    if len(rows) <= width:
        return rows
    if len(rows) <= 2 * width <= 2 * _NARROW:
        # Waking scipy's thread pool would slow numpy's next products.
        return triangular_factor(rows)
    # The recursive QR is several times faster than numpy's on tall blocks.
    (geqrt,) = get_lapack_funcs(("geqrt",), (rows,))
    return np.triu(geqrt(min(width, 32), rows)[0][:width])


def stack_factors(first: Array, second: Array) -> Array:
    return compress_rows(np.vstack([first, second]))


def merge(first: Summary, second: Summary) -> Summary:
    """The summary of two sets of data together."""
    ends = np.vstack([first.ends, second.ends])
    return Summary(
        stack_factors(first.factor, second.factor),
        np.vstack([compress_rows(ends[:-1]), ends[-1:]]),
        first.constant & second.constant,
        first.n_pairs + second.n_pairs,
        first.glimpse + second.glimpse if first.glimpse and second.glimpse else None,
    )


def _householder_factor(*columns: Array) -> Array:
    width = sum(part.shape[1] for part in columns)
    size = max(_QR_ROWS, 8 * width)
    with one_blas_thread() if width <= _NARROW else nullcontext():
        factors = [
            compress_rows(np.hstack([part[at : at + size] for part in columns]))
            for at in range(0, len(columns[0]), size)
        ]
        return compress_rows(np.vstack(factors)) if len(factors) > 1 else factors[0]


def _gram(left: Array, right: Array) -> Array:
    return (left.conj() if np.iscomplexobj(left) else left).T @ right


def _gram_factor(drive: Array, x: Array, y: Array, shifted: bool) -> Array | None:
    """The factor from Gram products, or None where that would cost accuracy."""
    xx, dx = _gram(x, x), _gram(drive, x)
    gram = np.block([[_gram(drive, drive), dx], [adjoint(dx), xx]])
    scale = np.sqrt(gram.diagonal().real)
    if not (np.isfinite(gram).all() and scale.min() > 1e-140):
        return None
    spectrum = np.linalg.eigvalsh(gram / np.outer(scale, scale))
    if spectrum[0] * _MAX_GRAM_CONDITION < spectrum[-1]:
        return None
    head = adjoint(np.linalg.cholesky(gram / np.outer(scale, scale)))
    cross = np.vstack([_gram(drive, y), _gram(x, y)]) / scale[:, None]
    cross = np.linalg.solve(adjoint(head), cross)
    # A shifted copy of x differs from it by one row at each end.
    yy = xx - _gram(x[:1], x[:1]) + _gram(y[-1:], y[-1:]) if shifted else _gram(y, y)
    if not np.isfinite(yy).all():
        return None
    leftover = yy - _gram(cross, cross)
    if leftover.trace().real < 1e-8 * (yy + xx * shifted).trace().real:
        # A close fit cancels in that difference, so form its residual.
        weights = np.linalg.solve(head, cross) / scale[:, None]
        residual = x @ weights[drive.shape[1] :]
        residual -= y
        if drive.size:
            residual += drive @ weights[: drive.shape[1]]
        leftover = _gram(residual, residual)
    size = np.sqrt(np.maximum(yy.diagonal().real, 1e-280))
    values, vectors = np.linalg.eigh(leftover / np.outer(size, size))
    tail = np.sqrt(np.maximum(values, 0))[:, None] * adjoint(vectors) * size
    return np.block([[head * scale, cross], [np.zeros((len(tail), len(head))), tail]])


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


def _summarize_block(
    x: Any, y: Any, u: Any, form: Form, linear: bool, step: float, place: Any
) -> Summary:
    label, first_row, is_last, spans = place
    names = ("x", target_name(form), "u")
    x, y, u = (None if array is None else load(array) for array in (x, y, u))
    drive, states, targets = pair_rows(x, y, u, form, linear, step)
    factor = None
    if len(states) >= max(2048, 4 * (states.shape[1] + drive.shape[1])):
        with np.errstate(all="ignore"):
            factor = _gram_factor(drive, states, targets, y is None)
    if factor is None:
        # Finite Gram products would have proved the values finite.
        for name, array in zip(names, (x, y, u), strict=True):
            if array is not None:
                require_finite(array, name + label, first_row)
        factor = _householder_factor(drive, states, targets)
    ends = x[-1:].copy() if is_last and y is None else x[:0].copy()
    block = Run(x, y, u, label=label, first_row=first_row)
    glimpse = None if spans is None else glimpse_of(block, spans)
    constant = _constant_columns(states, targets, form)
    return Summary(factor, ends, constant, len(states), glimpse)


def summarize(record: Record, linear: bool, *, glimpsed: bool = False) -> Summary:
    """Compress every run, block by block, refusing NaN and infinity."""
    jobs, wanted = [], defaultdict(list)
    for index, *span in thinned([len(run) for run in record.runs], GLIMPSED_ROWS):
        wanted[index].append(span)
    for index, run in enumerate(record.runs):
        n_pairs, overlap = record.pairs_in(run), int(record.form == "series")
        # Very wide rows compress only once there are more of them than columns.
        for rows in row_blocks(run.x, n_pairs, least=4 * record.n_features + 16):
            part = run.rows(rows.start, rows.stop + overlap)
            is_last = rows.stop == n_pairs and not run.goes_on
            cut = (
                np.clip(np.subtract(s, rows.start), 0, len(part)) for s in wanted[index]
            )
            spans = [(int(a), int(b)) for a, b in cut if b > a + overlap]
            place = (run.label, part.first_row, is_last, spans if glimpsed else None)
            jobs.append(
                (part.x, part.y, part.u, record.form, linear, record.step, place)
            )
    return fold(_summarize_block, jobs, merge)
