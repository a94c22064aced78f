"""The plain values that the user's containers become. ``containers.py`` makes them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..core.schema import Layout, Names
from .times import stamps_from_index


@dataclass(frozen=True)
class Table:
    """The values of one data argument, and what its container said about them.

    Attributes:
        values: The samples, usually of shape (n_rows, n_columns). They may be a memory
            map or a Dask array that has not been read. A container without labels is
            kept as it came, so shape and type still have to be checked. An argument
            that was not given has None.
        names: The names of the columns, as text; None if they have none.
        index: The labels of the rows, as a pandas index; None if they have none.
        time_axis: Whether the index can serve as the time. It is ``"dates"`` for dates
            or durations, ``"coordinate"`` for the numeric time coordinate of an xarray,
            ``"index"`` for a numeric pandas index that is no plain range, or else None.
        layout: The variables and dimensions that an xarray was flattened from.
        keys: The labels of a pandas object's columns, before they were made text.
    """

    values: Any
    names: Names = None
    index: Any = None
    time_axis: str | None = None
    layout: Layout | None = None
    keys: list[Any] | None = None


class RunStamps(NamedTuple):
    """The time stamps of one run or of several.

    Attributes:
        runs: The stamps of each run, as ``times.py`` describes them.
        is_list: Whether they came as a list of runs, even if it has only one.
    """

    runs: list[Any]
    is_list: bool


@dataclass(frozen=True)
class RunTables:
    """A data argument that may hold several runs, such as the ``x`` of a fit.

    Attributes:
        tables: A table for each member of a list of runs, or else a single table. A 3-D
            array has no labels to read, so it stays one table until ``make_record``.
        is_list: Whether the argument was a list of runs, even if it has only one.
        names: The names of the columns, which all the runs share.
    """

    tables: list[Table]
    is_list: bool
    names: Names

    @property
    def values(self) -> Any:
        """The one array or the list of arrays, as ``make_record`` takes them."""
        arrays = [table.values for table in self.tables]
        return arrays if self.is_list else arrays[0]

    @property
    def time_axis(self) -> str | None:
        """The ``Table.time_axis`` of all the runs; None if they differ in it."""
        kinds = {table.time_axis for table in self.tables}
        return kinds.pop() if len(kinds) == 1 else None

    @property
    def stamps(self) -> RunStamps:
        """The indexes as time stamps. Only runs with a ``time_axis`` have them."""
        runs = [stamps_from_index(table.index) for table in self.tables]
        return RunStamps(runs, self.is_list)
