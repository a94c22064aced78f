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

from ..core.arrays import Array, interpolate_rows
from ..core.model import Model
from ..core.runs import Record
from ..core.saving.declarations import Shape, saved_part

# From rows of states and of inputs to rows of results.
Step = Callable[[Array, Array], Array]
# The region reaches this share of each column's range beyond the training data.
MARGIN = 0.25
# A lifted state may be this many times the largest in training, in the energy's norm.
REACH = 2.0
# A forecast that leaves the region repeats at most this many steps.
_CHUNK = 256
# How many forecasts show how fast a state is forgotten, and how far they are followed.
_N_SCATTERED, _MOST_SCATTERED_STEPS = 16, 2048


def box_around(rows: Array) -> Array:
    """The lower and the upper bounds of standardised rows, widened by the margin."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    margin = MARGIN * (high - low) + 1e-9
    return np.array([low - margin, high + margin])


def scatter(box: Array, count: int) -> Array:
    """Spread ``count`` rows over a box without its margin, always in the same way."""
    shares = np.random.default_rng(0).uniform(size=(count, box.shape[1]))
    return np.asarray(box[0] + (box[1] - box[0]) * (MARGIN + shares) / (1 + 2 * MARGIN))


def lifted_radius(model: Model, record: Record) -> float:
    """How far from rest a lifted state may be, in the norm of the energy."""
    states = (model.states(run.x, run.u) for run in record.runs)
    inner = (model.linear.simulator.in_basis(rows) for rows in states)
    return REACH * max(float(np.linalg.norm(part, axis=1).max()) for part in inner)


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

    def deviation_outside(
        self, u: Array, leads: Array, outputs: Array, is_linear: Array
    ) -> Array:
        """Standard deviations for a forecast that left the region, like ``outputs``.

        No data shows how good the linear model is out there, so it is granted no skill:
        it may be off by the spread of the data, and by as far as it has strayed. Back
        inside, the state counts as unknown, until forecasts from all over the region
        have come together under the same inputs.

        Args:
            u: The inputs of each step, from the first.
            leads: The step before which each row of ``outputs`` lies.
            is_linear: Which of those rows the linear model gave.
        """
        deviation = np.zeros(outputs.shape)
        if not is_linear.any():
            return deviation
        edges = np.flatnonzero(np.diff(is_linear, prepend=False, append=False))
        exits, returns = edges[::2], edges[1::2]
        for left, back in zip(exits, returns, strict=True):
            strayed = np.maximum.accumulate(abs(outputs[left:back]), axis=0)
            deviation[left:back] = np.hypot(1, strayed)
        ends = np.r_[exits[1:], len(leads)]
        stays = [(a, b) for a, b in zip(returns, ends, strict=True) if b > a]
        if stays:
            back, end = max(stays, key=lambda stay: stay[1] - stay[0])
            ages, spread = self._forgetting(u[leads[back - 1] : leads[end - 1] + 1])
            for back, end in stays:
                age = leads[back:end] - leads[back - 1]
                deviation[back:end] = interpolate_rows(age, ages, spread)
        return deviation

    def _forgetting(self, u: Array) -> tuple[Array, Array]:
        """How far apart forecasts from all over the region are, under the inputs ``u``.

        Returns:
            Some numbers of steps, and the outputs' deviations after each.
        """
        states = scatter(self.region.states, _N_SCATTERED)
        lifted, admitted = self._admitted(states)
        lifted = np.where(admitted[:, None], lifted, 0)
        ages = np.unique(np.geomspace(1, min(len(u), _MOST_SCATTERED_STEPS), 32) // 1)
        ages = ages.astype(int) - 1
        spans = np.tile([0, len(u)], (len(states), 1))
        return ages, self.roll(states, lifted, u, spans, ages)[0].std(axis=0)
