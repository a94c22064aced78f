"""Which lengths of past, and which orders, are worth validating."""

import numpy as np

from ..realisation.signals import Signals

# The most numbers in a past that is chosen, and in one that is asked for.
_MOST_CHOSEN, MAX_PAST = 1024, 4096
# Pasts up to this length are always tried, where the data supports them.
_ALWAYS = 32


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


def _telling_length(signals: Signals, longest: int) -> int:
    """The length of past that predicts one step best, by Akaike's final error."""
    moments = signals.moments(signals.everything, longest)
    p = signals.n_outputs
    width = signals.width
    gram = moments.centred(signals.intercept)[1]
    floor = 1e-10 * (gram.diagonal().max() or 1.0)
    # One Cholesky factor holds the regressions on pasts of every length.
    root = np.linalg.cholesky(
        np.roll(gram, (-p, -p), (0, 1)) + floor * np.eye(len(gram))
    )
    left = np.cumsum(root[-p:, ::-1] ** 2, axis=1)[:, ::-1]
    sizes = np.arange(1, longest + 1) * width + width - p
    spare = np.maximum(moments.count - sizes, 1)
    costs = signals.relevance**2 @ np.log(
        left[:, sizes] * (moments.count + sizes) / spare
    )
    return int(costs.argmin()) + 1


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

    def n_rows(length: int) -> int:
        return int(np.maximum(lengths - length, 0).sum())

    if n_rows(least) < 3:
        raise ValueError(
            f"Too few samples: the longest run has {lengths.max()} rows, and a past of "
            f"{least} needs at least {least + 3}."
        )
    if n_past is not None:
        return [n_past]
    # A past must leave half the rows, and two for each of its numbers.
    supported = [
        length
        for length in sorted({least, *(2**power for power in range(11))})
        if length == least
        or (
            length > least
            and length * width <= _MOST_CHOSEN
            and 2 * n_rows(length) >= max(lengths.sum(), 4 * length * width)
        )
    ]
    if supported[-1] <= _ALWAYS:
        return supported
    most = max(_ALWAYS, least, 2 * _telling_length(signals, supported[-1]) - 1)
    return [length for length in supported if length <= most]
