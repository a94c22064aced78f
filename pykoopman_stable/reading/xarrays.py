"""Flatten xarray's DataArrays and Datasets to rows, and rebuild them from rows.

Each row is one snapshot: the points of every variable, one variable after the other. A
*layout* records how that was done. It is a dictionary of plain values, so that a file
can hold it:

- ``"time"``: The name of the dimension along the rows.
- ``"dataset"``: Whether the object was a Dataset.
- ``"variables"``: The ``"name"``, ``"dims"`` and ``"shape"`` of each, without the time.
- ``"coords"``: The labels along each of those dimensions that has any.
- ``"dtypes"``: The type of labels that are dates, durations or bools. ``"coords"``
  holds such labels as integers.
"""

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.lowrank import MAX_ORDER
from ..core.messages import import_optional
from ..core.schema import Layout, Names
from .table import Table
from .times import is_time_dtype

# The names of dimensions, in lower case, that are taken to count time or runs.
_TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "step")
_RUN_NAMES = ("run", "runs", "trajectory", "experiment", "member", "realization")


def is_xarray(container: Any) -> bool:
    """Whether this is an xarray object, found without importing xarray."""
    return type(container).__module__.startswith("xarray.")


def is_bare_array(data: Any, name: str, layout: Layout | None) -> bool:
    """Whether nothing says which dimension is the time, so that labels are ignored.

    That holds for a scalar, and for a DataArray of three or more dimensions, unless it
    has a time dimension or the ``layout`` applies to it. A smaller array or a Dataset
    is taken to run along its first dimension.
    """
    if _match_variables(data, name, layout)[1] or _time_dimension(data) is not None:
        return False
    return not data.dims or (not _is_dataset(data) and data.ndim > 2)


def may_hold_runs(data: Any, name: str, layout: Layout | None) -> bool:
    """Whether it has a dimension of runs, or is a bare array, which may be 3-D."""
    return _run_dimension(data) is not None or is_bare_array(data, name, layout)


def split_runs(data: Any) -> Any:
    """Make a list along the dimension of runs. Without one, ``data`` is returned."""
    dim = _run_dimension(data)
    if dim is None:
        return data
    return [data.isel({dim: run}, drop=True) for run in range(data.sizes[dim])]


def align_runs(data: Any, x: Any) -> Any:
    """Put the runs of ``data`` in the order of those of ``x``, by their labels.

    ``data`` is returned as it is unless both are xarray objects, and it has exactly one
    run for each label of ``x``.
    """
    dim = _run_dimension(x) if is_xarray(data) and is_xarray(x) else None
    if dim is None or dim not in data.indexes or dim not in x.indexes:
        return data
    wanted, own = x.indexes[dim], data.indexes[dim]
    has_them_all = own.is_unique and set(wanted) <= set(own)
    return data.sel({dim: wanted}) if has_them_all else data


def runs_to_pandas(data: Any) -> Any:
    """Convert an xarray object to pandas, with a row for each run."""
    dim = _run_dimension(data)
    return (data if dim is None else data.transpose(dim, ...)).to_pandas()


def flatten(data: Any, name: str, layout: Layout | None) -> Table:
    """Flatten one run that is no bare array. Values backed by Dask stay lazy.

    Args:
        layout: The layout of a fit, by whose labels the points are put in order. An
            object without a time dimension is then a single snapshot. If the layout is
            None, or is of other variables, the object's own is used.

    Returns:
        A table with values of shape (n_times, n_points). Its ``time_axis`` only shows a
        numeric time coordinate; the caller looks for dates.
    """
    data, layout = _match_variables(data, name, layout)
    time = _time_dimension(data)
    if layout and layout["time"] in data.dims:
        time = layout["time"]
    elif layout and (time is None or time in layout["coords"]):
        time = layout["time"]
        data = data.expand_dims(time)
    elif time is None:
        time = next(dim for array in _variables(data).values() for dim in array.dims)
    layout = layout or _describe_layout(data, time)

    arrays, parts = _variables(data), []
    for variable in layout["variables"]:
        if _is_dataset(data) and variable["name"] not in arrays:
            raise ValueError(f"{name} lacks the variable {variable['name']!r}.")
        array = arrays[variable["name"]] if _is_dataset(data) else data
        parts.append(_flatten_variable(array, variable, layout, time, name))
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    index = data.get_index(time)
    if hasattr(index, "to_datetimeindex"):
        # pandas has no dates for a climate model's calendar, but it has durations.
        index = index - index[0]
    is_coordinate = time in data.coords and time == _time_dimension(data)
    time_axis = "coordinate" if is_coordinate and index.dtype.kind in "iuf" else None
    return Table(rows, _column_names(layout), index, time_axis, layout)


def rows_to_xarray(rows: Array, times: Any, layout: Layout) -> Any:
    """Rebuild the DataArray or Dataset that ``flatten`` would make these rows of.

    Args:
        rows: Shape (n_times, n_points).
        times: The labels of the time dimension, which comes first in the result.
    """
    xarray = import_optional("xarray")
    time, variables = layout["time"], layout["variables"]
    edges = np.cumsum([0, *(prod(variable["shape"]) for variable in variables)])
    arrays = {}
    for variable, (start, stop) in zip(variables, pairwise(edges), strict=True):
        dims = variable["dims"]
        array = xarray.DataArray(
            rows[:, start:stop].reshape(len(rows), *variable["shape"]),
            coords={
                d: _decode_labels(layout, d) for d in dims if d in layout["coords"]
            },
            dims=[time, *dims],
            name=variable["name"],
        )
        arrays[variable["name"]] = array.assign_coords({time: (time, times)})
    return xarray.Dataset(arrays) if layout["dataset"] else next(iter(arrays.values()))


def _is_dataset(data: Any) -> bool:
    return hasattr(data, "data_vars")


def _variables(data: Any) -> dict[str | None, Any]:
    """The DataArrays of a Dataset, or a lone DataArray, by name."""
    if _is_dataset(data):
        return {str(name): array for name, array in data.data_vars.items()}
    return {None if data.name is None else str(data.name): data}


def _run_dimension(data: Any) -> Any:
    """The first dimension whose name says that it counts runs, or None."""
    return next((dim for dim in data.dims if str(dim).lower() in _RUN_NAMES), None)


def _time_dimension(data: Any) -> Any:
    """The dimension that counts time, or None.

    In order of preference, it is the one called "time", the only one with dates, one
    with another usual name, or the only one with durations.
    """
    named = [d for name in _TIME_NAMES for d in data.dims if str(d).lower() == name]
    timed = [d for d in data.dims if d in data.coords and is_time_dtype(data[d].dtype)]
    dated = [d for d in timed if data[d].dtype.kind != "m"]
    if named and str(named[0]).lower() == "time":
        return named[0]
    if len(dated) == 1:
        return dated[0]
    if named:
        return named[0]
    return timed[0] if len(timed) == 1 else None


def _encode_labels(coordinate: Any, dtype: str | None) -> list[Any]:
    """The labels as numbers or text. Those of the kind of ``dtype`` become integers."""
    labels = coordinate.values
    if dtype is not None and labels.dtype.kind == np.dtype(dtype).kind:
        labels = labels.astype(dtype).astype(np.int64)
    return labels.tolist() if labels.dtype.kind in "iuf" else [*map(str, labels)]


def _decode_labels(layout: Layout, dim: str) -> Any:
    """The labels of a dimension, with dates, durations and bools in their own type."""
    labels, dtype = layout["coords"][dim], layout.get("dtypes", {}).get(dim)
    return labels if dtype is None else np.array(labels).astype(dtype)


def _describe_layout(data: Any, time: Any) -> Layout:
    """The layout of an object whose rows run along the dimension ``time``."""
    variables = []
    for name, array in _variables(data).items():
        dims = [dim for dim in array.dims if dim != time]
        shape = [array.sizes[dim] for dim in dims]
        variables.append({"name": name, "dims": [*map(str, dims)], "shape": shape})
    labelled = [dim for dim in data.dims if dim != time and dim in data.coords]
    own_dtypes = {str(dim): data[dim].values.dtype for dim in labelled}
    dtypes = {d: dtype.name for d, dtype in own_dtypes.items() if dtype.kind in "Mmb"}
    return {
        "time": str(time),
        "dataset": _is_dataset(data),
        "variables": variables,
        "coords": {str(d): _encode_labels(data[d], dtypes.get(d)) for d in labelled},
        "dtypes": dtypes,
    }


def _column_names(layout: Layout) -> Names:
    """Name the columns after their variables, or after their labels.

    There are no names if a variable is a field (of several dimensions, or of more than
    ``MAX_ORDER`` points), or is one signal without a name.
    """
    names: list[str] = []
    for variable in layout["variables"]:
        name, dims, size = variable["name"], variable["dims"], prod(variable["shape"])
        if len(dims) > 1 or size > MAX_ORDER or (not dims and name is None):
            return None
        if not dims:
            names.append(str(name))
            continue
        is_labelled = dims[0] in layout["coords"]
        for label in _decode_labels(layout, dims[0]) if is_labelled else range(size):
            names.append(f"{name}[{label}]" if layout["dataset"] else str(label))
    return names


def _match_variables(
    data: Any, name: str, layout: Layout | None
) -> tuple[Any, Layout | None]:
    """Let a DataArray stand in for a Dataset of one variable, and the reverse.

    Returns:
        The object as the type that was fitted, and the layout; or the object as it came
        and None, if the layout does not apply to it.
    """
    if not layout:
        return data, None
    wanted, arrays = layout["variables"], _variables(data)
    dims = {str(dim) for dim in data.dims} - {layout["time"]}
    # Inputs whose dimensions have other names are read by position.
    if name == "u" and not all(dims >= set(variable["dims"]) for variable in wanted):
        return data, None
    if layout["dataset"] == _is_dataset(data):
        return data, layout
    key = wanted[0]["name"]
    if _is_dataset(data):
        if key in arrays:
            return arrays[key], layout
        if len(arrays) == 1 and not _column_names(layout):
            return next(iter(arrays.values())), layout
    elif len(wanted) == 1 and data.name in (key, None):
        return data.to_dataset(name=key), layout
    return data, None


def _flatten_variable(
    array: Any, variable: dict[str, Any], layout: Layout, time: Any, name: str
) -> Any:
    """Flatten a DataArray to shape (n_times, n_points), in the layout's order.

    Along a dimension that has labels in both, the layout's points are picked by label,
    so the array may have more. Along any other, the sizes must agree.
    """
    sizes = {str(dim): size for dim, size in array.sizes.items() if dim != time}
    wanted = dict(zip(variable["dims"], variable["shape"], strict=True))
    if time not in array.dims:
        raise ValueError(
            f"{variable['name']!r} of {name} lacks the dimension {time!r}."
        )
    if sizes.keys() != wanted.keys():
        raise ValueError(
            f"{name} has the dimensions {sizes}, but the model has {wanted}."
        )
    for dim in wanted:
        labels = own_labels = layout["coords"].get(dim)
        if labels and dim in array.coords:
            own_labels = _encode_labels(array[dim], layout.get("dtypes", {}).get(dim))
        if own_labels != labels:
            positions = {label: position for position, label in enumerate(own_labels)}
            if missing := [label for label in labels if label not in positions]:
                label = _decode_labels(layout, dim)[labels.index(missing[0])]
                raise ValueError(f"{name} lacks {dim}={label!r}, which the model has.")
            array = array.isel({dim: [positions[label] for label in labels]})
        elif sizes[dim] != wanted[dim]:
            raise ValueError(
                f"{name} has the sizes {sizes}, but the model has {wanted}."
            )
    values = array.transpose(time, *wanted).data
    return values.reshape(len(values), prod(wanted.values()))
