"""Split runs at missing samples."""

import numpy as np

from ..data.runs import Record, Run, target_name
from ..data.storage import fold, load, row_blocks
from ..model.arrays import Array
from ..model.checks import require_finite
from ..model.errors import warn


def _missing_in_block(block: Array, name: str, first_row: int) -> list[Array]:
    block = load(block)
    if np.isfinite(block).all():
        return []
    missing = np.isnan(block)
    require_finite(np.where(missing, 0, block), name, first_row)
    return [first_row + np.flatnonzero(missing.any(axis=1))]


def _missing_rows(run: Run, y_name: str) -> Array:
    jobs = [
        (array[rows], name + run.label, rows.start)
        for name, array in (("x", run.x), (y_name, run.y), ("u", run.u))
        if array is not None
        for rows in row_blocks(array, len(array))
    ]
    found = fold(_missing_in_block, jobs, list.__add__) if jobs else []
    if run.t is not None:
        found.append(np.flatnonzero(np.isnan(run.t)))
    return np.unique(np.concatenate([np.zeros(0, int), *found]))


def split_at_gaps(record: Record) -> Record:
    """Cut out rows that hold a NaN, so that no pair or delay spans one."""
    pieces, n_missing = [], 0
    for run in record.runs:
        missing = _missing_rows(run, target_name(record.form)).tolist()
        n_missing += len(missing)
        for before, after in zip([-1, *missing], [*missing, len(run)], strict=True):
            if after > before + 1:
                pieces.append(run.rows(before + 1, after))
    if not n_missing:
        return record
    if not pieces:
        raise ValueError(
            f"Too few samples: all {n_missing} rows contain NaN. "
            "Drop any column that is empty."
        )
    warn(
        f"Skipped {n_missing} missing sample(s): a row with NaN is a gap, and the "
        "samples on its two sides are fitted as separate runs."
    )
    return record.with_runs(pieces)
