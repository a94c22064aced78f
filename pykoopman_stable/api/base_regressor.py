"""The regressor contract of pykoopman, shared by ``StableLSI`` and ``LSI``."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from pykoopman.regression import EDMDc
from sklearn.exceptions import NotFittedError

from ..core.arrays import Array, adjoint
from ..core.checks import check_step_inputs, is_number, require_finite
from ..core.defaults import unmarked
from ..core.linear import LinearFit
from ..core.messages import Rows, html_table, warn
from ..core.propagation import held_inputs
from ..core.report import FitReport, report_rows
from ..core.runs import Record, load_checked_run, require_long_runs
from ..core.saving.pickling import PublicModel
from ..core.schema import Names
from ..core.summary import capture_stream, join_chunk
from ..core.system import LinearSystem, advance, get_certificate, simulate, system_rows
from ..diagnosis.scoring import score_predictions
from ..dictionary.regression import fit_record, require_partial, warn_of_findings
from ..physics.laws import read_laws
from ..reading.reader import Reader
from ..reading.record import EarlierChunks, read_training_data
from ..reading.times import step_seconds
from ..slsi.options import Options

# A step through the eigenvectors that errs by more than this deserves a warning.
_MAX_MODAL_ERROR = 1e-4


def _read_only_view(array: Array) -> Array:
    """A view through which the model cannot be changed."""
    view = array.view()
    view.flags.writeable = False
    return view


class BaseLSI(PublicModel, EDMDc):
    """The methods and fitted attributes that ``StableLSI`` and ``LSI`` share.

    Subclasses only list their parameters. It derives from ``EDMDc`` because
    ``pk.Koopman`` passes inputs only to regressors of its own controlled classes. All
    that a fit finds is in one frozen ``LinearFit``, which the properties read.
    """

    _stable = True
    _fitted: LinearFit | None = None

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store each argument of ``__init__`` untouched, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def fit(
        self,
        x: Any,
        y: Any = None,
        u: Any = None,
        dt: Any = None,
        *,
        t: Any = None,
        x_dot: Any = None,
    ) -> Self:
        """Fit the model. A fit that fails leaves the earlier one as it was.

        Args:
            x: States in rows, shape (N, n), or a list or 3-D array of runs. Memory
                maps and Dask arrays are read block by block.
            y: The states one step after ``x``, when the rows are snapshot pairs.
            u: Inputs, shape (N, m) or (N - 1, m); 1-D for a single input.
            dt: The step between rows; 1 by default. With ``t`` it only sets the step
                of the discrete attributes, which is otherwise the median one.
            t: The time of each row, shape (N,), evenly spaced or not.
            x_dot: The derivative at each row, to fit the derivative form.

        Returns:
            The regressor itself.
        """
        record = read_training_data(x, y, u, dt, t, x_dot)
        options = read_laws(read_options(self), record.schema, record.n_features)
        return self._adopt(fit_record(record, options), record, None)

    def partial_fit(
        self,
        x: Any,
        y: Any = None,
        u: Any = None,
        dt: Any = None,
        *,
        t: Any = None,
        x_dot: Any = None,
        new_run: bool = False,
        forgetting: float = 1.0,
    ) -> Self:
        """Add a chunk of data, and fit all the data so far. Arguments are as in fit.

        The result is that of one ``fit``, in memory that does not grow. It needs the
        one-step loss, even steps and the default solver.

        Args:
            new_run: By default, an array continues the run of the last chunk. Pass
                True when it starts another. A list always holds new runs.
            forgetting: The share of its weight that each older row keeps for each new
                one. Below 1, the model follows a system that changes, and remembers
                about ``1 / (1 - forgetting)`` rows.

        Returns:
            The regressor itself.
        """
        options = replace(read_options(self), forgetting=forgetting)
        earlier = self._fitted
        stream = earlier.stream if earlier else None
        before = EarlierChunks.from_fit(earlier, earlier.schema) if earlier else None
        record = read_training_data(x, y, u, dt, t, x_dot, earlier=before)
        require_partial(record, options, earlier)
        if stream is not None:
            record = join_chunk(stream, record, 1, new_run)
        fitted = fit_record(record, options, earlier=earlier)
        return self._adopt(fitted, record, earlier)

    def _adopt(
        self, fitted: LinearFit, record: Record, earlier: LinearFit | None
    ) -> Self:
        """Warn of what the fit found, and then make it the regressor's."""
        report = warn_of_findings(
            fitted.report, record, earlier.report if earlier else None
        )
        if not fitted.modal_error() < _MAX_MODAL_ERROR:
            warn(
                "The eigenvectors are nearly parallel, so psi, and pk.Koopman.simulate "
                "without inputs, are inaccurate. StableKoopman.simulate and "
                "system_.simulate do not use them."
            )
        self._fitted = replace(fitted, report=report, stream=capture_stream(record, 1))
        return self

    def predict(self, x: Any, u: Any = None, t: Any = None) -> Array:
        """Advance lifted states.

        Args:
            x: States in rows, shape (N, n); 1-D for one state.
            u: Inputs. With one ``t`` or none, a row for each state or one for all,
                held over the step. With an array ``t``, a row for each time or step.
            t: None for one step ``dt``, a number for that much time, or an array of
                times to follow a single state, which is at ``t[0]``.

        Returns:
            Shape (N, n), or (len(t), n) for an array of times.
        """
        fitted, system, ur = get_fit(self), self.system_, self.ur
        reader = self._reader()
        states = reader.read_states(x, "x")
        require_finite(states, "x")
        states, inputs = states @ ur.conj(), reader.read_inputs(u)
        if np.ndim(t):
            return simulate(system, states, reader.read_times(t), inputs, ur)
        if inputs is not None and len(inputs) == len(states):
            reader.read_rows(x, u, "x")  # refuses tables that are not aligned
        step_map, input_map = fitted.step_map, fitted.input_map
        if t is not None:
            span = step_seconds(t)
            t = np.asarray(t if span is t else span / fitted.schema.unit)[()]
            if not is_number(t) or t < 0:
                raise ValueError(f"t must be a time of at least 0, not {t!r}.")
            if t > 0:
                step_map, input_map = system.discretize(t)
            else:
                step_map, input_map = np.eye(len(step_map)), np.zeros_like(input_map)
        inputs = check_step_inputs(inputs, input_map.shape[1], len(states))
        return (states @ step_map.T + inputs @ input_map.T) @ ur.T

    def score(self, x: Any, y: Any = None, u: Any = None, *, t: Any = None) -> float:
        """Return the R^2 of predictions over one step.

        The real and imaginary parts of complex states count as separate columns.

        Args:
            x: Runs, read as in :meth:`fit`. Each row is predicted from the one before.
            y: The states one step after ``x``, when the rows are snapshot pairs.
            u: The inputs, if the model has any.
            t: The time of each row, as in :meth:`fit`.
        """
        system, ur, pairs = self.system_, self.ur, []
        record = self._reader().read_record(x, y, u, t, gaps=False)
        for whole in require_long_runs(record):
            run = load_checked_run(whole, record, len(ur), self.n_control_features_)
            steps = record.steps_in(run)
            linear = system.input_hold == "linear"
            drive = held_inputs(run.u, linear) if run.y is None else run.u
            later = advance(system, run.x[: len(steps)] @ ur.conj(), steps, drive)
            pairs.append((run.x[1:] if run.y is None else run.y, later @ ur.T))
        return float(score_predictions(pairs))

    def _reader(self) -> Reader:
        """Make the reader that checks later data against the fitted form."""
        sizes = len(self.ur), self.n_control_features_, self.ur.shape[1]
        return Reader(get_fit(self).schema, sizes, self.system_.dt)

    def to_control(self) -> Any:
        """``system_`` as a continuous ``control.StateSpace``."""
        return self.system_.to_control()

    def to_scipy(self) -> Any:
        """``system_`` as a continuous ``scipy.signal.StateSpace``."""
        return self.system_.to_scipy()

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    @property
    def system_(self) -> LinearSystem:
        """The continuous model, in the coordinates ``ur.conj().T @ z``."""
        return get_fit(self).system

    @property
    def report_(self) -> FitReport:
        """How the fit went: its losses, its choices, and any findings."""
        return get_fit(self).report

    @property
    def ur(self) -> Array:
        """The orthonormal basis, shape (n, r); the identity if nothing is cut."""
        return _read_only_view(get_fit(self).ur)

    @property
    def state_matrix_(self) -> Array:
        """The map over one step, ``expm(A dt)``, shape (r, r)."""
        return _read_only_view(get_fit(self).step_map)

    @property
    def control_matrix_(self) -> Array:
        """The effect of an input held over one step, shape (r, m)."""
        return _read_only_view(get_fit(self).input_map)

    @property
    def coef_(self) -> Array:
        """``state_matrix_`` and ``control_matrix_`` side by side, shape (r, r + m)."""
        return np.hstack([self.state_matrix_, self.control_matrix_])

    @property
    def eigenvalues_(self) -> Array:
        """The discrete eigenvalues ``exp(system_.eigenvalues * dt)``, shape (r,)."""
        return np.exp(self.system_.eigenvalues * self.system_.dt)

    @property
    def eigenvectors_(self) -> Array:
        """Unit eigenvectors in columns, shape (r, r)."""
        return get_certificate(self.system_).eigenvectors

    @property
    def unnormalized_modes(self) -> Array:
        """The eigenvectors as lifted states, shape (n, r)."""
        return self.ur @ self.eigenvectors_

    @property
    def n_samples_(self) -> int:
        """How many rows were fitted."""
        return get_fit(self).n_samples

    @property
    def n_input_features_(self) -> int:
        """The number of lifted states, n."""
        return len(self.ur)

    @property
    def n_features_in_(self) -> int:
        """The number of lifted states, under scikit-learn's name."""
        return len(self.ur)

    @property
    def feature_names_in_(self) -> Array:
        """``state_names_`` as an array; absent without names."""
        return names_as_array(self.state_names_)

    @property
    def n_control_features_(self) -> int:
        """The number of inputs, m."""
        return int(self.system_.B.shape[1])

    @property
    def state_names_(self) -> Names:
        """The names of the columns of ``x``, or None if it had none."""
        return get_fit(self).schema.states

    @property
    def input_names_(self) -> Names:
        """The names of the columns of ``u``, or None if it had none."""
        return get_fit(self).schema.inputs

    def _compute_phi(self, x_col: Array) -> Array:
        """Project lifted states in columns onto ``ur``. The host calls this."""
        return adjoint(self.ur) @ np.reshape(x_col, (len(self.ur), -1))

    def _compute_psi(self, x_col: Array) -> Array:
        """Evaluate the eigenfunctions at lifted states in columns, for the host."""
        return get_fit(self).modal_inverse @ self._compute_phi(x_col)

    def _repr_html_(self) -> str:
        return html_table(repr(self), summary_rows(self))


def names_as_array(names: Names) -> Array:
    """Return ``feature_names_in_``, which scikit-learn wants absent without names."""
    if names is None:
        raise AttributeError("The model was fitted without names for its columns.")
    return np.array(names, object)


def read_options(regressor: BaseLSI) -> Options:
    """Check a regressor's parameters, and return them as the solver's ``Options``."""
    given = {k: unmarked(v) for k, v in regressor.get_params(deep=False).items()}
    given["svd_rank"] = -1 if given["svd_rank"] is None else given["svd_rank"]
    return Options(**given, stable=regressor._stable)


def get_fit(regressor: BaseLSI) -> LinearFit:
    """Return a regressor's fit, or raise ``NotFittedError``."""
    if regressor._fitted is None:
        raise NotFittedError(
            f"This {type(regressor).__name__} is not fitted; call fit first. After "
            "pk.Koopman.fit(x, y), the fitted copy is model._regressor()."
        )
    return regressor._fitted


def set_fit(regressor: BaseLSI, fitted: LinearFit) -> BaseLSI:
    """Give a regressor a fit that was made or loaded elsewhere, and return it."""
    regressor._fitted = fitted
    return regressor


def summary_rows(regressor: BaseLSI) -> Rows:
    """List the labels and texts of a regressor's table in a notebook."""
    if regressor._fitted is None:
        return [("fitted", "no")]
    return system_rows(regressor.system_) + report_rows(regressor.report_)
