"""A linear system with bounded functions of its own state fed back into it.

This is the structure of a Lur'e system, or a nonlinear LFR: a linear block in a loop
with a static nonlinearity, here one layer of Gaussian ridge functions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
from torch import Tensor

from ...core.arrays import Array, column_norms
from ...core.lowrank import compress_rows
from ...core.saving.declarations import Invalid, Shape, saved_part
from .refinement import add_weight_jacobian

# How many of the leading states may have their linear effect corrected too.
_MOST_CORRECTED = 10
# By default there are as many bumps, within these limits, as fit in the parameters.
_MOST_BUMPS, _LEAST_BUMPS, _PARAMETERS = 10, 4, 400
_N_ARGUMENTS, _N_RESULTS = "1 + n_inputs + n_map_states", "n_map_states + n_map_outputs"
DEFAULT_WIDTH = 1.0


@saved_part("Feedback")
@dataclass(frozen=True)
class Feedback:
    """A ``StepMap`` of ``r = [1, inputs, state]``, with Gaussian bumps along lines.

    Its result is ``base @ r + weights @ [exp(-(directions @ r)^2 / 2), r[:k]]``.

    Attributes:
        base: The linear model, which stays fixed; shape (order + n, len(r)).
        weights: Shape (order + n, n_bumps + k). The last k columns correct ``base``.
        directions: Shape (n_bumps, len(r)).
    """

    base: Annotated[Array, Shape(_N_RESULTS, _N_ARGUMENTS)]
    weights: Annotated[Array, Shape(_N_RESULTS, None)]
    directions: Annotated[Array, Shape(None, _N_ARGUMENTS)]

    def check_loaded(self) -> None:
        """Refuse weights that do not match the bumps."""
        if not 0 <= self.weights.shape[1] - len(self.directions) <= self.base.shape[1]:
            raise Invalid(
                "weights", "as wide as the directions and some of their columns"
            )

    @classmethod
    def around(
        cls,
        base: Array,
        importance: Array,
        n_bumps: int | None,
        width: float,
        seed: int,
    ) -> "Feedback":
        """Start from the linear ``base``, with idle bumps along random directions.

        Args:
            importance: For each state, from 0 to 1. The directions favour high ones.
            n_bumps: None takes as many as can be fitted quickly.
            width: That of a bump, in standard deviations of the state.
        """
        n_rows, n_columns = base.shape
        n_inputs = n_columns - len(importance) - 1
        n_linear = min(n_columns, 1 + n_inputs + _MOST_CORRECTED)
        affordable = (_PARAMETERS - n_rows * n_linear) // (n_rows + n_columns)
        n_bumps = n_bumps or int(np.clip(affordable, _LEAST_BUMPS, _MOST_BUMPS))
        directions = np.random.default_rng(seed).normal(size=(n_bumps, n_columns))
        slopes = directions[:, 1:]
        slopes *= np.sqrt(np.r_[np.full(n_inputs, 0.25), importance])
        slopes /= width * np.linalg.norm(slopes, axis=1, keepdims=True)
        return cls(base, np.zeros((n_rows, n_bumps + n_linear)), directions)

    @property
    def parameters(self) -> Array:
        return np.r_[self.weights.ravel(), self.directions.ravel()]

    def with_parameters(self, parameters: Array) -> "Feedback":
        weights, directions = np.split(parameters, [self.weights.size])
        return replace(
            self,
            weights=weights.reshape(self.weights.shape),
            directions=directions.reshape(self.directions.shape),
        )

    def _terms(self, states: Array, u: Array) -> tuple[Array, Array, Array]:
        """The rows ``r``, their projections, and what the weights apply to."""
        rows = np.concatenate([np.ones((*u.shape[:-1], 1)), u, states], axis=-1)
        along = rows @ self.directions.T
        linear = rows[..., : self.weights.shape[1] - len(self.directions)]
        return (
            rows,
            along,
            np.concatenate([np.exp(along * along / -2), linear], axis=-1),
        )

    def __call__(self, states: Array, u: Array) -> Array:
        rows, _, terms = self._terms(states, u)
        return rows @ self.base.T + terms @ self.weights.T

    def derivatives(
        self, states: Array, u: Array, tensor: Callable[[Array], Tensor]
    ) -> Iterator[tuple[Tensor, Callable[[Tensor], None]]]:
        """Yield the exact Jacobians of each time, as ``StepMap`` describes."""
        (rows, along, terms), count = self._terms(states, u), len(self.directions)
        linear, first = self.base.copy(), 1 + u.shape[-1]
        linear[:, : terms.shape[-1] - count] += self.weights[:, count:]
        # How the results answer each projection, by time and window.
        gains = self.weights[:, :count] * (-along * terms[..., :count])[..., None, :]
        in_state = linear[:, first:] + gains @ self.directions[:, first:]

        def add(row: Tensor, term: Tensor, gain: Tensor, total: Tensor) -> None:
            add_weight_jacobian(total[..., : self.weights.size], term)
            by_bump = total[..., self.weights.size :].unflatten(2, (count, -1))
            by_bump.addcmul_(gain[..., None], row[:, None, None])

        for jacobian, *parts in zip(
            *map(tensor, (in_state, rows, terms, gains)), strict=True
        ):
            yield jacobian, partial(add, *parts)


def balanced_truncation(
    K: Array, C: Array, states: Array, most: int
) -> tuple[Array, Array, Array]:
    """Reduce a system to the directions that both vary and show in its outputs.

    The covariance of the states stands for the controllability Gramian. The states are
    whitened by it, and turned to the principal axes of the observability Gramian.

    Args:
        K, C: The step matrix (r, r) and the output matrix (n, r).
        states: Centred states from the data, shape (N, r).
        most: The largest order to keep.

    Returns:
        The maps into the new coordinates (order, r) and out of them (r, order), and
        the Hankel singular values over the largest, shape (order,).
    """
    sizes = column_norms(states)
    _, values, axes = np.linalg.svd(compress_rows(states / sizes), full_matrices=False)
    # If nothing moves, or nothing that the outputs see, one idle state remains.
    idle = np.zeros((1, len(K))), np.zeros((len(K), 1)), np.ones(1)
    if not (kept := values > 1e-6 * values[0]).any():
        return idle
    values, axes = values[kept] / np.sqrt(len(states)), axes[kept]
    into, out = axes / values[:, None] / sizes, (axes * values[:, None] * sizes).T
    seen, power = C, K
    for _ in range(7):  # over 128 steps
        seen, power = compress_rows(np.vstack([seen, seen @ power])), power @ power
    _, shown, turn = np.linalg.svd(seen @ out, full_matrices=False)
    if not shown[0] > 0:
        return idle
    turn = turn[: min(most, int((shown > 1e-3 * shown[0]).sum()))]
    return turn @ into, out @ turn.T, shown[: len(turn)] / shown[0]
