"""Models whose state is a function of the last rows, or an estimate from a past."""

from typing import Any

import numpy as np

from ..model.arrays import Array
from ..observables.history import History, last_state
from ..observables.kernel import Kernel
from ..reading.reader import Series
from .trained import Origin, Trained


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
        last = len(past.x) - 1
        row = int(np.flatnonzero(~np.isnan(past.x).all(axis=1))[-1])
        skips_inputs = self.reads_inputs and past.skips[row:last].any()
        row = last if skips_inputs or np.isnan(past.u[row:]).any() else row
        # The window has a row for each step, so skipped ones come in as NaN.
        ages = np.round((past.times[row] - past.times[: row + 1]) / self.system.dt)
        recent = np.flatnonzero(ages <= self.lag)
        places = (min(ages[0], self.lag) - ages[recent]).astype(int)
        x, u = (
            np.full((places[-1] + 1, part.shape[1]), np.nan, part.dtype)
            for part in (past.x, past.u)
        )
        x[places], u[places] = past.x[recent], past.u[recent]
        lifted, root = last_state(self.observables, x, u)
        return Origin(row, self.reduced(lifted), root @ self.fitted.solution.ur.conj())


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
