"""Give evenly spaced rows to the models that need them, such as those with delays.

Times are *regular* if they are even but for jitter and missing rows. There are two ways
to deal with missing rows. ``split_at_skips`` cuts the runs there, and ``mark_skips``
flags the same places in one series. ``resample_on_grid`` inserts rows of NaN instead,
for a model that fills them, and also takes times that are not regular at all.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..core.arrays import Array
from ..core.checks import are_evenly_spaced
from ..core.messages import warn
from ..core.runs import STEP_JITTER, Record, Run, Series, whole_steps
from ..core.schema import Schema

# Of regular times, this share of the steps may be anything, as when a logger restarts.
_MAX_IRREGULAR_SHARE = 0.1
# The most cells that a grid may have, which is 512 MiB of floats.
MAX_GRID_CELLS = 2**26
# Where most rows are missing, the median spacing is several steps, but this quantile of
# the spacings is still one.
_SHORT_STEP_QUANTILE = 0.1
# A stretch without outputs is a pause, which is cut out and not filled, if it is longer
# than this many steps of the grid and than this many median spacings of the outputs.
_PAUSE_STEPS = 64
_PAUSE_SPACINGS = 8
# An input that is known for less than this share of a step is so only by rounding.
_MIN_KNOWN_SHARE = 1e-6


def is_regular(counts: Array) -> bool:
    """Whether times are regular, given the result of ``whole_steps`` for them.

    Some spacing must be a single step, and nearly all must be whole numbers of steps.
    """
    return bool((counts == 1).any() and (counts == 0).mean() <= _MAX_IRREGULAR_SHARE)


def regular_step(record: Record) -> float | None:
    """The mean length of the single steps, if the times are regular; else None."""
    if record.even:
        return record.step
    spacings, counts = _count_steps(record, record.step)
    return float(spacings[counts == 1].mean()) if is_regular(counts) else None


def _count_steps(record: Record, step: float) -> tuple[Array, Array]:
    """The known spacings within all the runs, and the whole steps in each of them."""
    # A NaN after each run hides the spacing from it to the next.
    times = np.concatenate([np.r_[run.t, np.nan] for run in record.runs])
    spacings = np.diff(times)
    known = ~np.isnan(spacings)
    return spacings[known], whole_steps(times, step)[known]


def split_at_skips(record: Record, step: float, *, snap: bool) -> Record:
    """Cut the runs wherever two rows are not one ``step`` apart, and warn of it.

    A record without times, or of pairs or derivatives, is returned as it is.

    Args:
        snap: Whether to ignore the jitter that remains, and call the record even. The
            times must then be regular. If not, one single step among them is enough.
    """
    if record.runs[0].t is None or record.form != "series":
        return record
    spacings, counts = _count_steps(record, step)
    is_usable = is_regular(counts) if snap else (counts == 1).any()
    if len(spacings) and not is_usable:
        show = record.schema.duration
        raise ValueError(
            f"This model needs evenly spaced times, in even steps of {show(step)}, but "
            f"the steps range from {show(spacings.min())} to {show(spacings.max())}, "
            f"and {(counts != 1).mean():.0%} are over {STEP_JITTER:.0%} off. Resample "
            "the data, or use observables without a past, which take any times."
        )
    if n_cuts := int((counts != 1).sum()):
        warn(
            f"The times skip or stall at {n_cuts} place(s): each is a gap, and the "
            "samples on its two sides are fitted as separate runs. If each row is one "
            "step, use reset_index(drop=True) and no t.",
            topic="gaps",
        )
    pieces = []
    for run in record.runs:
        cuts = np.flatnonzero(whole_steps(run.t, step) != 1) + 1
        pieces += [run.rows(*span) for span in pairwise([0, *cuts, len(run)])]
    kept = spacings[counts == 1]
    is_even = not len(kept) or are_evenly_spaced(
        kept, np.concatenate([p.t for p in pieces])
    )
    if record.even or not (snap or is_even):
        return record.with_runs(pieces)
    return _with_even_step(record, pieces, step)


def mark_skips(
    series: Series,
    step: float,
    schema: Schema,
    name: str,
    *,
    snap: bool,
    needs_single_step: bool,
) -> Series:
    """Set ``series.skips`` wherever two rows are not one ``step`` apart.

    Args:
        name: The argument that an error asks the user to resample.
        snap: Whether to round the times to whole steps. A spacing that is no whole
            number of steps is then refused.
        needs_single_step: Whether to refuse a past of several rows of which no two are
            one step apart, as being sampled at another rate.
    """
    counts, n_past = whole_steps(series.times, step), len(series.x)
    wrong = counts == 0 if snap else np.zeros(len(counts), bool)
    if needs_single_step and n_past > 1 and not (counts[: n_past - 1] == 1).any():
        wrong[0] = True
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"This model works in even steps of {schema.duration(step)}, but "
            f"{series.place(row + 1)} is not one step after {series.place(row)}. "
            f"Resample {name}, or refit at its step."
        )
    times = series.times[0] + np.r_[0, counts.cumsum()] * step if snap else series.times
    return replace(series, times=times, skips=counts != 1)


def resample_on_grid(record: Record, step: float | None = None) -> Record:
    """Give each run a row for each step, with NaN where there is no reading.

    Each output goes to the nearest row of the grid. At regular times, so does each
    input, which is then missing where the row is. At irregular times, an input holds
    until the next one, and is averaged over each step. Runs are cut at long pauses.

    Args:
        record: Runs in memory, as ``load_with_holes`` gives them.
        step: The spacing of the grid. By default it is chosen from the times.
    """
    is_regular_log = record.schema.is_even
    if step is None:
        step, is_regular_log = _choose_grid_step(record)
    pieces = [
        (run, grid_positions(times, step))
        for run, times in _split_at_pauses(record, step)
    ]
    total_rows = sum(positions[-1] + 1 for _, positions in pieces)
    if total_rows > sum(map(len, record.runs)):
        width = record.n_features + record.n_inputs
        require_grid_size(total_rows, width, record.schema.duration(step))
    resample_inputs = nearest_means if is_regular_log else held_means
    runs = []
    for run, positions in pieces:
        n_rows = round(positions[-1]) + 1
        x = nearest_means(run.x, positions, n_rows)
        u = None if run.u is None else resample_inputs(run.u, positions, n_rows)
        t = None if run.t is None else run.t[0] + step * np.arange(n_rows)
        runs.append(replace(run, x=x, u=u, t=t))
    schema = replace(record.schema, step=step if is_regular_log else None)
    return replace(_with_even_step(record, runs, step), schema=schema)


def require_grid_size(n_rows: float, width: int, step: str) -> None:
    """Refuse a grid of over ``MAX_GRID_CELLS`` cells, before it takes any memory.

    ``step`` is its spacing in words, for the error.
    """
    if not n_rows * width <= MAX_GRID_CELLS:
        raise ValueError(
            f"In even steps of {step}, these times need a grid of {n_rows * width:.3g} "
            f"cells, and the limit is {MAX_GRID_CELLS:.3g}. Use a shorter span of "
            "time, or fit with a longer dt."
        )


def grid_positions(times: Array, step: float, origin: int = 0) -> Array:
    """Count the steps from the row ``origin`` to each time, shape (len(times),).

    If every spacing is near a whole number of steps, the positions are whole numbers,
    so that jitter does not add up. Otherwise they have fractions.
    """
    counts = whole_steps(times, step)
    positions = np.r_[0.0, counts.cumsum()] if counts.all() else times / step
    return np.asarray(positions - positions[origin])


def nearest_means(values: Array, positions: Array, n_rows: int) -> Array:
    """Average the readings that are nearest to each of the positions 0, 1, 2, ...

    Args:
        values: The readings, shape (k, n_columns). NaN is ignored.
        positions: Where they lie on the grid, shape (k,). Any beyond it is ignored.

    Returns:
        Shape (n_rows, n_columns), with NaN where a cell has no reading.
    """
    nearest, known = positions.round().astype(int), ~np.isnan(values)
    if len(nearest) == n_rows and (nearest == np.arange(n_rows)).all():
        return values
    shape = n_rows, values.shape[1]
    sums, counts = np.zeros(shape, values.dtype), np.zeros(shape)
    inside = (nearest >= 0) & (nearest < n_rows)
    np.add.at(sums, nearest[inside], np.where(known, values, 0)[inside])
    np.add.at(counts, nearest[inside], known[inside])
    return np.asarray(sums * np.where(counts != 0, 1 / np.maximum(counts, 1), np.nan))


def held_means(values: Array, positions: Array, n_rows: int) -> Array:
    """Average a zero-order-hold signal over each step of the grid.

    Args:
        values: Shape (k, n_columns). Each row holds until the next, and the last one to
            the end of the grid. The time for which a NaN holds is left out of the mean.
        positions: Where the rows start on the grid, shape (k,), increasing.

    Returns:
        Shape (n_rows, n_columns). Row i is the mean from position i to i + 1, or NaN if
        the signal is unknown all that time.
    """
    edges = np.arange(n_rows + 1)
    positions = np.r_[positions, max(positions[-1], n_rows) + 1]

    def integrate_steps(signal: Array) -> Array:
        integral = np.r_[0, (signal * np.diff(positions)).cumsum()]
        return np.diff(np.interp(edges, positions, integral))

    means = np.empty((n_rows, values.shape[1]))
    for column, mean in zip(values.T, means.T, strict=True):
        known = ~np.isnan(column)
        # Integrating the difference from one of the values keeps a constant exact.
        offset = column[known.argmax()]
        area = integrate_steps(np.where(known, column - offset, 0))
        share = integrate_steps(known)
        mean[:] = offset + area / np.where(share > _MIN_KNOWN_SHARE, share, np.nan)
    return means


def _with_even_step(record: Record, runs: list[Run], step: float) -> Record:
    """A record of these runs, which are ``step`` apart. A ``dt`` of its own is kept."""
    dt = step if record.dt == record.step else record.dt
    return replace(record, runs=tuple(runs), step=step, dt=dt, even=True)


def _choose_grid_step(record: Record) -> tuple[float, bool]:
    """Choose the step of the grid, and say whether the times are regular at that step.

    Irregular times get the user's ``dt``, or else half their median spacing, so that
    few readings share a row.
    """
    if record.schema.step is not None:
        return record.schema.step, True
    spacings = np.concatenate([np.diff(run.t) for run in record.runs])
    short_step = float(np.quantile(spacings, _SHORT_STEP_QUANTILE))
    if step := regular_step(replace(record, step=short_step)):
        return step, True
    return (record.step / 2 if record.dt == record.step else record.dt), False


def _split_at_pauses(record: Record, step: float) -> list[tuple[Run, Array]]:
    """Cut the runs at long pauses in the outputs, and give each piece with its times.

    Each piece starts and ends with a row that has an output.
    """
    times_by_run = [
        np.arange(len(run)) * step if run.t is None else run.t for run in record.runs
    ]
    rows_by_run = [np.flatnonzero(~np.isnan(run.x).all(axis=1)) for run in record.runs]
    spacings = np.concatenate(
        [np.diff(t[rows]) for t, rows in zip(times_by_run, rows_by_run, strict=True)]
    )
    usual = np.median(spacings) if len(spacings) else step
    pause = max(_PAUSE_STEPS * step, _PAUSE_SPACINGS * usual)
    pieces = []
    for run, times, rows in zip(record.runs, times_by_run, rows_by_run, strict=True):
        if not len(rows):
            continue
        for part in np.split(rows, np.flatnonzero(np.diff(times[rows]) > pause) + 1):
            start, stop = part[0], part[-1] + 1
            pieces.append((run.rows(start, stop), times[start:stop]))
    return pieces
