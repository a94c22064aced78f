"""The bound of docs/guarantee.md, from a model's public matrices and numpy alone."""

from typing import Any

import numpy as np

_PIECES = 4000


def stated_bound(
    model: Any,
    runs: Any,
    start: np.ndarray,
    u: np.ndarray | None,
    n_steps: int = 0,
    t: np.ndarray | None = None,
) -> np.ndarray:
    """The largest size of each measured state, in a forecast from the row ``start``.

    It takes ``n_steps`` whole steps, or else goes through the times ``t``.
    """
    x, Q, C = np.vstack(runs), model.system_.Q, model.C
    margin = np.ptp(x, axis=0) / 4 + 1e-9 * np.where(
        np.ptp(x, axis=0), x.std(axis=0), 1
    )
    box = np.maximum(abs(x.min(axis=0) - margin), abs(x.max(axis=0) + margin))
    sizes = np.sqrt(Q.diagonal().real)
    values, axes = np.linalg.eigh(Q / np.outer(sizes, sizes))
    root = (axes * np.sqrt(values.clip(1e-16))).conj().T * sizes

    def largest_norm(rows: np.ndarray) -> float:
        return float(np.linalg.norm(root @ model.phi(rows.T), axis=0).max())

    radius = max(2 * largest_norm(x), largest_norm(start[None]))
    linear = abs(model.x_offset_) + radius * np.linalg.norm(
        C @ np.linalg.inv(root), axis=1
    )
    if u is not None:
        step, response, slack = model.A, model.B, 1.0
        if t is not None:
            # A fine sum falls short of the integral only where the response turns.
            n_steps, slack = _PIECES, 1.05
            step, response = model.system_.discretize(np.ptp(t) / _PIECES)
        peak = slack * abs(u - model.u_offset_).max(axis=0)
        for _ in range(n_steps):
            linear, response = linear + abs(C @ response) @ peak, step @ response
    return np.maximum(box, linear) * (1 + 1e-6)
