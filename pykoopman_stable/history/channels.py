"""A record as the standardised real signals that a ``History`` models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.runs import Record, Run
from ..core.scaling import Scaling, centre_and_scale
from ..core.storage import LazyRows, is_complex, stack_columns, standardise_lazily
from ..logs.signals import Signals
from ..observables.dictionaries import get_lag
from ..observables.pod import POD, fit_copy_to_record
from .encoder import Encoder
from .realise import Realisation
from .sizes import require_past

_LEAST_OBSERVED = 12


def real_outputs(inner: Any, split: bool, x: Array) -> Array:
    """The real signals that are modelled. ``split`` parts complex ones in two."""
    lifted = x if inner is None else np.asarray(inner.transform(x))
    if np.iscomplexobj(lifted) and not split:
        raise ValueError("x is complex, but this History was fitted to real data.")
    return np.hstack([lifted.real, lifted.imag]) if split else lifted


@dataclass(frozen=True)
class Channels:
    """A record as standardised signals, and the way back to the user's outputs."""

    inner: Any
    record: Record
    signals: Signals
    scaling: Scaling
    to_user: Callable[[Array], Array]
    measurement: Array

    @property
    def input_scale(self) -> Array:
        return self.scaling.scale[self.signals.n_outputs :]

    def encoder(self, found: Realisation) -> Encoder:
        moments = found.past_mean, found.past_covariance
        return Encoder(self.scaling, *moments, found.entry)

    def measured(self, found: Realisation) -> tuple[Array, Array]:
        """The measurement matrix, and the outputs at the operating point."""
        p = self.signals.n_outputs
        level = self.scaling.centre[:p] + self.scaling.scale[:p] * found.level
        return self.measurement @ found.C, self.to_user(level[None])[0]


def require_real_inputs(record: Record) -> None:
    if any(run.u is not None and is_complex(run.u) for run in record.runs):
        raise ValueError("History takes real inputs. Give u's two parts as columns.")


def _observed(run: Run, inner: Any, width: int) -> Array:
    """Mask the run's signals that were measured. A dictionary needs a whole row."""
    assert run.observed is not None
    if inner is None:
        return np.tile(run.observed, width // run.x.shape[1])
    return run.observed[get_lag(inner) :].all(axis=1, keepdims=True).repeat(width, 1)


def read_channels(observables: Any, record: Record, intercept: bool) -> Channels:
    """The signals of a record without gaps."""
    inner = fit_copy_to_record(observables, record, intercept)
    lag = get_lag(inner)
    runs = [run if run.u is None else run.rows(0, len(run.u)) for run in record.runs]
    if not (runs := [run for run in runs if len(run) > lag]):
        raise ValueError(f"Too few samples: no run has more than {lag} rows.")
    split = any(is_complex(run.x) for run in runs)
    n = record.n_features if inner is None else inner.n_output_features_
    lifter, p = partial(real_outputs, inner, split), n * (1 + split)
    require_past(1, p + record.n_inputs)
    views = [LazyRows(run.x, lifter, lag, p) for run in runs]
    if record.n_inputs:
        views = [stack_columns(v, r.u[lag:]) for v, r in zip(views, runs, strict=True)]
    centre, scale = centre_and_scale(views, intercept)

    def joined(rows: Array) -> Array:
        return rows[:, :n] + 1j * rows[:, n:] if split else rows

    def to_user(rows: Array) -> Array:
        return (
            joined(rows) if inner is None else np.asarray(inner.inverse(joined(rows)))
        )

    relevance, measurement = np.ones(p), joined(np.diag(scale[:p])).T
    if inner is not None:
        measurement = inner.measurement_matrix_ @ measurement
        # POD weighs the columns in their own units, so its coefficients do too.
        units = (
            1.0
            if isinstance(inner, POD)
            else centre_and_scale(record.states(), intercept)[1][:, None]
        )
        relevance = np.linalg.norm(measurement / units, axis=0)
    signals = Signals(
        tuple(standardise_lazily(v, centre, scale) for v in views),
        relevance / relevance.max(),
        intercept,
    )
    if runs[0].observed is not None:
        observed = tuple(_observed(run, inner, p) for run in runs)
        # If hardly a row is whole, the filled ones have to serve.
        if np.vstack(observed).sum(axis=0).max() >= _LEAST_OBSERVED:
            signals = replace(signals, observed=observed)
    return Channels(
        inner,
        record.with_runs(runs),
        signals,
        Scaling(centre, scale),
        to_user,
        measurement,
    )
