"""Recover a mode that is weaker than the noise.

Short windows cannot see such a mode, and a descent turns it into a fast decay. Over
whole runs it stands out as a peak in the spectrum of the residual.
"""

import numpy as np
from scipy.special import gammaincc

from ...model.arrays import Array
from ..losses.windows import WindowLoss

_FALSE_ALARM = 0.01
_PADDING = 4


def residual_peak(residuals: Array) -> tuple[float, Array] | None:
    """The frequency and shape of a peak that noise would not explain."""
    size = _PADDING * len(residuals)
    amplitudes = np.fft.fft(residuals, size, axis=0)
    power = (abs(amplitudes) ** 2).sum(axis=(1, 2))
    background = np.sort(power)[: int(0.98 * size)]
    if not background.var() > 0:
        return None
    # The power of noise follows a gamma distribution.
    scale = background.var() / background.mean()
    chance = len(residuals) * gammaincc(background.mean() / scale, power.max() / scale)
    if chance > _FALSE_ALARM:
        return None
    peak = int(power.argmax())
    shape = np.linalg.svd(amplitudes[peak], full_matrices=False)[2][0]
    return 2 * np.pi * np.fft.fftfreq(size)[peak], shape


def _spare_modes(values: Array, speeds: Array, real: bool) -> Array:
    """The fastest mode; for a real matrix, the fastest pair or two real ones."""
    order = np.argsort(speeds, kind="stable")
    if not real:
        return order[:1]
    reals, pairs = order[values.imag[order] == 0], order[values.imag[order] != 0]
    options = [group[:2] for group in (reals, pairs) if len(group) > 1]
    return min(options, key=lambda two: speeds[two].max(), default=order[:0])


def revived(loss: WindowLoss, matrix: Array) -> Array:
    """The matrix with its fastest mode moved to the residual's peak, if any."""
    d, real = len(matrix), np.isrealobj(matrix)
    peak = residual_peak(loss.residuals(matrix))
    values, vectors = (a.astype(complex) for a in np.linalg.eig(matrix[:, :d]))
    spare = _spare_modes(values, abs(values) if loss.discrete else values.real, real)
    if peak is None or not len(spare):
        return matrix
    value = -max(loss.problem.decay, 1 / loss.horizon) + 1j * peak[0]
    value = np.exp(value) if loss.discrete else value
    shape = np.linalg.pinv(loss.output) @ peak[1]
    shape /= np.linalg.norm(shape)
    values[spare] = [value, np.conj(value)][: len(spare)]
    vectors[:, spare] = np.column_stack([shape, shape.conj()])[:, : len(spare)]
    A = (vectors * values) @ np.linalg.pinv(vectors)
    return np.hstack([A.real if real else A, matrix[:, d:]])
