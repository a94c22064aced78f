"""Forecasts by the flow of a vector field, at any times, under the guard."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.messages import warn
from ...core.model import Model
from ...kind import PartReader
from ..dynamics import GuardedStates
from ..guard import Guard
from ..windowed import window_function
from .field import VectorField

# The linear model's steps are exact to this many binary digits of ``dt``.
_TICKS_PER_STEP = 2**30
# From one time to the next, the law is followed for at most this many guarded steps.
_MOST_STEPS_BETWEEN_TIMES = 2**15
# How many draws of the weights show their uncertainty, and for how many steps.
_N_DRAWS, _MOST_DRAWN_STEPS = 24, 2048


class GuardedFlow(GuardedStates):
    """Steps a ``VectorField`` by the Runge-Kutta method, over steps of any length.

    The guard sees the flow over one step as a map, with the step's length as one more
    input.
    """

    needs_even_steps = False
    sort, step_type = "flow", VectorField

    @classmethod
    def restore(cls, model: Model, read: PartReader, **sizes: int) -> Model:
        """This also checks that the field has a weight for each of its features."""
        model = super().restore(model, read, **sizes)
        field = model.saved_parts()["relifting"].step
        allowed = [len(field.centres)] if len(field.centres) else [0, len(model.fit.ur)]
        if len(field.weights) - len(field.exponents) not in allowed:
            raise ValueError(
                "model.relifting.step.weights must have a row per feature."
            )
        if np.count_nonzero(field.weights) != len(field.covariance_factor):
            raise ValueError(
                "model.relifting.step.covariance_factor must have a row for each "
                "weight that is not zero."
            )
        return model

    @cached_property
    def field(self) -> VectorField:
        """The vector field, with the observables as its dictionary if it uses them."""
        field = self.relifting.step
        assert isinstance(field, VectorField)
        if len(field.weights) == len(field.exponents) + len(field.centres):
            return field
        function = window_function(self.observables)[1]
        return replace(field, dictionary=lambda states: function(states[:, None]))

    def rate(self, states: Array, u: Array) -> Array:
        return self.field.rate(states, u)

    @cached_property
    def guard(self) -> Guard:
        outputs, inputs = self.relifting.outputs, self.relifting.inputs

        def step(states: Array, u: Array) -> Array:
            held = inputs.invert(u[:, :-1])
            later = self.field.step(outputs.invert(states), held, u[:, -1])
            return np.concatenate([outputs.apply(later), states], axis=1)

        region = self.relifting.region
        any_length = np.array([[0], [np.inf]])
        region = replace(region, inputs=np.hstack([region.inputs, any_length]))
        return self.make_guard(step, region)

    def _guard_inputs(self, u: Array, durations: Array | None) -> Array:
        """Rows of the standardised inputs, and last the time for which they hold."""
        lengths = (
            np.full(len(u), self.linear.system.dt) if durations is None else durations
        )
        return np.column_stack([super()._guard_inputs(u, None), lengths])

    @cached_property
    def _doubling_maps(self) -> dict[int, tuple[Array, Array]]:
        """The linear steps of ``2**key`` ticks that have been needed so far."""
        return {}

    def _advance(self, lifted: Array, u: Array) -> Array:
        """Advance the linear states by their own durations, the last column of ``u``.

        An exponential for each row would cost the cube of the order. So a duration is
        split by its binary digits, into steps whose matrices are computed once.
        """
        simulator, tick = self.linear.simulator, self.linear.system.dt / _TICKS_PER_STEP
        ticks = np.round(np.minimum(u[:, -1] / tick, 2.0**62)).astype(np.int64)
        lifted = lifted.astype(np.result_type(lifted, simulator.A, simulator.B))
        digits, known = int(np.bitwise_or.reduce(ticks)), self._doubling_maps
        for digit in (k for k in range(digits.bit_length()) if digits >> k & 1):
            if digit not in known:
                known[digit] = self.discretise(tick * 2.0**digit)
            (of_state, of_inputs), rows = known[digit], (ticks >> digit & 1) > 0
            forced = u[rows, :-1] @ of_inputs[:-1] + of_inputs[-1]
            lifted[rows] = lifted[rows] @ of_state + forced
        return lifted

    def _subdivide(self, times: Array) -> tuple[Array, Array]:
        """Split long steps, so that the guard looks at the state about once a row."""
        unit, lengths = max(self.linear.system.dt, self.field.max_step), np.diff(times)
        longest = unit * _MOST_STEPS_BETWEEN_TIMES
        if (lengths > longest).any():
            show = self.schema.duration
            warn(
                f"Two times lie {show(lengths.max())} apart, and the law is followed "
                f"for only {show(longest)} of that. The result holds if the state has "
                "settled by then. If not, give times in between."
            )
        lengths = np.minimum(lengths, longest)
        counts = np.maximum(np.round(lengths / unit), 1).astype(int)
        return counts, lengths / counts

    def _law_deviation(self, state: Array, inputs: Array, leads: Array) -> Array:
        """The spread of forecasts whose weights are drawn from their posterior.

        The draws are kept within the region. Far ahead, the spread stays as it last
        was.
        """
        region, outputs = self.relifting.region, self.relifting.outputs
        low, high = outputs.invert(region.states)
        held = self.relifting.inputs.invert(inputs[:, :-1].clip(*region.inputs))
        draws, n_steps = self.field.sample(_N_DRAWS), min(leads[-1], _MOST_DRAWN_STEPS)
        states = np.tile(outputs.invert(state).clip(low, high), (_N_DRAWS, 1))
        spread = np.zeros((n_steps + 1, len(low)))
        for k in range(n_steps):
            states = np.fmin(
                np.fmax(draws.step(states, held[k], inputs[k, -1]), low), high
            )
            spread[k + 1] = states.std(axis=0)
        spread[-1] = spread[-1] if leads[-1] == n_steps else spread.max(axis=0)
        return np.asarray(spread[np.minimum(leads, n_steps)] / outputs.scale)
