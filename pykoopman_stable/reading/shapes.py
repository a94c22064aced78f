"""Turn the arguments of ``fit`` into runs of matching shapes."""

from typing import Any

import numpy as np

from ..core.checks import (
    DELAY_HINT,
    are_even,
    increasing_times,
    numbers,
    positive_step,
)
from ..core.errors import warn
from ..core.runs import Form, Record, Run, target_name
from ..core.storage import is_stored


def holds_runs(values: Any) -> bool:
    """Whether ``values`` is several runs. Nested lists of numbers are one table."""
    if isinstance(values, list | tuple):
        return len(values) > 0 and (
            len(getattr(values[0], "shape", ())) > 0 or np.ndim(values[0]) > 1
        )
    return getattr(values, "ndim", 0) == 3


def _table(values: Any, name: str) -> Any:
    if not is_stored(values):
        values = numbers(values, name)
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


def per_run(values: Any, name: str, n_runs: int, listed: bool) -> list[Any]:
    """The member of ``values`` that goes with each run of ``x``."""
    if values is None:
        return [None] * n_runs
    if not listed:
        return [values[0] if holds_runs(values) and len(values) == 1 else values]
    if not (hasattr(values, "__len__") and len(values)):
        raise ValueError(f"x has {n_runs} runs, but {name} is empty or a scalar.")
    if not holds_runs(values):
        if np.ndim(np.asarray(values[:1], dtype=object)[0]) == 0:
            if name == "t" or n_runs == 1:
                return [values] * n_runs
        elif len(values) == n_runs:
            return list(values)
        elif n_runs == 1:
            return [values]
        raise ValueError(
            f"x has {n_runs} runs, so {name} must be a list of {n_runs} arrays, "
            f"not one array of {len(values)} rows."
        )
    if len(values) != n_runs:
        raise ValueError(f"x has {n_runs} runs, but {name} has {len(values)}.")
    return list(values)


def _run(label: str, y_name: str, gaps: bool, x: Any, y: Any, u: Any, t: Any) -> Run:
    x = _table(x, f"x{label}")
    if y is not None:
        y = _table(y, y_name + label)
        if y.shape != x.shape:
            raise ValueError(
                f"x{label} has shape {x.shape}, but {y_name}{label} has {y.shape}. "
                "They must match."
            )
    if u is not None:
        u = _table(u, f"u{label}")
        allowed = [len(x)] if y is not None and y_name == "y" else [len(x), len(x) - 1]
        if len(u) not in allowed:
            raise ValueError(
                f"x{label} has {len(x)} rows, but u{label} has {len(u)}; it needs "
                f"{' or '.join(map(str, allowed))}.{DELAY_HINT * (len(u) > len(x))}"
            )
    if t is not None:
        if len(x) or np.size(t):
            t = increasing_times(t, f"t{label}", gaps=gaps)
        if len(t) != len(x):
            raise ValueError(f"x{label} has {len(x)} rows, but t{label} has {len(t)}.")
    return Run(x, y, u, t, label)


def _require_same_columns(runs: list[Run]) -> None:
    def widths(run: Run) -> dict[str, Any]:
        return {name: array.shape[1:] for name, array in run.arrays().items()}

    for run in runs[1:]:
        if widths(run).keys() != widths(runs[0]).keys():
            raise ValueError(
                f"Run {run.label} has {', '.join(widths(run))}, but run [0] has "
                f"{', '.join(widths(runs[0]))}. Give every run the same arguments."
            )
        for name, width in widths(run).items():
            if width != widths(runs[0])[name]:
                raise ValueError(
                    f"{name}{run.label} has {width[0]} columns, but {name}[0] has "
                    f"{widths(runs[0])[name][0]}."
                )


def _warn_of_listed_rows(states: list[Any]) -> None:
    """Samples appended to a list in a loop look like many short scalar runs."""
    shape, *others = {tuple(getattr(run, "shape", [])) for run in states}
    if not others and len(shape) == 1 and shape[0] < len(states):
        warn(
            f"x is a list of {len(states)} 1-D arrays, so it is read as that many "
            "runs of one feature. If each array is a sample, pass numpy.array(x)."
        )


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
    """Check shapes and times. Values are checked when they are first read.

    ``gaps`` lets times be NaN, for a caller that then cuts those rows out.
    """
    if y is not None and x_dot is not None:
        raise ValueError("Give y (next snapshots) or x_dot (derivatives), not both.")
    if y is not None and t is not None:
        raise ValueError("Snapshot pairs (x, y) are dt apart, so they cannot take t.")
    form: Form = "series"
    if y is not None or x_dot is not None:
        form, y = ("pairs", y) if x_dot is None else ("derivative", x_dot)
    y_name = target_name(form)
    listed = holds_runs(x)
    states = list(x) if listed else [x]
    if not states:
        raise ValueError("x holds no runs: there are too few samples to fit.")
    if listed:
        _warn_of_listed_rows(states)
    members = (
        per_run(values, name, len(states), listed)
        for name, values in ((y_name, y), ("u", u), ("t", t))
    )
    runs = [
        _run(f"[{index}]" if listed else "", y_name, gaps, *arrays)
        for index, arrays in enumerate(zip(states, *members, strict=True))
    ]
    _require_same_columns(runs)
    given = None if dt is None else positive_step(dt)
    step, even = given or 1.0, True
    clocks = [run.t for run in runs if run.t is not None and len(run) > 1]
    steps = np.concatenate([np.zeros(0), *map(np.diff, clocks)])
    steps = steps[~np.isnan(steps)]
    if len(steps):
        even = are_even(steps, np.nan_to_num(np.concatenate(clocks)))
        step = float(steps.mean() if even else np.median(steps))
    clocks = t if isinstance(t, list) else [t]
    single = any(getattr(clock, "dtype", None) == np.float32 for clock in clocks)
    precision = 1e-3 if single else 1e-7
    return Record(
        tuple(runs), form, step, given or step, even, step_precision=precision
    )
