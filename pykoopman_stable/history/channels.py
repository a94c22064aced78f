"""A record as the standardised real signals that a ``History`` models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np

from ..core.arrays import Array
from ..core.runs import Record, Run
from ..core.saving.declarations import NOT_EMPTY, Inline, Shape, saved_part
from ..core.scaling import Scaling, centre_and_scale
from ..core.storage import LazyRows, is_complex, side_by_side, standardised
from ..logs.arx import JITTER, Signals
from ..observables.dictionaries import lag_of
from ..observables.pod import POD, fit_any
from .candidates import require_past
from .realise import Realisation


@saved_part("Encoder")
@dataclass(frozen=True)
class Encoder:
    """The state is ``entry @ [past, 1]``, for a past of ``scaling.apply(rows)``."""

    scaling: Annotated[Scaling, Inline()]
    past_mean: Annotated[Array, Shape("past_size"), NOT_EMPTY]
    past_covariance: Annotated[Array, Shape("past_size", "past_size")]
    entry: Annotated[Array, Shape("n_out", "past_size + 1")]

    @property
    def n_past(self) -> int:
        return len(self.past_mean) // self.scaling.n_columns

    def _completed(self, pasts: Array) -> tuple[Array, Array]:
        """Estimate the NaN that all the pasts share, and the covariance that leaves."""
        known, covariance = ~np.isnan(pasts[0]), self.past_covariance
        own = covariance[np.ix_(known, known)] + JITTER * np.eye(known.sum())
        away = (pasts - self.past_mean)[:, known]
        solved = np.linalg.solve(own, np.column_stack([covariance[known], away[0]]))
        weights = solved[:, :-1]
        filled = np.where(known, pasts, self.past_mean + away @ weights)
        # Rows unlike those of the training, such as an early transient, tell less.
        oddity = max(away[0] @ solved[:, -1] / max(known.sum(), 1), 1)
        return filled, oddity * (covariance - weights.T @ covariance[known])

    def states(self, rows: Array) -> Array:
        """The state at each row that has a whole past."""
        rows, n_past = self.scaling.apply(rows), self.n_past
        count, states = len(rows) - n_past + 1, self.entry[:, -1]
        for lag, part in enumerate(np.hsplit(self.entry[:, :-1], n_past)):
            states = states + rows[n_past - 1 - lag :][:count] @ part.T
        return states

    def last_state(self, copies: Array) -> tuple[Array, Array]:
        """The state at the last row, from however few rows, and past any NaN.

        ``copies`` are the rows, and then any draws of the cells that were filled. With
        the state come rows whose Gram matrix is the variance due to what is missing.
        """
        copies = self.scaling.apply(copies[:, : -self.n_past - 1 : -1])
        pasts = np.full((len(copies), len(self.past_mean)), np.nan)
        pasts[:, : copies[0].size] = copies.reshape(len(copies), -1)
        linear, root = self.entry[:, :-1], self.entry.T[:0]
        if np.isnan(pasts).any():
            pasts, covariance = self._completed(pasts)
            values, vectors = np.linalg.eigh(linear @ covariance @ linear.T)
            root = (vectors * np.sqrt(np.maximum(values, 0))).T
        draws = (pasts[1:] - pasts[0]) @ linear.T / np.sqrt(max(len(pasts) - 1, 1))
        return self.entry @ np.r_[pasts[0], 1], np.vstack([root, draws])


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
    return run.observed[lag_of(inner) :].all(axis=1, keepdims=True).repeat(width, 1)


def read_channels(observables: Any, record: Record, intercept: bool) -> Channels:
    """The signals of a record without gaps."""
    inner = fit_any(observables, record, intercept)
    lag = lag_of(inner)
    runs = [run if run.u is None else run.rows(0, len(run.u)) for run in record.runs]
    if not (runs := [run for run in runs if len(run) > lag]):
        raise ValueError(f"Too few samples: no run has more than {lag} rows.")
    split = any(is_complex(run.x) for run in runs)
    n = record.n_features if inner is None else inner.n_output_features_
    lifter, p = partial(real_outputs, inner, split), n * (1 + split)
    require_past(1, p + record.n_inputs)
    views = [LazyRows(run.x, lifter, lag, p) for run in runs]
    if record.n_inputs:
        views = [side_by_side(v, r.u[lag:]) for v, r in zip(views, runs, strict=True)]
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
        tuple(standardised(v, centre, scale) for v in views),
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
