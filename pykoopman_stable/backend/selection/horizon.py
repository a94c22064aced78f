"""Choose the horizon by simulation error on held-out data."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...data.basis import choose_basis
from ...data.compression import summarize
from ...data.runs import Record
from ...data.storage import load
from ...model.arrays import Array, sum_of_squares
from ...model.system import simulate
from ..losses.weighting import window_losses
from ..problem.options import Horizon
from ..problem.whitened import Problem, make_problem
from ..solvers.multi_step import Stages, fit_first_step, fit_horizon
from ..stability.outcome import NoCertificate, Outcome
from .damping import calmed
from .splitting import Held, split_for_validation

_LENGTHS = (4, 16, 64, 256)
# A longer horizon must cut the one-step fit's error to at most this share of it.
_CLEARLY_BETTER = 0.9
# The spread by chance of the logarithm of a ratio of errors, over one window.
_LUCK = 0.4
# Below this, errors differ only by rounding and the stability margin.
_EXACT = 1e-6
_TRIAL_ITERATIONS = 60
# Forecasts start before the held-out rows too, so that a slow drift has time to show.
_STARTS = np.array([0.0, 0.25, 0.5])


def _simulation_error(
    problem: Problem, outcome: Outcome, held: list[Held], measured: Array | None
) -> float:
    """The relative error on the held-out rows, pooled over several starts."""
    error = size = 0.0
    system, scale = outcome.candidate.system, problem.frame.scale
    output = np.eye(len(system.A)) if measured is None else measured
    for run, first in held:
        x = problem.basis.project(load(run.x))
        times = np.arange(len(x)) * problem.record.step if run.t is None else run.t
        starts = np.r_[_STARTS * (first - 1), first - 1 + _STARTS * (len(x) - first)]
        for start in np.unique(starts.astype(int)):
            u = None if run.u is None else run.u[start:]
            scored = max(first, start + 1)
            forecast = simulate(system, x[start], times[start:], u, output)
            truth = x[scored:] @ output.T
            error += sum_of_squares((forecast[scored - start :] - truth) / scale)
            size += sum_of_squares(truth / scale)
    return float(np.nan_to_num(np.sqrt(error / (size or 1.0)), nan=np.inf))


def _candidate_errors(
    problem: Problem, measured: Array | None, training: Record, held: list[Held]
) -> dict[Horizon, float]:
    """The held-out error of a trial fit at each horizon."""
    summary = summarize(training, problem.linear)
    basis = choose_basis(summary, -1)
    most = min(problem.options.iterations(_TRIAL_ITERATIONS), _TRIAL_ITERATIONS)
    options = replace(problem.options, solver="auto", max_iter=most)
    trial = make_problem(training, summary, basis, options, problem.progress.aside())
    if not trial.frame.n_moving:
        return {}
    if measured is not None and basis.vectors is not None:
        measured = measured @ basis.vectors
    longest = max(map(len, training.runs)) - 1
    first = fit_first_step(trial)
    errors: dict[Horizon, float] = {1: _simulation_error(trial, first, held, measured)}
    if errors[1] > _EXACT and longest > 1:
        candidates: list[Horizon] = [*(k for k in _LENGTHS if k < longest), "full"]
        stages: Stages = {}
        for horizon in candidates:
            outcome = fit_horizon(trial, horizon, measured, first, stages)
            errors[horizon] = _simulation_error(trial, outcome, held, measured)
    return errors


def _share_to_beat(horizon: Horizon, training: Record, held: list[Held]) -> float:
    """The fewer windows the held-out rows span, the more of a gain may be luck."""
    length = max(map(len, training.runs)) if horizon == "full" else int(horizon)
    n_windows = sum(len(run) - first for run, first in held) / length
    return min(_CLEARLY_BETTER, float(np.exp(-_LUCK / np.sqrt(n_windows))))


def _refit(
    problem: Problem, horizon: Horizon, measured: Array | None, first: Outcome
) -> Outcome | None:
    """The fit on all the data, if it simulates them better than the one-step fit.

    It may land in another minimum than its trial did, so it must prove itself again.
    """
    fits = [fit_horizon(problem, horizon, measured, first)]
    if problem.options.stable and horizon != "full":
        over = window_losses(problem, horizon, measured, first.candidate.generator)
        calm = calmed(problem, over(np.inf).value, fits[0])
        fits += [] if calm is fits[0] else [calm]
    everything = [(run, 1) for run in problem.record.runs]
    best = min(
        [first, *fits],
        key=lambda fit: _simulation_error(problem, fit, everything, measured),
    )
    return None if best is first else best


def fit_best_horizon(
    problem: Problem, measured: Array | None, first: Outcome
) -> tuple[Outcome, Horizon, dict[Horizon, float]]:
    """The fit on all the data, its horizon, and each candidate's validation error.

    ``problem.record`` must be in the coordinates of the model.
    """
    errors: dict[Horizon, float] = {}
    winners = []
    with suppress(NoCertificate):
        split = split_for_validation(problem.record)
        if split and (errors := _candidate_errors(problem, measured, *split)):
            # The one-step fit in hand cannot be better than it is on rows it has seen.
            seen = _simulation_error(problem, first, split[1], measured)
            errors[1] = max(errors[1], seen)
            winners = [
                horizon
                for horizon in sorted(errors, key=errors.__getitem__)
                if errors[horizon] < _share_to_beat(horizon, *split) * errors[1]
            ]
    progress = problem.progress
    before = progress.history, progress.n_iter
    for horizon in winners:
        if outcome := _refit(problem, horizon, measured, first):
            return outcome, horizon, errors
    progress.history, progress.n_iter = before
    return fit_horizon(problem, 1, measured, first), 1, errors
