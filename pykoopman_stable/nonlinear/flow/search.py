"""The course of a fit: from collocation to shooting, and from one basis to a better.

Gauss-Newton finds a local optimum, and a rich basis has many. So the model grows: by
the degree of its monomials, and then by a kernel. The deviance judges each move.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .features import normalised
from .field import VectorField
from .gauss_newton import (
    NEGLIGIBLE,
    Estimate,
    GaussNewton,
    LinearisedSolution,
    Progress,
    Selector,
)
from .integration import stiffness
from .library import Library, initial_widths
from .likelihood import Noise, initial_noise
from .priors import (
    Prior,
    improved,
    polynomial_prior,
    posterior,
    ridged,
    searched,
    slab_variances,
)
from .record import StackedRuns

# Collocation only has to bring the states and the law within reach of shooting.
_COLLOCATION_ITERATIONS = 3
# In one basis, process noise falls from its start to its floor in about the first of
# these numbers of iterations. Hard cases take the second, where it can be afforded.
_ITERATIONS = (5, 20)
# What the iterations in one basis may cost, in regressors' entries: a few seconds.
_STAGE_WORK = 1e8
# From a fit to like data, Gauss-Newton needs one step for the states and one to check.
_WARM_ITERATIONS = 2
# Each revision of the basis can double a width several times, so few are needed.
_MOST_REVISIONS = 3
# The evidence for another basis must be "very strong" (Kass and Raftery). This is also
# the head start of the user's own origin, in which the terms are reported.
_DECISIVE = 10.0
# Process noise of this share of the sensor's variance takes 1,000 steps to match it.
_SLIGHT_PROCESS_NOISE = 1e-3
# A mode that decays by exp(-20) within a step leaves no trace of its rate in the data.
_MOST_STIFFNESS = 20.0
# Beyond this share of such steps, the fit has not seen the system.
_MOST_STIFF_SHARE = 0.1
# Widths, in deviations. Narrower Gaussians cannot cover a column, and wider ones are
# already flat along it.
_WIDTH_RANGE = (0.05, 50.0)
# Beyond this many columns, the widths only change together, to bound the trials.
_MOST_SEPARATE_WIDTHS = 5


class _Branch(NamedTuple):
    """An estimate, and a solver that is linearised about it."""

    solver: GaussNewton
    estimate: Estimate

    @property
    def deviance(self) -> float:
        """The estimate's deviance."""
        return self.estimate.deviance


def cold_fit(library: Library, on_iteration: Progress) -> Estimate:
    """The estimate of least deviance that is found from the readings alone.

    Monomials alone come first. They are cheap, and a kernel that joined from the start
    could stand in for a true term and never give way to it.

    Args:
        library: The data, and the terms on offer.
        on_iteration: Called with the deviance per reading, or None.

    Raises:
        ValueError: If the system is too stiff.
        LinAlgError: If the first start overflows.
    """
    best = _polynomial_fit(library, on_iteration)
    may_repeat = library.has_gaussians and _most_iterations(library) > min(_ITERATIONS)
    for _ in range(_MOST_REVISIONS if may_repeat else 1):
        previous, best = best, _grown(best, library)
        if previous.deviance - best.deviance < best.solver.resolution(_DECISIVE):
            break
    estimate = best.estimate
    if _has_model_error(best):
        estimate = _under_normal_noise(best, _most_iterations(library))
    _check_stiffness(library.record, estimate)
    return estimate


def _under_normal_noise(branch: _Branch, most_iterations: int) -> Estimate:
    """Finish by exact maximum likelihood, if the residuals have no heavy tails.

    Heavy tails make the search robust. But where a disturbance drives the system, they
    let the process noise absorb the sensor's, which biases the weights.
    """
    solver, (candidates, found, *_) = copy(branch.solver), branch.estimate
    with suppress(np.linalg.LinAlgError):
        solver.assume_normal_noise()
        if solver.likelihood.has_normal_tails():
            select = solver.with_determinant(posterior)
            first = solver.estimate(solver.solve(candidates, found.prior, select))
            return solver.converge(first, select, most_iterations)
    return branch.estimate


def warm_fit(
    record: StackedRuns, start: VectorField, on_iteration: Progress
) -> Estimate:
    """The estimate in a fitted field's basis, with its terms and kernel variances.

    Args:
        record: The data, which should be like that of the start.
        start: The fitted field.
        on_iteration: Called with the deviance per reading, or None.
    """
    law, n_monomials = start.law, len(start.exponents)
    present, kernels = start.weights[:n_monomials].T != 0, start.kernel_variance > 0
    n_kernel_weights = start.covariance_factor.shape[1] - present.sum()
    candidates = normalised(
        law.basis,
        law.mixing,
        record.x,
        record.u,
        monomials=present,
        kernels=kernels,
        most_rank=n_kernel_weights // max(kernels.sum(), 1),
    )
    weights = np.zeros(len(candidates.component))
    scaled = start.weights[:n_monomials].T * candidates.sizes
    weights[candidates.is_monomial] = scaled[present]
    prior = Prior(present, slab_variances(candidates, weights), start.kernel_variance)

    noise = _noise_of(start, record)
    solver = GaussNewton(
        record, law, record.x, noise, by_shooting=True, on_iteration=on_iteration
    )
    solver.reweight()
    solve: Selector = partial(ridged, start.ridge)
    solve = solver.with_determinant(solve) if start.has_normal_noise else solve
    first = solver.estimate(solver.solve(candidates, prior, solve))
    return solver.converge(first, solve, _WARM_ITERATIONS)


def _noise_of(field: VectorField, record: StackedRuns) -> Noise:
    """A field's noise levels, with first guesses for rates that it did not have."""
    guess = initial_noise(record)
    known = np.concatenate([field.process_noise, field.rate_noise])[: record.block_size]
    equation = np.where(known > 0, known**2, guess.equation)
    noise = Noise(field.sensor_noise**2, equation, guess.spread, field.has_normal_noise)
    return noise.bounded(record)


def _polynomial_fit(library: Library, on_iteration: Progress) -> _Branch:
    """The best polynomial, found degree by degree.

    A fit of a lower degree is a good start if the law is nearly of that degree, and can
    be a trap if not. So at each degree the last fit grows, and a fresh start competes
    with it while there is something left to explain. A large problem can afford only
    one start, which is quadratic.
    """
    is_large = _most_iterations(library.polynomials(2)) < max(_ITERATIONS)
    lowest = 2 if is_large else 1
    best = _started(library.polynomials(lowest), on_iteration)
    for degree in range(lowest + 1, library.degree + 1):
        polynomials = library.polynomials(degree)
        previous, best = best, _grown(best, polynomials)
        # That growth from a linear law fails proves little: it may explain nothing.
        is_promising = degree == 2 or best.deviance < previous.deviance - _DECISIVE
        if is_promising and not is_large and _has_model_error(best):
            with suppress(np.linalg.LinAlgError):
                fresh = _started(polynomials, on_iteration)
                best = min(best, fresh, key=lambda branch: branch.deviance)
    return best


def _has_model_error(branch: _Branch) -> bool:
    """Whether some state's process noise is more than slight beside its sensor's."""
    noise = branch.estimate.noise
    total = noise.per_step(branch.solver.record)
    return bool(np.any(total > (1 + _SLIGHT_PROCESS_NOISE) * noise.sensor))


def _started(library: Library, on_iteration: Progress) -> _Branch:
    """A fit from the readings: by collocation with all monomials, then by shooting."""
    record = library.record
    solver_at = partial(GaussNewton, record, on_iteration=on_iteration)
    widths, prior = initial_widths(record), polynomial_prior(library.monomials)
    candidates = library.candidates(library.origins[0], widths, record.x)
    nothing = candidates.law(np.zeros(len(candidates.component)))

    solver = solver_at(nothing, record.x, initial_noise(record), by_shooting=False)
    rough = solver.estimate(solver.solve(candidates, prior, posterior))
    rough = solver.converge(rough, posterior, _COLLOCATION_ITERATIONS)
    # The trapezoid rule is implicit, so it finds fast modes that shooting could not.
    _check_stiffness(record, rough)

    # Steps that the trapezoid rule could not follow have not been fitted yet.
    noise = rough.noise.widened_by(solver.likelihood.equations)
    solver = solver_at(rough.law, rough.states, noise, by_shooting=True)
    first = _revised(solver, library, rough)
    return _Branch(solver, solver.converge(first, improved, _most_iterations(library)))


def _grown(branch: _Branch, library: Library) -> _Branch:
    """The fit in the best basis of a library, or the branch if that is better."""
    solver = copy(branch.solver)
    with suppress(np.linalg.LinAlgError):
        first = _revised(solver, library, branch.estimate)
        if first.deviance < branch.deviance - NEGLIGIBLE:
            found = solver.converge(first, improved, _most_iterations(library))
            if found.deviance < branch.deviance:
                return _Branch(solver, found)
    return branch


def _most_iterations(library: Library) -> int:
    """The iterations that can be afforded in one basis of a library."""
    record = library.record
    work = len(record.x) * record.block_size * max(library.n_weights, 1)
    return int(np.clip(_STAGE_WORK / work, *_ITERATIONS))


def _revised(solver: GaussNewton, library: Library, current: Estimate) -> Estimate:
    """The estimate in the best basis of a library, for the present linearisation.

    The linearised equations hold for any features, so no trial needs an integration.
    """
    widths, prior = current.candidates.basis.widths, current.posterior.prior
    bases = [library.candidates(o, widths, current.states) for o in library.origins]
    trials = [solver.solve(candidates, prior, searched) for candidates in bases]
    gain = trials[-1].posterior.deviance - trials[0].posterior.deviance
    best = trials[0 if gain > _DECISIVE else -1]
    del trials  # Their regressors are the largest arrays of the fit.

    def rescaled(solution: LinearisedSolution, factors: Array) -> LinearisedSolution:
        basis = solution.candidates.basis
        widths = (basis.widths * factors).clip(*_WIDTH_RANGE)
        candidates = library.candidates(basis.origin, widths, current.states)
        return solver.solve(candidates, solution.posterior.prior, improved)

    if library.has_gaussians:
        best = _with_best_widths(best, rescaled, _width_axes(library.record))
    return solver.estimate(best)


def _width_axes(record: StackedRuns) -> list[Array]:
    """A mask of all varying columns and, if they are few, a mask of each.

    They are sorted by the shape of their distributions, so that the search does not
    depend on the order of the columns.
    """
    varying = record.varying
    if not 1 < varying.sum() <= _MOST_SEPARATE_WIDTHS:
        return [varying]
    z = (np.hstack([record.x, record.u]) - record.mean) / record.scale
    order = np.argsort(np.abs(z).mean(axis=0))
    return [varying, *np.diag(varying)[order[varying[order]]]]


def _with_best_widths(
    best: LinearisedSolution,
    rescaled: Callable[[LinearisedSolution, Array], LinearisedSolution],
    axes: list[Array],
) -> LinearisedSolution:
    """A coordinate search over the Gaussians' widths, in factors of two.

    Args:
        best: The solution to start from.
        rescaled: Solves again, with a solution's widths times some factors (d + m,).
        axes: Masks (d + m,) of the columns to rescale together. The first has all.
    """

    def is_better(trial: LinearisedSolution) -> bool:
        return trial.posterior.deviance < best.posterior.deviance - NEGLIGIBLE

    if not best.posterior.prior.kernel.any():
        # An unused kernel gives no slope to follow, so look at all narrower ones that
        # have enough centres to cover the data.
        start, n_centres = best, len(best.candidates.basis.centres)
        for halvings in range(1, max(1, round(np.log2(n_centres) / axes[0].sum())) + 1):
            trial = rescaled(start, 0.5 ** (halvings * axes[0]))
            if is_better(trial):
                best = trial
        if not best.posterior.prior.kernel.any():
            return best

    for axis in axes:
        start = best
        for factor in (0.5, 2.0):
            trial = rescaled(best, factor**axis)
            while is_better(trial):
                best, trial = trial, rescaled(trial, factor**axis)
            if best is not start:
                break
    return best


def _check_stiffness(record: StackedRuns, estimate: Estimate) -> None:
    """Refuse a law whose fast modes the data cannot have shown."""
    rows = record.steps
    x, u, dt = estimate.states[rows], record.u[rows], record.dt[rows]
    lengths = stiffness(estimate.law.pruned(), x, u, dt, record.state_scale)
    n_stiff = np.sum(~(lengths <= _MOST_STIFFNESS))
    if n_stiff > _MOST_STIFF_SHARE * len(rows):
        raise ValueError(
            f"The system is too stiff for a vector field: in {n_stiff} of {len(rows)} "
            f"steps, its fastest mode is over {_MOST_STIFFNESS:.0f} times faster than "
            "the sampling."
        )
