"""pandas objects as plain arrays with names."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.arguments import holds_runs, make_record
from ..data.runs import Record
from ..data.stream import Stream
from ..model.display import name_list
from .columns import column, is_pandas
from .indexes import (
    each_run,
    index_times,
    require_same_rows,
    step_of_pairs,
    warn_of_unused_index,
)
from .times import first_date, seconds, step_seconds

Names = list[str] | None


def _quoted(names: list[str]) -> str:
    # Quotes show the stray spaces that headers often carry.
    return name_list([repr(name) for name in names])


def _array(table: Any, name: str, names: Names) -> tuple[Any, Names]:
    """One run's values, with its columns in the order of ``names``."""
    if not is_pandas(table):
        return table, names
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
    if all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in table.dtypes):
        return table.to_numpy()[:, order], names
    return np.column_stack([column(table.iloc[:, i], name) for i in order]), names


def arrays(values: Any, name: str, names: Names = None) -> tuple[Any, Names]:
    """One run or a list of them without pandas, and the names of the columns."""
    if not (isinstance(values, list | tuple) and holds_runs(values)):
        return _array(values, name, names)
    runs, known = [], names is not None
    for index, table in enumerate(values):
        run, names = _array(table, f"{name}[{index}]", names)
        if not known and is_pandas(table) and table.size > run.size:
            raise ValueError(
                f"{name}[{index}] has {table.shape[1]} columns, but the first run has "
                f"{run.shape[1]}."
            )
        runs.append(run)
    return runs, names


def samples(values: Any, name: str, names: Names) -> Any:
    """Values for a fitted model. A Series may be one row of a table, or one column."""
    if is_pandas(values) and values.ndim == 1:
        if names is None:
            return column(values, name)
        labelled = values.index.dtype.kind == "O"
        if len(names) > 1 or (labelled and names[0] in map(str, values.index)):
            if not labelled and not set(names) <= set(map(str, values.index)):
                return column(values, name)
            values = values.to_frame().T.infer_objects()
    return _array(values, name, names)[0]


@dataclass(frozen=True)
class Labels:
    """What tables add to the numbers. ``origin`` is the date at which t is 0."""

    states: Names = None
    inputs: Names = None
    origin: np.datetime64 | None = None


@dataclass(frozen=True)
class FitArguments:
    """The data arguments of ``fit`` without pandas."""

    x: Any
    y: Any
    u: Any
    dt: Any
    t: Any
    x_dot: Any
    labels: Labels

    def record(self, stream: Stream | None = None, *, gaps: bool = False) -> Record:
        """The checked runs. A chunk that gives no step keeps that of ``stream``."""
        dt = self.dt
        if stream is not None and dt is None:
            clocks = self.t if isinstance(self.t, list) else [self.t]
            if all(np.size(clock) < 2 for clock in clocks):
                dt = stream.step
        return make_record(self.x, self.y, self.u, dt, self.t, self.x_dot, gaps=gaps)


def _named(values: Any, name: str, known: Names) -> tuple[Any, Names]:
    converted, names = arrays(values, name, known)
    runs = each_run(converted)
    if names and all(map(is_pandas, each_run(values))) and any(map(len, runs)):
        empty = np.all([np.isnan(run).all(axis=0) for run in runs if run.ndim > 1], 0)
        if np.any(empty):
            raise ValueError(
                f"Column {names[int(np.argmax(empty))]!r} of {name} holds only NaN. "
                "Drop it. If the file's lines end with a separator, read it with "
                "index_col=False."
            )
    return converted, names


def targets(values: Any, name: str, names: Names) -> Any:
    """Next states or derivatives: by name if they use the states' names."""
    first = each_run(values)[0]
    own = set(map(str, getattr(first, "columns", ())))
    return arrays(values, name, names if own.issuperset(names or ()) else None)[0]


def fit_arguments(
    x: Any, y: Any, u: Any, dt: Any, t: Any, x_dot: Any, known: Labels | None = None
) -> FitArguments:
    """``known`` holds the labels of an earlier chunk."""
    known = known or Labels()
    states, state_names = _named(x, "x", known.states)
    inputs, input_names = _named(u, "u", known.inputs)
    require_same_rows(x, u, "u")
    require_same_rows(x, x_dot, "x_dot")
    if y is not None:
        dt = step_of_pairs(x, y) if dt is None else dt
    elif t is None:
        t = index_times(x)
        if t is None and x_dot is None:
            warn_of_unused_index(x, dt is not None)
    origin = known.origin
    if origin is None or holds_runs(t):
        origin = first_date(t)
    return FitArguments(
        states,
        targets(y, "y", state_names),
        inputs,
        step_seconds(dt),
        seconds(t, origin),
        targets(x_dot, "x_dot", state_names),
        Labels(state_names, input_names, origin),
    )
