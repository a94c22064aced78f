"""xarray's arrays and datasets as rows, and back.

A *layout* holds plain values only, so that it can be saved as it is.
"""

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import optional_module
from ..core.rank import MAX_ORDER
from ..core.schema import Layout
from .columns import is_time

_TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "step")
_RUN_NAMES = ("run", "runs", "trajectory", "experiment", "member", "realization")


def is_xarray(values: Any) -> bool:
    return type(values).__module__.startswith("xarray.")


def _run_dimension(values: Any) -> Any:
    return next((dim for dim in values.dims if str(dim).lower() in _RUN_NAMES), None)


def split_runs(values: Any) -> Any:
    """Make a list along a dimension whose name says that it counts runs."""
    if (dim := _run_dimension(values)) is None:
        return values
    return [values.isel({dim: index}, drop=True) for index in range(values.sizes[dim])]


def in_run_order(values: Any, x: Any) -> Any:
    """Order the runs of an xarray as those of ``x``, if both have the same labels."""
    dim = _run_dimension(x) if is_xarray(values) and is_xarray(x) else None
    if dim is None or dim not in values.indexes or dim not in x.indexes:
        return values
    ours, theirs = x.indexes[dim], values.indexes[dim]
    is_reordered = theirs.is_unique and set(ours) <= set(theirs)
    return values.sel({dim: ours}) if is_reordered else values


def table_over_runs(values: Any) -> Any:
    """Convert an xarray to pandas, with a row for each run."""
    dim = _run_dimension(values)
    return (values if dim is None else values.transpose(dim, ...)).to_pandas()


def _time_dimension(values: Any) -> Any:
    """``time`` itself, else a lone one of dates, another name, or one of durations."""
    named = [d for name in _TIME_NAMES for d in values.dims if str(d).lower() == name]
    timed = [d for d in values.dims if d in values.coords and is_time(values[d].dtype)]
    dated = [d for d in timed if values[d].dtype.kind != "m"]
    ranked = [d for d in named if str(d).lower() == "time"]
    ranked += dated * (len(dated) == 1) + named + timed * (len(timed) == 1)
    return next(iter(ranked), None)


def _variables(values: Any) -> dict[str | None, Any]:
    if hasattr(values, "data_vars"):
        return {str(name): array for name, array in values.data_vars.items()}
    return {None if values.name is None else str(values.name): values}


def _plain(coordinate: Any, dtype: str | None) -> list[Any]:
    """The labels as numbers or text. Those of a ``dtype`` are kept as integers."""
    labels = coordinate.values
    if dtype is not None and labels.dtype.kind == np.dtype(dtype).kind:
        labels = labels.astype(dtype).astype(np.int64)
    return labels.tolist() if labels.dtype.kind in "iuf" else [*map(str, labels)]


def _coordinate(layout: Layout, dim: str) -> Any:
    labels, dtype = layout["coords"][dim], layout.get("dtypes", {}).get(dim)
    return labels if dtype is None else np.array(labels).astype(dtype)


def _layout_of(values: Any, time: Any) -> Layout:
    variables = [
        {
            "name": name,
            "dims": [str(d) for d in dims],
            "shape": [array.sizes[d] for d in dims],
        }
        for name, array in _variables(values).items()
        for dims in [[dim for dim in array.dims if dim != time]]
    ]
    dims = [dim for dim in values.dims if dim != time and dim in values.coords]
    kinds = {str(dim): values[dim].values.dtype for dim in dims}
    dtypes = {dim: kind.name for dim, kind in kinds.items() if kind.kind in "Mmb"}
    return {
        "time": str(time),
        "dataset": hasattr(values, "data_vars"),
        "variables": variables,
        "coords": {str(dim): _plain(values[dim], dtypes.get(dim)) for dim in dims},
        "dtypes": dtypes,
    }


def _names(layout: Layout) -> list[str] | None:
    names: list[str] = []
    for variable in layout["variables"]:
        name = variable["name"]
        dims = variable["dims"]
        size = prod(variable["shape"])
        if len(dims) > 1 or size > MAX_ORDER or (not dims and name is None):
            return None
        labels: Any = range(size) if dims else [name]
        if dims and dims[0] in layout["coords"]:
            labels = _coordinate(layout, dims[0])
        is_part = dims and layout["dataset"]
        names += [f"{name}[{label}]" if is_part else str(label) for label in labels]
    return names


def _aligned(array: Any, variable: Layout, layout: Layout, time: Any, name: str) -> Any:
    """The variable's rows, with its points in the layout's order."""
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
        known, dtype = layout["coords"].get(dim), layout.get("dtypes", {}).get(dim)
        if (
            known
            and dim in array.coords
            and (own := _plain(array[dim], dtype)) != known
        ):
            places = {label: index for index, label in enumerate(own)}
            if missing := [label for label in known if label not in places]:
                label = _coordinate(layout, dim)[known.index(missing[0])]
                raise ValueError(f"{name} lacks {dim}={label!r}, which the model has.")
            array = array.isel({dim: [places[label] for label in known]})
        elif sizes[dim] != wanted[dim]:
            raise ValueError(
                f"{name} has the sizes {sizes}, but the model has {wanted}."
            )
    data = array.transpose(time, *wanted).data
    return data.reshape(len(data), prod(wanted.values()))


def _matched(values: Any, name: str, layout: Layout) -> tuple[Any, Layout | None]:
    """Pair a lone variable with the layout's, whether or not either is a Dataset."""
    wanted, arrays = layout["variables"], _variables(values)
    key, is_dataset = wanted[0]["name"], hasattr(values, "data_vars")
    dims = {str(dim) for dim in values.dims} - {layout["time"]}
    # Inputs whose dimensions have other names are read by position.
    if name == "u" and not all(dims >= set(one["dims"]) for one in wanted):
        return values, None
    if layout["dataset"] == is_dataset:
        return values, layout
    if is_dataset and (key in arrays or (len(arrays) == 1 and not _names(layout))):
        return arrays.get(key, next(iter(arrays.values()))), layout
    if not is_dataset and len(wanted) == 1 and values.name in (key, None):
        return values.to_dataset(name=key), layout
    return values, None


def flatten(values: Any, name: str, layout: Layout | None) -> tuple[Any, ...] | None:
    """The fields of a ``Labelled``; None for an array that says no time."""
    values, layout = _matched(values, name, layout) if layout else (values, None)
    time, is_dataset = _time_dimension(values), hasattr(values, "data_vars")
    if layout and layout["time"] in values.dims:
        time = layout["time"]
    elif layout and time in (None, *layout["coords"]):
        time = layout["time"]
        values = values.expand_dims(time)  # one state
    elif time is None:
        if not values.dims or (not is_dataset and values.ndim > 2):
            return None
        time = next(dim for array in _variables(values).values() for dim in array.dims)
    arrays, layout = _variables(values), layout or _layout_of(values, time)
    parts = []
    for variable in layout["variables"]:
        if is_dataset and variable["name"] not in arrays:
            raise ValueError(f"{name} lacks the variable {variable['name']!r}.")
        array = arrays[variable["name"]] if is_dataset else values
        parts.append(_aligned(array, variable, layout, time, name))
    index = values.get_index(time)
    if hasattr(index, "to_datetimeindex"):  # a climate model's calendar
        index = index - index[0]
    has_times = time in values.coords and time == _time_dimension(values)
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    return rows, _names(layout), index, layout, has_times and index.dtype.kind in "iuf"


def restored(rows: Array, times: Any, layout: Layout) -> Any:
    """The xarray that ``flatten`` would make these rows of."""
    xarray = optional_module("xarray")
    time = layout["time"]
    variables = layout["variables"]
    edges = pairwise(np.cumsum([0, *(prod(one["shape"]) for one in variables)]))
    arrays = {
        one["name"]: xarray.DataArray(
            rows[:, start:stop].reshape(len(rows), *one["shape"]),
            {d: _coordinate(layout, d) for d in one["dims"] if d in layout["coords"]},
            [time, *one["dims"]],
            one["name"],
        ).assign_coords({time: (time, times)})
        for one, (start, stop) in zip(variables, edges, strict=True)
    }
    return xarray.Dataset(arrays) if layout["dataset"] else next(iter(arrays.values()))
