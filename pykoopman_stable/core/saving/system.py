"""The form in which a file holds a ``LinearSystem``."""

from dataclasses import dataclass, fields
from typing import Annotated, Literal

import numpy as np

from ..arrays import Array, adjoint
from ..lowrank import MAX_ORDER
from ..system import (
    LinearSystem,
    build_system,
    get_certificate,
    in_basis,
    with_physical_laws,
)
from .declarations import NON_NEGATIVE, POSITIVE, Invalid, Requires, Shape, StoredAs

_WITHIN_LIMIT = Requires(
    lambda A: 1 <= len(A) <= MAX_ORDER, f"of an order from 1 to {MAX_ORDER}"
)
# The exponential is taken of a square matrix with a row for each input.
_FEW_INPUTS = Requires(
    lambda B: B.shape[1] <= MAX_ORDER, f"for at most {MAX_ORDER} inputs"
)
_Square = Annotated[Array, Shape("order", "order", kinds="fc")]


@dataclass(frozen=True)
class _SavedSystem:
    """What defines a system. Its factors and its spectrum are derived again."""

    A: Annotated[_Square, _WITHIN_LIMIT]
    B: Annotated[Array, Shape("order", "n_inputs", kinds="fc"), _FEW_INPUTS]
    basis: _Square
    dt: Annotated[float, POSITIVE]
    decay_rate: Annotated[float, NON_NEGATIVE]
    input_hold: Literal["zoh", "linear"]
    n_flips: int = 0
    n_conserved: int = 0
    energy: _Square | None = None
    most_damping: float = np.inf

    @classmethod
    def of(cls, system: LinearSystem) -> "_SavedSystem":
        """Pick the defining fields of a system and of its certificate."""
        known = vars(system) | get_certificate(system)._asdict()
        return cls(**{field.name: known[field.name] for field in fields(cls)})

    def check_loaded(self) -> None:
        for name in ("n_flips", "n_conserved"):
            if getattr(self, name) > len(self.A):
                raise Invalid(name, f"from 0 to {len(self.A)}")

    def build(self) -> LinearSystem:
        """Derive the system. ``require_certified`` checks its stability later."""
        system = build_system(
            self.A,
            self.B,
            self.basis,
            self.dt,
            self.decay_rate,
            self.input_hold,
            self.n_flips,
        )
        if not all(np.isfinite(part * self.dt).all() for part in in_basis(system)):
            raise ValueError("The stored system overflows within one step.")
        return with_physical_laws(
            system,
            n_conserved=self.n_conserved,
            energy=self.energy,
            most_damping=self.most_damping,
        )


def _is_orthonormal(ur: Array, tolerance: float = 1e-6) -> bool:
    return bool(abs(adjoint(ur) @ ur - np.eye(ur.shape[1])).max() < tolerance)


SavedSystem = Annotated[
    LinearSystem, StoredAs(_SavedSystem, _SavedSystem.of, _SavedSystem.build)
]
# None stands for the identity. Any ``ur`` but an orthonormal one would let repeated
# predictions grow, whatever ``A`` is.
SavedBasis = Annotated[
    Array | None,
    Shape(None, "order", kinds="fc"),
    Requires(_is_orthonormal, "orthonormal"),
]


def require_certified(system: LinearSystem) -> None:
    """Refuse a loaded system whose certificate fails."""
    if not system.verify():
        raise ValueError(
            "The stability certificate does not hold for the stored matrices."
        )
