"""The stable fit as a pysindy optimizer.

pysindy passes an optimizer the values of its library's terms, and the derivatives. The
terms that are states are found first. The others become the inputs of a ``StableLSI``
in derivative form, whose ``A`` and ``B`` fill the coefficients.
"""

import sys
from itertools import product
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..core.arrays import EPS, Array, adjoint, as_double, is_eye
from ..core.checks import as_finite_rows, as_numeric, require_finite
from ..core.messages import format_names, import_optional
from ..dictionary.derivatives import time_scale
from ..observables.sindy import evaluate_library, match_terms_to_states, probe_points
from .base_regressor import read_options
from .regressors import StableLSI

_REMEDY = (
    "Use PolynomialLibrary(degree=1). For a nonlinear library, lift the state instead: "
    "StableKoopman(SINDyObservables(library))."
)


def _find_calling_model(optimizer: Any) -> Any:
    """The pysindy model whose ``fit`` is running ``optimizer``, or None.

    pysindy hands an optimizer bare columns. Those cannot tell ``sin(x0)`` from an
    input, nor a derivative from a next state, and a wrong guess voids the guarantee.
    So the model is looked up on the call stack. It is only read.
    """
    pysindy = import_optional("pysindy")
    frame: Any = sys._getframe(1)
    while frame is not None:
        inside = frame.f_globals.get("__name__", "").startswith("pysindy.")
        caller = frame.f_locals.get("self") if inside else None
        if isinstance(caller, pysindy.EnsembleOptimizer):
            raise ValueError(
                "StableOptimizer cannot be part of an ensemble: the mean or median of "
                "stable matrices can be unstable."
            )
        if hasattr(caller, "feature_library"):
            return _check_model(caller, optimizer)
        frame = frame.f_back
    return None


def _check_model(model: Any, optimizer: Any) -> Any:
    """Return the pysindy model, unless it would void the guarantee of stability."""
    if model.optimizer is not optimizer:
        raise ValueError(
            f"{type(model.optimizer).__name__} could refit the coefficients and undo "
            "their stability. Give StableOptimizer to SINDy directly."
        )
    kinds = [kind.__name__ for kind in type(model).__mro__]
    if "DiscreteSINDy" in kinds or getattr(model, "discrete_time", False):
        raise ValueError(
            "StableOptimizer fits derivatives, but this model is in discrete time. "
            "Use a continuous SINDy, or StableLSI().fit(x).state_matrix_."
        )
    return model


def _state_columns_by_library(library: Any, n_states: int, n_inputs: int) -> Array:
    """Find the column of each state among a library's terms, shape (n_states,).

    The library is evaluated at probe points, and again with other states but the same
    inputs. A term that changes must be one of the states, and each must appear once.
    """
    rows = probe_points(n_states + n_inputs)
    terms = evaluate_library(library, rows)
    others = np.hstack([rows[::-1, :n_states], rows[:, n_states:]])
    moved = evaluate_library(library, others)
    free = np.isclose(terms, moved, rtol=1e-12, atol=0, equal_nan=True).all(axis=0)
    state = match_terms_to_states(terms, rows[:, :n_states])
    inputs = [f"x{i}" for i in range(n_states)] + [f"u{i}" for i in range(n_inputs)]
    wrong = np.flatnonzero(~free & (state < 0))
    if len(wrong):
        names = library.get_feature_names(inputs)
        raise ValueError(
            "StableOptimizer needs a library that is linear in the state: each term "
            "must be one state, or involve none. These are neither: "
            f"{format_names([names[column] for column in wrong])}. {_REMEDY}"
        )
    for name, count in zip(
        inputs, np.bincount(state[state >= 0], minlength=n_states), strict=False
    ):
        if count != 1:
            raise ValueError(
                f"StableOptimizer needs each state once, but the library has {name} "
                f"{count} times. {_REMEDY}"
            )
    return np.argsort(state)[-n_states:]


def _state_columns_by_position(terms: Array, n_states: int) -> Array:
    """Find the states' columns in the layout ``[1,] states, inputs``.

    A later column that is the product of a state and another column is refused.
    """
    width = terms.shape[1]
    if width < n_states:
        raise ValueError(
            f"There are {n_states} derivatives but only {width} columns. Each state "
            "needs a column."
        )
    first = int(width > n_states and (terms[:, 0] == 1).all())
    rows = terms[:: max(1, len(terms) // 100)]
    varying = (rows != rows[0]).any(axis=0)
    for a, b in product(range(first, first + n_states), range(first, width)):
        start = max(first + n_states, b + 1)
        same = np.isclose(rows[:, start:], rows[:, [a]] * rows[:, [b]], 1e-12, 0)
        found = np.flatnonzero(same.all(axis=0) & varying[start:])
        if len(found) and varying[a] and varying[b]:
            raise ValueError(
                "StableOptimizer needs columns that are linear in the state, but "
                f"column {start + found[0]} is column {a} times column {b}. {_REMEDY}"
            )
    return np.arange(first, first + n_states)


def _check_samples(x: Any, y: Any) -> tuple[Array, Array]:
    """Return finite terms and derivatives, without the rows that have no derivative."""
    terms = as_double(as_numeric(x, "x"))
    slopes = as_double(as_numeric(y, "y"))
    slopes = slopes[:, None] if slopes.ndim == 1 else slopes
    if terms.ndim != 2 or slopes.ndim != 2 or len(terms) != len(slopes):
        raise ValueError(
            "The library's terms and the derivatives need one row per sample, but "
            f"have shapes {terms.shape} and {slopes.shape}."
        )
    # With drop_endpoints, pysindy marks whole rows of derivatives with NaN.
    known = np.logical_not(np.isnan(slopes).all(axis=1))
    require_finite(np.where(known[:, None], terms, 0), "The library's output")
    require_finite(np.where(known[:, None], slopes, 0), "x_dot")
    if known.sum() < 2:
        raise ValueError(f"Too few samples: {known.sum()} have a derivative.")
    return terms[known], slopes[known]


def _full_state_matrix(regressor: StableLSI) -> Array:
    """Return ``A`` in the states' own coordinates, shape (n_states, n_states).

    Directions that the data does not span are made to decay too.
    """
    system, ur = regressor.system_, regressor.ur
    if is_eye(ur):
        return system.A
    rate = max(2 * system.decay_rate, 0.1 / system.dt)
    return ur @ system.A @ adjoint(ur) - rate * (np.eye(len(ur)) - ur @ adjoint(ur))


def _shift_until_stable(A: Array, moving: Array, decay_rate: float) -> Array:
    """Shift ``A`` left until its computed eigenvalues meet ``decay_rate``.

    Leaving the certificate's basis adds rounding error, which may move an eigenvalue
    across the bound. Only the states of the mask ``moving`` are shifted.
    """
    size = np.linalg.norm(A[np.ix_(moving, moving)]) + decay_rate
    for shift in (0.0, *(size * EPS * 10.0 ** np.arange(1, 13))):
        shifted = A - shift * np.diag(moving)
        rates = np.sort(np.linalg.eigvals(shifted).real)
        if (rates <= 0).all() and (rates[: moving.sum()] <= -decay_rate).all():
            return shifted
    raise np.linalg.LinAlgError(
        "The coefficients cannot be made stable in float64. Scale the states to "
        "similar sizes, and drop those that repeat others."
    )


class StableOptimizer(BaseEstimator):
    """A pysindy optimizer whose linear model is stable by construction.

    It fits ``dx/dt = A x + B g(u)``. The library must hold each state once, and its
    other terms, such as the bias and the inputs, must not involve the states. The
    coefficients are dense, and pysindy's ``unbias`` refit is never applied to them.

    Args:
        decay_rate: Every mode but a constant state decays at least this fast.
        max_growth: A bound on transient growth, as in :class:`StableLSI`.
        alpha: The weight of a ridge penalty on all the coefficients.
        max_iter: The most iterations in each stage of the solver. The guarantee
            holds at any value.
        verbose: Show a progress bar.

    Attributes:
        coef_: Shape (n_states, n_terms), in the library's order.
        state_columns_: The column of each state, shape (n_states,), so that ``A`` is
            ``coef_[:, state_columns_]``.
        report_: How the fit went; None if every state is constant.
    """

    __module__ = "pykoopman_stable"
    # pysindy reads these from any optimizer.
    copy_X = True
    fit_intercept = False
    intercept_ = 0.0

    def __init__(
        self,
        *,
        decay_rate: float = 0.0,
        max_growth: float | str | None = "auto",
        alpha: float = 0.0,
        max_iter: int = 500,
        verbose: bool = False,
    ) -> None:
        import_optional("pysindy")
        self.decay_rate = decay_rate
        self.max_growth = max_growth
        self.alpha = alpha
        self.max_iter = max_iter
        self.verbose = verbose

    @property
    def unbias(self) -> bool:
        """Always False, whatever is assigned: the refit would undo stability."""
        return False

    @unbias.setter
    def unbias(self, _: bool) -> None:
        pass

    def fit(self, x: Any, y: Any) -> Self:
        """Fit the coefficients. ``SINDy.fit`` calls this.

        Args:
            x: The library's terms, shape (N, n_terms). Outside ``SINDy`` the columns
                must be an optional column of ones, the states, and then the inputs.
            y: The derivatives of the states, shape (N, n_states).

        Returns:
            The optimizer itself.
        """
        regressor = StableLSI(**self.get_params())
        read_options(regressor)
        terms, slopes = _check_samples(x, y)
        model, n_states = _find_calling_model(self), slopes.shape[1]
        if model is None:
            columns = _state_columns_by_position(terms, n_states)
        else:
            library, n_inputs = model.feature_library, model.n_control_features_
            columns = _state_columns_by_library(library, n_states, n_inputs)
        states = terms[:, columns]
        # A constant state keeps a row of exact zeros, and drives the others.
        constant = (states == states[0]).all(axis=0) | ~slopes.any(axis=0)
        moving = ~(constant & states.any(axis=0))
        forcing = np.setdiff1d(np.arange(terms.shape[1]), columns[moving])
        coef = np.zeros((n_states, terms.shape[1]), np.result_type(terms, slopes))
        if moving.any():
            states, slopes = states[:, moving], slopes[:, moving]
            u = terms[:, forcing] if len(forcing) else None
            # The solver's margins count in steps, so one must resolve the data.
            step = 0.1 * time_scale(states, slopes)
            regressor.fit(states, u=u, dt=step, x_dot=slopes)
            coef[np.ix_(moving, columns[moving])] = _full_state_matrix(regressor)
            coef[np.ix_(moving, forcing)] = regressor.ur @ regressor.system_.B
            coef[:, columns] = _shift_until_stable(
                coef[:, columns], moving, self.decay_rate
            )
        self.coef_, self.state_columns_ = coef, columns
        self.report_ = regressor.report_ if moving.any() else None
        return self

    def predict(self, x: Any) -> Array:
        """The derivatives, shape (N, n_states), from terms of shape (N, n_terms)."""
        check_is_fitted(self, "coef_")
        return as_finite_rows(x, self.coef_.shape[1], "x") @ self.coef_.T

    @property
    def complexity(self) -> int:
        """The number of nonzero coefficients."""
        check_is_fitted(self, "coef_")
        return int(np.count_nonzero(self.coef_))
