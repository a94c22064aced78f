"""What a fit leaves behind."""

from dataclasses import dataclass, field

import numpy as np

from ..backend.solve import Solution
from ..data.stream import Stream
from ..model.arrays import Array, column_norms
from .tables import Labels


def _inverse(vectors: Array) -> Array:
    rows = column_norms(vectors.T)
    scaled = vectors / rows[:, None]
    try:
        return np.linalg.inv(scaled) / rows
    except np.linalg.LinAlgError:  # a Jordan block has too few eigenvectors
        return np.linalg.pinv(scaled) / rows


@dataclass(frozen=True)
class Fitted:
    """All that a fit leaves behind, so that one assignment replaces a model."""

    solution: Solution
    n_samples: int
    stream: Stream | None
    step_map: Array
    input_map: Array
    modal_inverse: Array
    labels: Labels = field(default_factory=Labels)

    @classmethod
    def of(cls, solution: Solution, n_samples: int, stream: Stream | None) -> "Fitted":
        system = solution.system
        with np.errstate(all="ignore"):
            inverse = _inverse(system._eigenvectors)
            maps = system.discretize(system.dt)
        return cls(solution, n_samples, stream, *maps, inverse)

    def modal_error(self) -> float:
        """How far a step through the eigenvectors is from ``step_map``."""
        system = self.solution.system
        sizes = column_norms(system._basis.T)
        with np.errstate(all="ignore"):
            modes = system._eigenvectors * np.exp(system.eigenvalues * system.dt)
            # Each state is judged in its own unit.
            units = sizes / sizes[:, None]
            error = abs(modes @ self.modal_inverse - self.step_map) * units
            return float(error.max() / max(1.0, (abs(self.step_map) * units).max()))
