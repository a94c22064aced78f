"""Put rows with any times on an even grid, with NaN where it has no reading."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..core.arrays import Array
from ..core.runs import Record, Run
from ..core.series import whole_steps
from .sampling import regular_step

MAX_GRID = 2**26
# A stretch without outputs is a pause if it has this many steps, and usual spacings.
_PAUSE_STEPS, _PAUSE_SPACINGS = 64, 8


def require_grid(n_rows: float, width: int, step: str) -> None:
    """Refuse a grid that is too large, before it takes any memory."""
    if not n_rows * width <= MAX_GRID:
        raise ValueError(
            f"In even steps of {step}, these times need a grid of {n_rows * width:.3g} "
            f"cells, and the limit is {MAX_GRID:.3g}. Use a shorter span of time, or "
            "fit with a longer dt."
        )


def places_of(times: Array, step: float, origin: int = 0) -> Array:
    """Count the steps from row ``origin`` to each time, ignoring mere jitter."""
    counts = whole_steps(times, step)
    places = np.r_[0.0, counts.cumsum()] if counts.all() else times / step
    return np.asarray(places - places[origin])


def nearest_means(values: Array, places: Array, n_rows: int) -> Array:
    """For each of the first whole places, the mean of the values nearest to it."""
    ticks, known = places.round().astype(int), ~np.isnan(values)
    if len(ticks) == n_rows and (ticks == np.arange(n_rows)).all():
        return values
    sums = np.zeros(shape := (n_rows, values.shape[1]), values.dtype)
    counts = np.zeros(shape)
    inside = (ticks >= 0) & (ticks < n_rows)
    np.add.at(sums, ticks[inside], np.where(known, values, 0)[inside])
    np.add.at(counts, ticks[inside], known[inside])
    return np.asarray(sums * np.where(counts != 0, 1 / np.maximum(counts, 1), np.nan))


def held_means(values: Array, places: Array, n_rows: int) -> Array:
    """The mean over each step, of values that each last until the next place."""
    edges, means = np.arange(n_rows + 1), np.empty((n_rows, values.shape[1]))
    places = np.r_[places, max(places[-1], n_rows) + 1]
    for column, mean in zip(values.T, means.T, strict=True):
        known = ~np.isnan(column)
        # Counting from one of the values keeps a constant exact.
        first = column[known.argmax()]
        area, time = (
            np.diff(np.interp(edges, places, np.r_[0, (a * np.diff(places)).cumsum()]))
            for a in (np.where(known, column - first, 0), known)
        )
        mean[:] = first + area / np.where(time > 1e-6, time, np.nan)
    return means


def _grid_step(record: Record) -> tuple[float, bool]:
    """The step of the grid, and whether the times are even but for missing rows."""
    if record.schema.step is not None:
        return record.schema.step, True
    steps = np.concatenate([np.diff(run.t) for run in record.runs])
    shortest = float(np.quantile(steps, 0.1))
    # Where most rows are missing, the usual spacing is several steps.
    if step := regular_step(replace(record, step=shortest)):
        return step, True
    return (record.step / 2 if record.dt == record.step else record.dt), False


def _between_pauses(run: Run, times: Array, pause: float) -> list[tuple[Run, Array]]:
    """Cut out the rows before and after the outputs, and each long pause in them."""
    read = np.flatnonzero(~np.isnan(run.x).all(axis=1))
    cuts = np.flatnonzero(np.diff(times[read]) > pause) + 1
    pieces = []
    for first, last in pairwise([0, *cuts, len(read)] if len(read) else []):
        start, stop = read[first], read[last - 1] + 1
        pieces.append((run.rows(start, stop), times[start:stop]))
    return pieces


def on_grid(record: Record, step: float | None = None) -> Record:
    """Give each run a row for each step, and cut it at long pauses.

    Inputs are missing where the rows of an even log are. At uneven times, they hold.
    Without a ``step``, it is found from the times.
    """
    is_even = record.schema.is_even
    if step is None:
        step, is_even = _grid_step(record)
    clocks = [np.arange(len(r)) * step if r.t is None else r.t for r in record.runs]
    spacings = np.concatenate(
        [
            np.diff(times[~np.isnan(run.x).all(axis=1)])
            for run, times in zip(record.runs, clocks, strict=True)
        ]
    )
    usual = np.median(spacings) if len(spacings) else step
    pause = max(_PAUSE_STEPS * step, _PAUSE_SPACINGS * usual)
    pieces = [
        (piece, places_of(times, step))
        for run, clock in zip(record.runs, clocks, strict=True)
        for piece, times in _between_pauses(run, clock, pause)
    ]
    n_rows = sum(places[-1] + 1 for _, places in pieces)
    width, shown = record.n_features + record.n_inputs, record.schema.duration(step)
    if n_rows > sum(map(len, record.runs)):
        require_grid(n_rows, width, shown)
    runs, means = [], nearest_means if is_even else held_means
    for run, places in pieces:
        n_rows = round(places[-1]) + 1
        x = nearest_means(run.x, places, n_rows)
        u = None if run.u is None else means(run.u, places, n_rows)
        t = None if run.t is None else run.t[0] + step * np.arange(n_rows)
        runs.append(replace(run, x=x, u=u, t=t))
    dt = step if record.dt == record.step else record.dt
    schema = replace(record.schema, step=step if is_even else None)
    return replace(record, runs=tuple(runs), step=step, dt=dt, even=True, schema=schema)
