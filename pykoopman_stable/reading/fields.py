"""xarray's arrays and datasets as rows, and back.

A *layout* holds plain values only, so that it can be saved as it is.
"""

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from ..data.rank import MAX_ORDER
from ..model.arrays import Array
from ..model.errors import optional_module
from .columns import is_time

Layout = dict[str, Any]
_TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "step")
_RUN_NAMES = ("run", "runs", "trajectory", "experiment", "member", "realization")


def is_xarray(values: Any) -> bool:
    return type(values).__module__.startswith("xarray.")


def split_runs(values: Any) -> Any:
    """A list along a dimension whose name says that it counts runs."""
    for dim, size in values.sizes.items():
        if str(dim).lower() in _RUN_NAMES:
            return [values.isel({dim: index}, drop=True) for index in range(size)]
    return values


def _time_dimension(values: Any) -> Any:
    named = [d for name in _TIME_NAMES for d in values.dims if str(d).lower() == name]
    dated = [d for d in values.dims if d in values.coords and is_time(values[d].dtype)]
    return next(iter(dated if len(dated) == 1 else named), None)


def _variables(values: Any) -> dict[str | None, Any]:
    if hasattr(values, "data_vars"):
        return {str(name): array for name, array in values.data_vars.items()}
    return {None if values.name is None else str(values.name): values}


def _plain(coordinate: Any) -> list[Any]:
    labels = coordinate.values
    return labels.tolist() if labels.dtype.kind in "iuf" else [*map(str, labels)]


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
    return {
        "time": str(time),
        "dataset": hasattr(values, "data_vars"),
        "variables": variables,
        "coords": {str(dim): _plain(values[dim]) for dim in dims},
    }


def _names(layout: Layout) -> list[str] | None:
    names: list[str] = []
    for variable in layout["variables"]:
        name = variable["name"]
        dims = variable["dims"]
        size = prod(variable["shape"])
        if len(dims) > 1 or size > MAX_ORDER or (not dims and name is None):
            return None
        labels = layout["coords"].get(dims[0], range(size)) if dims else [name]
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
        known = layout["coords"].get(dim)
        if known and dim in array.coords and (own := _plain(array[dim])) != known:
            places = {label: index for index, label in enumerate(own)}
            if missing := [label for label in known if label not in places]:
                raise ValueError(
                    f"{name} lacks {dim}={missing[0]!r}, which the model has."
                )
            array = array.isel({dim: [places[label] for label in known]})
        elif sizes[dim] != wanted[dim]:
            raise ValueError(
                f"{name} has the sizes {sizes}, but the model has {wanted}."
            )
    data = array.transpose(time, *wanted).data
    return data.reshape(len(data), prod(wanted.values()))


def flatten(values: Any, name: str, layout: Layout | None) -> tuple[Any, ...] | None:
    """Rows, names, index, layout and clock; None for an array that says no time."""
    time = _time_dimension(values)
    is_dataset = hasattr(values, "data_vars")
    if time is None and layout is not None and layout["time"] not in values.dims:
        time = layout["time"]
        values = values.expand_dims(time)  # one state
    elif time is None:
        if not is_dataset and values.ndim not in (1, 2):
            return None
        time = (
            layout["time"]
            if layout
            else next(iter(next(iter(_variables(values).values())).dims))
        )
    arrays = _variables(values)
    if layout is None or layout["dataset"] != is_dataset:
        layout = _layout_of(values, time)
    parts = []
    for variable in layout["variables"]:
        if is_dataset and variable["name"] not in arrays:
            raise ValueError(f"{name} lacks the variable {variable['name']!r}.")
        array = arrays[variable["name"]] if is_dataset else values
        parts.append(_aligned(array, variable, layout, time, name))
    index = values.get_index(time)
    if hasattr(index, "to_datetimeindex"):  # a climate model's calendar
        index = index - index[0]
    is_clock = time in values.coords and time == _time_dimension(values)
    clock = values[time].values if is_clock and index.dtype.kind in "iuf" else None
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    return rows, _names(layout), index, layout, clock


def restored(rows: Array, times: Any, layout: Layout) -> Any:
    """The xarray that ``flatten`` would make these rows of."""
    xarray = optional_module("xarray")
    time = layout["time"]
    variables = layout["variables"]
    edges = pairwise(np.cumsum([0, *(prod(one["shape"]) for one in variables)]))
    arrays = {
        one["name"]: xarray.DataArray(
            rows[:, start:stop].reshape(len(rows), *one["shape"]),
            {d: layout["coords"][d] for d in one["dims"] if d in layout["coords"]},
            [time, *one["dims"]],
            one["name"],
        ).assign_coords({time: (time, times)})
        for one, (start, stop) in zip(variables, edges, strict=True)
    }
    return xarray.Dataset(arrays) if layout["dataset"] else next(iter(arrays.values()))
