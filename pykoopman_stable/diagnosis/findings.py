"""Run the tests on a glimpse of a fit's data, and put what they find into words.

A cause hides its consequences. Wild values make every other test fail, for example, so
they are reported alone.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.lowrank import is_share
from ..core.report import Finding, FitReport
from ..core.runs import Record, Run
from ..slsi.compression.summarize import Glimpse
from ..slsi.problem import Problem
from ..slsi.stability.pool import Outcome
from .closure import is_nonlinear, simulation_error
from .influence import wild_finding
from .omissions import (
    InstrumentalFit,
    StepEquation,
    series_equation,
    unordered_equation,
)
from .shape import dominant_mean_finding

# The tests of the equation cost the cube of the order, so larger models skip them.
_MAX_TESTED_ORDER = 64
# A forecast with this relative error misses a tenth of the variance.
_POOR_FORECAST = 0.1**0.5
# A loss below this, or a rate of growth below this, is rounding error.
_ZERO_LOSS, _ZERO_RATE = 1e-10, 1e-8
# What each kind of missing term means. The remedy depends on the estimator.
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


def _growth_factor(stretches: list[Run], lengths: dict[str, int]) -> float:
    """The largest ratio of a column's deviation in the last quarter and in the first.

    A column counts only if it rises through the middle quarters too. If none does, the
    result is 1.

    Args:
        stretches: Parts of the runs, which are pooled by the quarter that they lie in.
        lengths: The number of rows of each whole run, by its label.
    """
    squares = np.zeros((4, stretches[0].x.shape[1]))
    counts = np.zeros((4, 1))
    for run in stretches:
        edges = np.arange(5) * lengths[run.label] // 4 - run.first_row
        for quarter, part in enumerate(np.split(run.x, edges.clip(0))[1:5]):
            if len(part) > 1:
                squares[quarter] += len(part) * part.var(axis=0)
                counts[quarter] += len(part) - 1
    if not counts.all():
        return 1.0
    first, second, third, last = squares / counts
    rising = (last > second) & (third > first) & (first > 0)
    return float(np.sqrt((last[rising] / first[rising]).max(initial=1.0)))


def growth_finding(
    stretches: list[Run], record: Record, radius: Callable[[], float]
) -> Finding | None:
    """Report growth if the data's spread doubles, and an unconstrained fit agrees.

    The spread alone may rise because the inputs do. So the fit's own growth over a run
    of the mean length must be threefold, and at least half of that of the spread.

    Args:
        stretches: Parts of the record's runs, in memory.
        radius: Gives the spectral radius of the best one-step map without the
            constraint. It is called only if the spread has doubled.
    """
    lengths = record.uncut_lengths()
    factor = _growth_factor(stretches, lengths)
    if factor < 2:
        return None
    log_growth = np.mean([*lengths.values()]) * np.log(radius())
    if log_growth < np.log(max(3, factor / 2)):
        return None
    return "growth", (
        f"The data seems to really be growing, {factor:.2g}-fold or more, which a "
        "stable model cannot follow. Fit only a settled part, or use the unstable LSI."
    )


def _delay_span(x: Array) -> int:
    """How many rows apart two states can be, and still share a delayed sample.

    This is read from the states, since users build delays by hand too. Eight
    successive values of a column are hashed to one number, and under delays the hashes
    of the first row turn up again in later rows.
    """
    if len(x) < 16:
        return 0
    varies = (x[:8] != x[0]).any(axis=0)
    rows = x[:72, varies]
    hashes = np.sum([rows[k : len(rows) - 7 + k] * np.pi**-k for k in range(8)], axis=0)
    return int(np.flatnonzero(np.isin(hashes, hashes[0]).any(axis=1)).max(initial=0))


def _as_series(run: Run) -> Run:
    """Turn snapshot pairs that follow on from each other into a run."""
    follows_on = len(run) > 1 and np.array_equal(run.x[1:], run.y[:-1])
    return replace(run, y=None) if follows_on else run


def _step_equation(
    problem: Problem, stretches: list[Run], delay_span: int
) -> StepEquation | None:
    """The equation to test; None if the rows are too few, or of mixed forms."""
    inputs = [run.x[:, :0] if run.u is None else run.u for run in stretches]
    if all(run.y is None for run in stretches):
        runs = [(run.x[: len(u)], u) for run, u in zip(stretches, inputs, strict=True)]
        return series_equation(runs, delay_span, problem.has_input_ramps)
    if any(run.y is None for run in stretches):
        return None
    x = np.vstack([run.x for run in stretches])
    y = np.vstack([run.y for run in stretches])
    change = y if problem.record.form == "derivative" else y - x
    return unordered_equation(x, np.vstack(inputs), change)


def _unconstrained_radius(problem: Problem, fit: InstrumentalFit | None) -> float:
    """The larger spectral radius of least squares and of the instrumental fit.

    Sensor noise shrinks the first, but not the second.
    """
    maps = [problem.least_squares_fit[:, : problem.frame.n_moving]]
    if fit is not None:
        weights = fit.solve()[0]
        order = weights.shape[1]
        maps.append(np.eye(order) + weights[:order])
    return max(float(abs(np.linalg.eigvals(step)).max()) for step in maps)


def _constraint_finding(
    problem: Problem, outcome: Outcome, report: FitReport, grows: bool
) -> Finding | None:
    """Report that stability costs much of the fit; ``grows`` if the data is seen to."""
    # With few rows, least squares fits anything, and its loss proves nothing.
    is_known = grows or problem.record.n_pairs > 2 * problem.width
    is_costly = outcome.is_costly and outcome.candidate.loss > _ZERO_LOSS
    if not (is_costly and is_known and problem.options.solver == "auto"):
        return None
    values = np.linalg.eigvals(problem.least_squares_fit[:, : problem.frame.n_moving])
    rates = values.real if problem.record.form == "derivative" else abs(values) - 1
    if grows or rates.max() > _ZERO_RATE:
        kind, cause = "growth", "really be growing"
    else:
        kind = "constraint"
        cause = "decay more slowly than decay_rate, or pass max_growth"
    return kind, (
        f"Stability costs much of the fit: the loss is {report.loss:.4g}, against "
        f"{report.unconstrained_loss:.4g} without the constraint. The data may {cause}."
    )


def _closure_finding(error: float) -> Finding:
    """Report nonlinear dynamics, with the relative ``error`` of linear forecasts."""
    return "closure", (
        "The dynamics are nonlinear, and the observables do not close under them: "
        f"linear forecasts of the training data are off by {error:.0%}. Use "
        "StableKoopman(Kernel()), or relift=True with your own dictionary."
    )


class Examination(NamedTuple):
    """The results of the tests that need the data, but no stable model of it.

    Attributes:
        stretches: The glimpse's stretches, in the model's scaled coordinates.
        wild: The finding of wild values, if any. It stops the other tests.
        fit: The instrumental fit of the step equation, if that could be made.
    """

    stretches: list[Run]
    wild: Finding | None = None
    fit: InstrumentalFit | None = None

    def missing(self) -> tuple[str, ...]:
        """The kinds of term that the equation lacks, as keys of ``MISSING``."""
        return () if self.fit is None else self.fit.find_missing_terms()


def _map_states(runs: list[Run], transform: Callable[[Array], Array]) -> list[Run]:
    """Apply ``transform`` to each run's ``x``, and to its ``y`` if it has one."""
    return [
        replace(run, x=transform(run.x), y=None if run.y is None else transform(run.y))
        for run in runs
    ]


def examine(
    problem: Problem, glimpse: Glimpse, measured: Array | None = None
) -> Examination:
    """Test a glimpse for wild values, and then fit its step equation.

    Args:
        measured: With a dictionary, the map from the model's states to the measured
            ones, shape (n, r). Without delays, wild values are sought in those.
    """
    record, basis = problem.record, problem.basis

    def reduce(lifted: Array) -> Array:
        return np.asarray(basis.project(lifted) / problem.frame.scale)

    stretches = _map_states(glimpse.stretches, reduce)
    if len(basis.constant) > _MAX_TESTED_ORDER:
        return Examination(stretches)
    if record.form != "derivative":
        tested = stretches + _map_states([run for _, run in glimpse.jumps], reduce)
        if measured is not None and not record.lag:
            tested = _map_states(tested, lambda states: states @ measured.T)
        if wild := wild_finding(tested, record, record.lag):
            return Examination(stretches, wild)
    if record.form == "pairs":
        stretches = [_as_series(run) for run in stretches]
    equation = _step_equation(problem, stretches, _delay_span(glimpse.stretches[0].x))
    return Examination(stretches, fit=InstrumentalFit(equation) if equation else None)


def diagnose(
    problem: Problem,
    outcome: Outcome,
    glimpse: Glimpse | None,
    report: FitReport,
    measured: Array | None,
) -> tuple[Finding, ...]:
    """Find what the data shows and a fitted linear model lacks.

    The tests are, in order: a mean that takes up the rank, wild values, terms missing
    from the step equation, nonlinearity, and growth or a costly constraint.

    Args:
        problem: The regression that was solved.
        outcome: Its stable solution.
        glimpse: Some of its rows. Without any, nothing is tested.
        report: The fit's report, whose losses a finding may quote.
        measured: With a dictionary, the map from the model's states to the measured
            ones, shape (n, r).
    """
    record, basis, options = problem.record, problem.basis, problem.options
    if glimpse is None or not glimpse.stretches or not problem.frame.n_moving:
        return ()
    if basis.vectors is not None and is_share(options.svd_rank):
        rows = np.vstack([run.x for run in glimpse.stretches])
        if lost := dominant_mean_finding(rows, basis.vectors):
            return (lost,)
    examination = examine(problem, glimpse, measured)
    if examination.wild:
        return (examination.wild,)
    stretches = examination.stretches
    found: list[Finding | None] = [
        (kind, f"{MISSING[kind]} {_REMEDIES[kind]}") for kind in examination.missing()
    ]
    is_series = record.even and all(run.y is None for run in stretches)
    is_lifted = measured is not None or len(basis.constant) > _MAX_TESTED_ORDER
    if is_series and (found or is_lifted):
        K, G = outcome.candidate.system.discretize(record.step)
        error = simulation_error(stretches, K, G / problem.frame.scale, measured)
        has_extra = measured is not None and not record.lag and len(measured) < len(K)
        if error <= _POOR_FORECAST and has_extra:
            found = []  # what the extra observables lack does not reach the forecasts
        elif error > _POOR_FORECAST and is_nonlinear(stretches, measured):
            found = [_closure_finding(error)]
    if options.stable:
        growth = None
        if record.form != "derivative" and stretches[0].y is None:
            growth = growth_finding(
                stretches,
                record,
                lambda: _unconstrained_radius(problem, examination.fit),
            )
        cost = _constraint_finding(problem, outcome, report, growth is not None)
        found.append(cost or growth)
    return tuple(finding for finding in found if finding)
