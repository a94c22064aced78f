"""Which solver serves which loss, and where each one starts."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...model.arrays import Array
from ..losses.integrators import fastest_rate
from ..losses.samples import Samples, compressed_samples, samples_of
from ..losses.steps import DIVERGED, DerivativeLoss, GeneratorLoss, PairLoss
from ..losses.weighting import window_losses
from ..problem.options import Horizon
from ..problem.whitened import Problem, least_squares
from ..stability.admission import FAILURES, Pool
from ..stability.logarithm import generator_of, softened
from ..stability.outcome import Ending, NoCertificate, Outcome, outcome_of
from ..stability.projection import settle
from ..stability.regions import HalfPlane
from ..stability.spectrum import Spectrum, clip_generator
from .adam import run_adam, staged_loss
from .descent import descend, local_quadratic
from .one_step import fit_one_step
from .restarts import revived

# The generator after each shorter window length, with fitted starts or without.
Stages = dict[tuple[bool, int], Array]


def _finish(
    pool: Pool, loss: GeneratorLoss, generator: Array, floor: float, converged: bool
) -> Outcome:
    """Bring a minimiser inside every constraint."""
    value = pool.loss(generator)
    if value < DIVERGED:
        quadratic = local_quadratic(loss, generator, value)
        start = Spectrum(quadratic.centre)
        settle(pool, generator, quadratic, start, HalfPlane.of(pool.problem), value)
    return outcome_of(pool, floor, Ending.of(converged))


def _trapezoid_start(problem: Problem, samples: Samples) -> Array:
    """A generator from the shortest steps, whatever their lengths."""
    d, width = problem.frame.n_moving, problem.width
    count = max(len(samples.steps) // 4, 4 * width)
    short = samples.where(samples.steps <= np.sort(samples.steps)[:count][-1])
    middle = short.features[:, :width].copy()
    change = short.targets - middle[:, :d]
    middle[:, :d] += change / 2
    ramps = short.features[:, width:]
    middle[:, width - ramps.shape[1] :] += ramps / 2
    generator = least_squares(middle * short.steps[:, None], change)
    return clip_generator(problem, generator, 0.0)


def _refine_one_step(problem: Problem, rough: Outcome) -> Outcome:
    """Uneven times, RK4 or a linear hold, starting from the plain fit."""
    options, start = problem.options, rough.candidate.generator
    most, tol = options.iterations(400), options.tol / 100
    starts = [start]
    samples = compressed_samples(problem)
    if not problem.record.even:
        samples = samples_of(problem)
        with suppress(np.linalg.LinAlgError):
            starts.append(_trapezoid_start(problem, samples))
    rate = max(map(fastest_rate, starts))
    loss = PairLoss(problem, samples, rate)
    # Long gaps give the loss many minima, so they join last. Delays and missing rows
    # may have taken away every step of the typical length.
    longest = 2 * max(1.0, samples.steps.min())
    while longest < samples.steps.max():
        part = PairLoss(problem, samples.where(samples.steps <= longest), rate)
        found = descend(part, min(starts, key=part.value), -np.inf, most // 4, tol)
        starts, longest = [found.generator, start], 8 * longest
    free = descend(loss, min(starts, key=loss.value), -np.inf, most, tol)
    pool = Pool(problem, loss.value, options.growth_limit)
    outcome = _finish(pool, loss, free.generator, free.lowest, free.converged)
    if outcome.candidate.loss > free.value * (1 + 1e-4) + 1e-17:
        pool.offer(start)
        assert pool.best is not None
        decay = HalfPlane.of(problem).decay
        bound = descend(loss, pool.best.generator, decay, most, options.tol)
        floor = min(free.lowest, bound.lowest)
        outcome = _finish(pool, loss, bound.generator, floor, bound.converged)
    return outcome


def fit_first_step(problem: Problem) -> Outcome:
    """The default solver's fit at horizon 1."""
    options, record, width = problem.options, problem.record, problem.width
    plain = record.even and options.integrator == "exact" and not problem.linear
    if plain or record.form == "derivative":
        return fit_one_step(problem)
    ramps = problem.features[:, width:] @ problem.solution[:, width:].T
    rough = replace(
        problem,
        options=replace(options, max_iter=min(options.iterations(10), 10)),
        progress=problem.progress.aside(),
        features=problem.features[:, :width],
        targets=problem.targets - ramps,
    )
    return _refine_one_step(problem, fit_one_step(rough))


def _fit_windows(
    problem: Problem,
    horizon: Horizon,
    measured: Array | None,
    first: Outcome,
    stages: Stages,
) -> Outcome:
    """Lengthen the horizon from the one-step fit, so as to stay in its basin."""
    options, decay = problem.options, HalfPlane.of(problem).decay
    generator = first.candidate.generator
    over = window_losses(problem, horizon, measured, generator)
    loss = over(np.inf)
    pool = Pool(problem, loss.value, first.limit)
    pool.best = replace(first.candidate, loss=loss.value(generator))
    generator = softened(generator)
    full, stage, most = horizon == "full", 4, min(options.iterations(30), 30)
    while stage * 1.5 < loss.horizon:
        if (full, stage) not in stages:
            found = descend(over(stage), generator, decay, most, 100 * options.tol)
            stages[full, stage] = found.generator
        generator, stage = stages[full, stage], 4 * stage
    # The softened start is easier to descend from, unless the other is far ahead.
    is_near = loss.value(generator) <= 3 * pool.best.loss
    start = generator if is_near else first.candidate.generator
    most = options.iterations(180)
    # Eigenvalues fitted to whole runs are sharp enough to repay a tight tolerance.
    tol = options.tol * (0.001 if full else 10)
    found = descend(loss, start, decay, most, tol)
    for _ in range(3 if full and problem.record.even and found.value < np.inf else 0):
        start = revived(loss, found.generator, decay)
        if not loss.value(start) < found.value:
            break
        found = descend(loss, start, decay, most, tol)
    floor = found.lowest
    with suppress(*FAILURES):
        floor = min(floor, loss.value(generator_of(problem.solution, problem.width)))
    return _finish(pool, loss, found.generator, floor, found.converged)


def _fit_by_adam(
    problem: Problem, horizon: Horizon, measured: Array | None, first: Outcome
) -> Outcome:
    """The default solver's fit gives only the floor and the growth limit here."""
    options, rate = problem.options, fastest_rate(first.candidate.generator)
    loss: GeneratorLoss
    floor, staged = first.floor, None
    if problem.record.form == "derivative":
        loss = DerivativeLoss(problem)
    elif horizon == 1:
        samples = samples_of(problem)
        loss = PairLoss(problem, samples, rate)
        if options.integrator == "rk4" and not options.alpha:
            staged = staged_loss(problem, samples)
    else:
        over = window_losses(problem, horizon, measured, first.candidate.generator)
        loss = over(np.inf)
        floor = loss.value(first.candidate.generator)
    generator = run_adam(problem, staged or loss)
    pool = Pool(problem, loss.value, first.limit)
    try:
        outcome = _finish(pool, loss, generator, floor, converged=False)
    except NoCertificate:
        candidate = replace(first.candidate, loss=loss.value(first.candidate.generator))
        reason = "Adam diverged, so this is the default solver's fit"
        return replace(first, candidate=candidate, converged=False, reason=reason)
    return replace(outcome, reason="Adam made its max_iter updates")


def fit_horizon(
    problem: Problem,
    horizon: Horizon,
    measured: Array | None,
    first: Outcome,
    stages: Stages | None = None,
) -> Outcome:
    """The fit that the options ask for, given the default one at horizon 1.

    ``measured`` maps the basis's coordinates to the states that windows score. Fits
    of one problem at horizons from 16 up may share their ``stages``.
    """
    options = problem.options
    if options.solver == "adam":
        outcome = _fit_by_adam(problem, horizon, measured, first)
    elif horizon == 1:
        outcome = first
    else:
        stages = {} if stages is None else stages
        outcome = _fit_windows(problem, horizon, measured, first, stages)
    if options.integrator == "exact" or outcome.candidate.loss < DIVERGED:
        return outcome
    exact = replace(problem, options=replace(options, integrator="exact"))
    outcome = fit_horizon(exact, horizon, measured, first)
    return replace(
        outcome, reason=f"RK4 diverged, so steps are exact; {outcome.reason}"
    )
