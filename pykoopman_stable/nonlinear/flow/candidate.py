"""The vector field as a candidate: its fit to a record, refits, and filtered starts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ...core.probes import Probe
from ...core.runs import Record, Run
from ...core.scaling import Scaling
from ...observables.pod import POD, pod_coefficients, pod_states
from ..dynamics import Relifting
from ..guard import Region, box_around, inside, lifted_radius
from ..kernel import ends_in_kernel
from ..windowed import window_function
from .dynamics import GuardedFlow
from .field import VectorField
from .fit import fit_field
from .runs import Experiment

# The filter reads this many rows up to an origin, which cuts the noise about threefold.
_FILTERED_ROWS = 12
# A mode with less than this share of its energy in the cells that were read is unseen.
_GAPPY_RIDGE = 1e-3


def _variables(pod: POD | None, run: Run) -> Array:
    """A run's readings of the field's states, with NaN where there is none.

    The ``POD`` coefficients of a row with holes are the least-squares fit to its other
    cells (gappy POD). What those leave open stays as it was interpolated.
    """
    if pod is None or run.observed is None:
        return pod_coefficients(pod, run.readings())
    modes, guesses = pod.modes_, pod_coefficients(pod, run.x)
    for row in np.flatnonzero(~run.observed.all(axis=1)):
        read = run.observed[row]
        missed = (run.x[row] - pod_states(pod, guesses[row]))[read]
        gram = modes[read].T @ modes[read] + _GAPPY_RIDGE * np.eye(modes.shape[1])
        guesses[row] += np.linalg.solve(gram, missed @ modes[read])
    return np.where(run.observed.any(axis=1, keepdims=True), guesses, np.nan)


def _to_field_runs(pod: POD | None, record: Record) -> list[Experiment]:
    """The runs in the field's states. Derivatives without times stand alone."""
    found = []
    for run in record.runs:
        rates = run.y if pod is None or run.y is None else run.y @ pod.modes_
        times = np.arange(len(run)) * record.step if run.t is None else run.t
        whole = Experiment(times, _variables(pod, run), run.u, rates)
        if run.t is None and rates is not None:
            found += [whole.rows(slice(k, k + 1)) for k in range(len(run))]
        else:
            found.append(whole)
    return found


def _cut_at_exits(pod: POD | None, record: Record, box: Array) -> Record:
    """End each run before its first row outside a box of the field's states."""
    runs = []
    for run in record.runs:
        states = _variables(pod, run)
        is_inside = inside(box, np.where(np.isnan(states), box[0], states))
        runs.append(run if is_inside.all() else run.rows(0, int(is_inside.argmin())))
    return record.with_runs(run for run in runs if len(run))


def fit_flow(
    model: Model,
    readings: Record,
    invariants: Array | None,
    show: Callable[[float], None],
) -> Model:
    """Fit a vector field, and put it under the guard of the linear ``model``.

    A ``Kernel`` leaves the field to place Gaussians of its own. Any other dictionary
    takes their place.

    Args:
        readings: The runs, from ``load_readings``.
        invariants: Rows over the measured states, shape (k, n).
        show: Is called with the loss after each iteration.

    Raises:
        ValueError: If the data does not suit a vector field, with the cause.
    """
    pod, function = window_function(model.observables)
    if pod is not None and invariants is not None:
        invariants = invariants @ pod.modes_

    def features(states: Array) -> Array:
        return function(states[:, None])

    field = fit_field(
        _to_field_runs(pod, readings),
        invariants=invariants,
        dictionary=None if ends_in_kernel(model.observables) else features,
        on_iteration=show,
    )
    # The field's box leaves out the rows of escaping runs that it was not fitted to.
    box = np.array([field.lower, field.upper])[:, : field.n_states]
    fitted = _cut_at_exits(
        pod, readings, box + 1e-9 * np.ptp(box, axis=0) * [[-1], [1]]
    )
    outputs = Scaling.fit([pod_coefficients(pod, run.x) for run in fitted.runs])
    inputs = Scaling.fit([run.u for run in fitted.runs])
    held = inputs.apply(np.vstack([run.u for run in fitted.runs]))
    states = box_around(outputs.apply(box))
    region = Region(states, box_around(held), states, lifted_radius(model, fitted))
    relifting = Relifting(region, replace(field, dictionary=None), outputs, inputs)
    return GuardedFlow.add_to(model, relifting)


def _get_flow(model: Model) -> GuardedFlow:
    assert isinstance(model.dynamics, GuardedFlow)
    return model.dynamics


def refit_flow(model: Model, record: Record, ridge: float | None = None) -> Model:
    """Fit the weights of a model's field again, to other runs in memory.

    Args:
        ridge: The penalty on its nonlinear terms; by default, the field's own.
    """
    flow = _get_flow(model)
    start = flow.field if ridge is None else replace(flow.field, ridge=ridge)
    field = fit_field(_to_field_runs(flow.pod, record), start=start)
    relifting = replace(flow.relifting, step=replace(field, dictionary=None))
    return GuardedFlow.add_to(model, relifting)


def within_region(model: Model, record: Record) -> Record:
    """End each run where it leaves a flow's region, as only escaping runs do."""
    flow = _get_flow(model)
    box = flow.relifting.outputs.invert(flow.relifting.region.outputs)
    return _cut_at_exits(flow.pod, record, box)


def sensor_noise(model: Model) -> Array:
    """The deviation of each measured state's noise, as a flow's fit found it."""
    flow = _get_flow(model)
    noise = flow.field.sensor_noise / flow.relifting.outputs.scale
    return flow.deviations_to_user(noise)


def filter_origins(model: Model, record: Record, probes: list[Probe]) -> Record:
    """Replace the reading at each origin by a flow's estimate from the past."""
    flow = _get_flow(model)
    windows, places = [], []
    for probe in probes:
        run = record.runs[probe.stretch.run]
        origins = probe.stretch.start - 1 + probe.origins
        rows = origins[:, None] + np.arange(1 - _FILTERED_ROWS, 1)
        own = rows.clip(0)
        readings = _variables(flow.pod, run)[own]
        readings[rows < 0] = np.nan
        first = pod_coefficients(flow.pod, run.x[own[:, 0]])
        windows.append((first, readings, run.u[own], np.diff(run.t[own], axis=1)))
        places += [(probe.stretch.run, origin) for origin in origins]
    stacked = map(np.concatenate, zip(*windows, strict=True))
    estimates = pod_states(flow.pod, _extended_kalman_filter(flow.field, *stacked))
    rows_of = {p.stretch.run: record.runs[p.stretch.run].x.copy() for p in probes}
    for (index, origin), estimate in zip(places, estimates, strict=True):
        if np.isfinite(estimate).all():
            rows_of[index][origin] = estimate
    return record.with_runs(
        replace(run, x=rows_of.get(index, run.x))
        for index, run in enumerate(record.runs)
    )


def _extended_kalman_filter(
    field: VectorField, first: Array, readings: Array, u: Array, lengths: Array
) -> Array:
    """Estimate the last state of each of k windows, with the field's noise levels.

    Args:
        first: A guess of each first state, shape (k, d). It is known only to within
            the spread of the data.
        readings: Shape (k, n_rows, d), with NaN where there is none.
        u: The inputs held after each row, shape (k, n_rows, m).
        lengths: Those of the steps, shape (k, n_rows - 1).

    Returns:
        Shape (k, d); not finite where the filter overflows.
    """
    # The covariances are in units of the states' deviations.
    scale, identity = field.scale[: field.n_states], np.eye(field.n_states)
    sensor = np.maximum(field.sensor_noise / scale, 1e-7) ** 2
    process = np.diag((field.process_noise / scale) ** 2)
    states, covariance = first.copy(), np.tile(identity, (len(first), 1, 1))
    for row in range(readings.shape[1]):
        if row:
            held, length = u[:, row - 1], lengths[:, row - 1]
            F = field.step_jacobians(states, held, length)[0] * scale / scale[:, None]
            states = field.step(states, held, length)
            covariance = F @ covariance @ F.swapaxes(1, 2)
            covariance += length[:, None, None] * process
        # The sensors are independent, so each can update the estimate in turn.
        for column in range(field.n_states):
            miss = (readings[:, row, column] - states[:, column]) / scale[column]
            along = covariance[:, :, column]
            gain = along / (along[:, column, None] + sensor[column])
            gain[np.isnan(readings[:, row, column])] = 0
            states = states + gain * np.nan_to_num(miss)[:, None] * scale
            covariance = covariance - gain[:, :, None] * along[:, None, :]
    return states
