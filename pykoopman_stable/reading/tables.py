"""pandas objects as plain arrays with names."""

from collections import Counter
from math import prod
from typing import Any

import numpy as np

from ..core.display import name_list
from ..core.schema import Names, Schema
from .columns import column, is_pandas
from .containers import Labelled, has_index, unwrapped
from .indexes import each_run
from .shapes import holds_runs


def _quoted(names: list[str]) -> str:
    # Quotes show the stray spaces that headers often carry.
    return name_list([repr(name) for name in names])


def _array(table: Any, name: str, names: Names) -> tuple[Any, Names]:
    """One run's values, with its columns in the order of ``names``."""
    if not has_index(table):
        return table, names
    if isinstance(table, Labelled) and table.columns is None:
        return table.values, names
    if table.ndim == 1:
        if table.name is None:
            return column(table, name), names
        table = table.to_frame()
    own = [str(label) for label in table.columns]
    names = own if names is None else names
    counts = Counter(own)
    if twice := sorted({label for label in names if counts[label] > 1}):
        raise ValueError(f"{name} has more than one column named {_quoted(twice)}.")
    if missing := [label for label in names if label not in counts]:
        raise ValueError(
            f"{name} lacks the column(s) {_quoted(missing)}. "
            f"It has {_quoted(own)}; the model expects {_quoted(names)}."
        )
    place = {label: index for index, label in enumerate(own)}
    order = [place[label] for label in names]
    whole = order == list(range(len(own)))
    if isinstance(table, Labelled):
        return table.values if whole else table.values[:, order], names
    if all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in table.dtypes):
        return table.to_numpy() if whole else table.to_numpy()[:, order], names
    return np.column_stack([column(table.iloc[:, i], name) for i in order]), names


def arrays(values: Any, name: str, names: Names = None) -> tuple[Any, Names]:
    """One run or a list of them without pandas, and the names of the columns."""
    if not (isinstance(values, list | tuple) and holds_runs(values)):
        return _array(values, name, names)
    runs, known = [], names is not None
    for index, table in enumerate(values):
        run, names = _array(table, f"{name}[{index}]", names)
        if (
            not known
            and has_index(table)
            and table.ndim > 1
            and table.shape[1] > run.shape[1]
        ):
            raise ValueError(
                f"{name}[{index}] has {table.shape[1]} columns, but the first run has "
                f"{run.shape[1]}."
            )
        runs.append(run)
    return runs, names


def samples(values: Any, name: str, schema: Schema) -> Any:
    """Values for a fitted model. A Series may be one row of a table, or one column."""
    values, (names, layout) = unwrapped(values, name, schema), schema.columns(name)
    if layout is not None and not has_index(values):
        shape = tuple(layout["variables"][0]["shape"])
        if len(shape) > 1 and np.shape(values)[-len(shape) :] == shape:
            return np.reshape(values, (-1, prod(shape)))
    if is_pandas(values) and values.ndim == 1:
        if names is None:
            return column(values, name)
        labelled = values.index.dtype.kind == "O"
        if len(names) > 1 or (labelled and names[0] in map(str, values.index)):
            if not labelled and not set(names) <= set(map(str, values.index)):
                return column(values, name)
            values = values.to_frame().T.infer_objects()
    return _array(values, name, names)[0]


def require_filled(values: Any, name: str, names: Names) -> None:
    """Refuse a named column that holds no value in any run."""
    runs = [run for run in each_run(values) if isinstance(run, np.ndarray) and len(run)]
    runs = [run for run in runs if names and run.shape[1:] == (len(names),)]
    if (
        names
        and runs
        and (empty := np.all([np.isnan(r).all(0) for r in runs], 0)).any()
    ):
        raise ValueError(
            f"Column {names[int(np.argmax(empty))]!r} of {name} holds only NaN. Drop "
            "it. If the file's lines end with a separator, read with index_col=False."
        )


def targets(values: Any, name: str, names: Names) -> Any:
    """Next states or derivatives: by name if they use the states' names."""
    first = each_run(values)[0]
    own = set(
        map(str, () if getattr(first, "columns", None) is None else first.columns)
    )
    return arrays(values, name, names if own.issuperset(names or ()) else None)[0]
