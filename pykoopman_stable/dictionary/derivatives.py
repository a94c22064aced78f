"""Time derivatives, for a fit in derivative form.

``differentiate`` estimates them with a differentiator of pysindy or pykoopman.
``chain_rule`` turns those of the measured states into those of the observables.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from pykoopman.differentiation import FiniteDifference

from ..core.arrays import Array
from ..core.checks import require_finite
from ..core.messages import warn
from ..core.runs import Record, Run
from ..core.storage import load


class _DifferentiatorError(ValueError):
    """The differentiator raised on one run."""


def _derivative(differentiator: Any, x: Array, t: Array) -> Array:
    """Apply the differentiator to ``x``, shape (k, n), at the times ``t``."""
    if np.iscomplexobj(x):
        real, imaginary = (_derivative(differentiator, p, t) for p in (x.real, x.imag))
        return real + 1j * imaginary
    if isinstance(differentiator, FiniteDifference):
        # The host's own call ignores t and differentiates across columns too.
        return np.gradient(x, t, axis=0, edge_order=2 if len(x) > 2 else 1)
    # Some differentiators write to their arguments, or keep state.
    return np.asarray(deepcopy(differentiator)(x.copy(), t.copy())).reshape(x.shape)


def _differentiate_run(differentiator: Any, run: Run, step: float) -> Run:
    """Put a run's derivatives into its ``y``, and trim the ends that have none."""
    x = load(run.x)
    require_finite(x, f"x{run.label}", run.first_row)
    times = np.arange(len(x)) * step if run.t is None else run.t
    try:
        slopes = _derivative(differentiator, x, times)
    except (ValueError, IndexError, TypeError, ArithmeticError) as error:
        raise _DifferentiatorError(
            f"The differentiator failed on x{run.label}, of {len(x)} rows: {error}"
        ) from error
    slopes = np.where((x == x[0]).all(axis=0), 0, slopes)
    # With drop_endpoints, pysindy marks the rows at both ends with NaN.
    known = np.flatnonzero(np.isfinite(slopes).all(axis=1))
    start, stop = (known[0], known[-1] + 1) if len(known) else (0, 0)
    return replace(run, x=x, y=slopes).rows(start, stop)


def _differentiate_runs(differentiator: Any, record: Record) -> list[Run]:
    """Differentiate each run, and skip with a warning those that are too short.

    Gaps may leave runs that are shorter than the stencil. A failure is put down to that
    only if the run is shorter than every one that worked.
    """
    done: list[Run] = []
    failures, shortest = [], np.inf
    for run in record.runs:
        try:
            done.append(_differentiate_run(differentiator, run, record.step))
            shortest = min(shortest, len(run))
        except _DifferentiatorError as error:
            failures.append((len(run), error))
    for length, failure in failures:
        if not done or length >= shortest:
            raise failure
    if failures:
        warn(f"Skipped {len(failures)} run(s) too short for the differentiator.")
    return done


def _require_suitable(differentiator: Any, even: bool) -> None:
    """Refuse higher derivatives, and methods for even steps on uneven times."""
    name = type(differentiator).__name__
    order = getattr(differentiator, "d", 1)
    if isinstance(order, Real) and order != 1:
        raise ValueError(
            f"The model needs first derivatives, but this {name} has d={order}."
        )
    kind = getattr(differentiator, "kwargs", {}).get("kind")
    assumes_even = (
        name in ("SmoothedFiniteDifference", "SpectralDerivative")
        or getattr(differentiator, "is_uniform", False)
        or kind in ("finite_difference", "spectral", "trend_filtered")
    )
    if assumes_even and not even:
        raise ValueError(
            f"This {name} works as if the times were even, and t is uneven. Use "
            "pysindy.FiniteDifference(), or fit without a differentiator."
        )


def differentiate(record: Record, differentiator: Any) -> Record:
    """Convert a record of series to derivative form. One in that form is kept."""
    if not callable(differentiator) or isinstance(differentiator, type):
        raise ValueError(
            "differentiator must be a differentiation object of pysindy or pykoopman, "
            f"such as pysindy.FiniteDifference(), not {differentiator!r}."
        )
    if record.form == "derivative":
        return record
    if record.form == "pairs":
        raise ValueError(
            "A differentiator needs whole runs, not snapshot pairs (x, y)."
        )
    if record.is_stored:
        raise ValueError(
            "A differentiator needs all the data in memory. Load it, or pass x_dot."
        )
    _require_suitable(differentiator, record.even)
    runs = _differentiate_runs(differentiator, record)
    return replace(record, runs=tuple(runs), form="derivative")


def time_scale(x: Array, x_dot: Array) -> float:
    """Return the least time in which a state could change by its own size.

    That is the least ``max|x| / max|x_dot|`` of the columns that move, or 1 if none
    does.
    """
    sizes, speeds = abs(x).max(axis=0), abs(x_dot).max(axis=0)
    moving = (sizes > 0) & (speeds > 0)
    return float((sizes[moving] / speeds[moving]).min()) if moving.any() else 1.0


def chain_rule(transform: Callable[[Array], Array], both: Array) -> Array:
    """Return ``d/dt transform(x)``, by a central difference along ``x_dot``.

    Args:
        transform: From k rows of measured states to their lifted states.
        both: The columns ``[x, x_dot]``, shape (k, 2 n).
    """
    x, x_dot = np.hsplit(both, 2)
    # At this step a fourth-order difference is good to about twelve digits.
    step = 1e-3 * time_scale(x, x_dot)
    near, far = (
        transform(x + reach * x_dot) - transform(x - reach * x_dot)
        for reach in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)
