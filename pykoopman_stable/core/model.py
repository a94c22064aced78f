"""What every kind of fitted model offers: a state from a past, steps, and outputs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..logs.repair import Repair
from ..nonlinear.feedback import Feedback
from ..nonlinear.guard import Region
from ..nonlinear.increments import Increments
from ..observables.dictionaries import lag_of
from ..reading.reader import Reader, Series
from .arrays import Array, gaps_in
from .calibration import Bands
from .linear_fit import Fitted
from .pickling import portable
from .probes import LEADS, Flow, Probe, forecast_errors
from .propagation import held_inputs
from .report import FitReport
from .runs import Record, Run
from .schema import Schema
from .system import LinearSystem, advance, basis_of, in_basis, respond


@portable
@dataclass(frozen=True)
class OperatingPoint:
    """Under the inputs ``u``, the observables rest at ``lifted``.

    Attributes:
        D: The feedthrough to the measured states, shape (n, m), or None.
        centre: What was taken off the observables to fit them, for ``partial_fit``.
    """

    lifted: Array
    u: Array
    D: Array | None = None
    centre: Array | None = None


@portable
@dataclass(frozen=True)
class Evidence:
    """What a model keeps of its data for intervals and modes; None where not known.

    Attributes:
        bands: The errors on held-out rows.
        states: Without inputs, the first training state, as one row. With inputs,
            rows whose Gram matrix is the mean square of the training states.
        mode_errors: A row for each mode: its eigenvalue's real and imaginary parts,
            then their standard errors.
        mode_residuals: The same two parts, then the mode's residual over a step.
    """

    bands: Bands | None = None
    states: Array | None = None
    mode_errors: Array | None = None
    mode_residuals: Array | None = None


@portable
@dataclass(frozen=True)
class Relifting:
    """What a relifted model has beside its linear one.

    The ``step`` map and its ``region`` are in standardised units: outputs less
    ``centre`` and over ``scale``, and inputs likewise.

    Attributes:
        into, out: With a ``History``, the maps from its ``[state, 1]`` to the step
            map's state, and back.
    """

    step: Increments | Feedback
    region: Region
    centre: Array
    scale: Array
    input_centre: Array
    input_scale: Array
    into: Array | None = None
    out: Array | None = None


@portable
@dataclass(frozen=True)
class Shorter:
    """The parts of a ``History`` model for pasts from ``length`` rows to twice that.

    Its error on those was ``gain`` times the main model's.
    """

    length: int
    gain: float
    observables: Any
    fitted: Fitted
    point: OperatingPoint
    bands: Bands | None


class Origin(NamedTuple):
    """The row that a forecast starts from, and the state there.

    The Gram matrix of ``covariance_root`` is the state's variance due to a short past.
    """

    row: int
    state: Array
    covariance_root: Array


class Prediction(NamedTuple):
    """The rows after a past, and what their intervals need.

    Attributes:
        model: The model that made them.
        elapsed: The time from the ``origin`` to each row.
        outside: Which rows left a relifted model's region.
        bands: Those for this past, if they are not the model's own.
    """

    values: Array
    model: "Trained"
    origin: Origin
    elapsed: Array
    outside: Array | None = None
    bands: Bands | None = None


@dataclass(frozen=True)
class Trained(ABC):
    """``x = x_offset + C s + D (u - u_offset)``, for the state ``s`` of ``system``.

    ``u`` may have no columns. A kind of model says how ``s`` comes from a past.
    """

    # Whether the state is estimated from evenly spaced rows, as many as there are.
    estimates_state: ClassVar[bool]
    # Whether its first state is rougher than its steps, so errors fall at first.
    settles: ClassVar[bool] = False
    # The leads at which its errors are measured.
    leads: ClassVar[Array] = LEADS
    observables: Any
    fitted: Fitted
    schema: Schema
    point: OperatingPoint | None = None
    evidence: Evidence = field(default_factory=Evidence)
    relifting: Relifting | None = None
    repair: Repair | None = None
    shorter: tuple[Shorter, ...] = ()

    @abstractmethod
    def lifted(self, x: Array, u: Array) -> Array:
        """The observables at each row with a whole past."""

    @abstractmethod
    def origin(self, past: Series) -> Origin:
        """Find the last row from which a forecast can start."""

    @property
    def system(self) -> LinearSystem:
        return self.fitted.solution.system

    @property
    def report(self) -> FitReport:
        return self.fitted.solution.report

    @property
    def lag(self) -> int:
        return lag_of(self.observables)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of measured states, of inputs, and of the system's states."""
        order, n_inputs = self.system.B.shape
        return self.observables.n_input_features_, n_inputs, order

    @property
    def reader(self) -> Reader:
        dt = self.system.dt
        even = self.estimates_state or self.relifting is not None
        fills = self.repair is not None and self.report.filled > 0
        traits = self.lag, even, self.estimates_state, fills
        return Reader(self.schema, self.sizes, dt, *traits)

    def record(self, x: Any, y: Any, u: Any, t: Any) -> Record:
        """Read runs to check the model on, and make them whole as the fit did."""
        record = self.reader.record(x, y, u, t)
        if self.repair and self.reader.fills and y is None and not record.is_stored:
            return self.repair.whole(record)
        return record

    @property
    def reads_inputs(self) -> bool:
        """Whether the state depends on past inputs, and the outputs on present ones."""
        return self.estimates_state and self.sizes[1] > 0

    @cached_property
    def C(self) -> Array:
        ur = self.fitted.solution.ur
        return np.asarray(self.observables.measurement_matrix_ @ ur)

    @property
    def D(self) -> Array:
        known = None if self.point is None else self.point.D
        return np.zeros(self.sizes[:2]) if known is None else known

    @cached_property
    def x_offset(self) -> Array:
        if self.point is None:
            return np.zeros(self.sizes[0])
        return np.asarray(self.observables.inverse(self.point.lifted[None]))[0]

    @property
    def u_offset(self) -> Array:
        return np.zeros(self.sizes[1]) if self.point is None else self.point.u

    @cached_property
    def flow(self) -> Flow:
        """The system in its certificate's basis, where each step is a contraction."""
        system, is_real = self.system, np.isrealobj(self.fitted.step_map)
        linear_hold = system.input_hold == "linear"
        return Flow(*in_basis(system), basis_of(system), self.C, linear_hold, is_real)

    def reduced(self, lifted: Array) -> Array:
        """Turn rows of observables into states."""
        lifted = lifted if self.point is None else lifted - self.point.lifted
        return lifted @ self.fitted.solution.ur.conj()

    def states(self, x: Array, u: Array) -> Array:
        """The state at each row with a whole past, shape (len(x) - lag, r)."""
        return self.reduced(self.lifted(x, u))

    def level(self, u: Array) -> Array:
        """The outputs of a zero state, under these inputs."""
        direct = (u - self.u_offset) @ self.D.T if self.reads_inputs else 0.0
        return np.asarray(self.x_offset + direct)

    def advanced(self, states: Array, u: Array) -> Array:
        """The linear model's next states, with each row of ``u`` held for a step."""
        fitted = self.fitted
        return states @ fitted.step_map.T + (u - self.u_offset) @ fitted.input_map.T

    def step(self, x: Array, u: Array, durations: Array | None = None) -> Array:
        """The measured states one step after each row of ``x`` that has a whole past.

        ``u`` has one row more. Without ``durations``, each input is held for ``dt``.
        """
        states = self.states(x, u[:-1])
        if durations is None:
            later = self.advanced(states, u[self.lag : -1])
        else:
            is_linear = self.system.input_hold == "linear"
            drive = held_inputs(u[self.lag :] - self.u_offset, is_linear)
            later = advance(self.system, states, durations, drive)
        return later @ self.C.T + self.level(u[self.lag + 1 :])

    def inputs_from(self, past: Series, row: int) -> Array:
        """The inputs from a row on, if all that a forecast needs are known."""
        if (missing := gaps_in(past.u[row:])).any():
            place = past.place(row + int(missing.argmax()))
            raise ValueError(f"u contains NaN at {place}, which the forecast needs.")
        return past.u[row:]

    def forecast(self, past: Series) -> Prediction:
        """Forecast the measured states at the rows after the past."""
        return self.roll_out(past)

    def last_state(self, past: Series) -> Array:
        """The state at the last row of a past, which may have gaps."""
        row, state, _ = self.origin(past)
        if row == len(past.x) - 1:
            return state
        drive, eye = self.inputs_from(past, row) - self.u_offset, np.eye(len(state))
        return respond(self.system, state, past.times[row:], drive, eye)[-1]

    def roll_out(self, past: Series) -> Prediction:
        """Step from the past's ``origin`` through the rows after it."""
        row, state, _ = origin = self.origin(past)
        u = self.inputs_from(past, row)
        values = respond(
            self.system, state, past.times[row:], u - self.u_offset, self.C
        )
        values = values if self.point is None else values + self.level(u)
        elapsed = past.times[len(past.x) :] - past.times[row]
        return Prediction(values[len(past.x) - row :], self, origin, elapsed)

    def errors(self, runs: list[Run], probes: list[Probe]) -> list[Array]:
        """The truth less each probe's forecasts, shape (origin, lead, output).

        Each run holds one whole past, and then the rows of its probe's stretch.
        """
        return [*map(self._errors, runs, probes)]

    def _errors(self, run: Run, probe: Probe) -> Array:
        known = slice(probe.origins[-1] + self.lag + 1)
        states = self.states(run.x[known], run.u[known])[probe.origins]
        starts = self.flow.in_basis(states)
        later = run.rows(self.lag, len(run))
        truth, drive = later.x - self.level(later.u), later.u - self.u_offset
        return forecast_errors(self.flow, probe, starts, truth, drive, later.t)
