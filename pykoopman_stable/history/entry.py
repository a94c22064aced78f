"""Regress a model's best initial state on the past."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.runs import Stretch
from ..logs.signals import Signals, pasts
from .modal_model import ModalModel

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
