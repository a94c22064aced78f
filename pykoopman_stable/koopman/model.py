"""``pk.Koopman`` with what a regressor alone cannot see."""

from copy import copy
from typing import Any, Self, TypeVar

import numpy as np
from pykoopman import Koopman
from pykoopman.observables import Identity
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline

from ..data.runs import Labels
from ..model.arrays import Array, is_eye
from ..model.certificate import constant_rows
from ..model.display import html_table, name_list
from ..model.errors import silenced, warn
from ..model.export import control_system, scipy_system
from ..model.portable import Public
from ..model.report import FitReport
from ..model.system import LinearSystem, exported, promises_of
from ..observables.dictionaries import lifted_names
from ..observables.history import History
from ..reading.past import require_steps
from ..reading.record import read_record, read_scored
from ..regression.estimator import Estimator, fitted_of, install, names_in, summary_rows
from ..regression.regressors import StableLSI
from ..regression.scoring import scored
from . import calls
from .evidence import Evidence
from .forecast import Forecast, make_forecast
from .modes import mode_table
from .operating_point import OperatingPoint
from .scoring import checked_forecasts
from .trained import Trained
from .training import Recipe, calibrated, train


class _Default(int):
    """The host's default of 1, told apart from a 1 that the caller passes."""


ONE = _Default(1)
Model = TypeVar("Model", bound=Koopman)


def _transposed(values: Any) -> Any:
    return values.T if hasattr(values, "T") else np.transpose(values)


class StableKoopman(Public, Koopman):
    """A ``pk.Koopman`` that takes runs, times, gaps and tables with any observables.

    It lifts each run separately, aligns inputs with delays, and simulates by the
    matrix exponential. Over several steps, it scores the measured states only.

    Args:
        observables: Any pykoopman observables, or a :class:`History`; ``Identity()``
            by default.
        regressor: A :class:`StableLSI` or an :class:`LSI`. The default is
            ``StableLSI()``, or ``StableLSI(horizon="auto")`` with a ``History``.
        quiet: Hide the warnings of a fit, as in the host.
        fit_intercept: Learn the operating point, so that data in raw units works.
            ``"auto"`` does so with a ``History`` only.

    Attributes:
        state_names_: The names of the columns of ``x``, or None without pandas.
        input_names_: The same for ``u``.
    """

    __module__ = "pykoopman_stable"
    observables: Any
    regressor: Estimator
    # Released pickles lack these.
    fit_intercept: bool | str = "auto"
    _point: OperatingPoint | None = None
    _evidence = Evidence()

    def __init__(
        self,
        observables: Any = None,
        regressor: Any = None,
        quiet: bool = False,
        *,
        fit_intercept: bool | str = "auto",
    ) -> None:
        if regressor is None:
            regressor = StableLSI(
                horizon="auto" if isinstance(observables, History) else 1
            )
        super().__init__(observables, regressor, quiet)
        self.fit_intercept = fit_intercept

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too. None is a default, as in the constructor."""
        if "observables" in params and params["observables"] is None:
            params["observables"] = Identity()
        if "regressor" in params and params["regressor"] is None:
            observables = params.get("observables", self.observables)
            params["regressor"] = type(self)(observables).regressor
        super().set_params(**params)
        return self

    def _recipe(self) -> Recipe:
        return Recipe.of(self.observables, self.regressor, self.fit_intercept)

    def fit(
        self,
        x: Any,
        y: Any = None,
        u: Any = None,
        dt: Any = ONE,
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
        data = x, y, u, None if dt is ONE else dt, t, x_dot
        with silenced(self.quiet):
            return adopt(self, train(self._recipe(), read_record(data, gaps=True)))

    def partial_fit(
        self,
        x: Any,
        y: Any = None,
        u: Any = None,
        dt: Any = ONE,
        *,
        t: Any = None,
        x_dot: Any = None,
        new_run: bool = False,
    ) -> Self:
        """Add a chunk of data, as in :meth:`StableLSI.partial_fit`.

        Delays reach back across chunks. The observables are fitted on the first.
        """
        earlier = trained(self) if hasattr(self, "_labels") else None
        known = earlier.fitted.earlier(earlier.labels) if earlier else None
        data = x, y, u, None if dt is ONE else dt, t, x_dot
        with silenced(self.quiet):
            record = read_record(data, known, gaps=True)
            return adopt(
                self,
                train(self._recipe(), record, earlier, partial=True, new_run=new_run),
            )

    def predict(self, x: Any, u: Any = None) -> Array:
        """The measured states one step ``dt`` after each row of ``x``.

        Args:
            x: Shape (N, n). With delays, the first rows only serve as history.
            u: A row for each row of ``x`` or of the result, or one for all. With a
                ``History``, a row for each row of ``x``, and one more for the
                feedthrough of the last prediction; without it, the last is held.

        Returns:
            Shape (N - n_consumed_samples, n); NaN where the rows have a gap.
        """
        model = trained(self)
        return model.labels.shaped(calls.predict(model, x, u))

    def simulate(
        self, x0: Any, u: Any = None, n_steps: int = ONE, *, t: Any = None
    ) -> Array:
        """Simulate the measured states. :meth:`forecast` is the easier call.

        Args:
            x0: The initial state, shape (n,) or (1, n). With delays, its history:
                shape (n_consumed_samples + 1, n), oldest first. With a ``History``,
                a past of any length.
            u: A row for each step, starting at the time of the initial state. With
                ``input_hold="linear"``, one more row ends the last step. With a
                ``History``, as in :meth:`forecast`: it starts with ``x0``'s first row.
            n_steps: How many steps ``dt`` to take.
            t: Times, in place of ``n_steps``; ``t[0]`` is that of the initial state.
                Without either, a date or duration index of ``u`` serves as ``t``.

        Returns:
            Shape (n_steps, n), starting one step after ``x0``; or, with times, shape
            (len(t), n), starting at ``x0``.
        """
        model, steps = trained(self), None if n_steps is ONE else n_steps
        return model.labels.shaped(calls.simulate(model, x0, u, steps, t))

    def forecast(
        self, x_past: Any, u: Any = None, n_steps: int | None = None
    ) -> Forecast:
        """Forecast the rows that follow a past.

        Args:
            x_past: The measured states so far, shape (N, n), oldest first. It may have
                gaps. With a ``History`` it may have any length; other observables
                start from the last rows that are whole.
            u: A row for each row of ``x_past``, then one for each row to forecast.
            n_steps: How many rows to forecast; by default, as many as ``u`` has left.

        Returns:
            A :class:`Forecast`, which keeps the names and continues the dates.
        """
        model = trained(self)
        return make_forecast(model, calls.past_of(model, x_past, u, n_steps))

    def calibrate(
        self, x: Any, u: Any = None, *, t: Any = None, refit: bool = True
    ) -> Self:
        """Measure the errors that :meth:`Forecast.interval` rests on.

        A fit with ``History`` or ``horizon="auto"`` has done so already. With a
        ``History``, this also finds the modes' standard errors if the fit could not.
        The model's forecasts do not change.

        Args:
            x: Whole runs, with ``u`` and ``t`` as in :meth:`fit`.
            refit: True for the training data: each third is then forecast by a fit
                to the rest. False for data that the model has not seen.

        Returns:
            The model itself.
        """
        model = trained(self)
        data = x, None, u, t
        record = read_scored(data, model.labels, model.system.dt, model.lag, gaps=True)
        self._evidence = calibrated(self._recipe(), model, record, refit)
        return self

    def mode_table(self, x_past: Any = None, u: Any = None) -> Any:
        """A DataFrame of the real modes and conjugate pairs, the largest first.

        A mode adds ``amplitude * exp(-decay_rate t) * cos(2 pi frequency t + phase)``
        to the measured state in which it is largest. ``frequency_error`` and
        ``decay_rate_error`` are standard errors. Where they would not hold they are
        NaN, and a note under the table, also in ``attrs["note"]``, says what to use.

        Args:
            x_past: Rows, at the last of which ``t`` is 0. By default that is the first
                training row; with inputs, the default amplitude is the root mean
                square over the training data, and there is no phase.
            u: The inputs at those rows, which a ``History`` needs.
        """
        model = trained(self)
        state = None if x_past is None else calls.last_state(model, x_past, u)
        return mode_table(model, state)

    def score(
        self,
        x: Any,
        y: Any = None,
        cast_as_real: bool | None = None,
        metric: Any = r2_score,
        *,
        u: Any = None,
        t: Any = None,
        n_steps: int = 1,
        **metric_kws: Any,
    ) -> float:
        """Score predictions of the runs ``x``, read as in :meth:`fit`.

        Args:
            cast_as_real: True ignores imaginary parts. By default they are columns.
            metric: Called with the true and the predicted rows, and ``metric_kws``.
            n_steps: Above 1, every row of forecasts that long is scored, from about
                200 starts spread over the runs.
        """
        model = trained(self)
        record = read_scored(
            (x, y, u, t), model.labels, model.system.dt, model.lag, gaps=True
        )
        pairs = checked_forecasts(model, record, require_steps(n_steps, 1))
        return scored(pairs, cast_as_real, metric, **metric_kws)

    def phi(self, x_col: Any, u_col: Any = None) -> Array:
        """The states of ``system_``, shape (r, N), for measured ones in columns.

        A ``History`` with inputs needs those too, in as many columns.
        """
        u = None if u_col is None else _transposed(u_col)
        return calls.states(trained(self), _transposed(x_col), u, "x_col.T").T

    def psi(self, x_col: Any, u_col: Any = None) -> Array:
        """The eigenfunctions, shape (r, N), with arguments as in :meth:`phi`."""
        return trained(self).fitted.modal_inverse @ self.phi(x_col, u_col)

    def get_feature_names(self, input_features: Any = None) -> list[str]:
        """The names of the observables, built from those of the columns."""
        names = parts_of(self)[2].modelled if input_features is None else input_features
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

    @property
    def n_features_in_(self) -> int:
        """The number of columns of ``x``, empty ones included."""
        present = parts_of(self)[2].present
        return int(self.n_input_features_) if present is None else len(present)

    @property
    def feature_names_in_(self) -> Array:
        """``state_names_`` as an array; absent without names."""
        return names_in(parts_of(self)[2].states)

    @property
    def C(self) -> Array:
        """From the state to the measured ones, shape (n, r); NaN for empty ones."""
        return self._by_column(trained(self).C)

    def _by_column(self, rows: Array) -> Array:
        return np.array(self._labels.widened(rows.T).T)

    @property
    def D(self) -> Array:
        """The feedthrough, shape (n, m). It is zero without a ``History``."""
        return self._by_column(trained(self).D)

    @property
    def x_offset_(self) -> Array:
        """The states at rest under ``u_offset_``; zero without an intercept."""
        return self._by_column(trained(self).x_offset)

    @property
    def u_offset_(self) -> Array:
        """The mean of the training inputs; zero without an intercept."""
        return trained(self).u_offset.copy()

    def to_control(self) -> Any:
        """A continuous ``control.StateSpace`` whose outputs are the measured states.

        Its state is ``phi(x)``, followed by a hidden one, which starts at 0, for each
        negative pole. Its inputs and outputs are deviations from ``u_offset_`` and
        ``x_offset_``. A model without inputs gets one that has no effect.
        """
        matrices = self._exported()
        is_lifted = is_eye(self.ur) and len(matrices[0]) == len(self.ur)
        return control_system(
            *matrices,
            states=self.get_feature_names() if is_lifted else None,
            inputs=self.input_names_,
            outputs=self._labels.modelled,
        )

    def to_scipy(self) -> Any:
        """The same as a continuous ``scipy.signal.StateSpace``."""
        return scipy_system(*self._exported())

    def _exported(self) -> tuple[Array, Array, Array, Array]:
        model = trained(self)
        n_conserved = promises_of(model.system).n_conserved
        if model.system.B.size and constant_rows(model.system.A).sum() > n_conserved:
            warn(
                "A constant observable is a pole at 0 that no input reaches, so the "
                "gain of the export is undefined. Use fit_intercept=True in its place."
            )
        return *exported(model.system, model.C), model.D

    def _repr_html_(self) -> str:
        rows = [("observables", type(self.observables).__name__)]
        if not hasattr(self, "_pipeline"):
            return html_table(type(self).__name__, [*rows, ("fitted", "no")])
        for label, names in (("states", self.state_names_), ("u", self.input_names_)):
            rows += [(f"names of {label}", name_list(names))] if names else []
        return html_table(type(self).__name__, rows + summary_rows(self._regressor()))


def adopt(model: Model, result: Trained) -> Model:
    """Make ``model`` the fitted one. As in the host, the caller's parts are too."""
    observables, fitted, labels = result.observables, result.fitted, result.labels
    regressor = install(copy(model.regressor), fitted)
    dt = fitted.solution.system.dt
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
        _point=result.point,
        _evidence=result.evidence,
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


def trained(model: Koopman) -> Trained:
    """The fit of any ``pk.Koopman`` around one of our regressors."""
    observables, regressor, labels = parts_of(model)
    point = getattr(model, "_point", None)
    evidence = getattr(model, "_evidence", None)
    return Trained(
        observables, fitted_of(regressor), labels, point, evidence or Evidence()
    )
