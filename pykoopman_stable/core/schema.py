"""What a fit learns about the form of the user's data, apart from its numbers."""

from dataclasses import dataclass
from datetime import timedelta
from itertools import compress
from typing import Any

import numpy as np

from .arrays import Array
from .pickling import portable

Names = list[str] | None
Layout = dict[str, Any]


@portable
@dataclass(frozen=True)
class Schema:
    """Later data is read by it, and results are given back in its form.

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

    states: Names = None
    inputs: Names = None
    keys: list[Any] | None = None
    present: Array | None = None
    layout: Layout | None = None
    input_layout: Layout | None = None
    timed: bool = False
    origin: Any = None
    time_axis: str | None = None
    time_name: str | None = None
    unit: float = 1.0
    calendar: str | None = None
    step: float | None = None

    @property
    def has_clock(self) -> bool:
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
        """The names and the layout that the argument of this name must have."""
        is_input = argument == "u"
        return (
            (self.inputs, self.input_layout) if is_input else (self.states, self.layout)
        )

    def column_name(self, argument: str, index: int) -> str:
        """Put a column of ``"u"``, or a modelled one of ``x``, into words."""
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
        """The names of the columns that are present."""
        if self.states is None or self.present is None:
            return self.states
        return list(compress(self.states, self.present))

    def widened(self, rows: Array) -> Array:
        """Put NaN, along the last axis, for the columns that were left out."""
        if self.present is None:
            return rows
        whole = np.full((*rows.shape[:-1], len(self.present)), np.nan, rows.dtype)
        whole[..., self.present] = rows
        return whole

    def wrap(self, rows: Array) -> Array:
        """Give rows of results the columns of ``x``, and the shape of its field."""
        rows, layout = self.widened(rows), self.layout
        shape = (
            layout["variables"][0]["shape"] if layout and not layout["dataset"] else ()
        )
        return rows.reshape(*rows.shape[:-1], *shape) if len(shape) > 1 else rows
