"""The runs that a field is fitted to, and the choice of their rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array

# A run has escaped if it ends this many widths outside the box of the other runs...
_ESCAPE_WIDTHS = 2.0
# ...and gained this share of its distance in its last quarter. Steady growth gains
# 0.25, and a run that is settling somewhere else gains next to nothing.
_RECEDING = 0.1
# Runs escape only from a company of others that is at least this share of all runs.
_LEAST_SETTLED = 0.2
# An escaping run is kept to this many widths outside the box, to show the way out.
_KEPT_WIDTHS = 0.25
# Thinning keeps about this many stretches, so that they spread over the whole record.
_N_STRETCHES = 64
# A column that changes by less than this share of its size changes by rounding alone.
_ROUNDING = 1e-13
# From one kept row to the next, no state moves more than about this many deviations.
# That leaves some 8 rows in a period, which shooting follows with ease.
_SMOOTH_MOVE = 1.0
# At least this share of the kept rows is spread evenly, so that rests are seen too.
_LEAST_EVEN_SHARE = 0.25
# The median second difference of white noise is 1.65 deviations. This many of them are
# 3.5 deviations of a move, which noise seldom reaches.
_NOISE_BENDS = 3.0


class Experiment(NamedTuple):
    """One experiment of n rows, in raw units.

    Attributes:
        t: The times (n,). They increase, in steps that may be uneven.
        x: The states' readings (n, d), with NaN where one is missing.
        u: The inputs (n, m), where m may be 0. Row k holds until ``t[k + 1]``.
        x_dot: Measured rates (n, d), with NaN where one is missing; or None.
    """

    t: Array
    x: Array
    u: Array
    x_dot: Array | None = None

    def rows(self, index: slice | Array) -> "Experiment":
        """The run at some of its rows."""
        x_dot = None if self.x_dot is None else self.x_dot[index]
        return Experiment(self.t[index], self.x[index], self.u[index], x_dot)


def informative(runs: Sequence[Experiment]) -> list[Experiment]:
    """The runs without the rows and the runs that add nothing.

    Raises:
        ValueError: If nothing is left, or a state has no reading.
    """
    trimmed = [_trimmed(run) for run in runs]
    useful = [run for run in trimmed if len(run.t) > (1 if run.x_dot is None else 0)]
    if not useful:
        raise ValueError("There are too few rows for a vector field: no run has two.")
    readings = np.concatenate([run.x for run in useful])
    unread = np.flatnonzero(np.isnan(readings).all(axis=0))
    if len(unread):
        raise ValueError(f"The states {unread.tolist()} are missing in every row.")
    return useful


def _trimmed(run: Experiment) -> Experiment:
    """The run from its first reading to its last, without rates if all are missing."""
    read = np.flatnonzero(~np.isnan(run.x).all(axis=1))
    run = run.rows(slice(read[0], read[-1] + 1) if len(read) else slice(0))
    if run.x_dot is not None and not np.isnan(run.x_dot).all():
        return run
    # The last input acts on nothing, so it must not count in the inputs' range.
    u = np.vstack([run.u[:-1], run.u[-2:-1]]) if len(run.t) > 1 else run.u
    return run._replace(u=u, x_dot=None)


def deviation(columns: Array) -> Array:
    """Each column's standard deviation without its NaN; its size if it is constant."""
    size = np.nanmax(np.abs(columns), axis=0)
    size = np.where(size > 0, size, 1.0)
    return size * np.where(varies(columns), np.nanstd(columns / size, axis=0), 1.0)


def varies(columns: Array) -> Array:
    """A mask of the columns that change by more than a few hundred roundings."""
    low, high = np.nanmin(columns, axis=0), np.nanmax(columns, axis=0)
    return high - low > _ROUNDING * np.maximum(np.abs(low), np.abs(high))


def fill_gaps(t: Array, x: Array, fallback: Array) -> Array:
    """Interpolate the NaN of states (n, d); a column never read is ``fallback``'s."""
    x = x.copy()
    for column in np.flatnonzero(np.isnan(x).any(axis=0)):
        read = ~np.isnan(x[:, column])
        if read.any():
            x[:, column] = np.interp(t, t[read], x[read, column])
        else:
            x[:, column] = fallback[column]
    return x


def sort_runs(runs: list[Experiment]) -> list[Experiment]:
    """The runs, sorted by their mean squared distance from the mean, in deviations.

    That key is free of units and of the order of the columns. So the rows that thinning
    keeps do not depend on the order in which the runs came.
    """
    columns = np.concatenate([np.hstack([run.x, run.u]) for run in runs])
    mean, scale = np.nanmean(columns, axis=0), deviation(columns)

    def distance(run: Experiment) -> float:
        return float(np.nanmean(((np.hstack([run.x, run.u]) - mean) / scale) ** 2))

    return sorted(runs, key=distance)


def count_rows(runs: list[Experiment]) -> int:
    """The number of rows in all runs."""
    return sum(len(run.t) for run in runs)


def without_escapes(runs: list[Experiment]) -> list[Experiment]:
    """Cut runs that leave for good, soon after they leave the region of the others.

    Their values would otherwise set the scales, and draw the kernel's centres away. The
    region is the box of all starts, and of the runs that do not leave.
    """
    paths = _paths(runs)
    starts = np.array([path[0] for path in paths])
    low, high = starts.min(axis=0), starts.max(axis=0)
    settled = [path for path in paths if not _is_leaving(path, low, high)]
    if len(settled) == len(runs) or len(settled) < _LEAST_SETTLED * len(runs):
        return runs
    region = np.concatenate([starts, *settled])
    return cut_to_box(runs, region.min(axis=0), region.max(axis=0))


def cut_to_box(runs: list[Experiment], low: Array, high: Array) -> list[Experiment]:
    """Cut each run that ends far outside a box, soon after it first leaves the box.

    Args:
        low: The box's least states (d,).
        high: Its greatest states (d,).
    """
    # Runs that all rest at one value say nothing of how far a column may go.
    width = np.where(varies(np.array([low, high])), high - low, np.inf)
    kept = []
    for run, path in zip(runs, _paths(runs), strict=True):
        outside = (np.maximum(low - path, path - high) / width).max(axis=1)
        n_rows = len(path)
        if outside[-1] > _ESCAPE_WIDTHS:
            n_rows = max(1, int(np.argmax(outside > _KEPT_WIDTHS)))
        kept.append(run.rows(slice(n_rows)))
    return kept


def _paths(runs: list[Experiment]) -> list[Array]:
    """Each run's states, without gaps."""
    median = np.nanmedian(np.concatenate([run.x for run in runs]), axis=0)
    return [fill_gaps(run.t, run.x, median) for run in runs]


def _is_leaving(path: Array, low: Array, high: Array) -> bool:
    """Whether a column ends far outside the box, at its farthest and still receding."""
    distance = np.maximum(low - path, path - high)
    earlier = distance[: max(1, 3 * len(path) // 4)].max(axis=0)
    is_far = distance[-1] > _ESCAPE_WIDTHS * (high - low)
    return bool(np.any(is_far & (earlier < (1 - _RECEDING) * distance[-1])))


def thin_runs(runs: list[Experiment], most_rows: int) -> list[Experiment]:
    """At most about ``most_rows`` rows, spread over the whole record.

    An oversampled record first loses rows within its steps, which keeps its whole span.
    Rows stay dense where the states move fast. What is still too long is cut into
    stretches, of which a systematic sample is kept.
    """
    n_rows = count_rows(runs)
    if n_rows <= most_rows:
        return runs
    needed = [speed / _SMOOTH_MOVE for speed in _speeds(runs, n_rows // most_rows)]
    spare = most_rows - len(runs) - sum(np.minimum(part, 1).sum() for part in needed)
    even = max(spare, _LEAST_EVEN_SHARE * most_rows) / n_rows
    runs = [
        _decimated(run, part + even) for run, part in zip(runs, needed, strict=True)
    ]
    n_rows = count_rows(runs)
    if n_rows <= most_rows:
        return runs
    length = max(4, most_rows // _N_STRETCHES)
    stretches = [
        run.rows(rows)
        for run in runs
        for rows in np.array_split(np.arange(len(run.t)), -(-len(run.t) // length))
    ]
    # Multiples of the golden ratio spread evenly, and lock on to no period.
    phases = (np.arange(len(stretches)) * (np.sqrt(5) - 1) / 2) % 1
    return [stretches[k] for k in np.flatnonzero(phases < most_rows / n_rows)]


def _speeds(runs: list[Experiment], most_lag: int) -> list[Array]:
    """For each run, how far its fastest state moves into each row, in deviations.

    Only what exceeds the noise counts. A jump shows over one row, and a slow move under
    noise only over many, so the lag doubles up to ``most_lag``.
    """
    scale = deviation(np.concatenate([run.x for run in runs]))
    paths = [path / scale for path in _paths(runs)]
    bends = np.concatenate([np.diff(path, 2, axis=0) for path in paths])
    noise = _NOISE_BENDS * np.median(np.abs(bends), axis=0) if len(bends) else 0.0
    speeds = [np.zeros(len(path)) for path in paths]
    for path, speed in zip(paths, speeds, strict=True):
        for lag in 2 ** np.arange(min(most_lag, len(path) - 1).bit_length()):
            moves = (np.abs(path[lag:] - path[:-lag]) - noise).max(axis=1)
            middle = speed[(lag + 1) // 2 :][: len(moves)]
            np.maximum(middle, moves / lag, out=middle)
    return speeds


def _decimated(run: Experiment, density: Array) -> Experiment:
    """A share ``density`` (n,) of the rows, with the ends and the inputs' changes."""
    count = np.floor(np.cumsum(np.minimum(density, 1)))
    keep = np.ones(len(run.t), dtype=bool)
    keep[1:] = (np.diff(count) > 0) | np.diff(run.u, axis=0).any(axis=1)
    keep[-1] = True
    return run.rows(keep)
