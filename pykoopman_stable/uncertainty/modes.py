"""What the training data says of each mode, for ``StableKoopman.mode_table``.

- Its residual, as in residual DMD (Colbrook and Townsend), tells a true eigenfunction
  from a spurious one.
- Its amplitude comes from ``training_states``.
- The standard errors of its eigenvalue come from ``curvature_errors`` under white
  noise, or from ``jackknife_errors`` under any noise.

``Calibration`` describes the arrays that these functions return.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..core.arrays import Array, column_norms, split_complex
from ..core.lowrank import compress_rows
from ..core.messages import silenced
from ..core.model import Model
from ..core.propagation import held_inputs
from ..core.runs import Record, Run, load_checked_run
from ..core.storage import load, sample_spans
from ..core.system import advance
from ..optim.solving import FAILURES, solving
from .bands import limit_checked_rows
from .curvature import ModalRuns, eigenvalue_standard_errors

# Amplitudes and residuals need only a digit or two, so a small sample serves.
_N_SAMPLE_PARTS, _SAMPLE_PART_ROWS = 8, 32
# The curvature costs the cube of the order times the number of runs and inputs.
_MAX_CURVATURE_ORDER, _MAX_CURVATURE_UNKNOWNS = 64, 1024
# Runs are padded to the longest, so one this many times shorter is not worth its cost.
_MAX_LENGTH_RATIO = 8
_JACKKNIFE_BLOCKS = 16


def eigenfunction_residuals(model: Model, states: Array, misses: Array) -> Array:
    """Return each mode's relative residual over one step.

    For the eigenfunction ``psi``, that is
    ``|psi(next) - psi(predicted)| / |psi(state)|``, with the norms taken over the rows.

    Args:
        states: Linear states, shape (k, r), or any rows with the same Gram matrix.
        misses: The errors of predicting their next states, in the same way.

    Returns:
        Shape (r, 3): the eigenvalue's real and imaginary parts, and the residual.
    """
    inverse, rates = model.fit.modal_inverse, model.system.eigenvalues
    with np.errstate(all="ignore"):
        values, missed = (np.nan_to_num(rows @ inverse.T) for rows in (states, misses))
    residuals = column_norms(missed) * missed.any(axis=0) / column_norms(values)
    return np.column_stack([rates.real, rates.imag, np.nan_to_num(residuals)])


def training_mode_residuals(model: Model) -> Array | None:
    """Return the ``eigenfunction_residuals`` on the training data, if they are known.

    They come from the fit's summary of all the pairs of states, where it has one.
    Otherwise they are those that ``sampled_residuals`` measured during the fit.
    """
    summary, stream = model.fit.summary, model.fit.stream
    if summary is None or stream is None or stream.form == "derivative":
        return model.calibration.mode_residuals
    drive, x, y = summary.split()
    n_inputs, point = model.sizes.n_inputs, model.linear.point
    if point is not None:
        # The rows were centred, and the input after the others is the constant 1.
        level = drive[:, n_inputs, None] * (point.centre - point.lifted)
        x, y = x + level, y + level
    x, y = x @ model.fit.ur.conj(), y @ model.fit.ur.conj()
    first_ramp = n_inputs + (point is not None)
    drive = np.hstack([drive[:, :n_inputs], drive[:, first_ramp:][:, :n_inputs]])
    predicted = advance(model.system, x, np.full(len(x), stream.step), drive)
    return eigenfunction_residuals(model, x, y - predicted)


def _states(model: Model, run: Run) -> Array:
    """Return the linear state at each row of a run that has a whole past."""
    return model.states(load(run.x), load(run.u) if model.reads_inputs else run.u)


def _sample_parts(
    model: Model, record: Record, n_places: int, n_rows: int
) -> list[Run]:
    """Cut ``n_places`` spread parts from the runs: a past, and ``n_rows`` rows."""
    lag = model.lag
    runs = [run for run in record.runs if len(run) > lag]
    # These are the spans that the search for gaps has kept of a Dask array.
    spans = [(run, span) for run in runs for span in sample_spans(run.x, len(runs))]
    parts = []
    for place in (np.arange(n_places) + 0.5) / n_places * len(spans) if spans else ():
        run, span = spans[int(place)]
        room = max(span.stop - span.start - lag - n_rows, 0)
        start = min(span.start + int(place % 1 * room), len(run) - lag - 1)
        parts.append(run.rows(start, start + lag + n_rows))
    return parts


def training_states(model: Model, record: Record) -> Array | None:
    """Summarise the training states, from which the modes get their amplitudes.

    Returns:
        Without inputs, the first state, shape (1, r). With inputs, at most r rows
        whose Gram matrix is the mean square of a sample of states. None if no run has
        a whole past.
    """
    runs = [run for run in record.runs if len(run) > model.lag]
    if not runs:
        return None
    if not model.sizes.n_inputs:
        return _states(model, runs[0].rows(0, model.lag + 1))
    parts = _sample_parts(model, record, _N_SAMPLE_PARTS, _SAMPLE_PART_ROWS)
    states = np.vstack([_states(model, part) for part in parts])
    return compress_rows(states) / np.sqrt(len(states))


def sampled_residuals(model: Model, record: Record) -> Array | None:
    """Measure the ``eigenfunction_residuals`` on a sample of the training rows.

    The result is None if the fit kept a summary, which gives them exactly, or if the
    record has no successive states.
    """
    if model.fit.summary is not None or record.form != "series":
        return None
    system, sizes, samples = model.system, model.sizes, []
    # Each uneven step costs a matrix exponential, so fewer are taken.
    n_rows = 4 * _SAMPLE_PART_ROWS if record.even else _SAMPLE_PART_ROWS
    for part in _sample_parts(model, record, 4 * _N_SAMPLE_PARTS, n_rows):
        if len(part) <= model.lag + 1:
            continue
        run = load_checked_run(part, record, sizes.n_outputs, sizes.n_inputs)
        states, later = model.states(run.x, run.u), run.rows(model.lag, len(run))
        u = later.u - model.linear.u_offset
        drive = held_inputs(u, system.input_hold == "linear")
        samples.append((states[:-1], states[1:], record.steps_in(later), drive))
    if not samples:
        return None
    before, after, steps, drive = map(np.concatenate, zip(*samples, strict=True))
    misses = after - advance(system, before, steps, drive)
    return eigenfunction_residuals(model, before, misses)


def _modal_runs(model: Model, record: Record, runs: list[Run]) -> ModalRuns:
    """Put the model into modal form, and pad the runs to one length.

    Constant modes are left out, and extra inputs take their place. A complex model is
    taken as a real one, with both parts of each output as its outputs.
    """
    modes, lag, step = model.linear.modes(of_state=True), model.lag, record.step
    moving = modes.rates != 0
    rates = modes.rates[moving] * step
    is_complex = np.iscomplexobj(model.fit.step_map)
    inverse = model.fit.modal_inverse[modes.places[moving]]
    paired = modes.paired[moving] | is_complex
    # A constant is a level in each run; an intercept is one for all.
    if not moving.all():
        levels = np.eye(len(runs))
    else:
        levels = np.ones((len(runs), 0 if model.linear.point is None else 1))
    # With more outputs than states, only the range of C says anything of the modes.
    seen = np.linalg.svd(model.linear.C, full_matrices=False)[0].conj()
    seen = seen if len(seen) > seen.shape[1] else np.eye(len(seen))

    def padded(part: Callable[[Run], Array]) -> Array:
        parts = [part(run)[lag:].T for run in runs]
        length = max(map(len, runs)) - lag
        return np.stack([np.pad(p, ((0, 0), (0, length - p.shape[1]))) for p in parts])

    mask = padded(lambda run: np.ones((len(run), 1)))
    inputs = np.hstack(
        [padded(lambda run: run.u - model.linear.u_offset), levels[..., None] * mask]
    )
    starts = np.vstack([_states(model, run.rows(0, lag + 1)) for run in runs])
    rows, times = [rates[None], starts @ inverse.T], None
    if model.sizes.n_inputs:
        drive = inverse @ model.system.discretize(step)[1]
        rows.insert(1, np.pad(drive.T, ((0, levels.shape[1]), (0, 0))))
    else:
        times = padded(lambda run: (run.t[:, None] - run.t[lag]) / step)
    whole = np.vstack(rows)
    whole[1:] = np.where(paired, whole[1:], _rotate_to_real(whole[1:]))
    outputs = padded(lambda run: split_complex((run.x - model.linear.x_offset) @ seen))
    return ModalRuns(outputs, inputs, mask, times, paired, whole)


def _measured_share(record: Record) -> float:
    """The share of the outputs that were measured. Filled ones add no certainty."""
    masks = [run.observed for run in record.runs if run.observed is not None]
    return float(np.vstack(masks).mean()) if masks else 1.0


def _rotate_to_real(rows: Array) -> Array:
    """Remove from each column the phase that a real mode's eigenvector came with."""
    return (rows * np.exp(-0.5j * np.angle((rows**2).sum(axis=0)))).real


def curvature_errors(model: Model, record: Record) -> Array | None:
    """Estimate the eigenvalues' standard errors from the output-error likelihood.

    Returns:
        A row for each distinct mode that is not constant: the eigenvalue's real and
        imaginary parts, and then their standard errors. None where the estimate would
        not hold or costs too much: for coloured residuals, a high order, or inputs
        that are complex or are not held over even steps.
    """
    n_outputs, n_inputs, order = model.sizes
    if order > _MAX_CURVATURE_ORDER or not model.system.eigenvalues.any():
        return None
    if n_inputs and (not record.even or model.system.input_hold != "zoh"):
        return None
    runs = [run for run in limit_checked_rows(record).runs if len(run) > model.lag + 1]
    max_runs = max(_MAX_CURVATURE_UNKNOWNS // order - n_inputs, 1)
    runs = sorted(runs, key=len, reverse=True)[:max_runs]
    runs = [run for run in runs if _MAX_LENGTH_RATIO * len(run) >= len(runs[0])]
    with solving(small=True), suppress(*FAILURES):
        runs = [load_checked_run(run, record, n_outputs, n_inputs) for run in runs]
        if not runs or any(np.iscomplexobj(run.u) for run in runs):
            return None
        modal = _modal_runs(model, record, runs)
        errors = eigenvalue_standard_errors(modal)
        if errors is not None and np.isfinite(errors).all():
            rates = modal.rows[0]
            errors = errors / np.sqrt(_measured_share(record))
            return np.column_stack([rates.real, rates.imag, errors]) / record.step
    return None


def _without_block(record: Record, block: tuple[int, int], lag: int) -> Record:
    """Remove a range of rows, which are counted through all the runs in turn."""
    pieces, offset = [], 0
    for run in record.runs:
        low, high = (int(np.clip(end - offset, 0, len(run))) for end in block)
        # The rows that end the block still serve as a past for the next.
        cut = [run.rows(0, low), run.rows(max(high - lag - 1, low), len(run))]
        pieces += [run] if low == high else [part for part in cut if len(part)]
        offset += len(run)
    return record.with_runs(pieces)


def _match_eigenvalues(rates: Array, other: Model) -> Array:
    """Pair each rate with an eigenvalue of ``other``, by least total distance.

    The result holds their real and imaginary parts, shape (len(rates), 2).
    """
    distances = abs(rates[:, None] - other.system.eigenvalues)
    nearest = distances.argmin(axis=1)
    own, theirs = linear_sum_assignment(distances)
    nearest[own] = theirs
    return split_complex(other.system.eigenvalues[nearest, None])


def jackknife_errors(
    model: Model, record: Record, refit: Callable[[Record], Model]
) -> Array | None:
    """Estimate the eigenvalues' standard errors by a delete-a-block jackknife.

    It needs no white noise, but costs a fit for each block, and one more.

    Args:
        refit: Fits a model with a longer past. Its distance from ``model`` on all the
            rows is added as a bias.

    Returns:
        A row for each distinct mode, with the columns of ``curvature_errors``. None if
            a refit fails.
    """
    rates = model.linear.modes(of_state=True).rates
    total = sum(map(len, record.runs))
    blocks = pairwise(np.linspace(0, total, _JACKKNIFE_BLOCKS + 1).astype(int))
    try:
        with silenced():
            whole = refit(record)
            parts = [refit(_without_block(record, b, whole.lag)) for b in blocks]
    except ValueError:
        return None
    variances = (_JACKKNIFE_BLOCKS - 1) * np.var(
        [_match_eigenvalues(rates, p) for p in parts], axis=0
    )
    own = split_complex(rates[:, None])
    variances = variances / _measured_share(record)
    return np.hstack(
        [own, np.sqrt(variances + (_match_eigenvalues(rates, whole) - own) ** 2)]
    )
