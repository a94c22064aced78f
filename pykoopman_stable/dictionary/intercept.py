"""Fit an intercept as one more input, and turn it into an operating point."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.certificate import constant_rows
from ..core.linear import OperatingPoint
from ..core.linear_fit import LinearFit
from ..core.runs import Record, Run
from ..core.scaling import centre_and_scale
from ..core.storage import side_by_side, standardised
from ..core.system import certificate_of, in_basis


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
    fit: LinearFit, point: OperatingPoint
) -> tuple[LinearFit, OperatingPoint]:
    """Remove the constant input b, and solve ``A s = -b`` for the resting state."""
    system = fit.system
    certificate = certificate_of(system)
    (A, B), moving = in_basis(system), ~constant_rows(system.A)
    rest = np.linalg.lstsq(A[np.ix_(moving, moving)], -B[moving, -1], 1e-300)[0]
    rest = certificate.basis[:, moving] @ rest
    rest = rest.real if certificate.n_flips else rest
    system = replace(system, B=system.B[:, :-1])
    unforced = LinearFit.from_system(system, fit.ur, fit.report, fit.n_samples)
    point = replace(point, lifted=point.centre + fit.ur @ rest)
    return replace(unforced, summary=fit.summary), point
