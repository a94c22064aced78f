"""What a fit leaves behind."""

from dataclasses import dataclass, replace

import numpy as np

from ..reading.record import Earlier
from ..slsi.driver import Solution
from .arrays import Array, column_norms, inverse_of
from .pickling import Portable, portable
from .report import FitReport
from .schema import Schema
from .stream import Stream
from .system import basis_of, eigenvectors_of


@portable
@dataclass(frozen=True)
class Fitted(Portable):
    """All that a fit leaves behind, so that one assignment replaces a model."""

    solution: Solution
    n_samples: int
    stream: Stream | None
    step_map: Array
    input_map: Array
    modal_inverse: Array
    schema: Schema

    def without_continuation(self) -> "Fitted":
        """Drop what ``partial_fit`` would continue from."""
        return replace(self, solution=replace(self.solution, summary=None), stream=None)

    def with_report(self, report: FitReport) -> "Fitted":
        return replace(self, solution=replace(self.solution, report=report))

    def earlier(self, schema: Schema) -> Earlier:
        """What the next chunk is read against."""
        step = None if self.stream is None else self.stream.step
        return Earlier(schema, step, self.solution.system.dt)


def make_fitted(solution: Solution, n_samples: int, schema: Schema) -> Fitted:
    """Derive what predictions need."""
    system = solution.system
    with np.errstate(all="ignore"):
        inverse = inverse_of(eigenvectors_of(system))
        maps = system.discretize(system.dt)
    return Fitted(solution, n_samples, None, *maps, inverse, schema)


def modal_error(fitted: Fitted) -> float:
    """How far a step through the eigenvectors is from ``step_map``."""
    system, step = fitted.solution.system, fitted.step_map
    sizes = column_norms(basis_of(system).T)
    with np.errstate(all="ignore"):
        modes = eigenvectors_of(system) * np.exp(system.eigenvalues * system.dt)
        units = sizes / sizes[:, None]  # each state is judged in its own unit
        error = abs(modes @ fitted.modal_inverse - step) * units
        return float(error.max() / max(1.0, (abs(step) * units).max()))
