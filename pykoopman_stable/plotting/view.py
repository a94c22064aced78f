"""One view of a fitted regressor, ``StableKoopman`` or ``pk.Koopman``, for plots."""

from dataclasses import replace
from typing import Any

import numpy as np
from pykoopman import Koopman
from pykoopman.observables import Identity
from pykoopman.regression import BaseRegressor

from ..api.attributes import get_model, require_fitted
from ..api.base_regressor import BaseLSI, get_fit
from ..api.kinds import restore_model
from ..core.arrays import Array
from ..core.checks import require_finite
from ..core.linear import DistinctModes, distinct_modes
from ..core.model import Model
from ..core.propagation import scan_recurrence
from ..core.runs import Series
from ..core.schema import Schema
from ..observables.dictionaries import feature_names, fit_identity, get_lag
from ..reading.reader import Reader
from ..reading.times import is_dated


class ModelView:
    """What the plots need of a model, be it this package's or pykoopman's.

    A regressor alone counts as a model whose observables are the identity.

    Args:
        model: A fitted regressor, ``StableKoopman`` or ``pk.Koopman``.
        dt: The step of a bare regressor of the host, which does not keep its own.

    Attributes:
        observables, regressor: The two fitted stages.
        name: The regressor's class name, for legends and messages.
        model: The ``Model``, or None if the regressor is one of the host's.
        reader: Reads the user's data in the form that the model was fitted to.
    """

    def __init__(self, model: Any, dt: float = 1.0) -> None:
        if isinstance(model, Koopman):
            require_fitted(model)
            self.observables, self.regressor = model._observable(), model._regressor()
            dt = getattr(model, "time", {"dt": dt})["dt"]
        elif isinstance(model, BaseRegressor):
            self.observables = fit_identity(Identity(), len(model.ur))
            self.regressor = model
        else:
            raise TypeError(
                "The model must be a fitted regressor, StableKoopman or pk.Koopman, "
                f"not {type(model).__name__}."
            )
        self.name = type(self.regressor).__name__
        self.model: Model | None = None
        if isinstance(model, BaseLSI):
            fitted = get_fit(model)
            self.model = restore_model(self.observables, fitted, fitted.schema)
        elif isinstance(self.regressor, BaseLSI):
            self.model = get_model(model)
        sizes = len(self.output), self.input_map.shape[1], self.output.shape[1]
        host = Reader(Schema(), sizes, dt, get_lag(self.observables))
        self.reader = Reader.from_model(self.model) if self.model else host

    def require_model(self, what: str) -> Model:
        """Return the ``Model``, or say that the host's regressor has no ``what``."""
        if self.model is None:
            raise TypeError(f"{self.name} has no {what}. Fit with StableLSI.")
        return self.model

    @property
    def rates(self) -> Array:
        """The continuous eigenvalues; a discrete one of 0 has real part ``-inf``."""
        if self.model is not None:
            return self.model.system.eigenvalues
        values, dt = np.asarray(self.regressor.eigenvalues_, complex), self.reader.dt
        with np.errstate(divide="ignore"):
            return np.log(abs(values)) / dt + 1j * np.angle(values) / dt

    @property
    def modes(self) -> DistinctModes:
        """The real modes and the conjugate pairs, with continuous eigenvalues."""
        if self.model is not None:
            return self.model.linear.modes()
        values = np.asarray(self.regressor.eigenvalues_, complex)
        modes = distinct_modes(values, np.isrealobj(self.regressor.state_matrix_))
        return modes._replace(rates=self.rates[modes.places])

    @property
    def output(self) -> Array:
        """From the model's coordinates to the measured states, shape (n, r)."""
        return np.asarray(self.observables.measurement_matrix_ @ self.regressor.ur)

    @property
    def input_map(self) -> Array:
        """The effect of the inputs over one step, shape (r, m); m may be 0."""
        order = self.regressor.ur.shape[1]
        B = getattr(self.regressor, "control_matrix_", np.zeros((order, 0)))
        return np.reshape(B, (order, -1)) if np.size(B) else np.zeros((order, 0))

    def names(self, x: Any) -> list[str]:
        """Name the outputs as in the fit, or else by the columns of the table ``x``."""
        own = getattr(x, "columns", None)
        own = own if own is not None and len(own) == len(self.output) else None
        return feature_names(self.reader.schema.modelled or own, len(self.output))

    def run(self, x: Any, u: Any, t: Any) -> tuple[Series, str]:
        """Read one run to draw, and return it with the label of its time axis."""
        run, lag = self.reader.read_past(x, u, t, 0, "x"), self.reader.lag
        if len(run.x) < lag + 2:
            raise ValueError(
                f"x has {len(run.x)} row(s), but the plot needs {lag + 2}."
            )
        if not self.reader.fills_holes:
            require_finite(run.x[: lag + 1], "The start of x")
        in_seconds = is_dated(run.stamps) and self.reader.schema.unit == 1
        return run, "time (s)" if in_seconds else "time"

    def forecast(self, run: Series) -> Array:
        """Forecast the measured states from the start of a run, shape (N - lag, n)."""
        lag, dt = self.reader.lag, self.reader.dt
        start = run.x[: lag + 1]
        # The comparison is often a model that overflows.
        with np.errstate(all="ignore"):
            if self.model is not None:
                later = self.model.forecast(replace(run, x=start))[0]
                return np.vstack([start[-1:], later])
            if not np.allclose(np.diff(run.times), dt, rtol=1e-6, atol=0):
                raise ValueError(
                    f"{self.name} only takes steps of dt={dt:.6g}, and the times have "
                    "other steps."
                )
            first = self.regressor._compute_phi(self.observables.transform(start).T).T
            K = self.regressor.state_matrix_
            states = np.vstack([first + 0 * K[:1], run.u[lag:-1] @ self.input_map.T])
            scan_recurrence(K.T, states)
            return states @ self.output.T
