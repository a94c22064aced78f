"""The bound of docs/guarantee.md, from a model's public matrices and numpy alone."""

from typing import Any

import numpy as np


def stated_bound(
    model: Any, runs: Any, start: np.ndarray, u: np.ndarray | None, n_steps: int
) -> np.ndarray:
    """The largest size of each measured state, in a forecast from the row ``start``."""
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
        response, peak = model.B, abs(u - model.u_offset_).max(axis=0)
        for _ in range(n_steps):
            linear, response = linear + abs(C @ response) @ peak, model.A @ response
    return np.maximum(box, linear) * (1 + 1e-6)
