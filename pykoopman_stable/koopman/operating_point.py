"""The offsets of a model that is linear in the deviations from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.moments import centre_and_scale
from ..data.runs import Record, Run
from ..data.storage import side_by_side, standardised
from ..model.arrays import Array
from ..model.certificate import constant_rows
from ..model.portable import portable
from ..model.system import (
    basis_of,
    build_system,
    in_basis,
    n_flips_of,
    promises_of,
    promising,
)
from ..regression.fitted import Fitted, make_fitted


@portable
@dataclass(frozen=True)
class OperatingPoint:
    """Under the inputs ``u``, the observables rest at ``lifted``.

    Attributes:
        D: The feedthrough to the measured states, shape (n, m), or None.
        centre: What was taken off the observables to fit them, for ``partial_fit``.
    """

    lifted: Array
    u: Array
    D: Array | None = None
    centre: Array | None = None


def provisional(lifted: Record) -> OperatingPoint:
    """The means. Any point near them would do, since the rest is fitted."""
    centre, inputs = centre_and_scale(lifted.states())[0], np.zeros(0)
    if lifted.n_inputs:
        inputs = centre_and_scale([run.u for run in lifted.runs if len(run.u)])[0]
    return OperatingPoint(centre, inputs, centre=centre)


def about(point: OperatingPoint, lifted: Record) -> Record:
    """The record about the point's centre, with a last input of 1 for the intercept."""
    assert point.centre is not None
    centre = point.centre

    def moved(run: Run) -> Run:
        y = standardised(run.y, centre) if lifted.form == "pairs" else run.y
        u: Any = np.broadcast_to(1.0, (len(run), 1))
        if run.u is not None:
            u = side_by_side(standardised(run.u, point.u), u[: len(run.u)])
        return replace(run, x=standardised(run.x, centre), y=y, u=u)

    return lifted.with_runs(map(moved, lifted.runs))


def at_rest(fitted: Fitted, point: OperatingPoint) -> tuple[Fitted, OperatingPoint]:
    """The fit without its last input, and the equilibrium which that holds up."""
    solution, system = fitted.solution, fitted.solution.system
    (A, B), moving = in_basis(system), ~constant_rows(system.A)
    rest = np.linalg.lstsq(A[np.ix_(moving, moving)], -B[moving, -1], 1e-300)[0]
    rest = basis_of(system)[:, moving] @ rest
    rest = rest.real if n_flips_of(system) else rest
    settings = system.dt, system.decay_rate, system.input_hold, n_flips_of(system)
    system = build_system(system.A, system.B[:, :-1], basis_of(system), *settings)
    solution = replace(solution, system=promising(system, promises_of(solution.system)))
    point = replace(point, lifted=point.centre + solution.ur @ rest)
    return make_fitted(solution, fitted.n_samples, fitted.labels), point
