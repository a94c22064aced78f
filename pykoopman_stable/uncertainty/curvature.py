"""Standard errors of eigenvalues, from the curvature of the error over whole runs.

Under white sensor noise, the best estimate minimises that error with the noise
whitened. Any other fit is off by the best one's error and, independently, by its own
distance from it. So both are added, and the result holds for any loss.
"""

from typing import NamedTuple

import numpy as np
import torch

from ..core.arrays import Array, column_norms
from ..optim.marquardt import minimise
from ..optim.modal_descent import ModalPoint
from ..optim.modal_loss import OutputWindows
from ..optim.tensors import to_numpy
from ..optim.whiteness import box_pierce_ratio

_MAX_WHITENING_ROUNDS = 4
_NOISE_FLOOR = 1e-7


class ModalRuns(NamedTuple):
    """Padded runs, with axes run, signal and time, and a model's modes, per step.

    ``rows`` holds the rates, the drive of each input, and the start of each run.
    With ``times``, the inputs drive nothing.
    """

    outputs: Array
    inputs: Array
    mask: Array
    times: Array | None
    paired: Array
    rows: Array


def _make_point(runs: ModalRuns, outputs: Array, rows: Array) -> ModalPoint:
    parts = outputs, runs.inputs, runs.mask, np.eye(len(outputs)), runs.paired
    y, v, mask, tie, paired = map(torch.tensor, parts)
    times = None if runs.times is None else torch.tensor(runs.times)
    data = OutputWindows(y, v, mask, tie, paired, times)
    return ModalPoint(data, -np.inf, torch.tensor(rows))


def eigenvalue_standard_errors(runs: ModalRuns) -> Array | None:
    """Those of each rate's two parts, shape (mode, 2); None for coloured noise."""
    count, rows = int(runs.mask.sum()), runs.rows
    flat = runs.outputs.swapaxes(1, 2).reshape(-1, runs.outputs.shape[1])
    outputs = runs.outputs * (np.sqrt(count) / column_norms(flat))[:, None]
    order, p = int((1 + runs.paired).sum()), outputs.shape[1]
    spare = (count - order - runs.inputs.shape[1]) * p - order * (len(rows) - 1)
    if spare < max(count * p / 2, 4 * p):
        return None
    point = _make_point(runs, outputs, rows)
    whitening = np.eye(p)
    before = np.inf
    for _ in range(_MAX_WHITENING_ROUNDS):
        point = minimise(point, 1, 0.0)[0]
        residual = np.linalg.solve(whitening, to_numpy(point.response.residual))
        values, axes = np.linalg.eigh(residual @ residual.T / count)
        whitening = (axes / np.sqrt(np.maximum(values, _NOISE_FLOOR**2))).T
        point = _make_point(runs, whitening @ outputs, to_numpy(point.rows))
        noisy = to_numpy(point.response.residual)[values > _NOISE_FLOOR**2]
        is_white = not len(noisy) or box_pierce_ratio(noisy, count) <= 1
        # Twice the negative logarithm of the likelihood.
        cost = count * np.log(np.maximum(values, _NOISE_FLOOR**2)).sum()
        if before - cost < (1 if is_white else 0.2 * count):
            break
        before = cost
    if not is_white:
        return None
    free, curvature, _ = map(to_numpy, point.linearised())
    sizes = np.sqrt(curvature.diagonal().clip(1e-300))
    # A mode's scale is arbitrary, which leaves null directions that no rate is in.
    unit = curvature / sizes / sizes[:, None] + 1e-11 * np.eye(len(sizes))
    variances = np.zeros(free.shape)
    variances[free] = abs(np.linalg.inv(unit).diagonal()) / sizes**2 * count * p / spare
    moved = to_numpy(point.rows[0]) - rows[0]
    return np.sqrt(variances[:, 0] + np.array([moved.real, moved.imag]) ** 2).T
