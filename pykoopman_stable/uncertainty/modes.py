"""How far each mode is from a true eigenfunction, after Colbrook and Townsend."""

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


def eigenfunction_residuals(model: Model, states: Array, misses: Array) -> Array:
    """Rows of each eigenvalue's two parts, and then its relative residual over a step.

    ``states`` and the ``misses`` of their next ones may be any rows with the right
    Gram matrices.
    """
    inverse, rates = model.fit.modal_inverse, model.system.eigenvalues
    with np.errstate(all="ignore"):
        values, missed = (np.nan_to_num(rows @ inverse.T) for rows in (states, misses))
    residuals = column_norms(missed) * missed.any(axis=0) / column_norms(values)
    return np.column_stack([rates.real, rates.imag, np.nan_to_num(residuals)])


def training_mode_residuals(model: Model) -> Array | None:
    """Those that the fit measured, or else those of its summary of all the pairs."""
    summary, stream = model.fit.summary, model.fit.stream
    if summary is None or stream is None or stream.form == "derivative":
        return model.calibration.mode_residuals
    (drive, x, y), n_inputs, point = summary.split(), model.sizes[1], model.linear.point
    # With an intercept, the rows are centred, and the input after the others is 1.
    level = (
        0.0
        if point is None
        else drive[:, n_inputs, None] * (point.centre - point.lifted)
    )
    x, y = ((rows + level) @ model.fit.ur.conj() for rows in (x, y))
    ramps = drive[:, n_inputs + (point is not None) :][:, :n_inputs]
    steps, drive = np.full(len(x), stream.step), np.hstack([drive[:, :n_inputs], ramps])
    return eigenfunction_residuals(model, x, y - advance(model.system, x, steps, drive))


_N_SAMPLE_PARTS, _SAMPLE_PART_ROWS = 8, 32
# The curvature costs the cube of the order times the number of runs and inputs.
_MAX_CURVATURE_ORDER, _MAX_CURVATURE_UNKNOWNS = 64, 1024
_JACKKNIFE_BLOCKS = 16


def _states(model: Model, run: Run) -> Array:
    return model.states(load(run.x), load(run.u) if model.reads_inputs else run.u)


def _sample_parts(
    model: Model, record: Record, n_places: int, n_rows: int
) -> list[Run]:
    """Spread parts of the runs, with whole pasts, that need no further reading."""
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
    """Summarise the training states, as ``Calibration.states`` describes."""
    if not (runs := [run for run in record.runs if len(run) > model.lag]):
        return None
    if not model.sizes[1]:
        return _states(model, runs[0].rows(0, model.lag + 1))
    states = np.vstack(
        [
            _states(model, p)
            for p in _sample_parts(model, record, _N_SAMPLE_PARTS, _SAMPLE_PART_ROWS)
        ]
    )
    return compress_rows(states) / np.sqrt(len(states))


def sampled_residuals(model: Model, record: Record) -> Array | None:
    """Measure the modes' residuals on some rows, where the fit kept no summary."""
    if model.fit.summary is not None or record.form != "series":
        return None
    pairs, nexts, system = [], [], model.system
    for part in _sample_parts(
        model,
        record,
        4 * _N_SAMPLE_PARTS,
        4 * _SAMPLE_PART_ROWS if record.even else _SAMPLE_PART_ROWS,
    ):
        if len(part) > model.lag + 1:
            run = load_checked_run(part, record, *model.sizes[:2])
            found, later = model.states(run.x, run.u), run.rows(model.lag, len(run))
            drive = held_inputs(
                later.u - model.linear.u_offset, system.input_hold == "linear"
            )
            pairs.append((found[:-1], record.steps_in(later), drive))
            nexts.append(found[1:])
    if not pairs:
        return None
    before, steps, drive = map(np.concatenate, zip(*pairs, strict=True))
    return eigenfunction_residuals(
        model, before, np.vstack(nexts) - advance(system, before, steps, drive)
    )


def _modal_runs(model: Model, record: Record, runs: list[Run]) -> ModalRuns:
    """A complex model is taken as a real one, with both parts as its outputs."""
    modes, lag, step = model.linear.modes(of_state=True), model.lag, record.step
    moving = modes.rates != 0
    rates = modes.rates[moving] * step
    is_complex = np.iscomplexobj(model.fit.step_map)
    inverse = model.fit.modal_inverse[modes.places[moving]]
    paired = modes.paired[moving] | is_complex
    # A constant is a level in each run; an intercept is one for all.
    levels = np.eye(len(runs), len(runs) * (not moving.all()))
    if model.linear.point is not None and moving.all():
        levels = np.ones((len(runs), 1))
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
    if model.sizes[1]:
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
    """A real mode's coordinates, without the phase that its eigenvector came with."""
    return (rows * np.exp(-0.5j * np.angle((rows**2).sum(axis=0)))).real


def curvature_errors(model: Model, record: Record) -> Array | None:
    """Find ``Calibration.mode_errors`` from the loss's curvature, where that holds."""
    _, n_inputs, order = model.sizes
    is_driven = n_inputs and (not record.even or model.system.input_hold != "zoh")
    if order > _MAX_CURVATURE_ORDER or is_driven or not model.system.eigenvalues.any():
        return None
    runs = [run for run in limit_checked_rows(record).runs if len(run) > model.lag + 1]
    runs = sorted(runs, key=len, reverse=True)[
        : max(_MAX_CURVATURE_UNKNOWNS // order - n_inputs, 1)
    ]
    runs = [run for run in runs if 8 * len(run) >= len(runs[0])]
    with solving(small=True), suppress(*FAILURES):
        runs = [load_checked_run(run, record, *model.sizes[:2]) for run in runs]
        if runs and all(np.isrealobj(run.u) for run in runs):
            modal = _modal_runs(model, record, runs)
            if (
                errors := eigenvalue_standard_errors(modal)
            ) is not None and np.isfinite(errors).all():
                rates = modal.rows[0]
                errors = errors / np.sqrt(_measured_share(record))
                return np.column_stack([rates.real, rates.imag, errors]) / record.step
    return None


def _without_block(record: Record, block: tuple[int, int], lag: int) -> Record:
    pieces, offset = [], 0
    for run in record.runs:
        low, high = (int(np.clip(end - offset, 0, len(run))) for end in block)
        # The rows that end the block still serve as a past for the next.
        cut = [run.rows(0, low), run.rows(max(high - lag - 1, low), len(run))]
        pieces += [run] if low == high else [part for part in cut if len(part)]
        offset += len(run)
    return record.with_runs(pieces)


def _match_eigenvalues(rates: Array, other: Model) -> Array:
    """The other model's eigenvalue for each rate, by its two parts."""
    distances = abs(rates[:, None] - other.system.eigenvalues)
    nearest = distances.argmin(axis=1)
    own, theirs = linear_sum_assignment(distances)
    nearest[own] = theirs
    return split_complex(other.system.eigenvalues[nearest, None])


def jackknife_errors(
    model: Model, record: Record, refit: Callable[[Record], Model]
) -> Array | None:
    """Find them for any noise, from refits that each leave out a block of rows.

    ``refit`` takes a longer past, so its distance from the model shows their bias.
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


mode_errors = curvature_errors  # HANDOVER
known_residuals = training_mode_residuals  # HANDOVER
