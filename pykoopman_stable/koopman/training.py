"""The steps of ``StableKoopman.fit``: gaps, observables, then the regressor."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backend.diagnosis.shape import lost_to_the_mean
from ..backend.problem.options import Options
from ..data.rank import is_share, require_feasible
from ..data.runs import Labels, Record
from ..data.storage import sample_rows
from ..data.stream import continued, stream_after
from ..model.errors import warn
from ..observables.dictionaries import lag_of
from ..observables.history import History
from ..observables.pod import POD
from ..reading.gaps import AllMissing, split_at_gaps
from ..regression.estimator import Estimator, options_of
from ..regression.fitted import Fitted
from ..regression.fitting import announced, fit_record, require_partial
from .history_fit import fit_history
from .lifting import fit_to_record, is_identity, lift
from .operating_point import OperatingPoint, about, at_rest, provisional
from .trained import Trained


def _stop(record: Record) -> tuple[int, int]:
    """Where the last row of a record lies in the caller's data."""
    last = record.runs[-1]
    return int(last.label[1:-1] or 0), last.first_row + len(last)


def _wants_intercept(setting: Any, observables: Any) -> bool:
    if isinstance(setting, str) and setting == "auto":
        return isinstance(observables, History)
    if not isinstance(setting, bool | np.bool_):
        raise ValueError(
            f'fit_intercept must be True, False or "auto", not {setting!r}.'
        )
    return bool(setting)


def _fit_lifted(
    lifter: Any,
    lifted: Record,
    options: Options,
    intercept: bool,
    earlier: Trained | None,
) -> tuple[Fitted, OperatingPoint | None]:
    before, point = (earlier.fitted, earlier.point) if earlier else (None, None)
    if earlier and intercept != (point is not None):
        raise ValueError(
            "partial_fit cannot change fit_intercept. Start again with fit."
        )
    measurement = None if is_identity(lifter) else lifter.measurement_matrix_
    if not intercept:
        return fit_record(lifted, options, measurement, before), None
    point = point or provisional(lifted)
    return at_rest(
        fit_record(about(point, lifted), options, measurement, before), point
    )


def train(
    model: Any,
    whole: Record,
    earlier: Trained | None = None,
    *,
    partial: bool = False,
    new_run: bool = False,
) -> Trained:
    """Fit copies of the model's parts. With ``earlier``, continue that fit."""
    regressor = model.regressor
    if not isinstance(regressor, Estimator):
        raise TypeError(
            "StableKoopman needs a StableLSI or an LSI as its regressor, not "
            f"{type(regressor).__name__}. Use pk.Koopman for others."
        )
    options, observables = options_of(regressor), model.observables
    intercept = _wants_intercept(model.fit_intercept, observables)
    if isinstance(observables, History):
        if partial:
            raise ValueError("History chooses its state from all the data. Use fit.")
        record = split_at_gaps(whole)
        result = fit_history(observables, options, record, intercept)
        return replace(result, fitted=announced(result.fitted, record))
    if is_identity(observables):
        require_feasible((whole.n_pairs, whole.n_features), options.svd_rank)
    try:
        record = split_at_gaps(whole, is_first=earlier is None)
    except AllMissing:
        if earlier is None or earlier.fitted.stream is None:
            raise
        warn("Skipped a chunk in which every row has a NaN. It counts as a gap.")
        stream = replace(earlier.fitted.stream, tail=None)
        return replace(earlier, fitted=replace(earlier.fitted, stream=stream))
    lifter = (
        earlier.observables
        if earlier
        else fit_to_record(observables, record, intercept)
    )
    n_rows, ends_in_gap = lag_of(lifter) + 1, _stop(record) < _stop(whole)
    if earlier and earlier.fitted.stream is not None:
        require_partial(record, options, earlier.fitted)
        record = continued(earlier.fitted.stream, record, n_rows, new_run)
    lifted = lift(lifter, record)
    if partial:
        require_partial(lifted, options, earlier.fitted if earlier else None)
    fitted, point = _fit_lifted(lifter, lifted, options, intercept, earlier)
    modes = (
        lifter.modes_ if isinstance(lifter, POD) and is_share(lifter.svd_rank) else None
    )
    lost = (
        None
        if modes is None or intercept
        else lost_to_the_mean(sample_rows(record.states()), modes)
    )
    fitted = announced(fitted, record, earlier.fitted if earlier else None, lost)
    stream = stream_after(record, n_rows)
    stream = replace(stream, tail=None) if ends_in_gap else stream
    fitted = replace(fitted, stream=stream, labels=Labels())
    return Trained(lifter, fitted, record.labels, point)
