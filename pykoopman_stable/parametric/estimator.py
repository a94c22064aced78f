"""``ParametricKoopman``: one model over a range of parameters, certified at each."""

from copy import copy
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from pykoopman.observables import Identity
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ..api.kinds import read_recipe, restore_model
from ..api.koopman import ONE, StableKoopman, set_model
from ..api.regressors import StableLSI
from ..core.arrays import Array, read_only
from ..core.checks import as_numeric, require_finite
from ..core.linear import LinearFit
from ..core.messages import DiagnosisWarning, html_table, warn
from ..core.model import Model
from ..core.report import FitReport
from ..core.saving.declarations import saved_part
from ..core.saving.pickling import PublicModel
from ..core.schema import Names, Schema
from ..core.system import LinearSystem
from ..dictionary.lifting import cut_at_skips, lift
from ..kind import Recipe
from ..physics.laws import lifted_laws, read_laws, require_real_laws
from ..reading.containers import to_table, to_tables
from ..reading.gaps import split_at_gaps
from ..reading.record import read_training_data
from ..reading.xarrays import align_runs, is_xarray, runs_to_pandas
from .family import MAX_PARAMETERS, Family
from .fit import solve_parametric


def _read_real(values: Any, name: str) -> Array:
    """Read finite real numbers, as floats."""
    array = as_numeric(values, name)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real. Give the two parts as two parameters.")
    require_finite(np.atleast_1d(array), name)
    return array.astype(float)


def read_parameters(parameters: Any, runs: Any, n_runs: int) -> tuple[Array, Names]:
    """Read the parameters of the runs, from a list, an array, a table or xarray.

    Returns:
        An array of shape (n_runs, n_parameters), and its columns' names if it has any.
    """
    if is_xarray(parameters):
        parameters = runs_to_pandas(align_runs(parameters, runs))
    values, names = parameters, None
    if not isinstance(parameters, list | tuple):
        tables = to_tables(parameters, "parameters")
        values, names = tables.values, tables.names
    rows = _read_real(values, "parameters")
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or len(rows) != n_runs or not rows.size:
        raise ValueError(
            f"There are {n_runs} run(s), but parameters has shape {np.shape(values)}. "
            "Give a list of runs, and a number or a row of numbers for each."
        )
    if rows.shape[1] > MAX_PARAMETERS:
        raise ValueError(
            f"There are {rows.shape[1]} parameters, and the limit is {MAX_PARAMETERS}."
        )
    return rows, names


def read_point(p: Any, count: int, names: Names) -> Array:
    """Read a value of each parameter: in order, or by name from a dict or Series."""
    p = p.to_pandas() if is_xarray(p) else p
    if isinstance(p, dict):
        if names is None or set(map(str, p)) != set(names):
            raise ValueError(
                f"p has the names {list(p)}, but the parameters have {names}."
            )
        p = [{str(key): value for key, value in p.items()}[name] for name in names]
    point = _read_real(to_table(p, "p", Schema(names)).values, "p").ravel()
    if len(point) != count:
        raise ValueError(
            f"p has {len(point)} value(s), but the model has {count} parameter(s)."
        )
    return point


@saved_part("ParametricFit")
@dataclass(frozen=True)
class ParametricFit:
    """All that a fitted ``ParametricKoopman`` stores.

    Attributes:
        observables: The fitted observables, which all parameter values share.
        family: The polynomial, over the scaled parameters.
        ur: The basis of its systems, shape (n_lifted, r).
        report: That of the joint fit. Its growth is filled in for each ``p``.
        parameters: The training values, shape (n_runs, n_parameters).
        names: The names of the parameters, if they have any.
        errors: Each degree that was validated, with its error.
    """

    observables: Any
    schema: Schema
    family: Family
    ur: Array
    report: FitReport
    n_samples: int
    parameters: Array
    names: Names
    errors: tuple[tuple[int, float], ...]

    def model_at(self, p: Array) -> Model:
        """The certified model at the parameters ``p``, shape (n_parameters,)."""
        system, outcome = self.family.at(_scale_parameters(p, self.parameters))
        reason = f"{self.report.stop_reason}; at this p, {outcome.termination.reason}"
        report = replace(
            self.report,
            peak_growth=outcome.candidate.growth,
            growth_limit=outcome.limit,
            stop_reason=reason,
        )
        fit = LinearFit.from_system(system, self.ur, report, self.n_samples)
        return restore_model(self.observables, fit, self.schema)


def _scale_parameters(rows: Array, parameters: Array) -> Array:
    """Scale rows of parameters, so that each training range is from -1 to 1."""
    low, high = parameters.min(axis=0) / 2, parameters.max(axis=0) / 2
    with np.errstate(over="ignore"):
        return np.asarray((rows - (low + high)) / np.where(high > low, high - low, 1))


def _require_suitable(recipe: Recipe, regressor: Any) -> None:
    """Refuse the options that a parametric fit cannot honour."""
    options = recipe.options
    differentiates = options.differentiator is not None
    refused = {
        f"{type(regressor).__name__}, which has no certificate": not options.stable,
        "energy, which a polynomial would not keep exactly": options.energy is not None,
        "lossless, which a polynomial would not keep exactly": options.lossless,
        'solver="adam"': options.solver == "adam",
        "a differentiator, since it fits whole runs": differentiates,
    }
    for what, is_used in refused.items():
        if is_used:
            raise ValueError(f"ParametricKoopman cannot use {what}.")


class ParametricKoopman(PublicModel, BaseEstimator):
    """A model whose matrices are polynomials in some parameters.

    One polynomial ``A(p)``, ``B(p)`` is fitted to all the runs, in a common basis.
    The guarantee holds for each fixed ``p``, not for one that varies in time.

    Args:
        observables: As in :class:`StableKoopman`, but not a ``History``. A ``POD`` is
            fitted to all the runs together.
        regressor: A :class:`StableLSI`, for its options, such as ``invariants``,
            ``decay_rate`` and ``verbose``. Whole runs are fitted unless its
            ``horizon`` is a number above 1.
        degree: That of the polynomial. ``"auto"`` chooses it by leaving out one
            parameter value at a time.
    """

    __module__ = "pykoopman_stable"
    _fit: ParametricFit | None = None

    def __init__(
        self,
        observables: Any = None,
        regressor: Any = None,
        *,
        degree: int | str = "auto",
    ) -> None:
        self.observables = observables
        self.regressor = regressor
        self.degree = degree

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too, such as those of the default regressor."""
        if any(name.startswith("regressor__") for name in params):
            params = {"regressor": self._regressor_or_default(), **params}
        super().set_params(**params)
        return self

    def _regressor_or_default(self) -> Any:
        return StableLSI() if self.regressor is None else self.regressor

    def _degree(self) -> int | None:
        """Check ``degree``, and return it as a number, or None for ``"auto"``."""
        degree = self.degree
        if isinstance(degree, str) and degree == "auto":
            return None
        if isinstance(degree, bool) or not isinstance(degree, Integral) or degree < 1:
            raise ValueError(
                f'degree must be a positive integer or "auto", not {degree!r}.'
            )
        return int(degree)

    def fit(
        self, runs: Any, parameters: Any, u: Any = None, dt: Any = ONE, *, t: Any = None
    ) -> Self:
        """Fit the model. A fit that fails leaves the earlier one as it was.

        Args:
            runs: A list or a 3-D array of runs, each read as in
                :meth:`StableKoopman.fit`, as are ``u``, ``dt`` and ``t``.
            parameters: A number or a row of numbers for each run. Runs may share them.

        Returns:
            The model itself.
        """
        observables = Identity() if self.observables is None else self.observables
        kind, recipe = read_recipe(
            observables, self._regressor_or_default(), False, False
        )
        degree = self._degree()
        _require_suitable(recipe, self._regressor_or_default())
        record = read_training_data(
            runs, u=u, dt=None if dt is ONE else dt, t=t, gaps=True
        )
        rows, names = read_parameters(parameters, runs, len(record.runs))
        places = dict(
            zip(
                (run.label for run in record.runs),
                _scale_parameters(rows, rows),
                strict=True,
            )
        )
        record = split_at_gaps(record)
        options = read_laws(recipe.options, record.schema, record.n_features)
        require_real_laws(options, record)
        lifter = kind.fit_observables(recipe._replace(options=options), record)
        options = lifted_laws(options, lifter, record)
        record = cut_at_skips(lifter, record)
        family, ur, report, errors = solve_parametric(
            lift(lifter, record), places, options, degree
        )
        for _, text in report.findings:
            warn(text, DiagnosisWarning)
        self._fit = ParametricFit(
            observables=lifter,
            schema=record.schema,
            family=family,
            ur=ur,
            report=report,
            n_samples=sum(map(len, record.runs)),
            parameters=read_only(rows),
            names=names,
            errors=tuple(errors.items()),
        )
        return self

    def at(self, p: Any) -> StableKoopman:
        """The fitted, certified model at any finite ``p``.

        Where the polynomial is not stable, it is the nearest model that is. Outside
        the range of the training values it warns.

        Args:
            p: A number, a row of numbers, or a dict or a Series of them by name.
        """
        fit = require_parametric_fit(self)
        point = read_point(p, fit.parameters.shape[1], fit.names)
        low, high = fit.parameters.min(axis=0), fit.parameters.max(axis=0)
        is_outside = abs(_scale_parameters(point, fit.parameters)) > 1 + 1e-9
        if is_outside.any():
            k = int(is_outside.argmax())
            warn(
                f"{parameter_names(fit)[k]} = {point[k]:g} lies outside the training "
                f"range, {low[k]:g} to {high[k]:g}. The model is stable, but a guess."
            )
        model = StableKoopman(copy(fit.observables), copy(self._regressor_or_default()))
        return set_model(model, fit.model_at(point))

    def _sweep(
        self, parameter: Any, count: int
    ) -> tuple[str, Array, list[LinearSystem]]:
        """For plots: one parameter's name, ``count`` of its values, and the systems.

        Any other parameters stay in the middle of their ranges.
        """
        fit = require_parametric_fit(self)
        names, rows = parameter_names(fit), fit.parameters
        if parameter not in [*names, *range(len(names))]:
            raise ValueError(
                f"parameter must be a position or one of {names}, not {parameter!r}."
            )
        index = names.index(parameter) if parameter in names else parameter
        points = np.tile(rows.min(axis=0) / 2 + rows.max(axis=0) / 2, (count, 1))
        points[:, index] = np.linspace(
            rows[:, index].min(), rows[:, index].max(), count
        )
        return names[index], points[:, index], [fit.model_at(p).system for p in points]

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    @property
    def degree_(self) -> int:
        """The degree in use."""
        return int(require_parametric_fit(self).family.powers.sum(axis=1).max())

    @property
    def degree_candidates_(self) -> tuple[tuple[int, float], ...]:
        """Each validated degree, and its typical relative error at a left-out value."""
        return require_parametric_fit(self).errors

    @property
    def parameters_(self) -> Array:
        """The training values, with a row for each run."""
        return require_parametric_fit(self).parameters.copy()

    def _repr_html_(self) -> str:
        rows = [("fitted", "no")]
        if (fit := self._fit) is not None:
            ranges = zip(parameter_names(fit), fit.parameters.T, strict=True)
            rows = [
                (name, f"{column.min():g} to {column.max():g}")
                for name, column in ranges
            ]
            rows += [("degree", str(self.degree_)), ("order", str(fit.ur.shape[1]))]
        return html_table(type(self).__name__, rows)


def parameter_names(fit: ParametricFit) -> list[str]:
    """Return the parameters' names; by default ``p``, or ``p[0]``, ``p[1]``, ..."""
    count = fit.parameters.shape[1]
    return fit.names or (["p"] if count == 1 else [f"p[{k}]" for k in range(count)])


def require_parametric_fit(model: ParametricKoopman) -> ParametricFit:
    """Return what a model has stored, or raise ``NotFittedError``."""
    if model._fit is None:
        raise NotFittedError("This ParametricKoopman is not fitted; call fit first.")
    return model._fit


def with_fit(model: ParametricKoopman, fit: ParametricFit) -> ParametricKoopman:
    """Make ``model`` the one that ``fit`` describes."""
    model._fit = fit
    return model
