"""State-space objects of other libraries."""

from typing import Any

import numpy as np

from .arrays import Array
from .errors import optional_module


def _signal_names(names: list[str] | None) -> list[str] | None:
    if not names:
        return None
    # python-control reserves the dot to separate a system from its signal.
    allowed = [name.replace(".", "_") for name in names]
    return allowed if len(set(allowed)) == len(allowed) else None


def _matrices(A: Array, B: Array, C: Array, D: Array | None) -> list[Array]:
    # Neither library can simulate every shape of system without an input.
    B = B if B.shape[1] else np.zeros((len(A), 1))
    D = np.zeros((len(C), B.shape[1])) if D is None or not D.size else D
    return [np.array(matrix) for matrix in (A, B, C, D)]


def control_system(
    A: Array, B: Array, C: Array, D: Array | None = None, **names: list[str] | None
) -> Any:
    """A continuous ``control.StateSpace``, named by states, inputs and outputs."""
    control = optional_module("control")
    if any(np.iscomplexobj(matrix) for matrix in (A, B, C)):
        raise ValueError(
            "python-control holds real systems only, and this model is complex. "
            "Use to_scipy(), or fit the real and imaginary parts as separate columns."
        )
    labels = {kind: _signal_names(given) for kind, given in names.items()}
    labels = {kind: given for kind, given in labels.items() if given}
    return control.ss(*_matrices(A, B, C, D), 0, remove_useless_states=False, **labels)


def scipy_system(A: Array, B: Array, C: Array, D: Array | None = None) -> Any:
    """A continuous ``scipy.signal.StateSpace``."""
    from scipy.signal import StateSpace  # slow to import

    return StateSpace(*_matrices(A, B, C, D))
