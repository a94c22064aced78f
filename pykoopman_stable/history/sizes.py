"""Which lengths of past, and which orders, are worth validating."""

import numpy as np

from ..core.arrays import Array
from ..core.report import Finding
from ..core.runs import Record
from ..logs.arx import select_arx_order
from ..logs.signals import Signals

# The most numbers in a past that is chosen, and in one that is asked for.
_MOST_CHOSEN, MAX_PAST = 1024, 4096
# Pasts up to this length are tried without evidence, if they leave half the rows.
_ALWAYS = 32
_BASELINE = 16


def require_past(least: int, width: int) -> None:
    """Refuse a past of ``least`` rows that is too large."""
    if least * width > MAX_PAST:
        raise ValueError(
            f"A past of {least} row(s) of {width} columns has {least * width} numbers, "
            f"and the limit is {MAX_PAST}. Use a shorter n_past, or reduce the outputs "
            "with History(observables=POD(rank))."
        )


def orders_up_to(most: int) -> list[int]:
    """Two to an octave while they are small, and ``most`` itself."""
    ladder = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256]
    return [order for order in ladder if order < most] + [most]


def _n_rows(lengths: Array, n_past: int) -> int:
    return int(np.maximum(lengths - n_past, 0).sum())


def _supported(lengths: Array, width: int, least: int = 1) -> list[int]:
    """A past must leave half the longest run, and two rows for each of its numbers."""
    return [least] + [
        length
        for length in (2**power for power in range(11))
        if least < length <= lengths.max() / 2
        and length * width <= min(_MOST_CHOSEN, _n_rows(lengths, length) / 2)
    ]


def gaps_finding(record: Record, width: int) -> Finding | None:
    """Whether gaps leave only a quarter of the past that would always be tried."""
    longest, whole = (
        _supported(np.array([*lengths]), width)[-1]
        for lengths in (map(len, record.runs), record.uncut_lengths().values())
    )
    if 4 * longest > min(whole, _ALWAYS):
        return None
    return "gaps", (
        f"The gaps are so frequent that no past of over {longest} row(s) can be "
        "fitted, so the model may miss a dead time or a slow mode. Fill short gaps, "
        "or drop a column that is often missing."
    )


def _before_the_moves(signals: Signals) -> int:
    """The longest past that leaves a tenth of each input's movement to be fitted.

    A step's effect shows only against the fitted rows before it, so some must remain.
    """
    moves = np.zeros((max(map(len, signals.runs)), signals.width - signals.n_outputs))
    for run in signals.runs:
        moves[1 : len(run)] += np.diff(run[:, signals.n_outputs :], axis=0) ** 2
    later = moves[::-1].cumsum(axis=0)[::-1]
    before = int((later >= 0.1 * later[0]).all(axis=1).sum()) - 1
    return max(before // 3, before - _BASELINE)


def past_lengths(signals: Signals, n_past: int | None, order: int | None) -> list[int]:
    """The lengths to try, shortest first, or an error if there is none."""
    lengths = np.array([len(run) for run in signals.runs])
    width = signals.width
    least = 1 if order is None else -(-order // signals.n_outputs)
    if n_past is not None and n_past < least:
        raise ValueError(
            f"A past of n_past={n_past} rows of {signals.n_outputs} output(s) holds a "
            f"state of order {n_past * signals.n_outputs} at most, not order={order}."
        )
    least = n_past or least
    require_past(least, width)
    if _n_rows(lengths, least) < 3:
        raise ValueError(
            f"Too few samples: the longest run has {lengths.max()} rows, and a past of "
            f"{least} needs at least {least + 3}."
        )
    if n_past is not None:
        return [n_past]
    limit = max(_before_the_moves(signals), least)
    supported = [n for n in _supported(lengths, width, least) if n <= limit]
    # A long past costs time, and among gaps it costs the validation its rows.
    most = max(
        length
        for length in supported
        if length == least
        or (length <= _ALWAYS and 2 * _n_rows(lengths, length) >= lengths.sum())
    )
    if most < supported[-1]:
        most = max(most, 2 * select_arx_order(signals, supported[-1]) - 1)
    return [length for length in supported if length <= most]
