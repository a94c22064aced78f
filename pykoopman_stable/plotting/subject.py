"""One view of a fitted regressor, ``StableKoopman`` or ``pk.Koopman``, for plots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pykoopman import Koopman
from pykoopman.observables import Identity
from pykoopman.regression import BaseRegressor

from ..data.runs import Labels
from ..koopman.lifting import fit_identity
from ..koopman.model import parts_of, trained
from ..koopman.trained import Trained
from ..model.arrays import Array
from ..model.checks import finite_rows, increasing_times, input_rows
from ..model.system import respond
from ..observables.dictionaries import feature_names, lag_of
from ..reading import tables
from ..reading.record import read_trace
from ..reading.sampling import require_rows_are_steps
from ..reading.times import seconds
from ..regression.estimator import Estimator, fitted_of


@dataclass(frozen=True)
class Trace:
    """One run: states of shape (N, n), with NaN in gaps, and times of shape (N,)."""

    x: Array
    t: Array
    names: list[str]
    time_label: str


class Subject:
    """``dt`` serves for a bare regressor of the host, which does not keep its own."""

    def __init__(self, model: Any, dt: float = 1.0) -> None:
        self.regressor, self.observables, self.dt = model, None, dt
        self.labels = Labels()
        if isinstance(model, Koopman):
            self.observables, self.regressor, self.labels = parts_of(model)
            self.dt = getattr(model, "time", {"dt": dt})["dt"]
        elif not isinstance(model, BaseRegressor):
            raise TypeError(
                "The model must be a fitted regressor, StableKoopman or pk.Koopman, "
                f"not {type(model).__name__}."
            )
        self.name = type(self.regressor).__name__
        self.system = None
        if isinstance(self.regressor, Estimator):
            self.system = self.regressor.system_
            self.dt = self.system.dt
            self.labels = (
                fitted_of(model).labels if model is self.regressor else self.labels
            )
        self.lag = lag_of(self.observables)
        is_ours = self.system is not None and self.observables is not None
        self.trained = trained(model) if is_ours else None

    def require_ours(self, what: str) -> Estimator:
        if not isinstance(self.regressor, Estimator):
            raise TypeError(f"{self.name} has no {what}. Fit with StableLSI.")
        return self.regressor

    def as_trained(self, what: str) -> Trained:
        """A regressor alone is a model whose observables are the identity."""
        fitted = fitted_of(self.require_ours(what))
        identity = fit_identity(Identity(), len(fitted.solution.ur))
        return self.trained or Trained(identity, fitted, self.labels)

    @property
    def rates(self) -> Array:
        """The continuous eigenvalues; a discrete one of 0 has real part ``-inf``."""
        if self.system is not None:
            return self.system.eigenvalues
        values = np.asarray(self.regressor.eigenvalues_, complex)
        with np.errstate(divide="ignore"):
            return np.log(abs(values)) / self.dt + 1j * np.angle(values) / self.dt

    @property
    def output(self) -> Array:
        """From the model's coordinates to the measured states, shape (n, r)."""
        if self.observables is None:
            return np.asarray(self.regressor.ur)
        return np.asarray(self.observables.measurement_matrix_ @ self.regressor.ur)

    def coordinates(self, x: Array, u: Array | None = None) -> Array:
        """Measured rows in the model's coordinates, shape (N - lag, r)."""
        if self.trained is not None:
            return self.trained.states(x, u)
        lifted = x if self.observables is None else self.observables.transform(x)
        return np.asarray(self.regressor._compute_phi(np.asarray(lifted).T)).T

    def trace(self, x: Any, t: Any) -> Trace:
        """Check one run, and put its columns in the model's order."""
        width = len(self.output)
        values, names, t = read_trace(x, t, self.labels, width)
        if len(values) < self.lag + 2:
            raise ValueError(
                f"x has {len(values)} row(s), but the plot needs {self.lag + 2}."
            )
        finite_rows(values[: self.lag + 1], width, "The start of x")
        times, label = np.arange(len(values)) * self.dt, "time"
        if t is not None:
            times = increasing_times(seconds(t))
            label = "time" if np.asarray(t).dtype.kind in "iuf" else "time (s)"
        if len(times) != len(values):
            raise ValueError(f"x has {len(values)} rows, but t has {len(times)}.")
        return Trace(values, times, feature_names(names, width), label)

    @property
    def _input_map(self) -> Array:
        order = self.output.shape[1]
        B = getattr(self.regressor, "control_matrix_", np.zeros((order, 0)))
        return np.reshape(B, (order, -1)) if np.size(B) else np.zeros((order, 0))

    def inputs(self, trace: Trace, u: Any) -> Array:
        """A row for each of the trace's."""
        u = tables.samples(u, "u", self.labels.inputs)
        return input_rows(u, self._input_map.shape[1], len(trace.t) - 1)

    def forecast(self, trace: Trace, u: Any) -> Array:
        """The measured states from the start of ``trace``, shape (N - lag, n)."""
        inputs, first = self.inputs(trace, u), slice(self.lag + 1)
        start = self.coordinates(trace.x[first], inputs[first])
        times, output, inputs = trace.t[self.lag :], self.output, inputs[self.lag :]
        # The comparison is often a model that overflows.
        with np.errstate(all="ignore"):
            if self.trained is not None and self.trained.has_history:
                require_rows_are_steps(times, self.dt, "x", gaps=False)
                rows = self.trained.run(
                    start[0], np.arange(len(times)) * self.dt, inputs
                )
                return np.vstack([trace.x[self.lag], rows[1:]])
            if self.trained is not None:
                return self.trained.run(start[0], times, inputs)
            if self.system is not None:
                return respond(self.system, start[0], times, inputs, output)
            if not np.allclose(np.diff(times), self.dt, rtol=1e-6, atol=0):
                raise ValueError(
                    f"{self.name} only takes steps of dt={self.dt:.6g}, and the times "
                    "have other steps."
                )
            states, K, B = [start[0]], self.regressor.state_matrix_, self._input_map
            for row in inputs[:-1]:
                states.append(K @ states[-1] + B @ row)
            return np.array(states) @ output.T
