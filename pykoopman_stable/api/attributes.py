"""What a fitted ``StableKoopman`` shows of its linear model, and exports."""

from typing import Any

import numpy as np
from pykoopman import Koopman
from sklearn.exceptions import NotFittedError

from ..core.arrays import Array, is_eye
from ..core.certificate import constant_rows
from ..core.display import html_table, name_list
from ..core.errors import warn
from ..core.export import control_system, scipy_system
from ..core.model import Evidence, Trained
from ..core.pickling import Public
from ..core.report import FitReport
from ..core.schema import Schema
from ..core.system import LinearSystem, exported, promises_of
from ..history.estimator import kind_of
from ..nonlinear.dynamics import relifted
from ..observables.dictionaries import lifted_names
from .base_regressor import fitted_of, names_in, summary_rows


class FittedAttributes(Public, Koopman):
    """The part of ``StableKoopman`` that only reads the fit."""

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
        return np.array(self._schema.widened(rows.T).T)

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
        ``x_offset_``. A model without inputs gets one that has no effect. With inputs,
        the levels of a ``report_.drift``, which no input reaches, are left out.
        """
        matrices = self._exported()
        is_lifted = is_eye(self.ur) and len(matrices[0]) == len(self.ur)
        return control_system(
            *matrices,
            states=self.get_feature_names() if is_lifted else None,
            inputs=self.input_names_,
            outputs=self._schema.modelled,
        )

    def to_scipy(self) -> Any:
        """The same as a continuous ``scipy.signal.StateSpace``."""
        return scipy_system(*self._exported())

    def _exported(self) -> tuple[Array, Array, Array, Array]:
        model = trained(self)
        if model.relifting is not None:
            warn(
                "This model's forecasts are relifted, but the export is its linear "
                "model, which forecasts as with relift=False."
            )
        n_conserved = promises_of(model.system).n_conserved
        if model.system.B.size and constant_rows(model.system.A).sum() > n_conserved:
            warn(
                "A constant observable is a pole at 0 that no input reaches, so the "
                "gain of the export is undefined. Use fit_intercept=True in its place."
            )
        A, B, C = exported(model.system, model.C)
        kept = B.any(axis=1) | (not (model.report.drift and B.any()))
        return A[np.ix_(kept, kept)], B[kept], C[:, kept], model.D

    def _repr_html_(self) -> str:
        rows = [("observables", type(self.observables).__name__)]
        if not hasattr(self, "_pipeline"):
            return html_table(type(self).__name__, [*rows, ("fitted", "no")])
        for label, names in (("states", self.state_names_), ("u", self.input_names_)):
            rows += [(f"names of {label}", name_list(names))] if names else []
        return html_table(type(self).__name__, rows + summary_rows(self._regressor()))


def parts_of(model: Koopman) -> tuple[Any, Any, Schema]:
    """The fitted observables, regressor and schema of any ``pk.Koopman``."""
    if not hasattr(model, "_pipeline"):
        name = type(model).__name__
        raise NotFittedError(f"This {name} is not fitted; call fit first.")
    return model._observable(), model._regressor(), getattr(model, "_schema", Schema())


def trained(model: Koopman) -> Trained:
    """The fit of any ``pk.Koopman`` around one of our regressors."""
    observables, regressor, schema = parts_of(model)
    point = getattr(model, "_point", None)
    evidence = getattr(model, "_evidence", None) or Evidence()
    kind = kind_of(observables)
    for_logs = getattr(model, "_repair", None), getattr(model, "_shorter", ())
    linear = kind(
        observables, fitted_of(regressor), schema, point, evidence, None, *for_logs
    )
    return relifted(linear, getattr(model, "_relifting", None))
