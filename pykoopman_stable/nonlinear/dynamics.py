"""Models that step a nonlinear map under a guard, beside their linear one."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..core.arrays import Array
from ..core.checks import require_finite
from ..core.model import Prediction, Relifting, Trained
from ..core.probes import LEADS, Probe
from ..core.propagation import transitions
from ..core.runs import Run
from ..history.estimator import HistoryModel, LiftedModel, kind_of
from ..history.observable import History, state_of
from ..observables.fast import window_function
from ..observables.pod import POD, coefficients
from ..reading.reader import Series, require_steps
from ..reading.sampling import whole_steps
from .guard import Guard
from .increments import Dictionary, Increments


def in_windows(rows: Array, lag: int) -> Array:
    """Each row with the ``lag`` before it, end to end with the newest last."""
    count = max(len(rows) - lag, 0)
    return np.hstack([rows[age : age + count] for age in range(lag + 1)])


def unit_dictionary(
    observables: Any, centre: Array, scale: Array, box: Array
) -> Dictionary:
    """The observables as a function of standardised windows.

    A host's dictionary may refuse what is not finite. No state far outside the ``box``
    is ever kept, so the function may be constant out there.
    """
    function = window_function(observables)[1]
    low, high = box + np.diff(box, axis=0) * [[-1], [1]]

    def features(states: Array) -> Array:
        windows = np.fmin(np.fmax(states, low), high).reshape(
            len(states), -1, len(centre)
        )
        return function(windows * scale + centre)

    return features


def leading_pod(observables: Any) -> POD | None:
    """The ``POD`` that is applied before anything else, if there is one."""
    inner = (
        state_of(observables)[0] if isinstance(observables, History) else observables
    )
    return window_function(inner)[0]


class _Relifted(Trained):
    """The map's state at a row gives the outputs there, and the state at the next."""

    # Each origin is stepped on its own, so the longest leads would cost too much.
    leads = LEADS[LEADS <= 2048]
    # How many rows after its origin the first state of a forecast is.
    shift: ClassVar[int]
    relifting: Relifting

    @abstractmethod
    def starts(self, x: Array, u: Array, states: Array) -> tuple[Array, Array]:
        """The map's and the linear first states, from the last ``len(states)`` rows."""

    @property
    @abstractmethod
    def guard(self) -> Guard: ...

    @cached_property
    def pod(self) -> POD | None:
        return leading_pod(self.observables)

    def _measured(self, outputs: Array) -> Array:
        """The measured states, from the map's outputs."""
        rows, pod = outputs * self.relifting.scale + self.relifting.centre, self.pod
        if pod is None:
            return rows
        return np.asarray(rows @ pod.modes_.T + (0 if pod.mean_ is None else pod.mean_))

    def _unit_outputs(self, matrix: Array) -> Array:
        """Turn changes of the measured states into those of the map's outputs."""
        return (
            matrix if self.pod is None else matrix @ self.pod.modes_
        ) / self.relifting.scale

    @property
    def _rest(self) -> Array:
        """The map's outputs at the linear model's operating point."""
        rest = coefficients(self.pod, self.x_offset[None])[0]
        return (rest - self.relifting.centre) / self.relifting.scale

    def unit_inputs(self, u: Array) -> Array:
        if np.iscomplexobj(u):
            raise ValueError("u is complex, but a relifted model takes real data.")
        return (u - self.relifting.input_centre) / self.relifting.input_scale

    def _affine(self, matrix: Array) -> Array:
        """From ``[unit inputs, 1]`` to ``matrix`` times the inputs' deviations."""
        parts = self.relifting
        level = matrix @ (parts.input_centre - self.u_offset)
        return np.vstack([(matrix * parts.input_scale).T, level])

    def _linear_step(self) -> Array:
        flow, dt = self.flow, np.array([self.system.dt])
        K, G = np.hsplit(transitions(flow.A, flow.B, dt, False)[0], [len(flow.A)])
        return np.vstack([K.T, self._affine(G)])

    def _roll(
        self, starts: tuple[Array, Array], u: Array, spans: Array, leads: Array
    ) -> tuple[Array, Array]:
        """Forecast from each origin's span of ``u``, and flag the linear rows."""
        inputs, first = self.unit_inputs(u), spans + np.array([self.shift, 0])
        # A state's own row is read before it steps, so the step before made it.
        wanted = np.union1d(leads - self.shift, leads - 1)
        outputs, left = self.guard.roll(*starts, inputs, first, wanted)
        own, made = (np.searchsorted(wanted, leads - k) for k in (self.shift, 1))
        return self._measured(outputs[:, own]), left[:, made]

    def _ticks(self, durations: Array) -> Array:
        counts = whole_steps(np.r_[0, durations.cumsum()], self.system.dt)
        if not counts.all():
            show = self.schema.duration
            raise ValueError(
                f"A relifted model works in even steps of {show(self.system.dt)}, and "
                f"cannot take one of {show(durations[counts.argmin()])}. Use those "
                "times, or relift=False."
            )
        return counts

    def roll_out(self, past: Series) -> Prediction:
        row, state, _ = origin = self.origin(past)
        require_finite(state, "The dictionary at the start")
        u, counts = self.inputs_from(past, row), self._ticks(np.diff(past.times[row:]))
        require_steps(int(counts.sum()), max(self.sizes[1], len(self.relifting.centre)))
        leads = counts.cumsum()[len(past.x) - row - 1 :]
        u = u.repeat(np.r_[counts, 1], 0)
        starts = self.starts(past.x[: row + 1], past.u[: row + 1], state[None])
        values, left = self._roll(starts, u, np.array([[0, len(u)]]), leads)
        return Prediction(values[0], self, origin, leads * self.system.dt, left[0])

    def step(self, x: Array, u: Array, durations: Array | None = None) -> Array:
        starts = self.starts(x, u[:-1], self.states(x, u[:-1]))
        rows = np.arange(self.lag, len(x))
        return self._roll(starts, u, np.c_[rows, rows + 2], np.array([1]))[0][:, 0]

    def errors(self, runs: list[Run], probes: list[Probe]) -> list[Array]:
        starts, spans, offset = [], [], 0
        for run, probe in zip(runs, probes, strict=True):
            known = run.rows(0, probe.origins[-1] + self.lag + 1)
            both = self.starts(known.x, known.u, self.states(known.x, known.u))
            starts.append([part[probe.origins] for part in both])
            rows, offset = offset + self.lag + probe.origins, offset + len(run)
            spans.append(np.c_[rows, np.full(len(rows), offset)])
        first, lifted = (np.vstack(part) for part in zip(*starts, strict=True))
        leads = max((p.leads for p in probes), key=len)
        u = np.vstack([r.u for r in runs])
        values = self._roll((first, lifted), u, np.vstack(spans), leads)[0]
        parts = np.split(values, np.cumsum([len(span) for span in spans[:-1]]))
        return [
            run.x[self.lag + 1 :][probe.rows] - part[:, : len(probe.leads)]
            for run, probe, part in zip(runs, probes, parts, strict=True)
        ]


class ReliftedStates(_Relifted, LiftedModel):
    """The map's state is the last measured rows, or their POD coefficients."""

    shift = 0

    def starts(self, x: Array, u: Array, states: Array) -> tuple[Array, Array]:
        if np.iscomplexobj(x):
            raise ValueError("x is complex, but a relifted model takes real data.")
        rows = coefficients(self.pod, x[len(x) - len(states) - self.lag :])
        rows = (rows - self.relifting.centre) / self.relifting.scale
        return in_windows(rows, self.lag), self.flow.in_basis(states)

    @cached_property
    def guard(self) -> Guard:
        parts = self.relifting
        ur = self.fitted.solution.ur
        width = len(self.relifting.centre)
        assert isinstance(parts.step, Increments)
        features = unit_dictionary(
            self.observables, parts.centre, parts.scale, parts.region.states
        )
        into = self.flow.in_basis(ur.conj())
        level = 0 if self.point is None else self.point.lifted
        out, rest = self._unit_outputs(self.flow.basis.T @ self.C.T), self._rest

        def fallback(_: Array, later: Array, states: Array, u: Array) -> Array:
            newest = (later @ out).real + rest
            return np.concatenate(
                [states[:, width:], newest, states[:, -width:]], axis=1
            )

        def lift(states: Array) -> Array:
            return np.asarray((features(states) - level) @ into)

        step = replace(parts.step, dictionary=features)
        return Guard(step, parts.region, lift, self._linear_step(), fallback)


class ReliftedHistory(_Relifted, HistoryModel):
    """The map's state is a reduction of the one that ``History`` predicts next.

    Its estimate at the last row would not do: a fast mode's is huge there.
    """

    shift, settles = 1, True

    def starts(self, x: Array, u: Array, states: Array) -> tuple[Array, Array]:
        later = self.advanced(states, u[len(u) - len(states) :])
        into = np.asarray(self.relifting.into)
        return later @ into[:-1] + into[-1], self.flow.in_basis(later)

    @cached_property
    def guard(self) -> Guard:
        parts, basis = self.relifting, self.flow.basis
        into, out = np.asarray(parts.into), self.flow.in_basis(np.asarray(parts.out))
        onto, shapes = basis.T @ into[:-1], self._unit_outputs(basis.T @ self.C.T)
        direct = self._unit_outputs(self._affine(self.D))
        direct[-1] += self._rest

        def fallback(now: Array, later: Array, _: Array, u: Array) -> Array:
            outputs = (now @ shapes).real + u @ direct[:-1] + direct[-1]
            return np.concatenate([(later @ onto).real + into[-1], outputs], axis=1)

        def lift(states: Array) -> Array:
            return states @ out[:-1] + out[-1]

        return Guard(parts.step, parts.region, lift, self._linear_step(), fallback)


def relifted(model: Trained, relifting: Relifting | None) -> Trained:
    """The same linear model, with this nonlinear part or with none."""
    kind = kind_of(model.observables)
    if relifting is not None:
        kind = ReliftedHistory if kind.estimates_state else ReliftedStates
    parts = model.fitted, model.schema, model.point, model.evidence
    return kind(model.observables, *parts, relifting, model.repair, model.shorter)
