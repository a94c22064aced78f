"""A polynomial of generators, and the certified system at any point of it."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from ..core.arrays import Array
from ..core.runs import Record
from ..core.saving.declarations import (
    NON_NEGATIVE,
    POSITIVE,
    Invalid,
    Requires,
    Shape,
    StoredAs,
    between,
    one_of,
    saved_part,
)
from ..core.system import LinearSystem
from ..optim.progress import Progress
from ..optim.solving import solving
from ..physics.amounts import with_gains
from ..slsi.compression.basis import Basis
from ..slsi.frame import Frame
from ..slsi.options import Options
from ..slsi.problem import Problem
from ..slsi.stability.admission import Pool
from ..slsi.stability.outcome import Outcome, outcome_of
from ..slsi.stability.projection import settle
from ..slsi.stability.quadratic import Quadratic
from ..slsi.stability.regions import HalfPlane
from ..slsi.stability.spectrum import Spectrum
from .degree import MAX_DEGREE, MAX_TERMS, parameter_terms

# Beyond this rate per step, a polynomial says nothing that a step could show.
_LARGEST_ENTRY = 1e4
_SavedPowers = Annotated[
    list[
        Annotated[list[Annotated[int, between(0, MAX_DEGREE)]], Shape("n_parameters")]
    ],
    Shape("n_terms"),
    Requires(lambda rows: 0 < len(rows) <= MAX_TERMS, f"from 1 to {MAX_TERMS} rows"),
]


@saved_part("Family")
@dataclass(frozen=True)
class Family:
    """The ``frame``'s generator is ``parameter_terms(point, powers) @ coefficients``.

    Attributes:
        coefficients: A flattened generator for each row of ``powers``.
        starts: As in ``Problem``: the states whose growth is bounded.
        gains: What inputs add to the conserved amounts, or None without invariants.
        loss: The one-step loss in the frame, which says what change is negligible.
    """

    frame: Frame
    powers: Annotated[Array, StoredAs(_SavedPowers, np.ndarray.tolist, np.array)]
    coefficients: Annotated[Array, Shape("n_terms", None, kinds="fc")]
    starts: tuple[Annotated[Array, Shape(None, "order", kinds="fc")], ...]
    gains: Annotated[Array | None, Shape("n_constant", "n_inputs", kinds="fc")]
    loss: Annotated[float, NON_NEGATIVE]
    dt: Annotated[float, POSITIVE]
    decay_rate: Annotated[float, NON_NEGATIVE]
    max_growth: int | float | str | None
    input_hold: Annotated[str, one_of("zoh", "linear")]

    def check_loaded(self) -> None:
        frame = self.frame
        size = frame.n_moving * (len(frame.lower) + len(frame.input_scale))
        if self.coefficients.shape[1] != size:
            raise Invalid("coefficients", f"rows of {size} numbers")
        if not 0 < len(self.starts) <= 2 or not all(s.any() for s in self.starts):
            raise Invalid("starts", "one or two matrices that are not zero")
        Options(max_growth=self.max_growth)  # refuses what a fit would refuse

    def _generator(self, point: Array) -> Array:
        shape = self.frame.n_moving, len(self.frame.lower) + len(self.frame.input_scale)
        point = np.clip(point, -1e12, 1e12)
        while True:
            flat = parameter_terms(point[None], self.powers)[0] @ self.coefficients
            if abs(flat).max(initial=0) < _LARGEST_ENTRY or abs(point).max() <= 1:
                return np.asarray(flat.reshape(shape))
            point = point / min(2, abs(point).max())

    def _problem(self) -> Problem:
        """In the frame, the training rows stand as an identity matrix."""
        frame, order = self.frame, len(self.frame.lower)
        rows = np.eye(order + len(frame.input_scale), dtype=self.coefficients.dtype)
        options = Options(
            decay_rate=self.decay_rate,
            max_growth=self.max_growth,
            input_hold=self.input_hold,
        )
        record = Record((), "derivative", frame.step, self.dt, True)
        basis = Basis(None, np.isin(np.arange(order), frame.order[: frame.n_constant]))
        targets, starts = 0 * rows[:, : frame.n_moving], self.starts
        return Problem(
            record, basis, frame, options, Progress(), rows, targets, 0, starts
        )

    def at(self, point: Array) -> tuple[LinearSystem, Outcome]:
        """The polynomial's own system if it is admissible, or else the nearest."""
        problem = self._problem()
        with solving(small=True, verbose=problem.options.verbose):
            wanted = self._generator(point)
            problem = replace(problem, targets=wanted.T)
            outcome = self._corrected(problem, wanted)
            system = outcome.candidate.system
            if self.gains is not None:
                system = with_gains(system, self.gains, self.frame, held=True)
        return system, outcome

    def _corrected(self, problem: Problem, wanted: Array) -> Outcome:
        def loss(generator: Array) -> float:
            return self.loss + problem.residual_loss(generator)

        pool = Pool(problem, loss, problem.options.growth_limit)
        quadratic = Quadratic(
            problem, wanted, problem.features, self.frame.output, self.loss
        )
        ending = settle(
            pool, quadratic, Spectrum(quadratic.centre), HalfPlane.of(problem), loss
        )
        return outcome_of(pool, self.loss, ending)
