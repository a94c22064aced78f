"""Whether the data plainly breaks a stated law, and by how much."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.report import Finding
from ..core.runs import Record, Run
from ..core.system import LinearSystem, advance
from ..slsi.compression.summarize import pair_rows
from ..slsi.options import Options
from .invariants import steps_of

Measure = Callable[[Array], Array]

_BLOCKS = 8
_DEVIATIONS = 6
_LEAST_BREACH = 1e-9
# A change matters from these shares of the quantity's size.
_OF_AMOUNT, _OF_ENERGY = 0.01, 0.05


class _Pairs(NamedTuple):
    """States before and after each step; the model's, with the inputs and without."""

    before: Array
    after: Array
    forced: Array
    free: Array
    is_chain: bool


def _pairs(run: Run, record: Record, system: LinearSystem) -> _Pairs:
    linear = system.input_hold == "linear" and record.form == "series"
    drive, x, y = pair_rows(run.x, run.y, run.u, record.form, linear, record.step)
    if record.form == "derivative":
        push = drive @ system.B.T * record.step
        # To first order, on either side of x.
        return _Pairs(x - y / 2, x + y / 2, x + push / 2, x - push / 2, False)
    forced = free = x
    if drive.size:
        steps = steps_of(run, record)
        forced, free = (advance(system, x, steps, part) for part in (drive, 0 * drive))
    return _Pairs(x, y, forced, free, np.array_equal(x[1:], y[:-1]))


def _change(pairs: _Pairs, quantity: Measure, either_way: bool) -> float:
    """The largest change that neither the inputs nor noise account for, or 0."""
    before, after, forced, free = map(quantity, pairs[:4])
    steps = after - before - (forced - free)
    blocks = np.array_split(np.r_[0, steps.cumsum()], min(_BLOCKS, len(steps)))
    means = np.array([block.mean() for block in blocks])
    changes = np.triu(means - means[:, None])
    change = float((abs(changes) if either_way else changes.real).max())
    # Along a chain, each sample's noise enters two steps and cancels.
    share = 1 / (3 * len(blocks[-1])) if pairs.is_chain else len(steps) / 2
    noise = np.diff(steps).std() * np.sqrt(share)
    return change if change > _DEVIATIONS * noise else 0.0


def _worst(
    runs: list[_Pairs], quantity: Measure, size: Measure, either_way: bool
) -> tuple[float, float]:
    """The largest change in any run, relative to its size there, and absolute."""
    changes = [(_change(p, quantity, either_way), size(p.before).mean()) for p in runs]
    return max(((c / (whole or 1), c) for c, whole in changes), default=(0.0, 0.0))


def _gross(ur: Array, weights: Array, states: Array) -> Array:
    """An amount, if none of its terms cancelled, at some of the states."""
    sizes = abs(states[:: 1 + len(states) // 64] @ ur.T)
    return sizes @ (abs(weights) + _LEAST_BREACH * abs(weights).max())


def breach(
    record: Record, system: LinearSystem, options: Options, ur: Array
) -> Finding | None:
    """``record`` is in the system's coordinates; the laws, in those before ``ur``."""
    runs = [_pairs(r, record, system) for r in record.runs if record.pairs_in(r) > 3]
    found, lossless = {}, bool(options.lossless)
    for index, row in enumerate(
        () if options.invariants is None else options.invariants
    ):
        worst = _worst(
            runs, partial(np.dot, b=row @ ur), partial(_gross, ur, row), True
        )
        if worst[0] > _OF_AMOUNT:
            found[f"invariants[{index}] @ x changes"] = worst
    if options.energy is not None or lossless:

        def energy(states: Array) -> Array:
            return np.asarray(2 * system.lyapunov(states))

        if (worst := _worst(runs, energy, energy, lossless))[0] > _OF_ENERGY:
            found["the energy changes" if lossless else "the energy rises"] = worst
    if not found:
        return None
    sizes = (f"{name} by {c:.3g} ({share:.0%})" for name, (share, c) in found.items())
    return "law", (
        f"The data breaks the stated law: within a run, {' and '.join(sizes)}, beyond "
        "what inputs and noise explain. The model obeys the law, so it cannot follow."
    )
