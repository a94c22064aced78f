"""Tests of whether a log's inputs answer its outputs, as they do under a controller.

In a closed loop, the inputs correlate with the noise. That biases a fit, and a direct
term learns the controller in place of the plant. Three tests look for a loop:

1. Granger's test asks whether past outputs help to predict an input.
2. An input's small innovations may go with those of the outputs, while its large ones,
   which are moves of a set point, do not.
3. A P or PI law of the outputs may reproduce an input.

An *innovation* is what the past does not predict of a row. The tests work on the Gram
matrix of a row and its past, and name its columns by their indexes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..core.arrays import Array
from .arx import Signals, select_arx_order, stack_pasts

# The tests use a past of at most this many rows, and this many numbers.
_MAX_TESTED_LAGS, _MAX_TESTED_PAST = 32, 512
# They read about this many rows, and the test that forms each innovation reads fewer.
_MAX_TESTED_ROWS, _MAX_INNOVATION_ROWS = 2**15, 2**13
# The level of the F test, which is shared out among the inputs.
_GRANGER_FALSE_ALARM = 1e-4
# Outputs that explain a smaller share of an input's innovations hardly bias a fit.
_MATERIAL_FEEDBACK = 0.02
# An input with a smaller share of innovations of its own is the controller's alone.
_LEAST_EXCITATION = 0.01
# An input is deterministic if its past leaves a smaller share of its variance.
_LEAST_RANDOMNESS = 1e-6
# Input innovations beyond this many standard deviations are moves of a set point.
_SET_POINT_MOVE = 3
# The standard deviation of a Gaussian, over its median absolute deviation.
_DEVIATION_PER_MAD = 1.48


class LoopEvidence(NamedTuple):
    """What the tests found of each input. Each attribute is a mask of shape (m,).

    Attributes:
        predicted: The outputs help to predict it. Besides feedback, that may be because
            the outputs remember old inputs, or because the plant is unstable.
        closed: It answers the outputs' own innovations. This implies ``predicted``.
        unexcited: It is ``closed``, and has next to no innovations of its own.
        follows_pi_law: It is not ``closed``, but a P or PI law of the outputs
            reproduces it. A plant without lag or noise can look the same.
    """

    predicted: Array
    closed: Array
    unexcited: Array
    follows_pi_law: Array


def _residual_squares(gram: Array, targets: Array, regressors: Array) -> Array:
    """The residual sum of squares of each target column, fitted to the regressors."""
    floor = 1e-10 * (gram.diagonal().max() or 1.0)
    both = np.r_[regressors, targets]
    root = np.linalg.cholesky(gram[np.ix_(both, both)] + floor * np.eye(len(both)))
    return np.asarray((root[len(regressors) :, len(regressors) :] ** 2).sum(axis=1))


def _granger_f_test(
    gram: Array,
    targets: Array,
    restricted: Array,
    added: Array,
    n_samples: float,
    excitation: Array,
) -> Array:
    """Mask the targets that the ``added`` columns help to predict.

    The statistic is ``F = (RSS_0 / RSS_1 - 1) dof / len(added)``, for the residual sums
    of squares without and with those columns, and ``dof`` spare samples.

    Args:
        targets, restricted, added: Columns of ``gram``. Both models regress the targets
            on the ``restricted`` ones.
        n_samples: The effective number of samples.
        excitation: Each target's sum of squares that no output explains. The gain must
            be material beside this, as well as significant.
    """
    without = _residual_squares(gram, targets, restricted)
    with_added = _residual_squares(gram, targets, np.r_[restricted, added])
    dof = max(n_samples - len(restricted) - len(added) - 1, 1)
    statistic = np.maximum(without / with_added - 1, 0) * dof / len(added)
    p_value = fdtrc(len(added), dof, statistic)
    is_significant = (p_value < _GRANGER_FALSE_ALARM / len(targets)) & (dof >= 8)
    is_material = without - with_added > _MATERIAL_FEEDBACK * excitation
    return np.asarray(is_significant & is_material)


def _has_integral_action(gram: Array, own: Array, outputs: Array) -> bool:
    """Whether the best linear law for an input integrates, as a PI controller does.

    It does if its steady gain from the outputs is ten times its immediate one.

    Args:
        own: The input's columns, by lag from 0.
        outputs: The outputs' columns, shape (n_lags + 1, n).
    """
    used = np.r_[own[1:], outputs.ravel()]
    weights = np.linalg.lstsq(gram[np.ix_(used, used)], gram[used, own[0]], 1e-10)[0]
    memory = weights[: len(own) - 1].sum()
    gains = weights[len(own) - 1 :].reshape(outputs.shape)
    immediate, summed = np.linalg.norm([gains[0], gains.sum(axis=0)], axis=1)
    return bool(abs(1 - memory) * immediate < summed / 10)


def _follows_pi_law(
    gram: Array, signals: Signals, n_lags: int, innovations: Array
) -> Array:
    """Mask the inputs that a P or a PI law gives exactly, from the row's own outputs.

    Their past then holds all that the outputs' past does, which defeats Granger's test.
    An input that moves in steps, or that is nearly white, is no controller's.

    Args:
        innovations: Each input's sum of squares that the past inputs do not explain.
    """
    n, columns = signals.n_outputs, np.arange(len(gram)).reshape(-1, signals.width)
    now, recent = columns[0, n:], columns[: n_lags + 1]
    dynamic_misfit = _residual_squares(gram, now, np.setdiff1d(recent, now))
    static_misfit = _residual_squares(gram, now, columns[0, :n])
    integrates = [_has_integral_action(gram, u, recent[:, :n]) for u in recent.T[n:]]
    is_pi = (dynamic_misfit < innovations / 10) & integrates
    is_proportional = static_misfit < _LEAST_EXCITATION**2 * innovations
    moves = np.vstack([np.diff(run[:, n:], axis=0) != 0 for run in signals.runs])
    wanders = (moves.mean(axis=0) > 0.5) & (innovations < 0.9 * gram[now, now])
    return np.asarray(wanders & (is_pi | is_proportional))


def _only_small_moves_correlate(u: Array, y: Array) -> bool:
    """Whether an output goes with an input's small innovations, but not its large ones.

    A direct term acts on both alike. A move of a set point reaches only the input.

    Args:
        u, y: The innovations of the input, shape (k,), and of the outputs, (k, n).
    """
    is_large = abs(u) > _SET_POINT_MOVE * _DEVIATION_PER_MAD * np.median(abs(u))
    small_u, small_y = u[~is_large], y[~is_large]
    large_u, large_y = u[is_large], y[is_large]
    if len(large_u) < 3 or not small_u.any():
        return False
    small_squares, large_squares = small_u @ small_u, large_u @ large_u
    small_slope = small_u @ small_y / small_squares
    large_slope = large_u @ large_y / large_squares
    noise = (large_y - large_u[:, None] * large_slope).std(axis=0) + small_y.std(axis=0)
    is_correlated = small_slope**2 * small_squares > 0.25 * (small_y**2).sum(axis=0)
    slopes_differ = abs(small_slope - large_slope) * np.sqrt(large_squares) > 3 * noise
    is_flatter = large_slope * small_slope < 0.3 * small_slope**2
    return bool((is_correlated & slopes_differ & is_flatter).any())


def _set_point_test(signals: Signals, n_lags: int) -> Array:
    """Mask the inputs whose innovations show a controller with a moving set point.

    The other inputs' innovations are regressed out before each is tested.
    """
    n, width = signals.n_outputs, signals.width
    rows = np.vstack(
        [
            stack_pasts(run, np.arange(n_lags, len(run)) + 1, n_lags + 1)
            for run in signals.sample(_MAX_INNOVATION_ROWS).values()
            if len(run) > n_lags
        ]
    )
    now, past = np.hsplit(rows - rows.mean(axis=0), [width])
    weights = np.linalg.lstsq(past.T @ past, past.T @ now, 1e-12)[0]
    outputs, inputs = np.hsplit(now - past @ weights, [n])
    found = []
    for k in range(width - n):
        others, both = np.delete(inputs, k, 1), np.c_[inputs[:, k], outputs]
        both = both - others @ np.linalg.lstsq(others, both, 1e-10)[0]
        found.append(_only_small_moves_correlate(both[:, 0], both[:, 1:]))
    return np.array(found)


def detect_feedback(signals: Signals, observed_share: float) -> LoopEvidence:
    """Test each input for feedback. In a log that is too short, none is found.

    Args:
        observed_share: The share of the log's cells that were measured, and not filled.
    """
    n, width = signals.n_outputs, signals.width
    signals = replace(signals, runs=tuple(signals.sample(_MAX_TESTED_ROWS).values()))
    lengths = np.array([len(run) for run in signals.runs])
    n_past = min(
        _MAX_TESTED_LAGS,
        _MAX_TESTED_PAST // width,
        lengths.max() // 4,
        int(observed_share * lengths.sum()) // (8 * width),
    )
    if width == n or n_past < 2:
        return LoopEvidence(*np.zeros((4, width - n), bool))
    moments = signals.moments(signals.whole_runs, n_past)
    gram, n_lags = moments.centred(True)[1], select_arx_order(signals, n_past // 2)
    # Filled cells say nothing new, and repeat the chance patterns of the others.
    n_samples = observed_share**3 * moments.count

    columns = np.arange(len(gram)).reshape(-1, width)
    now, past_inputs = columns[0, n:], columns[1:, n:].ravel()
    outputs = columns[: n_lags + 1, :n]
    innovations = _residual_squares(gram, now, past_inputs)
    excitation = _residual_squares(gram, now, np.r_[past_inputs, outputs.ravel()])
    # With no innovations at all, as in a sum of sines, rounding would decide.
    is_random = innovations > _LEAST_RANDOMNESS * gram[now, now]

    def outputs_add_to(restricted: Array) -> Array:
        added = outputs[1:].ravel()
        return _granger_f_test(gram, now, restricted, added, n_samples, excitation)

    predicted = is_random & outputs_add_to(past_inputs)
    # The oldest outputs stand for all that they remember of still older inputs.
    oldest_outputs = columns[-n_lags:, :n].ravel()
    closed = is_random & outputs_add_to(np.r_[past_inputs, oldest_outputs])
    closed |= is_random & _set_point_test(signals, n_lags)
    follows_law = _follows_pi_law(gram, signals, n_lags, innovations)
    return LoopEvidence(
        predicted=predicted | closed,
        closed=closed,
        unexcited=closed & (excitation < _LEAST_EXCITATION * innovations),
        follows_pi_law=is_random & ~closed & follows_law,
    )
