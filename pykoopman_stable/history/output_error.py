"""Refine a sum of modes on its simulation error: the output-error method.

This is sLSI with ``J - R`` block diagonal. Levenberg-Marquardt moves each mode's
frequency, its damping, which never goes below its bound, its drive, and the initial
states of the windows. The shapes and the direct term are linear, and are projected out.
The modes have then changed, so the map from a past to their state is fitted again.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array, column_norms
from ..core.runs import Stretch, window_starts
from ..logs.arx import Signals, stack_pasts
from ..optim.marquardt import minimise
from ..optim.modal import ModalPoint, OutputWindows
from ..optim.solving import Horizon, Termination
from ..optim.tensors import to_numpy
from ..slsi.options import MODAL, Options
from .modal_model import ModalModel

# The initial states get no more parameters than this, which bounds each solve.
_MAX_START_PARAMETERS = 256
# The best state at a row is the one that fits this many rows from there on.
_ENCODER_LEADS = 32


class ModalFit(NamedTuple):
    """A model, and how its descent ended. The losses are mean squared errors."""

    modes: ModalModel
    ending: Termination


def _cut_windows(
    stretches: list[Stretch], n_past: int, horizon: Horizon
) -> list[Stretch]:
    """Cut the rows that have a whole past into windows of ``horizon`` rows.

    The windows overlap by half, unless the horizon is ``"full"``. All are padded to the
    longest, so none is more than twice as long as the mean stretch.
    """
    spans = [(run, max(start, n_past), stop) for run, start, stop in stretches]
    spans = [(run, start, stop) for run, start, stop in spans if stop > start]
    longest = 2 * sum(stop - start for _, start, stop in spans) // len(spans)
    coverage = 1
    if horizon != "full":
        longest, coverage = min(longest, int(horizon)), 2
    windows = []
    for run, start, stop in spans:
        size = min(stop - start, longest)
        count = 1 + int(np.ceil((stop - start - size) / size * coverage))
        firsts = window_starts(start, stop, size, count)
        windows += [Stretch(run, first, first + size) for first in firsts]
    return windows


def _start_basis(modes: ModalModel, starts: Array, intercept: bool) -> Array:
    """An orthonormal basis over the windows, in which their initial states may move.

    It spans the leading directions of the encoded ``starts``, shape (n_windows,
    n_modes). So the states stay functions of the past, and cannot absorb the noise.
    """
    states = modes.to_real(starts.T).T
    constant = np.full(len(states), intercept / len(states) ** 0.5)
    columns = np.column_stack([states / column_norms(states), constant])
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, sizes >= 1e-10 * sizes[0]]
    return np.asarray(basis[:, : max(1, _MAX_START_PARAMETERS // modes.order)])


def _starting_point(
    modes: ModalModel,
    signals: Signals,
    windows: list[Stretch],
    decay: float,
    device: Any,
) -> ModalPoint:
    """Express the model as a point of the loss over the windows.

    A row is weighted by the share of its outputs that were measured, and padding by 0.
    """
    n_past = modes.n_past(signals.width)
    length = max(stop - start for _, start, stop in windows)
    rows = np.zeros((len(windows), length, signals.width))
    root_weights, pasts = np.zeros((len(windows), length, 1)), []
    for index, window in enumerate(windows):
        run, start, stop = window
        rows[index, : stop - start] = signals.runs[run][start:stop]
        root_weights[index, : stop - start] = signals.observed_share(window) ** 0.5
        pasts.append(stack_pasts(signals.runs[run], np.array([start]), n_past)[0])
    starts = modes.encode(np.array(pasts))
    basis = _start_basis(modes, starts, signals.intercept)

    def tensor(array: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=device)

    outputs, inputs = signals.split(rows)
    data = OutputWindows(
        tensor((outputs * signals.weights).swapaxes(1, 2)),
        tensor(inputs.swapaxes(1, 2)),
        tensor(root_weights.swapaxes(1, 2)),
        tensor(basis),
        tensor(modes.paired),
        direct=signals.feedthrough,
    )
    parameters = np.vstack([modes.rates, modes.drive.T, basis.T @ starts])
    return ModalPoint(data, decay, tensor(parameters))


def refine_modes(
    modes: ModalModel,
    signals: Signals,
    stretches: list[Stretch],
    horizon: Horizon,
    decay: float,
    options: Options,
    record_loss: Callable[[float], None],
) -> ModalFit:
    """Minimise the simulation error over windows, starting from ``modes``.

    Args:
        stretches: The rows of the signals to fit.
        horizon: The length of the windows.
        decay: The least damping per step.
        options: They give the device, and when to stop.
        record_loss: Receives the losses as the descent goes on.

    Returns:
        The refined model. Its encoder is still the old one; see ``refit_encoder``.
    """
    windows = _cut_windows(stretches, modes.n_past(signals.width), horizon)
    start = _starting_point(modes, signals, windows, decay, options.device)
    data = start.response.data
    to_mean_square = data.size / float(data.mask.square().sum())
    end, ending = minimise(start, *options.budget(MODAL), record_loss)
    weights, direct = signals.weights[:, None], to_numpy(end.response.direct)
    # Without feedthrough, only the intercept's column was fitted.
    direct = np.pad(direct, ((0, 0), (data.n_driving - direct.shape[1], 0)))
    refined = replace(
        modes,
        rates=to_numpy(end.rows[0]),
        drive=to_numpy(end.drive),
        shapes=to_numpy(end.response.shapes) / weights,
        direct=direct / weights,
    )
    return ModalFit(refined, ending.scaled(to_mean_square))


def _observability_inverse(modes: ModalModel, weights: Array, n_leads: int) -> Array:
    """The weighted least-squares map from a free response to its initial real state.

    Its shape is (order, n_leads, n). Each doubling of the lead counts alike, as in the
    selection rule.
    """
    leads = np.arange(n_leads)
    weights = weights / np.sqrt(1 + leads)[:, None]
    free = np.exp(modes.rates * leads[:, None, None]) * modes.shapes
    free = (free * weights[:, :, None]).reshape(-1, len(modes.rates))
    free = modes.to_real(free.conj().T)
    sizes = np.linalg.norm(free, axis=1, keepdims=True) + 1e-300
    inverse = np.linalg.pinv((free / sizes).T, 1e-9) / sizes
    return np.asarray(inverse.reshape(len(free), n_leads, -1) * weights)


def refit_encoder(
    modes: ModalModel, signals: Signals, stretches: list[Stretch], features: Array
) -> ModalModel:
    """Regress the state that best fits the rows after a past on that past.

    Args:
        stretches: The rows of the signals to fit.
        features: The combinations of the past that the encoder may use, shape
            (k, n_past * width).
    """
    n_past = features.shape[1] // signals.width
    spans = [(run, max(start, n_past), stop) for run, start, stop in stretches]
    longest = max(stop - start for _, start, stop in spans)
    n_leads = int(np.clip(longest // 2, 1, _ENCODER_LEADS))
    inverse = _observability_inverse(modes, signals.weights, n_leads)
    past_features, best_states = [], []
    for run, start, stop in spans:
        count = stop - start - n_leads + 1
        if count <= 0:
            continue
        # The best state is the forced one, plus that which explains what it leaves.
        outputs, inputs = signals.split(signals.runs[run][start:stop])
        forced = modes.states(inputs)
        residual = outputs - modes.outputs(forced, inputs)
        best = modes.to_real(forced[:count].T)
        for lead in range(n_leads):
            best += inverse[:, lead] @ residual[lead : lead + count].T
        best_states.append(best.T)
        pasts = stack_pasts(signals.runs[run], start + np.arange(count), n_past)
        past_features.append(pasts @ features.T)
    regressors = np.vstack(past_features)
    constant = signals.intercept / np.sqrt(len(regressors))
    regressors = np.column_stack([regressors, np.full(len(regressors), constant)])
    weights = np.linalg.lstsq(regressors, np.vstack(best_states), None)[0].T
    encoder = np.column_stack([weights[:, :-1] @ features, weights[:, -1] * constant])
    return replace(modes, encoder=modes.to_complex(encoder))
