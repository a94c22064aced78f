"""Choose the horizon of a state model, by the selection rule."""

from dataclasses import replace

import numpy as np

from ...data.basis import choose_basis
from ...data.compression import summarize
from ...data.runs import Record, Run
from ...data.storage import load
from ...model.arrays import Array, sum_of_squares
from ...model.propagation import propagate
from ..problem.options import Horizon
from ..problem.whitened import Problem, make_problem
from ..solvers.multi_step import Ladder, brief, fit_first_step, fit_horizon
from ..stability.admission import FAILURES
from ..stability.logarithm import generator_of
from ..stability.outcome import NoCertificate, Outcome
from .validation import Fold, Probe, Score, blocked_folds, choose, score

_LENGTHS = (4, 16, 64, 256)


class _Forecaster:
    """Forecasts the probes of some runs by a generator in a problem's frame."""

    def __init__(self, problem: Problem, generator: Array, output: Array) -> None:
        frame, vectors = problem.frame, problem.basis.vectors
        order = len(frame.lower)
        self._problem, self._output = problem, output
        self._A = frame.square(generator)
        self._B = np.pad(generator[:, order:], ((0, frame.n_constant), (0, 0)))
        output = output if vectors is None else output @ vectors
        self._C = output @ frame.columns_to_user(np.eye(order)) * frame.scale
        self._rates, self._modes = np.linalg.eig(self._A)

    def errors(self, runs: list[Run], probe: Probe) -> Array:
        problem, (index, start, stop) = self._problem, probe.stretch
        frame, run = problem.frame, runs[index].rows(start - 1, stop)
        x, times = load(run.x), np.arange(len(run), dtype=float)
        if not problem.record.even:
            times = (run.t - run.t[0]) / frame.step
        u = np.zeros((len(x), 0)) if run.u is None else load(run.u) / frame.input_scale
        u = u if len(u) == len(x) else np.vstack([u, u[-1:]])
        states = frame.whiten(problem.basis.project(x))
        real = np.isrealobj(problem.features)
        simulated = propagate(self._A, self._B, states[0], times, u, problem.linear)
        simulated = simulated.real if real else simulated
        away = np.linalg.solve(self._modes, (states - simulated)[probe.origins].T).T
        elapsed = probe.leads[None]
        if not problem.record.even:
            elapsed = times[probe.rows + 1] - times[probe.origins, None]
        waves = away[:, None] * np.exp(elapsed[..., None] * self._rates)
        residual = (x @ self._output.T - simulated @ self._C.T)[1:]
        return probe.errors(residual, waves, self._C @ self._modes, real)


def _errors(
    problem: Problem,
    generator: Array | None,
    output: Array,
    runs: list[Run],
    probe: Probe,
) -> Array:
    """Infinite for a model that could not be had."""
    try:
        if generator is not None:
            return _Forecaster(problem, generator, output).errors(runs, probe)
    except FAILURES:
        pass
    return np.full((*probe.rows.shape, len(output)), np.inf)


class _Trial:
    """Short fits to one fold's training rows, at any horizon."""

    def __init__(
        self, problem: Problem, training: Record, measured: Array | None
    ) -> None:
        summary = summarize(training, problem.linear)
        basis = choose_basis(summary, -1)
        options = replace(brief(problem.options), solver="auto")
        self.problem = make_problem(
            training, summary, basis, options, problem.progress.aside()
        )
        if not self.problem.frame.n_moving:
            raise NoCertificate("Nothing moves in these rows.")
        if measured is not None and basis.vectors is not None:
            measured = measured @ basis.vectors
        self._first = fit_first_step(self.problem)
        self._measured = measured
        self._ladder: Ladder | None = None

    def generator(self, horizon: Horizon) -> Array | None:
        problem = self.problem
        if horizon == 1:
            return self._first.candidate.generator
        self._ladder = self._ladder or Ladder(problem, self._measured, self._first)
        matrix = self._ladder.trial(horizon)
        try:
            real = np.isrealobj(matrix)
            return (
                generator_of(matrix, problem.width, real)
                if problem.is_plain
                else matrix
            )
        except FAILURES:
            return None


def _training(record: Record, runs: list[Run], fold: Fold) -> Record:
    parts = (runs[run].rows(start, stop) for run, start, stop in fold.training)
    return record.with_runs(part for part in parts if len(part) > 1)


def fit_best_horizon(
    problem: Problem, measured: Array | None, first: Outcome
) -> tuple[Outcome, Horizon, dict[Horizon, float]]:
    """The fit on all the data, its horizon, and each candidate's validation error.

    ``problem.record`` must be in the coordinates of the model.
    """
    record, progress, scale = problem.record, problem.progress, problem.frame.scale
    # Sorting by size makes the choice independent of the order of the runs.
    runs = sorted(record.runs, key=lambda run: sum_of_squares(load(run.x) / scale))
    output = np.eye(record.n_features) if measured is None else measured
    size = sum(sum_of_squares(load(run.x) @ output.T / scale) for run in runs)
    output = output / (scale * np.sqrt(size / sum(map(len, runs))) or 1.0)
    folds = blocked_folds([len(run) for run in runs], 1)
    try:
        trials = [_Trial(problem, _training(record, runs, f), measured) for f in folds]
    except NoCertificate:
        trials = []
    if not trials:
        return fit_horizon(problem, 1, measured, first), 1, {}

    def validated(horizon: Horizon) -> Score:
        fits = [(trial.problem, trial.generator(horizon)) for trial in trials]
        progress.count_candidate()
        return score(folds, lambda k, probe: _errors(*fits[k], output, runs, probe))

    scores: dict[Horizon, Score] = {1: validated(1)}
    longest = min(trial.problem.longest_run for trial in trials) - 1
    if longest > 1 and not scores[1].is_exact:
        scores |= {length: validated(length) for length in _LENGTHS if length < longest}
        scores["full"] = validated("full")
    histories, final = {}, problem
    if problem.frame.n_moving * problem.width > record.n_pairs * len(output):
        # With more unknowns than numbers, only stopping early holds the fit back.
        final = replace(problem, options=brief(problem.options))
    one_step = progress.history, progress.n_iter

    def refit(horizon: Horizon) -> Outcome:
        progress.history, progress.n_iter = list(one_step[0]), one_step[1]
        outcome = fit_horizon(final, horizon, measured, first)
        histories[horizon] = progress.history, progress.n_iter
        return outcome

    def errors(fit: Outcome, probe: Probe) -> Array:
        return _errors(problem, fit.candidate.generator, output, runs, probe)

    horizon, outcome = choose(folds, scores, lambda key: key, refit, errors)
    progress.history, progress.n_iter = histories[horizon]
    return outcome, horizon, {key: found.error for key, found in scores.items()}
