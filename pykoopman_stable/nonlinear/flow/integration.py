"""The classical Runge-Kutta method (RK4) on batches, with errors and derivatives.

Inputs are held over a step. States are (N, d), inputs (N, m) and step lengths (N,).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .features import Law

Rate = Callable[[Array, Array], Array]

# RK4's tableau: how far each stage looks along the last slope, and its weight.
_NODES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# An error below this share of a column's scale shows that RK4 is stable and converging
# at its order. Derivatives for Gauss-Newton need no more accuracy than that.
_RESOLVED = 2e-3
# RK4 is stable to 2.8 time constants. Up to this many it also damps a mode about right.
_STABLE_STEP = 1.5
# Refining a resolved step 16 times cuts its error 65,000 times, to a few 1e-8.
_MOST_REFINEMENT = 16
# Looking for overflow this seldom costs nothing, and still ends a hopeless step early.
_CHECK_EVERY = 16


def integrate_evenly(rate: Rate, x: Array, u: Array, dt: Array, count: int) -> Array:
    """The states after dt, with ``count`` equal substeps for every row."""
    h = dt[:, None] / count
    half, sixth = h / 2, h / 6
    for taken in range(1, count + 1):
        k1 = rate(x, u)
        k2 = rate(x + half * k1, u)
        k3 = rate(x + half * k2, u)
        k4 = rate(x + h * k3, u)
        x = x + sixth * (k1 + 2 * (k2 + k3) + k4)
        if taken % _CHECK_EVERY == 0 and not np.isfinite(x).all(axis=1).any():
            break
    return x


def integrate(rate: Rate, x: Array, u: Array, dt: Array, counts: Array) -> Array:
    """The states after dt, with ``counts`` (N,) equal substeps for each row."""
    distinct = sorted(set(counts.tolist()))
    if len(distinct) == 1:
        return integrate_evenly(rate, x, u, dt, distinct[0])
    x, h, taken = x.copy(), dt / counts, 0
    for count in distinct:
        rows, more = np.flatnonzero(counts >= count), count - taken
        x[rows] = integrate_evenly(rate, x[rows], u[rows], more * h[rows], more)
        taken = count
    return x


class ControlledStep(NamedTuple):
    """The result of a step with error control.

    Attributes:
        end: The states (N, d) after the step.
        coarse: The substeps (N,) that resolve it; 0 where no allowed number does.
        fine: The substeps (N,) that meet the tolerance.
    """

    end: Array
    coarse: Array
    fine: Array


def integrate_to_tolerance(
    law: Law,
    x: Array,
    u: Array,
    dt: Array,
    *,
    scale: Array,
    tolerance: Array,
    most_substeps: int,
) -> ControlledStep:
    """Step with error control by step doubling (Richardson's estimate).

    Each row starts from the fewest substeps that are stable: on a slow manifold, fewer
    can give the right state and yet a wrong derivative. They are doubled until two
    results nearly agree. The difference estimates the error, whose fourth-order decay
    gives the substeps for the tolerance.

    Args:
        law: The rate.
        x: The starts (N, d).
        u: The inputs (N, m).
        dt: The steps' lengths (N,).
        scale: The states' deviations (d,).
        tolerance: The error (d,) that a step may have.
        most_substeps: A row that needs more coarse substeps is left unresolved.
    """
    rate, end = law.rate, np.full_like(x, np.nan)
    coarse, fine = np.zeros((2, len(x)), dtype=int)
    stable = np.maximum(stiffness(law, x, u, dt, scale) / _STABLE_STEP, 1)
    first_doubling = np.ceil(np.log2(stable))
    rows = np.arange(0)
    for doubling in range(most_substeps.bit_length()):
        count, new = 2**doubling, np.flatnonzero(first_doubling == doubling)
        if len(new):
            end[new] = integrate_evenly(rate, x[new], u[new], dt[new], count)
            rows = np.concatenate([rows, new])
        if not len(rows):
            continue
        halved = integrate_evenly(rate, x[rows], u[rows], dt[rows], 2 * count)
        error = np.abs(halved - end[rows])
        end[rows] = halved
        resolved = (error <= _RESOLVED * scale).all(axis=1)
        refinement = (error[resolved] / tolerance).max(axis=1) ** 0.25
        coarse[rows[resolved]] = count
        fine[rows[resolved]] = np.ceil(count * refinement.clip(1, _MOST_REFINEMENT))
        rows = rows[~resolved]
    rows = np.flatnonzero(fine > 2 * coarse)
    end[rows] = integrate(rate, x[rows], u[rows], dt[rows], fine[rows])
    return ControlledStep(end, coarse, fine)


def stiffness(law: Law, x: Array, u: Array, dt: Array, scale: Array) -> Array:
    """Each step's length (N,) in time constants of the fastest mode at its start.

    That is the spectral radius of ``A = dt f_x``. Gelfand's formula bounds it closely
    by ``|A^4|^(1/4)``, which is far cheaper than N eigenvalue problems. The states are
    measured in their deviations ``scale`` (d,).
    """
    jacobian = law.rate_and_jacobian(x, u)[1][:, :, : x.shape[1]]
    matrix = dt[:, None, None] * jacobian * (scale / scale[:, None])
    square = matrix @ matrix
    return np.linalg.norm(square @ square, axis=(1, 2)) ** 0.25


class Adjoint(NamedTuple):
    """How the end of a step depends on its start, and on the rate at its S stages.

    Attributes:
        transition: The derivative (N, d, d) of the end by the start.
        points: The states (N, S, d) at which the stages evaluate the rate.
        rates: The rates (N, S, d) there.
        influence: The derivative (N, S, d, d) of the end by each of those rates.
    """

    transition: Array
    points: Array
    rates: Array
    influence: Array


def adjoint(law: Law, x: Array, u: Array, dt: Array, count: int) -> Adjoint:
    """Differentiate ``count`` substeps in reverse mode (the discrete adjoint).

    The result does not involve the weights. So one pass serves any set of features: the
    end's derivative by a weight is the sum of the influences times its feature.
    """
    n_rows, n_states = x.shape
    h = (dt / count)[:, None]
    points, rates, jacobians = [], [], []
    for _ in range(count):
        slope, start = np.zeros_like(x), x
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            points.append(start + node * h * slope)
            slope, jacobian = law.rate_and_jacobian(points[-1], u)
            rates.append(slope)
            jacobians.append(jacobian[:, :, :n_states])
            x = x + weight * h * slope

    h = h[:, :, None]
    influence = np.empty((n_rows, len(points), n_states, n_states))
    transition = np.tile(np.eye(n_states), (n_rows, 1, 1))
    for _ in range(count):
        by_end, by_next_stage = h * transition, np.zeros_like(transition)
        for node, weight in zip(_NODES[::-1], _WEIGHTS[::-1], strict=True):
            by_rate = weight * by_end + by_next_stage
            influence[:, len(jacobians) - 1] = by_rate
            by_point = by_rate @ jacobians.pop()
            by_next_stage = node * h * by_point
            transition = transition + by_point
    return Adjoint(transition, np.stack(points, 1), np.stack(rates, 1), influence)


def step_jacobian(law: Law, x: Array, u: Array, dt: Array, counts: Array) -> Array:
    """The derivative (N, d, d + m) of ``integrate`` by [x, u], in forward mode.

    RK4 on the variational equation ``D' = f_x D + [0, f_u]`` is exactly the derivative
    of RK4 on the states.
    """
    n_rows, n_states = x.shape
    shape = (n_states, n_states + u.shape[1])

    def joint_rate(joint: Array, inputs: Array) -> Array:
        rate, jacobian = law.rate_and_jacobian(joint[:, :n_states], inputs)
        change = jacobian[:, :, :n_states] @ joint[:, n_states:].reshape(-1, *shape)
        change[:, :, n_states:] += jacobian[:, :, n_states:]
        return np.concatenate([rate, change.reshape(len(joint), -1)], axis=1)

    identity = np.tile(np.eye(*shape).ravel(), (n_rows, 1))
    end = integrate(joint_rate, np.concatenate([x, identity], axis=1), u, dt, counts)
    return end[:, n_states:].reshape(n_rows, *shape)
