"""Refine a sum of modes on its error over many steps.

This is sLSI with ``J - R`` block diagonal: the parameters are each mode's frequency
and its damping, which never goes below its bound.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array, column_norms
from ..core.runs import Stretch, window_starts
from ..logs.arx import Signals, pasts
from ..optim.ladder import Horizon
from ..optim.marquardt import minimise
from ..optim.modal_descent import ModalPoint
from ..optim.modal_loss import OutputWindows
from ..optim.solving import Ending
from ..optim.tensors import to_numpy
from ..slsi.options import MODAL, Options
from .modal_model import ModalModel

# The initial states get no more parameters than this, which bounds each solve.
_MOST_STARTS = 256


def _windows(stretches: list[Stretch], n_past: int, horizon: Horizon) -> list[Stretch]:
    """Windows that overlap by half, or whole stretches as far as padding allows."""
    spans = [(run, max(start, n_past), stop) for run, start, stop in stretches]
    spans = [(run, start, stop) for run, start, stop in spans if stop > start]
    longest = 2 * sum(stop - start for _, start, stop in spans) // len(spans)
    windows = []
    for run, start, stop in spans:
        size = min(
            stop - start, longest, longest if horizon == "full" else int(horizon)
        )
        count = 1 + int(
            np.ceil((stop - start - size) / size * (1 + (horizon != "full")))
        )
        firsts = window_starts(start, stop, size, count)
        windows += [Stretch(run, first, first + size) for first in firsts]
    return windows


def start_of(
    modes: ModalModel,
    signals: Signals,
    stretches: list[Stretch],
    horizon: Horizon,
    decay: float,
    device: Any,
) -> ModalPoint:
    """The model as a point of the loss over the stretches' windows."""
    n_past = modes.n_past(signals.width)
    windows = _windows(stretches, n_past, horizon)
    length = max(stop - start for _, start, stop in windows)
    rows = np.zeros((len(windows), length, signals.width))
    mask, before = np.zeros((len(windows), length, 1)), []
    for index, window in enumerate(windows):
        run, start, stop = window
        rows[index, : stop - start] = signals.runs[run][start:stop]
        mask[index, : stop - start] = signals.read_share(window) ** 0.5
        before.append(pasts(signals.runs[run], np.array([start]), n_past)[0])
    starts = modes.entered(np.array(before))
    shown = modes.real_rows(starts.T).T
    shown = np.column_stack(
        [
            shown / column_norms(shown),
            np.full(len(shown), signals.intercept / len(shown) ** 0.5),
        ]
    )
    tie, sizes, _ = np.linalg.svd(shown, full_matrices=False)
    tie = tie[:, sizes >= 1e-10 * sizes[0]][:, : max(1, _MOST_STARTS // modes.order)]

    def tensor(array: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=device)

    outputs, inputs = signals.split(rows)
    parts = (outputs * signals.weights, inputs, mask)
    y, v, known = (tensor(part.swapaxes(1, 2)) for part in parts)
    data = OutputWindows(
        y, v, known, tensor(tie), tensor(modes.paired), direct=signals.direct
    )
    return ModalPoint(
        data, decay, tensor(np.vstack([modes.rates, modes.drive.T, tie.T @ starts]))
    )


class Refined(NamedTuple):
    """A model, and how its descent ended. The losses are mean squared errors."""

    modes: ModalModel
    ending: Ending


def refine(
    modes: ModalModel,
    signals: Signals,
    stretches: list[Stretch],
    horizon: Horizon,
    decay: float,
    options: Options,
    record: Callable[[float], None],
) -> Refined:
    """The model after Levenberg-Marquardt; its ``entry`` is still the old one."""
    start = start_of(modes, signals, stretches, horizon, decay, options.device)
    data = start.response.data
    unit = data.size / float(data.mask.square().sum())
    end, ending = minimise(start, *options.budget(MODAL), record)
    weights, direct = signals.weights[:, None], to_numpy(end.response.direct)
    direct = np.pad(direct, ((0, 0), (data.n_driving - direct.shape[1], 0)))
    found = replace(
        modes,
        rates=to_numpy(end.rows[0]),
        drive=to_numpy(end.drive),
        shapes=to_numpy(end.response.shapes) / weights,
        direct=direct / weights,
    )
    return Refined(found, ending.scaled(unit))


_LEADS = 32


def with_fitted_entry(
    modes: ModalModel, signals: Signals, stretches: list[Stretch], features: Array
) -> ModalModel:
    """The model, entering from the ``features`` of a past at the best state."""
    n_past = features.shape[1] // signals.width
    weights = signals.weights
    spans = [(run, max(start, n_past), stop) for run, start, stop in stretches]
    n_leads = int(
        np.clip(max(stop - start for _, start, stop in spans) // 2, 1, _LEADS)
    )
    # As in the selection rule, each doubling of the lead counts alike.
    shares = (weights / np.sqrt(1 + np.arange(n_leads))[:, None])[:, :, None]
    free = (
        np.exp(modes.rates * np.arange(n_leads)[:, None, None]) * modes.shapes * shares
    )
    free = modes.real_rows(free.reshape(-1, len(modes.rates)).conj().T)
    sizes = np.linalg.norm(free, axis=1, keepdims=True) + 1e-300
    inverse = np.linalg.pinv((free / sizes).T, 1e-9) / sizes
    inverse = inverse.reshape(len(free), n_leads, -1) * shares[:, :, 0]
    known, wanted = [], []
    for run, start, stop in spans:
        if (count := stop - start - n_leads + 1) > 0:
            outputs, v = signals.split(signals.runs[run][start:stop])
            states = modes.states(v)
            residual = outputs - modes.outputs(states, v)
            best = modes.real_rows(states[:count].T)
            for lead in range(n_leads):
                best += inverse[:, lead] @ residual[lead : lead + count].T
            wanted.append(best.T)
            known.append(
                pasts(signals.runs[run], start + np.arange(count), n_past) @ features.T
            )
    rows = np.vstack(known)
    rows = np.column_stack(
        [rows, np.full(len(rows), signals.intercept / np.sqrt(len(rows)))]
    )
    solution = np.linalg.lstsq(rows, np.vstack(wanted), None)[0].T
    entry = np.column_stack(
        [solution[:, :-1] @ features, solution[:, -1] * rows[0, -1]]
    )
    return replace(modes, entry=modes.complex_rows(entry))
