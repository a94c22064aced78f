"""Check the shapes of plain arrays against each other, and make their ``Record``."""

from typing import Any

import numpy as np

from ..core.checks import (
    DELAY_HINT,
    are_evenly_spaced,
    as_numeric,
    check_step,
    check_times,
)
from ..core.messages import warn
from ..core.runs import Form, Record, Run, target_name
from ..core.storage import is_stored
from .table import Table

# The relative difference up to which the steps of two chunks are the same. Times in
# float32 are so coarse that they need the wider one.
_STEP_PRECISION = 1e-7
_FLOAT32_STEP_PRECISION = 1e-3


def make_record(
    x: Any,
    y: Any = None,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    x_dot: Any = None,
    *,
    gaps: bool = False,
) -> Record:
    """Split arrays into runs, and check their shapes and their times.

    The values are not looked at, so memory maps and Dask arrays stay unread. A 1-D
    array is one column.

    Args:
        x: The states, shape (n_rows, n), or a list or a 3-D array of such runs. The
            other arrays then have a member for each run, but all may share one ``t``.
        y: The states one step after ``x``, in its shape.
        u: The inputs, shape (n_rows, m). Without ``y``, the last row may be left out.
        dt: The model's step, as a number. By default it is the spacing of ``t``, or 1.
        t: Increasing numbers, shape (n_rows,).
        x_dot: The derivative of ``x``, in its shape.
        gaps: Whether times may be NaN, for a caller that then removes those rows.

    Returns:
        A record with an empty schema. Its ``step`` is the mean spacing of even times,
        the median one of uneven times, and ``dt`` without times.
    """
    if y is not None and x_dot is not None:
        raise ValueError("Give y (next snapshots) or x_dot (derivatives), not both.")
    if y is not None and t is not None:
        raise ValueError("Snapshot pairs (x, y) are dt apart, so they cannot take t.")
    form: Form = "series"
    if x_dot is not None:
        form, y = "derivative", x_dot
    elif y is not None:
        form = "pairs"
    runs = [_check_run(run, form, gaps=gaps) for run in _split_runs(x, y, u, t, form)]
    _require_same_columns(runs)

    dt = None if dt is None else check_step(dt)
    step, even = dt or 1.0, True
    times = [run.t for run in runs if run.t is not None and len(run) > 1]
    steps = np.concatenate([np.zeros(0), *map(np.diff, times)])
    steps = steps[~np.isnan(steps)]
    if len(steps):
        even = are_evenly_spaced(steps, np.nan_to_num(np.concatenate(times)))
        step = float(steps.mean() if even else np.median(steps))
    given_times = t if isinstance(t, list) else [t]
    is_float32 = any(getattr(run, "dtype", None) == np.float32 for run in given_times)
    precision = _FLOAT32_STEP_PRECISION if is_float32 else _STEP_PRECISION
    return Record(tuple(runs), form, step, dt or step, even, step_precision=precision)


def holds_runs(values: Any) -> bool:
    """Whether this is several runs: a 3-D array, or a list of arrays or of tables.

    A list of lists of numbers is the rows of one run, but a list of 1-D arrays is
    several runs of one column.
    """
    if not isinstance(values, list | tuple):
        return getattr(values, "ndim", 0) == 3
    if not values:
        return False
    first = values[0]
    is_array = isinstance(first, Table) or len(getattr(first, "shape", ())) > 0
    return is_array or np.ndim(first) > 1


def match_runs(values: Any, name: str, n_runs: int) -> list[Any]:
    """Split another argument into a member for each of the ``n_runs`` runs of ``x``.

    None serves every run, and so does a 1-D ``t``. A nested list or a 2-D array with a
    row for each run gives each run its row.
    """
    if values is None:
        return [None] * n_runs
    if not (hasattr(values, "__len__") and len(values)):
        raise ValueError(f"x has {n_runs} runs, but {name} is empty or a scalar.")
    if holds_runs(values):
        if len(values) != n_runs:
            raise ValueError(f"x has {n_runs} runs, but {name} has {len(values)}.")
        return list(values)
    # Only the first member is looked at, since the lists may be ragged.
    is_flat = np.ndim(np.asarray(values[:1], dtype=object)[0]) == 0
    if not is_flat and len(values) == n_runs:
        return list(values)
    if n_runs == 1 or (is_flat and name == "t"):
        return [values] * n_runs
    raise ValueError(
        f"x has {n_runs} runs, so {name} must be a list of {n_runs} arrays, "
        f"not one array of {len(values)} rows."
    )


def _split_runs(x: Any, y: Any, u: Any, t: Any, form: Form) -> list[Run]:
    """Group the arguments by run, unchecked. Runs of a list get labels like "[0]"."""
    if not holds_runs(x):
        y, u, t = (
            values[0] if holds_runs(values) and len(values) == 1 else values
            for values in (y, u, t)
        )
        return [Run(x, y, u, t)]
    states = list(x)
    if not states:
        raise ValueError("x holds no runs: there are too few samples to fit.")
    _warn_of_listed_rows(states)
    targets = match_runs(y, target_name(form), len(states))
    inputs = match_runs(u, "u", len(states))
    times = match_runs(t, "t", len(states))
    return [
        Run(states[k], targets[k], inputs[k], times[k], label=f"[{k}]")
        for k in range(len(states))
    ]


def _check_run(run: Run, form: Form, *, gaps: bool) -> Run:
    """Return the run with 2-D numeric arrays, and refuse lengths that do not match."""
    label, y, u, t = run.label, run.y, run.u, run.t
    x = _as_matrix(run.x, f"x{label}")
    if y is not None:
        y_name = target_name(form) + label
        y = _as_matrix(y, y_name)
        if y.shape != x.shape:
            raise ValueError(
                f"x{label} has shape {x.shape}, but {y_name} has {y.shape}. "
                "They must match."
            )
    if u is not None:
        u = _as_matrix(u, f"u{label}")
        allowed = (
            [len(x)] if form == "pairs" and y is not None else [len(x), len(x) - 1]
        )
        if len(u) not in allowed:
            hint = DELAY_HINT if len(u) > len(x) else ""
            raise ValueError(
                f"x{label} has {len(x)} rows, but u{label} has {len(u)}; it needs "
                f"{' or '.join(map(str, allowed))}.{hint}"
            )
    if t is not None:
        if len(x) or np.size(t):
            t = check_times(t, f"t{label}", gaps=gaps)
        if len(t) != len(x):
            raise ValueError(f"x{label} has {len(x)} rows, but t{label} has {len(t)}.")
    return Run(x, y, u, t, label)


def _as_matrix(values: Any, name: str) -> Any:
    """Return numbers of shape (n_rows, n_columns), without loading a stored array."""
    if not is_stored(values):
        values = as_numeric(values, name)
    elif values.dtype.kind not in "biufc":
        raise ValueError(f"{name} must be an array of numbers, not of {values.dtype}.")
    elif np.isnan(values.shape).any():
        raise ValueError(f"{name} has unknown chunks. Call compute_chunk_sizes().")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(
            f"{name} must have shape (n_samples, n_features), with at least one "
            f"feature, not {values.shape}."
        )
    return values


def _require_same_columns(runs: list[Run]) -> None:
    """Refuse runs that differ from the first in their arguments or in their widths."""
    first = runs[0].arrays()
    for run in runs[1:]:
        arrays = run.arrays()
        if arrays.keys() != first.keys():
            raise ValueError(
                f"Run {run.label} has {', '.join(arrays)}, but run [0] has "
                f"{', '.join(first)}. Give every run the same arguments."
            )
        for name, array in arrays.items():
            if array.shape[1:] != first[name].shape[1:]:
                raise ValueError(
                    f"{name}{run.label} has {array.shape[1]} columns, but {name}[0] "
                    f"has {first[name].shape[1]}."
                )


def _warn_of_listed_rows(states: list[Any]) -> None:
    """Warn of a list that looks like samples that were appended in a loop.

    That is a list of 1-D arrays of one length, with more arrays than entries in each.
    """
    shape, *other_shapes = {tuple(getattr(run, "shape", [])) for run in states}
    if not other_shapes and len(shape) == 1 and shape[0] < len(states):
        warn(
            f"x is a list of {len(states)} 1-D arrays, so it is read as that many "
            "runs of one feature. If each array is a sample, pass numpy.array(x)."
        )
