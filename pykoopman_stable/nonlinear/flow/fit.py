"""Fitting a vector field to runs, within limits of time and memory."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .defects import MOST_SUBSTEPS
from .features import Dictionary, Law
from .field import VectorField
from .gauss_newton import Estimate, GaussNewton, Progress, integration_tolerance
from .integration import integrate_to_tolerance
from .library import library_for
from .record import StackedRuns, stack_runs
from .runs import (
    Experiment,
    count_rows,
    cut_to_box,
    informative,
    sort_runs,
    thin_runs,
    without_escapes,
)
from .search import cold_fit, warm_fit

# A row costs the cube of the number of states, and the shortlist the fourth power of
# the number of columns. With this many columns a fit takes minutes.
_MOST_COLUMNS = 60
# More rows than this improve the weights by less than the basis can follow.
_MOST_ROWS = 10_000
# The regressors are held in memory: up to this many numbers (0.16 GB).
_MOST_REGRESSOR_ENTRIES = 2e7
# Their Gram matrix may take this many products, which is about half a second.
_MOST_GRAM_WORK = 2e10
# A row's Jacobians and factors take as much memory as this many weights per equation.
_WEIGHTS_PER_EQUATION = 8
# A forecast's step is as accurate as the noise calls for, within these shares of a
# deviation: a hundred steps stay within 1%, and clean data does not make steps slow.
_STEP_TOLERANCES = (1e-7, 1e-4)
# Escaping runs do no harm while they cost the others less than this share of a
# deviation.
_HARMLESS_ERROR = 0.01


class _Fit(NamedTuple):
    """Some runs, the record of the rows that thinning kept, and its estimate."""

    runs: list[Experiment]
    record: StackedRuns
    estimate: Estimate


def fit_field(
    runs: Sequence[Experiment],
    *,
    invariants: Array | None = None,
    dictionary: Dictionary | None = None,
    start: VectorField | None = None,
    on_iteration: Callable[[float], object] | None = None,
) -> VectorField:
    """Fit ``x' = f(x, u)`` to noisy runs, with the true states as unknowns.

    The law is a sparse polynomial, plus a kernel part where the data calls for one. The
    terms, the kernel's widths and the noise levels all maximise the marginal
    likelihood. Nothing is random, and the arguments are not changed.

    Args:
        runs: The experiments, with d states and m inputs each. A long record is thinned
            to 10,000 rows, or fewer where there are many weights.
        invariants: Rows c (k, d) of quantities ``c @ x`` that the law must keep. Only
            the inputs may change them, and only linearly.
        dictionary: A fixed function from states (N, d) to features (N, k), to use in
            place of the Gaussians.
        start: A field fitted to like data, such as the whole of which ``runs`` is a
            fold. Its basis, terms, invariants, dictionary and substep are kept, so the
            two arguments above are not used. Weights and noise levels are fitted again,
            at a small part of the cost.
        on_iteration: Called once an iteration, with the deviance per reading. That does
            not fall steadily, since several starts are tried.

    Returns:
        The field. All its numbers are finite.

    Raises:
        ValueError: If the runs are too short, too wide or too stiff, or the
            fit breaks down. The message is a sentence that names the cause.
    """
    with np.errstate(all="ignore"):
        usable = sort_runs(informative(runs))
        try:
            if start is None:
                fit = _cold(usable, invariants, dictionary, on_iteration)
                return _field(fit, _max_step(fit.record, fit.estimate))
            field = _field(_warm(usable, start, on_iteration), start.max_step)
            return replace(field, ridge=start.ridge)
        except np.linalg.LinAlgError as error:
            raise ValueError(
                "The vector field overflowed, since no smooth law follows these runs."
            ) from error


def _cold(
    runs: list[Experiment],
    invariants: Array | None,
    dictionary: Dictionary | None,
    on_iteration: Progress,
) -> _Fit:
    """The fit of whole runs, unless those that escape spoil it for the others."""

    def fit(runs: list[Experiment]) -> _Fit:
        _check_size(runs)
        library = library_for(
            stack_runs(thin_runs(runs, _MOST_ROWS)), invariants, dictionary
        )
        record = _affordable(runs, library.record, library.n_weights)
        estimate = cold_fit(replace(library, record=record), on_iteration)
        return _Fit(runs, record, estimate)

    cut = without_escapes(runs)
    is_too_short = _count_equations(cut) < _least_equations(cut)
    if is_too_short or count_rows(cut) == count_rows(runs):
        return fit(runs)
    settled = fit(cut)
    with suppress(ValueError):
        whole = fit(runs)
        if _explains(whole.estimate.law, settled):
            return whole
    return settled


def _warm(runs: list[Experiment], start: VectorField, on_iteration: Progress) -> _Fit:
    """The fit from a start, without the escapes that the start's box leaves out."""
    states = slice(start.n_states)
    runs = cut_to_box(runs, start.lower[states], start.upper[states])
    _check_size(runs)
    record = stack_runs(thin_runs(runs, _MOST_ROWS))
    record = _affordable(runs, record, n_weights=start.covariance_factor.shape[1])
    return _Fit(runs, record, warm_fit(record, start, on_iteration))


def _count_equations(runs: list[Experiment]) -> int:
    """The steps between rows that have a reading, and the rows that have a rate."""
    steps = sum(max(np.isfinite(run.x).any(axis=1).sum() - 1, 0) for run in runs)
    rates = [run.x_dot for run in runs if run.x_dot is not None]
    return int(steps + sum(np.isfinite(rate).any(axis=1).sum() for rate in rates))


def _least_equations(runs: list[Experiment]) -> int:
    """The equations that determine an affine law, and one more to tell the noise."""
    return runs[0].x.shape[1] + runs[0].u.shape[1] + 2


def _check_size(runs: list[Experiment]) -> None:
    """Refuse runs that are too wide or too short."""
    n_columns = runs[0].x.shape[1] + runs[0].u.shape[1]
    if n_columns > _MOST_COLUMNS:
        raise ValueError(
            f"There are too many states and inputs for a vector field: {n_columns}, "
            f"where it takes at most {_MOST_COLUMNS}."
        )
    count, least = _count_equations(runs), _least_equations(runs)
    if count < least:
        raise ValueError(
            f"There are too few rows for a vector field: it needs {least} "
            f"steps or measured rates, and the runs have {count}."
        )


def _affordable(
    runs: list[Experiment], record: StackedRuns, n_weights: int
) -> StackedRuns:
    """The record, or one of fewer rows if a regression on it would cost too much."""
    size = max(n_weights, _WEIGHTS_PER_EQUATION * record.block_size)
    most_equations = min(_MOST_REGRESSOR_ENTRIES / size, _MOST_GRAM_WORK / size**2)
    most_rows = int(most_equations / record.block_size)
    return (
        record if len(record.x) <= most_rows else stack_runs(thin_runs(runs, most_rows))
    )


def _explains(law: Law, fit: _Fit) -> bool:
    """Whether a law from more data explains a fit's rows as well as the fit does.

    The fit pays for its own weights, by its Occam factor, so this is a Bayes factor.
    Both are judged under a little more sensor noise, which forgives harmless errors.
    """
    record, estimate = fit.record, fit.estimate
    sensor = estimate.noise.sensor + (_HARMLESS_ERROR * record.state_scale) ** 2
    noise = estimate.noise._replace(sensor=sensor).bounded(record)

    def misfit(law: Law) -> float:
        solver = GaussNewton(record, law, estimate.states, noise, by_shooting=True)
        return solver.likelihood.misfit

    occam = estimate.posterior.deviance - estimate.misfit
    return misfit(law) <= misfit(estimate.law) + occam


def _max_step(record: StackedRuns, estimate: Estimate) -> float:
    """The longest substep that is accurate over a typical step from every row."""
    least, most = np.outer(_STEP_TOLERANCES, record.state_scale)
    step = integrate_to_tolerance(
        estimate.law.pruned(),
        estimate.states,
        record.u,
        np.full(len(record.x), record.typical_step),
        scale=record.state_scale,
        tolerance=integration_tolerance(record, estimate.noise).clip(least, most),
        most_substeps=MOST_SUBSTEPS,
    )
    counts = np.where(step.coarse > 0, step.fine, 2 * MOST_SUBSTEPS)
    return record.typical_step / int(counts.max())


def _field(fit: _Fit, max_step: float) -> VectorField:
    """The field of a finished fit."""
    runs, record, estimate = fit
    law, n_states = estimate.law.pruned(), record.n_states
    factor, noise = _covariance_factor(estimate), estimate.noise
    equation = np.pad(np.sqrt(noise.equation), (0, 2 * n_states - record.block_size))
    columns = np.concatenate([np.hstack([run.x, run.u]) for run in runs])
    return VectorField(
        origin=law.basis.origin,
        scale=law.basis.scale,
        exponents=law.basis.exponents.astype(float),
        centres=law.basis.centres,
        widths=law.basis.widths,
        weights=law.weights,
        mixing=law.mixing,
        max_step=max_step,
        covariance_factor=factor,
        kernel_variance=estimate.posterior.prior.kernel,
        sensor_noise=np.sqrt(noise.sensor),
        process_noise=equation[:n_states],
        rate_noise=equation[n_states:],
        lower=np.nanmin(columns, axis=0),
        upper=np.nanmax(columns, axis=0),
        has_normal_noise=noise.is_normal,
        dictionary=law.basis.dictionary,
    )


def _covariance_factor(estimate: Estimate) -> Array:
    """The posterior's factor, with a row for each nonzero weight of the law."""
    candidates, posterior = estimate.candidates, estimate.posterior
    features, components = np.nonzero(estimate.law.weights)
    to_law = candidates.normalisation[features][:, candidates.feature[posterior.active]]
    to_law *= components[:, None] == candidates.component[posterior.active]
    return to_law @ posterior.factor
