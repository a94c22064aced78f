"""The one reader of the data that is given to a fitted model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import as_rows_with_gaps, check_inputs, check_times, require_finite
from ..core.messages import silenced, warn
from ..core.model import Model
from ..core.runs import Record, Series, require_steps, whole_steps
from ..core.schema import Schema
from .clock import Clock, choose_clock, continue_numbers
from .containers import split_pasts, to_run_stamps, to_stamps, to_table, to_tables
from .gaps import load_with_holes, split_at_gaps
from .indexes import require_all_or_none_dated, require_same_rows
from .sampling import mark_skips, resample_on_grid, split_at_skips
from .shapes import holds_runs, make_record
from .table import RunStamps, RunTables, Table
from .times import stamps_from_index
from .xarrays import align_runs

_NOT_GIVEN = Table(None)


@dataclass(frozen=True)
class Reader:
    """Reads data by a model's schema, into its columns and its unit of time.

    The public methods take the user's containers, and convert each once. The private
    ones work on the resulting tables. ``name`` is what errors call the states.

    Attributes:
        sizes: The numbers of measured states (n), of inputs (m) and of linear states.
        dt: The model's step.
        lag: How many earlier rows a state is made from.
        needs_even_steps: Whether the model only takes whole steps of ``dt``.
        takes_any_past: Whether it takes a past of any length, with its inputs.
        fills_holes: Whether it fills missing cells. If not, runs are cut there.
        trained_with_holes: Whether its training log had any. If not, a past that never
            takes a single step is taken for one at another rate, and refused.
    """

    schema: Schema
    sizes: tuple[int, int, int]
    dt: float
    lag: int = 0
    needs_even_steps: bool = False
    takes_any_past: bool = False
    fills_holes: bool = False
    trained_with_holes: bool = False

    @classmethod
    def from_model(cls, model: Model) -> "Reader":
        """Make the reader that a fitted model's estimator and dynamics ask for."""
        takes_any_past = model.estimator.takes_any_past
        return cls(
            model.schema,
            model.sizes,
            model.system.dt,
            model.lag,
            needs_even_steps=takes_any_past or model.dynamics.needs_even_steps,
            takes_any_past=takes_any_past,
            fills_holes=model.estimator.fills_holes,
            trained_with_holes=model.report.filled > 0,
        )

    def has_times(self, table: Table | RunTables) -> bool:
        """Whether this model takes the index of a table for its times.

        It always takes dates. It takes numbers if the fit took that kind of index, and
        an xarray's time coordinate after any fit with times.
        """
        axis, schema = table.time_axis, self.schema
        if axis is None:
            return False
        is_known = axis in ("dates", schema.axis)
        return is_known or (axis == "coordinate" and schema.has_clock)

    def read_states(self, x: Any, name: str) -> Array:
        """Read states, shape (n_rows, n), without their labels. They may be NaN."""
        return self._check_states(to_table(x, name, self.schema), name).values

    def read_inputs(self, u: Any) -> Any:
        """Read inputs, shape (n_rows, m), which may be NaN; None if the model has none.

        Raises:
            ValueError: If the model has inputs and ``u`` is None, or the reverse.
        """
        return self._read_input_table(u).values

    def read_times(self, t: Any) -> Any:
        """Convert ``t`` to the model's time: an array, or a list for several runs."""
        return self._convert_stamps(to_run_stamps(t), explicit=True)

    def read_table(self, x: Any, name: str) -> Table:
        """Read one run of states, with values of shape (n_rows, n) and their index."""
        table = to_table(x, name, self.schema, n_outputs=self.sizes[0])
        return self._check_states(table, name)

    def split_pasts(self, x: Any, u: Any, t: Any) -> list[tuple[Any, Any, Any]] | None:
        """Give the ``(x, u, t)`` of each of several pasts; None for one past."""
        return split_pasts(x, u, t, self.schema, self.sizes[0])

    def read_record(
        self, x: Any, y: Any, u: Any, t: Any, *, gaps: bool = True
    ) -> Record:
        """Read runs to check the model on, and cut or resample them as its fit did.

        The arguments are those of ``fit``, and stored arrays stay stored. With ``gaps``
        False, missing values are not looked for, and missing times are refused.
        """
        states = to_tables(x, "x", self.schema)
        inputs = to_tables(align_runs(u, x), "u", self.schema)
        y = to_tables(y, "y", self.schema, is_target=True).values
        require_same_rows(states.tables, inputs.tables, "u")
        if t is not None:
            t = self.read_times(t)
        elif y is None:
            require_all_or_none_dated(states)
            if self.has_times(states):
                t = self._convert_stamps(states.stamps, explicit=False)
        x = states.values
        if y is not None and not holds_runs(x) and len(y) + self.lag == len(x) > len(y):
            # As in pykoopman, y may leave out the rows that the delays consume.
            y = np.concatenate([np.zeros((self.lag, *np.shape(y)[1:])), y])
        dt = self.dt if t is None else None
        record = make_record(x, y, inputs.values, dt, t, gaps=gaps)
        record = replace(record, schema=self.schema)
        if self.fills_holes and y is None and not record.is_stored:
            return resample_on_grid(load_with_holes(record, is_first=False), self.dt)
        with silenced():
            if gaps:
                record = split_at_gaps(record, is_first=False)
            if step := self._row_step:
                record = split_at_skips(record, step, snap=self.needs_even_steps)
        return replace(record, step=self.dt) if self.needs_even_steps else record

    def read_rows(
        self, x: Any, u: Any, name: str, *, needs_inputs: bool = True
    ) -> Series:
        """Read rows that each start one step, as ``predict`` and ``phi`` take them.

        Their times only show which rows follow each other, for a model with a past.

        Args:
            u: One row for all, or a row for each row of ``x``. A model that takes any
                past allows one row more; any other allows the first ``lag`` fewer.
            needs_inputs: If False, ``u`` is ignored, and the inputs are zero.

        Returns:
            A series whose ``u`` has shape (n_rows + 1, m). The rows that were not given
            repeat the nearest one that was.
        """
        states = self.read_table(x, name)
        n_rows = len(states.values)
        if n_rows <= self.lag:
            needs = f"{n_rows} row(s), but the delays need {self.lag + 1}, oldest first"
            raise ValueError(f"{name} has {needs if self.lag else 'no rows'}.")
        inputs = self._read_input_table(u) if needs_inputs else _NOT_GIVEN
        padded = self._pad_inputs(states, inputs, name)
        times, skips = np.arange(n_rows) * self.dt, np.zeros(n_rows - 1, bool)
        if not (self._has_memory and self._row_step and self.has_times(states)):
            return Series(states.values, padded, times, skips)
        stamps = stamps_from_index(states.index)
        times = self._choose_clock(stamps, explicit=False).convert(stamps)
        series = Series(states.values, padded, times, skips, stamps)
        return self._mark_skips(series, name, snap=False)

    def read_past(
        self, x: Any, u: Any, t: Any, n_steps: int | None, name: str = "x_past"
    ) -> Series:
        """Read a past, with the inputs and the times of the rows to forecast after it.

        The times are ``t``, or else the index of ``u`` or of ``x``, or else steps of
        ``dt`` from 0. An index that ends too early is continued.

        Args:
            u, t: A row for each row of ``x``, and then for each row to forecast.
            n_steps: How many rows to forecast; None for all that ``t``, or else ``u``,
                has. With 0, ``u`` may lack its last row, or be None for unknown inputs.
        """
        states = self.read_table(x, name)
        _require_measurement(states, name)
        inputs = _NOT_GIVEN if u is None and n_steps == 0 else self._read_input_table(u)
        stamps = None if t is None else to_stamps(t)
        return self._make_past(states, inputs, stamps, n_steps, name)

    def read_simulation(
        self, x0: Any, u: Any, n_steps: int | None, t: Any
    ) -> tuple[Series, bool]:
        """Read the arguments of ``simulate`` as a past and the rows to forecast.

        Unlike in ``read_past``, ``t`` starts at the last row of ``x0``. So does ``u``,
        unless the model takes any past. Without ``n_steps`` and ``t``, the times are
        those of the index of ``u``. If it has none, there is one step.

        Returns:
            The series, and whether its steps follow times instead of being counted.
        """
        if t is not None and n_steps is not None:
            raise ValueError("Give n_steps or t, not both.")
        if self.takes_any_past:
            states = self.read_table(x0, "x0")
            _require_measurement(states, "x0")
            inputs = self._read_input_table(u)
            n_past = len(states.values)
            n_steps, times = self._read_horizon(inputs, n_past, n_steps, t)
            is_timed = n_steps is None
            if times is not None:
                if not self._are_single_steps(times):
                    raise ValueError(
                        "This model works in even steps of "
                        f"{self.schema.duration(self.dt)}, and t does not."
                    )
                n_steps = len(times) - 1
            return self._make_past(states, inputs, None, n_steps, "x0"), is_timed
        start = self.read_rows(x0, None, "x0", needs_inputs=False)
        require_finite(start.x, "x0")
        inputs = self._read_input_table(u)
        n_steps, times = self._read_horizon(inputs, 1, n_steps, t)
        return self._append_steps(start, inputs, n_steps, times), n_steps is None

    @property
    def _has_memory(self) -> bool:
        """Whether a state is made from more than its own row."""
        return self.lag > 0 or self.takes_any_past

    @property
    def _row_step(self) -> float | None:
        """The spacing that the rows of a past must have; None if any will do."""
        if self.needs_even_steps or (self.lag and not self.schema.has_clock):
            return self.dt
        return self.schema.step if self.lag else None

    def _check_states(self, table: Table, name: str) -> Table:
        """Load the states as rows, without the columns that the fit left out."""
        present = self.schema.present
        width = self.sizes[0] if present is None else len(present)
        rows = as_rows_with_gaps(table.values, width, name)
        rows = rows if present is None else rows[:, present]
        # The index of a pandas Series that was one row labels the columns.
        if table.index is None or len(table.index) != len(rows):
            return Table(rows)
        return replace(table, values=rows)

    def _read_input_table(self, u: Any) -> Table:
        """The same as ``read_inputs``, with the index."""
        n_inputs = self.sizes[1]
        if u is None or not n_inputs:
            check_inputs(u, n_inputs, 0)  # Refuses one without the other.
            return _NOT_GIVEN
        table = to_table(u, "u", self.schema)
        rows = as_rows_with_gaps(table.values, n_inputs, "u")
        return Table(rows, table.names, table.index, table.time_axis)

    def _choose_clock(self, stamps: Any, *, explicit: bool) -> Clock:
        return choose_clock(self.schema, self.dt, [stamps], explicit=explicit)

    def _convert_stamps(self, stamps: RunStamps, *, explicit: bool) -> Any:
        clock = choose_clock(self.schema, self.dt, stamps.runs, explicit=explicit)
        return clock.convert_runs(stamps)

    def _are_single_steps(self, times: Array) -> bool:
        return bool((whole_steps(times, self.dt) == 1).all())

    def _mark_skips(self, series: Series, name: str, *, snap: bool) -> Series:
        """Apply ``mark_skips``, if the series has stamps and the model needs a step."""
        step = self._row_step
        if step is None or series.stamps is None:
            return series
        is_strict = self._has_memory and not self.trained_with_holes
        return mark_skips(
            series, step, self.schema, name, snap=snap, needs_single_step=is_strict
        )

    def _pad_inputs(self, states: Table, inputs: Table, name: str) -> Array:
        """Bring the inputs of ``read_rows`` to shape (n_rows + 1, m)."""
        n_rows, given = len(states.values), inputs.values
        if given is None:
            return np.zeros((n_rows + 1, self.sizes[1]))
        if len(given) == 1:
            return given.repeat(n_rows + 1, axis=0)
        other_length = n_rows + 1 if self.takes_any_past else n_rows - self.lag
        if len(given) not in (n_rows, other_length):
            raise ValueError(f"{name} has {n_rows} rows, but u has {len(given)}.")
        skip = self.lag if len(given) == n_rows - self.lag else 0
        require_same_rows([states], [inputs], "u", skip=skip)
        return given.take(np.arange(n_rows + 1) - skip, axis=0, mode="clip")

    def _make_past(
        self, states: Table, inputs: Table, stamps: Any, n_steps: int | None, name: str
    ) -> Series:
        """Do the work of ``read_past``. ``stamps`` are those of ``t``, or None."""
        n_past, u = len(states.values), inputs.values
        require_same_rows([states], [inputs], "u", goes_beyond=n_steps != 0)
        if n_steps == 0 and u is not None and 0 < len(u) == n_past - 1:
            u = np.vstack([u, u[-1:]])
            inputs = Table(u)
        if n_steps == 0 and stamps is not None and len(stamps) != n_past:
            raise ValueError(f"{name} has {n_past} rows, but t has {len(stamps)}.")
        n_rows = _count_rows(n_past, n_steps, stamps, u)
        u = np.full((n_rows, self.sizes[1]), np.nan) if u is None else u[:n_rows]

        # The index of u reaches into the forecast, so it replaces that of x if it can.
        has_mere_labels = states.index is not None and not self.has_times(states)
        prefers_u = self.has_times(inputs) or (
            has_mere_labels and inputs.index is not None
        )
        times, stamps, index = self._label_rows(
            inputs if prefers_u else states, stamps, n_rows
        )
        skips = np.zeros(n_rows - 1, bool)
        series = Series(states.values, u, times, skips, stamps, index)
        if len(missing := np.argwhere(np.isnan(u[n_past:]))):
            row, column = missing[0]
            raise ValueError(
                f"u contains NaN at {series.place(n_past + row)}, "
                f"{self.schema.column_name('u', column)}. A forecast needs each future "
                "input, so fill it."
            )
        # A model that takes any past resamples it, so its times stay as they are.
        snap = self.needs_even_steps and not self.takes_any_past
        return self._mark_skips(series, name, snap=snap)

    def _label_rows(
        self, table: Table, stamps: Any, n_rows: int
    ) -> tuple[Array, Any, Any]:
        """Make the ``times``, ``stamps`` and ``index`` of a ``Series`` of ``n_rows``.

        A short index is continued if it gives the times. If there are no times, a short
        numeric one is continued by its own stride. Any other short index is dropped.
        """
        index = None if table.index is None else table.index[:n_rows]
        n_lacking = 0 if index is None else n_rows - len(index)
        if stamps is not None:
            stamps = stamps[:n_rows]
            times = self._choose_clock(stamps, explicit=True).convert(stamps, "t")
            return check_times(times, "t"), stamps, None if n_lacking else index
        if self.has_times(table):
            clock = self._choose_clock(stamps_from_index(index), explicit=False)
            if n_lacking:
                even = self.needs_even_steps
                index = clock.continue_index(index, n_lacking, self.dt, even=even)
            times = clock.convert(stamps_from_index(index), "The time index")
            return check_times(times, "The time index"), index, index
        if index is not None and n_lacking:
            is_numeric = index.dtype.kind in "iuf"
            index = continue_numbers(index, n_lacking) if is_numeric else None
        return np.arange(n_rows) * self.dt, None, index

    def _read_horizon(
        self, inputs: Table, n_past_inputs: int, n_steps: int | None, t: Any
    ) -> tuple[int | None, Array | None]:
        """Decide how far ``simulate`` goes.

        Args:
            n_past_inputs: How many rows of the inputs belong to ``x0``.

        Returns:
            The number of steps, and the times of ``t``. At most one is set, and neither
            is if the index of the inputs gives the times.
        """
        if t is not None:
            return None, check_times(self.read_times(t))
        if n_steps is None:
            if self._has_input_times(inputs, n_past_inputs):
                return None, None
            if inputs.values is not None and len(inputs.values) > n_past_inputs + 1:
                warn(
                    "n_steps is 1 by default, as in pykoopman, so most rows of u go "
                    "unused. Pass n_steps, or call forecast, which uses them all."
                )
            n_steps = 1
        return require_steps(n_steps, max(self.sizes)), None

    def _has_input_times(self, inputs: Table, n_past_inputs: int) -> bool:
        """Whether the index of ``u`` has times: dates, or numbers for over one step."""
        return self.has_times(inputs) and (
            inputs.time_axis == "dates" or len(inputs.values) > n_past_inputs + 1
        )

    def _append_steps(
        self, start: Series, inputs: Table, n_steps: int | None, times: Any
    ) -> Series:
        """Add the steps from ``_read_horizon`` to the ``lag + 1`` rows of one state."""
        n_past, u = len(start.x), inputs.values
        if n_past != self.lag + 1:
            raise ValueError(
                f"x0 has {n_past} rows, but this model starts from exactly "
                f"{self.lag + 1}."
            )
        if times is None and self._has_input_times(inputs, 1):
            stamps = RunStamps([stamps_from_index(inputs.index)], is_list=False)
            times = check_times(self._convert_stamps(stamps, explicit=False))
            if n_steps is not None and not self._are_single_steps(times):
                warn(
                    "With n_steps, each row of u lasts one step of "
                    f"{self.schema.duration(self.dt)}, but its index has other times. "
                    "Leave n_steps out to follow them."
                )
        if n_steps is not None:
            times = np.arange(n_steps + 1) * self.dt
            # As in pykoopman, rows beyond the last step are ignored.
            u = None if u is None else u[: n_steps + 1]
        u = check_inputs(u, self.sizes[1], len(times) - 1)
        # The inputs and times of the state's earlier rows are not used, so any will do.
        u = np.concatenate([u[:1].repeat(self.lag, axis=0), u])
        times = np.concatenate([times[:1].repeat(self.lag), times])
        skips = np.concatenate([start.skips, np.zeros(len(times) - n_past, bool)])
        return Series(start.x, u, times, skips)


def read_runs(model: Model, x: Any, y: Any, u: Any, t: Any) -> Record:
    """Read runs to check a model on, and repair them as its fit repaired its own."""
    return model.estimator.repaired(Reader.from_model(model).read_record(x, y, u, t))


def _require_measurement(states: Table, name: str) -> None:
    if np.isnan(states.values).all():
        raise ValueError(f"{name} holds no measurement to start from.")


def _count_rows(n_past: int, n_steps: int | None, t: Any, u: Any) -> int:
    """Count the rows of past and forecast, and check that ``t`` and ``u`` have them."""
    given = {"t": t, "u": u}
    lengths = {name: len(rows) for name, rows in given.items() if rows is not None}
    if n_steps is not None:
        n_rows = n_past + n_steps
    elif lengths:
        n_rows = max(lengths["t" if "t" in lengths else "u"], n_past + 1)
    else:
        raise ValueError("Give n_steps: without inputs or t, nothing else sets it.")
    for name, length in lengths.items():
        if length < n_rows:
            raise ValueError(
                f"{name} has {length} rows, but needs at least {n_rows}: one for "
                f"each of the {n_past} rows of the past, then those to forecast."
            )
    return int(n_rows)
