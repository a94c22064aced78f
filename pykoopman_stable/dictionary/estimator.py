"""A state that is a dictionary's value at the last whole rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.interfaces import Origin, StateEstimator
from ..core.series import Series


@dataclass(frozen=True)
class DictionaryEstimator(StateEstimator):
    """``z = observables.transform(x)``. Delays read ``lag`` earlier rows too."""

    observables: Any

    def lift(self, x: Array, u: Array) -> Array:
        return np.asarray(self.observables.transform(x))

    def origin(self, past: Series) -> Origin:
        lag, whole = self.lag, np.flatnonzero(~past.broken(self.lag))
        if not len(whole):
            raise ValueError(
                f"These observables start from {lag + 1} consecutive whole row(s), "
                f"which the {len(past.x)} given lack. History takes any past."
            )
        rows = slice(whole[-1], whole[-1] + lag + 1)
        lifted = self.lift(past.x[rows], past.u[rows])
        return Origin(int(whole[-1]) + lag, lifted[0], lifted[:0])
