"""Check whether the data clearly breaks a stated law, and by how much.

The model obeys its laws whatever the data does, so a wrong law would otherwise show
only as a poor fit.
"""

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
from .invariants import pair_durations

Measure = Callable[[Array], Array]

# A quantity is compared between this many blocks of a run, which averages out noise.
_BLOCKS_PER_RUN = 8
# A change must exceed this many standard deviations of the noise.
_DEVIATIONS = 6
# Every state counts for at least this share in an amount's size, to cover rounding.
_LEAST_STATE_SHARE = 1e-9
# A change matters from these shares of the quantity's size.
_AMOUNT_TOLERANCE, _ENERGY_TOLERANCE = 0.01, 0.05


class _StepPairs(NamedTuple):
    """The steps of one run, as rows of states.

    Attributes:
        before, after: The data at the two ends of each step.
        forced, free: The model's step from ``before``, with the inputs and without.
            Only their difference is used, which is what the inputs supply.
        is_chain: Whether each step starts where the last one ended.
    """

    before: Array
    after: Array
    forced: Array
    free: Array
    is_chain: bool


def _collect_steps(run: Run, record: Record, system: LinearSystem) -> _StepPairs:
    """Collect a run's steps. A derivative counts as a step centred on its state."""
    linear = system.input_hold == "linear" and record.form == "series"
    drive, x, y = pair_rows(run.x, run.y, run.u, record.form, linear, record.step)
    if record.form == "derivative":
        push = drive @ system.B.T * record.step
        # To first order, on either side of x.
        return _StepPairs(x - y / 2, x + y / 2, x + push / 2, x - push / 2, False)
    forced = free = x
    if drive.size:
        steps = pair_durations(run, record)
        forced, free = (advance(system, x, steps, part) for part in (drive, 0 * drive))
    return _StepPairs(x, y, forced, free, np.array_equal(x[1:], y[:-1]))


def _unexplained_change(
    pairs: _StepPairs, quantity: Measure, either_way: bool
) -> float:
    """Find the largest change of a quantity that neither inputs nor noise explain.

    The result is 0 if there is none. Unless ``either_way``, only a rise counts.
    """
    before, after, forced, free = map(
        quantity, (pairs.before, pairs.after, pairs.forced, pairs.free)
    )
    steps = after - before - (forced - free)
    blocks = np.array_split(np.r_[0, steps.cumsum()], min(_BLOCKS_PER_RUN, len(steps)))
    means = np.array([block.mean() for block in blocks])
    changes = np.triu(means - means[:, None])
    change = float((abs(changes) if either_way else changes.real).max())
    # Along a chain, each sample's noise enters two steps and cancels.
    share = 1 / (3 * len(blocks[-1])) if pairs.is_chain else len(steps) / 2
    noise = np.diff(steps).std() * np.sqrt(share)
    return change if change > _DEVIATIONS * noise else 0.0


def _worst_change(
    runs: list[_StepPairs], quantity: Measure, size: Measure, either_way: bool
) -> tuple[float, float]:
    """Return the worst change in any run: relative to ``size``, and absolute."""
    changes = [
        (_unexplained_change(p, quantity, either_way), size(p.before).mean())
        for p in runs
    ]
    return max(((c / (whole or 1), c) for c, whole in changes), default=(0.0, 0.0))


def _gross_amount(ur: Array, weights: Array, states: Array) -> Array:
    """Compute the size that an amount would have if none of its terms cancelled.

    It is evaluated at an evenly spread sample of the states.
    """
    sizes = abs(states[:: 1 + len(states) // 64] @ ur.T)
    return sizes @ (abs(weights) + _LEAST_STATE_SHARE * abs(weights).max())


def describe_violations(
    record: Record, system: LinearSystem, options: Options, ur: Array
) -> Finding | None:
    """Describe the laws that the data breaks, or return None if it breaks none.

    Args:
        record: The runs in memory, in the system's coordinates.
        options: Holds the laws, over the features.
        ur: The system's basis, shape (n_features, r).
    """
    runs = [
        _collect_steps(r, record, system) for r in record.runs if record.pairs_in(r) > 3
    ]
    found, lossless = {}, bool(options.lossless)
    invariants = () if options.invariants is None else options.invariants
    for index, row in enumerate(invariants):
        amount, size = partial(np.dot, b=row @ ur), partial(_gross_amount, ur, row)
        worst = _worst_change(runs, amount, size, either_way=True)
        if worst[0] > _AMOUNT_TOLERANCE:
            found[f"invariants[{index}] @ x changes"] = worst
    if options.energy is not None or lossless:

        def energy(states: Array) -> Array:
            return np.asarray(2 * system.lyapunov(states))

        worst = _worst_change(runs, energy, energy, either_way=lossless)
        if worst[0] > _ENERGY_TOLERANCE:
            found["the energy changes" if lossless else "the energy rises"] = worst
    if not found:
        return None
    sizes = (f"{name} by {c:.3g} ({share:.0%})" for name, (share, c) in found.items())
    return "law", (
        f"The data breaks the stated law: within a run, {' and '.join(sizes)}, beyond "
        "what inputs and noise explain. The model obeys the law, so it cannot follow."
    )
