"""The one object that a fit stores, and that every call, plot and file works from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .calibration import Bands, Calibration
from .interfaces import Dynamics, Origin, Start, StateEstimator
from .linear import LinearDynamics, LinearFit, OperatingPoint
from .probes import Probe
from .report import FitReport
from .runs import Run, Series
from .schema import Schema
from .system import LinearSystem, respond


class Sizes(NamedTuple):
    """The numbers of measured states (n), of inputs (m), and of linear states (r)."""

    n_outputs: int
    n_inputs: int
    order: int


class Prediction(NamedTuple):
    """The rows after a past, and what their intervals need.

    Attributes:
        values, elapsed, outside, deviation: As in ``Rollout``.
        model: The model that made them, which may be a fallback.
        bands: That model's errors, for a series like this past.
    """

    values: Array
    elapsed: Array
    outside: Array | None
    deviation: Callable[[], Array] | None
    model: "Model"
    origin: Origin
    bands: Bands | None


@dataclass(frozen=True)
class Model:
    """A fitted model of any kind. ``interfaces.py`` has the notation of the shapes.

    Attributes:
        schema: The form of the user's data: names, layout and clock.
        linear: The certified linear model, which gives the modes and the exports.
        estimator: Makes the state from a past.
        dynamics: Makes the forecasts. It is ``linear``, or is bounded by it.
        calibration: The errors on data, for intervals and for the table of modes.
    """

    schema: Schema
    linear: LinearDynamics
    estimator: StateEstimator
    dynamics: Dynamics
    calibration: Calibration = field(default_factory=Calibration)

    @classmethod
    def from_fit(
        cls,
        estimator: StateEstimator,
        fit: LinearFit,
        schema: Schema,
        point: OperatingPoint | None = None,
    ) -> "Model":
        """The linear model of a regressor's ``fit`` to the estimator's states."""
        observables = estimator.observables
        x_offset = np.zeros(observables.n_input_features_)
        if point is not None:
            x_offset = np.asarray(observables.inverse(point.lifted[None]))[0]
        linear = LinearDynamics(fit, point, observables.measurement_matrix_, x_offset)
        return cls(schema, linear, estimator, linear)

    def with_fit(self, **changes: Any) -> "Model":
        """Change fields of the ``LinearFit`` that no forecast depends on."""
        linear = replace(self.linear, fit=replace(self.fit, **changes))
        return replace(self, linear=linear, dynamics=self.dynamics.around(linear))

    def with_report(self, **changes: Any) -> "Model":
        """Change fields of the report."""
        return self.with_fit(report=replace(self.report, **changes))

    def with_calibration(self, **changes: Any) -> "Model":
        """Change fields of the calibration."""
        return replace(self, calibration=replace(self.calibration, **changes))

    def saved_parts(self) -> dict[str, Any]:
        """The declared parts that its kind adds to a file or a pickle, by key."""
        return self.estimator.saved_parts() | self.dynamics.saved_parts()

    @property
    def fit(self) -> LinearFit:
        return self.linear.fit

    @property
    def system(self) -> LinearSystem:
        return self.linear.fit.system

    @property
    def report(self) -> FitReport:
        return self.linear.fit.report

    @property
    def observables(self) -> Any:
        return self.estimator.observables

    @property
    def lag(self) -> int:
        return self.estimator.lag

    @cached_property
    def sizes(self) -> Sizes:
        order, n_inputs = self.system.B.shape
        return Sizes(len(self.linear.x_offset), n_inputs, order)

    @property
    def reads_inputs(self) -> bool:
        """Whether the state depends on past inputs, and the outputs on present ones."""
        return self.estimator.takes_any_past and self.sizes.n_inputs > 0

    def states(self, x: Array, u: Array) -> Array:
        """The linear state at each row with a whole past, shape (len(x) - lag, r)."""
        return self.linear.reduce(self.estimator.lift(x, u))

    def step(self, x: Array, u: Array, durations: Array | None = None) -> Array:
        """The outputs one step after each row of ``x`` that has a whole past.

        ``u`` has one row more than ``x``. Without ``durations``, steps last ``dt``.
        """
        start = Start(x, u[:-1], self.states(x, u[:-1]))
        return self.dynamics.step(start, u[self.lag :], durations)

    def _origin(self, past: Series) -> Origin:
        row, lifted, root = self.estimator.origin(past)
        return Origin(row, self.linear.reduce(lifted), root @ self.fit.ur.conj())

    def last_state(self, past: Series) -> Array:
        """The linear state at the last row of a past with gaps, shape (r,)."""
        past = self.estimator.aligned(self, past)
        row, state, _ = self._origin(past)
        if row == len(past.x) - 1:
            return state
        drive = past.inputs_from(row) - self.linear.u_offset
        identity = np.eye(len(state))
        return respond(self.system, state, past.times[row:], drive, identity)[-1]

    def forecast(self, past: Series) -> Prediction:
        """Forecast the outputs at the rows after a user's past."""
        return self.estimator.forecast(self, past)

    def rollout(self, past: Series) -> Prediction:
        """The same by this very model, for a past that the estimator has aligned."""
        origin = self._origin(past)
        row = origin.row
        start = Start(past.x[: row + 1], past.u[: row + 1], origin.state[None])
        found = self.dynamics.rollout(
            start, past.inputs_from(row), past.times[row:], first=len(past.x) - row
        )
        bands = self.calibration.bands
        return Prediction(*found, self, origin, bands and bands.scaled_to(past.x))

    def errors(self, runs: list[Run], probes: list[Probe]) -> list[Array]:
        """The truth less the forecasts of each probe, shape (origin, lead, n).

        Each run holds one whole past, and then the rows of its probe's stretch.
        """
        starts = []
        for run, probe in zip(runs, probes, strict=True):
            known = run.rows(0, probe.origins[-1] + self.lag + 1)
            starts.append(Start(known.x, known.u, self.states(known.x, known.u)))
        later = [run.rows(self.lag, len(run)) for run in runs]
        return self.dynamics.errors(starts, later, probes)
