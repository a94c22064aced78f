"""The data of one fit: runs of samples, and their spacing."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np

from .arrays import Array, nan_rows
from .checks import as_finite_rows, check_inputs, require_finite
from .saving.declarations import saved_part
from .schema import Schema
from .storage import is_stored, load, project

Form = Literal["series", "pairs", "derivative"]


def target_name(form: Form) -> str:
    """The argument of ``fit`` that a run's ``y`` came from."""
    return "x_dot" if form == "derivative" else "y"


class Stretch(NamedTuple):
    """The rows from ``start`` up to ``stop`` of a run."""

    run: int
    start: int
    stop: int


def window_starts(
    start: int, stop: int, size: int, count: int, *, nearest: bool = False
) -> Array:
    """The first rows of ``count`` windows of ``size`` rows, spread over a stretch.

    The first window starts at ``start``, and the last ends at ``stop``. Those between
    are rounded down, or to the ``nearest`` row.
    """
    firsts = np.linspace(start, max(stop - size, start), count)
    return np.asarray((firsts.round() if nearest else firsts).astype(int))


def spread_stretches(lengths: list[int], most: int) -> list[Stretch]:
    """Whole runs, or evenly spread parts of them with about ``most`` rows."""
    total, size = sum(lengths), most // 4
    if total <= most:
        return [Stretch(run, 0, length) for run, length in enumerate(lengths)]
    parts = [
        Stretch(run, int(start), int(start) + min(size, length))
        for run, length in enumerate(lengths)
        for start in window_starts(0, length, size, max(1, length // size))
    ]
    mean = sum(part.stop - part.start for part in parts) / len(parts)
    picks = np.linspace(0, len(parts) - 1, min(len(parts), round(most / mean)))
    return [parts[index] for index in picks.round().astype(int)]


@saved_part("Run")
@dataclass(frozen=True)
class Run:
    """Samples in rows. ``y`` holds next snapshots or derivatives, if any.

    ``label`` and ``first_row`` let an error point into the caller's own array.
    ``goes_on`` says that the next run starts from this one's last state.
    ``observed`` masks the cells of ``x`` that were measured, if others were filled.
    """

    x: Any
    y: Any = None
    u: Any = None
    t: Any = None
    label: str = ""
    first_row: int = 0
    goes_on: bool = False
    observed: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    def arrays(self) -> dict[str, Any]:
        """The members that are present, by name."""
        members = {"x": self.x, "y": self.y, "u": self.u, "t": self.t}
        return {name: array for name, array in members.items() if array is not None}

    def readings(self) -> Array:
        """``x`` in memory, with NaN where it was filled."""
        x = load(self.x)
        return x if self.observed is None else np.where(self.observed, x, x * np.nan)

    def rows(self, start: int, stop: int) -> "Run":
        cut = {name: array[start:stop] for name, array in self.arrays().items()}
        observed = None if self.observed is None else self.observed[start:stop]
        return replace(self, first_row=self.first_row + start, observed=observed, **cut)


@dataclass(frozen=True)
class Record:
    """All the runs of one fit.

    ``step`` is the typical spacing, which is the solver's unit of time. ``dt`` is
    the step of the host's discrete attributes. ``lag`` counts the rows at the start of
    each run that observables have consumed.
    """

    runs: tuple[Run, ...]
    form: Form
    step: float
    dt: float
    even: bool
    schema: Schema = field(default_factory=Schema)
    step_precision: float = 1e-7
    lag: int = 0

    @property
    def n_features(self) -> int:
        return int(self.runs[0].x.shape[1])

    @property
    def n_inputs(self) -> int:
        return 0 if self.runs[0].u is None else int(self.runs[0].u.shape[1])

    @property
    def n_pairs(self) -> int:
        return sum(max(self.pairs_in(run), 0) for run in self.runs)

    @property
    def is_stored(self) -> bool:
        return any(is_stored(a) for run in self.runs for a in run.arrays().values())

    def uncut_lengths(self) -> dict[str, int]:
        """The length of each of the user's runs, gaps included, by its label."""
        return {run.label: run.first_row + len(run) for run in self.runs}

    def steps_in(self, run: Run) -> Array:
        """How long each of the run's pairs lasts."""
        return np.full(self.pairs_in(run), self.step) if self.even else np.diff(run.t)

    def pairs_in(self, run: Run) -> int:
        return len(run) - (self.form == "series")

    def states(self) -> list[Any]:
        """The states of each run that has any, for fitting observables."""
        if not any(map(len, self.runs)):
            raise ValueError("x has no rows: there are too few samples to fit.")
        return [run.x for run in self.runs if len(run)]

    def pair_starts(self) -> list[Any]:
        """The states of each run from which a pair starts."""
        return [run.x[: self.pairs_in(run)] for run in self.runs]

    def with_runs(self, runs: Any) -> "Record":
        return replace(self, runs=tuple(runs))

    def sampled(self, most: int) -> "Record":
        """The record, or evenly spread parts of it with about ``most`` rows."""
        parts = spread_stretches([len(run) for run in self.runs], most)
        return self.with_runs(self.runs[run].rows(*span) for run, *span in parts)

    def loaded(self) -> "Record":
        """The record in memory, in double precision, and checked to be finite."""

        def whole(run: Run) -> Run:
            arrays: dict[str, Any] = {k: load(a) for k, a in run.arrays().items()}
            for name, array in arrays.items():
                shown = target_name(self.form) if name == "y" else name
                require_finite(array, shown + run.label, run.first_row)
            return replace(run, **arrays)

        return self.with_runs(map(whole, self.runs))

    def projected(self, vectors: Array) -> "Record":
        """The record in the coordinates of orthonormal ``vectors``."""
        return self.with_runs(
            replace(
                run,
                x=project(run.x, vectors),
                y=None if run.y is None else project(run.y, vectors),
            )
            for run in self.runs
        )


def drop_unusable_rows(record: Record, linear: bool) -> Record:
    """Drop samples that lack their input and runs that then give no pair."""
    runs = record.runs
    if record.n_inputs and linear and record.form == "pairs":
        raise ValueError(
            'input_hold="linear" needs the input at both ends of a step, which '
            "snapshot pairs (x, y) do not give. Pass whole runs."
        )
    if record.n_inputs and (linear or record.form == "derivative"):
        runs = tuple(run.rows(0, len(run.u)) for run in runs)
    kept = [run for run in runs if record.pairs_in(run) > 0]
    if not kept:
        raise ValueError(
            f"Too few samples: the longest run has {max(map(len, runs))} usable "
            f"row(s), and a fit needs at least {1 + (record.form == 'series')}."
        )
    return record.with_runs(kept)


def load_checked_run(run: Run, record: Record, width: int, n_inputs: int) -> Run:
    """In memory, with finite values, and with a time and an input for each row."""
    x = as_finite_rows(load(run.x), width, "x" + run.label)
    y = None if run.y is None else as_finite_rows(load(run.y), width, "y" + run.label)
    u = check_inputs(load(run.u) if record.n_inputs else None, n_inputs, len(x) - 1)
    t = np.arange(len(x)) * record.step if record.even else run.t
    return Run(x, y, u, t, observed=run.observed)


def require_long_runs(record: Record, lag: int = 0) -> list[Run]:
    least = lag + 1 + (record.form == "series")
    if not (runs := [run for run in record.runs if len(run) >= least]):
        raise ValueError(f"Too few samples: a score needs a run of {least} rows.")
    return runs


MAX_ENTRIES = 2**30


def require_steps(n_steps: Any, width: int) -> int:
    """``n_steps``, if that many rows of ``width`` numbers can be asked for."""
    if not isinstance(n_steps, Integral) or n_steps < 1:
        raise ValueError(f"n_steps must be a positive integer, not {n_steps!r}.")
    if int(n_steps) * width > MAX_ENTRIES:
        raise ValueError(
            f"n_steps={n_steps} needs {int(n_steps) * width:.3g} numbers, and the "
            f"limit is {MAX_ENTRIES:.3g}. Take {MAX_ENTRIES // width} steps at most."
        )
    return int(n_steps)


@dataclass(frozen=True)
class Series:
    """One run in memory, with NaN for what is not known.

    All but ``x`` may go on beyond it, over the rows to forecast.

    Attributes:
        skips: For each step, whether rows that the model counts on are missing in it.
        stamps: The times as the user wrote them, if there were any.
        index: The labels of a table's rows.
    """

    x: Array
    u: Array
    times: Array
    skips: Array
    stamps: Any = None
    index: Any = None

    def broken(self, lag: int, *, with_inputs: bool = False) -> Array:
        """Which of the windows of ``lag + 1`` rows of ``x`` touch a gap."""
        missing = nan_rows(self.x) | (with_inputs & nan_rows(self.u[: len(self.x)]))
        rows, steps = (np.r_[0, np.cumsum(part)] for part in (missing, self.skips))
        first = np.arange(max(len(missing) - lag, 0))
        return (rows[first + lag + 1] > rows[first]) | (
            steps[first + lag] > steps[first]
        )

    def inputs_from(self, row: int) -> Array:
        """The inputs from a row on, which a forecast from there needs whole."""
        if (missing := nan_rows(self.u[row:])).any():
            place = self.place(row + int(missing.argmax()))
            raise ValueError(f"u contains NaN at {place}, which the forecast needs.")
        return self.u[row:]

    def place(self, row: int) -> str:
        """A row in words, with its time if it has one."""
        return f"row {row}" + ("" if self.stamps is None else f" ({self.stamps[row]})")


def whole_steps(times: Array, step: float) -> Array:
    """How many steps lie between successive times; 0 where it is no whole number."""
    ratios = np.diff(times) / step
    is_whole = abs(ratios - ratios.round()) <= STEP_JITTER
    return np.where(is_whole & (ratios > 0), ratios.round(), 0).astype(int)


# A step within this share of a whole number of steps counts as that number.
STEP_JITTER = 0.25


thinned = spread_stretches  # HANDOVER
usable = drop_unusable_rows  # HANDOVER
checked_run = load_checked_run  # HANDOVER
long_enough = require_long_runs  # HANDOVER
