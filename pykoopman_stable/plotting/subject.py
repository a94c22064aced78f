"""One view of a fitted regressor, ``StableKoopman`` or ``pk.Koopman``, for plots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pykoopman import Koopman
from pykoopman.regression import BaseRegressor

from ..koopman.model import parts_of
from ..model.arrays import Array
from ..model.checks import finite_rows, increasing_times, input_rows
from ..model.system import simulate
from ..observables.dictionaries import feature_names, lag_of
from ..reading import tables
from ..reading.record import read_trace
from ..reading.times import seconds
from ..regression.estimator import Estimator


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
        if isinstance(model, Koopman):
            self.observables, self.regressor, _ = parts_of(model)
            self.dt = getattr(model, "time", {"dt": dt})["dt"]
        elif not isinstance(model, BaseRegressor):
            raise TypeError(
                "The model must be a fitted regressor, StableKoopman or pk.Koopman, "
                f"not {type(model).__name__}."
            )
        self.name = type(self.regressor).__name__
        self.state_names = getattr(model, "state_names_", None)
        self.input_names = getattr(model, "input_names_", None)
        self.system = None
        if isinstance(self.regressor, Estimator):
            self.system = self.regressor.system_
            self.dt = self.system.dt
        self.lag = lag_of(self.observables)

    def require_ours(self, what: str) -> Estimator:
        if not isinstance(self.regressor, Estimator):
            raise TypeError(f"{self.name} has no {what}. Fit with StableLSI.")
        return self.regressor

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

    def coordinates(self, x: Array) -> Array:
        """Measured rows in the model's coordinates, shape (N - lag, r)."""
        lifted = x if self.observables is None else self.observables.transform(x)
        return np.asarray(self.regressor._compute_phi(np.asarray(lifted).T)).T

    def trace(self, x: Any, t: Any) -> Trace:
        """Check one run, and put its columns in the model's order."""
        width = len(self.output)
        values, names, t = read_trace(x, t, self.state_names, width)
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

    def forecast(self, trace: Trace, u: Any) -> Array:
        """The measured states from the start of ``trace``, shape (N - lag, n)."""
        start = self.coordinates(trace.x[: self.lag + 1])
        times, output = trace.t[self.lag :], self.output
        B = getattr(self.regressor, "control_matrix_", np.zeros((start.size, 0)))
        B = np.reshape(B, (start.size, -1)) if np.size(B) else B
        u = tables.samples(u, "u", self.input_names)
        inputs = input_rows(u, B.shape[1], len(trace.t) - 1)[self.lag :]
        # The comparison is often a model that overflows.
        with np.errstate(all="ignore"):
            if self.system is not None:
                given = inputs if B.size else None
                return simulate(self.system, start, times, given, output)
            if not np.allclose(np.diff(times), self.dt, rtol=1e-6, atol=0):
                raise ValueError(
                    f"{self.name} only takes steps of dt={self.dt:.6g}, and the times "
                    "have other steps."
                )
            states, K = [start[0]], self.regressor.state_matrix_
            for row in inputs[:-1]:
                states.append(K @ states[-1] + B @ row)
            return np.array(states) @ output.T
