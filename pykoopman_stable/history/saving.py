"""The forms in which a ``History``, and its models for short pasts, are saved."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from ..core.arrays import Array
from ..core.calibration import Bands
from ..core.linear import OperatingPoint
from ..core.model import Model
from ..core.saving.declarations import (
    NON_NEGATIVE,
    POSITIVE,
    Inline,
    Invalid,
    Key,
    Scope,
    Shape,
    Switch,
    saved_part,
)
from ..core.saving.system import SavedSystem
from ..observables.saving import (
    OBSERVABLES,
    InnerObservables,
    SavedObservables,
    saved_observables,
)
from .channels import Encoder
from .observable import History, check_sizes, set_fitted_state


@saved_observables("history", History)
@dataclass(frozen=True)
class _SavedHistory(SavedObservables):
    """The arguments of a ``History``, and what ``set_fitted_state`` needs."""

    n_past: int | str
    order: int | str
    _inner: InnerObservables
    _encoder: Annotated[Encoder, Inline()]
    _offset: Annotated[Array, Key("offset"), Shape("n_in", kinds="fc")]
    feedthrough: Switch = "auto"

    def check_loaded(self) -> None:
        """The encoder must read all the outputs, and a whole number of rows."""
        n_lifted = self.n_in if self._inner is None else self._inner.n_output_features_
        n_signals = n_lifted * (1 + np.iscomplexobj(self.measurement_matrix_))
        n_columns = self._encoder.scaling.n_columns
        if n_columns < n_signals:
            raise Invalid("centre", f"at least {n_signals} numbers")
        if len(self._encoder.past_mean) % n_columns:
            raise Invalid("past_mean", f"a multiple of {n_columns} numbers")

    def build(self) -> tuple[Any, int]:
        """Make the fitted ``History``, and give the size of its state with it."""
        history = History(
            self.n_past,
            self.order,
            observables=self._inner,
            feedthrough=self.feedthrough,
        )
        check_sizes(history)  # refuses sizes that a fit would refuse
        C = self.measurement_matrix_
        set_fitted_state(history, self._inner, self._encoder, C, self._offset)
        return history, C.shape[1]


@saved_part("Shorter")
@dataclass(frozen=True)
class SavedShortPast:
    """A ``ShortPastModel``, less what it shares with the main model.

    Attributes:
        length, error_ratio: As in ``ShortPastModel``.
        system, observables, operating_point, bands: Those of its model.
    """

    length: Annotated[int, POSITIVE]
    error_ratio: Annotated[float, Key("gain"), NON_NEGATIVE]
    system: SavedSystem
    observables: Annotated[Any, Scope(n_in="n_outputs", n_out="order"), OBSERVABLES]
    operating_point: Annotated[
        OperatingPoint,
        Scope(n_outputs="n_outputs", n_inputs="n_inputs", n_lifted="order"),
    ]
    bands: Bands | None

    @classmethod
    def from_model(
        cls, length: int, error_ratio: float, model: Model
    ) -> "SavedShortPast":
        """Keep the parts of a model for short pasts that are its own."""
        point, bands = model.linear.point, model.calibration.bands
        assert point is not None
        return cls(length, error_ratio, model.system, model.observables, point, bands)

    @staticmethod
    def upgrade_pickled(state: dict[str, Any]) -> dict[str, Any]:
        """Release 0.3 pickled the whole ``LinearFit``."""
        if "fitted" not in state:
            return state
        return state | {
            "system": state["fitted"].system,
            "operating_point": state["point"],
        }
