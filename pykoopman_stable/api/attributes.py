"""What a fitted ``StableKoopman`` shows of its linear model, and exports."""

from dataclasses import replace
from typing import Any

import numpy as np
from pykoopman import Koopman
from sklearn.exceptions import NotFittedError

from ..core.arrays import Array, is_eye
from ..core.calibration import Calibration
from ..core.certificate import constant_rows
from ..core.messages import format_names, html_table, warn
from ..core.model import Model
from ..core.report import FitReport
from ..core.saving.pickling import PublicModel, pickled_state
from ..core.schema import Schema
from ..core.system import (
    LinearSystem,
    control_system,
    get_certificate,
    real_realisation,
    scipy_system,
)
from ..observables.dictionaries import lifted_names
from .base_regressor import get_fit, names_as_array, summary_rows
from .kinds import restore_model


class FittedAttributes(PublicModel, Koopman):
    """The part of ``StableKoopman`` that only reads the fit."""

    _model: Model

    def __getstate__(self) -> dict[str, Any]:
        """Replace the model by its parts. The pipeline holds its ``LinearFit``."""
        state = dict(vars(self))
        if model := state.pop("_model", None):
            state |= {f"_{key}": part for key, part in model.saved_parts().items()}
            state.update(
                _schema=model.schema,
                _point=model.linear.point,
                _evidence=model.calibration,
            )
        return pickled_state(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Put the model together again from the pipeline and the pickled parts."""
        super().__setstate__(state)
        if not hasattr(self, "_pipeline"):
            return

        def read(key: str, spec: Any = None, **sizes: int) -> Any:
            return self.__dict__.pop(f"_{key}", None)

        fit, schema = get_fit(self._regressor()), read("schema") or Schema()
        model = restore_model(self._observable(), fit, schema, read("point"), read)
        self._model = replace(model, calibration=read("evidence") or Calibration())

    def get_feature_names(self, input_features: Any = None) -> list[str]:
        """Name the observables.

        Args:
            input_features: Names for the measured states. By default they are those
                of the fitted columns, or else ``x0``, ``x1`` and so on.
        """
        model = get_model(self)
        names = model.schema.modelled if input_features is None else input_features
        return lifted_names(model.observables, names)

    @property
    def system_(self) -> LinearSystem:
        """The continuous model; ``C`` maps its state to the measured ones."""
        return get_model(self).system

    @property
    def report_(self) -> FitReport:
        """How the fit went: its losses, its choices, and any findings."""
        return get_model(self).report

    @property
    def continuous_lamda_array(self) -> Array:
        """The eigenvalues of ``system_.A``, shape (r,), per unit of time.

        They are not logarithms of the discrete eigenvalues, so they are not aliased.
        """
        return self.system_.eigenvalues.copy()

    @property
    def n_features_in_(self) -> int:
        """The number of columns of ``x``, empty ones included."""
        present = get_model(self).schema.present
        return int(self.n_input_features_) if present is None else len(present)

    @property
    def feature_names_in_(self) -> Array:
        """``state_names_`` as an array; absent without names."""
        return names_as_array(get_model(self).schema.states)

    @property
    def C(self) -> Array:
        """The output matrix, from the state of ``system_`` to the measured states.

        Its shape is (n, r). A column of ``x`` that held no values has a row of NaN.
        """
        return self._by_column(get_model(self).linear.C)

    def _by_column(self, rows: Array) -> Array:
        """Copy an array with a row for each output, and add NaN for empty columns."""
        return np.array(get_model(self).schema.widened(rows.T).T)

    @property
    def D(self) -> Array:
        """The feedthrough, shape (n, m). It is zero without a ``History``."""
        return self._by_column(get_model(self).linear.D)

    @property
    def x_offset_(self) -> Array:
        """The states at rest under ``u_offset_``; zero without an intercept."""
        return self._by_column(get_model(self).linear.x_offset)

    @property
    def u_offset_(self) -> Array:
        """The mean of the training inputs; zero without an intercept."""
        return get_model(self).linear.u_offset.copy()

    def to_control(self) -> Any:
        """A continuous ``control.StateSpace`` whose outputs are the measured states.

        Its state is ``phi(x)``, followed by a hidden one, which starts at 0, for each
        negative pole. Its inputs and outputs are deviations from ``u_offset_`` and
        ``x_offset_``. A model without inputs gets one that has no effect. With inputs,
        the levels of a ``report_.drift``, which no input reaches, are left out.
        """
        matrices = self._exported()
        is_lifted = is_eye(self.ur) and len(matrices[0]) == len(self.ur)
        return control_system(
            *matrices,
            states=self.get_feature_names() if is_lifted else None,
            inputs=self.input_names_,
            outputs=get_model(self).schema.modelled,
        )

    def to_scipy(self) -> Any:
        """The system of :meth:`to_control`, as a ``scipy.signal.StateSpace``."""
        return scipy_system(*self._exported())

    def _exported(self) -> tuple[Array, Array, Array, Array]:
        """Return ``A``, ``B``, ``C`` and ``D``, and warn of what they lack."""
        model = get_model(self)
        if model.dynamics is not model.linear:
            warn(
                "This model's forecasts are relifted, but the export is its linear "
                "model, which forecasts as with relift=False."
            )
        n_conserved = get_certificate(model.system).n_conserved
        if model.system.B.size and constant_rows(model.system.A).sum() > n_conserved:
            warn(
                "A constant observable is a pole at 0 that no input reaches, so the "
                "gain of the export is undefined. Use fit_intercept=True in its place."
            )
        A, B, C = real_realisation(model.system, model.linear.C)
        leaves_out_levels = bool(model.report.drift) and B.any()
        kept = B.any(axis=1) if leaves_out_levels else np.ones(len(A), bool)
        return A[np.ix_(kept, kept)], B[kept], C[:, kept], model.linear.D

    def _repr_html_(self) -> str:
        rows = [("observables", type(self.observables).__name__)]
        if not hasattr(self, "_pipeline"):
            return html_table(type(self).__name__, [*rows, ("fitted", "no")])
        for label, names in (("states", self.state_names_), ("u", self.input_names_)):
            if names:
                rows.append((f"names of {label}", format_names(names)))
        return html_table(type(self).__name__, rows + summary_rows(self._regressor()))


def require_fitted(estimator: Koopman) -> None:
    """Refuse a ``pk.Koopman``, or a subclass of it, that has not been fitted."""
    if not hasattr(estimator, "_pipeline"):
        name = type(estimator).__name__
        raise NotFittedError(f"This {name} is not fitted; call fit first.")


def get_model(estimator: Koopman) -> Model:
    """Return the ``Model`` of a fitted estimator, or raise ``NotFittedError``.

    For a ``pk.Koopman`` around a ``StableLSI`` or an ``LSI``, one is built on each
    call.
    """
    require_fitted(estimator)
    if isinstance(estimator, FittedAttributes):
        return estimator._model
    fit = get_fit(estimator._regressor())
    return restore_model(estimator._observable(), fit, Schema())
