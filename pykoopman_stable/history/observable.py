"""``History``, the observable whose state is made from past outputs and inputs.

Its own ``fit`` serves the stock ``pk.Koopman``, and finds only a state. In a
``StableKoopman``, ``kind.py`` fits the state and its dynamics together, and puts the
result in place with ``set_fitted_state``.
"""

from numbers import Integral
from typing import Any, Self

import numpy as np
from pykoopman.observables._base import BaseObservables
from sklearn.utils.validation import check_is_fitted

from ..core.arrays import Array, nan_rows
from ..core.checks import as_finite_rows, require_finite
from ..core.lowrank import MAX_ORDER
from ..core.saving.pickling import Portable
from ..core.storage import load
from ..observables.dictionaries import feature_names, get_lag
from ..reading.shapes import make_record
from .channels import Encoder, read_channels, real_outputs
from .realise import identify_state


class History(Portable, BaseObservables):
    """A state of ``order`` numbers, from the last ``n_past`` outputs and inputs.

    In a :class:`StableKoopman` it models dead time, feedthrough and an operating
    point, in any units, and takes logs with holes, uneven times, drift and faulty
    sensors. In the stock ``pk.Koopman`` it takes whole rows and no inputs, and a
    constant 1 follows the state to carry the offsets.

    The default regressor of a ``StableKoopman`` has ``horizon="auto"`` here. A
    regressor that you pass replaces it, so write ``StableLSI(horizon="auto", ...)`` to
    change its other options only.

    Args:
        n_past: How many rows the state is made from. ``"auto"`` chooses by
            cross-validation, among pasts as long as the data supports.
        order: The most numbers in the state; fewer only if the data has no more.
            ``"auto"`` chooses in the same way.
        observables: ``POD`` or a dictionary, to apply to the outputs first.
        feedthrough: Whether an input may act on the outputs of its own row. ``"auto"``
            allows that unless the log shows feedback, whose controller it would learn.

    Attributes:
        n_past_: The length of the past in use.
        order_: The order in use.
        measurement_matrix_: From the state to the outputs, shape (n, r).
    """

    __module__ = "pykoopman_stable"
    include_state = False
    _why_not_nested = (
        "History must be the outermost observable, since it reads the inputs too. "
        "Put the others inside it: History(observables=...). Only a StableKoopman "
        "takes Kernel(History())."
    )
    # Released pickles lack this.
    feedthrough: bool | str = "auto"

    def __init__(
        self,
        n_past: int | str = "auto",
        order: int | str = "auto",
        *,
        observables: Any = None,
        feedthrough: bool | str = "auto",
    ) -> None:
        self.n_past = n_past
        self.order = order
        self.observables = observables
        self.feedthrough = feedthrough

    def fit(self, x: Any, y: Any = None) -> Self:
        """Find the state of outputs ``x``, shape (N, n), or of a list of runs."""
        record = make_record(x)
        n_past, order = check_sizes(self)
        for run in record.runs:
            require_finite(load(run.x), "x" + run.label)
        channels = read_channels(self.observables, record, intercept=True)
        basis = identify_state(channels.signals, n_past, order)
        C, offset = channels.output_map(basis)
        # The host knows no offset, so the state's constant carries it.
        C[:, -1] += offset
        set_fitted_state(self, channels.inner, channels.encoder(basis), C, 0 * offset)
        return self

    def transform(self, x: Any, u: Any = None) -> Any:
        """The state at each row that has a whole past, in rows.

        Args:
            x: Outputs, shape (N, n).
            u: Inputs, shape (N, m), if it was fitted with any.

        Returns:
            Shape (N - n_consumed_samples, r), or a list of those for a list of runs.
        """
        check_is_fitted(self, "n_past_")
        if isinstance(x, list) and x and np.ndim(x[0]) == 2:
            inputs = [None] * len(x) if u is None else u
            return [self.transform(*run) for run in zip(x, inputs, strict=True)]
        x = as_finite_rows(x, self.n_input_features_, "x")
        if len(x) <= self.n_consumed_samples:
            raise ValueError(
                f"x has {len(x)} row(s), but this History needs "
                f"{self.n_consumed_samples + 1}. StableKoopman.forecast takes fewer."
            )
        outputs = real_outputs(self._inner, self._is_complex, x)
        if n_inputs := count_inputs(self):
            u = None if u is None else as_finite_rows(u, n_inputs, "u")
            if u is None or len(u) != len(x):
                raise ValueError(
                    "This History reads past inputs, so u needs a row for each of "
                    f"the {len(x)} rows of x."
                )
            outputs = np.hstack([outputs, u[-len(outputs) :]])
        return self._encoder.states(outputs)

    def inverse(self, y: Any) -> Array:
        """The outputs of each state, without any feedthrough."""
        outputs: Array = super().inverse(y) + self._offset
        return outputs

    def get_feature_names(self, input_features: Any = None) -> list[str]:
        """``s0``, ``s1``, and so on."""
        check_is_fitted(self, "n_past_")
        feature_names(input_features, self.n_input_features_)
        names = [f"s{index}" for index in range(self.order_)]
        return names + ["1"] * (self.n_output_features_ - self.order_)

    @property
    def _is_complex(self) -> bool:
        return np.iscomplexobj(self.measurement_matrix_)


def check_sizes(history: History) -> tuple[int | None, int | None]:
    """Check ``n_past`` and ``order``, and return them with None for ``"auto"``."""

    def size(name: str) -> int | None:
        value = getattr(history, name)
        if isinstance(value, str) and value == "auto":
            return None
        if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
            raise ValueError(
                f'{name} must be a positive integer or "auto", not {value!r}.'
            )
        return int(value)

    n_past, order = size("n_past"), size("order")
    if order is not None and order > MAX_ORDER:
        raise ValueError(f"order={order} is too large: the limit is {MAX_ORDER}.")
    return n_past, order


def set_fitted_state(
    history: Any, inner: Any, encoder: Encoder, C: Array, offset: Array
) -> None:
    """Give ``history`` the attributes of a fitted observable.

    Args:
        inner: Its fitted inner observables, or None.
        C, offset: The user's outputs are ``C s + offset``; shapes (n, r) and (n,).
    """
    history._inner, history._encoder, history._offset = inner, encoder, offset
    history.n_past_, history.measurement_matrix_ = encoder.n_past, C
    last_row = encoder.matrix[-1]
    has_constant = not last_row[:-1].any() and last_row[-1] == 1
    history.order_ = len(encoder.matrix) - int(has_constant)
    history.n_consumed_samples = get_lag(inner) + encoder.n_past - 1
    history.n_input_features_, history.n_output_features_ = C.shape


def count_inputs(history: History) -> int:
    """How many inputs the state is made from."""
    inner = history._inner
    n = history.n_input_features_ if inner is None else inner.n_output_features_
    return history._encoder.scaling.n_columns - int(n * (1 + history._is_complex))


def _outputs_with_holes(history: History, x: Array) -> Array:
    """The real outputs that are modelled at each row; NaN where those are not known.

    Inner observables need whole rows, so they are applied to each span without a hole.
    """
    inner, lag, split = history._inner, get_lag(history._inner), history._is_complex
    if inner is None:
        blank = np.nan * (1 + 1j if split else 1)
        return real_outputs(None, split, np.where(np.isnan(x), blank, x))
    outputs = np.full((len(x), inner.n_output_features_ * (1 + split)), np.nan)
    edges = np.flatnonzero(np.diff(np.r_[0, ~nan_rows(x), 0])).reshape(-1, 2)
    for start, stop in edges[edges[:, 1] - edges[:, 0] > lag]:
        outputs[start + lag : stop] = real_outputs(inner, split, x[start:stop])
    if np.isnan(outputs).all():
        raise ValueError(
            f"The past gives no state: its observables need {lag + 1} whole row(s)."
        )
    return outputs


def estimate_last_state(history: History, x: Array, u: Array) -> tuple[Array, Array]:
    """Estimate the state at the end of a past that may be short or have holes.

    Args:
        x, u: Copies of the past along a first axis, as ``impute_past`` gives them.

    Returns:
        The state and a root of its covariance, as from ``Encoder.last_state``.
    """
    outputs = np.stack([_outputs_with_holes(history, copy) for copy in x])
    return history._encoder.last_state(np.concatenate([outputs, u], axis=2))
