"""The result of ``StableKoopman.forecast``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array, read_only, split_complex
from ..core.calibration import Bands, normal_half_width
from ..core.checks import is_number
from ..core.messages import Rows, format_names, html_table, import_optional, text_table
from ..core.model import Model
from ..core.runs import Series
from ..core.saving.pickling import Portable
from ..core.schema import Schema
from ..observables.dictionaries import feature_names
from ..reading.times import is_dated
from ..reading.xarrays import rows_to_xarray

# A plot shows as much of the past as is forecast, and at most this many rows more.
_EXTRA_PAST_ROWS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Portable):
    """The rows that follow a past. Get one from :meth:`StableKoopman.forecast`.

    It is frozen, and ``numpy.asarray`` gives its values.

    Attributes:
        values: The measured states, shape (n_steps, n), or (n_steps, ...) for a
            model of an xarray field.
        times: The time of each row, shape (n_steps,). They are those of ``t``, or go
            on from the past's time index; otherwise the past's first row is at time 0.
    """

    __module__ = "pykoopman_stable"
    values: Array
    times: Any
    _index: Any  # the labels of the rows in a table, if the past had any
    _schema: Schema
    _bands: Bands | None
    _leads: Array  # the steps from the origin to each row
    _start_deviation: Array | float  # at the leads of the bands
    _past: tuple[Any, Array]  # the times and rows that a plot shows
    _outside: Array | None = None  # the rows beyond a nonlinear model's region
    _deviation: Array | None = None  # beyond the bands, shaped like the flat values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def __len__(self) -> int:
        return len(self.values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "values": read_only(state["values"])})

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """The bounds ``(lower, upper)``, each shaped like ``values``.

        They come from the errors on held-out parts of the training data, and widen
        where the past is short or has gaps, where a flow's coefficients are uncertain,
        and where a relifted forecast leaves the region of the training data. Of complex
        values, each part has its own.

        Args:
            level: The share of the true values that should lie between them.

        Raises:
            ValueError: If the fit held out no data. Call
                :meth:`StableKoopman.calibrate` first.
        """
        if not (is_number(level) and 0 < level < 1):
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        if self._bands is None:
            raise ValueError(
                "This model has not been checked on held-out rows, so it has no "
                "intervals. Call model.calibrate(x, u=u) with the training data, and "
                "forecast again."
            )
        half = self._bands.half_widths(level, self._leads, self._start_deviation)
        if self._deviation is not None:
            half = np.hypot(half, normal_half_width(level) * self._deviation)
        n = (~np.isnan(self._flat()[0])).sum()
        if half.shape[1] > n:  # complex outputs have a column for each part
            half = half[:, :n] + 1j * half[:, n:]
        half = self._schema.wrap(half)
        return self.values - half, self.values + half

    @property
    def extrapolated(self) -> Array:
        """Which rows lie further ahead than the data could check, shape (n_steps,).

        Their intervals continue the trend of the others, and are never narrower. Of a
        relifted model, so are the rows at which the forecast has left the region of the
        training data and is linear. No data backs the intervals there, so they are
        very wide.
        """
        beyond = self._leads > (self._bands.checked if self._bands else 0) + 1e-6
        return beyond if self._outside is None else beyond | self._outside

    def to_pandas(self) -> Any:
        """A DataFrame with the columns' names, whose index continues the past's."""
        pandas = import_optional("pandas")
        index = (
            pandas.Index(self.times, name="time")
            if self._index is None
            else self._index
        )
        return pandas.DataFrame(
            self._flat().copy(), index, pandas.Index(self._schema.keys or self._names())
        )

    def to_xarray(self) -> Any:
        """A DataArray or a Dataset, laid out as the one that was fitted."""
        layout = self._schema.layout or {
            "time": "time",
            "dataset": False,
            "variables": [
                {"name": None, "dims": ["state"], "shape": [len(self._names())]}
            ],
            "coords": {"state": self._names()},
        }
        times = self.times if self._index is None else self._index
        return rows_to_xarray(self._flat().copy(), times, layout)

    def _flat(self) -> Array:
        """Return the values with any field flattened, shape (n_steps, n)."""
        return self.values.reshape(len(self), -1)

    def _names(self) -> list[str]:
        return feature_names(self._schema.states, self._flat().shape[1])

    def _intervals(self) -> str:
        if self._bands is None:
            return "none; see StableKoopman.calibrate"
        count = int(self.extrapolated.sum())
        return f"extrapolated in {count} step(s)" if count else "checked"

    def _rows(self) -> Rows:
        return [
            ("steps", str(len(self))),
            ("times", f"{self.times[0]} to {self.times[-1]}"),
            ("columns", format_names(self._names())),
            ("intervals", self._intervals()),
        ]

    def __repr__(self) -> str:
        return text_table("Forecast", self._rows())

    def _repr_html_(self) -> str:
        return html_table("Forecast", self._rows())


def _start_deviation(model: Model, root: Array, bands: Bands | None) -> Array | float:
    """Propagate the uncertainty of the first state to the outputs.

    Args:
        root: Rows whose Gram matrix is that state's covariance, shape (k, r).

    Returns:
        The standard deviation at each of the bands' leads, shape (n_leads, n_parts). It
            is 0 if the state is exact, or there are no bands.
    """
    if bands is None or not len(root):
        return 0.0
    # Several leads of each octave, so that an oscillation's phase averages out.
    near = (bands.leads[:, None] * 2.0 ** np.array([-0.3, 0, 0.3])).round()
    starts = model.linear.simulator.in_basis(root)
    later = model.linear.simulator.free_outputs(
        starts, near.reshape(1, -1) * bands.step
    )
    variances = (split_complex(later) ** 2).sum(axis=0).reshape(*near.shape, -1)
    return np.asarray(np.sqrt(variances.mean(axis=1)))


def make_forecast(model: Model, past: Series) -> Forecast:
    """Forecast a past, and keep what its intervals and its plot need."""
    prediction = model.forecast(past)
    model = prediction.model  # a short past may have gone to a fallback
    values, bands = prediction.values, prediction.bands
    root, n_past = prediction.origin.covariance_root, len(past.x)
    times = past.times if past.stamps is None else past.stamps
    times = times if is_dated(times) and hasattr(times, "name") else read_only(times)
    shown = slice(max(n_past - len(values) - _EXTRA_PAST_ROWS, 0), n_past)
    return Forecast(
        values=read_only(model.schema.wrap(values)),
        times=times[n_past:],
        _index=None if past.index is None else past.index[n_past:],
        _schema=model.schema,
        _bands=bands,
        _leads=prediction.elapsed / (bands.step if bands else model.system.dt),
        _start_deviation=_start_deviation(model, root, bands),
        _past=(times[shown], read_only(model.schema.widened(past.x[shown]))),
        _outside=prediction.outside,
        _deviation=prediction.deviation() if bands and prediction.deviation else None,
    )


def get_plot_context(forecast: Forecast) -> tuple[Schema, Any, Array, bool]:
    """Return the schema, the past's last times and rows, and whether it has bands."""
    return forecast._schema, *forecast._past, forecast._bands is not None
