"""Tables of any library, and xarray's objects, as the two kinds that are read."""

import sys
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np

from ..model.errors import optional_module
from .columns import column, is_time
from .fields import Layout, flatten, is_xarray, split_runs


@dataclass(frozen=True)
class Labelled:
    """An array, perhaps unread, with what a DataFrame would say of it.

    ``clock`` holds the times, where a coordinate gives them as plain numbers.
    """

    values: Any
    columns: list[str] | None
    index: Any
    layout: Layout | None = None
    clock: Any = None
    ndim = 2

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)


def _from_dask(table: Any, name: str) -> Labelled:
    table = table.to_frame() if table.ndim == 1 else table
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


def _from_other(table: Any, name: str) -> Any:
    """As pandas. These have no index, so a lone column of dates serves as one."""
    pandas = optional_module("pandas")
    if isinstance(table, narwhals.Series):
        return pandas.Series(table.to_numpy(), name=table.name or None)
    table = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    found = pandas.DataFrame({key: table[key].to_numpy() for key in table.columns})
    timed = [key for key, kind in found.dtypes.items() if is_time(kind)]
    if len(timed) != 1 or name == "t":
        return found
    found = found.set_index(timed[0])
    if zone := getattr(table.schema[timed[0]], "time_zone", None):
        found = found.tz_localize("UTC").tz_convert(zone)
    return found


def _one(values: Any, name: str, layout: Layout | None) -> Any:
    if values is None or isinstance(values, np.ndarray | Labelled | list | tuple):
        return values
    if is_xarray(values):
        if name == "t" or (found := flatten(values, name, layout)) is None:
            return values.data
        return Labelled(*found)
    if hasattr(values, "iloc"):
        is_dask = "dask" in sys.modules and hasattr(values, "to_dask_array")
        if is_dask and name == "t":
            return values.compute()
        return _from_dask(values, name) if is_dask else values
    table = narwhals.from_native(values, pass_through=True, allow_series=True)
    return values if table is values else _from_other(table, name)


def unwrapped(values: Any, name: str, layout: Layout | None = None) -> Any:
    """One run or several, as arrays, pandas objects or ``Labelled`` ones.

    An xarray is brought into a fitted model's ``layout``.
    """
    values = split_runs(values) if is_xarray(values) else values
    if not (
        isinstance(values, list | tuple) and values and hasattr(values[0], "__len__")
    ):
        return _one(values, name, layout)
    runs = []
    for run in values:
        runs.append(_one(run, name, layout))
        layout = layout or getattr(runs[-1], "layout", None)
    return runs
