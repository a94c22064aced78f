"""The certified linear model: its modes, its fit, and its dynamics.

``LinearFit`` is what a regressor finds in the space of the lifted states.
``LinearDynamics`` adds the operating point and the map to the user's outputs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from .arrays import Array, column_norms, invert_eigenvectors
from .interfaces import Dynamics, Rollout, Start
from .probes import LinearSimulator, Probe, forecast_errors
from .propagation import held_inputs
from .report import FitReport
from .runs import Run
from .saving.declarations import Shape, saved_part
from .saving.pickling import Portable
from .schema import Schema
from .summary import Stream, Summary
from .system import LinearSystem, advance, get_certificate, in_basis, respond

# A turn per step below this is rounding.
_MIN_ANGLE = 1e-9


class DistinctModes(NamedTuple):
    """The modes of a system, with each conjugate pair counted once.

    Attributes:
        places: The index of each mode among all the eigenvalues, shape (n_modes,).
        rates: Its eigenvalue, shape (n_modes,).
        paired: Whether it also stands for its complex conjugate, shape (n_modes,).
    """

    places: Array
    rates: Array
    paired: Array


def distinct_modes(rates: Array, real: bool = True, n_flips: int = 0) -> DistinctModes:
    """Keep each mode once. Of a conjugate pair, that is the one above the real axis.

    Args:
        rates: All the eigenvalues, shape (r,).
        real: Whether the model is real. If not, no eigenvalues are paired.
        n_flips: How many modes lie at the Nyquist frequency. These have no conjugate.
            If there are any, ``rates`` must be continuous eigenvalues times the step.
    """
    if not real:
        return DistinctModes(np.arange(len(rates)), rates, np.zeros(len(rates), bool))
    if n_flips:  # the generator is complex, so its real eigenvalues are not exactly so
        rates = np.where(abs(rates.imag) < _MIN_ANGLE, rates.real, rates)
    places = np.flatnonzero(rates.imag >= 0)
    rates = rates[places]
    paired = rates.imag > 0
    paired[np.argsort(abs(rates.imag - np.pi))[:n_flips]] = False
    return DistinctModes(places, rates, paired)


@saved_part("Fitted")
@dataclass(frozen=True)
class LinearFit(Portable):
    """A system in the space of the lifted states, so that one assignment replaces it.

    Make one with ``from_system``. Below, N counts the lifted states, r the system's
    states and m the inputs.

    Attributes:
        ur: The orthonormal basis of the system's state, shape (N, r).
        n_samples: How many rows were fitted.
        schema: The form of the data, if the regressor was given tables itself.
        step_map, input_map: ``K`` (r, r) and ``G`` (r, m) of ``s_next = K s + G u``.
        modal_inverse: The inverse of the eigenvectors, shape (r, r).
        summary, stream: What ``partial_fit`` continues from, if it can.
    """

    system: LinearSystem
    ur: Array
    report: FitReport
    n_samples: int
    schema: Schema
    step_map: Array
    input_map: Array
    modal_inverse: Array
    summary: Summary | None = None
    stream: Stream | None = None

    @classmethod
    def from_system(
        cls, system: LinearSystem, ur: Array, report: FitReport, n_samples: int
    ) -> "LinearFit":
        """Derive the matrices that predictions need."""
        with np.errstate(all="ignore"):
            inverse = invert_eigenvectors(get_certificate(system).eigenvectors)
            K, G = system.discretize(system.dt)
        return cls(system, ur, report, n_samples, Schema(), K, G, inverse)

    @staticmethod
    def upgrade_pickled(state: dict[str, Any]) -> dict[str, Any]:
        """Up to release 0.3, four of the fields were in a ``solution``."""
        state = dict(state)
        return vars(state.pop("solution")) | state if "solution" in state else state

    def without_continuation(self) -> "LinearFit":
        """Drop what ``partial_fit`` would continue from."""
        return replace(self, summary=None, stream=None)

    def modal_error(self) -> float:
        """Return the relative error of ``V exp(Lambda dt) V^-1`` as ``step_map``.

        It is large when the eigenvectors ``V`` are nearly parallel.
        """
        system, step = self.system, self.step_map
        certificate = get_certificate(system)
        sizes = column_norms(certificate.basis.T)
        with np.errstate(all="ignore"):
            modes = certificate.eigenvectors * np.exp(system.eigenvalues * system.dt)
            units = sizes / sizes[:, None]  # each state is judged in its own unit
            error = abs(modes @ self.modal_inverse - step) * units
            return float(error.max() / max(1.0, (abs(step) * units).max()))


_Lifted = Annotated[Array, Shape("n_lifted", kinds="fc")]


@saved_part("OperatingPoint")
@dataclass(frozen=True)
class OperatingPoint:
    """Under the inputs ``u``, shape (m,), the observables rest at ``lifted``, (N,).

    Attributes:
        D: The feedthrough to the measured states, shape (n, m), or None.
        centre: What was taken off the observables to fit them, for ``partial_fit``.
    """

    lifted: _Lifted
    u: Annotated[Array, Shape("n_inputs", kinds="fc")]
    D: Annotated[Array | None, Shape("n_outputs", "n_inputs", kinds="fc")] = None
    centre: _Lifted | None = None


@dataclass(frozen=True)
class LinearDynamics(Dynamics):
    """``ds/dt = A s + B (u - u_offset)`` and ``x = x_offset + C s + D (u - u_offset)``.

    The state is ``s = ur^H (z - point.lifted)``, for the lifted state ``z``.

    Attributes:
        point: None without an intercept, when all the offsets are zero.
        measurement: From ``z`` to the outputs, shape (n, N). It may be sparse.
        x_offset: The outputs at the operating point, shape (n,).
    """

    fit: LinearFit
    point: OperatingPoint | None
    measurement: Any
    x_offset: Array

    @property
    def system(self) -> LinearSystem:
        return self.fit.system

    @cached_property
    def C(self) -> Array:
        """From the state to the outputs, shape (n, r)."""
        return np.asarray(self.measurement @ self.fit.ur)

    @property
    def D(self) -> Array:
        """The feedthrough, shape (n, m)."""
        if self.point is None or self.point.D is None:
            return np.zeros((len(self.x_offset), len(self.u_offset)))
        return self.point.D

    @property
    def u_offset(self) -> Array:
        """The inputs at the operating point, shape (m,)."""
        return np.zeros(self.system.B.shape[1]) if self.point is None else self.point.u

    @cached_property
    def simulator(self) -> LinearSimulator:
        """The system in its certificate's basis, where each step is a contraction."""
        system = self.system
        return LinearSimulator(
            *in_basis(system),
            get_certificate(system).basis,
            self.C,
            linear_hold=system.input_hold == "linear",
            real=np.isrealobj(self.fit.step_map),
        )

    def modes(self, *, of_state: bool = False) -> DistinctModes:
        """Each real mode or conjugate pair once, with its eigenvalue per unit of time.

        Complex outputs have no pairs, even where the state is real. ``of_state`` asks
        for the modes of that state.
        """
        system = self.system
        real = np.isrealobj(self.fit.step_map) and (of_state or np.isrealobj(self.C))
        n_flips = get_certificate(system).n_flips
        modes = distinct_modes(system.eigenvalues * system.dt, real, n_flips)
        rates = system.eigenvalues[modes.places]
        return modes._replace(rates=np.where(modes.rates.imag == 0, rates.real, rates))

    def reduce(self, lifted: Array) -> Array:
        """Turn lifted states, shape (..., N), into the system's, shape (..., r)."""
        lifted = lifted if self.point is None else lifted - self.point.lifted
        return lifted @ self.fit.ur.conj()

    def next_states(self, states: Array, u: Array) -> Array:
        """The states, shape (k, r), after holding each row of ``u`` for ``dt``."""
        fit = self.fit
        return states @ fit.step_map.T + (u - self.u_offset) @ fit.input_map.T

    def _level(self, u: Array) -> Array:
        """``x_offset + D (u - u_offset)``: the outputs of a zero state."""
        if self.point is None or self.point.D is None or not u.size:
            return self.x_offset
        return np.asarray(self.x_offset + (u - self.u_offset) @ self.point.D.T)

    def step(self, start: Start, u: Array, durations: Array | None = None) -> Array:
        if durations is None:
            later = self.next_states(start.states, u[:-1])
        else:
            drive = held_inputs(u - self.u_offset, self.system.input_hold == "linear")
            later = advance(self.system, start.states, durations, drive)
        return later @ self.C.T + self._level(u[1:])

    def rollout(self, start: Start, u: Array, times: Array, first: int) -> Rollout:
        values = respond(self.system, start.states[0], times, u - self.u_offset, self.C)
        values = values if self.point is None else values + self._level(u)
        return Rollout(values[first:], times[first:] - times[0])

    def errors(
        self, starts: list[Start], runs: list[Run], probes: list[Probe]
    ) -> list[Array]:
        found = []
        for start, run, probe in zip(starts, runs, probes, strict=True):
            states = self.simulator.in_basis(start.states[probe.origins])
            truth, drive = run.x - self._level(run.u), run.u - self.u_offset
            found.append(
                forecast_errors(self.simulator, probe, states, truth, drive, run.t)
            )
        return found

    def around(self, linear: "LinearDynamics") -> Dynamics:
        return linear
