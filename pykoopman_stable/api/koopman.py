"""``StableKoopman``: observables and a stable regressor, fitted as one model.

Each method reads its arguments, and hands the work to a ``Kind`` or to the fitted
``Model``. The fitted attributes are in ``attributes.py``.
"""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pykoopman.observables import Identity
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline

from ..core.arrays import Array
from ..core.defaults import Default, default
from ..core.equations import Equations
from ..core.messages import silenced
from ..core.model import Model
from ..core.runs import Record, require_steps
from ..diagnosis.mode_table import mode_table
from ..diagnosis.scoring import forecasts_and_truth, score_predictions
from ..dictionary.regression import warn_of_findings
from ..kind import Kind, Recipe
from ..observables.dictionaries import is_identity
from ..reading.reader import Reader, read_runs
from ..reading.record import EarlierChunks, read_training_data
from . import calls
from .attributes import FittedAttributes, get_model
from .base_regressor import BaseLSI, set_fit
from .forecast import Forecast, make_forecast
from .kinds import get_kind, kind_for, read_recipe, regressor_defaults
from .regressors import StableLSI

# The host's default of 1, told apart from a 1 that the caller passes.
ONE = default(1)


def _transposed(values: Any) -> Any:
    return values.T if hasattr(values, "T") else np.transpose(values)


class StableKoopman(FittedAttributes):
    """A ``pk.Koopman`` that takes runs, times, gaps and tables with any observables.

    It lifts each run separately, aligns inputs with delays, and simulates by the
    matrix exponential. Over several steps, it scores the measured states only.

    Args:
        observables: Any pykoopman observables, a :class:`Kernel` or a
            :class:`History`; ``Identity()`` by default.
        regressor: A :class:`StableLSI` or an :class:`LSI`. The default is
            ``StableLSI()``, with ``horizon="auto"`` for a ``History`` and else
            ``alpha="auto"`` for a ``Kernel``. A regressor that you pass is used as it
            is: ``StableLSI(decay_rate=0.1)`` has ``horizon=1`` and ``alpha=0``. To keep
            the defaults, name them, or call ``set_params(regressor__decay_rate=0.1)``.
        quiet: Hide the warnings of a fit, as in the host.
        fit_intercept: Learn the operating point, so that data in raw units works.
            ``"auto"`` does so with a ``History`` or a ``Kernel``.
        relift: Forecast by a nonlinear law, while the state stays near the training
            data. ``"flow"`` fits a vector field in continuous time, and ``"map"`` a map
            over one step. True takes the one that forecasts held-out rows better.
            ``"auto"`` is False except with a ``Kernel``, where the linear model
            competes too; see ``report_.dynamics``. ``system_``, the modes and the
            exports stay linear.

    Attributes:
        state_names_: The names of the columns of ``x``, or None if it had none.
        input_names_: The same for ``u``.
    """

    __module__ = "pykoopman_stable"
    observables: Any
    regressor: BaseLSI
    # Released pickles lack these.
    fit_intercept: bool | str = "auto"
    relift: bool | str = "auto"

    def __init__(
        self,
        observables: Any = None,
        regressor: Any = None,
        quiet: bool = False,
        *,
        fit_intercept: bool | str = "auto",
        relift: bool | str = "auto",
    ) -> None:
        if regressor is None:
            regressor = StableLSI(**regressor_defaults(observables))
        super().__init__(observables, regressor, quiet)
        self.fit_intercept = fit_intercept
        self.relift = relift

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too. None is a default, as in the constructor."""
        if "observables" in params and params["observables"] is None:
            params["observables"] = Identity()
        if "regressor" in params and params["regressor"] is None:
            params["regressor"] = type(self)().regressor
        super().set_params(**params)
        for name, value in regressor_defaults(self.observables).items():
            if isinstance(getattr(self.regressor, name, None), Default):
                setattr(self.regressor, name, value)
        return self

    def _read_recipe(self, regressor: Any) -> tuple[Kind, Recipe]:
        return read_recipe(self.observables, regressor, self.fit_intercept, self.relift)

    def _adopt_fit(
        self, model: Model, record: Record, earlier: Model | None = None
    ) -> Self:
        """Warn of what a fit to ``record`` found, and then make it the fitted model."""
        report = warn_of_findings(
            model.report, record, earlier.report if earlier else None
        )
        set_model(self, model.with_fit(report=report))
        return self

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
                a Dask array, or a list or 3-D array of runs. Rows with NaN are gaps,
                which a ``History`` fills.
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
        kind, recipe = self._read_recipe(self.regressor)
        data = x, y, u, None if dt is ONE else dt, t, x_dot
        with silenced(self.quiet):
            model, record = kind.fit(recipe, read_training_data(*data, gaps=True))
            return self._adopt_fit(model, record)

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
        forgetting: float = 1.0,
    ) -> Self:
        """Add a chunk of data, as in :meth:`StableLSI.partial_fit`.

        Delays reach back across chunks. The observables are fitted on the first.
        """
        kind, recipe = self._read_recipe(self.regressor)
        recipe = recipe._replace(options=replace(recipe.options, forgetting=forgetting))
        earlier = getattr(self, "_model", None)
        known = EarlierChunks.from_fit(earlier.fit, earlier.schema) if earlier else None
        data = x, y, u, None if dt is ONE else dt, t, x_dot
        with silenced(self.quiet):
            record = read_training_data(*data, earlier=known, gaps=True)
            model, record = kind.partial_fit(recipe, record, earlier, new_run)
            return self._adopt_fit(model, record, earlier)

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
        model = get_model(self)
        return model.schema.wrap(calls.predict(model, x, u))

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
        model, steps = get_model(self), None if n_steps is ONE else n_steps
        return model.schema.wrap(calls.simulate(model, x0, u, steps, t))

    def forecast(
        self, x_past: Any, u: Any = None, n_steps: int | None = None, *, t: Any = None
    ) -> Forecast | list[Forecast]:
        """Forecast the rows that follow a past.

        Args:
            x_past: The measured states so far, shape (N, n), oldest first. It may have
                gaps. With a ``History`` it may have any length; other observables
                start from the last rows that are whole. A list of pasts gives a list.
            u: A row for each row of ``x_past``, then one for each row to forecast.
            n_steps: How many rows to forecast; by default, all that ``t`` or ``u`` has.
            t: A time for each row of ``x_past``, then one for each row to forecast. By
                default, the times are those of the tables' indexes, or steps ``dt``.

        Returns:
            A :class:`Forecast`, which keeps the names and continues the dates.
        """
        model = get_model(self)
        reader, width = Reader.from_model(model), max(model.sizes)
        n_steps = None if n_steps is None else require_steps(n_steps, width)
        runs = reader.split_pasts(x_past, u, t)
        if runs is None:
            return make_forecast(model, reader.read_past(x_past, u, t, n_steps))
        return [
            make_forecast(model, reader.read_past(*run, n_steps, f"x_past[{index}]"))
            for index, run in enumerate(runs)
        ]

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
        model = get_model(self)
        recipe = self._read_recipe(self._regressor())[1]
        kind = get_kind(model)
        self._model = kind.calibrate(
            model, recipe, read_runs(model, x, None, u, t), refit
        )
        return self

    def mode_table(self, x_past: Any = None, u: Any = None, *, unit: Any = None) -> Any:
        """A DataFrame of the real modes and conjugate pairs, the largest first.

        A mode adds ``amplitude * exp(-decay_rate t) * cos(2 pi frequency t + phase)``
        to the measured state in which it is largest. ``frequency_error`` and
        ``decay_rate_error`` are standard errors. Where they would not hold they are
        NaN, and a note under the table, also in ``attrs["note"]``, says what to use.
        ``residual`` is the relative error of the mode's eigenfunction over one step of
        the training data. It is small for a true mode, and large for a spurious one.

        Args:
            x_past: Rows, at the last of which ``t`` is 0. By default that is the first
                training row; with inputs, the default amplitude is the root mean
                square over the training data, and there is no phase.
            u: The inputs at those rows, which a ``History`` or a final gap needs.
            unit: For a model fitted to dates, the table's unit of time: ``"min"``,
                ``"h"``, ``"D"``, ``"W"``, ``"M"``, ``"Y"`` or a duration. By default
                it is the second.
        """
        model = get_model(self)
        state = None if x_past is None else calls.last_state(model, x_past, u)
        return mode_table(model, state, unit)

    def equations(self) -> Equations:
        """The fitted law, in the names and units of the training data.

        A flow or a linear model gives the rate of each measured state, and a map its
        next value. Under ``POD``, the states are the coefficients ``pod0``, ``pod1``,
        and so on. The law of a relifted model holds near its training data.

        Returns:
            An object that prints as equations. Its ``to_pandas()`` has the coefficients
            in full, and those of a flow with their standard errors.

        Raises:
            ValueError: If the state is more than what is measured, as with a
                ``History``, or with delays in a linear model.
        """
        model = get_model(self)
        return get_kind(model).equations(model)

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
        """Score predictions of the runs ``x``. By default this is R^2 over one step.

        Args:
            x: Runs, with ``y``, ``u`` and ``t`` as in :meth:`fit`.
            cast_as_real: True ignores imaginary parts. By default they are columns.
            metric: Called with the true and the predicted rows, and ``metric_kws``.
            n_steps: Above 1, every row of forecasts that long is scored, from about 200
                starts spread over the runs.
        """
        model = get_model(self)
        record = read_runs(model, x, y, u, t)
        pairs = forecasts_and_truth(model, record, require_steps(n_steps, 1))
        return score_predictions(pairs, cast_as_real, metric, **metric_kws)

    def phi(self, x_col: Any, u_col: Any = None) -> Array:
        """Lift measured states, and project them onto the state of ``system_``.

        Args:
            x_col: Measured states in columns, as in pykoopman, shape (n, N).
            u_col: The inputs, shape (m, N). Only a ``History`` with inputs needs them.

        Returns:
            Shape (r, N - n_consumed_samples), with a column for each whole past.
        """
        model = get_model(self)
        reads = model.reads_inputs
        u = _transposed(u_col) if reads and u_col is not None else None
        rows = Reader.from_model(model).read_rows(
            _transposed(x_col), u, "x_col.T", needs_inputs=reads
        )
        return calls.states(model, rows).T

    def psi(self, x_col: Any, u_col: Any = None) -> Array:
        """Evaluate the eigenfunctions, with arguments and shapes as in :meth:`phi`."""
        return get_model(self).fit.modal_inverse @ self.phi(x_col, u_col)


def set_model(estimator: StableKoopman, model: Model) -> StableKoopman:
    """Make ``model`` the estimator's fitted model, and return the estimator.

    This also sets the attributes that pykoopman's own methods read. As in the host, the
    observables and the regressor that the user passed become fitted too.
    """
    observables, fit, schema = model.observables, model.fit, model.schema
    regressor = set_fit(copy(estimator.regressor), fit)
    kind_for(estimator.observables).publish(estimator.observables, model)
    # Alone, the regressor could not continue from raw rows or centred ones.
    is_plain = is_identity(observables) and model.linear.point is None
    set_fit(estimator.regressor, fit if is_plain else fit.without_continuation())
    dt = fit.system.dt
    estimator.__dict__.update(
        _model=model,
        _pipeline=Pipeline([("observables", observables), ("regressor", regressor)]),
        _amplitudes=None,
        n_input_features_=observables.n_input_features_,
        n_output_features_=observables.n_output_features_,
        n_control_features_=regressor.n_control_features_,
        state_names_=schema.states,
        input_names_=schema.inputs,
        time={"tstart": 0, "tend": dt * (fit.n_samples - 1), "dt": dt},
    )
    return estimator
