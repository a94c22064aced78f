"""Tests of the rows themselves: a few that are wild, or a spread that keeps growing."""

from collections import defaultdict

import numpy as np

from ..core.arrays import Array, column_norms
from ..core.runs import Run
from ..core.storage import load

# The longest dead time, in rows, after which an answer to an input is looked for.
_LATEST_ANSWER = 64


def _pairs(run: Run) -> tuple[Array, Array]:
    x, y = (run.x[:-1], run.x[1:]) if run.y is None else (run.x, run.y)
    return (x if run.u is None else np.hstack([x, run.u[: len(x)]])), y


def _places(runs: list[Run]) -> list[tuple[str, int]]:
    """The run and the first row of each pair."""
    return [
        (run.label, run.first_row + k)
        for run in runs
        for k in range(len(run) - (run.y is None))
    ]


def _stand_out(changes: Array, least: float = np.inf) -> Array:
    """``least`` is the bar in a column that mostly does not change at all."""
    some = changes[np.random.default_rng(0).permutation(len(changes))[:256]]
    usual = np.partition(some, rank := int(0.8 * (len(some) - 1)), axis=0)[rank]
    return np.asarray(changes > 10 * np.where(usual > 0, usual, least))


def _input_steps(runs: list[Run], spans: Array) -> Array:
    """Pairs at which an input steps within its range, which feedthrough passes on."""
    inputs = (np.vstack([run.u, run.u[-1:]])[: len(run)] for run in runs)
    changes = np.vstack([abs(np.diff(u, axis=0)) for u in inputs])
    return np.asarray((_stand_out(changes, 0) & (changes <= 2 * spans)).any(axis=1))


def _are_abrupt(places: list[tuple[str, int]], changes: Array) -> Array:
    """Unlike a marker or a restart, a transient fades from each pair to the next."""
    sizes = np.linalg.norm(changes, axis=1)
    known: dict[tuple[str, int], float] = defaultdict(float)
    for place, size in zip(places, sizes, strict=True):
        known[place] = max(known[place], size)
    beside = [
        min(known[label, row - 1] if row else np.inf, known[label, row + 1])
        for label, row in places
    ]
    return np.asarray(sizes > 3 * np.array(beside))


def wild_rows(
    stretches: list[Run], jumps: list[Run], n_pairs: int
) -> list[tuple[str, int]]:
    """The run and the row of samples that add more to the loss than all the others."""
    runs = stretches + jumps
    known, later = (np.vstack(part) for part in zip(*map(_pairs, runs), strict=True))
    order = later.shape[1]
    changes = later - known[:, :order]
    odd = _stand_out(abs(changes)).any(axis=1)
    if odd.any() and not odd.all() and known.shape[1] > order and runs[0].y is None:
        spans = np.ptp(known[~odd].real, axis=0)
        is_modest = (abs(changes) <= 2 * spans[:order]).all(axis=1)
        odd &= ~(is_modest & _input_steps(runs, spans[order:]))
    if not odd.any() or (~odd).sum() < 2 * known.shape[1] + 8 or odd.mean() > 0.2:
        return []
    before, after = known[odd, :order], later[odd]
    known = np.column_stack([known, np.ones(len(known))])
    known = known / column_norms(known[~odd])
    inverse = np.linalg.pinv(known[~odd], 1e-10)
    errors = (abs(later - known @ (inverse @ later[~odd])) ** 2).sum(axis=1)
    # The other rows say little about a state far from them, or outside their span.
    reach = 1 + (abs(known[odd] @ inverse) ** 2).sum(axis=1)
    noise = errors[~odd].mean() + 1e-16 * (abs(later[~odd]) ** 2).sum(axis=1).mean()
    places = _places(runs)
    surprise = errors[odd] / reach / noise * _are_abrupt(places, changes)[odd]
    if not surprise[surprise > 100].sum() > n_pairs:
        return []
    found: list[tuple[str, int]] = []
    centre = np.median(later[~odd].real, axis=0)
    is_later = np.linalg.norm(after - centre, axis=1) >= np.linalg.norm(
        before - centre, axis=1
    )
    for index, flag, size in zip(np.flatnonzero(odd), is_later, surprise, strict=True):
        label, row = places[index]
        if size > 100:
            found.append((label, row + int(flag and runs[0].y is None)))
    return sorted(set(found))


def _spikes(inputs: Array) -> Array:
    """The rows of any column in which a few far values outweigh all the others."""
    some = np.sort(inputs[:: 1 + len(inputs) // 512], axis=0)
    low, middle, high = some[np.array([1, 5, 9]) * len(some) // 10]
    away = abs(inputs - middle)
    far = (away > 10 * (high - low)) & (high > low)
    if far.any():
        far &= np.where(far, away**2, -(away**2)).sum(axis=0) > 0
    return np.asarray(far.any(axis=1))


def wild_inputs(runs: list[Run]) -> list[tuple[str, int]]:
    """The run and the row of spikes in the inputs that no state answers."""
    spikes = _spikes(np.vstack([run.u[: len(run) - 1].real for run in runs]))
    if not spikes.any():
        return []
    after = np.convolve(spikes, np.ones(_LATEST_ANSWER + 1))[1 : len(spikes) + 1] > 0
    changes = np.vstack([abs(np.diff(load(run.x), axis=0)) for run in runs])
    if after.all() or (changes[after].max(0) > 1.5 * changes[~after].max(0)).any():
        return []
    places = _places(runs)
    return [places[index] for index in np.flatnonzero(spikes)]


def growth_of(stretches: list[Run], lengths: dict[str, int]) -> float:
    """How far a column's spread rises from the first quarter of a run to the last.

    It is 1 unless the spread rises through the middle too. ``lengths`` is by label.
    """
    spreads = np.zeros((4, stretches[0].x.shape[1]))
    counts = np.zeros((4, 1))
    for run in stretches:
        edges = np.arange(5) * lengths[run.label] // 4 - run.first_row
        for quarter, part in enumerate(np.split(run.x, edges.clip(0))[1:5]):
            if len(part) > 1:
                spreads[quarter] += len(part) * part.var(axis=0)
                counts[quarter] += len(part) - 1
    if not counts.all():
        return 1.0
    first, second, third, last = spreads / counts
    rising = (last > second) & (third > first) & (first > 0)
    return float(np.sqrt((last[rising] / first[rising]).max(initial=1.0)))
