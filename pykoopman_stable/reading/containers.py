"""The door: the user's containers become ``Table`` values and time stamps here.

This is the only place that tells the libraries apart, and it imports none of them until
it is given one of their objects. It works in two steps:

1. ``_unwrap`` removes the library. A polars or Arrow table becomes a pandas one, and an
   xarray object or a Dask DataFrame becomes a ``Table`` whose values are still lazy.
2. ``_select_columns`` takes the columns that the model needs, in the model's order.
   Only those have to be numbers.

The argument ``name`` is always the one that the user wrote, such as ``"x"`` or ``"u"``.
It appears in errors, and tells the ``schema`` whether states or inputs are meant.
"""

import sys
from collections import Counter
from dataclasses import replace
from math import prod
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np

from ..core.arrays import Array
from ..core.messages import format_names, import_optional
from ..core.schema import Layout, Names, Schema
from . import xarrays
from .shapes import holds_runs, match_runs
from .table import RunStamps, RunTables, Table
from .times import is_dated, is_time_dtype, stamps_from_index

_NO_SCHEMA = Schema()


def to_tables(
    argument: Any, name: str, schema: Schema = _NO_SCHEMA, *, is_target: bool = False
) -> RunTables:
    """Convert one run, or a list of runs, for a fit or a score.

    Named columns are matched to the names in the ``schema``, and others are ignored. If
    the schema has no names, the first run that has some sets them for the later runs.
    A pandas Series is one column.

    Args:
        is_target: True for next states or derivatives. Their columns are matched by
            name if they use all the states' names, and otherwise by position.
    """
    unwrapped = _unwrap(argument, name, schema)
    is_list = isinstance(unwrapped, list | tuple) and holds_runs(unwrapped)
    runs = unwrapped if is_list else [unwrapped]
    names = schema.columns(name)[0]
    if is_target and names and not set(names) <= set(_column_names(runs[0]) or ()):
        names = None
    names_were_known = names is not None
    tables = []
    for number, run in enumerate(runs):
        label = f"{name}[{number}]" if is_list else name
        table = _select_columns(run, label, names)
        if not names_were_known and table.names is not None:
            names, own_names = table.names, _column_names(run) or ()
            if len(own_names) > len(names):
                raise ValueError(
                    f"{label} has {len(own_names)} columns, but the first run has "
                    f"{len(names)}."
                )
        tables.append(table)
    return RunTables(tables, is_list, names)


def to_table(
    argument: Any, name: str, schema: Schema, n_outputs: int | None = None
) -> Table:
    """Convert the rows of one run for a fitted model.

    The model's columns are known, so two more forms are understood than in a fit. A
    pandas Series may be one row, and an array in the shape of the fitted field is
    flattened to one row for each snapshot.

    Args:
        n_outputs: The number of modelled states. With it, several runs are told from a
            list of rows, and are refused.
    """
    run = _unwrap(argument, name, schema)
    if n_outputs is not None and _holds_pasts(run, schema, n_outputs):
        raise ValueError(f"{name} must be one run. Give each its own call.")
    names, layout = schema.columns(name)
    if _is_pandas(run) and run.ndim == 1:
        return _read_row_or_column(run, name, names)
    table = _select_columns(run, name, names)
    if layout is not None and table.index is None:
        field = tuple(layout["variables"][0]["shape"])
        if len(field) > 1 and np.shape(run)[-len(field) :] == field:
            return Table(np.reshape(run, (-1, prod(field))))
    return table


def to_stamps(t: Any) -> Any:
    """Convert the ``t`` of one run to time stamps, as ``times.py`` describes them.

    A table or an array with a single column counts as that column.
    """
    t = _unwrap(t, "t", _NO_SCHEMA)
    if _is_pandas(t) and t.ndim == 2 and t.shape[1] == 1:
        t = t.iloc[:, 0]
    is_index = hasattr(t, "to_series")
    if is_index or (_is_pandas(t) and t.ndim == 1):
        pandas = import_optional("pandas")
        index = pandas.Index(t)
        if is_dated(index) or index.dtype == np.float32:
            return stamps_from_index(index)
        return _read_column(pandas.Series(index), "t")
    try:
        values = np.asarray(t)
    except ValueError:  # Ragged lists are split into runs, or refused, by make_record.
        return t
    return values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values


def to_run_stamps(t: Any) -> RunStamps:
    """Convert a ``t`` that may hold the times of several runs."""
    t = _unwrap(t, "t", _NO_SCHEMA)
    is_list = holds_runs(t)
    return RunStamps([to_stamps(run) for run in (t if is_list else [t])], is_list)


def split_pasts(
    x: Any, u: Any, t: Any, schema: Schema, n_outputs: int
) -> list[tuple[Any, Any, Any]] | None:
    """Split the arguments of a forecast from several pasts.

    Returns:
        The ``(x, u, t)`` of each past, ready for ``to_table`` and ``to_stamps``; None
        if ``x`` is a single past.
    """
    if xarrays.is_xarray(x):
        may_hold_runs = xarrays.may_hold_runs(x, "x_past", schema.layout)
    else:
        may_hold_runs = isinstance(x, list | tuple) or holds_runs(x)
    if not may_hold_runs:  # A single table is left for to_table to convert.
        return None
    pasts = _unwrap(x, "x_past", schema)
    if not _holds_pasts(pasts, schema, n_outputs):
        return None
    inputs = _unwrap(xarrays.align_runs(u, x), "u", schema)
    inputs = [inputs] if isinstance(inputs, Table) else inputs
    inputs = match_runs(inputs, "u", len(pasts))
    times = match_runs(_unwrap(t, "t", _NO_SCHEMA), "t", len(pasts))
    return list(zip(pasts, inputs, times, strict=True))


def _holds_pasts(unwrapped: Any, schema: Schema, n_outputs: int) -> bool:
    """Whether this is several runs, and not a list of the rows of one run.

    A fit cannot tell the two apart, but a fitted model knows the shape of a row.
    """
    if not holds_runs(unwrapped):
        return False
    first = unwrapped[0]
    if isinstance(first, Table) or (_is_pandas(first) and first.ndim > 1):
        return True
    row_shape = schema.wrap(np.zeros(n_outputs)).shape
    return bool(np.shape(first) != row_shape)


def _is_pandas(container: Any) -> bool:
    """Whether this is a DataFrame or a Series, found without importing pandas."""
    return hasattr(container, "iloc")


def _unwrap(argument: Any, name: str, schema: Schema) -> Any:
    """Apply ``_unwrap_run`` to one run, or to each of several.

    An xarray with a dimension of runs becomes a list. If the schema has no layout, that
    of the first run orders the points of the later ones.
    """
    if argument is None or isinstance(argument, np.ndarray):
        return argument
    if xarrays.is_xarray(argument):
        argument = xarrays.split_runs(argument)
    if not isinstance(argument, list | tuple):
        return _unwrap_run(argument, name, schema)
    if not argument or not hasattr(argument[0], "__len__"):
        return argument
    first = _unwrap_run(argument[0], name, schema)
    if isinstance(first, Table) and schema.columns(name)[1] is None:
        schema = replace(schema, layout=first.layout, input_layout=first.layout)
    return [first, *(_unwrap_run(run, name, schema) for run in argument[1:])]


def _unwrap_run(run: Any, name: str, schema: Schema) -> Any:
    """Turn one run into a pandas object, a ``Table`` or an array without labels."""
    if run is None or isinstance(run, np.ndarray | Table | list | tuple):
        return run
    names, layout = schema.columns(name)
    if xarrays.is_xarray(run):
        return _unwrap_xarray(run, name, layout)
    if "dask" in sys.modules and hasattr(run, "to_dask_array"):
        return run.compute() if name == "t" else _unwrap_dask_frame(run, name, names)
    if _is_pandas(run):
        # The dates that were the index in the fit may be an ordinary column here.
        key = schema.time_name if schema.axis == "dates" else None
        is_column = key is not None and run.ndim == 2 and key in run.columns
        return (
            run.set_index(key) if is_column and is_time_dtype(run[key].dtype) else run
        )
    frame = narwhals.from_native(run, pass_through=True, allow_series=True)
    return run if frame is run else _unwrap_narwhals(frame, name, schema.time_name)


def _unwrap_xarray(run: Any, name: str, layout: Layout | None) -> Any:
    """Flatten an xarray object, or take its bare array if it has no time dimension."""
    if name == "t" or xarrays.is_bare_array(run, name, layout):
        return run.to_array().data if hasattr(run, "data_vars") else run.data
    table = xarrays.flatten(run, name, layout)
    return replace(table, time_axis="dates") if _has_dates(table.index) else table


def _unwrap_dask_frame(frame: Any, name: str, names: Names) -> Table:
    """Compute the index of a Dask DataFrame or Series, and leave its values lazy."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if names and set(names) <= set(map(str, frame.columns)):
        frame = frame[[label for label in frame.columns if str(label) in names]]
    for label, dtype in frame.dtypes.items():
        if dtype.kind not in "biufc":
            _read_column(frame[label].head(npartitions=-1), name)  # Refuses text.
    parts = import_optional("dask").compute(*frame.index.to_delayed())
    is_complex = any(dtype.kind == "c" for dtype in frame.dtypes)
    converted = frame.astype(complex if is_complex else float)
    values = converted.to_dask_array([len(part) for part in parts])
    index = parts[0].append(list(parts[1:]))
    if index.dtype.kind in "iu" and all(len(part) and part[0] == 0 for part in parts):
        # Each partition counts its rows from zero, so the labels mean nothing.
        index = import_optional("pandas").RangeIndex(len(index))
    own_names = [str(label) for label in frame.columns]
    return Table(values, own_names, index, "dates" if _has_dates(index) else None)


def _unwrap_narwhals(frame: Any, name: str, time_name: str | None) -> Any:
    """Convert a table or a column of a library such as polars to pandas.

    These have no index, so a column of dates or durations becomes one. Among several
    such columns, the one called ``time_name`` is taken.
    """
    pandas = import_optional("pandas")

    def to_pandas(column: Any) -> Any:
        series = pandas.Series(column.to_numpy(), name=column.name or None)
        zone = getattr(column.dtype, "time_zone", None)
        return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series

    if isinstance(frame, narwhals.Series):
        return to_pandas(frame)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    converted = pandas.DataFrame({key: to_pandas(frame[key]) for key in frame.columns})
    dated = [key for key, dtype in converted.dtypes.items() if is_time_dtype(dtype)]
    if name == "t" or not dated:
        return converted
    if time_name not in dated and len(dated) > 1:
        raise ValueError(
            f"{name} has dates or durations in the columns {dated}, so its time is not "
            "clear. Keep one of them, or pass t= and drop them all."
        )
    return converted.set_index(time_name if time_name in dated else dated[0])


def _has_dates(index: Any) -> bool:
    """Whether a pandas index holds dates or durations."""
    return is_time_dtype(index.dtype) or index.inferred_type in ("date", "datetime")


def _pandas_time_axis(index: Any) -> str | None:
    """The ``Table.time_axis`` of a pandas object with this index."""
    if _has_dates(index):
        return "dates"
    is_range = hasattr(index, "step")
    return "index" if index.dtype.kind in "iuf" and not is_range else None


def _column_names(run: Any) -> Names:
    """The names of all the columns of an unwrapped table; None for a Series."""
    if isinstance(run, Table):
        return run.names
    is_frame = _is_pandas(run) and run.ndim == 2
    return [str(label) for label in run.columns] if is_frame else None


def _select_columns(run: Any, name: str, names: Names) -> Table:
    """Make the table of an unwrapped run, with the columns ``names`` in that order.

    Without ``names``, or if the run has no names of its own, all its columns are kept.
    A run that has just the right numeric columns is not copied for the selection.
    """
    if isinstance(run, Table):
        if run.names is None:
            return run
        order = _find_columns(run.names, names, name)
        is_whole = order == list(range(len(run.names)))
        values = run.values if is_whole else run.values[:, order]
        return replace(run, values=values, names=[run.names[i] for i in order])
    if not _is_pandas(run):
        return Table(run)
    time_axis = _pandas_time_axis(run.index)
    if run.ndim == 1 and run.name is None:
        return Table(_read_column(run, name), None, run.index, time_axis)
    frame = run.to_frame() if run.ndim == 1 else run
    keys = frame.columns.tolist()
    own_names = [str(label) for label in frame.columns]
    order = _find_columns(own_names, names, name)
    if all(isinstance(d, np.dtype) and d.kind in "iufc" for d in frame.dtypes):
        is_whole = order == list(range(len(own_names)))
        values = frame.to_numpy() if is_whole else frame.to_numpy()[:, order]
    else:
        values = np.column_stack([_read_column(frame.iloc[:, i], name) for i in order])
    names, keys = [own_names[i] for i in order], [keys[i] for i in order]
    return Table(values, names, frame.index, time_axis, keys=keys)


def _find_columns(own_names: list[str], names: Names, name: str) -> list[int]:
    """Find the position of each wanted column, which must occur exactly once."""

    def quoted(labels: list[str]) -> str:
        # Quotes show the stray spaces that headers often carry.
        return format_names([repr(label) for label in labels])

    names = own_names if names is None else names
    counts = Counter(own_names)
    if repeated := sorted({label for label in names if counts[label] > 1}):
        raise ValueError(f"{name} has more than one column named {quoted(repeated)}.")
    if missing := [label for label in names if label not in counts]:
        raise ValueError(
            f"{name} lacks the column(s) {quoted(missing)}. "
            f"It has {quoted(own_names)}; the model expects {quoted(names)}."
        )
    positions = {label: position for position, label in enumerate(own_names)}
    return [positions[label] for label in names]


def _read_row_or_column(series: Any, name: str, names: Names) -> Table:
    """Read a pandas Series for a model whose columns are called ``names``.

    It is one row if its index names the columns, as that of ``frame.iloc[-1]`` does. If
    not, it is the model's only column, or else values to be read by position.
    """
    index = series.index
    has_text_index = index.dtype.kind == "O"
    if names is None:
        values = _read_column(series, name)
    elif len(names) == 1 and not (has_text_index and names[0] in map(str, index)):
        return _select_columns(series, name, names)
    elif has_text_index or set(names) <= set(map(str, index)):
        row = series.to_frame().T.infer_objects()
        values = _select_columns(row, name, names).values
    else:
        values = _read_column(series, name)
    return Table(values, None, index, _pandas_time_axis(index))


def _read_column(series: Any, name: str) -> Array:
    """Convert a pandas Series to floats or complex numbers, with NaN where missing.

    Dates are refused. So is text, even if it looks like a number, because "1.234" is a
    thousand times larger in some countries than in others.
    """
    where = name if series.name is None else f"Column {series.name!r} of {name}"
    if is_time_dtype(series.dtype):
        raise ValueError(
            f"{where} holds dates or durations. Pass it as t=, or make it the index."
        )
    if series.dtype.kind in "biufc":
        dtype = complex if series.dtype.kind == "c" else float
        return series.to_numpy(dtype=dtype, na_value=np.nan)
    cells = series.astype(object).where(series.notna(), np.nan).tolist()
    # A cell that is no number at all explains the most, so it is shown first.
    bad_rows = [row for row, cell in enumerate(cells) if not _parses_as_number(cell)]
    bad_rows += [row for row, cell in enumerate(cells) if isinstance(cell, str)]
    if bad_rows:
        row = bad_rows[0]
        raise ValueError(
            f"{where} holds text, such as {cells[row]!r} in row {row}. "
            "Convert it to numbers or drop it. pandas.read_csv takes decimal=',' for "
            "decimal commas, sep= for other separators, skiprows= for lines of titles "
            "or units, na_values= for missing cells and parse_dates= for dates."
        )
    values = np.array(cells, complex)
    return values if values.imag.any() else values.real


def _parses_as_number(cell: Any) -> bool:
    try:
        float(cell) if isinstance(cell, str) else complex(cell)
    except (TypeError, ValueError):
        return False
    return True
