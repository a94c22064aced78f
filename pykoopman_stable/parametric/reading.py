"""The parameter values of runs, and the one at which a model is wanted."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import numbers, require_finite
from ..core.schema import Names, Schema
from ..reading.containers import unwrapped
from ..reading.fields import in_run_order, is_xarray, table_over_runs
from ..reading.tables import arrays, samples
from .degree import MAX_PARAMETERS


def _real(values: Any, name: str) -> Array:
    array = numbers(values, name)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real. Give the two parts as two parameters.")
    require_finite(np.atleast_1d(array), name)
    return array.astype(float)


def read_parameters(parameters: Any, runs: Any, n_runs: int) -> tuple[Array, Names]:
    """A row for each run, and the names of the columns."""
    if is_xarray(parameters):
        parameters = table_over_runs(in_run_order(parameters, runs))
    values, names = parameters, None
    if not isinstance(parameters, list | tuple):
        values, names = arrays(unwrapped(parameters, "parameters"), "parameters")
    rows = _real(values, "parameters")
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or len(rows) != n_runs or not rows.size:
        raise ValueError(
            f"There are {n_runs} run(s), but parameters has shape {np.shape(values)}. "
            "Give a list of runs, and a number or a row of numbers for each."
        )
    if rows.shape[1] > MAX_PARAMETERS:
        raise ValueError(
            f"There are {rows.shape[1]} parameters, and the limit is {MAX_PARAMETERS}."
        )
    return rows, names


def read_point(p: Any, count: int, names: Names) -> Array:
    """One value of each parameter: in order, or by name from a dict or a Series."""
    p = p.to_pandas() if is_xarray(p) else p
    if isinstance(p, dict):
        if names is None or set(map(str, p)) != set(names):
            raise ValueError(
                f"p has the names {list(p)}, but the parameters have {names}."
            )
        p = [{str(key): value for key, value in p.items()}[name] for name in names]
    point = _real(samples(p, "p", Schema(names)), "p").ravel()
    if len(point) != count:
        raise ValueError(
            f"p has {len(point)} value(s), but the model has {count} parameter(s)."
        )
    return point
