"""Exact discretisation and simulation of ``dx/dt = A x + B u``.

``A`` has shape (n, n) and ``B`` has shape (n, m). States are rows. The argument
``linear`` chooses a first-order hold, which joins the inputs by straight lines, in
place of a zero-order hold. The *drive* of a step is the input at its start, followed
under a first-order hold by the input's change over it.
"""

from typing import Any

import numpy as np
from scipy.linalg import expm

from .arrays import Array
from .checks import are_evenly_spaced

# Uneven steps each need a matrix, so they are taken in chunks of this many numbers.
_CHUNK_ENTRIES = 2**20


def scan_recurrence(maps: Any, states: Any) -> None:
    """Run ``states[j] += states[j - 1] @ maps[j]`` in place, as a parallel prefix scan.

    It takes a logarithmic number of batched products. Arrays and tensors both work.

    Args:
        maps: One matrix for all steps, shape (n, n), or a stack with one for each row.
        states: The initial state, and then the forcing of each step. On return it holds
            the state at each row.
    """
    paired = len(states) // 2 * 2
    if not paired:
        return
    first = second = rest = maps
    if maps.ndim > 2:
        first, second, rest = maps[0:paired:2], maps[1:paired:2], maps[2::2]
    states[1:paired:2] += states[0:paired:2] @ second
    if paired > 2:
        scan_recurrence(first @ second, states[1::2])
    states[2::2] += states[1:-1:2] @ rest


def matrix_exponential(matrices: Array) -> Array:
    """Return ``expm`` of a matrix or a stack of them.

    Matrices of order 2 are padded, since scipy 1.11 has a formula for them that
    overflows on fast decays.
    """
    if matrices.shape[-1] != 2:
        return np.asarray(expm(matrices))
    padding = [(0, 0)] * (matrices.ndim - 2) + [(0, 1)] * 2
    return np.asarray(expm(np.pad(matrices, padding))[..., :2, :2])


def transition_matrices(A: Array, B: Array, steps: Array, linear: bool) -> Array:
    """Discretise the system for each step length, by Van Loan's block exponential.

    Returns:
        The matrices that take the column ``[x, drive]`` to the next state, shape
            (len(steps), n, n + m), or (len(steps), n, n + 2 m) if ``linear``.
    """
    n, m = B.shape
    size = n + m * (1 + linear)
    # Large inputs would make the exponential square more often than A needs.
    gain = np.maximum(np.abs(B).max(axis=0, initial=0.0) * steps.max(), 1.0)
    block = np.zeros((len(steps), size, size), np.result_type(A, B))
    block[:, :n, : n + m] = steps[:, None, None] * np.hstack([A, B / gain])
    if linear:
        block[:, n : n + m, n + m :] = np.eye(m)
    maps = matrix_exponential(block)[:, :n]
    maps[:, :, n:] *= np.tile(gain, 1 + linear)
    # Squaring would multiply the rounding of a constant, whose map is known exactly.
    constant = ~A.any(axis=1)
    if constant.any():
        integral = steps[:, None, None] * B[constant]
        maps[:, constant, :n] = np.eye(n)[constant]
        maps[:, constant, n : n + m] = integral
        if linear:
            maps[:, constant, n + m :] = integral / 2
    return maps


def held_inputs(u: Array, linear: bool) -> Array:
    """Return the drive of k steps, from the inputs at their ends, shape (k + 1, m).

    The result has shape (k, m), or (k, 2 m) if ``linear``.
    """
    return np.hstack([u[:-1], np.diff(u, axis=0)]) if linear else u[:-1]


def step_each(A: Array, B: Array, rows: Array, steps: Array, linear: bool) -> Array:
    """Advance each of k rows ``[state, drive]`` by its own step; shape (k, n)."""
    if not np.ptp(steps):
        return rows @ transition_matrices(A, B, steps[:1], linear)[0].T
    later, chunk = [], max(1, _CHUNK_ENTRIES // rows.shape[1] ** 2)
    for at in range(0, len(steps), chunk):
        distinct, which = np.unique(steps[at : at + chunk], return_inverse=True)
        maps = transition_matrices(A, B, distinct, linear)[which]
        later.append((maps @ rows[at : at + chunk, :, None])[:, :, 0])
    return np.vstack(later)


def propagate(
    A: Array, B: Array, x0: Array, times: Array, u: Array, linear: bool
) -> Array:
    """Simulate from ``x0`` at ``times[0]``, and return the states, shape (k, n).

    ``times`` has shape (k,), and ``u`` has shape (k, m). Even steps share one matrix
    exponential. Uneven ones need one for each distinct length.
    """
    n, steps, drive = len(A), np.diff(times), held_inputs(u, linear)
    states = np.zeros((len(times), n), np.result_type(A, B, x0, u))
    states[0] = x0
    if not len(steps):
        return states
    if are_evenly_spaced(steps, times):
        step = transition_matrices(A, B, steps.mean(keepdims=True), linear)[0].T
        if drive.size:
            np.matmul(drive, step[n:], out=states[1:])
        scan_recurrence(np.ascontiguousarray(step[:n]), states)
        return states
    chunk = max(1, _CHUNK_ENTRIES // (n + drive.shape[1]) ** 2)
    for start in range(0, len(steps), chunk):
        distinct, which = np.unique(steps[start : start + chunk], return_inverse=True)
        maps = transition_matrices(A, B, distinct, linear)
        for row, index in enumerate(which, start):
            states[row + 1] = maps[index] @ np.concatenate([states[row], drive[row]])
    return states
