"""A model's parameters, checked, and their defaults."""

from typing import Any, NamedTuple

import numpy as np

from ..backend.problem.options import Options
from ..dynamics.kinds import kind_of
from ..model.portable import default
from ..regression.estimator import Estimator, options_of
from .laws import require_lawful


def regressor_defaults(observables: Any) -> dict[str, Any]:
    """The options of the default regressor that depend on the observables."""
    return {"horizon": default("auto" if kind_of(observables).estimates_state else 1)}


class Recipe(NamedTuple):
    observables: Any
    options: Options
    intercept: bool

    @classmethod
    def of(cls, observables: Any, regressor: Any, fit_intercept: Any) -> "Recipe":
        if not isinstance(regressor, Estimator):
            raise TypeError(
                "StableKoopman needs a StableLSI or an LSI as its regressor, not "
                f"{type(regressor).__name__}. Use pk.Koopman for others."
            )
        if isinstance(fit_intercept, str) and fit_intercept == "auto":
            fit_intercept = kind_of(observables).estimates_state
        if not isinstance(fit_intercept, bool | np.bool_):
            raise ValueError(
                f'fit_intercept must be True, False or "auto", not {fit_intercept!r}.'
            )
        options = options_of(regressor)
        require_lawful(observables, options, bool(fit_intercept))
        return cls(observables, options, bool(fit_intercept))
