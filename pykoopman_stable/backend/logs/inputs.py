"""What a log's inputs can show: whether they move, or answer the outputs."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ...model.arrays import Array
from ..realisation.signals import Signals
from ..selection.sizes import telling_length

_MOST_LAGS, _MOST_NUMBERS = 32, 512
_FALSE_ALARM = 1e-4
# Outputs that explain a smaller share of an input's surprises hardly bias a fit.
_MATERIAL = 0.02
# Inputs that leave less than this share of their variance unexplained move together.
_TOGETHER = 1e-3
# An input with a smaller share of surprises of its own is the controller's alone.
_OWN = 0.01


class Loop(NamedTuple):
    """Masks of the inputs that answer the outputs, and of those that only do so."""

    closed: Array
    unexcited: Array


def _left(gram: Array, wanted: Array, known: Array) -> Array:
    """The squared residuals of the ``wanted`` columns, regressed on the ``known``."""
    floor = 1e-10 * (gram.diagonal().max() or 1.0)
    both = np.r_[known, wanted]
    root = np.linalg.cholesky(gram[np.ix_(both, both)] + floor * np.eye(len(both)))
    return np.asarray((root[len(known) :, len(known) :] ** 2).sum(axis=1))


def find_loop(signals: Signals, share: float) -> Loop:
    """Test whether past outputs predict an input better than past inputs alone do.

    This is Granger's test. ``share`` of the cells were measured, and not filled.
    """
    p, width = signals.n_outputs, signals.width
    lengths, none = np.array([*map(len, signals.runs)]), np.zeros(width - p, bool)
    most = min(_MOST_LAGS, _MOST_NUMBERS // width, lengths.max() // 4)
    most = min(most, int(share * lengths.sum()) // (8 * width))
    if width == p or most < 2:
        return Loop(none, none)
    moments = signals.moments(signals.everything, most)
    gram, lags = moments.centred(True)[1], telling_length(signals, most // 2)
    places = np.arange(len(gram)).reshape(-1, width)
    # Outputs also remember older inputs, so those are known beyond the outputs' lags.
    now, inputs, outputs = places[0, p:], places[1:, p:].ravel(), places[: lags + 1, :p]
    alone = _left(gram, now, inputs)
    helped = _left(gram, now, np.r_[inputs, outputs[1:].ravel()])
    spare = share * moments.count - inputs.size - outputs[1:].size - 1
    if spare < 8:
        return Loop(none, none)
    ratio = np.maximum(alone / helped - 1, 0) * spare / outputs[1:].size
    is_certain = fdtrc(outputs[1:].size, spare, ratio) < _FALSE_ALARM / len(now)
    # With no surprises of its own, as in a sum of sines, rounding would decide.
    is_random = alone > 1e-6 * gram[now, now]
    closed = is_certain & is_random & (helped < (1 - _MATERIAL) * alone)
    own = _left(gram, now, np.r_[inputs, outputs.ravel()])
    import os

    if os.environ.get("DBG"):
        print(
            "loop",
            lags,
            most,
            1 - helped / alone,
            is_certain,
            own / alone,
            alone / gram[now, now],
        )
    return Loop(closed, closed & (own < _OWN * alone))


def tied_inputs(inputs: Array) -> tuple[Array, Array]:
    """Mask the standardised inputs that are zero, and those that the others explain."""
    gram = inputs.T @ inputs / len(inputs)
    still = gram.diagonal() == 0
    inverse = np.linalg.inv(gram + 1e-12 * np.eye(len(gram)))
    return still, ~still & (1 / inverse.diagonal() < _TOGETHER * gram.diagonal())
