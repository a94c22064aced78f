"""Set up the loss over windows: the states that it scores, and its stored windows.

The loss scores the measured states, and gives the other observables a small weight.
With none at all, those lose their meaning. They then grow slow modes that no window
shows, and that ruin forecasts past the horizon.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array, triangular_factor
from ...core.lowrank import compress_rows, stack_factors
from ...core.runs import Record, window_starts
from ...core.storage import load, map_reduce, row_blocks
from ..compression.basis import Basis
from ..compression.summarize import pair_rows
from ..frame import Frame
from ..problem import Problem
from .integrators import fastest_rate
from .steps import collect_samples
from .windows import WindowLoss

# Weights of the unmeasured residual, once it is scaled to the measured one's size.
_HIDDEN_WINDOW_WEIGHT = 0.1
_HIDDEN_STEP_WEIGHT = 2.0
# The length of the windows on which those two sizes are compared.
_SCALING_HORIZON = 16
# A window with more numbers than this costs too much to compress.
_MOST_NUMBERS_PER_WINDOW = 2048


def make_window_losses(
    problem: Problem, measured: Array | None, generator: Array
) -> Callable[[int, bool], WindowLoss]:
    """Weigh the states once, and return a maker of losses over windows.

    Args:
        measured: From the r coordinates to the measured states. None scores them all.
        generator: The one-step fit. Its errors set the weight of what is not measured.

    Returns:
        A function of the windows' length, and of whether their starts are fitted.
    """
    samples, frame = collect_samples(problem), problem.frame
    rate, output, hidden = fastest_rate(generator), frame.output, None
    columns = frame.columns_to_user(np.eye(len(frame.lower), frame.n_moving))
    if measured is not None and (measured @ columns).any():
        rows = measured @ columns
        hidden = columns - np.linalg.pinv(measured) @ rows
        seen, unseen = (
            WindowLoss(problem, samples, part, _SCALING_HORIZON, rate, fit_starts=False)
            for part in (rows, hidden)
        )
        ratio = np.sqrt(np.divide(seen.value(generator), unseen.value(generator)))
        size = float(np.linalg.norm(rows) / np.linalg.norm(columns))
        hidden = hidden * np.clip(np.nan_to_num(ratio, nan=size), 1e-3 * size, size)
        output = triangular_factor(np.vstack([rows, _HIDDEN_WINDOW_WEIGHT * hidden]))

    def make_loss(length: int, fit_starts: bool) -> WindowLoss:
        loss = WindowLoss(problem, samples, output, length, rate, fit_starts)
        if hidden is not None and problem.record.even:
            pairs = slice(len(problem.features) - problem.n_ridge)
            loss.add_unit_term(pairs, _HIDDEN_STEP_WEIGHT * hidden)
        return loss

    return make_loss


def _compress_block(
    x: Array, u: Array | None, horizon: int, frame: Frame, basis: Basis, linear: bool
) -> Array:
    """Cut one block of a run into windows, and compress them.

    A window is one row: its first state, the drive at each step, and the state after
    each step.
    """
    states, d = frame.whiten(basis.project(load(x))), frame.n_moving
    u = None if u is None else load(u)
    drive, _, _ = pair_rows(states, None, u, "series", linear, 1.0)
    drive_scale = np.tile(frame.input_scale, 2 if linear else 1)
    drive = np.hstack([states[:-1, d:], drive / drive_scale])
    count = -(-len(drive) // horizon)
    firsts = window_starts(0, len(drive), horizon, count, nearest=True)
    rows = firsts[:, None] + np.arange(horizon)
    parts = states[firsts, :d], drive[rows], states[1:, :d][rows]
    weight = np.sqrt(len(drive) / rows.size)
    return weight * compress_rows(
        np.hstack([part.reshape(count, -1) for part in parts])
    )


def compress_stored_windows(
    problem: Problem, whole: Record, horizon: int
) -> list[Array] | None:
    """Compress all the windows of a stored record into a few with the same loss.

    The loss is quadratic in each window's data, so a QR factor can replace them.

    Returns:
        The first states, the drives and the later states, each with the axes
        (window, time, signal). None if a window is too large, or if most rows lie in
        runs that are shorter than one.
    """
    d, width = problem.frame.n_moving, problem.features.shape[1]
    runs = [run for run in whole.runs if len(run) > horizon]
    n_pairs = sum(len(run) - 1 for run in runs)
    if d + horizon * width > _MOST_NUMBERS_PER_WINDOW or 2 * n_pairs < whole.n_pairs:
        return None
    jobs, settings = (
        [],
        (horizon, problem.frame, problem.basis, problem.has_input_ramps),
    )
    for run in runs:
        blocks = row_blocks(run.x, len(run) - 1, least=horizon)
        for rows in blocks:
            part = run.rows(min(rows.start, rows.stop - horizon), rows.stop + 1)
            jobs.append((part.x, part.u, *settings))
    factor = map_reduce(_compress_block, jobs, stack_factors) * np.sqrt(
        whole.n_pairs / n_pairs
    )
    parts = np.hsplit(factor, [d, d + horizon * (width - d)])
    shapes = (1, d), (horizon, width - d), (horizon, d)
    return [
        part.reshape(len(factor), *s) for part, s in zip(parts, shapes, strict=True)
    ]
