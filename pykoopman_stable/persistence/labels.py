"""The names, dates and layout of the user's data as a part of a file, and back."""

from math import prod
from typing import Any

import numpy as np

from ..data.runs import Labels
from .manifest import Entry


def store_labels(labels: Labels) -> dict[str, Any]:
    return {
        **vars(labels),
        "origin": None if labels.origin is None else str(labels.origin),
    }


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
    if total != width:
        entry["variables"].refuse(f"of {width} points in all")
    return dict(entry.value)


def restore_labels(entry: Entry, n_states: int, n_inputs: int) -> Labels:
    present = entry["present"].array(None, kinds="b") if entry["present"] else None
    if present is not None and present.sum() != n_states:
        entry["present"].refuse(f"true for {n_states} columns")
    width = n_states if present is None else len(present)
    return Labels(
        entry["states"].names(width),
        entry["inputs"].names(n_inputs),
        np.datetime64(entry["origin"].of_type(str)) if entry["origin"] else None,
        bool(entry["timed"] and entry["timed"].of_type(bool)),
        present,
        _layout(entry["layout"], width) if entry["layout"] else None,
    )
