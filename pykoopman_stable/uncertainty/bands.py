"""Measure a model's forecast errors on held-out rows, and tabulate their quantiles.

The entry points are ``cross_validated_bands`` and ``held_out_bands``. Both forecast
from many origins, pool the errors within each octave of leads, and take empirical
quantiles of their absolute values.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, split_complex
from ..core.calibration import (
    LEVELS,
    MAX_EMPIRICAL_LEVEL,
    Bands,
    SizeLaw,
    log_sizes,
    normal_half_width,
    running_maximum,
)
from ..core.messages import silenced
from ..core.model import Model
from ..core.probes import Probe
from ..core.runs import Record, Stretch, load_checked_run
from ..optim.cross_validation import CrossValidation, blocked_folds, training_rows

# With fewer errors against true readings, those against filled cells count too.
_MIN_MEASURED_ERRORS = 8
# Longer records are thinned to this many rows, which bounds the cost of a check.
_MAX_CHECKED_ROWS = 2**15
# Wide fields and high orders get fewer origins, to keep within this many numbers.
_MAX_ORIGIN_ENTRIES = 2**18
_MIN_ORIGINS, _MAX_ORIGINS = 24, 1024
# A size law passes over each output in turn, which is too slow for a wide field.
_MAX_SIZE_LAW_OUTPUTS = 256


class ProbeErrors(NamedTuple):
    """The errors of the forecasts of one ``Probe``.

    Attributes:
        errors: The truth less the forecast, shape (n_origins, n_leads, n).
        leads: In steps, shape (n_leads,).
        exist: Which forecasts end within the data, shape (n_origins, n_leads).
        observed: False where the truth was itself filled in; shaped like ``errors``.
    """

    errors: Array
    leads: Array
    exist: Array
    observed: Array


def _octave_quantiles(found: list[ProbeErrors], octave: int) -> tuple[Array, float]:
    """Pool the errors at leads from ``2**octave`` up to twice that.

    Returns:
        The quantiles of their absolute values, shape ``(len(LEVELS), n_parts)``, and
            the geometric mean of their leads.
    """
    parts = []
    for errors, leads, exist, observed in found:
        used = exist & (np.log2(leads).astype(int) == octave)
        leads = np.broadcast_to(leads, used.shape)
        parts.append((abs(split_complex(errors[used])), observed[used], leads[used]))
    errors, observed, leads = map(np.concatenate, zip(*parts, strict=True))
    table = np.quantile(errors, LEVELS, axis=0, method="weibull")
    observed = np.tile(observed, errors.shape[1] // observed.shape[1])
    counts = observed.sum(axis=0)
    for k in np.flatnonzero((counts >= _MIN_MEASURED_ERRORS) & (counts < len(errors))):
        table[:, k] = np.quantile(errors[observed[:, k], k], LEVELS, method="weibull")
    return table, np.exp(np.log(leads).mean())


def tabulate_bands(found: list[ProbeErrors], step: float, settles: bool) -> Bands:
    """Tabulate the quantiles of held-out errors, for each octave of leads.

    They are made non-decreasing in the lead, and their tails no lighter than normal.

    Args:
        step: The length of a step, in the model's unit of time.
        settles: Whether the model starts roughly, so that its errors may fall over the
            first leads.
    """
    checked = max(int(part.leads[-1]) for part in found)
    octaves = range(int(np.log2(checked)) + 1)
    tables, centres = zip(*(_octave_quantiles(found, k) for k in octaves), strict=True)
    table = np.stack(tables, axis=1)
    # The last octaves have too few origins to show a fall.
    early = table[MAX_EMPIRICAL_LEVEL == LEVELS][0, : max(len(tables) - 3, 1)]
    table = running_maximum(table, early.argmin(axis=0) * settles)
    tail = np.flatnonzero(LEVELS > MAX_EMPIRICAL_LEVEL)
    normal = normal_half_width(LEVELS[tail]) / normal_half_width(MAX_EMPIRICAL_LEVEL)
    table[tail] = np.maximum(table[tail], normal[:, None, None] * table[tail[0] - 1])
    return Bands(np.array(centres), table.reshape(-1, table.shape[-1]), checked, step)


# Runs of one size differ by less than this, as a variance of the logarithm.
_MIN_LOG_SIZE_VARIANCE = 0.25**2


def fit_size_law(sizes: list[Array], errors: list[Array]) -> SizeLaw | None:
    """Regress the log of each run's error on the log of its size.

    Args:
        sizes: For each run, the two results of ``log_sizes`` at its origins, stacked to
            shape (2, n_origins, n_parts).
        errors: For each run, the mean absolute one-step error, shape (n_parts,).

    Returns:
        The law, or None if the errors of no output grow with its size.
    """
    weights = np.array([counts.sum(axis=0) for _, counts in sizes]) + 1e-300
    logs = np.array([(log * counts).sum(axis=0) for log, counts in sizes]) / weights
    weights = weights / weights.sum(axis=0)
    mean = (weights * logs).sum(axis=0)
    away = logs - mean
    variance = (weights * away**2).sum(axis=0) + 1e-300
    slope = (weights * away * np.log(np.array(errors) + 1e-300)).sum(axis=0) / variance
    power = np.clip(np.nan_to_num(slope), 0, 1) * (variance > _MIN_LOG_SIZE_VARIANCE)
    return SizeLaw(mean, variance, power) if power.any() else None


def limit_checked_rows(record: Record) -> Record:
    """Thin a long record to evenly spread stretches, enough for any check."""
    return record.sampled(_MAX_CHECKED_ROWS)


def forecastable_stretches(model: Model, record: Record) -> list[Stretch]:
    """List the rows of each run that follow its first whole past."""
    runs = enumerate(map(len, record.runs))
    return [Stretch(run, model.lag + 1, n) for run, n in runs if n > model.lag + 1]


def probe_errors(
    model: Model, record: Record, probes: list[Probe]
) -> list[ProbeErrors]:
    """Make the forecasts of each probe, and compare them with the record.

    Each probe's stretch must have ``model.lag + 1`` rows before it in its run.
    """
    if not probes:
        return []
    n_past, sizes, runs = model.lag + 1, model.sizes, []
    for probe in probes:
        index, start, stop = probe.stretch
        run = record.runs[index].rows(start - n_past, stop)
        runs.append(load_checked_run(run, record, sizes.n_outputs, sizes.n_inputs))
    with np.errstate(all="ignore"):
        all_errors = model.errors(runs, probes)
    results = []
    for run, probe, errors in zip(runs, probes, all_errors, strict=True):
        if run.observed is None:
            observed = np.ones(errors.shape, bool)
        else:
            observed = run.observed[n_past + probe.rows]
        results.append(ProbeErrors(errors, probe.leads, probe.exists, observed))
    return results


def spread_probes(
    model: Model, stretches: list[Stretch], share: float = 1.0
) -> list[Probe]:
    """Plan a probe for each stretch, with origins in proportion to its length.

    ``share`` is the part of the budget of origins that these stretches get together.
    """
    total = sum(stop - start for _, start, stop in stretches)
    affordable = _MAX_ORIGIN_ENTRIES // max(model.sizes)
    n_origins = share * np.clip(affordable, _MIN_ORIGINS, _MAX_ORIGINS)
    return [
        Probe(
            part,
            1 + int(n_origins * (part.stop - part.start) / total),
            model.dynamics.leads,
        )
        for part in stretches
    ]


def _normalise_by_size(
    record: Record, probes: list[Probe], found: list[ProbeErrors]
) -> tuple[SizeLaw | None, list[ProbeErrors]]:
    """Fit a ``SizeLaw`` across the runs, and divide the errors by its factors.

    If there is no such law, the result is None and the errors as they were.
    """
    runs = [record.runs[probe.stretch.run] for probe in probes]
    labels = np.array([run.label for run in runs])
    if (
        record.is_stored
        or record.n_features > _MAX_SIZE_LAW_OUTPUTS
        or len({*labels}) < 2
    ):
        return None, found
    sizes = [
        log_sizes(
            split_complex(run.readings()), probe.stretch.start + probe.origins - 1
        )
        for run, probe in zip(runs, probes, strict=True)
    ]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    firsts = [abs(split_complex(part.errors[:, 0])) for part in found]
    law = fit_size_law(
        [np.concatenate([sizes[k] for k in group], axis=1) for group in groups],
        [np.vstack([firsts[k] for k in group]).mean(axis=0) for group in groups],
    )
    if law is None:
        return None, found
    return law, [
        part._replace(errors=split_complex(part.errors) / law.factors(*size)[:, None])
        for part, size in zip(found, sizes, strict=True)
    ]


def pool_fold_bands(
    folds: list[tuple[Model, list[Stretch]]], record: Record
) -> Bands | None:
    """Pool the errors of several models into one table.

    Args:
        folds: Each model, with the stretches of ``record`` that it has not seen.

    Returns:
        The bands, or None if there is nothing to forecast or they are not finite.
    """
    probes, errors, size_law = [], [], None
    for model, stretches in folds:
        fold_probes = spread_probes(model, stretches, 1 / len(folds))
        probes += fold_probes
        errors += probe_errors(model, record, fold_probes)
    if not errors:
        return None
    with np.errstate(all="ignore"):
        # Only an estimator that reads the whole past can tell the size of a series.
        if model.estimator.takes_any_past:
            size_law, errors = _normalise_by_size(record, probes, errors)
        bands = tabulate_bands(errors, record.step, model.dynamics.errors_fall_at_first)
    if not np.isfinite(bands.quantiles).all():
        return None
    return replace(bands, size_law=size_law)


def cross_validated_bands(
    record: Record, lag: int, refit: Callable[[Record], Model]
) -> Bands | None:
    """Measure errors by blocked cross-validation on the training data.

    Each third of the rows is forecast by a ``refit`` to the other two. ``lag`` is that
    of the model. The result is None as in ``pool_fold_bands``.
    """
    record = limit_checked_rows(record)
    folds = blocked_folds([len(run) for run in record.runs], lag + 1)

    def fit(_: None, fold: int | None) -> Model:
        return refit(record if fold is None else training_rows(record, folds[fold]))

    with silenced():
        return pool_fold_bands(CrossValidation(folds, fit).held_out(None), record)


def held_out_bands(model: Model, record: Record) -> Bands | None:
    """Measure the errors of a model on runs that it has not seen."""
    record = limit_checked_rows(record)
    return pool_fold_bands([(model, forecastable_stretches(model, record))], record)
