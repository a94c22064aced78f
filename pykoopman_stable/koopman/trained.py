"""A fitted ``StableKoopman`` on checked arrays: into its state, onward, and out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..data.runs import Labels
from ..model.arrays import Array
from ..model.system import LinearSystem, respond
from ..observables.dictionaries import lag_of
from ..observables.history import History, last_state
from ..reading.past import Past
from ..regression.fitted import Fitted
from .evidence import Evidence
from .operating_point import OperatingPoint


class Origin(NamedTuple):
    """The Gram matrix of ``doubt`` is the state's variance due to a short past."""

    row: int
    state: Array
    doubt: Array


@dataclass(frozen=True)
class Trained:
    """``x = x_offset + C s + D (u - u_offset)``, where ``u`` may have no columns."""

    observables: Any
    fitted: Fitted
    labels: Labels
    point: OperatingPoint | None = None
    evidence: Evidence = field(default_factory=Evidence)

    @property
    def system(self) -> LinearSystem:
        return self.fitted.solution.system

    @property
    def lag(self) -> int:
        return lag_of(self.observables)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of measured states, of inputs, and of the system's states."""
        order, n_inputs = self.system.B.shape
        return self.observables.n_input_features_, n_inputs, order

    @property
    def has_history(self) -> bool:
        return isinstance(self.observables, History)

    @property
    def reads_inputs(self) -> bool:
        """Whether the state depends on past inputs, and the outputs on present ones."""
        return (
            self.point is not None and self.point.D is not None and bool(self.sizes[1])
        )

    @cached_property
    def C(self) -> Array:
        return np.asarray(
            self.observables.measurement_matrix_ @ self.fitted.solution.ur
        )

    @property
    def D(self) -> Array:
        known = None if self.point is None else self.point.D
        return np.zeros(self.sizes[:2]) if known is None else known

    @property
    def x_offset(self) -> Array:
        if self.point is None:
            return np.zeros(self.sizes[0])
        return np.asarray(self.observables.inverse(self.point.lifted[None]))[0]

    @property
    def u_offset(self) -> Array:
        return np.zeros(self.sizes[1]) if self.point is None else self.point.u

    def _reduced(self, lifted: Array) -> Array:
        lifted = lifted if self.point is None else lifted - self.point.lifted
        return lifted @ self.fitted.solution.ur.conj()

    def states(self, x: Array, u: Array | None = None) -> Array:
        """The state at each row with a whole past, shape (len(x) - lag, r)."""
        past = (x, u) if self.reads_inputs else (x,)
        return self._reduced(np.asarray(self.observables.transform(*past)))

    def outputs(self, states: Array, u: Array) -> Array:
        """The measured states, from the system's and the inputs at the same rows."""
        lifted, point = states @ self.fitted.solution.ur.T, self.point
        if point is None:
            return np.asarray(self.observables.inverse(lifted))
        return (
            self.observables.inverse(lifted + point.lifted) + (u - point.u) @ self.D.T
        )

    def step(self, states: Array, u: Array, u_next: Array) -> Array:
        """The measured states one ``dt`` later."""
        forced = (u - self.u_offset) @ self.fitted.input_map.T
        return self.outputs(states @ self.fitted.step_map.T + forced, u_next)

    def run(self, state: Array, times: Array, u: Array) -> Array:
        """The measured states at ``times``, from ``state`` at the first."""
        if self.point is None:
            return respond(self.system, state, times, u, self.C)
        outputs = respond(self.system, state, times, u - self.point.u, self.C)
        return outputs + self.x_offset + (u - self.point.u) @ self.D.T

    def origin(self, past: Past) -> Origin:
        """The last row from which a forecast can start."""
        n_past, missing = len(past.x), np.isnan(past.x)
        if self.has_history:
            row = int(np.flatnonzero(~missing.all(axis=1))[-1])
            row = n_past - 1 if np.isnan(past.u[row:]).any() else row
            known = past.x[: row + 1], past.u[: row + 1]
            lifted, doubt = last_state(self.observables, *known)
            ur = self.fitted.solution.ur
            return Origin(row, self._reduced(lifted), doubt @ ur.conj())
        gaps = np.convolve(missing.any(axis=1), np.ones(self.lag + 1))[
            self.lag : n_past
        ]
        if gaps.all():
            raise ValueError(
                f"These observables start from {self.lag + 1} consecutive whole "
                f"row(s), which the {n_past} of x_past lack. History takes any past."
            )
        first = int(np.flatnonzero(gaps == 0)[-1])
        state = self.states(past.x[first : first + self.lag + 1])
        return Origin(first + self.lag, state[0], state[:0])

    def forecast(self, past: Past) -> tuple[Array, Origin]:
        """The rows after the past, and where their forecast starts."""
        row, state, _ = origin = self.origin(past)
        if np.isnan(u := past.u[row:]).any():
            raise ValueError(
                f"u contains NaN at row {row + np.isnan(u).any(axis=1).argmax()}, from "
                "which on the forecast needs it. Fill it."
            )
        return self.run(state, past.times[row:], u)[len(past.x) - row :], origin
