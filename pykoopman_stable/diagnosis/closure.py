"""Tests of the observables: whether they close, and whether they amplify errors.

Observables *close* if their next values are a linear function of their present ones. If
they do not, the residual of a linear model is a function of the state. A dictionary can
also be too rich: directions that the data hardly excites then spoil new forecasts.

``measured`` is the map from a dictionary's states to the measured ones, shape (n, r),
or None if the states are the measured ones.
"""

from contextlib import suppress

import numpy as np
from scipy.spatial.distance import cdist

from ..core.arrays import Array, column_norms, sum_of_squares
from ..core.model import Model
from ..core.propagation import scan_recurrence
from ..core.report import Finding
from ..core.runs import Record, Run
from ..core.scaling import centre_and_scale
from ..core.storage import load

# Neighbours are sought for this many rows, in this many states and as many inputs.
_N_QUERIES, _N_AXES = 384, 6
# Rows this close in time share their past, so they are no independent visits.
_LEAST_SEPARATION = 12
_N_INPUT_LAGS = 12
# The training data is simulated over at most this many rows of each stretch.
_MAX_SIMULATED_ROWS = 128
# The test of amplification needs this many runs, and thins them to about this many.
_LEAST_RUNS, _MAX_RUNS = 4, 128
# It forecasts this many steps, from this many new starts.
_MAX_TRIAL_STEPS, _N_TRIAL_STARTS = 64, 512


def is_nonlinear(stretches: list[Run], measured: Array | None) -> bool:
    """Whether separate visits to a state leave the same residual of a linear model.

    Hidden states make the residual last from step to step too, but differ by visit.
    Without inputs, a longer lead is also tried, which lifts the residual above the
    sensors' noise.
    """
    is_free = stretches[0].u is None
    # Along one free run, hidden states are a function of the others as well.
    if is_free and measured is None and len({run.label for run in stretches}) == 1:
        return False
    leads = (1, 8) if is_free else (1,)
    return any(_neighbours_share_residuals(stretches, measured, n) for n in leads)


def _measured_states(states: Array, measured: Array | None) -> Array:
    return states if measured is None else states @ measured.T


def _nearest_other_visit(points: Array, rows: Array) -> Array:
    """For each of ``rows``, the index of the nearest point that is far away in time."""
    distances = cdist(points[rows], points, "sqeuclidean")
    steps = abs(rows[:, None] - np.arange(len(points)))
    distances[steps < max(_LEAST_SEPARATION, len(points) // 16)] = np.inf
    return np.asarray(distances.argmin(axis=1))


def _older_inputs(u: Array) -> Array:
    """For each row, the inputs of the rows before it, side by side and newest first.

    Before the start of the run, the input is taken to be the first one.
    """
    rows = np.arange(len(u))[:, None] - np.arange(1, _N_INPUT_LAGS + 1)
    return u[rows.clip(0)].reshape(len(u), -1)


def _normalised_residuals(regressors: Array, targets: Array) -> Array:
    """The residuals of an affine fit, with columns of unit norm unless it is exact."""
    regressors = regressors - regressors.mean(axis=0)
    regressors = regressors / column_norms(regressors)
    targets = targets - targets.mean(axis=0)
    gram = regressors.conj().T @ regressors + 1e-12 * np.eye(regressors.shape[1])
    weights = np.linalg.solve(gram, regressors.conj().T @ targets)
    residuals = targets - regressors @ weights
    sizes = np.maximum(column_norms(residuals), 1e-5 * column_norms(targets))
    return np.asarray(residuals / sizes)


def _neighbours_share_residuals(
    stretches: list[Run], measured: Array | None, lead: int
) -> bool:
    """A nearest-neighbour test of the residuals of a linear fit over ``lead`` steps.

    Each residual is multiplied by that at the nearest other visit to its state and
    inputs. The products must be positive by a sign test, and their mean must be near
    that of residuals which are close in time. With inputs, ``lead`` must be 1.
    """
    runs = [run for run in stretches if len(run) > lead + 2]
    n_samples = sum(len(run) - lead for run in runs)
    if n_samples < 8 * _LEAST_SEPARATION:
        return False
    x = np.vstack([run.x[:-lead] for run in runs])
    later = _measured_states(np.vstack([run.x[lead:] for run in runs]), measured)
    u = next_u = x[:, :0]
    if runs[0].u is not None:
        u = np.vstack([run.u[: len(run) - 1] for run in runs])
        next_u = np.vstack([np.roll(run.u, -1, 0)[: len(run) - 1] for run in runs])
    # The next input is among the terms, so that feedthrough leaves no residual.
    regressors = np.hstack([x, u, next_u])
    n_spare = n_samples // 3 - regressors.shape[1]
    if n_spare < 0:
        return False
    if u.size:
        # So are as many older ones as the rows allow, so that dead time leaves none.
        older = [_older_inputs(run.u[: len(run) - 1, :_N_AXES]) for run in runs]
        regressors = np.hstack([regressors, np.vstack(older)[:, :n_spare]])
    residuals = _normalised_residuals(regressors, later)

    states, inputs = _measured_states(x, measured)[:, :_N_AXES], u[:, :_N_AXES]
    points = np.hstack([states.real, states.imag, inputs.real, inputs.imag])
    points = points / column_norms(points - points.mean(axis=0))
    rows = np.unique(np.linspace(0, n_samples - 3, _N_QUERIES).astype(int))
    batches = np.array_split(rows, 16)
    nearest = np.hstack([_nearest_other_visit(points, batch) for batch in batches])
    # Sensor noise is shared by successive residuals, but not by those two apart.
    soon_after = rows + 2 if lead == 1 else rows
    across_visits, along_time = (
        (residuals[rows] * residuals[others].conj()).real.sum(axis=1)
        for others in (nearest, soon_after)
    )
    # Without a dictionary in sight, hidden states are the likelier cause.
    least_ratio = 0.8 if measured is None else 0.3
    is_significant = np.sign(across_visits).mean() > 4 / np.sqrt(len(rows))
    least = max(along_time.mean() * least_ratio, 1e-3 / n_samples)
    return bool(is_significant and across_visits.mean() > least)


def simulation_error(
    stretches: list[Run], K: Array, G: Array, measured: Array | None
) -> float:
    """The error of simulating the longest stretches from their first rows.

    Args:
        K, G: The model ``s[t + 1] = K s[t] + G u[t]``, shapes (r, r) and (r, m).

    Returns:
        The root mean square error of the measured states, over their deviation.
    """
    runs = [run.rows(0, _MAX_SIMULATED_ROWS) for run in stretches if len(run) > 1]
    longest = max(map(len, runs), default=0)
    runs = [run for run in runs if len(run) == longest]
    truth = np.stack([run.x for run in runs], axis=1)
    states = np.zeros(truth.shape, np.result_type(K, truth))
    states[0] = truth[0]
    if runs[0].u is not None:
        states[1:] = np.stack([run.u[: len(run) - 1] for run in runs], axis=1) @ G.T
    scan_recurrence(K.T, states)
    truth = _measured_states(truth, measured)
    errors = truth - _measured_states(states, measured)
    spread = sum_of_squares(truth - truth.mean(axis=(0, 1)))
    return float(np.sqrt(sum_of_squares(errors) / (spread or 1.0)))


def _new_starts(starts: Array) -> Array:
    """Draw seeded points among the runs' ``starts``, which have shape (n_runs, n).

    Few columns span a box that the starts fill, so each coordinate is drawn by itself.
    Among many columns, each point lies midway between two starts.
    """
    n_runs, n_outputs = starts.shape
    rng = np.random.default_rng(0)
    picks = rng.integers(n_runs, size=(2, _N_TRIAL_STARTS, n_outputs))
    if n_outputs > np.log2(n_runs):
        return np.asarray(starts[picks[:, :, 0]].mean(axis=0))
    return np.take_along_axis(starts, picks[0], axis=0)


def amplification_finding(model: Model, record: Record) -> Finding | None:
    """Report a dictionary whose weak directions blow up forecasts from new starts.

    No truth is known at such starts, but a sound forecast swings no wider than the
    data does. The test needs several runs in memory, and a dictionary without delays.
    """
    runs = [run for run in record.runs if len(run) > 1 and not run.first_row]
    is_dictionary = not model.lag and model.sizes.order > model.sizes.n_outputs
    if not is_dictionary or record.is_stored or len(runs) < _LEAST_RUNS:
        return None
    runs = runs[:: 1 + len(runs) // _MAX_RUNS]
    centre, scale = centre_and_scale([run.x[:_MAX_TRIAL_STEPS] for run in runs])
    points = _new_starts(np.vstack([load(run.x[:1]) for run in runs]))
    n_steps = min(max(map(len, runs)), _MAX_TRIAL_STEPS)
    with np.errstate(all="ignore"), suppress(ValueError):
        states = model.states(points, np.zeros((len(points), 0)))
        states = states[np.isfinite(states).all(axis=1)]
        to_outputs, squares = model.linear.C, 0.0
        for _ in range(n_steps):
            to_outputs = to_outputs @ model.fit.step_map
            outputs = states @ to_outputs.T + model.linear.x_offset
            squares += sum_of_squares((outputs - centre) / scale)
        swing = np.sqrt(squares / (n_steps * max(len(states), 1) * len(centre)))
        # With as much noise as signal, a forecast is no better than the mean.
        if swing > np.sqrt(2):
            return "weak", (
                f"From starts between the training runs, forecasts swing {swing:.3g} "
                "times as wide as the data: the fit leans on weak directions of the "
                'dictionary. Use StableLSI(alpha="auto").'
            )
    return None
