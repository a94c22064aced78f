"""Proper orthogonal decomposition as a pykoopman observable."""

from copy import deepcopy
from typing import Any, Self

import numpy as np
from pydmd.utils import compute_svd
from pykoopman.observables._base import BaseObservables
from sklearn.utils.validation import check_is_fitted

from ..core.arrays import Array, sum_of_squares
from ..core.checks import as_finite_rows
from ..core.lowrank import (
    MAX_ORDER,
    check_svd_rank,
    compress_rows,
    numerical_rank,
    require_feasible,
    select_rank,
)
from ..core.runs import Record
from ..core.scaling import centre_and_scale
from ..core.storage import (
    is_stored,
    load,
    project,
    sample_rows,
    select_columns,
    standardise_lazily,
)
from ..reading.shapes import make_record
from ..slsi.compression.pod import PodModes, blocked_pod, modes_beside
from .dictionaries import (
    feature_names,
    fit_copy,
    get_lag,
    lifted_names,
    transform_to_array,
)


def _exact_modes(runs: list[Any], svd_rank: float) -> PodModes:
    """Compute the POD of runs in memory, by the SVD of their triangular factor."""
    rows = [as_finite_rows(load(run), run.shape[1], "x") for run in runs]
    snapshots = rows[0] if len(rows) == 1 else np.vstack(rows)
    vectors, values, _ = compute_svd(compress_rows(snapshots).T, -1)
    rank = select_rank(values, snapshots.shape, svd_rank)
    rank = max(1, numerical_rank(values[:rank]))
    return PodModes(vectors[:, :rank].copy(), values, sum_of_squares(values))


def _compute_modes(runs: list[Any], svd_rank: float) -> PodModes:
    """Compute the POD exactly, or block by block if the data is stored or large."""
    smaller = min(sum(map(len, runs)), runs[0].shape[1])
    if any(map(is_stored, runs)) or (smaller > MAX_ORDER and svd_rank != 0):
        return blocked_pod(runs, svd_rank)
    return _exact_modes(runs, svd_rank)


def _optimal_rank(runs: list[Any]) -> int:
    """Return the ``svd_rank`` that gives the optimal hard threshold on these runs.

    That is normally 0. Constant columns would pull down the median singular value,
    which sets the threshold. If there are any, the rank is found without them, plus 1
    if they are not all zero.
    """
    rows = sample_rows(runs)
    moving = (rows != rows[0]).any(axis=0)
    if moving.all() or not moving.any():
        return 0
    found = _compute_modes(
        [select_columns(run if is_stored(run) else load(run), moving) for run in runs],
        0,
    )
    return int(found.vectors.shape[1] + rows[0, ~moving].any())


class POD(BaseObservables):
    """Coefficients of the leading modes of a proper orthogonal decomposition.

    The modes are the leading left singular vectors of the snapshots, taken as
    columns. A row ``x`` has the coefficients ``(x - mean_) @ modes_.conj()``. Use it
    to reduce wide data, such as a flow field, before a dictionary is applied.

    The data is centred only in a ``StableKoopman`` that fits an intercept.

    Args:
        svd_rank: How many modes to keep, as in :class:`StableLSI`.
        observables: A dictionary to apply to the coefficients, such as
            ``Polynomial(2)`` or ``TimeDelay(1, 3)``.

    Attributes:
        modes_: Orthonormal modes in columns, shape (n, r).
        mean_: The state that was subtracted first, shape (n,), or None.
        singular_values_: All those found, largest first.
        retained_energy_: The modes' share of the sum of squared singular values.
        projection_error_: The relative Frobenius error of projecting the training
            data onto the modes.
        measurement_matrix_: From the output back to the full state.
    """

    __module__ = "pykoopman_stable"
    include_state = False
    mean_: Array | None = None

    def __init__(self, svd_rank: float = -1, *, observables: Any = None) -> None:
        self.svd_rank = svd_rank
        self.observables = observables

    def fit(self, x: Any, y: Any = None) -> Self:
        """Find the modes, and fit any inner dictionary to their coefficients.

        Args:
            x: States in rows, shape (N, n), or a list of runs. Memory maps and Dask
                arrays are read block by block.
            y: Ignored.

        Returns:
            The observables themselves.
        """
        return fit_pod(self, make_record(x))

    def transform(self, x: Any) -> Any:
        """Project states onto the modes, and apply any inner dictionary.

        Args:
            x: States in rows, shape (N, n). A list of runs gives a list.

        Returns:
            Shape (N, r) without a dictionary. With one, it is that dictionary's output,
                which has fewer rows if it has delays.
        """
        check_is_fitted(self, "modes_")
        if isinstance(x, list) and x and np.ndim(x[0]) == 2:
            return [self.transform(run) for run in x]
        rows = pod_coefficients(self, as_finite_rows(x, len(self.modes_), "x"))
        return transform_to_array(self._inner, rows)

    def inverse(self, y: Any) -> Array:
        """Reconstruct the full states, shape (N, n), from rows of the output."""
        states: Array = super().inverse(y)
        return states if self.mean_ is None else states + self.mean_

    def get_feature_names(self, input_features: Any = None) -> list[str]:
        """``pod0``, ``pod1``, ..., or the dictionary's names for them."""
        check_is_fitted(self, "modes_")
        feature_names(input_features, len(self.modes_))
        names = [f"pod{index}" for index in range(self.modes_.shape[1])]
        return names if self._inner is None else lifted_names(self._inner, names)


def fit_pod(
    pod: Any, record: Record, centred: bool = False, invariants: Array | None = None
) -> Any:
    """Fit a ``POD`` in place to the runs of a record, and return it.

    Args:
        centred: Whether to subtract the mean first.
        invariants: The weights of conserved quantities, shape (k, n). The last modes
            then span them, so that truncation cannot lose them.
    """
    check_svd_rank(pod.svd_rank)
    runs = record.states()
    shape = (sum(map(len, runs)), record.n_features)
    require_feasible(shape, pod.svd_rank)
    mean = centre_and_scale(runs)[0] if centred else None
    runs = runs if mean is None else [standardise_lazily(run, mean) for run in runs]
    rank = _optimal_rank(runs) if pod.svd_rank == 0 else pod.svd_rank
    found = (
        _compute_modes(runs, rank)
        if invariants is None
        else modes_beside(runs, invariants, rank, _compute_modes)
    )
    modes, values = found.vectors, found.singular_values
    measurement, inner = modes, pod.observables
    if inner is not None:
        inner = fit_copy(inner, sample_rows([project(run, modes) for run in runs]))
        measurement = modes @ inner.measurement_matrix_
    kept, tail = map(sum_of_squares, np.split(values, [modes.shape[1]]))
    if len(values) < min(shape):
        tail = max(tail, found.energy - kept)
    pod.modes_, pod._inner, pod.n_consumed_samples = modes, inner, get_lag(inner)
    pod.singular_values_, pod.mean_ = values, mean
    pod.retained_energy_ = kept / (kept + tail) if kept else 1.0
    pod.projection_error_ = (tail / (kept + tail)) ** 0.5 if kept else 0.0
    pod.n_input_features_, pod.n_output_features_ = measurement.shape
    pod.measurement_matrix_ = measurement
    return pod


def fit_copy_to_record(
    observables: Any, record: Record, centred: bool, invariants: Any = None
) -> Any:
    """Fit a copy of any observables to a record. None stays None.

    A ``POD`` reads every row, and takes ``centred`` and ``invariants`` as in
    ``fit_pod``. Other observables see only a sample of stored data.
    """
    if isinstance(observables, POD):
        return fit_pod(deepcopy(observables), record, centred, invariants)
    if observables is None:
        return None
    return fit_copy(observables, sample_rows(record.states()))


def pod_coefficients(pod: POD | None, x: Array) -> Array:
    """Project rows, shape (k, n), onto the modes, without any inner dictionary.

    The result has shape (k, r). If ``pod`` is None, it is ``x`` itself.
    """
    if pod is None:
        return x
    return np.asarray((x if pod.mean_ is None else x - pod.mean_) @ pod.modes_.conj())


def pod_states(pod: POD | None, coefficients: Array) -> Array:
    """Undo ``pod_coefficients``: the full states that these coefficients stand for."""
    if pod is None:
        return coefficients
    states = coefficients @ pod.modes_.T
    return np.asarray(states if pod.mean_ is None else states + pod.mean_)


def inner_dictionary(observables: Any) -> Any:
    """The fitted copy of what a ``POD``, or another of our observables, wraps."""
    return observables._inner
