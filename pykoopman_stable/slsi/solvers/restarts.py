"""Recover a mode that is weaker than the noise.

Short windows cannot see such a mode, and a descent turns it into a fast decay. Over
whole runs it stands out as a peak in the spectrum of the residual.
"""

import numpy as np
from scipy.special import gammaincc

from ...core.arrays import Array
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


def _spare_modes(values: Array, speeds: Array, real: bool) -> list[Array]:
    """The fastest mode; for a real matrix, the fastest pair and two real ones."""
    order = np.argsort(speeds, kind="stable")
    if not real:
        return [order[:1]]
    reals = order[values.imag[order] == 0]
    pairs = order[values.imag[order] != 0]
    return [group[:2] for group in (reals, pairs) if len(group) > 1]


def revived(loss: WindowLoss, matrix: Array) -> Array:
    """The matrix with a spare mode moved to the residual's peak, if there is one."""
    d, real = len(matrix), np.isrealobj(matrix)
    if (peak := residual_peak(loss.residuals(matrix))) is None:
        return matrix
    value = -max(loss.problem.decay, 1 / loss.horizon) + 1j * peak[0]
    value = np.exp(value) if loss.discrete else value
    shape = np.linalg.pinv(loss.output) @ peak[1]
    shape /= np.linalg.norm(shape)
    spectrum = np.linalg.eig(matrix[:, :d])

    def moved(spare: Array) -> Array:
        values, vectors = (part.astype(complex) for part in spectrum)
        values[spare] = [value, np.conj(value)][: len(spare)]
        vectors[:, spare] = np.column_stack([shape, shape.conj()])[:, : len(spare)]
        A = (vectors * values) @ np.linalg.pinv(vectors)
        return np.hstack([A.real if real else A, matrix[:, d:]])

    speeds = abs(spectrum[0]) if loss.discrete else spectrum[0].real
    spares = _spare_modes(spectrum[0], speeds, real)
    return min(map(moved, spares), key=loss.score, default=matrix)
