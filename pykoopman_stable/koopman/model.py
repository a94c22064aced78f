"""``pk.Koopman`` with what a regressor alone cannot see."""

from copy import copy
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
from pykoopman import Koopman
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline

from ..data.runs import Labels
from ..model.arrays import Array, is_eye
from ..model.display import html_table, name_list
from ..model.export import control_system, scipy_system
from ..model.report import FitReport
from ..model.system import LinearSystem, simulate
from ..observables.dictionaries import lag_of, lifted_names
from ..reading.indexes import index_times
from ..reading.record import read_record, read_rows, read_scored
from ..reading.times import seconds
from ..regression.estimator import Estimator, fitted_of, install, summary_rows
from ..regression.fitted import Fitted
from ..regression.public import Public
from ..regression.regressors import StableLSI
from ..regression.scoring import one_step
from .training import train


class _Default(int):
    """The host's default of 1, told apart from a 1 that the caller passes."""


_ONE = _Default(1)
Model = TypeVar("Model", bound=Koopman)


def _transposed(values: Any) -> Any:
    return values.T if hasattr(values, "T") else np.transpose(values)


class StableKoopman(Public, Koopman):
    """A ``pk.Koopman`` that takes runs, times, gaps and tables with any observables.

    It lifts each run separately, aligns inputs with delays, and simulates by the
    matrix exponential. Over several steps, it scores the measured states only.

    Args:
        observables: Any pykoopman observables; ``Identity()`` by default.
        regressor: A :class:`StableLSI` (the default) or an :class:`LSI`.

    Attributes:
        state_names_: The names of the columns of ``x``, or None without pandas.
        input_names_: The same for ``u``.
    """

    __module__ = "pykoopman_stable"
    observables: Any
    regressor: Estimator

    def __init__(self, observables: Any = None, regressor: Any = None) -> None:
        super().__init__(observables, StableLSI() if regressor is None else regressor)

    def fit(
        self,
        x: Any,
        y: Any = None,
        u: Any = None,
        dt: Any = _ONE,
        *,
        t: Any = None,
        x_dot: Any = None,
    ) -> Self:
        """Fit the model. A fit that fails leaves the earlier one as it was.

        Args:
            x: Measured states, shape (N, n): an array, a DataFrame, a memory map or
                a Dask array, or a list or 3-D array of runs. Rows with NaN are gaps.
            y: The states one step after ``x``, when the rows are snapshot pairs.
            u: Inputs, with a row for each row of ``x``, or one fewer.
            dt: The step between rows. With ``t`` it only sets the step of the
                discrete attributes, which is otherwise the median one.
            t: The time of each row: numbers, or dates or durations, which count in
                seconds. A date or duration index of ``x`` serves as ``t``.
            x_dot: The derivative of ``x``, to fit the derivative form.

        Returns:
            The model itself.
        """
        data = x, y, u, None if dt is _ONE else dt, t, x_dot
        record = read_record(data, gaps=True)
        observables, fitted = train(self.observables, self.regressor, record)
        return adopt(self, observables, fitted, record.labels)

    def partial_fit(
        self,
        x: Any,
        y: Any = None,
        u: Any = None,
        dt: Any = _ONE,
        *,
        t: Any = None,
        x_dot: Any = None,
        new_run: bool = False,
    ) -> Self:
        """Add a chunk of data, as in :meth:`StableLSI.partial_fit`.

        Delays reach back across chunks. The observables are fitted on the first.
        """
        lifter, earlier, known, stream = self.observables, None, None, None
        if hasattr(self, "_labels"):
            lifter, earlier = self._observable(), fitted_of(self._regressor())
            known, stream = self._labels, earlier.stream
        data = x, y, u, None if dt is _ONE else dt, t, x_dot
        record = read_record(data, known, stream, gaps=True)
        lifter, fitted = train(
            lifter, self.regressor, record, earlier, partial=True, new_run=new_run
        )
        return adopt(self, lifter, fitted, record.labels)

    def _lifted(self, x: Any, name: str) -> Array:
        names, lag = parts_of(self)[2].states, self._lag
        rows = read_rows(x, name, names, self.n_input_features_)
        if len(rows) <= lag:
            raise ValueError(
                f"{name} has {len(rows)} row(s), but the delays need {lag + 1}, "
                "oldest first."
                if lag
                else f"{name} has no rows."
            )
        return np.asarray(self._observable().transform(rows))

    @property
    def _lag(self) -> int:
        return lag_of(self._observable())

    def predict(self, x: Any, u: Any = None) -> Array:
        """The measured states one step ``dt`` after each row of ``x``.

        Args:
            x: Shape (N, n). With delays, the first rows only serve as history.
            u: A row for each row of ``x`` or of the result, or one for all.

        Returns:
            Shape (N - n_consumed_samples, n).
        """
        lifted = self._lifted(x, "x")
        if u is not None and self.n_control_features_:
            u = read_rows(u, "u", self.input_names_, self.n_control_features_)
            if len(u) not in (1, len(lifted), len(lifted) + self._lag):
                raise ValueError(
                    f"x has {len(lifted) + self._lag} rows, but u has {len(u)}."
                )
            u = u[-len(lifted) :]
        return self._observable().inverse(self._regressor().predict(lifted, u))

    def simulate(
        self, x0: Any, u: Any = None, n_steps: int = _ONE, *, t: Any = None
    ) -> Array:
        """Forecast the measured states.

        Args:
            x0: The initial state, shape (n,) or (1, n). With delays, its history:
                shape (n_consumed_samples + 1, n), oldest first.
            u: A row for each step, starting at the time of the initial state. With
                ``input_hold="linear"``, one more row ends the last step.
            n_steps: How many steps ``dt`` to take.
            t: Times, in place of ``n_steps``; ``t[0]`` is that of the initial state.
                Without either, a date or duration index of ``u`` serves as ``t``.

        Returns:
            Shape (n_steps, n), starting one step after ``x0``; or, with times, shape
            (len(t), n), starting at ``x0``.
        """
        lifted = self._lifted(x0, "x0")
        if len(lifted) != 1:
            raise ValueError(
                f"x0 has {len(lifted) + self._lag} rows, but this model starts from "
                f"exactly {self._lag + 1}."
            )
        if t is None and n_steps is _ONE:
            t = index_times(u)
        if u is not None and self.n_control_features_:
            u = read_rows(u, "u", self.input_names_, self.n_control_features_)
        system, start = self.system_, lifted @ self.ur.conj()
        if t is not None:
            if n_steps is not _ONE:
                raise ValueError("Give n_steps or t, not both.")
            return simulate(system, start, seconds(t), u, self.C)
        if not isinstance(n_steps, Integral) or n_steps < 1:
            raise ValueError(f"n_steps must be a positive integer, not {n_steps!r}.")
        # As in the host, rows beyond the last step are ignored.
        u = u[: n_steps + 1] if u is not None and self.n_control_features_ else u
        times = np.arange(n_steps + 1) * system.dt
        return simulate(system, start, times, u, self.C)[1:]

    def score(
        self,
        x: Any,
        y: Any = None,
        cast_as_real: bool = True,
        metric: Any = r2_score,
        *,
        u: Any = None,
        **metric_kws: Any,
    ) -> float:
        """Score one-step predictions, as the host does, on runs and with inputs."""
        record = read_scored(x, y, u, parts_of(self)[2], self._lag)
        truth, predicted = one_step(self.predict, record, self._lag)
        if cast_as_real:
            truth, predicted = truth.real, predicted.real
        return metric(truth, predicted, **metric_kws)

    def phi(self, x_col: Any) -> Array:
        """The states of ``system_``, shape (r, N), for measured ones in columns."""
        lifted = self._lifted(_transposed(x_col), "x_col.T")
        return self._regressor()._compute_phi(lifted.T)

    def psi(self, x_col: Any) -> Array:
        """The eigenfunctions, shape (r, N), at measured states in columns."""
        lifted = self._lifted(_transposed(x_col), "x_col.T")
        return self._regressor()._compute_psi(lifted.T)

    def get_feature_names(self, input_features: Any = None) -> list[str]:
        """The names of the observables, built from those of the columns."""
        names = parts_of(self)[2].states if input_features is None else input_features
        return lifted_names(parts_of(self)[0], names)

    @property
    def system_(self) -> LinearSystem:
        """The continuous model; ``C`` maps its state to the measured ones."""
        return parts_of(self)[1].system_

    @property
    def report_(self) -> FitReport:
        """How the fit went."""
        return parts_of(self)[1].report_

    @property
    def continuous_lamda_array(self) -> Array:
        """The generator's own eigenvalues, free of a logarithm's aliasing."""
        return self.system_.eigenvalues.copy()

    def to_control(self) -> Any:
        """A continuous ``control.StateSpace`` whose outputs are the measured states.

        Its state is ``phi(x)``. A model without inputs gets one that has no effect.
        """
        system = self.system_
        return control_system(
            system.A,
            system.B,
            self.C,
            states=self.get_feature_names() if is_eye(self.ur) else None,
            inputs=self.input_names_,
            outputs=self.state_names_,
        )

    def to_scipy(self) -> Any:
        """The same as a continuous ``scipy.signal.StateSpace``."""
        return scipy_system(self.system_.A, self.system_.B, self.C)

    def _repr_html_(self) -> str:
        rows = [("observables", type(self.observables).__name__)]
        if not hasattr(self, "_pipeline"):
            return html_table(type(self).__name__, [*rows, ("fitted", "no")])
        for label, names in (("states", self.state_names_), ("u", self.input_names_)):
            rows += [(f"names of {label}", name_list(names))] if names else []
        return html_table(type(self).__name__, rows + summary_rows(self._regressor()))


def adopt(model: Model, observables: Any, fitted: Fitted, labels: Labels) -> Model:
    """Make ``model`` the fitted one. As in the host, the caller's parts are too."""
    regressor, dt = install(copy(model.regressor), fitted), fitted.solution.system.dt
    if type(model.observables) is type(observables):
        vars(model.observables).update(vars(observables))
    install(model.regressor, fitted)
    vars(model).update(
        _pipeline=Pipeline([("observables", observables), ("regressor", regressor)]),
        _amplitudes=None,
        n_input_features_=observables.n_input_features_,
        n_output_features_=observables.n_output_features_,
        n_control_features_=regressor.n_control_features_,
        _labels=labels,
        state_names_=labels.states,
        input_names_=labels.inputs,
        time={"tstart": 0, "tend": dt * (fitted.n_samples - 1), "dt": dt},
    )
    return model


def parts_of(model: Koopman) -> tuple[Any, Any, Labels]:
    """The fitted observables, regressor and labels of any ``pk.Koopman``."""
    if not hasattr(model, "_pipeline"):
        name = type(model).__name__
        raise NotFittedError(f"This {name} is not fitted; call fit first.")
    return model._observable(), model._regressor(), getattr(model, "_labels", Labels())
