"""The forms in which a file holds a ``Kernel``."""

from dataclasses import dataclass
from typing import Annotated, Any

from ..core.saving.declarations import Invalid, Key
from ..observables.saving import InnerObservables, SavedObservables, saved_observables
from .kernel import Gaussians, Kernel, checked_settings, set_gaussians, wraps_history


@dataclass(frozen=True)
class KernelArguments:
    """The arguments of a ``Kernel``. They are all that one over a ``History`` has."""

    n_features: int | str
    width: int | float | str

    @classmethod
    def of_wrapper(cls, observables: Any) -> "KernelArguments | None":
        """Those of a ``Kernel`` that the fitted observables do not include, if any."""
        if not wraps_history(observables):
            return None
        return cls(observables.n_features, observables.width)

    def around(self, inner: Any) -> Kernel:
        """An unfitted ``Kernel`` with these arguments, which are checked."""
        kernel = Kernel(inner, self.n_features, self.width)
        checked_settings(kernel)
        return kernel


@saved_observables("kernel", Kernel)
@dataclass(frozen=True)
class _SavedKernel(SavedObservables):
    n_features: int | str
    width: int | float | str
    _inner: InnerObservables
    _gaussians: Annotated[Gaussians, Key("gaussians")]

    def build(self) -> tuple[Any, int]:
        inner, gaussians = self._inner, self._gaussians
        size = self.n_in if inner is None else inner.n_output_features_
        if gaussians.scaling.n_columns != size:
            raise Invalid("gaussians", f"functions of {size} columns")
        centred = self.measurement_matrix_.shape[1] == size + gaussians.mixing.shape[1]
        kernel = KernelArguments(self.n_features, self.width).around(inner)
        set_gaussians(kernel, inner, gaussians, centred)
        return kernel, kernel.n_output_features_
