"""Between the user's columns and the standardised real signals of a ``History``.

The outputs pass through any inner observables, and complex ones are split into their
real and imaginary parts. The inputs follow, and each column is centred and scaled.
``Channels`` does that for a fit. ``Encoder`` is what a fitted model keeps, to turn such
rows into a state.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np

from ..core.arrays import Array
from ..core.runs import Record, Run
from ..core.saving.declarations import NOT_EMPTY, Inline, Key, Shape, saved_part
from ..core.scaling import Scaling, centre_and_scale
from ..core.storage import LazyRows, is_complex, stack_columns, standardise_lazily
from ..logs.arx import JITTER, Signals
from ..observables.dictionaries import get_lag
from ..observables.pod import POD, fit_copy_to_record
from .candidates import require_small_past
from .realise import StateBasis

# If no signal was measured in this many rows, the filled rows have to serve as truth.
_LEAST_OBSERVED_ROWS = 12


@saved_part("Encoder")
@dataclass(frozen=True)
class Encoder:
    """The state is ``matrix @ [past, 1]``, for a past of ``scaling.apply(rows)``.

    Attributes:
        scaling: Standardises the ``width`` real outputs and inputs.
        past_mean, past_covariance: Those of a standardised past. They estimate the part
            that a short or holed past lacks.
        matrix: Shape (r, n_past * width + 1).
    """

    scaling: Annotated[Scaling, Inline()]
    past_mean: Annotated[Array, Shape("past_size"), NOT_EMPTY]
    past_covariance: Annotated[Array, Shape("past_size", "past_size")]
    matrix: Annotated[Array, Key("entry"), Shape("n_out", "past_size + 1")]

    @property
    def n_past(self) -> int:
        """How many rows the state is made from."""
        return len(self.past_mean) // self.scaling.n_columns

    def _complete(self, pasts: Array) -> tuple[Array, Array]:
        """Replace the NaN that all the pasts share by their Gaussian conditional mean.

        Returns:
            The whole pasts, and the conditional covariance of a past.
        """
        known, covariance = ~np.isnan(pasts[0]), self.past_covariance
        own = covariance[np.ix_(known, known)] + JITTER * np.eye(known.sum())
        centred = (pasts - self.past_mean)[:, known]
        solved = np.linalg.solve(own, np.column_stack([covariance[known], centred[0]]))
        weights, mahalanobis = solved[:, :-1], centred[0] @ solved[:, -1]
        filled = np.where(known, pasts, self.past_mean + centred @ weights)
        # Rows unlike those of the training, such as an early transient, tell less.
        inflation = max(mahalanobis / max(known.sum(), 1), 1)
        return filled, inflation * (covariance - weights.T @ covariance[known])

    def states(self, rows: Array) -> Array:
        """The state at the end of each past, shape (len(rows) - n_past + 1, r)."""
        rows, n_past = self.scaling.apply(rows), self.n_past
        count, states = len(rows) - n_past + 1, self.matrix[:, -1]
        for lag, weights in enumerate(np.hsplit(self.matrix[:, :-1], n_past)):
            states = states + rows[n_past - 1 - lag :][:count] @ weights.T
        return states

    def last_state(self, copies: Array) -> tuple[Array, Array]:
        """Estimate the state at the last row, from however few rows, and past any NaN.

        Args:
            copies: Shape (n_copies, n_rows, width). The first holds the rows, and any
                others hold draws of the cells that were filled.

        Returns:
            The state, shape (r,), and rows whose Gram matrix is its covariance due to
            what was missing or filled.
        """
        newest_first = self.scaling.apply(copies[:, : -self.n_past - 1 : -1])
        pasts = np.full((len(copies), len(self.past_mean)), np.nan)
        pasts[:, : newest_first[0].size] = newest_first.reshape(len(copies), -1)
        linear, root = self.matrix[:, :-1], self.matrix.T[:0]
        if np.isnan(pasts).any():
            pasts, covariance = self._complete(pasts)
            values, vectors = np.linalg.eigh(linear @ covariance @ linear.T)
            root = (vectors * np.sqrt(np.maximum(values, 0))).T
        draws = (pasts[1:] - pasts[0]) @ linear.T / np.sqrt(max(len(pasts) - 1, 1))
        return self.matrix @ np.r_[pasts[0], 1], np.vstack([root, draws])


def real_outputs(inner: Any, splits_complex: bool, x: Array) -> Array:
    """Turn the user's outputs into the real ones that are modelled, before scaling.

    Args:
        inner: Fitted observables to apply first, or None.
        splits_complex: Whether the imaginary parts follow as further columns. If not,
            complex outputs are refused.
    """
    lifted = x if inner is None else np.asarray(inner.transform(x))
    if np.iscomplexobj(lifted) and not splits_complex:
        raise ValueError("x is complex, but this History was fitted to real data.")
    return np.hstack([lifted.real, lifted.imag]) if splits_complex else lifted


def _join_complex(rows: Array) -> Array:
    """Join the real and the imaginary half of each row."""
    real, imaginary = np.hsplit(rows, 2)
    return real + 1j * imaginary


@dataclass(frozen=True)
class Channels:
    """A record as standardised signals, and the way back to the user's outputs.

    Attributes:
        inner: The fitted inner observables, or None.
        record: The runs that the signals come from, in the user's units. Each is longer
            than its signals by the lag of ``inner``.
        scaling: What standardised the signals.
        splits_complex: Whether the signals hold real and then imaginary parts.
        measurement: The linear map from the n standardised outputs to the user's.
    """

    inner: Any
    record: Record
    signals: Signals
    scaling: Scaling
    splits_complex: bool
    measurement: Array

    @property
    def input_scale(self) -> Array:
        """What the inputs were divided by, shape (m,)."""
        return self.scaling.scale[self.signals.n_outputs :]

    def encoder(self, basis: StateBasis) -> Encoder:
        """The map from rows, before they are standardised, to this state."""
        return Encoder(
            self.scaling, basis.past_mean, basis.past_covariance, basis.encoder
        )

    def output_map(self, basis: StateBasis) -> tuple[Array, Array]:
        """The matrix from this state to the user's outputs, and those at rest."""
        n = self.signals.n_outputs
        level = (self.scaling.centre[:n] + self.scaling.scale[:n] * basis.level)[None]
        if self.splits_complex:
            level = _join_complex(level)
        if self.inner is not None:
            level = np.asarray(self.inner.inverse(level))
        return self.measurement @ basis.C, level[0]


def _observed_mask(run: Run, inner: Any, n_outputs: int) -> Array:
    """Mask the run's signals that were measured. A dictionary needs a whole row."""
    assert run.observed is not None
    if inner is None:
        return np.tile(run.observed, n_outputs // run.x.shape[1])
    is_whole = run.observed[get_lag(inner) :].all(axis=1, keepdims=True)
    return is_whole.repeat(n_outputs, axis=1)


def read_channels(observables: Any, record: Record, intercept: bool) -> Channels:
    """Standardise a record without gaps. Stored runs stay lazy.

    Under inner observables, a signal's relevance is how much it moves the user's
    outputs. Otherwise, all count alike.

    Args:
        observables: The inner observables, which are fitted here; or None.
        intercept: Whether to centre the columns, as well as to scale them.
    """
    inner = fit_copy_to_record(observables, record, intercept)
    lag = get_lag(inner)
    # A row without its inputs cannot be part of a past.
    runs = [run if run.u is None else run.rows(0, len(run.u)) for run in record.runs]
    runs = [run for run in runs if len(run) > lag]
    if not runs:
        raise ValueError(f"Too few samples: no run has more than {lag} rows.")
    splits_complex = any(is_complex(run.x) for run in runs)
    n_lifted = record.n_features if inner is None else inner.n_output_features_
    n = 2 * n_lifted if splits_complex else n_lifted
    require_small_past(1, n + record.n_inputs)
    lift = partial(real_outputs, inner, splits_complex)
    views = [LazyRows(run.x, lift, lag, n) for run in runs]
    if record.n_inputs:
        views = [stack_columns(v, r.u[lag:]) for v, r in zip(views, runs, strict=True)]
    centre, scale = centre_and_scale(views, intercept)

    relevance, measurement = np.ones(n), np.diag(scale[:n])
    if splits_complex:
        measurement = _join_complex(measurement).T
    if inner is not None:
        measurement = inner.measurement_matrix_ @ measurement
        # POD weighs the columns in their own units, so its coefficients do too.
        units: Array | float = 1.0
        if not isinstance(inner, POD):
            units = centre_and_scale(record.states(), intercept)[1][:, None]
        relevance = np.linalg.norm(measurement / units, axis=0)
    signals = Signals(
        tuple(standardise_lazily(view, centre, scale) for view in views),
        relevance / relevance.max(),
        intercept,
    )
    if runs[0].observed is not None:
        observed = tuple(_observed_mask(run, inner, n) for run in runs)
        if np.vstack(observed).sum(axis=0).max() >= _LEAST_OBSERVED_ROWS:
            signals = replace(signals, observed=observed)
    return Channels(
        inner=inner,
        record=record.with_runs(runs),
        signals=signals,
        scaling=Scaling(centre, scale),
        splits_complex=splits_complex,
        measurement=measurement,
    )
