"""The result of ``StableKoopman.forecast``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.runs import Labels
from ..model.arrays import Array, read_only
from ..model.display import Rows, html_table, name_list, text_table
from ..model.errors import optional_module
from ..model.portable import Portable
from ..observables.dictionaries import feature_names
from ..reading.fields import restored
from ..reading.indexes import is_timed
from ..reading.past import Past
from .trained import Trained


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Portable):
    """The rows that follow a past. Get one from :meth:`StableKoopman.forecast`.

    It is frozen, and ``numpy.asarray`` gives its values.

    Attributes:
        values: The measured states, shape (n_steps, n), or (n_steps, ...) for a
            model of an xarray field.
        times: The time of each row, shape (n_steps,). Dates or durations go on from
            the past's index; otherwise the past's first row is at time 0.
    """

    __module__ = "pykoopman_stable"
    values: Array
    times: Any
    _index: Any
    _labels: Labels

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def __len__(self) -> int:
        return len(self.values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "values": read_only(state["values"])})

    def to_pandas(self) -> Any:
        """A DataFrame with the columns' names, whose index continues the past's."""
        pandas = optional_module("pandas")
        index = (
            pandas.Index(self.times, name="time")
            if self._index is None
            else self._index
        )
        return pandas.DataFrame(self._flat().copy(), index, self._names())

    def to_xarray(self) -> Any:
        """A DataArray or a Dataset, laid out as the one that was fitted."""
        layout = self._labels.layout or {
            "time": "time",
            "dataset": False,
            "variables": [
                {"name": None, "dims": ["state"], "shape": [len(self._names())]}
            ],
            "coords": {"state": self._names()},
        }
        times = self.times if self._index is None else self._index
        return restored(self._flat().copy(), times, layout)

    def _flat(self) -> Array:
        return self.values.reshape(len(self), -1)

    def _names(self) -> list[str]:
        return feature_names(self._labels.states, self._flat().shape[1])

    def _rows(self) -> Rows:
        return [
            ("steps", str(len(self))),
            ("times", f"{self.times[0]} to {self.times[-1]}"),
            ("columns", name_list(self._names())),
        ]

    def __repr__(self) -> str:
        return text_table("Forecast", self._rows())

    def _repr_html_(self) -> str:
        return html_table("Forecast", self._rows())


def make_forecast(model: Trained, past: Past) -> Forecast:
    values, _ = model.forecast(past)
    timed = past.index is not None and is_timed(past.index)
    times = past.index if timed else read_only(past.times[len(past.x) :])
    return Forecast(
        read_only(model.labels.shaped(values)), times, past.index, model.labels
    )
