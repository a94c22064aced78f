"""Find the cells of a log that are no readings: markers, spikes and stuck sensors.

A fit learns how each column behaves, and a forecast's past is judged by that. Whatever
the inputs explain is real, however odd it looks.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated

import numpy as np

from ..core.arrays import Array
from ..core.saving.declarations import Shape, saved_part
from .arx import pasts

# What loggers write where they have no reading.
_MARKERS = (
    999,
    999.9,
    999.99,
    9999,
    9999.9,
    9999.99,
    99999,
    999999,
    32767,
    32768,
    65535,
)
_LONGEST_SPIKE, _NEARBY = 3, 10
# A gap or a jump stands out if it is this many times what surrounds it.
STANDS_OUT = 3
FALSE_ALARM = 1e-4


def spread_of(distinct: Array) -> float:
    """The range of sorted distinct values, without a few at either end.

    A few levels, as of a switch, say little about which others are possible.
    """
    if len(distinct) >= 10:
        end = -(-len(distinct) // 20)
        return float(distinct[-1 - end] - distinct[end])
    gaps = np.sort(np.diff(distinct))
    return float(30 * gaps[(len(gaps) - 1) // 2]) if len(gaps) else np.inf


def markers(values: Array, middle: float, spread: float) -> Array:
    """Mask the conventional markers that lie far from the other readings."""
    is_far = abs(values - middle) > STANDS_OUT * spread
    is_far[is_far] = np.isclose(abs(values[is_far, None]), _MARKERS, 1e-7).any(axis=1)
    return np.asarray(is_far)


def far_values(values: Array, middle: float, spread: float) -> Array:
    """Mask a few values that a wide gap parts from all the others."""
    distinct, found = np.unique(values), np.zeros(len(values), bool)
    anchor = int(abs(distinct - middle).argmin())
    for sign, outward in ((1, distinct[anchor:]), (-1, distinct[anchor::-1])):
        away = abs(outward - outward[0])
        is_wide = np.diff(away) > STANDS_OUT * np.maximum(2 * away[:-1], spread)
        is_wide[: -max(3, len(distinct) // 20)] = False
        if is_wide.any():
            found |= sign * values > sign * outward[is_wide.argmax()]
    return found


def spikes(rows: Array, values: Array, least: float) -> Array:
    """Mask readings that leave by over ``least`` and come back as abruptly.

    A transient fades, and a burst has other large changes beside it. The last reading
    cannot come back, so it must leave by far more than any other has.
    """
    gaps, found = np.diff(rows), np.zeros(len(values), bool)
    # A change across a hole has had longer to come about.
    changes = np.diff(values) / np.maximum(
        gaps / np.median(gaps if len(gaps) else 1), 1
    )
    sizes = np.pad(abs(changes), _NEARBY, "reflect") if len(values) > 2 else changes
    for width in range(1, min(_LONGEST_SPIKE, len(changes) - 1) + 1):
        out, back = changes[:-width], changes[width:]
        jumps = np.minimum(abs(out), abs(back))
        starts = np.flatnonzero((jumps > least) & (np.sign(out) != np.sign(back)))
        near = sizes[starts[:, None] + np.arange(2 * _NEARBY + width + 1)]
        beside = np.maximum(near[:, _NEARBY - 1], near[:, _NEARBY + width + 1])
        beside[(starts == 0) | (starts == len(out) - 1)] = 0
        usual = np.maximum(np.sort(near)[:, -7], beside)
        starts = starts[jumps[starts] > STANDS_OUT * usual]
        found[starts[:, None] + 1 + np.arange(width)] = True
    if len(changes) > 2 * _NEARBY:
        others = abs(np.diff(values[:-1][~found[:-1]])).max(initial=0)
        found[-1] |= abs(changes[-1]) > max(least, STANDS_OUT * others)
    return found


def recur(mask: Array) -> bool:
    """Whether the masked rows come at a fixed period, as the peaks of a season do."""
    periods = np.diff(np.flatnonzero(np.diff(mask.astype(int)) == 1))
    if len(periods) < 3:
        return False
    usual = np.median(periods)
    return bool(np.mean(abs(periods - usual) < min(2, usual / 5)) > 0.7)


def plateaus(values: Array) -> tuple[Array, Array]:
    """The first row of each stretch of equal readings, and how many there are in it."""
    starts = np.flatnonzero(np.r_[True, np.diff(values) != 0])
    return starts, np.diff(np.r_[starts, len(values)])


def frozen(values: Array, quantum: float, n_tests: int) -> Array:
    """Mask repeats that are too many to be chance, by the changes just before them.

    A reading repeats about as often as its ``quantum`` is of its changes, so a coarse
    sensor, or one that has settled, may repeat for ever.
    """
    starts, lengths = plateaus(values)
    changes = np.r_[np.zeros(4), abs(np.diff(values[starts]))]
    held = np.flatnonzero(lengths > 3)
    before = np.sort(changes[held[:, None] + np.arange(4)])[:, 1]
    chance = quantum / np.maximum(before, quantum)
    is_frozen = np.zeros(len(starts), bool)
    is_frozen[held] = (chance < 1 / 2.5) & (
        chance ** (lengths[held] - 1) < FALSE_ALARM / n_tests
    )
    return repeats(values) & is_frozen.repeat(lengths)


def unresponsive(values: Array, moves: Array) -> Array:
    """Mask repeats over ten times as many of the inputs' ``moves`` as is usual."""
    starts, lengths = plateaus(values)
    counts = np.add.reduceat(moves, starts)
    if len(starts) < 20:
        return np.zeros(len(values), bool)
    usual = max(np.quantile(counts, 0.95), 1), np.quantile(lengths, 0.95)
    is_stuck = (counts > 10 * usual[0]) & (lengths > 10 * usual[1])
    return repeats(values) & is_stuck.repeat(lengths)


def repeats(values: Array) -> Array:
    """Mask the readings that equal the one before."""
    return np.asarray(np.r_[False, np.diff(values) == 0])


def piles_up(values: Array, limit: float, quantum: float, moves: Array) -> bool:
    """Whether readings run into ``limit``, and are there much oftener than near it.

    One that has only settled there arrives slowly, and leaves when an input ``moves``.
    """
    starts, lengths = plateaus(values)
    stays = np.flatnonzero((values[starts] == limit) & (starts > 0))
    if not len(stays):
        return False
    is_abrupt = np.median(abs(values[starts[stays] - 1] - limit)) >= 1.5 * quantum
    is_deaf = (np.add.reduceat(moves, starts)[stays] > 1).sum() > 2
    near = np.unique((abs(values - limit) / quantum).round(), return_counts=True)[1]
    is_piled = len(near) > 10 and lengths[stays].sum() >= 5 * near[1:6].max()
    return bool(is_piled and (is_abrupt or is_deaf))


# The longest dead time, in rows, after which an answer to an input is looked for.
_LATEST_ANSWER = 32
_MOST_REGRESSED = 2**13


class Fault(IntEnum):
    NONE, WILD, FROZEN, HELD, CLIPPED = range(5)


def _readings(column: Array) -> tuple[Array, Array]:
    rows = np.flatnonzero(~np.isnan(column))
    return rows, column[rows]


def _unexplained(column: Array, inputs: Array, rows: Array, odd: Array) -> Array:
    """What a regression on the last reading and the inputs leaves of these ``rows``.

    A reading that is masked as ``odd`` does not explain the next.
    """
    known, (sound, values) = (
        _readings(column)[0],
        _readings(np.where(odd, np.nan, column)),
    )
    before = values[np.maximum(np.searchsorted(sound, np.arange(len(column))) - 1, 0)]
    used = np.union1d(known[:: 1 + len(known) // _MOST_REGRESSED], rows)
    n_lags = int(np.clip(len(used) // (8 * inputs.shape[1]), 1, _LATEST_ANSWER))
    # A missing input is taken to be the last one that is known.
    last = np.where(np.isnan(inputs), 0, np.arange(len(inputs))[:, None])
    inputs = np.nan_to_num(np.take_along_axis(inputs, np.maximum.accumulate(last), 0))
    padded = np.pad(inputs, ((n_lags, 0), (0, 0)), "edge")
    terms = np.c_[pasts(padded, used + n_lags + 1, n_lags), before[used], column[used]]
    terms = terms - terms.mean(axis=0)
    sizes = abs(terms).max(axis=0) + 1e-300
    terms, wanted = np.hsplit(terms / sizes, [-1])
    left = wanted - terms @ np.linalg.lstsq(terms, wanted, 1e-10)[0]
    return np.asarray(left[np.searchsorted(used, rows), 0] * sizes[-1])


def _moves(inputs: Array) -> Array:
    """1 for each row at which some input changes, else 0."""
    return np.r_[0, (abs(np.diff(inputs, axis=0)) > 0).any(axis=1)]


def _frozen_input(rows: Array, n_outputs: int, k: int) -> Array:
    """The rows where a restless input stands still, while the outputs show it did not.

    An operator may hold an input too, and the outputs are then no more surprising.
    """
    known, values = _readings(rows[:, k])
    lengths = plateaus(values)[1] if len(values) else known
    if len(lengths) < 100 or np.mean(lengths > 1) > 0.1 or lengths.max() < 20:
        return known[:0]
    stuck = known[repeats(values) & (lengths >= 20).repeat(lengths)]
    for column in rows.T[:n_outputs]:
        read = _readings(column)[0]
        read = read[:: 1 + len(read) // _MOST_REGRESSED]
        if 10 < (inside := np.isin(read, stuck)).sum() < len(read) - 10:
            left = abs(
                _unexplained(column, rows[:, n_outputs:], read, np.isnan(column))
            )
            if np.median(left[inside]) > 1.5 * np.median(left[~inside]):
                return stuck
    return known[:0]


def _is_answered(outputs: Array, rows: Array, *, beyond_doubt: bool = False) -> bool:
    """Whether some output changes more after these rows than it does anywhere else."""
    after = np.zeros(len(outputs) + 2 * _LATEST_ANSWER, bool)
    after[rows[:, None] + np.arange(2 * _LATEST_ANSWER)] = True
    for known, values in map(_readings, outputs.T):
        changes, is_after = abs(np.diff(values)), after[known[1:]]
        own, others = (changes[part].max(initial=0) for part in (is_after, ~is_after))
        is_plain = own > 10 * others and (~is_after).sum() > 2 * _LATEST_ANSWER
        if is_plain or (own > 1.5 * others and not beyond_doubt):
            return True
    return False


@saved_part("Sensors")
@dataclass(frozen=True)
class Sensors:
    """How each column behaves when it is sound. The outputs come first.

    Attributes:
        middle, spread: The median and the range of its distinct values.
        jump: The least change that can be a spike.
        quantum: Its resolution; 0 where a repeated reading is no sign of a fault.
        is_held: Whether it is filled forward, so that no repeat is a reading.
        limits: Its least and greatest values, shape (2, width).
        clips: Whether each of those is the end of the sensor's range.
    """

    middle: Annotated[Array, Shape("n_columns")]
    spread: Annotated[Array, Shape("n_columns")]
    jump: Annotated[Array, Shape("n_columns")]
    quantum: Annotated[Array, Shape("n_columns")]
    is_held: Annotated[Array, Shape("n_columns", kinds="b")]
    limits: Annotated[Array, Shape(2, "n_columns")]
    clips: Annotated[Array, Shape(2, "n_columns", kinds="b")]

    def _far(self, rows: Array, n_outputs: int) -> Array:
        """Mask markers, and far values that are not an input and the answer to it."""
        marked, far = np.zeros((2, *rows.shape), bool)
        for k, (known, values) in enumerate(map(_readings, rows.T)):
            if len(known):
                usual = values, self.middle[k], self.spread[k]
                marked[known, k] = markers(*usual)
                far[known, k] = far_values(*usual)
        for row in np.flatnonzero(far.sum(axis=1) > 1):
            # One far value across a row is a marker too.
            marked[row] |= far[row] & (np.ptp(rows[row, far[row]]) == 0)
        if far[-1].all() and rows.shape[1] > 1:  # a row of totals
            marked[-1] = True
        outputs = np.where(marked, np.nan, rows)[:, :n_outputs]
        for column in marked.T[n_outputs:]:
            if column.any():
                places = np.flatnonzero(column)
                column &= not _is_answered(outputs, places, beyond_doubt=True)
        for column in far.T[n_outputs:]:
            if column.any() and (
                column[-1] or _is_answered(outputs, np.flatnonzero(column))
            ):
                column[:] = False
        far[:, :n_outputs] &= ~marked[:, :n_outputs]
        return np.stack([marked, far])

    def wild(self, rows: Array, n_outputs: int) -> Array:
        """Mask the markers and the spikes of one run."""
        marked, found = self._far(rows, n_outputs)
        inputs = np.where(marked | found, np.nan, rows)[:, n_outputs:]
        for k, column in enumerate(np.where(marked, np.nan, rows).T[:n_outputs]):
            known, values = _readings(np.where(found[:, k], np.nan, column))
            found[known[spikes(known, values, self.jump[k])], k] = True
            if (
                not 0
                < len(odd := np.flatnonzero(found[:, k]))
                < len(_readings(column)[0])
            ):
                continue
            if recur(found[:, k]):
                found[:, k] = False
            elif inputs.size:
                sound = _readings(np.where(found[:, k], np.nan, column))
                away = column[odd] - np.interp(odd, *sound)
                left = _unexplained(column, inputs, odd, found[:, k])
                found[odd, k] = abs(left) > abs(away) / 2
        return np.asarray(marked | found)

    def faults(self, rows: Array, n_outputs: int) -> Array:
        """The ``Fault`` of each cell of one run."""
        found = self.wild(rows, n_outputs) * np.int8(Fault.WILD)
        sound = np.where(found, np.nan, rows)
        moves = _moves(sound[:, n_outputs:])
        for k in np.flatnonzero(self.quantum[:n_outputs]):
            known, values = _readings(sound[:, k])
            if not len(known):
                continue
            kind, stuck = Fault.HELD, repeats(values)
            if not self.is_held[k]:
                kind, stuck = (
                    Fault.FROZEN,
                    frozen(values, self.quantum[k], len(rows)),
                )
                stuck |= unresponsive(values, moves[known])
            at_limit = values == self.limits[:, k, None]
            found[known[stuck & ~at_limit.any(axis=0)], k] = kind
            for side in np.flatnonzero(self.clips[:, k]):
                # Readings come close to the end of a range, but not to a marker.
                gap = abs(values[~at_limit[side]] - self.limits[side, k]).min(
                    initial=np.inf
                )
                is_apart = self.spread[k] / 2 < gap < np.inf
                found[known[at_limit[side]], k] = (
                    Fault.WILD if is_apart else Fault.CLIPPED
                )
        for k in range(n_outputs, rows.shape[1]):
            found[_frozen_input(sound, n_outputs, k), k] = Fault.FROZEN
        return found


def _typical(runs: list[Array]) -> Sensors:
    """Learn what the tests for wild cells need, which a few of those do not change."""
    figures = []
    for k in range(width := runs[0].shape[1]):
        parts = [_readings(run[:, k])[1] for run in runs]
        distinct = np.unique(np.concatenate(parts))
        changes = abs(np.concatenate([*map(np.diff, parts)]))
        changes = changes[changes > 0]
        jump = 5 * np.quantile(changes, 0.8) if len(changes) > 8 else np.inf
        middle = distinct[(len(distinct) - 1) // 2]
        figures.append((middle, spread_of(distinct), jump))
    middle, spread, jump = np.minimum(figures, 1e300).T
    none = np.zeros((2, width), bool)
    return Sensors(middle, spread, jump, 0 * jump, none[0], 0.0 * none, none)


def _resolution(column: Array, inputs: Array) -> tuple[float, bool]:
    """A column's ``quantum``, and whether it ``is_held``."""
    known, values = _readings(column)
    changes = abs(np.diff(values))
    if len(gaps := np.diff(np.unique(values))) < 10:
        return 0.0, False
    quantum = max(float(np.quantile(gaps, 0.1)), 1e-9 * gaps.sum())
    if changes.all():
        return quantum, False
    if inputs.size:
        rows = known[_LATEST_ANSWER :: 1 + len(known) // _MOST_REGRESSED]
        left = (
            abs(_unexplained(column, inputs, rows, np.isnan(column)))
            if len(rows)
            else changes
        )
        # A plant without noise or lag holds its outputs for as long as its inputs.
        if np.quantile(left, 0.99) < min(quantum, 1e-3 * gaps.sum()):
            return 0.0, False
    inside = (values[1:] > values.min()) & (values[1:] < values.max())
    lengths = plateaus(values[1:][inside])[1]
    is_fine = np.quantile(changes[changes > 0], 0.25) > 2.5 * quantum
    return quantum, bool(is_fine and np.mean(lengths > 1) > 0.5)


def learn_sensors(runs: list[Array], n_outputs: int, *, saturates: bool) -> Sensors:
    """Learn from the runs of a fit. If the model ``saturates``, nothing is clipped."""
    sensors = _typical(runs)
    runs = [np.where(sensors.wild(run, n_outputs), np.nan, run) for run in runs]
    rows = np.vstack(runs)
    limits = np.nan_to_num([np.fmin.reduce(rows), np.fmax.reduce(rows)])
    quantum, is_held = sensors.quantum.copy(), sensors.is_held.copy()
    moves = _moves(rows[:, n_outputs:])
    clips, jump = sensors.clips.copy(), sensors.jump.copy()
    for k, column in enumerate(rows.T[:n_outputs]):
        quantum[k], is_held[k] = _resolution(column, rows[:, n_outputs:])
        known, values = _readings(column)
        for side, limit in enumerate(limits[:, k]):
            # Without inputs, a floor of zero is the series' own, as in rainfall.
            is_real = saturates or (limit == 0 and rows.shape[1] == n_outputs)
            if quantum[k] and not is_real:
                clips[side, k] = piles_up(values, limit, quantum[k], moves[known])
        # A past is too short to show that spikes are real, so the fit's verdict stays.
        if (real := spikes(known, values, jump[k])).any():
            jump[k] = STANDS_OUT * abs(np.diff(values))[real[1:]].max()
    spread = np.maximum(sensors.spread, limits[1] - limits[0])
    return Sensors(sensors.middle, spread, jump, quantum, is_held, limits, clips)
