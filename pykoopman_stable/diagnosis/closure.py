"""Whether what a linear model misses is a function of its state, and how much."""

from contextlib import suppress

import numpy as np
from scipy.spatial.distance import cdist

from ..core.arrays import Array, column_norms, sum_of_squares
from ..core.model import Model
from ..core.propagation import accumulate
from ..core.report import Finding
from ..core.runs import Record, Run
from ..core.scaling import centre_and_scale
from ..core.storage import load

_QUERIES, _AXES, _LEADS = 384, 6, 128
# Rows this close in time share their past, so they are no independent visits.
_APART = 12
_INPUT_LAGS = 12


def is_nonlinear(stretches: list[Run], measured: Array | None) -> bool:
    """Whether separate visits to a state leave the same residual of a linear model.

    Hidden states make the residual last from step to step too, but differ by visit.
    Without inputs, a longer lead lifts the residual above the sensors' noise.
    """
    is_free = stretches[0].u is None
    # Along one free run, hidden states are a function of the others as well.
    if is_free and measured is None and len({run.label for run in stretches}) == 1:
        return False
    leads = (1, 8) if is_free else (1,)
    return any(_repeats(stretches, measured, lead) for lead in leads)


def _other_visit(points: Array, rows: Array) -> Array:
    """For each of ``rows``, the nearest point that is not close to it in time."""
    distances = cdist(points[rows], points, "sqeuclidean")
    steps = abs(rows[:, None] - np.arange(len(points)))
    distances[steps < max(_APART, len(points) // 16)] = np.inf
    return np.asarray(distances.argmin(axis=1))


def _older_inputs(u: Array) -> Array:
    """For each row, the inputs of the rows before it, side by side and newest first.

    Before the start of the run, the input is taken to be the first one.
    """
    rows = np.arange(len(u))[:, None] - np.arange(1, _INPUT_LAGS + 1)
    return u[rows.clip(0)].reshape(len(u), -1)


def _repeats(stretches: list[Run], measured: Array | None, lead: int) -> bool:
    runs = [run for run in stretches if len(run) > lead + 2]
    if (count := sum(len(run) - lead for run in runs)) < 8 * _APART:
        return False
    x, y = np.vstack([r.x[:-lead] for r in runs]), np.vstack([r.x[lead:] for r in runs])
    y = y if measured is None else y @ measured.T
    u = np.vstack([r.x[:-lead, :0] if r.u is None else r.u[: len(r) - 1] for r in runs])
    # The next input is among the terms, so that feedthrough leaves no residual.
    ahead = np.vstack(
        [
            r.x[lead:, :0] if r.u is None else np.roll(r.u, -1, 0)[: len(r) - 1]
            for r in runs
        ]
    )
    known = np.hstack([x, u, ahead])
    if (n_spare := count // 3 - known.shape[1]) < 0:
        return False
    if u.size:
        # So are as many older ones as the rows allow, so that dead time leaves none.
        older = np.vstack([_older_inputs(r.u[: len(r) - 1, :_AXES]) for r in runs])
        known = np.hstack([known, older[:, :n_spare]])
    known, y = known - known.mean(axis=0), y - y.mean(axis=0)
    known = known / column_norms(known)
    gram = known.conj().T @ known + 1e-12 * np.eye(known.shape[1])
    residual = y - known @ np.linalg.solve(gram, known.conj().T @ y)
    residual = residual / np.maximum(column_norms(residual), 1e-5 * column_norms(y))
    where = (x if measured is None else x @ measured.T)[:, :_AXES]
    where = np.hstack(
        [part for rows in (where, u[:, :_AXES]) for part in (rows.real, rows.imag)]
    )
    where = where / column_norms(where - where.mean(axis=0))
    rows = np.unique(np.linspace(0, count - 3, _QUERIES).astype(int))
    nearest = np.hstack(
        [_other_visit(where, part) for part in np.array_split(rows, 16)]
    )
    # Sensor noise is shared by successive residuals, but not by those two apart.
    shared, lasting = (
        (residual[rows] * residual[others].conj()).real.sum(axis=1)
        for others in (nearest, rows + 2 * (lead == 1))
    )
    # Without a dictionary in sight, hidden states are the likelier cause.
    least = 0.8 if measured is None else 0.3
    is_clear = np.sign(shared).mean() > 4 / np.sqrt(len(rows))
    return bool(is_clear and shared.mean() > max(lasting.mean() * least, 1e-3 / count))


def forecast_error(
    stretches: list[Run], K: Array, G: Array, measured: Array | None
) -> float:
    """The error of simulating the stretches from their starts, over their spread."""
    runs = [run.rows(0, _LEADS) for run in stretches if len(run) > 1]
    longest = max(map(len, runs), default=0)
    runs = [run for run in runs if len(run) == longest]
    truth = np.stack([run.x for run in runs], axis=1)
    states = np.zeros(truth.shape, np.result_type(K, truth))
    states[0] = truth[0]
    if runs[0].u is not None:
        states[1:] = np.stack([run.u[: len(run) - 1] for run in runs], axis=1) @ G.T
    accumulate(K.T, states)
    truth, states = (
        rows if measured is None else rows @ measured.T for rows in (truth, states)
    )
    spread = sum_of_squares(truth - truth.mean(axis=(0, 1)))
    return float(np.sqrt(sum_of_squares(truth - states) / (spread or 1.0)))


_LEAST_RUNS, _MOST_RUNS, _MOST_STEPS, _POINTS = 4, 128, 64, 512


def weak_finding(model: Model, record: Record) -> Finding | None:
    """Forecast from new points among the runs' starts.

    No truth is known there, but a sound forecast swings no wider than the data does.
    """
    runs = [run for run in record.runs if len(run) > 1 and not run.first_row]
    is_dictionary = not model.lag and model.sizes[2] > model.sizes[0]
    if not is_dictionary or record.is_stored or len(runs) < _LEAST_RUNS:
        return None
    runs = runs[:: 1 + len(runs) // _MOST_RUNS]
    centre, scale = centre_and_scale([run.x[:_MOST_STEPS] for run in runs])
    starts = np.vstack([load(run.x[:1]) for run in runs])
    # Few columns span a box that the starts fill; among many, stay between two.
    picks = np.random.default_rng(0).integers(
        len(starts), size=(2, _POINTS, len(centre))
    )
    points = np.take_along_axis(starts, picks[0], axis=0)
    if len(centre) > np.log2(len(starts)):
        points = starts[picks[:, :, 0]].mean(axis=0)
    with np.errstate(all="ignore"), suppress(ValueError):
        states = model.states(points, np.zeros((len(points), 0)))
        states, seen, squares = (
            states[np.isfinite(states).all(axis=1)],
            model.linear.C,
            0.0,
        )
        n_steps = min(max(map(len, runs)), _MOST_STEPS)
        for _ in range(n_steps):
            seen = seen @ model.fit.step_map
            squares += sum_of_squares(
                (states @ seen.T + model.linear.x_offset - centre) / scale
            )
        swing = np.sqrt(squares / (n_steps * max(len(states), 1) * len(centre)))
        # With as much noise as signal, a forecast is no better than the mean.
        if swing > np.sqrt(2):
            return "weak", (
                f"From starts between the training runs, forecasts swing {swing:.3g} "
                "times as wide as the data: the fit leans on weak directions of the "
                'dictionary. Use StableLSI(alpha="auto").'
            )
    return None
