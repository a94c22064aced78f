"""What a regressor's fit leaves behind."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Array, column_norms, inverse_of
from .report import FitReport
from .saving.declarations import saved_part
from .saving.pickling import Portable
from .schema import Schema
from .stream import Stream
from .summary import Summary
from .system import LinearSystem, certificate_of


@saved_part("Fitted")
@dataclass(frozen=True)
class LinearFit(Portable):
    """A system in the space of the lifted states, so that one assignment replaces it.

    Make one with ``from_system``. Below, N counts the lifted states, r the system's
    states and m the inputs.

    Attributes:
        ur: The orthonormal basis of the system's state, shape (N, r).
        n_samples: How many rows were fitted.
        schema: The form of the data, if the regressor was given tables itself.
        step_map, input_map: ``K`` (r, r) and ``G`` (r, m) of ``s_next = K s + G u``.
        modal_inverse: The inverse of the eigenvectors, shape (r, r).
        summary, stream: What ``partial_fit`` continues from, if it can.
    """

    system: LinearSystem
    ur: Array
    report: FitReport
    n_samples: int
    schema: Schema
    step_map: Array
    input_map: Array
    modal_inverse: Array
    summary: Summary | None = None
    stream: Stream | None = None

    @classmethod
    def from_system(
        cls, system: LinearSystem, ur: Array, report: FitReport, n_samples: int
    ) -> "LinearFit":
        """Derive the matrices that predictions need."""
        with np.errstate(all="ignore"):
            inverse = inverse_of(certificate_of(system).eigenvectors)
            K, G = system.discretize(system.dt)
        return cls(system, ur, report, n_samples, Schema(), K, G, inverse)

    @staticmethod
    def upgrade_pickled(state: dict[str, Any]) -> dict[str, Any]:
        """Up to release 0.3, four of the fields were in a ``solution``."""
        state = dict(state)
        return vars(state.pop("solution")) | state if "solution" in state else state

    def without_continuation(self) -> "LinearFit":
        """Drop what ``partial_fit`` would continue from."""
        return replace(self, summary=None, stream=None)

    def modal_error(self) -> float:
        """How far a step through the eigenvectors is from ``step_map``."""
        system, step = self.system, self.step_map
        certificate = certificate_of(system)
        sizes = column_norms(certificate.basis.T)
        with np.errstate(all="ignore"):
            modes = certificate.eigenvectors * np.exp(system.eigenvalues * system.dt)
            units = sizes / sizes[:, None]  # each state is judged in its own unit
            error = abs(modes @ self.modal_inverse - step) * units
            return float(error.max() / max(1.0, (abs(step) * units).max()))
