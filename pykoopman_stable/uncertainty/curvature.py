"""Standard errors of eigenvalues, from the curvature of the output-error loss.

Under white sensor noise, the maximum-likelihood estimate minimises the whitened error
of simulating whole runs. Its covariance is the inverse of the Gauss-Newton Hessian
there, which is the Cramer-Rao bound. Any other fit is off by that estimate's error and,
independently, by its own distance from it. Both are added, so the result holds
whichever loss was fitted.
"""

from typing import NamedTuple

import numpy as np
import torch

from ..core.arrays import Array, column_norms
from ..optim.marquardt import minimise
from ..optim.modal import ModalPoint, OutputWindows
from ..optim.statistics import box_pierce_ratio
from ..optim.tensors import to_numpy

# Each round takes one Levenberg-Marquardt step, and estimates the noise again.
_MAX_WHITENING_ROUNDS = 4
# Residuals below this share of the outputs' size count as an exact fit.
_NOISE_FLOOR = 1e-7
# While the residuals are coloured, a round must gain this much cost for each sample.
_MIN_COLOURED_GAIN = 0.2
# A mode's scale is arbitrary, which leaves null directions that no rate is in. This
# ridge on the scaled Hessian makes it invertible.
_HESSIAN_RIDGE = 1e-11


class ModalRuns(NamedTuple):
    """Runs that are padded to one length, and a model of them in modal form.

    Attributes:
        outputs: Real, shape (n_runs, n_outputs, n_times).
        inputs: Shape (n_runs, n_inputs, n_times).
        mask: 1 at the samples and 0 in the padding, shape (n_runs, 1, n_times).
        times: In steps, shaped like ``mask``; None for a model that inputs drive. With
            times, the inputs reach the outputs only directly.
        paired: Which modes stand for a conjugate pair, shape (n_modes,).
        rows: The parameters, with a column for each mode. The first row holds the
            eigenvalues times the step. Then come the drive of each input, unless there
            are ``times``, and the initial state of each run.
    """

    outputs: Array
    inputs: Array
    mask: Array
    times: Array | None
    paired: Array
    rows: Array


def _make_point(runs: ModalRuns, outputs: Array, rows: Array) -> ModalPoint:
    """Set up the optimiser at the parameters ``rows``, to fit these ``outputs``."""
    data = OutputWindows(
        torch.tensor(outputs),
        torch.tensor(runs.inputs),
        torch.tensor(runs.mask),
        torch.tensor(np.eye(len(outputs))),  # each run has its own initial state
        torch.tensor(runs.paired),
        None if runs.times is None else torch.tensor(runs.times),
    )
    return ModalPoint(data, -np.inf, torch.tensor(rows))


def eigenvalue_standard_errors(runs: ModalRuns) -> Array | None:
    """Estimate the standard errors of the eigenvalues in ``runs.rows[0]``.

    Returns:
        Those of the real and the imaginary parts, shape (n_modes, 2). None if there
        are too few samples for the parameters, or if the residuals are not white.
    """
    n_samples, rows, n_outputs = int(runs.mask.sum()), runs.rows, runs.outputs.shape[1]
    flat = runs.outputs.swapaxes(1, 2).reshape(-1, n_outputs)
    outputs = runs.outputs * (np.sqrt(n_samples) / column_norms(flat))[:, None]
    order, n_values = int((1 + runs.paired).sum()), n_samples * n_outputs
    n_parameters = (order + runs.inputs.shape[1]) * n_outputs + order * (len(rows) - 1)
    degrees_of_freedom = n_values - n_parameters
    if degrees_of_freedom < max(n_values / 2, 4 * n_outputs):
        return None

    point = _make_point(runs, outputs, rows)
    whitening, last_cost = np.eye(n_outputs), np.inf
    for _ in range(_MAX_WHITENING_ROUNDS):
        point = minimise(point, 1, 0.0)[0]
        residual = np.linalg.solve(whitening, to_numpy(point.response.residual))
        noise, axes = np.linalg.eigh(residual @ residual.T / n_samples)
        floored = np.maximum(noise, _NOISE_FLOOR**2)
        whitening = (axes / np.sqrt(floored)).T
        point = _make_point(runs, whitening @ outputs, to_numpy(point.rows))
        noisy = to_numpy(point.response.residual)[noise > _NOISE_FLOOR**2]
        is_white = not len(noisy) or box_pierce_ratio(noisy, n_samples) <= 1
        # Twice the negative logarithm of the likelihood.
        cost = n_samples * np.log(floored).sum()
        if last_cost - cost < (1 if is_white else _MIN_COLOURED_GAIN * n_samples):
            break
        last_cost = cost
    if not is_white:
        return None

    free, hessian, _ = map(to_numpy, point.linearise())
    sizes = np.sqrt(hessian.diagonal().clip(1e-300))
    scaled = hessian / sizes / sizes[:, None] + _HESSIAN_RIDGE * np.eye(len(sizes))
    variances = np.zeros(free.shape)
    variances[free] = abs(np.linalg.inv(scaled).diagonal()) / sizes**2
    variances *= n_values / degrees_of_freedom
    moved = to_numpy(point.rows[0]) - rows[0]
    return np.sqrt(variances[:, 0] + np.array([moved.real, moved.imag]) ** 2).T
