"""The detector of wild values: markers such as -9999, far values and spikes.

``find_wild_cells`` judges each column by itself, against its ``UsualValues``, and then
clears whatever the inputs explain. The screen of a ``History`` blanks the cells that it
finds. Any other fit keeps them, and its diagnosis names those that dominate the loss.

A table of ``rows`` here is real, has shape (n_rows, n + m) with the n outputs first,
and holds NaN where there is no reading.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array

# A gap or a jump stands out if it is this many times what surrounds it.
STANDS_OUT = 3
# The longest dead time, in rows, after which an answer to an input is looked for.
MAX_DEAD_TIME = 32
# The regression on the inputs is thinned to about this many rows.
MAX_REGRESSED_ROWS = 2**13
# What loggers write, with either sign, where they have no reading.
_MARKERS = (
    *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999),
    *(32767, 32768, 65535),
)
_LONGEST_SPIKE = 3
# A spike is compared with this many changes on each side of it.
_NEIGHBOURS = 10


class UsualValues(NamedTuple):
    """Robust statistics of each column, which a few wild values do not move.

    Attributes:
        middle: The median of its distinct values, shape (n + m,).
        spread: Their range, without a twentieth at either end.
        jump: The least change between two readings that can be part of a spike.
    """

    middle: Array
    spread: Array
    jump: Array

    @classmethod
    def estimate(cls, runs: list[Array]) -> "UsualValues":
        """Measure them on tables in which every column has some reading."""
        statistics = []
        for k in range(runs[0].shape[1]):
            parts = [readings(run[:, k])[1] for run in runs]
            distinct = np.unique(np.concatenate(parts))
            changes = abs(np.concatenate([np.diff(part) for part in parts]))
            changes = changes[changes > 0]
            jump = 5 * np.quantile(changes, 0.8) if len(changes) > 8 else np.inf
            middle = distinct[(len(distinct) - 1) // 2]
            statistics.append((middle, _trimmed_range(distinct), jump))
        # They are saved, and a file holds only finite numbers.
        return cls(*np.minimum(statistics, 1e300).T)


def readings(column: Array) -> tuple[Array, Array]:
    """The rows at which a column is not NaN, and its values there."""
    rows = np.flatnonzero(~np.isnan(column))
    return rows, column[rows]


def _trimmed_range(distinct: Array) -> float:
    """The range of sorted distinct values, without a few at either end.

    A few levels, as of a switch, say little about which others are possible, so their
    range is taken to be many times the usual gap between them.
    """
    if len(distinct) >= 10:
        n_trimmed = -(-len(distinct) // 20)
        return float(distinct[-1 - n_trimmed] - distinct[n_trimmed])
    gaps = np.sort(np.diff(distinct))
    return float(30 * gaps[(len(gaps) - 1) // 2]) if len(gaps) else np.inf


def find_markers(values: Array, middle: float, spread: float) -> Array:
    """Mask the conventional markers that lie far from a column's other readings."""
    is_far = abs(values - middle) > STANDS_OUT * spread
    if is_far.any():
        sizes = abs(values[is_far, None])
        is_far[is_far] = np.isclose(sizes, _MARKERS, rtol=1e-7).any(axis=1)
    return np.asarray(is_far)


def _find_far_values(values: Array, middle: float, spread: float) -> Array:
    """Mask a few readings that a wide gap parts from all the others of their column."""
    found = np.zeros(len(values), bool)
    if np.ptp(values) <= STANDS_OUT * spread:
        return found
    distinct = np.unique(values)
    anchor = int(abs(distinct - middle).argmin())
    for sign, outward in ((1, distinct[anchor:]), (-1, distinct[anchor::-1])):
        distance = abs(outward - outward[0])
        is_wide = np.diff(distance) > STANDS_OUT * np.maximum(2 * distance[:-1], spread)
        is_wide[: -max(3, len(distinct) // 20)] = False
        if is_wide.any():
            found |= sign * values > sign * outward[is_wide.argmax()]
    return found


def find_spikes(rows: Array, values: Array, least_jump: float) -> Array:
    """Mask readings that leave by over ``least_jump`` and come back as abruptly.

    A transient fades, and a burst has other large changes beside it, so neither is a
    spike. The last reading cannot come back, so it must leave by far more than any
    other has.

    Args:
        rows, values: The ``readings`` of a column. The mask is over these.
    """
    found = np.zeros(len(values), bool)
    if not (abs(np.diff(values)) > least_jump).any():
        return found
    # A change across a hole has had longer to come about.
    gaps = np.diff(rows)
    changes = np.diff(values) / np.maximum(gaps / np.median(gaps), 1)
    sizes = np.pad(abs(changes), _NEIGHBOURS, "reflect") if len(values) > 2 else changes
    for length in range(1, min(_LONGEST_SPIKE, len(changes) - 1) + 1):
        out, back = changes[:-length], changes[length:]
        jumps = np.minimum(abs(out), abs(back))
        starts = np.flatnonzero((jumps > least_jump) & (np.sign(out) != np.sign(back)))
        near = sizes[starts[:, None] + np.arange(2 * _NEIGHBOURS + length + 1)]
        beside = np.maximum(near[:, _NEIGHBOURS - 1], near[:, _NEIGHBOURS + length + 1])
        beside[(starts == 0) | (starts == len(out) - 1)] = 0
        # The six largest changes nearby may be those of this spike and of two others.
        usual = np.maximum(np.sort(near)[:, -7], beside)
        starts = starts[jumps[starts] > STANDS_OUT * usual]
        found[starts[:, None] + 1 + np.arange(length)] = True
    if len(changes) > 2 * _NEIGHBOURS:
        others = abs(np.diff(values[:-1][~found[:-1]])).max(initial=0)
        found[-1] |= abs(changes[-1]) > max(least_jump, STANDS_OUT * others)
    return found


def _is_periodic(mask: Array) -> bool:
    """Whether the masked rows come at a fixed period, as the peaks of a season do."""
    periods = np.diff(np.flatnonzero(np.diff(mask.astype(int)) == 1))
    if len(periods) < 3:
        return False
    usual = np.median(periods)
    return bool(np.mean(abs(periods - usual) < min(2, usual / 5)) > 0.7)


def input_residuals(column: Array, inputs: Array, rows: Array, suspect: Array) -> Array:
    """Regress an output on its last reading and on the present and recent inputs.

    Args:
        column: The output, shape (n_rows,).
        inputs: Shape (n_rows, m). A missing one counts as the last that is known.
        rows: The rows whose residuals are returned. Each must have a reading.
        suspect: A mask of the readings that may not serve as the last one.
    """
    read_rows = readings(column)[0]
    sound_rows, sound_values = readings(np.where(suspect, np.nan, column))
    previous = np.searchsorted(sound_rows, np.arange(len(column))) - 1
    last_reading = sound_values[np.maximum(previous, 0)]
    used = np.union1d(read_rows[:: 1 + len(read_rows) // MAX_REGRESSED_ROWS], rows)

    last_known = np.where(np.isnan(inputs), 0, np.arange(len(inputs))[:, None])
    last_known = np.maximum.accumulate(last_known)
    inputs = np.nan_to_num(np.take_along_axis(inputs, last_known, 0))
    n_lags = int(np.clip(len(used) // (8 * inputs.shape[1]), 1, MAX_DEAD_TIME))
    lagged = inputs[(used[:, None] - np.arange(n_lags)).clip(0)].reshape(len(used), -1)

    table = np.c_[lagged, last_reading[used], column[used]]
    table = table - table.mean(axis=0)
    sizes = abs(table).max(axis=0) + 1e-300
    regressors, target = np.hsplit(table / sizes, [-1])
    residuals = target - regressors @ np.linalg.lstsq(regressors, target, 1e-10)[0]
    return np.asarray(residuals[np.searchsorted(used, rows), 0] * sizes[-1])


def _is_answered(outputs: Array, rows: Array, *, beyond_doubt: bool = False) -> bool:
    """Whether some output changes more just after these rows than anywhere else."""
    window = 2 * MAX_DEAD_TIME
    follows = np.zeros(len(outputs) + window, bool)
    follows[rows[:, None] + np.arange(window)] = True
    for read_rows, values in map(readings, outputs.T):
        changes, is_after = abs(np.diff(values)), follows[read_rows[1:]]
        after = changes[is_after].max(initial=0)
        elsewhere = changes[~is_after].max(initial=0)
        is_certain = after > 10 * elsewhere and (~is_after).sum() > window
        if is_certain or (after > 1.5 * elsewhere and not beyond_doubt):
            return True
    return False


def _find_markers_and_far_cells(
    rows: Array, n_outputs: int, usual: UsualValues
) -> tuple[Array, Array]:
    """Mask the markers, and the far values. An input that is answered is neither."""
    marked, far = np.zeros((2, *rows.shape), bool)
    for k, (read_rows, values) in enumerate(map(readings, rows.T)):
        if len(read_rows):
            middle, spread = usual.middle[k], usual.spread[k]
            marked[read_rows, k] = find_markers(values, middle, spread)
            far[read_rows, k] = _find_far_values(values, middle, spread)
    for row in np.flatnonzero(far.sum(axis=1) > 1):
        # One far value across a row is a marker too.
        marked[row] |= far[row] & (np.ptp(rows[row, far[row]]) == 0)
    if far[-1].all() and rows.shape[1] > 1:  # a row of totals
        marked[-1] = True
    outputs = np.where(marked, np.nan, rows)[:, :n_outputs]
    for k in range(n_outputs, rows.shape[1]):
        marked_rows, far_rows = np.flatnonzero(marked[:, k]), np.flatnonzero(far[:, k])
        if len(marked_rows) and _is_answered(outputs, marked_rows, beyond_doubt=True):
            marked[:, k] = False
        # An input in the last row has had no time to be answered.
        if len(far_rows) and (far[-1, k] or _is_answered(outputs, far_rows)):
            far[:, k] = False
    far[:, :n_outputs] &= ~marked[:, :n_outputs]
    return marked, far


def find_wild_cells(
    rows: Array,
    n_outputs: int,
    usual: UsualValues | None = None,
    *,
    seasonal: bool = True,
) -> Array:
    """Mask the markers, the far values and the spikes of one run.

    Far values and spikes of an output are real if a regression on the inputs explains
    half of their size. Inputs may jump at will, so they are not tested for spikes.

    Args:
        rows: The outputs and then the inputs, shape (n_rows, n + m).
        n_outputs: n.
        usual: What the columns are judged against; by default, ``rows`` themselves.
        seasonal: Whether those that come at a fixed period are real too.

    Returns:
        A mask with the shape of ``rows``.
    """
    usual = usual or UsualValues.estimate([rows])
    marked, found = _find_markers_and_far_cells(rows, n_outputs, usual)
    inputs = np.where(marked | found, np.nan, rows)[:, n_outputs:]
    for k, column in enumerate(np.where(marked, np.nan, rows).T[:n_outputs]):
        read_rows, values = readings(np.where(found[:, k], np.nan, column))
        found[read_rows[find_spikes(read_rows, values, usual.jump[k])], k] = True
        suspects = np.flatnonzero(found[:, k])
        if not 0 < len(suspects) < len(readings(column)[0]):
            continue
        if seasonal and _is_periodic(found[:, k]):
            found[:, k] = False
        elif inputs.size:
            sound = readings(np.where(found[:, k], np.nan, column))
            excess = column[suspects] - np.interp(suspects, *sound)
            residuals = input_residuals(column, inputs, suspects, found[:, k])
            found[suspects, k] = abs(residuals) > abs(excess) / 2
    return np.asarray(marked | found)
