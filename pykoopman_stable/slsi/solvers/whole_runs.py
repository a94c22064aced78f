"""Two aids to fits of whole runs (``horizon="full"``).

``fit_free_runs`` is a short cut for runs without inputs. Those are sums of modes, whose
shapes drop out by variable projection. Only each mode's frequency, damping and initial
values are left, and a descent on them takes milliseconds.

``reseed_mode_at_residual_peak`` recovers a mode that is weaker than the noise. Short
windows cannot see such a mode, and a descent turns it into a fast decay. Over whole
runs it stands out as a peak in the periodogram of the residual.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaincc

from ...core.arrays import Array
from ...core.linear import distinct_modes
from ...core.storage import load
from ...optim.marquardt import minimise
from ...optim.modal import ModalPoint, OutputWindows
from ...optim.solving import FAILURES, Termination
from ...optim.statistics import box_pierce_ratio
from ...optim.tensors import to_numpy
from ..losses.windows import WindowLoss
from ..problem import Problem
from ..stability.regions import MARGIN

# The chance that noise alone gives a peak which counts as a mode.
_PEAK_FALSE_ALARM = 0.01
# Zero padding makes the periodogram's grid this many times finer.
_PADDING = 4
# The short cut solves its normal equations whole, so it takes only small problems.
_MOST_MODAL_UNKNOWNS = 512
_MODAL_ITERATIONS = 30
# The largest rate of decay in the lightly damped start, times the length of a run.
_LIGHT_DECAY = 4.0


def find_residual_peak(residuals: Array) -> tuple[float, Array] | None:
    """Find a peak in the periodogram of residuals that noise would not explain.

    Args:
        residuals: Shape (time, window, output).

    Returns:
        The peak's frequency in radians per step, and its direction among the outputs.
        None if no peak is significant.
    """
    size = _PADDING * len(residuals)
    amplitudes = np.fft.fft(residuals, size, axis=0)
    power = (abs(amplitudes) ** 2).sum(axis=(1, 2))
    background = np.sort(power)[: int(0.98 * size)]
    if not background.var() > 0:
        return None
    # The power of noise follows a gamma distribution.
    scale = background.var() / background.mean()
    chance = len(residuals) * gammaincc(background.mean() / scale, power.max() / scale)
    if chance > _PEAK_FALSE_ALARM:
        return None
    peak = int(power.argmax())
    shape = np.linalg.svd(amplitudes[peak], full_matrices=False)[2][0]
    return 2 * np.pi * np.fft.fftfreq(size)[peak], shape


def _spare_modes(values: Array, speeds: Array, real: bool) -> list[Array]:
    """List the groups of modes that decay the fastest, and so can best be spared.

    A complex matrix offers one mode. A real one needs two places for a conjugate pair,
    so it offers its two fastest real modes, and its fastest pair.
    """
    order = np.argsort(speeds, kind="stable")
    if not real:
        return [order[:1]]
    reals = order[values.imag[order] == 0]
    pairs = order[values.imag[order] != 0]
    return [group[:2] for group in (reals, pairs) if len(group) > 1]


def reseed_mode_at_residual_peak(loss: WindowLoss, matrix: Array) -> Array:
    """Move a fast mode of the solver's matrix to the peak of its residual.

    The mode takes the peak's frequency and shape, and a damping that lets it last for
    the window. Without a significant peak, the matrix is returned as it is.
    """
    d, real = len(matrix), np.isrealobj(matrix)
    peak = find_residual_peak(loss.residuals(matrix))
    if peak is None:
        return matrix
    frequency, direction = peak
    value = -max(loss.problem.decay, 1 / loss.horizon) + 1j * frequency
    value = np.exp(value) if loss.discrete else value
    shape = np.linalg.pinv(loss.output) @ direction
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


class FreeRunFit(NamedTuple):
    """The result of the short cut, with its losses in the frame.

    Attributes:
        generator: It is stable, unless this is the baseline, but not yet certified.
        unconstrained_loss: The loss without the bound on the dampings.
    """

    generator: Array
    loss: float
    unconstrained_loss: float
    termination: Termination


def _short_cut_applies(problem: Problem) -> bool:
    """Whether the short cut applies: few real runs of like length, with no drive."""
    options, d = problem.options, problem.frame.n_moving
    lengths = [*map(len, problem.record.runs)]
    is_exact = options.integrator == "exact" and not problem.n_ridge
    is_small = d * (len(lengths) + 1) <= _MOST_MODAL_UNKNOWNS
    return (
        is_exact
        and is_small
        and not options.lossless
        and max(lengths) <= 2 * min(lengths)
        and problem.width == d
        and min(lengths) > 4 * d
        and np.isrealobj(problem.features)
    )


def _pad_runs(problem: Problem) -> tuple[Array, Array, Array]:
    """Return the whitened states, their times and their mask: (run, signal, time)."""
    record, frame = problem.record, problem.frame
    shape = len(record.runs), 1, problem.longest_run
    states = np.zeros((shape[0], frame.n_moving, shape[2]))
    times, mask = np.zeros((2, *shape))
    for index, run in enumerate(record.runs):
        clock = np.arange(len(run)) if record.even else (run.t - run.t[0]) / frame.step
        whitened = frame.whiten(problem.basis.project(load(run.x)))
        states[index, :, : len(run)] = whitened.T
        times[index, 0, : len(run)], mask[index, 0, : len(run)] = clock, 1
    return states, times, mask


def _descend_on_modes(
    problem: Problem, output: Array, generator: Array
) -> FreeRunFit | None:
    """Descend on the modes of ``generator``, as ``fit_free_runs`` describes."""
    options = problem.options
    states, times, mask = _pad_runs(problem)
    rates, vectors = np.linalg.eig(generator)
    kept, _, paired = distinct_modes(rates)
    starts = np.linalg.solve(vectors, states[:, :, 0].T).T[:, kept]
    rows = np.vstack([rates[kept], np.where(paired, starts, starts.real)]) + 0j
    tie = np.eye(len(states))
    tensor = partial(torch.tensor, device=options.device)
    data = OutputWindows(
        outputs=tensor(output @ states),
        inputs=tensor(states[:, :0]),
        mask=tensor(mask),
        tie=tensor(tie),
        paired=tensor(paired),
        times=tensor(times),
    )
    start = tensor(rows)
    least = problem.decay + MARGIN if options.stable else -np.inf
    # Noise makes the one-step fit too damped, so a lighter start may be nearer.
    light = start.clone()
    light[0].real.clamp_(min=-_LIGHT_DECAY / data.length)
    point = min(
        (ModalPoint(data, least, s) for s in (start, light)), key=lambda p: p.value
    )
    most = options.iterations(_MODAL_ITERATIONS)
    point, termination = minimise(point, most, options.tol, problem.show_loss)
    residual = to_numpy(point.response.residual)
    by_run = residual.reshape(len(residual), len(states), -1).T
    is_coloured = box_pierce_ratio(residual, int(mask.sum())) > 1
    if not termination.converged or is_coloured or find_residual_peak(by_run):
        return None
    rates = to_numpy(point.rows[0])
    shapes = to_numpy(point.response.shapes)
    shapes = np.linalg.solve(output, np.hstack([shapes, shapes[:, paired].conj()]))
    A = np.linalg.solve(shapes.T, (shapes * np.r_[rates, rates[paired].conj()]).T).T
    free = point
    if (point.damping <= least).any():
        free = minimise(ModalPoint(data, -np.inf, point.rows), max_iter=4, tol=0.01)[0]
    termination = termination.scaled(data.size)
    return FreeRunFit(
        A.real, point.value * data.size, free.value * data.size, termination
    )


def fit_free_runs(
    problem: Problem, output: Array, generator: Array
) -> FreeRunFit | None:
    """Fit whole runs without inputs by a descent on their modes alone.

    Args:
        output: The weight on an error of the moving states, shape (d, d).
        generator: The one-step fit, whose modes are the start.

    Returns:
        None unless the short cut applies, converges and leaves white noise. Only then
        is there nothing more for the general descent to find.
    """
    with suppress(*FAILURES):
        if _short_cut_applies(problem) and np.isrealobj(generator):
            return _descend_on_modes(problem, output, generator)
    return None
