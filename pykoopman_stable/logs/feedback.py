"""What a log's inputs can show: whether they move, or answer the outputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..core.arrays import Array
from .arx import Signals, pasts, select_arx_order

_MOST_LAGS, _MOST_NUMBERS = 32, 512
_FALSE_ALARM = 1e-4
# Outputs that explain a smaller share of an input's surprises hardly bias a fit.
_MATERIAL = 0.02
# Inputs that leave less than this share of their variance unexplained move together.
_TOGETHER = 1e-3
# An input with a smaller share of surprises of its own is the controller's alone.
_OWN = 0.01


# Input surprises beyond this many deviations are moves of a set point.
_MOVE = 3
_MOST_ROWS = 2**13


class Loop(NamedTuple):
    """Masks of the inputs.

    Attributes:
        predicted: Those that the outputs help to predict. That may be because the
            outputs remember old inputs, or because the plant is unstable.
        closed: Those that answer the outputs' own surprises.
        unexcited: Those of these that do nothing else.
        lawful: Those that follow a controller's law, unless it is the plant's own.
    """

    predicted: Array
    closed: Array
    unexcited: Array
    lawful: Array


def _left(gram: Array, wanted: Array, known: Array) -> Array:
    """The squared residuals of the ``wanted`` columns, regressed on the ``known``."""
    floor = 1e-10 * (gram.diagonal().max() or 1.0)
    both = np.r_[known, wanted]
    root = np.linalg.cholesky(gram[np.ix_(both, both)] + floor * np.eye(len(both)))
    return np.asarray((root[len(known) :, len(known) :] ** 2).sum(axis=1))


def _integrates(gram: Array, own: Array, outputs: Array) -> bool:
    """Whether the best law for an input has integral action, as a PI controller does.

    ``own`` are its columns and ``outputs`` the outputs', by lag from 0.
    """
    known = np.r_[own[1:], outputs.ravel()]
    weights = np.linalg.lstsq(gram[np.ix_(known, known)], gram[known, own[0]], 1e-10)[0]
    kept, gains = weights[: len(own) - 1].sum(), weights[len(own) - 1 :]
    gains = gains.reshape(outputs.shape)
    first, steady = np.linalg.norm([gains[0], gains.sum(axis=0)], axis=1)
    return bool(abs(1 - kept) * first < steady / 10)


def _follow_a_law(gram: Array, signals: Signals, lags: int, alone: Array) -> Array:
    """Mask the inputs that a P or a PI law gives exactly, from the row's own outputs.

    Their past then holds all that the outputs' past does, which defeats Granger's test.
    """
    p, places = signals.n_outputs, np.arange(len(gram)).reshape(-1, signals.width)
    now, recent = places[0, p:], places[: lags + 1]
    is_bound = _left(gram, now, np.setdiff1d(recent, now)) < alone / 10
    has_integral = [_integrates(gram, own, recent[:, :p]) for own in recent.T[p:]]
    is_static = _left(gram, now, places[0, :p]) < _OWN**2 * alone
    moves = np.vstack([np.diff(run[:, p:], axis=0) != 0 for run in signals.runs])
    wanders = (moves.mean(axis=0) > 0.5) & (alone < 0.9 * gram[now, now])
    return np.asarray(wanders & ((is_bound & has_integral) | is_static))


def _only_follows(own: Array, outputs: Array) -> bool:
    """Whether the outputs' surprises go with an input's small ones, but not its large.

    A direct term acts on both alike. A move of a set point reaches only the input.
    """
    is_large = abs(own) > _MOVE * 1.48 * np.median(abs(own))
    parts = [(own[rows], outputs[rows]) for rows in (~is_large, is_large)]
    if is_large.sum() < 3 or not parts[0][0].any():
        return False
    usual, large = (u @ y / (u @ u) for u, y in parts)
    (u, y), (moves, answers) = parts
    noise = (answers - moves[:, None] * large).std(axis=0) + y.std(axis=0)
    is_tight = usual**2 * (u @ u) > 0.25 * (y**2).sum(axis=0)
    is_certain = abs(usual - large) * np.sqrt(moves @ moves) > 3 * noise
    return bool((is_tight & is_certain & (large * usual < 0.3 * usual**2)).any())


def _set_by_moves(signals: Signals, lags: int) -> Array:
    """Mask the inputs for which ``_only_follows`` holds."""
    p, width = signals.n_outputs, signals.width
    runs = [run for run in signals.sample(_MOST_ROWS).values() if len(run) > lags]
    rows = np.vstack([pasts(r, np.arange(lags, len(r)) + 1, lags + 1) for r in runs])
    now, past = np.hsplit(rows - rows.mean(axis=0), [width])
    weights = np.linalg.lstsq(past.T @ past, past.T @ now, 1e-12)[0]
    outputs, inputs = np.hsplit(now - past @ weights, [p])
    found = []
    for k in range(width - p):
        others, both = np.delete(inputs, k, 1), np.c_[inputs[:, k], outputs]
        both = both - others @ np.linalg.lstsq(others, both, 1e-10)[0]
        found.append(_only_follows(both[:, 0], both[:, 1:]))
    return np.array(found)


def _help(
    gram: Array, now: Array, known: Array, more: Array, count: float, own: Array
) -> Array:
    """Granger's test: whether ``more`` columns help the ``known`` to predict each.

    The help must matter beside the inputs' ``own`` surprises, which no output explains.
    """
    alone, helped = (_left(gram, now, part) for part in (known, np.r_[known, more]))
    spare = max(count - len(known) - len(more) - 1, 1)
    ratio = np.maximum(alone / helped - 1, 0) * spare / len(more)
    is_certain = fdtrc(len(more), spare, ratio) < _FALSE_ALARM / len(now)
    return np.asarray(is_certain & (alone - helped > _MATERIAL * own) & (spare >= 8))


def find_loop(signals: Signals, share: float) -> Loop:
    """Find the inputs that answer the outputs. ``share`` of the cells were measured."""
    p, width = signals.n_outputs, signals.width
    signals = replace(signals, runs=tuple(signals.sample(4 * _MOST_ROWS).values()))
    lengths = np.array([*map(len, signals.runs)])
    most = min(_MOST_LAGS, _MOST_NUMBERS // width, lengths.max() // 4)
    most = min(most, int(share * lengths.sum()) // (8 * width))
    if width == p or most < 2:
        return Loop(*np.zeros((4, width - p), bool))
    moments = signals.moments(signals.everything, most)
    gram, lags = moments.centred(True)[1], select_arx_order(signals, most // 2)
    places = np.arange(len(gram)).reshape(-1, width)
    now, inputs, outputs = places[0, p:], places[1:, p:].ravel(), places[: lags + 1, :p]
    # Filled cells say nothing new, and repeat the chance patterns of the others.
    count, alone = share**3 * moments.count, _left(gram, now, inputs)
    own = _left(gram, now, np.r_[inputs, outputs.ravel()])
    # With no surprises at all, as in a sum of sines, rounding would decide.
    is_random = alone > 1e-6 * gram[now, now]
    # The oldest outputs stand for all that they remember of still older inputs.
    predicted, closed = (
        is_random & _help(gram, now, known, outputs[1:].ravel(), count, own)
        for known in (inputs, np.r_[inputs, places[-lags:, :p].ravel()])
    )
    closed |= is_random & _set_by_moves(signals, lags)
    lawful = is_random & ~closed & _follow_a_law(gram, signals, lags, alone)
    return Loop(predicted | closed, closed, closed & (own < _OWN * alone), lawful)


def tied_inputs(inputs: Array) -> tuple[Array, Array]:
    """Mask the inputs that are constant, and those that the others explain."""
    still, inputs = np.ptp(inputs, axis=0) == 0, inputs - inputs.mean(axis=0)
    gram = inputs.T @ inputs / len(inputs)
    inverse = np.linalg.inv(gram + 1e-12 * np.eye(len(gram)))
    return still, ~still & (1 / inverse.diagonal() < _TOGETHER * gram.diagonal())
