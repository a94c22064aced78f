"""Step a nonlinear map inside a bounded region, and the certified flow elsewhere.

A forecast carries two states: the map's, and the lifted one of the linear model. Each
step does this:

1. If the map's state and the input lie in their boxes, that state is lifted, and
   replaces the lifted state unless it is too large.
2. The linear model advances the lifted state.
3. The map's result is taken if it lies in the box too, and else the linear model's.

docs/guarantee.md proves that the result is bounded for all time, whatever the map is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from ..core.arrays import Array
from ..core.saving.declarations import Shape, saved_part

# From rows of states and of inputs to rows of results.
Step = Callable[[Array, Array], Array]
# The region reaches this share of each column's range beyond the training data.
MARGIN = 0.25
# A lifted state may be this many times the largest in training, in the energy's norm.
REACH = 2.0
# A forecast that leaves the region repeats at most this many steps.
_CHUNK = 256


def box_around(rows: Array) -> Array:
    """The lower and the upper bounds of standardised rows, widened by the margin."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    margin = MARGIN * (high - low) + 1e-9
    return np.array([low - margin, high + margin])


def inside(box: Array, rows: Array) -> Array:
    """Which rows lie in a box; never those with a NaN."""
    return np.asarray(((box[0] <= rows) & (rows <= box[1])).all(axis=-1))


def simulate(step: Step, starts: Array, u: Array) -> tuple[Array, Array]:
    """Step states (k, order) under inputs (time, k, m), without a guard.

    Returns:
        The states, shape (time + 1, k, order), and the outputs, shape (time, k, n).
    """
    results, states, order = [], starts, starts.shape[1]
    for inputs in u:
        results.append(step(states, inputs))
        states = results[-1][:, :order]
    both = np.array(results)
    return np.concatenate([starts[None], both[..., :order]]), both[..., order:]


@saved_part("Region")
@dataclass(frozen=True)
class Region:
    """Where a nonlinear model is trusted, in its standardised units.

    Attributes:
        states, inputs, outputs: A row of lower bounds, and one of upper bounds.
        radius: The largest norm, in the energy, of a state that step 1 may lift.
    """

    states: Annotated[Array, Shape(2, "n_map_states")]
    inputs: Annotated[Array, Shape(2, "n_inputs")]
    outputs: Annotated[Array, Shape(2, "n_map_outputs")]
    radius: float


@dataclass(frozen=True)
class Guard:
    """A step map beside its linear model, whose state is in the certificate's basis.

    Attributes:
        step: From the map's states and the inputs to rows ``[next state, outputs]``.
        lift: From the map's states to the linear model's.
        advance: From the linear state and the inputs to the next linear state.
        fallback: From the linear state now and next, the map's state and the inputs,
            to what the linear model gives in place of the map's result.
    """

    step: Step
    region: Region
    lift: Callable[[Array], Array]
    advance: Step
    fallback: Callable[[Array, Array, Array, Array], Array]

    @cached_property
    def _result_box(self) -> Array:
        """The bounds of a row ``[next state, outputs]``."""
        return np.hstack([self.region.states, self.region.outputs])

    def _may_start(self, states: Array, u: Array) -> Array:
        """Which rows have both their state and their inputs in the region."""
        return inside(self.region.states, states) & inside(self.region.inputs, u)

    def _admitted(self, states: Array) -> tuple[Array, Array]:
        """The lifted states, and which are finite and within the radius."""
        lifted = self.lift(states)
        return lifted, np.linalg.norm(lifted, axis=1) <= self.region.radius

    def _checked_step(
        self, states: Array, lifted: Array, u: Array
    ) -> tuple[Array, Array, Array]:
        """Take the three steps of the guard, from k states.

        Returns:
            Rows of ``[next state, outputs]``, which of them the linear model gave, and
            the next linear states.
        """
        is_linear = np.ones(len(states), bool)
        rows = np.flatnonzero(self._may_start(states, u))
        if len(rows):
            fresh, admitted = self._admitted(states[rows])
            lifted = lifted.copy()
            lifted[rows[admitted]] = fresh[admitted]
        later = self.advance(lifted, u)
        results = self.fallback(lifted, later, states, u)
        if len(rows):
            found = self.step(states[rows], u[rows])
            accepted = inside(self._result_box, found)
            is_linear[rows] = ~accepted
            results[rows[accepted]] = found[accepted]
        return results, is_linear, later

    def _guarded(self, states: Array, lifted: Array, u: Array) -> tuple[Array, ...]:
        """Take a checked step for each time of ``u``, shape (time, k, m).

        Returns:
            The outputs (time, k, n), which of them the linear model gave (time, k), and
            the map's states and the linear ones after the last step.
        """
        order, outputs, left = states.shape[1], [], []
        for inputs in u:
            results, is_linear, lifted = self._checked_step(states, lifted, inputs)
            states = results[:, :order]
            outputs.append(results[:, order:])
            left.append(is_linear)
        return np.array(outputs), np.array(left), states, lifted

    def step_once(self, states: Array, lifted: Callable[[], Array], u: Array) -> Array:
        """Rows of ``[next state, outputs]``, after one guarded step.

        The linear states are only asked for if some row needs the linear model.
        """
        with np.errstate(all="ignore"):
            if self._may_start(states, u).all():
                results = self.step(states, u)
                if inside(self._result_box, results).all():
                    return results
            return self._checked_step(states, lifted(), u)[0]

    def _chunk(
        self, states: Array, lifted: Array, u: Array, used: Array
    ) -> tuple[Array, ...]:
        """Give the results of ``_guarded``, faster where no forecast leaves the region.

        Most never do. So the map first runs unchecked, and only those that left are
        stepped again. ``used``, shape (time, k), masks the steps that count.
        """
        region, count = self.region, len(states)
        outputs = np.empty((len(u), count, region.outputs.shape[1]))
        left = np.zeros(u.shape[:2], bool)
        end, lifted_end = states.copy(), lifted.copy()
        safe = inside(region.states, states) & (inside(region.inputs, u) | ~used).all(0)
        rows = np.flatnonzero(safe)
        if len(rows):
            path, outputs[:, rows] = simulate(self.step, states[rows], u[:, rows])
            stayed = inside(region.states, path[1:]) & inside(
                region.outputs, outputs[:, rows]
            )
            last, admitted = self._admitted(path[-2])
            safe[rows] = (stayed | ~used[:, rows]).all(axis=0) & (
                admitted | ~used[-1, rows]
            )
            end[rows], lifted_end[rows] = path[-1], self.advance(last, u[-1, rows])
        rows = np.flatnonzero(~safe)
        if len(rows):
            redone = self._guarded(states[rows], lifted[rows], u[:, rows])
            outputs[:, rows], left[:, rows], end[rows], lifted_end[rows] = redone
        return outputs, left, end, lifted_end

    def roll(
        self, states: Array, lifted: Array, u: Array, spans: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """Follow each of k states over its own span of the rows of ``u``.

        Args:
            states, lifted: The map's first states, and the linear model's.
            spans: Rows of ``[start, stop]``, shape (k, 2).
            wanted: The steps to keep, increasing from 0.

        Returns:
            The outputs before those steps, shape (k, len(wanted), n), and whether the
            linear model took each of the steps, shape (k, len(wanted)).
        """
        lengths = np.minimum(spans[:, 1] - spans[:, 0], wanted[-1] + 1)
        outputs = np.zeros((len(states), len(wanted), self.region.outputs.shape[1]))
        left, active = np.zeros(outputs.shape[:2], bool), np.arange(len(states))
        with np.errstate(all="ignore"):
            for first in range(0, lengths.max(), _CHUNK):
                going = lengths[active] > first
                active, states, lifted = active[going], states[going], lifted[going]
                steps = np.arange(first, min(first + _CHUNK, lengths.max()))[:, None]
                inputs = u[spans[active, 0] + np.minimum(steps, lengths[active] - 1)]
                found, linear, states, lifted = self._chunk(
                    states, lifted, inputs, steps < lengths[active]
                )
                places = slice(*np.searchsorted(wanted, [first, first + len(steps)]))
                kept = wanted[places] - first
                outputs[active, places] = found[kept].swapaxes(0, 1)
                left[active, places] = linear[kept].T
        return outputs, left
