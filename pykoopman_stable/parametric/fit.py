"""Fit a polynomial family to runs at several parameter values, and diagnose it.

One stable fit to all the runs gives the frame and the start. Polynomials of rising
degree are then fitted briefly, and compared by leaving out one value at a time. The
best degree is fitted to convergence.
"""

from collections import Counter
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch

from ..core.arrays import Array, sum_of_squares
from ..core.messages import format_names
from ..core.report import Finding, FitReport
from ..core.runs import Record, Run
from ..diagnosis.findings import MISSING, examine, growth_finding
from ..optim.marquardt import minimise
from ..optim.solving import Horizon, Termination, lengthen_horizon, solving
from ..optim.tensors import to_numpy
from ..physics.fit import find_violation, prepare_with_laws
from ..slsi.compression.summarize import summarize
from ..slsi.losses.integrators import fastest_rate
from ..slsi.losses.steps import DIVERGED_LOSS, GeneratorLoss, collect_samples
from ..slsi.losses.windows import WindowLoss
from ..slsi.options import Options
from ..slsi.problem import Problem
from ..slsi.reporting import make_report
from ..slsi.solvers.dispatch import Rk4Diverged, with_exact_fallback
from ..slsi.stability.logarithm import move_off_branch_cut
from .family import (
    Family,
    best_degree,
    candidate_powers,
    parameter_terms,
    pick_left_out,
)
from .joint import JointPoint

_PARAMETRIC_REMEDIES = {
    "offset": "Subtract the resting point, or give u a column of ones.",
    "delays": "Add delays, or keep more modes.",
    "inputs": "Shift u by the dead time, or give its earlier rows as further inputs.",
}
# The most iterations of a degree's trial, and of the final fit.
_TRIAL_ITERATIONS = 6
_FINAL_ITERATIONS = 40
# A trial stops once its steps gain less than this share of the loss.
_TRIAL_TOLERANCE = 0.01
# Odd and even terms may gain in turn, so one degree without gain ends nothing.
_DEGREES_WITHOUT_GAIN = 2


def _spectral_radius(generator: Array) -> float:
    """Compute the spectral radius of a generator's step map."""
    return float(np.exp(np.linalg.eigvals(generator[:, : len(generator)]).real.max()))


def diagnose_values(parts: list[Problem], generators: Array) -> tuple[Finding, ...]:
    """Diagnose the fit at each training value, and report what they share.

    A wild value is reported alone. Something missing from the model is reported if at
    least half the values show it, and growth if any does.

    Args:
        parts: For each value, the problem that holds its runs.
        generators: The polynomial at each value, shape (n_values, d, width).
    """
    missing, growing = Counter[str](), []
    for part, generator in zip(parts, generators, strict=True):
        glimpse = summarize(part.record, part.has_input_ramps, glimpsed=True).glimpse
        if glimpse is None or not glimpse.stretches:
            continue
        examined = examine(part, glimpse)
        if examined.wild:
            return (examined.wild,)
        missing.update(examined.missing())
        if growth_finding(
            examined.stretches, part.record, partial(_spectral_radius, generator)
        ):
            growing.append(f"x{part.record.runs[0].label}")
    # Each test may raise a false alarm, and what the model lacks is not rare in p.
    found = [
        (kind, f"{MISSING[kind]} {remedy}")
        for kind, remedy in _PARAMETRIC_REMEDIES.items()
        if 2 * missing[kind] >= len(parts)
    ]
    if growing:
        text = (
            f"The data of {format_names(growing, 5)} seems to really be growing, "
            "which a stable model cannot follow. Fit only a settled part, or leave "
            "it out."
        )
        found.append(("growth", text))
    return tuple(found)


class ParametricSolution(NamedTuple):
    """The result of a parametric fit.

    Attributes:
        ur: The basis that all the systems share, shape (n_features, r).
        errors: The validation error of each degree that was tried.
    """

    family: Family
    ur: Array
    report: FitReport
    errors: dict[int, float]

    def with_remark(self, remark: str) -> "ParametricSolution":
        """Add a remark to the report's reason for stopping."""
        reason = f"{self.report.stop_reason}; {remark}"
        return self._replace(report=replace(self.report, stop_reason=reason))


class _JointFits:
    """Fits of a polynomial of any degree, which share their losses.

    Args:
        problem: The problem of all the runs together.
        start: The generator that was fitted to all of them.
        groups: The runs at each of the ``points``.
        points: The distinct scaled parameters, shape (n_values, n_parameters).
    """

    def __init__(
        self, problem: Problem, start: Array, groups: list[list[Run]], points: Array
    ) -> None:
        self._problem = problem
        self._points = points
        self._start = problem.tensor(start)
        self.parts = [
            replace(problem, record=problem.record.with_runs(g)) for g in groups
        ]
        self._samples = [*map(collect_samples, self.parts)]
        self._rate = fastest_rate(start)
        self.losses = cache(self._new_losses)

    def _new_losses(self, horizon: Horizon) -> list[GeneratorLoss]:
        """Build the loss over windows at each parameter value."""
        full, output = horizon == "full", self._problem.frame.output
        length = self._problem.longest_run if full else int(horizon)
        pairs = zip(self.parts, self._samples, strict=True)
        return [
            WindowLoss(part, samples, output, length, self._rate, full, overlap=1)
            for part, samples in pairs
        ]

    def orthogonalise(self, powers: Array) -> tuple[Array, Array]:
        """Orthogonalise the monomials over the points, which conditions the fit.

        Returns:
            ``terms`` of shape (n_values, n_terms), and a triangular ``upper`` such that
            the monomials are ``terms @ upper``.
        """
        terms, upper = np.linalg.qr(parameter_terms(self._points, powers))
        signs = np.sign(upper.diagonal()) * np.sqrt(len(terms))
        return terms * signs, upper / signs[:, None]

    def point(
        self, horizon: Horizon, powers: Array, lower: torch.Tensor | None
    ) -> JointPoint:
        """Make an iterate from the coefficients ``lower``, padded with zeros.

        None stands for the fit to all the runs together, as a constant polynomial.
        """
        lower = self._start[None] if lower is None else lower
        padded = torch.nn.functional.pad(
            lower, (0, 0, 0, 0, 0, len(powers) - len(lower))
        )
        terms = self._problem.tensor(self.orthogonalise(powers)[0])
        return JointPoint(self.losses(horizon), terms, padded)

    def descend(
        self, point: JointPoint, most: int, tol: float
    ) -> tuple[JointPoint, Termination]:
        """Descend for ``most`` iterations, or for ``max_iter`` if that is lower."""
        most = min(self._problem.options.iterations(most), most)
        return minimise(point, most, tol, self._problem.show_loss)

    def trial(
        self, horizon: Horizon, powers: Array, lower: JointPoint | None
    ) -> JointPoint:
        """Fit briefly, from ever longer windows or from the fit of the degree below."""

        def fit_stage(stage: int, start: torch.Tensor | None) -> torch.Tensor | None:
            point = self.point(stage, powers, start)
            point, _ = self.descend(point, 5 if stage == 1 else 2, _TRIAL_TOLERANCE)
            return point.coefficients

        length = max(loss.horizon for loss in self.losses(horizon))
        # The pooled fit is stable, so at least that start does not overflow.
        starts = (
            lengthen_horizon(None, length, fit_stage),
            lower.coefficients if lower else None,
        )
        points = (self.point(horizon, powers, start) for start in starts)
        best = min(points, key=lambda point: point.value)
        return self.descend(best, _TRIAL_ITERATIONS, _TRIAL_TOLERANCE)[0]

    def error(self, point: JointPoint, powers: Array) -> float:
        """Estimate the typical relative error at a left-out value, or give NaN."""
        logs, output = [], self._problem.frame.output
        for index in pick_left_out(self.orthogonalise(powers)[0]):
            size = sum_of_squares(self._samples[index].targets @ output.T) or 1.0
            logs.append(np.log(np.clip(point.held_out_loss(index) / size, 1e-12, 1e2)))
        return float(np.exp(np.mean(logs) / 2)) if logs else np.nan


def _fit_best_degree(
    joint: _JointFits,
    problem: Problem,
    candidates: list[Array],
    horizon: Horizon,
    choose: bool,
) -> tuple[Array, JointPoint, Termination, dict[int, float]]:
    """Fit the best of the ``candidates`` if ``choose``, and otherwise the last.

    Returns:
        Its exponents, its fit, how that ended, and each degree's validation error.
    """
    fits: dict[int, JointPoint] = {}
    errors, best = dict[int, float](), len(candidates)
    for degree, powers in enumerate(candidates, 1):
        if not choose and degree < best:
            continue
        fits[degree] = joint.trial(horizon, powers, fits.get(degree - 1))
        error = joint.error(fits[degree], powers) if choose else np.nan
        if np.isfinite(error):
            errors[degree] = error
            best = best_degree(errors, problem.record.n_pairs)
            problem.progress.count_candidate()
            # While the fit itself gains fast, it is the degree that limits it.
            before = fits[max(degree - _DEGREES_WITHOUT_GAIN, 1)].value
            if (
                degree >= best + _DEGREES_WITHOUT_GAIN
                and fits[degree].value > 0.8 * before
            ):
                break
    most = problem.options.iterations(_FINAL_ITERATIONS)
    tol = 10 * problem.options.tol
    return candidates[best - 1], *joint.descend(fits[best], most, tol), errors


def solve_parametric(
    record: Record, places: dict[str, Array], options: Options, degree: int | None
) -> ParametricSolution:
    """Fit a polynomial family of systems to the lifted runs of a record.

    Args:
        places: The parameters of each run, by its label, scaled to lie within 1.
        options: A horizon of 1 or ``"auto"`` means whole runs here.
        degree: The degree of the polynomial, or None to choose it.
    """
    return with_exact_fallback(
        lambda options: _solve(record, places, options, degree), options
    )


def _solve(
    record: Record, places: dict[str, Array], options: Options, degree: int | None
) -> ParametricSolution:
    """Do the work of ``solve_parametric``, with no fallback from RK4."""
    horizon = "full" if options.horizon in (1, "auto") else options.horizon
    data, amounts = prepare_with_laws(record, replace(options, horizon=1))
    data = data.with_chosen_alpha(None)
    points, which = np.unique(
        [places[run.label] for run in data.whole.runs], axis=0, return_inverse=True
    )
    candidates, which = candidate_powers(points, degree), which.ravel()
    with data.fit_in_basis() as (problem, first):
        problem = replace(problem, optimise_generator=True)
        start = first.candidate.generator
        if not problem.frame.n_moving:
            raise ValueError(
                "No state changes within any run, so there is nothing to fit."
            )
        start = move_off_branch_cut(
            start if np.iscomplexobj(problem.features) else start.real
        )
        # Any anchors of the invariants follow the runs, and serve every value.
        runs, anchors = data.record.runs, data.record.runs[len(which) :]
        groups = [
            [*(runs[k] for k in np.flatnonzero(which == v)), *anchors]
            for v in range(len(points))
        ]
        joint = _JointFits(problem, start, groups, points)
        powers, point, termination, errors = _fit_best_degree(
            joint, problem, candidates, horizon, choose=degree is None
        )
        one_step = joint.point(1, powers, point.coefficients).value
        terms, upper = joint.orthogonalise(powers)
        joint.losses.cache_clear()
    if options.integrator == "rk4" and not point.value + one_step < DIVERGED_LOSS:
        raise Rk4Diverged
    if not np.isfinite(point.value + one_step):
        raise ValueError("Simulating the runs overflowed. Use a shorter horizon.")
    coefficients = to_numpy(point.coefficients)
    family = Family(
        # In the order of a loaded array, so that both give the same digits.
        frame=replace(problem.frame, lower=np.ascontiguousarray(problem.frame.lower)),
        powers=powers,
        coefficients=np.linalg.solve(upper, coefficients.reshape(len(powers), -1)),
        starts=tuple(map(np.ascontiguousarray, problem.starts)),
        gains=None if amounts is None else np.ascontiguousarray(amounts.gains),
        loss=one_step,
        dt=record.dt,
        decay_rate=float(options.decay_rate),
        max_growth=options.max_growth,
        input_hold=options.input_hold,
    )
    violation = amounts and find_violation(data, problem, family.at(0 * points[0])[0])
    generators = np.tensordot(terms, coefficients, 1)
    with solving(small=True):
        findings = (
            (violation,) if violation else diagnose_values(joint.parts, generators)
        )
    loss = point.value * problem.loss_unit
    # The growth is that of one system, so it is filled in for each.
    others = {"peak_growth": np.nan, "growth_limit": np.nan, "findings": findings}
    report = make_report(
        termination.scaled(problem.loss_unit), loss, loss, horizon, **others
    )
    return ParametricSolution(family, data.ur(problem), report, errors)
