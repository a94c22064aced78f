"""Step a nonlinear map inside a bounded region, and the certified flow elsewhere.

docs/guarantee.md proves that the result is bounded for all time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..core.arrays import Array
from ..core.saving.declarations import Shape, saved_part
from .maps.refinement import StepMap, simulate

# The region reaches this share of each column's range beyond the training data.
MARGIN = 0.25
# A lifted state may be this many times the largest in training, in the energy's norm.
REACH = 2.0
_CHUNK = 256


def box_around(rows: Array) -> Array:
    """The lower and the upper bounds of standardised rows, widened by the margin."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    margin = MARGIN * (high - low) + 1e-9
    return np.array([low - margin, high + margin])


def inside(box: Array, rows: Array) -> Array:
    """Which rows lie in a box; never those with a NaN."""
    return np.asarray(((box[0] <= rows) & (rows <= box[1])).all(axis=-1))


@saved_part("Region")
@dataclass(frozen=True)
class Region:
    """Boxes for a map's state, inputs and outputs; a ``radius`` for lifted states."""

    states: Annotated[Array, Shape(2, "n_map_states")]
    inputs: Annotated[Array, Shape(2, "n_inputs")]
    outputs: Annotated[Array, Shape(2, "n_map_outputs")]
    radius: float


@dataclass(frozen=True)
class Guard:
    """A step map beside its linear model, whose state is in the certificate's basis.

    Attributes:
        lift: From the map's states to the linear model's.
        linear: From ``[linear state, inputs, 1]`` to the next linear state.
        fallback: From the linear state now and next, the map's state and the inputs,
            to what the linear model gives in place of the map's result.
    """

    step: StepMap
    region: Region
    lift: Callable[[Array], Array]
    linear: Array
    fallback: Callable[[Array, Array, Array, Array], Array]

    def _advanced(self, lifted: Array, u: Array) -> Array:
        order = lifted.shape[1]
        return lifted @ self.linear[:order] + (
            u @ self.linear[order:-1] + self.linear[-1]
        )

    def _admitted(self, states: Array) -> tuple[Array, Array]:
        """The lifted states, and which are finite and within the radius."""
        lifted = self.lift(states)
        return lifted, np.linalg.norm(lifted, axis=1) <= self.region.radius

    def _guarded(self, states: Array, lifted: Array, u: Array) -> tuple[Array, ...]:
        """The outputs, which of them were linear, and the last two states."""
        region, order = self.region, states.shape[1]
        box = np.hstack([region.states, region.outputs])
        outputs, left, lifted = [], np.ones(u.shape[:2], bool), lifted.copy()
        for inputs, allowed, is_linear in zip(
            u, inside(region.inputs, u), left, strict=True
        ):
            if len(rows := np.flatnonzero(allowed & inside(region.states, states))):
                fresh, admitted = self._admitted(states[rows])
                lifted[rows[admitted]] = fresh[admitted]
                found = self.step(states[rows], inputs[rows])
                is_linear[rows] = ~(accepted := inside(box, found))
            later = self._advanced(lifted, inputs)
            both = self.fallback(lifted, later, states, inputs)
            if len(rows):
                both[rows[accepted]] = found[accepted]
            states, lifted = both[:, :order], later
            outputs.append(both[:, order:])
        return np.array(outputs), left, states, lifted

    def _chunk(
        self, states: Array, lifted: Array, u: Array, used: Array
    ) -> tuple[Array, ...]:
        """As ``_guarded``. Most forecasts never leave the region, so try that first."""
        region, count = self.region, len(states)
        outputs = np.empty((len(u), count, region.outputs.shape[1]))
        left = np.zeros(u.shape[:2], bool)
        end, lifted_end = states.copy(), lifted.copy()
        safe = inside(region.states, states) & (inside(region.inputs, u) | ~used).all(0)
        if len(rows := np.flatnonzero(safe)):
            path, outputs[:, rows] = simulate(self.step, states[rows], u[:, rows])
            stayed = inside(region.states, path[1:]) & inside(
                region.outputs, outputs[:, rows]
            )
            last, admitted = self._admitted(path[-2])
            safe[rows] = (stayed | ~used[:, rows]).all(axis=0) & (
                admitted | ~used[-1, rows]
            )
            end[rows], lifted_end[rows] = path[-1], self._advanced(last, u[-1, rows])
        if len(rows := np.flatnonzero(~safe)):
            redone = self._guarded(states[rows], lifted[rows], u[:, rows])
            outputs[:, rows], left[:, rows], end[rows], lifted_end[rows] = redone
        return outputs, left, end, lifted_end

    def roll(
        self, states: Array, lifted: Array, u: Array, spans: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """Follow each state over its own span ``[start, stop]`` of the rows of ``u``.

        Returns the outputs at the ``wanted`` steps, shape (state, step, output), and
        whether the linear model took each of those steps.
        """
        lengths = np.minimum(spans[:, 1] - spans[:, 0], wanted[-1] + 1)
        outputs = np.zeros((len(states), len(wanted), self.region.outputs.shape[1]))
        left, active = np.zeros(outputs.shape[:2], bool), np.arange(len(states))
        lifted = lifted.astype(np.result_type(lifted, self.linear))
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
