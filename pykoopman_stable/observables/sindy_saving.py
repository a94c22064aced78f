"""The form in which a file holds ``SINDyObservables`` of pysindy's plain libraries."""

from dataclasses import dataclass, fields
from math import comb
from typing import Annotated, Any, Self

import numpy as np

from ..core.errors import optional_module
from ..core.saving.declarations import POSITIVE, Requires, Tagged, between
from .saving import MAX_DEGREE, SavedObservables, saved_observables
from .sindy import SINDyObservables

_MAX_LIBRARIES = 100


@dataclass(frozen=True)
class _PolynomialLibrary:
    degree: Annotated[int, between(0, MAX_DEGREE)]
    include_interaction: bool
    interaction_only: bool
    include_bias: bool

    def build(self) -> Any:
        return optional_module("pysindy").PolynomialLibrary(**vars(self))

    def count_terms(self, n: int) -> int:
        """How many of its terms are not one of the ``n`` states."""
        powers = range(2, self.degree + 1)
        if not self.include_interaction:
            count = n * len(powers)
        elif self.interaction_only:
            count = sum(comb(n, power) for power in powers)
        else:
            count = sum(comb(n + power - 1, power) for power in powers)
        return count + self.include_bias


@dataclass(frozen=True)
class _FourierLibrary:
    n_frequencies: Annotated[int, POSITIVE]
    include_sin: bool
    include_cos: bool

    def build(self) -> Any:
        return optional_module("pysindy").FourierLibrary(**vars(self))

    def count_terms(self, n: int) -> int:
        """How many terms it makes of ``n`` states."""
        return n * self.n_frequencies * (self.include_sin + self.include_cos)


def _settings(form: type, library: Any) -> Any:
    """A library's form: its count, and then its flags."""
    count, *flags = (getattr(library, field.name) for field in fields(form))
    return form(count, *map(bool, flags))


def _forms(library: Any) -> list[Any]:
    """The form of a library, or of each member of a sum of them."""
    pysindy, kind = optional_module("pysindy"), type(library)
    if not getattr(library, "library_ensemble", False):
        if kind is pysindy.ConcatLibrary:
            parts = getattr(library, "libraries", None) or library.libraries_
            return [form for part in parts for form in _forms(part)]
        if kind is pysindy.IdentityLibrary:  # a class in pysindy 1 only
            return _forms(pysindy.PolynomialLibrary(1, include_bias=False))
        if kind is pysindy.PolynomialLibrary:
            return [_settings(_PolynomialLibrary, library)]
        if kind is pysindy.FourierLibrary:
            return [_settings(_FourierLibrary, library)]
    raise TypeError(
        f"This {kind.__name__} may hold custom functions, and a file holds no code. "
        "Of pysindy's libraries, only the plain PolynomialLibrary, FourierLibrary "
        "and IdentityLibrary, and sums of them, can be saved."
    )


_LIBRARIES = Tagged({"polynomial": _PolynomialLibrary, "fourier": _FourierLibrary})
_FEW = Requires(
    lambda libraries: 1 <= len(libraries) <= _MAX_LIBRARIES,
    f"a list of 1 to {_MAX_LIBRARIES} libraries",
)


@saved_observables("sindy", SINDyObservables)
@dataclass(frozen=True)
class _SavedSINDy(SavedObservables):
    libraries: Annotated[list[Annotated[Any, _LIBRARIES]], _FEW]

    @classmethod
    def of(cls, observables: Any) -> Self:
        return cls(observables.measurement_matrix_, _forms(observables.library_))

    def build(self) -> tuple[Any, int]:
        parts = [form.build() for form in self.libraries]
        total = optional_module("pysindy").ConcatLibrary
        observables = SINDyObservables(parts[0] if len(parts) == 1 else total(parts))
        n_out = self.n_in + sum(form.count_terms(self.n_in) for form in self.libraries)
        if n_out == self.measurement_matrix_.shape[1]:
            # These libraries learn only the number of columns.
            n_out = observables.fit(np.ones((1, self.n_in))).n_output_features_
        return observables, n_out
