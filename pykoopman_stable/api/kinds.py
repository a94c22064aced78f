"""A model's parameters, checked, and their defaults."""

from dataclasses import replace
from typing import Any, NamedTuple

from ..core.checks import switch
from ..core.pickling import default
from ..history.estimator import kind_of, unwrapped_history
from ..nonlinear.kernel import settings_of
from ..nonlinear.state_maps import ends_in_kernel
from ..physics.lifting import require_lawful
from ..slsi.options import Options
from .base_regressor import Estimator, options_of


def regressor_defaults(observables: Any) -> dict[str, Any]:
    """The options of the default regressor that depend on the observables."""
    has_history = kind_of(observables).estimates_state
    return {
        "horizon": default("auto" if has_history else 1),
        "alpha": default(
            "auto" if ends_in_kernel(observables) and not has_history else 0.0
        ),
    }


class Recipe(NamedTuple):
    """``relift`` is None where validation decides. ``bumps`` are for a ``History``."""

    observables: Any
    options: Options
    intercept: bool
    relift: bool | None = False
    bumps: tuple[Any, ...] = ()

    @classmethod
    def of(
        cls, observables: Any, regressor: Any, fit_intercept: Any, relift: Any
    ) -> "Recipe":
        if not isinstance(regressor, Estimator):
            raise TypeError(
                "StableKoopman needs a StableLSI or an LSI as its regressor, not "
                f"{type(regressor).__name__}. Use pk.Koopman for others."
            )
        options, has_kernel = options_of(regressor), ends_in_kernel(observables)
        intercept = switch("fit_intercept", fit_intercept)
        relift = switch("relift", relift)
        if intercept is None:
            intercept = kind_of(observables).estimates_state or (
                has_kernel and not options.laws
            )
        linear = unwrapped_history(observables)
        require_lawful(linear, options, intercept)
        bumps = () if linear is observables else settings_of(observables)
        # A kernel's result must not depend on the units of the inputs either.
        options = replace(options, ridge_on_inputs=not has_kernel)
        return cls(
            linear, options, intercept, relift if has_kernel else bool(relift), bumps
        )
