"""Fit an intercept as one more input, and turn it into an operating point."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.certificate import constant_rows
from ..core.linear_fit import Fitted, make_fitted
from ..core.model import OperatingPoint
from ..core.runs import Record, Run
from ..core.scaling import centre_and_scale
from ..core.storage import side_by_side, standardised
from ..core.system import (
    basis_of,
    build_system,
    in_basis,
    n_flips_of,
    promises_of,
    promising,
)


def mean_point(lifted: Record) -> OperatingPoint:
    """Take the means as a first operating point. The intercept corrects it."""
    centre, inputs = centre_and_scale(lifted.states())[0], np.zeros(0)
    if lifted.n_inputs:
        inputs = centre_and_scale([run.u for run in lifted.runs if len(run.u)])[0]
    return OperatingPoint(centre, inputs, centre=centre)


def with_intercept_input(point: OperatingPoint, lifted: Record) -> Record:
    """Centre the record on the point, and add a last input of 1."""
    assert point.centre is not None
    centre = point.centre

    def moved(run: Run) -> Run:
        y = standardised(run.y, centre) if lifted.form == "pairs" else run.y
        u: Any = np.broadcast_to(1.0, (len(run), 1))
        if run.u is not None:
            u = side_by_side(standardised(run.u, point.u), u[: len(run.u)])
        return replace(run, x=standardised(run.x, centre), y=y, u=u)

    return lifted.with_runs(map(moved, lifted.runs))


def intercept_to_equilibrium(
    fitted: Fitted, point: OperatingPoint
) -> tuple[Fitted, OperatingPoint]:
    """Remove the constant input b, and solve A x = -b for the offset."""
    solution, system = fitted.solution, fitted.solution.system
    (A, B), moving = in_basis(system), ~constant_rows(system.A)
    rest = np.linalg.lstsq(A[np.ix_(moving, moving)], -B[moving, -1], 1e-300)[0]
    rest = basis_of(system)[:, moving] @ rest
    rest = rest.real if n_flips_of(system) else rest
    settings = system.dt, system.decay_rate, system.input_hold, n_flips_of(system)
    system = build_system(system.A, system.B[:, :-1], basis_of(system), *settings)
    solution = replace(solution, system=promising(system, promises_of(solution.system)))
    point = replace(point, lifted=point.centre + solution.ur @ rest)
    return make_fitted(solution, fitted.n_samples, fitted.schema), point
