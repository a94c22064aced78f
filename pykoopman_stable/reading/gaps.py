"""Find missing values in the runs of a record, and remove the empty columns.

A column of ``x`` that is NaN throughout, such as a masked point of a field, is left out
of the model. Any other NaN makes its row a *gap*. ``split_at_gaps`` cuts the runs
there, and ``load_with_holes`` keeps the NaN for a model that fills them. Both find them
in one pass over blocks of rows.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import require_finite
from ..core.messages import format_names, warn
from ..core.runs import Record, Run, target_name
from ..core.schema import Schema
from ..core.storage import (
    CachedRows,
    is_complex,
    is_dask,
    load,
    map_reduce,
    row_blocks,
    sample_spans,
    select_columns,
)


class AllRowsMissingError(ValueError):
    """Every row has a missing value, so that nothing is left after cutting the gaps."""


@dataclass(frozen=True)
class _ScannedRows:
    """Where a block of rows lies in a record.

    Attributes:
        run: The number of its run.
        name: The run's array that it is part of: ``"x"``, ``"y"`` or ``"u"``.
        rows: Its rows in that array.
    """

    run: int
    name: str
    rows: slice


@dataclass(frozen=True)
class _BlockScan:
    """What is missing in one block. Rows are numbered from the start of the run.

    Attributes:
        empty_columns: A mask of the columns that are NaN throughout the block.
        gap_rows: The rows that have a NaN in any other column.
        samples: Stretches that were copied for later use, each after its first row.
    """

    place: _ScannedRows
    empty_columns: Array
    gap_rows: Array
    samples: list[tuple[int, Array]]


def split_at_gaps(record: Record, *, is_first: bool = True) -> Record:
    """Cut out the rows with a missing value or time, and warn of them.

    The rows on the two sides of a gap become separate runs, so that no pair of samples
    and no delay spans it. Stored arrays are read once, and stay stored.

    Args:
        is_first: Whether these are the first data of a fit, which decide which columns
            are empty. If not, the record's schema says so.

    Raises:
        AllRowsMissingError: If no row is left.
    """
    scans = _scan_record(record)
    left_out = _find_empty_columns(record, scans, is_first)
    scans_by_run: list[list[_BlockScan]] = [[] for _ in record.runs]
    for scan in scans:
        scans_by_run[scan.place.run].append(scan)
    pieces, n_missing = [], 0
    for whole, own_scans in zip(record.runs, scans_by_run, strict=True):
        missing = _find_gap_rows(whole, own_scans, left_out)
        n_missing += len(missing)
        run = _drop_columns(_attach_samples(whole, own_scans), left_out)
        for before, after in pairwise([-1, *missing, len(run)]):
            if after > before + 1 or not len(run):
                pieces.append(run.rows(before + 1, after))
    if n_missing and not any(map(len, pieces)):
        raise AllRowsMissingError(
            f"Too few samples: all {n_missing} rows contain NaN. "
            "Drop any column that is mostly empty."
        )
    if n_missing:
        warn(
            f"Skipped {n_missing} missing sample(s): a row with NaN is a gap, and the "
            "samples on its two sides are fitted as separate runs.",
            topic="gaps",
        )
    schema = _note_empty_columns(record.schema, left_out) if is_first else record.schema
    return replace(record, runs=tuple(pieces), schema=schema)


def load_with_holes(record: Record, *, is_first: bool = True) -> Record:
    """Load the runs into memory, and keep their missing cells as NaN.

    Empty columns of ``x`` are left out, and so are rows without a time. If ``u`` is one
    row short, the last row goes too, because a ``History`` needs an input at each row.
    ``is_first`` is as in ``split_at_gaps``.
    """
    left_out = _find_empty_columns(record, _scan_record(record), is_first)
    dtype = complex if any(is_complex(run.x) for run in record.runs) else float
    runs = []
    for run in record.runs:
        run = run if run.u is None else run.rows(0, len(run.u))
        kept = slice(None) if run.t is None else ~np.isnan(run.t)
        arrays: dict[str, Any] = {
            name: load(array)[kept] for name, array in run.arrays().items()
        }
        arrays["x"] = np.ascontiguousarray(arrays["x"][:, ~left_out], dtype)
        if len(arrays["x"]):
            runs.append(replace(run, **arrays))
    if not runs:
        raise ValueError("x has no rows: there are too few samples to fit.")
    schema = _note_empty_columns(record.schema, left_out) if is_first else record.schema
    return replace(record, runs=tuple(runs), schema=schema)


def _scan_record(record: Record) -> list[_BlockScan]:
    """Scan every block of ``x``, ``y`` and ``u``, run by run. Infinity is refused."""
    jobs = []
    arguments = {"x": "x", "y": target_name(record.form), "u": "u"}
    for number, run in enumerate(record.runs):
        for name, argument in arguments.items():
            array = getattr(run, name)
            if array is None:
                continue
            # Reading a Dask chunk may be costly, so what is needed later is kept now.
            spans = sample_spans(array, len(record.runs)) if is_dask(array) else []
            for rows in row_blocks(array, len(array)):
                place = _ScannedRows(number, name, rows)
                jobs.append((array[rows], place, argument + run.label, spans))
    return map_reduce(_scan_block, jobs, list.__add__) if jobs else []


def _scan_block(
    block: Any, place: _ScannedRows, label: str, spans: list[slice]
) -> list[_BlockScan]:
    """Load one block and find its NaN. The result is a list, for ``fold`` to join.

    Args:
        label: What an error calls the block's array.
        spans: Stretches of the run, whose rows in this block are kept as samples.
    """
    values, first_row = load(block), place.rows.start
    samples = []
    for span in spans:
        start, stop = max(span.start, first_row), min(span.stop, place.rows.stop)
        if stop > start:
            samples.append((start, values[start - first_row : stop - first_row].copy()))
    empty_columns, gap_rows = np.zeros(values.shape[1], bool), np.zeros(0, int)
    if not np.isfinite(values).all():
        missing = np.isnan(values)
        require_finite(np.where(missing, 0, values), label, first_row)
        empty_columns[:] = missing.all(axis=0)
        gap_rows = first_row + np.flatnonzero(missing[:, ~empty_columns].any(axis=1))
    return [_BlockScan(place, empty_columns, gap_rows, samples)]


def _find_empty_columns(
    record: Record, scans: list[_BlockScan], is_first: bool
) -> Array:
    """Mask the columns of ``x`` that are NaN throughout the first data, shape (n,).

    If all of them are, none is masked, so that the rows are reported as missing.
    """
    none = np.zeros(record.n_features, bool)
    if not is_first:
        present = record.schema.present
        if present is not None and len(present) != len(none):
            raise ValueError(f"This chunk has {len(none)} columns, not {len(present)}.")
        return none if present is None else ~present
    by_block = [scan.empty_columns for scan in scans if scan.place.name == "x"]
    empty = np.all(by_block, axis=0) if by_block else none
    return none if empty.all() else empty


def _find_gap_rows(run: Run, scans: list[_BlockScan], left_out: Array) -> list[int]:
    """List, in order, the rows that lack their time or a value that the model needs."""
    missing = [np.zeros(0, int) if run.t is None else np.flatnonzero(np.isnan(run.t))]
    for scan in scans:
        place, empty = scan.place, scan.empty_columns
        needed_but_empty = empty if place.name == "u" else empty & ~left_out
        if needed_but_empty.any():
            missing.append(np.arange(place.rows.start, place.rows.stop))
        else:
            missing.append(scan.gap_rows)
    return np.unique(np.concatenate(missing)).tolist()


def _attach_samples(run: Run, scans: list[_BlockScan]) -> Run:
    """Let the run's Dask arrays remember the stretches that the scan kept of them."""
    remembered: dict[str, Any] = {}
    for name, array in run.arrays().items():
        own_scans = (scan for scan in scans if scan.place.name == name)
        if samples := tuple(sample for scan in own_scans for sample in scan.samples):
            remembered[name] = CachedRows(array, samples)
    return replace(run, **remembered)


def _drop_columns(run: Run, left_out: Array) -> Run:
    """Remove the masked columns from ``x`` and ``y``. Stored arrays stay stored."""
    if not left_out.any():
        return run
    y = None if run.y is None else select_columns(run.y, ~left_out)
    return replace(run, x=select_columns(run.x, ~left_out), y=y)


def _note_empty_columns(schema: Schema, left_out: Array) -> Schema:
    """Record in the schema which columns are left out.

    Named columns of a table get a warning. In an array or an xarray, empty columns are
    taken for a mask, and get none.
    """
    if not left_out.any():
        return schema
    if schema.states is not None and schema.layout is None:
        names = [repr(schema.states[i]) for i in np.flatnonzero(left_out)]
        warn(
            f"Column {format_names(names)} of x holds only NaN, so it is left out and "
            "comes back as NaN. If the file's lines end with a separator, read it "
            "with index_col=False."
        )
    return replace(schema, present=~left_out)
