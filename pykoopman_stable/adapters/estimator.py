"""The regressor contract of pykoopman, shared by ``StableLSI`` and ``LSI``."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from pykoopman.regression import EDMDc
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score

from ..backend.options import Options
from ..backend.solve import solve, whole_record_needs
from ..data.rank import MAX_ORDER
from ..data.runs import Record
from ..data.stream import continued, stream_after
from ..model.arrays import Array, adjoint
from ..model.checks import finite_rows, is_number, step_inputs
from ..model.display import Rows, html_table
from ..model.errors import warn
from ..model.report import FitReport
from ..model.system import LinearSystem
from . import tables
from .derivatives import differentiate
from .fitted import Fitted
from .scoring import one_step
from .times import seconds, step_seconds


def _frozen(array: Array) -> Array:
    """A view through which the model cannot be changed."""
    view = array.view()
    view.flags.writeable = False
    return view


class Estimator(EDMDc):
    """Subclasses only list their parameters. The host gives inputs to EDMDc alone."""

    _stable = True
    _fitted: Fitted | None = None
    differentiator: Any

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store each argument of ``__init__`` untouched, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _options(self) -> Options:
        parameters = self.get_params(deep=False)
        del parameters["differentiator"]
        return Options(**parameters, stable=self._stable)

    def _solve(
        self, record: Record, measurement: Any = None, *, partial: bool = False
    ) -> Fitted:
        """The model of ``record``; if ``partial``, of the earlier data as well."""
        options, earlier = self._options(), self._fitted if partial else None
        if partial:
            self._check_partial(record, options)
        if self.differentiator is not None:
            record = differentiate(record, self.differentiator)
        summary = None if earlier is None else earlier.solution.summary
        solution = solve(record, options, measurement, summary)
        n_samples = sum(map(len, record.runs))
        if earlier is not None and solution.summary is not None:
            n_samples = solution.summary.n_pairs + (record.form == "series")
        if whole_record_needs(record, options) or self.differentiator is not None:
            solution = replace(solution, summary=None)
        return Fitted.of(solution, n_samples, None)

    def _check_partial(self, record: Record, options: Options) -> None:
        needs = whole_record_needs(record, options)
        needs += ["A differentiator"] * (self.differentiator is not None)
        if needs:
            raise ValueError(
                f"{needs[0]} needs all the data in memory at once, so partial_fit "
                "cannot take it. Use fit."
            )
        if record.n_features > MAX_ORDER:
            raise ValueError(
                f"partial_fit takes up to {MAX_ORDER} features, not "
                f"{record.n_features}. Reduce them with POD first, or give fit a "
                "memory-mapped or Dask array and an svd_rank."
            )
        if self._fitted is None:
            return
        before = self._fitted.solution
        if before.summary is None or before.system.input_hold != options.input_hold:
            raise ValueError(
                "partial_fit cannot continue this model: it was fitted with other "
                "options, or with ones that need all the data at once. Start again "
                "from an unfitted copy, sklearn.base.clone(model)."
            )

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
        data = tables.fit_arguments(x, y, u, dt, t, x_dot)
        return self._adopt(data.record(), data.labels, partial=False)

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
    ) -> Self:
        """Add a chunk of data, and fit all the data so far. Arguments are as in fit.

        The result is that of one ``fit``, in memory that does not grow. It needs the
        one-step loss, even steps and the default solver.

        Args:
            new_run: By default, an array continues the run of the last chunk. Pass
                True when it starts another. A list always holds new runs.

        Returns:
            The regressor itself.
        """
        stream = None if self._fitted is None else self._fitted.stream
        known = None if self._fitted is None else self._fitted.labels
        data = tables.fit_arguments(x, y, u, dt, t, x_dot, known)
        record = data.record(stream)
        if stream is not None:
            self._check_partial(record, self._options())
            record = continued(stream, record, 1, new_run)
        return self._adopt(record, data.labels, partial=True)

    def _adopt(self, record: Record, labels: tables.Labels, partial: bool) -> Self:
        fitted = self._solve(record, partial=partial)
        if not fitted.modal_error() < 1e-4:
            warn(
                "The eigenvectors are nearly parallel, so psi, and pk.Koopman.simulate "
                "without inputs, are inaccurate. StableKoopman.simulate and "
                "system_.simulate do not use them."
            )
        self._fitted = replace(fitted, stream=stream_after(record, 1), labels=labels)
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
        fitted, system, ur = self._state, self.system_, self.ur
        x = tables.samples(x, "x", fitted.labels.states)
        u = tables.samples(u, "u", fitted.labels.inputs)
        states = finite_rows(x, len(ur), "x") @ ur.conj()
        if np.ndim(t):
            return system._observe(states, seconds(t), u, ur)
        step_map, input_map = fitted.step_map, fitted.input_map
        if t is not None:
            t = np.asarray(step_seconds(t))[()]
            if not is_number(t) or t < 0:
                raise ValueError(f"t must be a time of at least 0, not {t!r}.")
            still = np.eye(len(step_map)), 0 * input_map
            step_map, input_map = system.discretize(t) if t else still
        inputs = step_inputs(u, input_map.shape[1], len(states))
        return (states @ step_map.T + inputs @ input_map.T) @ ur.T

    def score(self, x: Any, y: Any = None, u: Any = None) -> float:
        """The R^2 of one-step predictions of ``y``, or of the later rows of ``x``."""
        truth, predicted = one_step(self.predict, (x, y, u), self._state.labels)
        return float(r2_score(truth.real, predicted.real))

    def to_control(self) -> Any:
        """``system_`` as a continuous ``control.StateSpace``."""
        return self.system_.to_control()

    def to_scipy(self) -> Any:
        """``system_`` as a continuous ``scipy.signal.StateSpace``."""
        return self.system_.to_scipy()

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    @property
    def _state(self) -> Fitted:
        if self._fitted is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted; call fit first. After "
                "pk.Koopman.fit(x, y), the fitted copy is model._regressor()."
            )
        return self._fitted

    @property
    def system_(self) -> LinearSystem:
        """The continuous model, in the coordinates ``ur.conj().T @ z``."""
        return self._state.solution.system

    @property
    def report_(self) -> FitReport:
        """How the fit went."""
        return self._state.solution.report

    @property
    def ur(self) -> Array:
        """The orthonormal basis, shape (n, r); the identity if nothing is cut."""
        return _frozen(self._state.solution.ur)

    @property
    def state_matrix_(self) -> Array:
        """``expm(A dt)``, shape (r, r)."""
        return _frozen(self._state.step_map)

    @property
    def control_matrix_(self) -> Array:
        """The effect of an input held over one step, shape (r, m)."""
        return _frozen(self._state.input_map)

    @property
    def coef_(self) -> Array:
        """``state_matrix_`` and ``control_matrix_`` side by side."""
        return np.hstack([self.state_matrix_, self.control_matrix_])

    @property
    def eigenvalues_(self) -> Array:
        """Those of ``state_matrix_``, in the order of ``system_.eigenvalues``."""
        return np.exp(self.system_.eigenvalues * self.system_.dt)

    @property
    def eigenvectors_(self) -> Array:
        """Unit eigenvectors in columns, shape (r, r)."""
        return self.system_._eigenvectors

    @property
    def unnormalized_modes(self) -> Array:
        """The eigenvectors as lifted states, shape (n, r)."""
        return self.ur @ self.eigenvectors_

    @property
    def n_samples_(self) -> int:
        """How many rows were fitted."""
        return self._state.n_samples

    @property
    def n_input_features_(self) -> int:
        """The number of lifted states, n."""
        return len(self.ur)

    @property
    def n_control_features_(self) -> int:
        """The number of inputs, m."""
        return int(self.system_.B.shape[1])

    @property
    def state_names_(self) -> tables.Names:
        """The names of the columns of ``x``, or None without pandas."""
        return self._state.labels.states

    @property
    def input_names_(self) -> tables.Names:
        """The same for ``u``."""
        return self._state.labels.inputs

    def _compute_phi(self, x_col: Array) -> Array:
        return adjoint(self.ur) @ np.reshape(x_col, (len(self.ur), -1))

    def _compute_psi(self, x_col: Array) -> Array:
        return self._state.modal_inverse @ self._compute_phi(x_col)

    def _rows(self) -> Rows:
        if self._fitted is None:
            return [("fitted", "no")]
        return self.system_._rows() + self.report_._rows()

    def _repr_html_(self) -> str:
        return html_table(repr(self), self._rows())

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
