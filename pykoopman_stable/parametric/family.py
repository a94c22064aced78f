"""A polynomial of generators: its monomials, and the certified system at any point.

A *point* is a row of parameters, scaled so that each training range is from -1 to 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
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
from ..optim.solving import Progress, solving
from ..physics.invariants import add_input_gains
from ..slsi.compression.basis import Basis
from ..slsi.frame import Frame
from ..slsi.options import Options
from ..slsi.problem import Problem
from ..slsi.stability.pool import Outcome, Pool
from ..slsi.stability.projection import project_to_stable
from ..slsi.stability.regions import HalfPlane
from ..slsi.stability.spectrum import QuadraticModel, Spectrum

MAX_PARAMETERS = 16
MAX_DEGREE = 12
MAX_TERMS = 256
# Each value that is left out for validation costs one solve of the normal equations.
_MOST_LEFT_OUT = 12
# Beyond this rate per step, a polynomial says nothing that a step could show.
_LARGEST_ENTRY = 1e4
_SavedPowers = Annotated[
    list[
        Annotated[list[Annotated[int, between(0, MAX_DEGREE)]], Shape("n_parameters")]
    ],
    Shape("n_terms"),
    Requires(lambda rows: 0 < len(rows) <= MAX_TERMS, f"from 1 to {MAX_TERMS} rows"),
]


def parameter_terms(points: Array, powers: Array) -> Array:
    """Evaluate monomials at some points, shape (n_points, n_terms).

    Args:
        points: Shape (n_points, n_parameters).
        powers: The exponents of each monomial, shape (n_terms, n_parameters).
    """
    return np.asarray((points[:, None] ** powers).prod(axis=2))


def _powers(points: Array) -> Iterator[Array]:
    """Yield the exponents for degree 1, 2, ..., as long as the points fix every term.

    A parameter with k distinct values takes only powers below k.
    """
    most = np.array([len(set(column)) - 1 for column in points.T])
    known = []
    for degree in range(MAX_DEGREE + 1):
        choices = combinations_with_replacement(range(len(most)), degree)
        terms = (np.bincount(np.array(c, int), minlength=len(most)) for c in choices)
        fresh = [term for term in terms if (term <= most).all()]
        known += fresh
        if not fresh or len(known) > min(len(points), MAX_TERMS):
            return
        vandermonde = parameter_terms(points, np.array(known))
        if np.linalg.matrix_rank(vandermonde, 1e-8) < len(known):
            return
        if degree:
            yield np.array(known)


def candidate_powers(points: Array, degree: int | None) -> list[Array]:
    """List the exponents of each polynomial to try, from degree 1 upwards.

    Args:
        points: The distinct training points, shape (n_points, n_parameters).
        degree: The last degree. None takes all that leave a point to spare for
            validation, or else degree 1.

    Raises:
        ValueError: If the points cannot fix a polynomial of that degree.
    """
    count, width = points.shape
    still = [k for k, column in enumerate(points.T) if not np.ptp(column)]
    if still:
        which = f"parameter {still[0]}" if width > 1 else "the parameter"
        raise ValueError(
            f"Too few parameter values: {which} is the same in every run, and a fit "
            "needs at least 2 values of it."
        )
    found = [*_powers(points)]
    if len(found) < (degree or 1):
        raise ValueError(
            f"Too few parameter values: {count} value(s) of {width} parameter(s) "
            f"fix a polynomial of degree {len(found)} at most, not {degree or 1}. Add "
            f"runs at values that vary each independently. The limits are degree "
            f"{MAX_DEGREE} and {MAX_TERMS} terms."
        )
    return (
        found[:degree] if degree else [p for p in found if len(p) < count] or found[:1]
    )


def pick_left_out(terms: Array) -> list[int]:
    """Pick the indices of the points to leave out, spread over those that can be.

    ``terms`` has a row for each point. One with a leverage of 1 cannot be left out,
    since the others say nothing about it.
    """
    leverage = (np.linalg.qr(terms)[0] ** 2).sum(axis=1)
    able = np.flatnonzero(leverage < 1 - 1e-9)
    picks = np.linspace(0, len(able) - 1, min(len(able), _MOST_LEFT_OUT))
    return [int(able[int(pick)]) for pick in picks.round()]


def best_degree(errors: dict[int, float], n_rows: int) -> int:
    """Pick the lowest degree within a share ``1 / sqrt(2 n_rows)`` of the best."""
    bar = min(errors.values()) * (1 + 1 / np.sqrt(2 * n_rows))
    return next(degree for degree, error in errors.items() if error <= bar)


@saved_part("Family")
@dataclass(frozen=True)
class Family:
    """A fitted polynomial of generators, with all that is needed to certify its values.

    The generator at a point is ``parameter_terms(point, powers) @ coefficients``.

    Attributes:
        frame: The coordinates of the generators, which all points share.
        powers: The exponents of the monomials, shape (n_terms, n_parameters).
        coefficients: A flattened generator for each, shape (n_terms, d * width).
        starts: As in ``Problem``: the states whose growth is bounded.
        gains: What inputs add to the conserved amounts, or None without invariants.
        loss: The one-step loss in the frame, which says what change is negligible.
        dt: The step of the systems' discrete attributes.
        decay_rate, max_growth, input_hold: The options of the fit.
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
        """Refuse a family from a file if its parts do not fit together."""
        frame = self.frame
        size = frame.n_moving * (len(frame.lower) + len(frame.input_scale))
        if self.coefficients.shape[1] != size:
            raise Invalid("coefficients", f"rows of {size} numbers")
        if not 0 < len(self.starts) <= 2 or not all(s.any() for s in self.starts):
            raise Invalid("starts", "one or two matrices that are not zero")
        Options(max_growth=self.max_growth)  # refuses what a fit would refuse

    def _generator(self, point: Array) -> Array:
        """Evaluate the polynomial, at a nearer point if it would be huge at this."""
        shape = self.frame.n_moving, len(self.frame.lower) + len(self.frame.input_scale)
        point = np.clip(point, -1e12, 1e12)
        while True:
            flat = parameter_terms(point[None], self.powers)[0] @ self.coefficients
            if abs(flat).max(initial=0) < _LARGEST_ENTRY or abs(point).max() <= 1:
                return np.asarray(flat.reshape(shape))
            point = point / min(2, abs(point).max())

    def _problem(self) -> Problem:
        """Build a problem whose loss is the distance from a generator.

        The training rows are white in the frame, so an identity matrix stands for them.
        The caller fills in the targets.
        """
        frame, order = self.frame, len(self.frame.lower)
        rows = np.eye(order + len(frame.input_scale), dtype=self.coefficients.dtype)
        options = Options(
            decay_rate=self.decay_rate,
            max_growth=self.max_growth,
            input_hold=self.input_hold,
        )
        record = Record((), "derivative", frame.step, self.dt, True)
        basis = Basis(None, np.isin(np.arange(order), frame.order[: frame.n_constant]))
        return Problem(
            record,
            basis,
            frame,
            options,
            Progress(),
            features=rows,
            targets=0 * rows[:, : frame.n_moving],
            n_ridge=0,
            starts=self.starts,
        )

    def at(self, point: Array) -> tuple[LinearSystem, Outcome]:
        """Certify the polynomial's system at a point, or the nearest admissible one.

        Returns:
            The system, and the result of the projection, for the report.
        """
        problem = self._problem()
        with solving(small=True, verbose=problem.options.verbose):
            wanted = self._generator(point)
            problem = replace(problem, targets=wanted.T)
            outcome = self._project(problem, wanted)
            system = outcome.candidate.system
            if self.gains is not None:
                system = add_input_gains(system, self.gains, self.frame, held=True)
        return system, outcome

    def _project(self, problem: Problem, wanted: Array) -> Outcome:
        """Project the generator ``wanted`` onto the admissible ones."""

        def loss(generator: Array) -> float:
            return self.loss + problem.residual_loss(generator)

        pool = Pool(problem, loss, problem.options.growth_limit)
        quadratic = QuadraticModel(
            problem, wanted, problem.features, self.frame.output, self.loss
        )
        termination = project_to_stable(
            pool,
            quadratic,
            Spectrum(quadratic.centre),
            HalfPlane.for_problem(problem),
            loss,
        )
        return pool.outcome(self.loss, termination)
