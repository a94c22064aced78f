"""The names, dates and layout of the user's data as a part of a file, and back."""

import re
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from ..core.schema import Schema
from ..reading.times import CALENDARS
from .manifest import Entry

_DTYPES = r"bool|(datetime|timedelta)64\[(D|h|m|s|ms|us|ns)\]"


def _is_plain(key: Any) -> bool:
    parts = key if isinstance(key, tuple) else [key]
    return all(type(part) in (int, float, str) for part in parts)


def store_schema(schema: Schema) -> dict[str, Any]:
    origin = None if schema.origin is None else str(schema.origin)
    keys = schema.keys if all(map(_is_plain, schema.keys or ())) else None
    return {**vars(schema), "origin": origin, "keys": keys}


def _key(entry: Entry) -> Any:
    if type(entry.value) is list:
        return tuple(part.of_type(int, float, str) for part in entry.items())
    return entry.of_type(int, float, str)


def _layout(entry: Entry, width: int) -> dict[str, Any]:
    entry["time"].of_type(str)
    entry["dataset"].of_type(bool)
    coords, total = entry["coords"], 0
    for variable in entry["variables"].items():
        variable["name"].of_type(str, type(None))
        shape = [size.integer(1) for size in variable["shape"].items()]
        for dim, size in zip(variable["dims"].items(len(shape)), shape, strict=True):
            if dim.of_type(str) in coords.of_type(dict):
                for label in coords[dim.value].items(size):
                    label.of_type(int, float, str)
        total += prod(shape)
    for dim in entry["dtypes"].of_type(dict) if entry["dtypes"] else ():
        if not re.fullmatch(_DTYPES, entry["dtypes"][dim].of_type(str)):
            entry["dtypes"][dim].refuse("a type of date, duration or bool")
    if total != width:
        entry["variables"].refuse(f"of {width} points in all")
    return {**entry.value, "dtypes": entry["dtypes"].value or {}}


def restore_schema(entry: Entry, n_states: int, n_inputs: int) -> Schema:
    present = entry["present"].array(None, kinds="b") if entry["present"] else None
    if present is not None and present.sum() != n_states:
        entry["present"].refuse(f"true for {n_states} columns")
    width = n_states if present is None else len(present)
    readers: dict[str, Callable[[Entry], Any]] = {
        "states": lambda part: part.names(width),
        "inputs": lambda part: part.names(n_inputs),
        "keys": lambda part: [*map(_key, part.items(width))],
        "layout": lambda part: _layout(part, width),
        "input_layout": lambda part: _layout(part, n_inputs),
        "timed": lambda part: part.of_type(bool),
        "origin": lambda part: np.datetime64(part.of_type(str)),
        "time_axis": lambda part: part.word("dates", "coordinate", "index"),
        "time_name": lambda part: part.of_type(str),
        "unit": Entry.size,
        "calendar": lambda part: part.word(*CALENDARS),
        "step": Entry.size,
    }
    found = {name: read(entry[name]) for name, read in readers.items() if entry[name]}
    return Schema(**found, present=present)
