"""pysindy's plain feature libraries as a part of a file, and back."""

from math import comb
from typing import Any

from ..core.errors import optional_module
from .manifest import Entry

MAX_DEGREE = 1000
_MAX_LIBRARIES = 100
_POLYNOMIAL = ("include_interaction", "interaction_only", "include_bias")
_FOURIER = ("include_sin", "include_cos")


def store_libraries(library: Any) -> list[dict[str, Any]]:
    """The settings of a library, or of each member of a sum of them."""
    pysindy, kind = optional_module("pysindy"), type(library)

    def flags(*names: str) -> dict[str, bool]:
        return {name: bool(getattr(library, name)) for name in names}

    if not getattr(library, "library_ensemble", False):
        if kind is pysindy.ConcatLibrary:
            parts = getattr(library, "libraries", None) or library.libraries_
            return [stored for part in parts for stored in store_libraries(part)]
        if kind is pysindy.IdentityLibrary:  # a class in pysindy 1 only
            return store_libraries(pysindy.PolynomialLibrary(1, include_bias=False))
        if kind is pysindy.PolynomialLibrary:
            degree = library.degree
            return [{"kind": "polynomial", "degree": degree, **flags(*_POLYNOMIAL)}]
        if kind is pysindy.FourierLibrary:
            count = library.n_frequencies
            return [{"kind": "fourier", "n_frequencies": count, **flags(*_FOURIER)}]
    raise TypeError(
        f"This {kind.__name__} may hold custom functions, and a file holds no code. "
        "Of pysindy's libraries, only the plain PolynomialLibrary, FourierLibrary "
        "and IdentityLibrary, and sums of them, can be saved."
    )


def _library(entry: Entry, n: int) -> tuple[Any, int]:
    """A library, and how many of its terms are not one of the ``n`` states."""
    pysindy = optional_module("pysindy")
    if entry["kind"].word("polynomial", "fourier") == "fourier":
        flags = {name: entry[name].of_type(bool) for name in _FOURIER}
        count = entry["n_frequencies"].integer(1)
        return pysindy.FourierLibrary(count, **flags), n * count * sum(flags.values())
    flags = {name: entry[name].of_type(bool) for name in _POLYNOMIAL}
    degree = entry["degree"].integer(0, MAX_DEGREE)
    powers = range(2, degree + 1)
    if not flags["include_interaction"]:
        count = n * len(powers)
    elif flags["interaction_only"]:
        count = sum(comb(n, power) for power in powers)
    else:
        count = sum(comb(n + power - 1, power) for power in powers)
    return pysindy.PolynomialLibrary(degree, **flags), count + flags["include_bias"]


def restore_libraries(entry: Entry, n: int) -> tuple[Any, int]:
    """The unfitted library, and the width of ``SINDyObservables`` around it."""
    members = entry.items()
    if not 1 <= len(members) <= _MAX_LIBRARIES:
        entry.refuse(f"a list of 1 to {_MAX_LIBRARIES} libraries")
    parts, counts = zip(*(_library(member, n) for member in members), strict=True)
    total = optional_module("pysindy").ConcatLibrary
    return parts[0] if len(parts) == 1 else total(list(parts)), n + sum(counts)
