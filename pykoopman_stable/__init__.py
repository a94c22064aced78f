"""Koopman and DMD models for pykoopman that are stable by construction.

The names in ``__all__`` are the public interface. Every submodule is private.

The source has a folder for each feature, whose ``__init__.py`` lists its modules.
``slsi/`` is the method, ``core/`` is the fitted model, and ``api/`` holds the public
estimators. ``kind.py`` is the interface between those and each kind of model.
"""

import importlib as _importlib
import importlib.util as _util
import typing as _typing

from . import _old_names
from .core.defaults import default as _default  # noqa: F401  (pickles name it)

if _typing.TYPE_CHECKING:
    from .api.forecast import Forecast as Forecast
    from .api.koopman import StableKoopman as StableKoopman
    from .api.regressors import LSI as LSI
    from .api.regressors import StableLSI as StableLSI
    from .api.sindy_optimizer import StableOptimizer as StableOptimizer
    from .core.messages import DiagnosisWarning as DiagnosisWarning
    from .history.observable import History as History
    from .nonlinear.kernel import Kernel as Kernel
    from .observables.pod import POD as POD
    from .observables.polynomial import Polynomial as Polynomial
    from .observables.sindy import SINDyObservables as SINDyObservables
    from .parametric.estimator import ParametricKoopman as ParametricKoopman
    from .persistence.files import load as load
    from .persistence.files import save as save
    from .plotting.eigenfunctions import plot_eigenfunctions as plot_eigenfunctions
    from .plotting.fits import plot_energy as plot_energy
    from .plotting.fits import plot_loss as plot_loss
    from .plotting.fits import plot_residuals as plot_residuals
    from .plotting.forecasts import plot_forecast as plot_forecast
    from .plotting.modes import plot_modes as plot_modes
    from .plotting.phase import plot_phase as plot_phase
    from .plotting.spectrum import plot_spectrum as plot_spectrum

__version__ = "0.3.0"
# The hosts take seconds to import, so each name loads when it is first used.
_HOMES = {
    "DiagnosisWarning": "core.messages",
    "Forecast": "api.forecast",
    "History": "history.observable",
    "Kernel": "nonlinear.kernel",
    "LSI": "api.regressors",
    "POD": "observables.pod",
    "ParametricKoopman": "parametric.estimator",
    "Polynomial": "observables.polynomial",
    "SINDyObservables": "observables.sindy",
    "StableKoopman": "api.koopman",
    "StableLSI": "api.regressors",
    "StableOptimizer": "api.sindy_optimizer",
    "load": "persistence.files",
    "plot_eigenfunctions": "plotting.eigenfunctions",
    "plot_energy": "plotting.fits",
    "plot_forecast": "plotting.forecasts",
    "plot_loss": "plotting.fits",
    "plot_modes": "plotting.modes",
    "plot_phase": "plotting.phase",
    "plot_residuals": "plotting.fits",
    "plot_spectrum": "plotting.spectrum",
    "save": "persistence.files",
}
__all__ = sorted(_HOMES)
_old_names.register()


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _util.find_spec("pykoopman") is None:
        raise ImportError(
            "pykoopman is not installed. Its own pins cannot be met beyond Python "
            "3.11, so install it without them: pip install --no-deps pykoopman"
        )
    return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
