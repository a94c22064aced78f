"""Models whose state is a function of the last rows, or an estimate from a past."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.model import Evidence, Origin, Prediction, Trained
from ..logs.pasts import (
    Gridded,
    completions,
    gridded,
    warn_of_future_markers,
    with_last_input,
    without_faults,
)
from ..nonlinear.kernel import Kernel
from ..reading.reader import Series
from ..reading.sampling import whole_steps
from .channels import real_outputs
from .observable import History, last_state


class LiftedModel(Trained):
    """The state is a dictionary's value at the last whole rows."""

    estimates_state = False

    def lifted(self, x: Array, u: Array) -> Array:
        return np.asarray(self.observables.transform(x))

    def origin(self, past: Series) -> Origin:
        lag, whole = self.lag, np.flatnonzero(~past.broken(self.lag))
        if not len(whole):
            raise ValueError(
                f"These observables start from {lag + 1} consecutive whole row(s), "
                f"which the {len(past.x)} given lack. History takes any past."
            )
        rows = slice(whole[-1], whole[-1] + lag + 1)
        state = self.states(past.x[rows], past.u[rows])
        return Origin(int(whole[-1]) + lag, state[0], state[:0])


class HistoryModel(Trained):
    """The state is a ``History``'s estimate, from the outputs and the inputs."""

    estimates_state = True

    def lifted(self, x: Array, u: Array) -> Array:
        return np.asarray(self.observables.transform(x, u))

    def origin(self, past: Series) -> Origin:
        """The past must be on the grid."""
        row = int(np.flatnonzero(~np.isnan(past.x).all(axis=1))[-1])
        row = len(past.x) - 1 if np.isnan(past.u[row:]).any() else row
        x, u = past.x[: row + 1], past.u[: row + 1]
        copies = completions(x, u, self.repair, self.lag)
        lifted, root = last_state(self.observables, *copies)
        return Origin(row, self.reduced(lifted), root @ self.fitted.solution.ur.conj())

    def _gridded(self, past: Series) -> Gridded:
        """Screen the past, and put it and the rows after it on the model's grid."""
        n_past, dt = len(past.x), self.system.dt
        if np.iscomplexobj(past.x) != np.iscomplexobj(self.C):
            real_outputs(None, np.iscomplexobj(self.C), past.x[-1:])
            past = replace(past, x=past.x.astype(complex))
        if self.repair is not None:
            warn_of_future_markers(past, self.repair, self.schema)
            past = without_faults(past, self.repair, self.schema, self.lag)
        skips = whole_steps(past.times[n_past - 1 :], dt) > 1
        if self.reads_inputs and self.schema.is_even and skips.any():
            raise ValueError(
                f"This model works in even steps of {self.schema.duration(dt)}, but u "
                f"skips some after {past.place(n_past - 1 + int(skips.argmax()))}. "
                "Fill them."
            )
        grid = gridded(past, self.schema, dt, self.lag)
        if self.repair is None:
            return grid
        return grid._replace(series=with_last_input(grid.series, self.repair))

    def _suited_to(self, past: Series) -> Trained:
        """This model, or one that was found better for so short a past."""
        n_known = len(past.x) - int((~np.isnan(past.x)).any(axis=1).argmax())
        n_rows = n_known - self.lag + self.observables.n_past_ - 1
        # It would lose the nonlinear part, which only a large gain makes up for.
        most = 1.0 if self.relifting is None else 0.5
        for part in reversed(self.shorter):
            is_short = part.length <= n_rows < 2 * part.length and n_known <= self.lag
            if is_short and part.gain < most:
                known = part.point, Evidence(part.bands), None, self.repair
                return HistoryModel(part.observables, part.fitted, self.schema, *known)
        return self

    def last_state(self, past: Series) -> Array:
        return super().last_state(self._gridded(past).series)

    def forecast(self, past: Series) -> Prediction:
        grid = self._gridded(past)
        found = self._suited_to(grid.series).roll_out(grid.series)
        times, outside = grid.series.times, found.outside
        if outside is not None:
            outside = outside[np.searchsorted(times[-len(outside) :], grid.wanted)]
        bands = found.model.evidence.bands
        return found._replace(
            bands=bands and bands.after(grid.series.x),
            values=grid.at_wanted(found.values),
            elapsed=grid.wanted - times[found.origin.row],
            outside=outside,
        )


def unwrapped_history(observables: Any) -> Any:
    """The ``History`` of a ``Kernel`` over one, which is its whole linear model."""
    is_wrapped = isinstance(observables, Kernel) and isinstance(observables.of, History)
    return observables.of if is_wrapped else observables


def kind_of(observables: Any) -> type[Trained]:
    """The kind of model that these observables make."""
    return (
        HistoryModel
        if isinstance(unwrapped_history(observables), History)
        else LiftedModel
    )
