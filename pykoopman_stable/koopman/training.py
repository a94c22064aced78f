"""The steps of ``StableKoopman.fit``: gaps, observables, then the regressor."""

from dataclasses import replace
from typing import Any

from ..data.rank import require_feasible
from ..data.runs import Labels, Record
from ..data.stream import continued, stream_after
from ..observables.dictionaries import lag_of
from ..reading.gaps import split_at_gaps
from ..regression.estimator import Estimator, options_of
from ..regression.fitted import Fitted
from ..regression.fitting import fit_record, require_partial
from .lifting import fit_to_record, is_identity, lift


def _stop(record: Record) -> tuple[int, int]:
    """Where the last row of a record lies in the caller's data."""
    last = record.runs[-1]
    return int(last.label[1:-1] or 0), last.first_row + len(last)


def train(
    observables: Any,
    regressor: Any,
    whole: Record,
    earlier: Fitted | None = None,
    *,
    partial: bool = False,
    new_run: bool = False,
) -> tuple[Any, Fitted]:
    """Fitted observables and the regressor's fit, leaving the given ones alone.

    With ``earlier``, the fit is continued and the observables are fitted already.
    """
    if not isinstance(regressor, Estimator):
        raise TypeError(
            "StableKoopman needs a StableLSI or an LSI as its regressor, not "
            f"{type(regressor).__name__}. Use pk.Koopman for others."
        )
    options = options_of(regressor)
    if is_identity(observables):
        require_feasible((whole.n_pairs, whole.n_features), options.svd_rank)
    record = split_at_gaps(whole)
    lifter = fit_to_record(observables, record) if earlier is None else observables
    history, ends_in_gap = lag_of(lifter) + 1, _stop(record) < _stop(whole)
    if earlier is not None and earlier.stream is not None:
        require_partial(record, options, earlier)
        record = continued(earlier.stream, record, history, new_run)
    lifted = lift(lifter, record)
    if partial:
        require_partial(lifted, options, earlier)
    measurement = None if is_identity(lifter) else lifter.measurement_matrix_
    fitted = fit_record(lifted, options, measurement, earlier)
    stream = stream_after(record, history)
    stream = replace(stream, tail=None) if ends_in_gap else stream
    return lifter, replace(fitted, stream=stream, labels=Labels())
