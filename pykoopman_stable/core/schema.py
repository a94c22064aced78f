"""What a fit learns about the form of the user's data, apart from its numbers."""

import re
from dataclasses import asdict, dataclass, field
from datetime import timedelta
from itertools import compress
from math import prod
from typing import Annotated, Any

import numpy as np

from .arrays import Array
from .saving.codec import Entry, decode
from .saving.declarations import (
    POSITIVE,
    Invalid,
    Shape,
    StoredAs,
    one_of,
    saved_part,
)

Names = list[str] | None
# How the columns map to the variables of an xarray. ``_SavedLayout`` lists its keys.
Layout = dict[str, Any]
CALENDARS = ("months", "business days", "days")
_DTYPES = r"bool|(datetime|timedelta)64\[(D|h|m|s|ms|us|ns)\]"


@dataclass(frozen=True)
class _SavedVariable:
    """One variable of an xarray, with its dimensions other than time."""

    name: str | None
    shape: Annotated[list[Annotated[int, POSITIVE]], Shape("n_dims")]
    dims: Annotated[list[str], Shape("n_dims")]


@dataclass(frozen=True)
class _SavedLayout:
    """The entries of a ``Layout``, which is a plain dictionary in memory.

    Attributes:
        time: The name of the time dimension.
        dataset: Whether it was a Dataset, as opposed to a DataArray.
        variables: In the order in which they were flattened into columns.
        coords: The labels along each dimension that has any.
        dtypes: The types of those labels that JSON cannot hold, such as dates.
    """

    time: str
    dataset: bool
    variables: list[_SavedVariable]
    coords: dict[str, list[Any]]
    dtypes: dict[str, str] = field(default_factory=dict)

    def check_loaded(self) -> None:
        for variable in self.variables:
            for dim, size in zip(variable.dims, variable.shape, strict=True):
                if dim in self.coords and not _are_labels(self.coords[dim], size):
                    raise Invalid("coords", f"{size} numbers or texts for {dim!r}")
        if not all(re.fullmatch(_DTYPES, dtype) for dtype in self.dtypes.values()):
            raise Invalid("dtypes", "types of dates, durations or bools")


def _are_labels(values: Any, count: int) -> bool:
    return len(values) == count and all(type(v) in (int, float, str) for v in values)


def _plain_keys(keys: list[Any]) -> list[Any] | None:
    """The labels, if JSON can hold them: numbers, texts, or tuples of those."""
    tuples = (key if isinstance(key, tuple) else [key] for key in keys)
    return keys if all(_are_labels(parts, len(parts)) for parts in tuples) else None


def _loaded_keys(saved: list[Any]) -> list[Any]:
    """Undo ``_plain_keys``. JSON has turned each tuple into a list."""
    keys = [tuple(key) if isinstance(key, list) else key for key in saved]
    if _plain_keys(keys) is None:
        raise Invalid("", "numbers, texts, or lists of those")
    return keys


_SAVED_KEYS = StoredAs(
    Annotated[list[Any], Shape("n_columns")], _plain_keys, _loaded_keys
)
_SAVED_LAYOUT = StoredAs(_SavedLayout, dict, asdict)


@saved_part("Schema")
@dataclass(frozen=True)
class Schema:
    """The names, layout and clock of the training data.

    Later data is checked against it, and results are given back in its form.

    Attributes:
        states, inputs: The names of the columns of ``x`` and ``u``.
        keys: The labels of the columns of ``x``, if they are not all text.
        present: Which columns of ``x`` hold any value; None if all do.
        layout, input_layout: The variables, dimensions and coordinates of an xarray.
        timed: Whether the rows came with times.
        origin: The date at which t is 0.
        time_axis: The kind of index that gave, or matched, those times: ``"dates"``,
            an xarray's ``"coordinate"``, or a numeric pandas ``"index"``.
        time_name: The name of that index.
        unit: The model's unit of time, in that index's units. Dates count in seconds.
        calendar: ``"days"``, ``"business days"`` or ``"months"``, if dates follow one.
        step: The spacing of the rows, if it is even but for jitter and gaps.
    """

    states: Annotated[Names, Shape("n_columns")] = None
    inputs: Annotated[Names, Shape("n_inputs")] = None
    keys: Annotated[list[Any] | None, _SAVED_KEYS] = None
    present: Annotated[Array | None, Shape("n_columns", kinds="b")] = None
    layout: Annotated[Layout | None, _SAVED_LAYOUT] = None
    input_layout: Annotated[Layout | None, _SAVED_LAYOUT] = None
    timed: bool = False
    origin: Annotated[Any, StoredAs(str, str, np.datetime64)] = None
    time_axis: Annotated[str | None, one_of("dates", "coordinate", "index")] = None
    time_name: str | None = None
    unit: Annotated[float, POSITIVE] = 1.0
    calendar: Annotated[str | None, one_of(*CALENDARS)] = None
    step: Annotated[float | None, POSITIVE] = None

    @property
    def has_clock(self) -> bool:
        """Whether the training rows came with times or dates."""
        return self.timed or self.origin is not None

    @property
    def is_even(self) -> bool:
        """Whether the rows came at one rate, so that a longer step has lost some."""
        return self.step is not None or not self.has_clock

    @property
    def axis(self) -> str | None:
        """``time_axis``, which releases before 0.3 show only by an origin."""
        return self.time_axis or ("dates" if self.origin is not None else None)

    def columns(self, argument: str) -> tuple[Names, Layout | None]:
        """Return the names and the layout of ``u`` for ``"u"``, or else of ``x``."""
        if argument == "u":
            return self.inputs, self.input_layout
        return self.states, self.layout

    def column_name(self, argument: str, index: int) -> str:
        """Describe a column of ``"u"``, or a modelled one of ``x``, for a message."""
        if argument != "u" and self.present is not None:
            index = int(np.flatnonzero(self.present)[index])
        names = self.columns(argument)[0]
        return f"column {names[index]!r}" if names else f"column {index}"

    def duration(self, span: float) -> str:
        """Put a span of the model's time into words."""
        if self.axis != "dates" or self.unit != 1:
            return f"{span:.6g}"
        return f"{span:.6g} s" + (f" ({timedelta(seconds=span)})" if span >= 60 else "")

    @property
    def modelled(self) -> Names:
        """The names of the columns of ``x``, without those that were empty."""
        if self.states is None or self.present is None:
            return self.states
        return list(compress(self.states, self.present))

    def widened(self, rows: Array) -> Array:
        """Insert NaN, along the last axis, for the empty columns that were left out."""
        if self.present is None:
            return rows
        whole = np.full((*rows.shape[:-1], len(self.present)), np.nan, rows.dtype)
        whole[..., self.present] = rows
        return whole

    def wrap(self, rows: Array) -> Array:
        """Give results all the columns of ``x``, and the shape of any field."""
        rows, layout = self.widened(rows), self.layout
        if not layout or layout["dataset"]:
            return rows
        shape = layout["variables"][0]["shape"]
        return rows.reshape(*rows.shape[:-1], *shape) if len(shape) > 1 else rows


def load_schema(entry: Entry, n_outputs: int, n_inputs: int) -> Schema:
    """Decode a file's schema, for a model of that many measured states and inputs."""
    present = decode(Annotated[Array | None, Shape(None, kinds="b")], entry["present"])
    if present is not None and present.sum() != n_outputs:
        entry["present"].refuse(f"true for {n_outputs} columns")
    n_columns = n_outputs if present is None else len(present)
    schema: Schema = decode(Schema, entry, n_columns=n_columns, n_inputs=n_inputs)
    for name, width in (("layout", n_columns), ("input_layout", n_inputs)):
        layout = getattr(schema, name)
        if layout and sum(prod(part["shape"]) for part in layout["variables"]) != width:
            entry[name]["variables"].refuse(f"of {width} points in all")
    return schema
