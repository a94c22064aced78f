"""Tables of any library, and xarray's objects, as the two kinds that are read."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np

from ..core.errors import optional_module
from ..core.schema import Layout, Names, Schema
from .columns import column, is_pandas, is_time
from .xarrays import flatten, is_xarray, split_runs


@dataclass(frozen=True)
class Labelled:
    """An array, perhaps unread, with what a DataFrame would say of it.

    With ``has_times``, the index is a time coordinate, even if it holds numbers.
    """

    values: Any
    columns: list[str] | None
    index: Any
    layout: Layout | None = None
    has_times: bool = False
    ndim = 2

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)


def has_index(values: Any) -> bool:
    """Whether this is a pandas object, or another table that was unwrapped."""
    return is_pandas(values) or isinstance(values, Labelled)


def _from_dask(table: Any, name: str, names: Names) -> Labelled:
    table = table.to_frame() if table.ndim == 1 else table
    if names and set(names) <= set(map(str, table.columns)):
        table = table[[label for label in table.columns if str(label) in names]]
    for label, kind in table.dtypes.items():
        if kind.kind not in "biufc":
            column(table[label].head(npartitions=-1), name)
    delayed = optional_module("dask").compute(*table.index.to_delayed())
    kind = complex if any(kind.kind == "c" for kind in table.dtypes) else float
    values = table.astype(kind).to_dask_array([len(part) for part in delayed])
    index = delayed[0].append(list(delayed[1:]))
    if index.dtype.kind in "iu" and all(len(p) and p[0] == 0 for p in delayed):
        index = optional_module("pandas").RangeIndex(len(index))  # each starts anew
    return Labelled(values, [str(label) for label in table.columns], index)


def _pandas_series(series: Any) -> Any:
    found = optional_module("pandas").Series(
        series.to_numpy(), name=series.name or None
    )
    zone = getattr(series.dtype, "time_zone", None)
    return found.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else found


def _from_other(table: Any, name: str, time_name: str | None) -> Any:
    """Convert to pandas. These have no index, so a column of dates serves as one."""
    if isinstance(table, narwhals.Series):
        return _pandas_series(table)
    table = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    columns = {key: _pandas_series(table[key]) for key in table.columns}
    found = optional_module("pandas").DataFrame(columns)
    timed = [key for key, kind in found.dtypes.items() if is_time(kind)]
    timed = [time_name] if time_name in timed else timed
    if len(timed) > 1 and name != "t":
        raise ValueError(
            f"{name} has dates or durations in the columns {timed}, so its time is not "
            "clear. Keep one of them, or pass t= and drop them all."
        )
    return found.set_index(timed[0]) if timed and name != "t" else found


def _one(values: Any, name: str, schema: Schema) -> Any:
    names, layout = schema.columns(name)
    if values is None or isinstance(values, np.ndarray | Labelled | list | tuple):
        return values
    if is_xarray(values):
        if name == "t" or (found := flatten(values, name, layout)) is None:
            return (
                values.to_array().data if hasattr(values, "data_vars") else values.data
            )
        return Labelled(*found)
    if "dask" in sys.modules and hasattr(values, "to_dask_array"):
        return values.compute() if name == "t" else _from_dask(values, name, names)
    if is_pandas(values):
        key = schema.time_name if schema.axis == "dates" else None
        is_column = key is not None and values.ndim == 2 and key in values.columns
        return (
            values.set_index(key)
            if is_column and is_time(values[key].dtype)
            else values
        )
    table = narwhals.from_native(values, pass_through=True, allow_series=True)
    return values if table is values else _from_other(table, name, schema.time_name)


def unwrapped(values: Any, name: str, schema: Schema | None = None) -> Any:
    """Turn one run or several into arrays, pandas objects or ``Labelled`` ones.

    An xarray is brought into the layout of the ``schema``, or else of the first run.
    """
    values = split_runs(values) if is_xarray(values) else values
    schema = schema or Schema()
    is_list = isinstance(values, list | tuple) and values
    if not (is_list and hasattr(values[0], "__len__")):
        return _one(values, name, schema)
    first = _one(values[0], name, schema)
    if isinstance(first, Labelled) and schema.columns(name)[1] is None:
        schema = replace(schema, layout=first.layout, input_layout=first.layout)
    return [first, *(_one(run, name, schema) for run in values[1:])]
