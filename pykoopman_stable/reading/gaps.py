"""Leave out empty columns, and split runs at missing samples, in one pass."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import require_finite
from ..core.display import name_list
from ..core.errors import warn
from ..core.runs import Record, Run, target_name
from ..core.schema import Schema
from ..core.storage import (
    Remembered,
    columns_of,
    fold,
    is_complex,
    is_dask,
    load,
    row_blocks,
    sample_spans,
)


class AllMissing(ValueError):
    """No row is whole."""


@dataclass(frozen=True)
class _Block:
    """``gaps`` are the rows with a NaN outside the block's ``empty`` columns."""

    run: int
    name: str
    rows: slice
    empty: Array
    gaps: Array
    kept: list[tuple[int, Array]]


def _scan(
    block: Any, place: tuple[int, str, slice], label: str, wanted: list[slice]
) -> list[_Block]:
    values, rows = load(block), place[2]
    spans = [(max(s.start, rows.start), min(s.stop, rows.stop)) for s in wanted]
    kept = [
        (a, values[a - rows.start : b - rows.start].copy()) for a, b in spans if b > a
    ]
    empty, gaps = np.zeros(values.shape[1], bool), np.zeros(0, int)
    if not np.isfinite(values).all():
        missing = np.isnan(values)
        require_finite(np.where(missing, 0, values), label, rows.start)
        empty[:] = missing.all(axis=0)
        gaps = rows.start + np.flatnonzero(missing[:, ~empty].any(axis=1))
    return [_Block(*place, empty, gaps, kept)]


def _blocks(record: Record) -> list[_Block]:
    jobs = []
    shown = {"x": "x", "y": target_name(record.form), "u": "u"}
    for index, run in enumerate(record.runs):
        for name in shown.keys() & run.arrays().keys():
            array = getattr(run, name)
            # Reading a Dask chunk may be costly, so what is needed later is kept now.
            wanted = sample_spans(array, len(record.runs)) if is_dask(array) else []
            jobs += [
                (array[rows], (index, name, rows), shown[name] + run.label, wanted)
                for rows in row_blocks(array, len(array))
            ]
    jobs.sort(key=lambda job: (job[1][0], list(shown).index(job[1][1])))
    return fold(_scan, jobs, list.__add__) if jobs else []


def _left_out(record: Record, blocks: list[_Block], is_first: bool) -> Array:
    """The columns of ``x`` that are missing in every row of the first chunk."""
    present = record.schema.present
    none = np.zeros(record.n_features, bool)
    if not is_first:
        if present is not None and len(present) != len(none):
            raise ValueError(f"This chunk has {len(none)} columns, not {len(present)}.")
        return none if present is None else ~present
    states = [block.empty for block in blocks if block.name == "x"]
    empty = np.all(states, axis=0) if states else none
    return none if empty.all() else empty


def _cleaned(run: Run, blocks: list[_Block], left_out: Array) -> tuple[Run, list[int]]:
    """The run without the empty columns, and its missing rows."""
    missing = [np.zeros(0, int) if run.t is None else np.flatnonzero(np.isnan(run.t))]
    for block in blocks:
        lost = block.empty if block.name == "u" else block.empty & ~left_out
        whole = np.arange(block.rows.start, block.rows.stop)
        missing.append(whole if lost.any() else block.gaps)
    arrays = run.arrays()
    for name, array in run.arrays().items():
        if kept := [part for b in blocks if b.name == name for part in b.kept]:
            arrays[name] = array = Remembered(array, tuple(kept))
        if name in ("x", "y") and left_out.any():
            arrays[name] = columns_of(array, ~left_out)
    return replace(run, **arrays), np.unique(np.concatenate(missing)).tolist()


def _noting(schema: Schema, left_out: Array) -> Schema:
    """Record in the schema which columns are left out, and say so."""
    if not left_out.any():
        return schema
    if schema.states is not None and schema.layout is None:
        names = [repr(schema.states[i]) for i in np.flatnonzero(left_out)]
        warn(
            f"Column {name_list(names)} of x holds only NaN, so it is left out and "
            "comes back as NaN. If the file's lines end with a separator, read it "
            "with index_col=False."
        )
    return replace(schema, present=~left_out)


def with_holes(record: Record, *, is_first: bool = True) -> Record:
    """Load the runs with their NaN, without empty columns or rows that lack a time.

    A last row without an input is left out too, as a ``History`` needs one.
    """
    left_out, runs = _left_out(record, _blocks(record), is_first), []
    kind = complex if any(is_complex(run.x) for run in record.runs) else float
    for run in record.runs:
        run = run if run.u is None else run.rows(0, len(run.u))
        kept = slice(None) if run.t is None else ~np.isnan(run.t)
        arrays: dict[str, Any] = {
            name: load(array)[kept] for name, array in run.arrays().items()
        }
        arrays["x"] = np.ascontiguousarray(arrays["x"][:, ~left_out], kind)
        runs += [replace(run, **arrays)] * bool(len(arrays["x"]))
    if not runs:
        raise ValueError("x has no rows: there are too few samples to fit.")
    schema = _noting(record.schema, left_out) if is_first else record.schema
    return replace(record, runs=tuple(runs), schema=schema)


def split_at_gaps(record: Record, *, is_first: bool = True) -> Record:
    """Cut out rows that hold a NaN, so that no pair or delay spans one.

    Unless the record ``is_first``, its schema already say which columns are empty.
    """
    blocks, pieces, n_missing = _blocks(record), [], 0
    left_out = _left_out(record, blocks, is_first)
    by_run: list[list[_Block]] = [[] for _ in record.runs]
    for block in blocks:
        by_run[block.run].append(block)
    for whole, own in zip(record.runs, by_run, strict=True):
        run, missing = _cleaned(whole, own, left_out)
        n_missing += len(missing)
        for before, after in zip([-1, *missing], [*missing, len(run)], strict=True):
            if after > before + 1 or not len(run):
                pieces.append(run.rows(before + 1, after))
    if n_missing and not any(map(len, pieces)):
        raise AllMissing(
            f"Too few samples: all {n_missing} rows contain NaN. "
            "Drop any column that is mostly empty."
        )
    if n_missing:
        warn(
            f"Skipped {n_missing} missing sample(s): a row with NaN is a gap, and the "
            "samples on its two sides are fitted as separate runs."
        )
    schema = _noting(record.schema, left_out) if is_first else record.schema
    return replace(record, runs=tuple(pieces), schema=schema)
