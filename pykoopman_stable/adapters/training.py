"""The steps of ``StableKoopman.fit``: gaps, observables, then the regressor."""

from copy import copy
from dataclasses import replace
from typing import Any

from ..data.gaps import split_at_gaps
from ..data.rank import require_feasible
from ..data.runs import Record
from ..data.stream import continued, stream_after
from .dictionaries import lag_of
from .estimator import Estimator
from .fitted import Fitted
from .lifting import fit_to_record, is_identity, lift
from .tables import FitArguments


def _stop(record: Record) -> tuple[int, int]:
    """Where the last row of a record lies in the caller's data."""
    last = record.runs[-1]
    return int(last.label[1:-1] or 0), last.first_row + len(last)


def fit_parts(
    observables: Any,
    regressor: Any,
    data: FitArguments,
    earlier: Fitted | None = None,
    *,
    partial: bool = False,
    new_run: bool = False,
) -> tuple[Any, Estimator]:
    """Fitted observables and a fitted regressor, leaving the given ones alone.

    With ``earlier``, the fit is continued and the observables are fitted already.
    """
    if not isinstance(regressor, Estimator):
        raise TypeError(
            "StableKoopman needs a StableLSI or an LSI as its regressor, not "
            f"{type(regressor).__name__}. Use pk.Koopman for others."
        )
    regressor, options = copy(regressor), regressor._options()
    regressor._fitted = earlier
    stream = None if earlier is None else earlier.stream
    whole = data.record(stream, gaps=True)
    if is_identity(observables):
        require_feasible((whole.n_pairs, whole.n_features), options.svd_rank)
    record = split_at_gaps(whole)
    lifter = fit_to_record(observables, record) if earlier is None else observables
    history = lag_of(lifter) + 1
    ends_in_gap = _stop(record) < _stop(whole)
    if stream is not None:
        regressor._check_partial(record, options)
        record = continued(stream, record, history, new_run)
    measurement = None if is_identity(lifter) else lifter.measurement_matrix_
    fitted = regressor._solve(lift(lifter, record), measurement, partial=partial)
    stream = stream_after(record, history)
    stream = replace(stream, tail=None) if ends_in_gap else stream
    regressor._fitted = replace(fitted, stream=stream)
    return lifter, regressor
