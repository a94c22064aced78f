"""Tests of one column's readings, each for one way in which a sensor fails."""

import numpy as np

from ..core.arrays import Array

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
