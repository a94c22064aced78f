"""Pick the solver for each loss, give it a start, and certify what it finds.

Every fit begins with ``fit_first_step``. ``fit_horizon`` then extends that fit to the
horizon and the solver that were asked for.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol, Self, TypeVar

import numpy as np

from ...core.arrays import Array
from ...core.runs import Record
from ...optim.solving import Horizon, Termination, lengthen_horizon
from ..losses.integrators import fastest_rate
from ..losses.steps import (
    DIVERGED_LOSS,
    DerivativeLoss,
    GeneratorLoss,
    PairLoss,
    Samples,
    collect_samples,
    compressed_samples,
)
from ..losses.window_setup import compress_stored_windows, make_window_losses
from ..losses.windows import WindowLoss
from ..options import BRIEF, WHOLE_RUNS, WINDOWS, Options
from ..problem import Problem, least_squares
from ..stability.logarithm import move_off_branch_cut
from ..stability.pool import NoCertificate, Outcome, Pool, is_close
from ..stability.projection import project_to_stable
from ..stability.regions import region_around
from ..stability.spectrum import Spectrum, clip_generator
from .adam import run_adam, staged_rk4_loss
from .descent import DescentResult, descend, local_quadratic
from .direct import DirectFits, has_nonlinear_dictionary
from .one_step import fit_one_step
from .whole_runs import fit_free_runs, reseed_mode_at_residual_peak

_DESCENT_ITERATIONS = 40
# The fit that only starts a refinement needs no more iterations than this.
_ROUGH_ITERATIONS = 10
# How many weak modes a fit of whole runs may recover, one at a time.
_MOST_RESEEDS = 3
# The staged start is easier to descend from than the one-step fit, so it is used unless
# its loss is more than this many times as high.
_STAGED_START_ALLOWANCE = 3


class _FitResult(Protocol):
    """Any result of a fit that has a reason for stopping."""

    def with_remark(self, remark: str) -> Self:
        """Add a remark to the reason for stopping."""


AnyResult = TypeVar("AnyResult", bound=_FitResult)


class Rk4Diverged(Exception):
    """A fit by RK4 found no usable model, so ``with_exact_fallback`` must repeat it."""


def with_exact_fallback(
    fit: Callable[[Options], AnyResult], options: Options
) -> AnyResult:
    """Call ``fit``, and call it again with exact steps if it raises ``Rk4Diverged``.

    RK4 is unstable on steps that are long for the fastest mode, even where the system
    is stable. The result's reason for stopping tells the user of the change.
    """
    with suppress(Rk4Diverged):
        return fit(options)
    exact = replace(options, integrator="exact")
    return fit(exact).with_remark("RK4 diverged, so steps are exact")


def _certify_minimiser(
    pool: Pool,
    loss: GeneratorLoss,
    matrix: Array,
    unconstrained_loss: float,
    termination: Termination,
) -> Outcome:
    """Project a minimiser onto the admissible models, and return the pool's best.

    Args:
        matrix: The solver's matrix. If its simulation diverges, it is not offered.
        unconstrained_loss: The least loss without the constraint, for the report.
    """
    value = loss.score(matrix)
    if value < DIVERGED_LOSS:
        quadratic = local_quadratic(loss, matrix, value)
        start = Spectrum(quadratic.centre)
        region = region_around(pool.problem, start.values, loss.discrete)
        project_to_stable(pool, quadratic, start, region, loss.score)
    return pool.outcome(unconstrained_loss, termination)


def _trapezoid_start(problem: Problem, samples: Samples) -> Array:
    """Estimate a generator by the trapezoid rule, on the shortest steps.

    It regresses each change on the step's length times the midpoint. That needs no
    logarithm, so the steps need not be equal. Growing modes are then clipped.
    """
    d, width = problem.frame.n_moving, problem.width
    n_short = max(len(samples.steps) // 4, 4 * width)
    short = samples.where(samples.steps <= np.sort(samples.steps)[:n_short][-1])
    middle = short.features[:, :width].copy()
    change = short.targets - middle[:, :d]
    middle[:, :d] += change / 2
    ramps = short.features[:, width:]
    middle[:, width - ramps.shape[1] :] += ramps / 2
    generator = least_squares(middle * short.steps[:, None], change)
    return clip_generator(problem, generator, 0.0)


def _refine_one_step(problem: Problem, rough: Outcome) -> Outcome:
    """Minimise the one-step loss under uneven times, RK4 or a linear hold.

    The descent starts from ``rough``, which took all steps as equal and exact. It runs
    without the constraint first, and again with it if stability then costs any loss.
    """
    options, start = problem.options, rough.candidate.generator
    most, tol = options.iterations(2 * _DESCENT_ITERATIONS), options.tol / 100
    starts = [start]
    samples = compressed_samples(problem)
    if not problem.record.even:
        samples = collect_samples(problem)
        with suppress(np.linalg.LinAlgError):
            starts.append(_trapezoid_start(problem, samples))
    rate = max(map(fastest_rate, starts))
    loss = PairLoss(problem, samples, rate)
    # Long gaps give the loss many minima, so they join last. Delays and missing rows
    # may have taken away every step of the typical length.
    longest = 2 * max(1.0, samples.steps.min())
    while longest < samples.steps.max():
        part = PairLoss(problem, samples.where(samples.steps <= longest), rate)
        found = descend(part, min(starts, key=part.value), most // 4, tol, free=True)
        starts, longest = [found.matrix, start], 8 * longest
    free = descend(loss, min(starts, key=loss.value), most, tol, free=True)
    pool = Pool(problem, loss.value, options.growth_limit)
    outcome = _certify_minimiser(pool, loss, free.matrix, free.value, free.termination)
    if not is_close(outcome.candidate.loss, free.value, tolerance=1e-4):
        pool.offer(start)
        assert pool.best is not None
        bound = descend(loss, pool.best.generator, most, options.tol)
        unconstrained_loss = min(free.value, bound.value)
        outcome = _certify_minimiser(
            pool, loss, bound.matrix, unconstrained_loss, bound.termination
        )
    return outcome


def _fit_first_step(problem: Problem) -> Outcome:
    """Do the work of ``fit_first_step``, with no fallback from RK4."""
    options, record, width = problem.options, problem.record, problem.width
    if problem.is_uniform_zoh or record.form == "derivative":
        return fit_one_step(problem)
    ramps = problem.features[:, width:] @ problem.least_squares_fit[:, width:].T
    max_iter = min(options.iterations(_ROUGH_ITERATIONS), _ROUGH_ITERATIONS)
    rough = replace(
        problem,
        options=replace(options, max_iter=max_iter),
        features=problem.features[:, :width],
        targets=problem.targets - ramps,
    )
    start = fit_one_step(rough)
    try:
        return _refine_one_step(problem, start)
    except NoCertificate as error:
        if options.integrator == "rk4":
            raise Rk4Diverged from error
        raise


def fit_first_step(problem: Problem) -> Outcome:
    """Fit and certify a model at horizon 1, by the default solver.

    Derivatives and uniform steps have a quadratic loss, which ``fit_one_step`` solves.
    Other data is first fitted as if its steps were uniform, and is then refined.
    """
    return with_exact_fallback(
        lambda options: _fit_first_step(problem.with_options(options)), problem.options
    )


def _descend_briefly(
    loss: GeneratorLoss, start: Array, *, free: bool = False
) -> DescentResult:
    """Descend just far enough to start the next stage, or to be validated."""
    return descend(loss, start, *loss.problem.options.budget(BRIEF), free=free)


def estimate_unconstrained_loss(loss: GeneratorLoss, matrix: Array) -> float:
    """Estimate the least loss near ``matrix`` by a brief descent with no constraint."""
    return _descend_briefly(loss, matrix, free=True).value


def _unconstrained_loss(loss: GeneratorLoss, found: DescentResult) -> float:
    """Return a descent's own loss, or a lower one if the constraint held it back."""
    if found.is_bound:
        return estimate_unconstrained_loss(loss, found.matrix)
    return found.value


class WindowFits:
    """Fits of one problem over windows of any length, which share their stages.

    Long windows have poor local minima, so each fit starts from fits to shorter ones.

    Args:
        measured: From the r coordinates to the states that are scored; None for all.
        first: The one-step fit, which is the first stage.
    """

    def __init__(
        self, problem: Problem, measured: Array | None, first: Outcome
    ) -> None:
        self._problem, self._generator = problem, first.candidate.generator
        self._loss = make_window_losses(problem, measured, self._generator)
        to_matrix = problem.step_map if problem.is_uniform_zoh else move_off_branch_cut
        self._first = to_matrix(self._generator)
        self._stages = {full: {1: self._first} for full in (False, True)}

    def loss_at(self, horizon: Horizon) -> WindowLoss:
        """Build the loss at a horizon. Under ``"full"``, the starts are fitted too."""
        full = horizon == "full"
        return self._loss(self._problem.longest_run if full else int(horizon), full)

    def _start(self, length: int, fit_starts: bool) -> Array:
        """Fit ever longer windows briefly, to get a start for ``length`` steps."""

        def fit_stage(stage: int, start: Array) -> Array:
            return _descend_briefly(self._loss(stage, fit_starts), start).matrix

        return lengthen_horizon(
            self._first, length, fit_stage, self._stages[fit_starts]
        )

    def trial(self, horizon: Horizon) -> Array:
        """Make a brief fit for validation, and return the solver's matrix."""
        loss = self.loss_at(horizon)
        start = self._start(loss.horizon, fit_starts=False)
        found = _descend_briefly(loss, start).matrix
        self._stages[loss.fit_starts][loss.horizon] = found
        return found

    def fit(self, loss: WindowLoss, rough: float) -> tuple[DescentResult, float]:
        """Minimise a loss from ``loss_at`` over the stable matrices.

        Args:
            rough: The value of that loss for the one-step fit.

        Returns:
            The end of the descent, and the least loss without the constraint.
        """
        problem, full = self._problem, loss.fit_starts
        start = self._start(loss.horizon, full)
        if not loss.score(start) <= _STAGED_START_ALLOWANCE * rough:
            start = self._first if loss.discrete else self._generator
        budget = problem.options.budget(WHOLE_RUNS if full else WINDOWS)
        found = descend(loss, start, *budget)
        may_reseed = full and problem.record.even and found.value < np.inf
        for _ in range(_MOST_RESEEDS if may_reseed else 0):
            start = reseed_mode_at_residual_peak(loss, found.matrix)
            if not loss.score(start) < found.value:
                break
            found = descend(loss, start, *budget)
        return found, _unconstrained_loss(loss, found)


def _fit_windows(
    problem: Problem, horizon: Horizon, measured: Array | None, first: Outcome
) -> Outcome:
    """Fit and certify a model over windows, by the short cut or by the descent."""
    fits = WindowFits(problem, measured, first)
    generator = first.candidate.generator
    loss, full = fits.loss_at(horizon), horizon == "full"
    pool = Pool(problem, loss.value, first.limit)
    quick = fit_free_runs(problem, loss.output, generator) if full else None
    if (
        quick
        and pool.offer(quick.generator)
        and is_close(pool.best_loss, quick.loss, tolerance=1e-5)
    ):
        return pool.outcome(quick.unconstrained_loss, quick.termination)
    rough = loss.value(generator)
    if rough <= pool.best_loss:
        pool.best = replace(first.candidate, loss=rough)
    found, unconstrained_loss = fits.fit(loss, rough)
    return _certify_minimiser(
        pool, loss, found.matrix, unconstrained_loss, found.termination
    )


def fit_all_windows(
    problem: Problem,
    whole: Record,
    horizon: Horizon,
    measured: Array | None,
    rough: Outcome,
) -> Outcome:
    """Continue a fit to a sample of stored data on all of that data's windows.

    If those cannot be compressed, the fit stays as it is, with a remark that says so.

    Args:
        problem: The problem on the sample.
        whole: The stored record that the sample came from.
        rough: The fit to the sample.
    """
    is_sampled = horizon == "full" or has_nonlinear_dictionary(problem, measured)
    windows = (
        None if is_sampled else compress_stored_windows(problem, whole, int(horizon))
    )
    if windows is None:
        rows = sum(map(len, problem.record.runs))
        return rough.with_remark(f"windows came from {rows:,} spread rows")
    generator, options = rough.candidate.generator, problem.options
    loss = WindowFits(problem, measured, rough).loss_at(horizon)
    loss.use_windows(*windows)
    pool = Pool(problem, loss.value, rough.limit)
    pool.best = replace(rough.candidate, loss=loss.value(generator))
    start = problem.step_map(generator) if loss.discrete else generator
    found = descend(loss, start, options.iterations(_DESCENT_ITERATIONS), options.tol)
    unconstrained_loss = _unconstrained_loss(loss, found)
    return _certify_minimiser(
        pool, loss, found.matrix, unconstrained_loss, found.termination
    )


def _fit_by_adam(
    problem: Problem, horizon: Horizon, measured: Array | None, first: Outcome
) -> Outcome:
    """Fit by the paper's recipe, and certify the best iterate.

    The default solver's fit ``first`` is not the start. It gives the growth limit and
    the loss to compare with, and it is the result if Adam diverges.
    """
    options = problem.options
    rate = fastest_rate(first.candidate.generator)
    loss: GeneratorLoss
    unconstrained_loss, staged = first.unconstrained_loss, None
    if problem.record.form == "derivative":
        loss = DerivativeLoss(problem, problem.frame.output)
    elif horizon == 1:
        samples = collect_samples(problem)
        loss = PairLoss(problem, samples, rate)
        if options.integrator == "rk4" and not options.alpha:
            staged = staged_rk4_loss(problem, samples)
    else:
        loss = WindowFits(problem, measured, first).loss_at(horizon)
        unconstrained_loss = loss.value(first.candidate.generator)
    generator, termination = run_adam(problem, staged or loss)
    pool = Pool(problem, loss.value, first.limit)
    with suppress(NoCertificate):
        return replace(
            _certify_minimiser(pool, loss, generator, unconstrained_loss, termination),
            termination=termination,
        )
    candidate = replace(first.candidate, loss=loss.value(first.candidate.generator))
    reason = "Adam diverged, so this is the default solver's fit"
    return replace(
        first, candidate=candidate, termination=replace(termination, reason=reason)
    )


def _fit_horizon(
    problem: Problem, horizon: Horizon, measured: Array | None, first: Outcome
) -> Outcome:
    """Do the work of ``fit_horizon``, with no fallback from RK4."""
    options = problem.options
    if options.solver == "adam":
        outcome = _fit_by_adam(problem, horizon, measured, first)
    elif horizon == 1:
        outcome = first
    elif (
        horizon != "full"
        and measured is not None
        and has_nonlinear_dictionary(problem, measured)
    ):
        outcome = DirectFits(problem, measured, first).fit(int(horizon))
    else:
        outcome = _fit_windows(problem, horizon, measured, first)
    if options.integrator == "rk4" and not outcome.candidate.loss < DIVERGED_LOSS:
        raise Rk4Diverged
    return outcome


def fit_horizon(
    problem: Problem, horizon: Horizon, measured: Array | None, first: Outcome
) -> Outcome:
    """Fit and certify a model at a horizon, by the solver that suits the problem.

    That is Adam if it was asked for. Otherwise a nonlinear dictionary takes direct
    regressions, except over whole runs, and anything else a descent over windows.

    Args:
        horizon: The number of steps that the loss simulates, or ``"full"``.
        measured: From the r coordinates to the states that are scored; None for all.
        first: The result of ``fit_first_step``.
    """

    def fit(options: Options) -> Outcome:
        return _fit_horizon(problem.with_options(options), horizon, measured, first)

    return with_exact_fallback(fit, problem.options)
