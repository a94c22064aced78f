"""The user's data once it has been read.

A ``Run`` is one trajectory, and a ``Record`` holds all the runs of a fit. Their arrays
may be *stored*, that is on disk or in Dask; see ``storage.py``. A ``Series`` is a
single past in memory, which a fitted model forecasts from.

A *pair* is one equation of the regression. In the form ``"series"`` it is two
successive rows of ``x``. In the forms ``"pairs"`` and ``"derivative"`` it is a row of
``x`` with the same row of ``y``, which holds the next state or the derivative.
"""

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
# A step within this share of a whole number of steps counts as that number.
STEP_JITTER = 0.25


def target_name(form: Form) -> str:
    """The argument of ``fit`` that a run's ``y`` came from."""
    return "x_dot" if form == "derivative" else "y"


class Stretch(NamedTuple):
    """The rows ``start:stop`` of the run whose index in a record is ``run``."""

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
    """Choose about ``most`` rows from runs of these lengths.

    The result is the whole runs if they are that short. Otherwise it is evenly spread
    stretches, each with at most a quarter of ``most`` rows.
    """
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
    """One trajectory, with its samples in rows.

    Attributes:
        x: The states, shape (k, n).
        y: The next states or the derivatives, shape (k, n); None for a series.
        u: The inputs, shape (k, m) or (k - 1, m), or None.
        t: The times, shape (k,), or None.
        label: The run's place in the user's list, such as ``"[2]"``, for messages.
        first_row: The row of the user's array at which it starts, for messages.
        goes_on: Whether the next run starts from this one's last state.
        observed: A mask of the cells of ``x`` that were measured, if others were filled
            in.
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
        """Return those of ``x``, ``y``, ``u`` and ``t`` that are present, by name."""
        members = {"x": self.x, "y": self.y, "u": self.u, "t": self.t}
        return {name: array for name, array in members.items() if array is not None}

    def readings(self) -> Array:
        """Load ``x``, with NaN in the cells that were filled in."""
        x = load(self.x)
        return x if self.observed is None else np.where(self.observed, x, x * np.nan)

    def rows(self, start: int, stop: int) -> "Run":
        """Return the rows ``start:stop`` as a run. Stored arrays stay unread."""
        cut = {name: array[start:stop] for name, array in self.arrays().items()}
        observed = None if self.observed is None else self.observed[start:stop]
        return replace(self, first_row=self.first_row + start, observed=observed, **cut)


@dataclass(frozen=True)
class Record:
    """All the runs of one fit.

    Attributes:
        form: How rows make pairs: ``"series"``, ``"pairs"`` or ``"derivative"``.
        step: The typical spacing of the rows, which is the solver's unit of time.
        dt: The step of the discrete attributes, such as ``state_matrix_``.
        even: Whether every step has the length ``step``.
        schema: The names, layout and clock of the user's data.
        step_precision: The relative tolerance for comparing ``step`` between chunks.
        lag: How many rows at the start of each run the observables have consumed.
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
        """The number of columns of ``x``."""
        return int(self.runs[0].x.shape[1])

    @property
    def n_inputs(self) -> int:
        """The number of columns of ``u``; 0 without inputs."""
        return 0 if self.runs[0].u is None else int(self.runs[0].u.shape[1])

    @property
    def n_pairs(self) -> int:
        """The number of pairs in all the runs."""
        return sum(max(self.pairs_in(run), 0) for run in self.runs)

    @property
    def is_stored(self) -> bool:
        """Whether any of the arrays is on disk or in Dask."""
        return any(is_stored(a) for run in self.runs for a in run.arrays().values())

    def uncut_lengths(self) -> dict[str, int]:
        """The length of each of the user's runs, gaps included, by its label."""
        return {run.label: run.first_row + len(run) for run in self.runs}

    def steps_in(self, run: Run) -> Array:
        """Return the duration of each of the run's pairs."""
        return np.full(self.pairs_in(run), self.step) if self.even else np.diff(run.t)

    def pairs_in(self, run: Run) -> int:
        """Count the run's pairs. A series has one fewer than it has rows."""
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
        """Return a record of other runs, with the same form, steps and schema."""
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
    """Drop the rows that lack their input, and then the runs that give no pair.

    Args:
        linear: Whether the inputs have a first-order hold, so that a step needs the
            input at both of its ends.

    Raises:
        ValueError: If no pair is left, or snapshot pairs are given with that hold.
    """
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
    """Load a run of ``record``, and check it against the sizes of a fitted model.

    The result is finite, has ``width`` states, and has a time and ``n_inputs`` inputs
    for each row.
    """
    x = as_finite_rows(load(run.x), width, "x" + run.label)
    y = None if run.y is None else as_finite_rows(load(run.y), width, "y" + run.label)
    u = check_inputs(load(run.u) if record.n_inputs else None, n_inputs, len(x) - 1)
    t = np.arange(len(x)) * record.step if record.even else run.t
    return Run(x, y, u, t, observed=run.observed)


def require_long_runs(record: Record, lag: int = 0) -> list[Run]:
    """Return the runs that give a pair after ``lag`` rows; refuse if none does."""
    least = lag + 1 + (record.form == "series")
    runs = [run for run in record.runs if len(run) >= least]
    if not runs:
        raise ValueError(f"Too few samples: a score needs a run of {least} rows.")
    return runs


# The most numbers in one forecast, which is 8 GiB of float64.
MAX_ENTRIES = 2**30


def require_steps(n_steps: Any, width: int) -> int:
    """Return ``n_steps`` as an int, if that many rows of ``width`` fit the limit."""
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
    """One past in memory, with NaN for what is not known.

    All but ``x`` may go on beyond the past, over the rows to forecast.

    Attributes:
        x: The measured outputs, shape (n_past, n).
        u: The inputs, shape (n_rows, m).
        times: In the model's unit of time, shape (n_rows,).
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
        """Mask the windows of ``lag + 1`` rows that hold a NaN or a skipped step.

        The result has shape (n_past - lag,). A NaN in ``u`` counts ``with_inputs``.
        """
        missing = nan_rows(self.x) | (with_inputs & nan_rows(self.u[: len(self.x)]))
        rows, steps = (np.r_[0, np.cumsum(part)] for part in (missing, self.skips))
        first = np.arange(max(len(missing) - lag, 0))
        has_nan = rows[first + lag + 1] > rows[first]
        has_skip = steps[first + lag] > steps[first]
        return has_nan | has_skip

    def inputs_from(self, row: int) -> Array:
        """Return the inputs from ``row`` on, and refuse any NaN among them."""
        missing = nan_rows(self.u[row:])
        if missing.any():
            place = self.place(row + int(missing.argmax()))
            raise ValueError(f"u contains NaN at {place}, which the forecast needs.")
        return self.u[row:]

    def place(self, row: int) -> str:
        """Describe a row for a message, with its time if it has one."""
        return f"row {row}" + ("" if self.stamps is None else f" ({self.stamps[row]})")


def whole_steps(times: Array, step: float) -> Array:
    """How many steps lie between successive times; 0 where it is no whole number."""
    ratios = np.diff(times) / step
    is_whole = abs(ratios - ratios.round()) <= STEP_JITTER
    return np.where(is_whole & (ratios > 0), ratios.round(), 0).astype(int)
