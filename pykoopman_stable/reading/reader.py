"""The one reader of the data that is given to a fitted model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import increasing_times, input_rows, rows_with_gaps
from ..core.errors import silenced
from ..core.model import Model
from ..core.runs import Record
from ..core.schema import Schema
from ..core.series import Series, whole_steps
from .clock import clock_for, extended
from .containers import has_index, unwrapped
from .gaps import split_at_gaps, with_holes
from .grid import on_grid
from .indexes import indexes_of, require_same_rows, time_axis
from .record import stamps_by_run, times_by_run, unwrapped_pair
from .sampling import split_at_skips
from .shapes import holds_runs, make_record, per_run
from .tables import arrays, samples, targets
from .times import stamps_of


@dataclass(frozen=True)
class Reader:
    """Reads data by a model's schema, into its columns and its unit of time.

    Attributes:
        sizes: The numbers of measured states, of inputs, and of the model's states.
        lag: How many earlier rows a state is made from.
        even: Whether the model only steps from row to row.
        takes_any_past: Whether it takes a past of any length, with its inputs.
        fills: Whether it fills the holes of runs. If not, they are cut there.
        saw_holes: Whether its training log had holes. If not, a past that never takes
            a single step is taken for one at another rate, and refused.
    """

    schema: Schema
    sizes: tuple[int, int, int]
    dt: float
    lag: int = 0
    even: bool = False
    takes_any_past: bool = False
    fills: bool = False
    saw_holes: bool = False

    @classmethod
    def of(cls, model: Model) -> "Reader":
        """The reader that a fitted model's estimator and dynamics ask for."""
        estimator = model.estimator
        return cls(
            model.schema,
            model.sizes,
            model.system.dt,
            model.lag,
            even=estimator.takes_any_past or model.dynamics.needs_even_steps,
            takes_any_past=estimator.takes_any_past,
            fills=estimator.fills_holes,
            saw_holes=model.report.filled > 0,
        )

    @property
    def _row_step(self) -> float | None:
        """The spacing that the rows of a past must have, if any."""
        if self.even or (self.lag and not self.schema.has_clock):
            return self.dt
        return self.schema.step if self.lag else None

    def has_times(self, table: Any) -> bool:
        """Whether the index of an unwrapped table, or of several, gives times."""
        axis, schema = time_axis(table), self.schema
        is_known = axis is not None and axis in ("dates", schema.axis)
        return is_known or (axis == "coordinate" and schema.has_clock)

    def times(self, t: Any, *, explicit: bool = True) -> Any:
        """Convert ``t``, or else a table's own index, of one run or of several."""
        clock = clock_for(self.schema, self.dt, stamps_by_run(t), explicit=explicit)
        return times_by_run(clock, t)

    def states(self, x: Any, name: str) -> Array:
        """Rows of the measured states that the model holds. They may be NaN."""
        present = self.schema.present
        width = self.sizes[0] if present is None else len(present)
        rows = rows_with_gaps(samples(x, name, self.schema), width, name)
        return rows if present is None else rows[:, present]

    def inputs(self, u: Any) -> Any:
        """The same for inputs; None for a model that has none."""
        if u is None or not self.sizes[1]:
            input_rows(u, self.sizes[1], 0)  # refuses one without the other
            return None
        return rows_with_gaps(samples(u, "u", self.schema), self.sizes[1], "u")

    def record(self, x: Any, y: Any, u: Any, t: Any, *, gaps: bool = True) -> Record:
        """Runs to check the model on, perhaps stored, cut or gridded as in a fit."""
        schema = self.schema
        (x, u), y = unwrapped_pair(schema, x, u), unwrapped(y, "y", schema)
        require_same_rows(x, u, "u")
        if t is not None:
            t = self.times(t)
        elif y is None and self.has_times(x):
            t = self.times(indexes_of(x), explicit=False)
        x, u = arrays(x, "x", schema.states)[0], arrays(u, "u", schema.inputs)[0]
        y = targets(y, "y", schema.states)
        if y is not None and not holds_runs(x) and len(y) + self.lag == len(x) > len(y):
            # As in the host, y may leave out the rows that the delays consume.
            y = np.concatenate([np.zeros((self.lag, *np.shape(y)[1:])), y])
        record = make_record(x, y, u, self.dt if t is None else None, t, gaps=gaps)
        record, step = replace(record, schema=schema), self._row_step
        if self.fills and y is None and not record.is_stored:
            return on_grid(with_holes(record, is_first=False), self.dt)
        with silenced():
            record = split_at_gaps(record, is_first=False) if gaps else record
            record = split_at_skips(record, step, snap=self.even) if step else record
        return replace(record, step=self.dt) if self.even else record

    def each_past(self, x: Any, u: Any, t: Any) -> list[tuple[Any, Any, Any]] | None:
        """The ``x``, ``u`` and ``t`` of each of several pasts; None for one."""
        x, u = unwrapped_pair(self.schema, x, u, "x_past")
        if not self._are_runs(x):
            return None
        u = per_run(u, "u", len(x), True)
        t = per_run(unwrapped(t, "t"), "t", len(x), True)
        return [*zip(x, u, t, strict=True)]

    def _are_runs(self, x: Any) -> bool:
        """Unlike a fit, a model knows the shape of a row, so a list may hold rows."""
        row = self.schema.wrap(np.zeros(self.sizes[0])).shape
        first = getattr(x[0], "shape", None) or np.shape(x[0]) if holds_runs(x) else row
        return bool(
            first != row or (holds_runs(x) and has_index(x[0]) and x[0].ndim > 1)
        )

    def one_run(self, x: Any, u: Any, name: str) -> tuple[Any, Any, Array]:
        """The table ``x`` if it labels each row, the table ``u``, and x's rows."""
        x, u = unwrapped_pair(self.schema, x, u, name)
        if self._are_runs(x):
            raise ValueError(f"{name} must be one run. Give each its own call.")
        rows = self.states(x, name)
        return x if has_index(x) and len(x) == len(rows) else None, u, rows

    def _with_skips(self, series: Series, name: str, *, exact: bool) -> Series:
        """Mark the skipped steps. With ``exact``, refuse a part of a step."""
        if (step := self._row_step) is None or series.stamps is None:
            return series
        counts, n_past = whole_steps(series.times, step), len(series.x)
        wrong = counts == 0 if exact else np.zeros(len(counts), bool)
        wrong[:1] |= (
            (self.lag > 0 or self.takes_any_past)
            and n_past > 1
            and not self.saw_holes
            and not (counts[: n_past - 1] == 1).any()
        )
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                f"This model works in even steps of {self.schema.duration(step)}, but "
                f"{series.place(row + 1)} is not one step after {series.place(row)}. "
                f"Resample {name}, or refit at its step."
            )
        times = series.times[0] + np.r_[0, counts.cumsum()] * step
        return replace(
            series, times=times if exact else series.times, skips=counts != 1
        )

    def rows(self, x: Any, u: Any, name: str, *, needs_inputs: bool = True) -> Series:
        """Rows that each start a step. Their times only show which follow each other.

        ``u`` comes back with a row for each, and one more.
        """
        table, u, rows = self.one_run(x, u, name)
        if (n := len(rows)) <= self.lag:
            needs = f"{n} row(s), but the delays need {self.lag + 1}, oldest first"
            raise ValueError(f"{name} has {needs if self.lag else 'no rows'}.")
        inputs = self.inputs(u) if needs_inputs else None
        inputs = np.zeros((1, self.sizes[1])) if inputs is None else inputs
        if len(inputs) not in (1, n, n + 1 if self.takes_any_past else n - self.lag):
            raise ValueError(f"{name} has {n} rows, but u has {len(inputs)}.")
        skip = self.lag if len(inputs) == n - self.lag else 0
        if len(inputs) > 1:
            require_same_rows(table, u, "u", skip=skip)
        inputs = np.pad(inputs, ((skip, n + 1 - skip - len(inputs)), (0, 0)), "edge")
        series = Series(rows, inputs, np.arange(n) * self.dt, np.zeros(n - 1, bool))
        if not (
            (self.lag or self.takes_any_past)
            and self._row_step
            and self.has_times(table)
        ):
            return series
        stamps = stamps_of(table.index)
        times = clock_for(self.schema, self.dt, [stamps], explicit=False).times(stamps)
        series = replace(series, times=times, stamps=stamps)
        return self._with_skips(series, name, exact=False)

    def _length(self, n_past: int, n_steps: Any, given: dict[str, Any]) -> int:
        """Count the rows of past and forecast, and check that u and t have them."""
        lengths = {name: len(rows) for name, rows in given.items() if rows is not None}
        if n_steps is None and not lengths:
            raise ValueError("Give n_steps: without inputs or t, nothing else sets it.")
        wanted = lengths.get("t", lengths.get("u", 0))
        wanted = max(wanted, n_past + 1) if n_steps is None else n_past + n_steps
        for name, length in lengths.items():
            if length < wanted:
                raise ValueError(
                    f"{name} has {length} rows, but needs at least {wanted}: one for "
                    f"each of the {n_past} rows of the past, then those to forecast."
                )
        return int(wanted)

    def past(
        self, x: Any, u: Any, t: Any, n_steps: int | None, name: str = "x_past"
    ) -> Series:
        """A past, and the inputs and times of the ``n_steps`` rows that follow it.

        With no steps, ``u`` may be None, and its last row may be left out.
        """
        table, u, rows = self.one_run(x, u, name)
        if np.isnan(rows).all():
            raise ValueError(f"{name} holds no measurement to start from.")
        require_same_rows(table, u, "u", from_start=n_steps != 0)
        n = len(rows)
        stamps: Any = None if t is None else stamps_of(t)
        inputs = None if u is None and n_steps == 0 else self.inputs(u)
        if n_steps == 0 and inputs is not None and 0 < len(inputs) == n - 1:
            inputs, u = np.vstack([inputs, inputs[-1:]]), None
        if n_steps == 0 and t is not None and len(stamps) != n:
            raise ValueError(f"{name} has {n} rows, but t has {len(stamps)}.")
        total = self._length(n, n_steps, {"t": stamps, "u": inputs})
        inputs = np.full((total, self.sizes[1]), np.nan) if inputs is None else inputs
        is_timed = self.has_times(table)
        if has_index(u) and (self.has_times(u) or (table is not None and not is_timed)):
            table, is_timed = u, self.has_times(u)
        index = None if table is None else table.index[:total]
        times, explicit = np.arange(total) * self.dt, t is not None
        if explicit or is_timed:
            stamps = stamps[:total] if stamps is not None else index
            clock = clock_for(
                self.schema, self.dt, [stamps_of(stamps)], explicit=explicit
            )
            if len(stamps) < total:
                more = total - len(stamps)
                index = stamps = clock.continued(index, more, self.dt, even=self.even)
            shown = "t" if explicit else "The time index"
            times = increasing_times(clock.times(stamps_of(stamps), shown), shown)
        if index is not None and len(index) < total:
            is_counted = index.dtype.kind in "iuf" and not explicit
            index = extended(index, total - len(index)) if is_counted else None
        skips = np.zeros(total - 1, bool)
        series = Series(rows, inputs[:total], times, skips, stamps, index)
        if len(missing := np.argwhere(np.isnan(series.u[n:]))):
            row, column = missing[0]
            raise ValueError(
                f"u contains NaN at {series.place(n + row)}, "
                f"{self.schema.column_name('u', column)}. A forecast needs each future "
                "input, so fill it."
            )
        return self._with_skips(
            series, name, exact=self.even and not self.takes_any_past
        )


def read_runs(model: Model, x: Any, y: Any, u: Any, t: Any) -> Record:
    """Read runs to check a model on, and make them whole as its fit did."""
    return model.estimator.repaired(Reader.of(model).record(x, y, u, t))
