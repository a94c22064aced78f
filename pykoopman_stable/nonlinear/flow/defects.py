"""The equations that tie the true states to the law, linearised about an estimate.

Row k has a block of b equations. The first d are the defects of multiple shooting,
``x[k + 1] - step(x[k])``. With measured rates, d more are ``x_dot[k] - f(x[k])``.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .features import Candidates, Law
from .integration import adjoint, integrate_to_tolerance
from .record import StackedRuns

# These reach modes about 50 times faster than the sampling. Data shows no faster ones.
MOST_SUBSTEPS = 32
# The stages' derivatives are stored, up to this many numbers (0.8 GB).
_MOST_STORED = 10**8
# An unresolved step counts as a miss of five deviations in each of its equations.
_UNRESOLVED_DEVIANCE = 25.0
# Features are evaluated in blocks of this many numbers, which stay in the cache.
_BLOCK_SIZE = 2**18


class Quadrature(NamedTuple):
    """How the rate enters d equations: as ``sum_s weights[:, s] @ f(points[:, s])``.

    Attributes:
        rows: The R rows whose equations these are.
        first: The place of the d equations in a row's block.
        points: States (R, S, d).
        weights: Matrices (R, S, d, d).
    """

    rows: Array
    first: int
    points: Array
    weights: Array


@dataclass(eq=False)
class Defects:
    """The equations, linearised about some states and a law.

    For changes dx of the states and df of the law, block k is::

        defect[k] + own[k] @ dx[k] + following[k] @ dx[k + 1] - quadrature(df)[k]

    The two derivatives make up a block-bidiagonal matrix, which is called G.

    Attributes:
        states: The point (N, d) of the linearisation.
        defect: The equations' residuals (N, b) there.
        explained: The quadrature (N, b) of the law itself.
        exposure: (N, b). An equation's noise has a variance in proportion to this: the
            step's length, 1 for a measured rate, and 0 where there is no equation.
        truncation: A known variance (N, b) that the integration rule adds.
        own: The derivatives (N, b, d) by the row's own state.
        following: The derivatives (N, b, d) by the next row's state.
        quadratures: The rules that together cover all equations.
        penalty: The deviance that is charged for the steps that were not resolved.
    """

    states: Array
    defect: Array
    explained: Array
    exposure: Array
    truncation: Array
    own: Array
    following: Array
    quadratures: list[Quadrature] = field(default_factory=list)
    penalty: float = 0.0

    def apply(self, change: Array) -> Array:
        """``G dx`` (N, b): what a change (N, d) of the states adds to the equations."""
        result = np.einsum("kbd,kd->kb", self.own, change)
        result[:-1] += np.einsum("kbd,kd->kb", self.following[:-1], change[1:])
        return result

    def apply_transposed(self, vectors: Array) -> Array:
        """``G^T v`` (N, n, d) for n vectors (N, n, b) over the equations."""
        result = vectors @ self.own
        result[1:] += vectors[:-1] @ self.following[:-1]
        return result

    def regressors(self, record: StackedRuns, candidates: Candidates) -> Array:
        """The quadrature of each candidate's feature: the rows of ``J^T``.

        Args:
            record: The data, for its inputs.
            candidates: The features, and the components that may use them.

        Returns:
            An array (n_weights, N b).
        """
        n_states, n_features = candidates.allowed.shape
        regressors = np.zeros((len(candidates.component), *self.defect.shape))
        bounds = np.searchsorted(candidates.component, np.arange(n_states + 1))
        for rows, first, points, weights in self.quadratures:
            n_stages = points.shape[1]
            n_rows = max(1, _BLOCK_SIZE // (n_stages * max(n_features, 1)))
            for start in range(0, len(rows), n_rows):
                block = slice(start, start + n_rows)
                inputs = np.repeat(record.u[rows[block]], n_stages, axis=0)
                values = candidates.features(
                    points[block].reshape(-1, n_states), inputs
                )
                values = values.reshape(
                    len(inputs) // n_stages, n_stages, n_features
                ).transpose(0, 2, 1)
                for component, direction in enumerate(candidates.mixing):
                    allowed = candidates.allowed[component]
                    used = values if allowed.all() else values[:, allowed]
                    effect = used @ np.tensordot(weights[block], direction, axes=1)
                    regressors[
                        bounds[component] : bounds[component + 1],
                        rows[block],
                        first : first + n_states,
                    ] = effect.transpose(1, 0, 2)
        return regressors.reshape(len(regressors), self.defect.size)


def collocation(record: StackedRuns, law: Law, states: Array) -> Defects:
    """The equations by the trapezoid rule, which no law can make overflow.

    The rule's error is about ``h^2 (x''[k + 1] - x''[k]) / 12`` (Euler-Maclaurin). It
    counts as noise, so that long or fast steps do not mislead the fit.

    Args:
        record: The data.
        law: The law to linearise about.
        states: The states (N, d) to linearise about.
    """
    equations = _rate_equations(record, law, states)
    rows, n_states = record.steps, record.n_states
    h, identity = record.dt[rows, None], np.eye(n_states)
    points = np.stack([states[rows], states[rows + 1]], axis=1)
    inputs = np.repeat(record.u[rows], 2, axis=0)
    rates, jacobians = law.rate_and_jacobian(points.reshape(-1, n_states), inputs)
    rates = rates.reshape(points.shape)
    jacobians = jacobians[:, :, :n_states].reshape(*points.shape, n_states)
    accelerations = np.einsum("ksij,ksj->ksi", jacobians, rates)

    block, half = (rows, slice(n_states)), h[:, :, None] / 2
    equations.explained[block] = h * rates.mean(axis=1)
    equations.defect[block] = points[:, 1] - points[:, 0] - equations.explained[block]
    equations.exposure[block] = h
    error = h**2 / 12 * (accelerations[:, 1] - accelerations[:, 0])
    equations.truncation[block] = error**2
    equations.own[block] = -identity - half * jacobians[:, 0]
    equations.following[block] = identity - half * jacobians[:, 1]
    weights = np.repeat((half * identity)[:, None], 2, axis=1)
    equations.quadratures.append(Quadrature(rows, 0, points, weights))
    return equations


def shooting(record: StackedRuns, law: Law, states: Array, tolerance: Array) -> Defects:
    """The equations of multiple shooting, with an RK4 step from every row.

    A step that cannot be resolved has no equation, as if its run were cut there.

    Args:
        record: The data.
        law: The law to linearise about.
        states: The states (N, d) to linearise about.
        tolerance: The error (d,) that the integration of a step may have.
    """
    equations = _rate_equations(record, law, states)
    steps, n_states = record.steps, record.n_states
    affordable = _MOST_STORED // (4 * len(states) * n_states**2)
    step = integrate_to_tolerance(
        law,
        states[steps],
        record.u[steps],
        record.dt[steps],
        scale=record.state_scale,
        tolerance=tolerance,
        most_substeps=min(MOST_SUBSTEPS, max(affordable, 1)),
    )
    counts = np.where(np.isfinite(step.end).all(axis=1), step.coarse, 0)
    equations.penalty = _UNRESOLVED_DEVIANCE * n_states * float(np.sum(counts == 0))
    for count in np.unique(counts[counts > 0]):
        rows = steps[counts == count]
        stages = adjoint(law, states[rows], record.u[rows], record.dt[rows], count)
        block = (rows, slice(n_states))
        equations.defect[block] = states[rows + 1] - step.end[counts == count]
        equations.explained[block] = np.einsum(
            "ksij,ksj->ki", stages.influence, stages.rates
        )
        equations.exposure[block] = record.dt[rows, None]
        equations.own[block] = -stages.transition
        equations.following[block] = np.eye(n_states)
        equations.quadratures.append(
            Quadrature(rows, 0, stages.points, stages.influence)
        )
    return equations


def _rate_equations(record: StackedRuns, law: Law, states: Array) -> Defects:
    """The equations of the measured rates, with room left for those of the steps."""
    n_rows, n_states = states.shape
    shape = (n_rows, record.block_size)
    equations = Defects(
        states=states,
        defect=np.zeros(shape),
        explained=np.zeros(shape),
        exposure=np.zeros(shape),
        truncation=np.zeros(shape),
        own=np.zeros((*shape, n_states)),
        following=np.zeros((*shape, n_states)),
    )
    if record.x_dot is not None:
        measured = np.isfinite(record.x_dot)
        rates, jacobians = law.rate_and_jacobian(states, record.u)
        equations.defect[:, n_states:] = np.where(measured, record.x_dot - rates, 0)
        equations.explained[:, n_states:] = measured * rates
        equations.exposure[:, n_states:] = measured
        equations.own[:, n_states:] = -jacobians[:, :, :n_states] * measured[:, :, None]
        weights = measured[:, None, :, None] * np.eye(n_states)
        equations.quadratures.append(
            Quadrature(np.arange(n_rows), n_states, states[:, None], weights)
        )
    return equations
