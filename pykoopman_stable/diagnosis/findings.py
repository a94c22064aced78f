"""Run the tests on a glimpse of the data, and put what they find into words."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.display import name_list
from ..core.rank import is_share
from ..core.report import Finding, FitReport
from ..core.runs import Record, Run
from ..slsi.compression.glimpse import Glimpse
from ..slsi.problem import Problem
from ..slsi.stability.outcome import Outcome
from .closure import forecast_error, is_nonlinear
from .omissions import Equation, Instrumented, series_equation, unordered_equation
from .shape import lost_to_the_mean
from .wild_values import growth_of, wild_inputs, wild_rows

# The tests of the equation cost the cube of the order.
_MOST_STATES = 64
# A forecast with this relative error misses a tenth of the variance.
_SPOILED = 0.1**0.5
MISSING = {
    "offset": (
        "The data has an offset that the model lacks, so its gains and slow modes are "
        "wrong."
    ),
    "delays": (
        "Earlier rows predict what the state cannot, so there are hidden states, as in "
        "a standing wave or a lone oscillating signal."
    ),
    "inputs": (
        "The states depend on past inputs or on the next one, as with dead time or "
        "feedthrough, and the model cannot."
    ),
}
_REMEDIES = {
    "offset": "Use StableKoopman(fit_intercept=True) to learn the operating point.",
    "delays": "Use StableKoopman(History()), or add delays.",
    "inputs": "Use StableKoopman(History()).",
}


def _beside_pauses(record: Record) -> set[tuple[str, int]]:
    """The rows at both ends of a long step, over which a large change is no jump."""
    if record.even or record.form != "series":
        return set()
    return {
        (run.label, run.first_row + int(row) + end)
        for run in record.runs
        for row in np.flatnonzero(np.diff(run.t) > 5 * record.step)
        for end in (0, 1)
    }


def wild_finding(
    stretches: list[Run], jumps: list[Run], record: Record, lag: int
) -> Finding | None:
    """``lag`` is how many of the user's rows come before the first of these."""
    rows = wild_rows(stretches, jumps, record.n_pairs)
    if not (rows := rows and sorted(set(rows) - _beside_pauses(record))):
        return None
    # Under delays, one wild sample is in several successive states.
    firsts = [(run, row) for run, row in rows if not (lag and (run, row - 1) in rows)]
    places = name_list([f"row {row + lag} of x{run}" for run, row in firsts], 5)
    return "rows", (
        f"A few samples outweigh all the others in the loss: {places}. If they are a "
        "row of totals or a marker such as -9999, drop them, or make them NaN in "
        "StableKoopman. If a new run starts there, pass the runs as a list."
    )


def spike_finding(record: Record) -> Finding | None:
    """A marker in an input hides that input's effect, and leaves no large residual."""
    if record.form != "series" or not record.n_inputs or record.is_stored:
        return None
    if not (rows := wild_inputs([run for run in record.runs if len(run)])):
        return None
    places = name_list([f"row {row + record.lag} of u{run}" for run, row in rows], 5)
    return "rows", (
        f"A few inputs outweigh all the others, and no state answers them: {places}. "
        "If they are a marker such as -9999, make them NaN in StableKoopman."
    )


def growth_finding(
    stretches: list[Run], record: Record, radius: Callable[[], float]
) -> Finding | None:
    """``radius`` is that of the best map over a step without the constraint."""
    lengths = record.uncut_lengths()
    factor = growth_of(stretches, lengths)
    if factor < 2:
        return None
    log_gain = np.mean([*lengths.values()]) * np.log(radius())
    if log_gain < np.log(max(3, factor / 2)):
        return None
    return "growth", (
        f"The data seems to really be growing, {factor:.2g}-fold or more, which a "
        "stable model cannot follow. Fit only a settled part, or use the unstable LSI."
    )


def _overlap(x: Array) -> int:
    """How many rows apart two states can be, and still share a delayed sample."""
    if len(x) < 16:
        return 0
    rows = x[:72, (x[:8] != x[0]).any(axis=0)]
    marks = np.sum([rows[k : len(rows) - 7 + k] * np.pi**-k for k in range(8)], axis=0)
    return int(np.flatnonzero(np.isin(marks, marks[0]).any(axis=1)).max(initial=0))


def _as_series(run: Run) -> Run:
    """Snapshot pairs that follow on from each other are a run."""
    follows_on = len(run) > 1 and np.array_equal(run.x[1:], run.y[:-1])
    return replace(run, y=None) if follows_on else run


def _equation(problem: Problem, stretches: list[Run], overlap: int) -> Equation | None:
    form = problem.record.form
    inputs = [r.x[:, :0] if r.u is None else r.u for r in stretches]
    if all(run.y is None for run in stretches):
        runs = [(run.x[: len(u)], u) for run, u in zip(stretches, inputs, strict=True)]
        return series_equation(runs, overlap, problem.linear)
    if any(run.y is None for run in stretches):
        return None
    x, y = (np.vstack([getattr(run, name) for run in stretches]) for name in "xy")
    return unordered_equation(
        x, np.vstack(inputs), y if form == "derivative" else y - x
    )


def _radius(problem: Problem, fit: Instrumented | None) -> float:
    """Noise shrinks that of least squares, but not that of the instrumented fit."""
    d = problem.frame.n_moving
    maps = [problem.solution[:, :d]]
    if fit is not None:
        weights = fit.solution()[0]
        maps.append(np.eye(weights.shape[1]) + weights[: weights.shape[1]])
    return max(float(abs(np.linalg.eigvals(step)).max()) for step in maps)


def _cost_finding(
    problem: Problem, outcome: Outcome, report: FitReport, grows: bool
) -> Finding | None:
    options, d = problem.options, problem.frame.n_moving
    # With few rows, least squares fits anything, and its loss proves nothing.
    is_known = grows or problem.record.n_pairs > 2 * problem.width
    is_costly = outcome.is_costly and outcome.candidate.loss > 1e-10
    if not (is_costly and is_known and options.solver == "auto"):
        return None
    values = np.linalg.eigvals(problem.solution[:, :d])
    rates = values.real if problem.record.form == "derivative" else abs(values) - 1
    grows = grows or rates.max() > 1e-8
    cause = (
        "really be growing"
        if grows
        else "decay more slowly than decay_rate, or pass max_growth"
    )
    return "growth" if grows else "constraint", (
        f"Stability costs much of the fit: the loss is {report.loss:.4g}, against "
        f"{report.unconstrained_loss:.4g} without the constraint. The data may {cause}."
    )


def _closure_finding(error: float) -> Finding:
    return "closure", (
        "The dynamics are nonlinear, and the observables do not close under them: "
        f"linear forecasts of the training data are off by {error:.0%}. Use "
        "StableKoopman(Kernel()), or relift=True with your own dictionary."
    )


class Examined(NamedTuple):
    """``stretches`` are in the model's coordinates. Wild rows stop the other tests."""

    stretches: list[Run]
    wild: Finding | None = None
    fit: Instrumented | None = None

    def missing(self) -> tuple[str, ...]:
        return () if self.fit is None else self.fit.missing()


def _in_states(runs: list[Run], measured: Array) -> list[Run]:
    """Replace the runs' observables by the measured states."""
    return [
        replace(r, x=r.x @ measured.T, y=None if r.y is None else r.y @ measured.T)
        for r in runs
    ]


def examine(
    problem: Problem, glimpse: Glimpse, measured: Array | None = None
) -> Examined:
    """Test the rows, then the equation. ``measured`` gives a dictionary's states."""
    record, basis = problem.record, problem.basis

    def reduced(run: Run) -> Run:
        x, y = (
            a if a is None else basis.project(a) / problem.frame.scale
            for a in (run.x, run.y)
        )
        return replace(run, x=x, y=y)

    stretches = [reduced(run) for run in glimpse.stretches]
    if len(basis.constant) > _MOST_STATES:
        return Examined(stretches)
    if record.form != "derivative":
        jumps = [reduced(run) for _, run in glimpse.jumps]
        shown = stretches
        if measured is not None and not record.lag:
            shown, jumps = _in_states(stretches, measured), _in_states(jumps, measured)
        wild = wild_finding(shown, jumps, record, record.lag)
        if wild := wild or spike_finding(record):
            return Examined(stretches, wild)
    if record.form == "pairs":
        stretches = [_as_series(run) for run in stretches]
    equation = _equation(problem, stretches, _overlap(glimpse.stretches[0].x))
    return Examined(stretches, None, Instrumented(equation) if equation else None)


def diagnose(
    problem: Problem,
    outcome: Outcome,
    glimpse: Glimpse | None,
    report: FitReport,
    measured: Array | None,
) -> tuple[Finding, ...]:
    """What the data shows and the model lacks. A cause hides its consequences."""
    record, basis, options = problem.record, problem.basis, problem.options
    if glimpse is None or not glimpse.stretches or not problem.frame.n_moving:
        return ()
    if basis.vectors is not None and is_share(options.svd_rank):
        rows = np.vstack([run.x for run in glimpse.stretches])
        if lost := lost_to_the_mean(rows, basis.vectors):
            return (lost,)
    stretches, wild, fit = examined = examine(problem, glimpse, measured)
    if wild:
        return (wild,)
    found: list[Finding | None] = [
        (kind, f"{MISSING[kind]} {_REMEDIES[kind]}") for kind in examined.missing()
    ]
    is_series = record.even and all(run.y is None for run in stretches)
    is_lifted = measured is not None or len(basis.constant) > _MOST_STATES
    if is_series and (found or is_lifted):
        K, G = outcome.candidate.system.discretize(record.step)
        error = forecast_error(stretches, K, G / problem.frame.scale, measured)
        is_rich = measured is not None and not record.lag and len(measured) < len(K)
        if error <= _SPOILED and is_rich:
            found = []  # what the other observables lack does not reach the forecasts
        elif error > _SPOILED and is_nonlinear(stretches, measured):
            found = [_closure_finding(error)]
    if options.stable:
        growth = None
        if record.form != "derivative" and stretches[0].y is None:
            growth = growth_finding(stretches, record, lambda: _radius(problem, fit))
        cost = _cost_finding(problem, outcome, report, growth is not None)
        found.append(cost or growth)
    return tuple(finding for finding in found if finding)
