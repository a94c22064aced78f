"""Tests of how the data was laid out: its axes, and a mean that fills the rank.

An axis behaves like time if each slice along it predicts the next. Only a corner of the
data is read to find that out.
"""

from math import ceil

import numpy as np

from ..core.arrays import Array, sum_of_squares
from ..core.report import Finding
from ..core.runs import Record, Run
from ..core.storage import is_dask, load

# The corner that is read has this many rows or runs.
_CORNER = 96
# A shorter axis is not suspected of being time.
_LEAST_TIME_STEPS = 16


def _unpredicted_share(runs: list[Array]) -> float:
    """The share of the variance that the row before does not predict.

    This is one less the adjusted R^2 of a first-order autoregression, on up to 12
    principal components. It is NaN if the rows are constant.
    """
    rows = np.vstack(runs)
    mean, size = rows.mean(axis=0), abs(rows).max() or 1.0
    _, values, right = np.linalg.svd((rows - mean) / size, full_matrices=False)
    if not values[0] > 1e-12:
        return np.nan
    rank = 1 + np.searchsorted(np.cumsum(values**2), 0.99 * (values**2).sum())
    axes = right[: max(1, min(rank, 12, len(rows) // 4))].conj().T
    parts = [(run - mean) / size @ axes for run in runs]
    x = np.vstack([part[:-1] for part in parts])
    y = np.vstack([part[1:] for part in parts])
    x = np.column_stack([x, np.ones(len(x))])
    residual = sum_of_squares(y - x @ np.linalg.lstsq(x, y, None)[0])
    share = residual / (sum_of_squares(y) or 1.0)
    return share * len(x) / max(len(x) - x.shape[1], 1)


def _runs_are_frames(runs: tuple[Run, ...]) -> bool:
    """Whether each run predicts the next far better than its own rows do each other."""
    if len(runs) < _LEAST_TIME_STEPS or len({run.x.shape for run in runs}) > 1:
        return False
    frames = [
        load(run.x[:_LEAST_TIME_STEPS])[:, :_LEAST_TIME_STEPS] for run in runs[:_CORNER]
    ]
    within = _unpredicted_share(frames)
    as_rows = np.array([frame.ravel() for frame in frames])
    return within > 0.01 and _unpredicted_share([as_rows]) < 0.1 * within


def _columns_are_samples(record: Record) -> bool:
    """Whether each column of a lone run predicts the next, and its rows do not."""
    if len(record.runs) > 1 or record.n_features < _LEAST_TIME_STEPS:
        return False
    corner = load(record.runs[0].x[:_CORNER])[:, : 4 * _CORNER]
    is_few = len(corner) < 8 and record.n_features >= 10 * len(corner)
    stride = ceil(corner.shape[1] / _CORNER)
    lacks_order = is_few or _unpredicted_share([corner[:, ::stride]]) > 0.5
    return lacks_order and _unpredicted_share([corner.T]) < 0.1


def swapped_axes_finding(record: Record) -> Finding | None:
    """Report that another axis of ``x`` behaves like time, and its rows do not."""
    first = record.runs[0]
    # Inputs and times have a row for each sample, so they settle the axis.
    is_settled = record.form != "series" or first.u is not None or first.t is not None
    if is_settled or is_dask(first.x) or len(first) < 2:
        return None
    if _runs_are_frames(record.runs):
        return "axes", (
            "Each run of x predicts the next better than each row does, so its "
            "first axis looks like time. A 3-D array is read as (runs, time, "
            "states): flatten a field with x.reshape(len(x), -1), or use xarray."
        )
    if _columns_are_samples(record):
        return "axes", (
            "Each column of x predicts the next, and the rows show no such order, "
            "so its axes look swapped. Samples go in rows: if these are in "
            "columns, pass the transpose, x.T."
        )
    return None


def dominant_mean_finding(rows: Array, vectors: Array) -> Finding | None:
    """Report a truncation that keeps the mean, and under half of the motion about it.

    This happens if the rank is chosen by a share of the energy, and the mean holds most
    of that.

    Args:
        rows: Samples before the truncation, shape (k, N).
        vectors: The orthonormal directions that were kept, shape (N, r).
    """
    rows = rows / (abs(rows).max() or 1.0)
    motion = rows - rows.mean(axis=0)
    kept = sum_of_squares(motion @ vectors.conj())
    total = sum_of_squares(motion)
    if not kept < total / 2 or total > 0.5 * sum_of_squares(rows):
        return None
    return "mean", (
        f"The mean holds most of the energy, so this svd_rank keeps only "
        f"{kept / total:.0%} of the motion about it. Give an integer rank, or use "
        "StableKoopman(fit_intercept=True), which centres the data."
    )
