"""Choose the horizon of the loss by blocked cross-validation.

A longer horizon removes the bias that sensor noise gives a one-step fit, but leaves
fewer independent windows. Held-out forecasts decide between the two.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, sum_of_squares
from ...core.probes import LinearSimulator, Probe, forecast_errors
from ...core.runs import Record
from ...core.storage import load
from ...optim.cross_validation import (
    CrossValidation,
    Score,
    blocked_folds,
    each_probe,
    training_rows,
)
from ...optim.solving import Horizon
from ..compression.basis import choose_basis
from ..compression.summarize import summarize
from ..problem import Problem, make_problem
from ..solvers.direct import DirectFits, has_nonlinear_dictionary
from ..solvers.dispatch import WindowFits, fit_first_step, fit_horizon
from ..stability.logarithm import generator_from_map
from ..stability.pool import NoCertificate, Outcome

_TRIAL_HORIZONS = (4, 16, 64, 256)
# Whole runs suit a dictionary that closes, and a larger one than this seldom does.
_MOST_CLOSED_ORDER = 12


class _FlowModel(NamedTuple):
    """A fitted generator, ready to forecast in its problem's frame.

    Only a fit to all the rows has an ``outcome``; trial fits are not certified.
    """

    problem: Problem
    flow: LinearSimulator
    outcome: Outcome | None


def _make_flow_model(
    problem: Problem, generator: Array, output: Array, outcome: Outcome | None = None
) -> _FlowModel:
    """Wrap a generator in a simulator whose outputs are ``output @ features``."""
    frame, vectors = problem.frame, problem.basis.vectors
    order, is_real = len(frame.lower), np.isrealobj(problem.features)
    B = np.pad(generator[:, order:], ((0, frame.n_constant), (0, 0)))
    basis = frame.columns_to_user(np.eye(order)) * frame.scale
    C = output if vectors is None else output @ vectors
    flow = LinearSimulator(
        frame.square(generator), B, basis, C, problem.has_input_ramps, is_real
    )
    return _FlowModel(problem, flow, outcome)


def _probe_errors(
    model: _FlowModel, record: Record, output: Array, probe: Probe
) -> Array:
    """Compute the forecast errors of a model on a probe, shape (origin, lead, n)."""
    problem, (index, start, stop) = model.problem, probe.stretch
    frame, run = problem.frame, record.runs[index].rows(start - 1, stop)
    x = load(run.x)
    times = np.arange(len(run)) if record.even else (run.t - run.t[0]) / frame.step
    u = np.zeros((len(x), 0)) if run.u is None else load(run.u) / frame.input_scale
    u = u if len(u) == len(x) else np.vstack([u, u[-1:]])
    starts = frame.whiten(problem.basis.project(x[probe.origins]))
    return forecast_errors(model.flow, probe, starts, x @ output.T, u, times)


class _FoldFits:
    """Brief fits to one fold's training rows, which share their one-step fit."""

    def __init__(
        self, problem: Problem, training: Record, measured: Array | None
    ) -> None:
        summary = summarize(training, problem.has_input_ramps)
        basis = choose_basis(summary, -1)
        options = replace(problem.options.brief, solver="auto")
        self.problem = make_problem(training, summary, basis, options, problem.progress)
        if not self.problem.frame.n_moving:
            raise NoCertificate("Nothing moves in these rows.")
        if measured is not None and basis.vectors is not None:
            measured = measured @ basis.vectors
        part, first = self.problem, fit_first_step(self.problem)
        self._first = first.candidate.generator
        self._windows = cache(lambda: WindowFits(part, measured, first))
        self._direct = None
        if measured is not None and has_nonlinear_dictionary(part, measured):
            self._direct = DirectFits(part, measured, first)

    def generator(self, horizon: Horizon) -> Array:
        """Fit the fold at ``horizon``, and return the generator."""
        if horizon == 1:
            return self._first
        fits = self._direct if self._direct and horizon != "full" else self._windows()
        matrix, problem = fits.trial(horizon), self.problem
        if not problem.is_uniform_zoh:
            return matrix
        return generator_from_map(matrix, problem.width, np.isrealobj(matrix))


def fit_best_horizon(
    problem: Problem, measured: Array | None, first: Outcome
) -> tuple[Outcome, Horizon, dict[Horizon, float]]:
    """Cross-validate several horizons, and fit all the data at the best one.

    Args:
        problem: Its record must already be in the coordinates of the model.
        measured: From those coordinates to the states that are scored; None for all.
        first: The one-step fit, which is kept if there are too few rows to validate.

    Returns:
        The fit, its horizon, and the validation error of each horizon that was tried.
    """
    record, scale = problem.record, problem.frame.scale
    # Sorting by size makes the choice independent of the order of the runs.
    runs = sorted(record.runs, key=lambda run: sum_of_squares(load(run.x) / scale))
    record = record.with_runs(runs)
    output = np.eye(record.n_features) if measured is None else measured
    size = sum(sum_of_squares(load(run.x) @ output.T / scale) for run in runs)
    output = output / (scale * np.sqrt(size / sum(map(len, runs))) or 1.0)
    folds = blocked_folds([len(run) for run in runs], 1)
    try:
        parts = [_FoldFits(problem, training_rows(record, f), measured) for f in folds]
    except NoCertificate:
        parts = []
    if not parts:
        return fit_horizon(problem, 1, measured, first), 1, {}
    if problem.frame.n_moving * problem.width > record.n_pairs * len(output):
        # With more unknowns than numbers, only stopping early holds the fit back.
        problem = replace(problem, options=problem.options.brief)

    def fit(horizon: Horizon, fold: int | None) -> _FlowModel:
        if fold is not None:
            return _make_flow_model(
                parts[fold].problem, parts[fold].generator(horizon), output
            )
        outcome = fit_horizon(problem, horizon, measured, first)
        return _make_flow_model(problem, outcome.candidate.generator, output, outcome)

    @each_probe
    def errors(model: _FlowModel, probe: Probe) -> Array:
        return _probe_errors(model, record, output, probe)

    validation = CrossValidation(
        folds, fit, errors, problem.progress, horizon=lambda key: key
    )
    scores: dict[Horizon, Score] = {1: validation.score(1)}
    longest = min(part.problem.longest_run for part in parts) - 1
    if longest > 1 and not scores[1].is_exact:
        lengths: list[Horizon] = [
            length for length in _TRIAL_HORIZONS if length < longest
        ]
        is_nonlinear = has_nonlinear_dictionary(problem, measured)
        if is_nonlinear:
            lengths.append(longest)
        if not is_nonlinear or problem.frame.n_moving <= _MOST_CLOSED_ORDER:
            lengths.append("full")
        scores |= {length: validation.score(length) for length in lengths}
    best, model = validation.choose(scores)
    assert model.outcome is not None
    return model.outcome, best, {key: found.error for key, found in scores.items()}
