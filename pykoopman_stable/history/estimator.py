"""A state that a ``History`` estimates from a raw past of the outputs and inputs.

A user's past may be short, uneven, holed or faulty. It is screened, put on the model's
grid and filled, by ``logs/pasts.py``, and then encoded. What is still missing widens
the forecast's intervals. A past that is too short may go to a model of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.interfaces import Origin, StateEstimator
from ..core.model import Model, Prediction
from ..core.runs import Record, Series, whole_steps
from ..logs.pasts import (
    GriddedPast,
    fill_last_input,
    impute_past,
    screen_past,
    snap_to_grid,
    warn_of_future_markers,
)
from ..logs.repair import Repair
from .channels import real_outputs
from .observable import estimate_last_state
from .saving import SavedShortPast

# A linear model for short pasts replaces nonlinear dynamics only if it has at most this
# share of the main linear model's error.
_RATIO_OVER_NONLINEAR = 0.5


class ShortPastModel(NamedTuple):
    """A model for pasts from ``length`` rows to twice that.

    On those, its held-out error was ``error_ratio`` times that of the main model.
    """

    length: int
    error_ratio: float
    model: Model


@dataclass(frozen=True)
class HistoryEstimator(StateEstimator):
    """Screens a past, puts it on the model's grid, fills it, and encodes it.

    Attributes:
        observables: The fitted ``History``.
        repair: What the fit learned of its log; None if that was stored or too wide.
        short_pasts: The models for short pasts, by increasing ``length``.
    """

    takes_any_past = filters_noise = True

    observables: Any
    repair: Repair | None = None
    short_pasts: tuple[ShortPastModel, ...] = ()

    def lift(self, x: Array, u: Array) -> Array:
        """Encode each row that has a whole past, shape (len(x) - lag, r)."""
        return np.asarray(self.observables.transform(x, u))

    def origin(self, past: Series) -> Origin:
        """Start at the last row with a reading, unless an input after it is missing.

        The model could not step across that, so the state is then estimated at the
        past's last row.
        """
        row = int(np.flatnonzero(~np.isnan(past.x).all(axis=1))[-1])
        if np.isnan(past.u[row:]).any():
            row = len(past.x) - 1
        x, u = impute_past(past.x[: row + 1], past.u[: row + 1], self.repair, self.lag)
        state, covariance_root = estimate_last_state(self.observables, x, u)
        return Origin(row, state, covariance_root)

    @property
    def fills_holes(self) -> bool:
        return self.repair is not None

    def repaired(self, record: Record) -> Record:
        """Screen and fill whole runs in memory. Any other record comes back as is."""
        if self.repair is None or record.is_stored or record.form != "series":
            return record
        return self.repair.apply(record)

    def _prepare_past(self, model: Model, past: Series) -> GriddedPast:
        """Screen the past, and put it and the rows after it on the model's grid."""
        n_past, dt, schema = len(past.x), model.system.dt, model.schema
        is_complex = np.iscomplexobj(model.linear.C)
        if np.iscomplexobj(past.x) != is_complex:
            real_outputs(None, is_complex, past.x[-1:])  # refuses a complex past
            past = replace(past, x=past.x.astype(complex))
        if self.repair is not None:
            warn_of_future_markers(past, self.repair, schema)
            past = screen_past(past, self.repair, schema, self.lag)
        skips = whole_steps(past.times[n_past - 1 :], dt) > 1
        if model.reads_inputs and schema.is_even and skips.any():
            raise ValueError(
                f"This model works in even steps of {schema.duration(dt)}, but u "
                f"skips some after {past.place(n_past - 1 + int(skips.argmax()))}. "
                "Fill them."
            )
        grid = snap_to_grid(past, schema, dt, self.lag)
        if self.repair is None:
            return grid
        return grid._replace(series=fill_last_input(grid.series, self.repair))

    def aligned(self, model: Model, past: Series) -> Series:
        return self._prepare_past(model, past).series

    def _choose_model(self, model: Model, past: Series) -> Model:
        """The main ``model``, or one that was found better for so short a past.

        The past counts from its first reading, and less the lag of inner observables.
        """
        n_known = len(past.x) - int((~np.isnan(past.x)).any(axis=1).argmax())
        if n_known > self.lag:
            return model
        n_rows = n_known - self.lag + self.observables.n_past_ - 1
        limit = 1.0 if model.dynamics is model.linear else _RATIO_OVER_NONLINEAR
        for length, error_ratio, shorter in reversed(self.short_pasts):
            if length <= n_rows < 2 * length and error_ratio < limit:
                return shorter
        return model

    def forecast(self, model: Model, past: Series) -> Prediction:
        """Forecast on the grid, and interpolate to the times that were asked for."""
        grid = self._prepare_past(model, past)
        found = self._choose_model(model, grid.series).rollout(grid.series)
        times, outside = grid.series.times, found.outside
        if outside is not None:
            outside = outside[np.searchsorted(times[-len(outside) :], grid.wanted)]
        return found._replace(
            values=grid.interpolate(found.values),
            elapsed=grid.wanted - times[found.origin.row],
            outside=outside,
        )

    @property
    def fallbacks(self) -> tuple[Model, ...]:
        return tuple(short.model for short in self.short_pasts)

    def with_fallbacks(self, models: Sequence[Model]) -> StateEstimator:
        pairs = zip(self.short_pasts, models, strict=True)
        short_pasts = tuple(short._replace(model=model) for short, model in pairs)
        return replace(self, short_pasts=short_pasts)

    def saved_parts(self) -> dict[str, Any]:
        """The repair, and the models for short pasts in their saved form."""
        shorter = tuple(SavedShortPast.from_model(*short) for short in self.short_pasts)
        return {"repair": self.repair, "shorter": shorter}
