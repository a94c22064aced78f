"""Dynamics that step a nonlinear map under a guard, beside the linear model."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar

import numpy as np

from ..core.arrays import Array
from ..core.interfaces import Dynamics, Rollout, Start
from ..core.linear import LinearDynamics
from ..core.model import Model
from ..core.probes import LEADS, Probe
from ..core.propagation import transition_matrices
from ..core.runs import Run, require_steps, whole_steps
from ..core.saving.declarations import Inline, Invalid, Scope, Shape, saved_part
from ..core.scaling import Scaling
from ..core.schema import Schema
from ..kind import PartReader
from ..observables.dictionaries import get_lag
from ..observables.pod import POD, pod_coefficients, pod_states
from .flow.field import VectorField
from .guard import Guard, Region, Step
from .maps.feedback import Feedback
from .maps.increments import Increments
from .windowed import (
    count_map_outputs,
    delay_embed,
    leading_pod,
    standardised_dictionary,
)


@saved_part("Relifting")
@dataclass(frozen=True)
class Relifting:
    """A nonlinear law, and the region in which it is used.

    Any finite region keeps the forecasts bounded, whatever the law is.

    Attributes:
        region: In standardised units.
        step: A map in those units, or a vector field in the data's own.
        outputs: Standardises the measured states, or their POD coefficients.
        inputs: Standardises the inputs.
        into, out: With a ``History``, the maps from the row ``[linear state, 1]``
            to the map's state, and from ``[map's state, 1]`` back.
    """

    region: Region
    step: Increments | Feedback | VectorField
    outputs: Annotated[Scaling, Inline(), Scope(n_columns="n_map_outputs")]
    inputs: Annotated[Scaling, Inline("input_"), Scope(n_columns="n_inputs")]
    into: Annotated[Array | None, Shape("order + 1", "n_map_states")] = None
    out: Annotated[Array | None, Shape("n_map_states + 1", "order")] = None

    def check_loaded(self) -> None:
        if isinstance(self.step, Feedback):
            if self.into is None or self.out is None:
                raise Invalid("into" if self.into is None else "out", "a matrix")
        elif not 0 <= self.region.radius < np.inf:
            raise Invalid("region", "one whose radius is finite, and 0 or more")
        elif isinstance(self.step, VectorField):
            if self.region.states.shape != self.region.outputs.shape:
                raise Invalid("step", "a map, for a state that has delays")
        elif not self.step.takes_states_of(self.region.states.shape[1]):
            raise Invalid("step", "one with as many weights as terms")


@dataclass(frozen=True)
class Guarded(Dynamics):
    """Steps the map inside its region, and the ``linear`` model elsewhere.

    The map's state at a row gives the outputs there, and the state at the next row. A
    subclass says what that state is.

    Attributes:
        shift: How many rows after its origin the first state of a forecast is.
        step_type: The class of the law that it steps.
        sort: Its name in a report: ``"map"`` or ``"flow"``.
    """

    # Each origin is stepped on its own, so the longest leads would cost too much.
    leads = LEADS[LEADS <= 2048]
    needs_even_steps = True
    sort: ClassVar[str] = "map"
    shift: ClassVar[int]
    step_type: ClassVar[type]

    linear: LinearDynamics
    observables: Any
    schema: Schema
    relifting: Relifting

    @classmethod
    def add_to(cls, model: Model, relifting: Relifting) -> Model:
        """The linear ``model``, with these dynamics in place of its own."""
        dynamics = cls(model.linear, model.observables, model.schema, relifting)
        model = model.with_report(relifted=True, dynamics=cls.sort)
        return replace(model, dynamics=dynamics.around(model.linear))

    @classmethod
    def restore(cls, model: Model, read: PartReader, **sizes: int) -> Model:
        """Add the saved law to a linear model whose report says that it has one."""
        if model.report.dynamics == "linear":
            return model
        relifting = read(
            "relifting",
            Relifting,
            n_map_outputs=count_map_outputs(model.observables),
            n_inputs=model.sizes.n_inputs,
            n_lifted=len(model.fit.ur),
            order=model.sizes.order,
            **sizes,
        )
        if relifting is None or not isinstance(relifting.step, cls.step_type):
            raise ValueError("model.relifting must hold a step map of its observables.")
        return cls.add_to(model, relifting)

    @abstractmethod
    def map_states(self, start: Start) -> Array:
        """The map's first state for each of the start's, shape (k, n_map_states)."""

    def linear_states(self, start: Start) -> Array:
        """The linear states at the same rows, in the certificate's basis."""
        simulator = self.linear.simulator
        states = simulator.in_basis(start.states)
        return states.astype(np.result_type(states, simulator.A, simulator.B))

    @property
    @abstractmethod
    def guard(self) -> Guard:
        """The map, with the ways from its state to the linear one and back."""

    @cached_property
    def pod(self) -> POD | None:
        """The ``POD`` whose coefficients are the map's outputs, if any."""
        return leading_pod(self.observables)

    def _to_user(self, outputs: Array) -> Array:
        """The measured states, from the map's outputs."""
        return pod_states(self.pod, self.relifting.outputs.invert(outputs))

    def deviations_to_user(self, deviations: Array) -> Array:
        """Those of the measured states, from independent ones of the map's outputs."""
        deviations = deviations * self.relifting.outputs.scale
        if self.pod is None:
            return deviations
        return np.asarray(np.sqrt(deviations**2 @ self.pod.modes_.T**2))

    def _to_map(self, x: Array) -> Array:
        """The map's outputs, from rows of the measured states."""
        return self.relifting.outputs.apply(pod_coefficients(self.pod, x))

    def _changes_to_map(self, changes: Array) -> Array:
        """The same for rows of changes of the measured states."""
        changes = changes if self.pod is None else changes @ self.pod.modes_
        return changes / self.relifting.outputs.scale

    def _in_map_inputs(self, matrix: Array) -> Array:
        """Write ``matrix @ (u - u_offset)`` as ``[the map's inputs, 1] @ result``."""
        inputs = self.relifting.inputs
        level = matrix @ (inputs.centre - self.linear.u_offset)
        return np.vstack([(matrix * inputs.scale).T, level])

    def discretise(self, duration: float) -> tuple[Array, Array]:
        """The linear model's step, of a state and of ``[the map's inputs, 1]``."""
        simulator = self.linear.simulator
        step = transition_matrices(
            simulator.A, simulator.B, np.array([duration]), False
        )
        K, G = np.hsplit(step[0], [len(simulator.A)])
        return K.T, self._in_map_inputs(G)

    @cached_property
    def _linear_maps(self) -> tuple[Array, Array]:
        return self.discretise(self.linear.system.dt)

    def _advance(self, lifted: Array, u: Array) -> Array:
        """The linear states, in the certificate's basis, after a row of ``u`` each."""
        of_state, of_inputs = self._linear_maps
        return lifted @ of_state + (u @ of_inputs[:-1] + of_inputs[-1])

    def _guard_inputs(self, u: Array, durations: Array | None) -> Array:
        """The rows that the guard steps by, for inputs held over ``durations``."""
        if np.iscomplexobj(u):
            raise ValueError("u is complex, but a relifted model takes real data.")
        return self.relifting.inputs.apply(u)

    def _roll(
        self, first: tuple[Array, Array], inputs: Array, spans: Array, leads: Array
    ) -> tuple[Array, Array]:
        """Forecast from each of k states, over its own rows of the guard's ``inputs``.

        Args:
            first: The ``map_states`` and the ``linear_states``.
            spans: The row of each origin, and the end of its run; shape (k, 2).

        Returns:
            The map's outputs, shape (k, len(leads), n), and which of them are linear.
        """
        spans = spans + np.array([self.shift, 0])
        # A state's own row is read before it steps, so the step before made it.
        wanted = np.union1d(leads - self.shift, leads - 1)
        outputs, is_linear = self.guard.roll(*first, inputs, spans, wanted)
        own, made = (np.searchsorted(wanted, leads - k) for k in (self.shift, 1))
        return outputs[:, own], is_linear[:, made]

    def _subdivide(self, times: Array) -> tuple[Array, Array]:
        """How many steps lie between successive times, and how long those steps are.

        Raises:
            ValueError: If that is no whole number of a map's steps.
        """
        dt, show = self.linear.system.dt, self.schema.duration
        counts = whole_steps(times, dt)
        if not counts.all():
            raise ValueError(
                f"A relifted model works in even steps of {show(dt)}, and cannot take "
                f"one of {show(np.diff(times)[counts.argmin()])}. Use those times, or "
                "relift=False."
            )
        return counts, np.full(len(counts), dt)

    def step(self, start: Start, u: Array, durations: Array | None = None) -> Array:
        states, width = self.map_states(start), self.relifting.outputs.n_columns
        inputs = self._guard_inputs(u[self.shift :][: len(states)], durations)
        results = self.guard.step_once(
            states, partial(self.linear_states, start), inputs
        )
        # Without a shift, the next row's outputs are the end of the next state.
        stop = results.shape[1] if self.shift else states.shape[1]
        return self._to_user(results[:, stop - width : stop])

    def rollout(self, start: Start, u: Array, times: Array, first: int) -> Rollout:
        if not np.isfinite(start.states[0]).all():
            raise ValueError(
                "The observables are not finite at this start: it is so large that "
                "they overflow, or lies where they are not defined."
            )
        counts, lengths = self._subdivide(times)
        width = max(u.shape[1], self.relifting.outputs.n_columns)
        require_steps(int(counts.sum()), width)
        leads = counts.cumsum()[first - 1 :]
        inputs = self._guard_inputs(u, np.r_[lengths, 0]).repeat(np.r_[counts, 1], 0)
        states = self.map_states(start), self.linear_states(start)
        spans = np.array([[0, len(inputs)]])
        (outputs,), (is_linear,) = self._roll(states, inputs, spans, leads)

        def deviation() -> Array:
            with np.errstate(all="ignore"):
                unknown = self._law_deviation(states[0], inputs, leads)
                outside = self.guard.deviation_outside(
                    inputs[self.shift :], leads - self.shift, outputs, is_linear
                )
                return self.deviations_to_user(np.hypot(unknown, outside))

        elapsed = times[first:] - times[0]
        return Rollout(self._to_user(outputs), elapsed, is_linear, deviation)

    def _law_deviation(self, state: Array, inputs: Array, leads: Array) -> Array:
        """How much the map's outputs at ``leads`` vary with the law's uncertainty.

        A map has no posterior. Its refits to the folds show that on average.
        """
        return np.zeros((len(leads), 1))

    def errors(
        self, starts: list[Start], runs: list[Run], probes: list[Probe]
    ) -> list[Array]:
        """All the probes are stepped in one batch, on their runs end to end."""
        firsts, spans, offset = [], [], 0
        for start, run, probe in zip(starts, runs, probes, strict=True):
            both = self.map_states(start), self.linear_states(start)
            firsts.append([part[probe.origins] for part in both])
            rows, offset = offset + probe.origins, offset + len(run)
            spans.append(np.c_[rows, np.full(len(rows), offset)])
        states, lifted = (np.vstack(part) for part in zip(*firsts, strict=True))
        leads = max((probe.leads for probe in probes), key=len)
        u = np.vstack([run.u for run in runs])
        durations = np.concatenate([np.r_[np.diff(run.t), 0] for run in runs])
        inputs = self._guard_inputs(u, durations)
        outputs = self._roll((states, lifted), inputs, np.vstack(spans), leads)[0]
        values = self._to_user(outputs)
        parts = np.split(values, np.cumsum([len(span) for span in spans[:-1]]))
        return [
            run.x[1:][probe.rows] - part[:, : len(probe.leads)]
            for run, probe, part in zip(runs, probes, parts, strict=True)
        ]

    def around(self, linear: LinearDynamics) -> Dynamics:
        return replace(self, linear=linear)

    def saved_parts(self) -> dict[str, Any]:
        return {"relifting": self.relifting}


class GuardedStates(Guarded):
    """The map's state is the last measured rows, or their POD coefficients."""

    shift = 0

    def map_states(self, start: Start) -> Array:
        x, _, states = start
        if np.iscomplexobj(x):
            raise ValueError("x is complex, but a relifted model takes real data.")
        lag = get_lag(self.observables)
        return delay_embed(self._to_map(x[len(x) - len(states) - lag :]), lag)

    @cached_property
    def features(self) -> Callable[[Array], Array]:
        """The observables, as a function of rows of the map's states."""
        outputs, box = self.relifting.outputs, self.relifting.region.states
        return standardised_dictionary(self.observables, outputs, box)

    def make_guard(self, step: Step, region: Region) -> Guard:
        """Put ``step`` beside the linear model, whose outputs then join the state."""
        linear, simulator = self.linear, self.linear.simulator
        width = self.relifting.outputs.n_columns
        into = simulator.in_basis(linear.fit.ur.conj())
        level = 0 if linear.point is None else linear.point.lifted
        out = self._changes_to_map(simulator.basis.T @ linear.C.T)
        rest = self._to_map(linear.x_offset[None])[0]

        def fallback(_: Array, later: Array, states: Array, u: Array) -> Array:
            newest = (later @ out).real + rest
            return np.concatenate(
                [states[:, width:], newest, states[:, -width:]], axis=1
            )

        def lift(states: Array) -> Array:
            return np.asarray((self.features(states) - level) @ into)

        return Guard(step, region, lift, self._advance, fallback)

    @abstractmethod
    def rate(self, states: Array, u: Array) -> Array:
        """The law's rates, with no guard, in the units of the data; shape (k, d).

        ``states`` are single rows of the outputs, or of their POD coefficients.
        """


class GuardedIncrements(GuardedStates):
    """Steps a regression of the change from one row to the next."""

    step_type = Increments

    @cached_property
    def increments(self) -> Increments:
        """The map, with its dictionary."""
        assert isinstance(self.relifting.step, Increments)
        return replace(self.relifting.step, dictionary=self.features)

    @cached_property
    def guard(self) -> Guard:
        return self.make_guard(self.increments, self.relifting.region)

    def rate(self, states: Array, u: Array) -> Array:
        outputs, inputs = self.relifting.outputs, self.relifting.inputs
        changes = self.increments.changes(outputs.apply(states), inputs.apply(u))
        return changes * outputs.scale / self.linear.system.dt


class GuardedFeedback(Guarded):
    """The map's state is a reduction of the one that a ``History`` predicts next.

    Its estimate at the last row would not do: a fast mode's is huge there.
    """

    shift, step_type = 1, Feedback
    errors_fall_at_first = True

    def _predicted(self, start: Start) -> Array:
        """The linear states one row after the start's."""
        _, u, states = start
        return self.linear.next_states(states, u[len(u) - len(states) :])

    def map_states(self, start: Start) -> Array:
        into = np.asarray(self.relifting.into)
        return self._predicted(start) @ into[:-1] + into[-1]

    def linear_states(self, start: Start) -> Array:
        return super().linear_states(start._replace(states=self._predicted(start)))

    @cached_property
    def guard(self) -> Guard:
        relifting, linear = self.relifting, self.linear
        assert isinstance(relifting.step, Feedback)
        basis = linear.simulator.basis
        into = np.asarray(relifting.into)
        out = linear.simulator.in_basis(np.asarray(relifting.out))
        onto, shapes = basis.T @ into[:-1], self._changes_to_map(basis.T @ linear.C.T)
        direct = self._changes_to_map(self._in_map_inputs(linear.D))
        direct[-1] += self._to_map(linear.x_offset[None])[0]

        def fallback(now: Array, later: Array, _: Array, u: Array) -> Array:
            outputs = (now @ shapes).real + u @ direct[:-1] + direct[-1]
            return np.concatenate([(later @ onto).real + into[-1], outputs], axis=1)

        def lift(states: Array) -> Array:
            return states @ out[:-1] + out[-1]

        return Guard(relifting.step, relifting.region, lift, self._advance, fallback)
