"""The forms in which a file holds fitted observables.

Observables are the host's classes, so each has a dataclass that declares which of its
attributes are saved. ``n_in`` and ``n_out`` are its numbers of columns. Each declared
count is held against the shape of a stored array before anything is built from it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from math import comb
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pykoopman import observables as host
from pykoopman.observables._base import ConcatObservables

from ..core.arrays import Array
from ..core.messages import import_optional
from ..core.saving.codec import Entry, decode, encode
from ..core.saving.declarations import (
    NON_NEGATIVE,
    NOT_EMPTY,
    POSITIVE,
    Invalid,
    Key,
    Number,
    Requires,
    Scope,
    Shape,
    StoredAs,
    Tagged,
    between,
)
from .dictionaries import first_kept_columns, fit_identity, get_lag, is_identity
from .pod import POD
from .polynomial import Polynomial, count_monomials
from .sindy import SINDyObservables

# Counting the monomials of a higher degree would let a small file stall the loader.
MAX_DEGREE = 1000
_FORMS_BY_TAG: dict[str, type] = {}
_FORMS_BY_CLASS: dict[type, type] = {}
FormClass = TypeVar("FormClass", bound=type)


def saved_observables(tag: str, *classes: type) -> Callable[[FormClass], FormClass]:
    """Register a dataclass as the saved form of observables of these classes.

    Subclasses of them are not covered, since a subclass may compute anything.

    Args:
        tag: The value of the entry ``"kind"`` that names this form in a file.
    """

    def register(form: FormClass) -> FormClass:
        _FORMS_BY_TAG[tag] = form
        _FORMS_BY_CLASS.update(dict.fromkeys(classes, form))
        return form

    return register


@dataclass(frozen=True)
class SavedObservables(ABC):
    """The base of the saved forms. Each field is named after the attribute it saves."""

    measurement_matrix_: Annotated[
        Array,
        Key("measurement"),
        Shape("n_in", "n_out", kinds="fc"),
        Requires(np.size, "at least 1 by 1"),
    ]

    @classmethod
    def of(cls, observables: Any) -> Self:
        """Pick the declared attributes of fitted observables."""
        return cls(*(getattr(observables, field.name) for field in fields(cls)))

    @property
    def n_in(self) -> int:
        """The number of columns that the observables take."""
        return len(self.measurement_matrix_)

    @abstractmethod
    def build(self) -> tuple[Any, int]:
        """Construct the observables, and give the ``n_out`` that their arguments imply.

        The caller checks that number against the measurement matrix, and sets the
        attributes that all observables share.
        """


def _to_form(observables: Any) -> Any:
    """Convert fitted observables to their saved form, or refuse custom ones."""
    form: Any = _FORMS_BY_CLASS.get(type(observables))
    if form is None:
        raise TypeError(
            f"{type(observables).__name__} holds custom functions, and a file holds no "
            "code. Use built-in observables, or save the regressor alone and apply "
            "the observables yourself."
        )
    return form.of(observables)


def _from_form(form: SavedObservables) -> Any:
    """Build fitted observables from a saved form whose sizes must agree."""
    observables, n_out = form.build()
    measurement = form.measurement_matrix_
    if n_out != measurement.shape[1]:
        raise Invalid("", f"of sizes that match its measurement, {measurement.shape}")
    observables.measurement_matrix_ = measurement
    observables.n_input_features_, observables.n_output_features_ = measurement.shape
    if not hasattr(observables, "n_consumed_samples"):
        observables.n_consumed_samples = 0
    return observables


# Marks a field that holds any fitted observables.
OBSERVABLES = StoredAs(Annotated[Any, Tagged(_FORMS_BY_TAG)], _to_form, _from_form)
# Observables that are applied first, to the same columns.
InnerObservables = Annotated[
    Any | None, Key("observables"), Scope(n_in="n_in"), OBSERVABLES
]


def encode_observables(observables: Any) -> Any:
    """Encode a model's observables. ``Identity`` is None, since its matrix is n x n."""
    if is_identity(observables):
        return None
    return encode(observables, Annotated[Any, OBSERVABLES])


def decode_observables(entry: Entry, n_lifted: int) -> Any:
    """Decode fitted observables, which must give ``n_lifted`` lifted states."""
    if not entry:
        return fit_identity(host.Identity(), n_lifted)
    return decode(Annotated[Any, OBSERVABLES], entry, n_out=n_lifted)


@saved_observables("identity", host.Identity)
@dataclass(frozen=True)
class _SavedIdentity(SavedObservables):
    """The host's ``Identity``, within other observables."""

    def build(self) -> tuple[Any, int]:
        return host.Identity(), self.n_in


@saved_observables("time_delay", host.TimeDelay)
@dataclass(frozen=True)
class _SavedTimeDelay(SavedObservables):
    """The host's ``TimeDelay``: the state, and ``n_delays`` earlier copies of it."""

    delay: int
    n_delays: int

    def build(self) -> tuple[Any, int]:
        n_out = self.n_in * (self.n_delays + 1)
        return host.TimeDelay(self.delay, self.n_delays), n_out


@saved_observables("polynomial", Polynomial, host.Polynomial)
@dataclass(frozen=True)
class _SavedPolynomial(SavedObservables):
    """Either ``Polynomial``. Both load as this package's, which always works."""

    degree: Annotated[int, between(1, MAX_DEGREE)]
    interaction_only: bool | int
    include_bias: bool | int
    order: Literal["C", "F"]

    def build(self) -> tuple[Any, int]:
        polynomial = Polynomial(
            self.degree,
            bool(self.interaction_only),
            bool(self.include_bias),
            self.order,
        )
        polynomial.n_features_in_ = self.n_in
        return polynomial, count_monomials(polynomial, self.n_in)


@saved_observables("radial_basis", host.RadialBasisFunction)
@dataclass(frozen=True)
class _SavedRadialBasis(SavedObservables):
    """The host's ``RadialBasisFunction``, with its centres in columns."""

    rbf_type: Literal["gauss", "thinplate", "invquad", "invmultquad", "polyharmonic"]
    centers: Annotated[Array, Shape("n_in", None, kinds="fc")]
    kernel_width: Annotated[float, NON_NEGATIVE]
    polyharmonic_coeff: Annotated[float, NON_NEGATIVE]
    include_state: bool

    def build(self) -> tuple[Any, int]:
        n_centers = self.centers.shape[1]
        basis = host.RadialBasisFunction(
            self.rbf_type,
            n_centers,
            self.centers,
            self.kernel_width,
            self.polyharmonic_coeff,
            self.include_state,
        )
        return basis, n_centers + self.n_in * self.include_state


@saved_observables("random_fourier", host.RandomFourierFeatures)
@dataclass(frozen=True)
class _SavedRandomFourier(SavedObservables):
    """The host's ``RandomFourierFeatures``, with the frequencies that it drew."""

    w: Annotated[Array, Key("frequencies"), Shape("n_in", None, kinds="fc")]
    include_state: Annotated[Any, StoredAs(bool, bool, bool)]
    gamma: Annotated[float, NON_NEGATIVE]
    random_state: int | None

    def build(self) -> tuple[Any, int]:
        features = host.RandomFourierFeatures(
            self.include_state, self.gamma, self.w.shape[1], self.random_state
        )
        features.w = self.w
        return features, 2 * features.D + self.n_in * self.include_state


@saved_observables("sum", ConcatObservables)
@dataclass(frozen=True)
class _SavedSum(SavedObservables):
    """A sum of observables, each of which is applied to the same columns."""

    observables_list_: Annotated[
        list[Annotated[Any, Scope(n_in="n_in"), OBSERVABLES]], Key("parts"), NOT_EMPTY
    ]

    def build(self) -> tuple[Any, int]:
        parts = self.observables_list_
        total = ConcatObservables(parts)
        total.n_consumed_samples = max(map(get_lag, parts))
        widths = [part.n_output_features_ for part in parts]
        return total, sum(widths) - sum(first_kept_columns(parts))


@saved_observables("pod", POD)
@dataclass(frozen=True)
class _SavedPOD(SavedObservables):
    """A ``POD``, with any dictionary that is applied to its coefficients."""

    svd_rank: Number
    modes_: Annotated[Array, Key("modes"), Shape("n_in", "n_modes", kinds="fc")]
    mean_: Annotated[Array | None, Key("mean"), Shape("n_in", kinds="fc")]
    singular_values_: Annotated[Array, Key("singular_values"), Shape(None)]
    retained_energy_: Annotated[float, Key("retained_energy")]
    projection_error_: Annotated[float, Key("projection_error")]
    _inner: Annotated[
        Any | None, Key("observables"), Scope(n_in="n_modes"), OBSERVABLES
    ]

    def build(self) -> tuple[Any, int]:
        inner = self._inner
        pod: Any = POD(self.svd_rank, observables=inner)
        vars(pod).update(vars(self), n_consumed_samples=get_lag(inner))
        return pod, self.modes_.shape[1] if inner is None else inner.n_output_features_


_MAX_LIBRARIES = 100


@dataclass(frozen=True)
class _PolynomialLibrary:
    """The arguments of pysindy's ``PolynomialLibrary``."""

    degree: Annotated[int, between(0, MAX_DEGREE)]
    include_interaction: bool
    interaction_only: bool
    include_bias: bool

    def build(self) -> Any:
        return import_optional("pysindy").PolynomialLibrary(**vars(self))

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
    """The arguments of pysindy's ``FourierLibrary``."""

    n_frequencies: Annotated[int, POSITIVE]
    include_sin: bool
    include_cos: bool

    def build(self) -> Any:
        return import_optional("pysindy").FourierLibrary(**vars(self))

    def count_terms(self, n: int) -> int:
        """How many terms it makes of ``n`` states."""
        return n * self.n_frequencies * (self.include_sin + self.include_cos)


def _library_form(form: type, library: Any) -> Any:
    """Copy a library's arguments into ``form``, whose fields are an int and bools."""
    count, *flags = (getattr(library, field.name) for field in fields(form))
    return form(count, *map(bool, flags))


def _library_forms(library: Any) -> list[Any]:
    """List the form of a library, or of each member of a sum of libraries."""
    pysindy, kind = import_optional("pysindy"), type(library)
    if not getattr(library, "library_ensemble", False):
        if kind is pysindy.ConcatLibrary:
            parts = getattr(library, "libraries", None) or library.libraries_
            return [form for part in parts for form in _library_forms(part)]
        if kind is pysindy.IdentityLibrary:  # a class in pysindy 1 only
            return _library_forms(pysindy.PolynomialLibrary(1, include_bias=False))
        if kind is pysindy.PolynomialLibrary:
            return [_library_form(_PolynomialLibrary, library)]
        if kind is pysindy.FourierLibrary:
            return [_library_form(_FourierLibrary, library)]
    raise TypeError(
        f"This {kind.__name__} may hold custom functions, and a file holds no code. "
        "Of pysindy's libraries, only the plain PolynomialLibrary, FourierLibrary "
        "and IdentityLibrary, and sums of them, can be saved."
    )


_LIBRARIES = Tagged({"polynomial": _PolynomialLibrary, "fourier": _FourierLibrary})
_LIBRARY_COUNT = Requires(
    lambda libraries: 1 <= len(libraries) <= _MAX_LIBRARIES,
    f"a list of 1 to {_MAX_LIBRARIES} libraries",
)


@saved_observables("sindy", SINDyObservables)
@dataclass(frozen=True)
class _SavedSINDy(SavedObservables):
    """``SINDyObservables`` of a sum of pysindy's plain libraries."""

    libraries: Annotated[list[Annotated[Any, _LIBRARIES]], _LIBRARY_COUNT]

    @classmethod
    def of(cls, observables: Any) -> Self:
        return cls(
            observables.measurement_matrix_, _library_forms(observables.library_)
        )

    def build(self) -> tuple[Any, int]:
        """Refit the libraries, but only if they have as many terms as the file says."""
        parts = [form.build() for form in self.libraries]
        total = import_optional("pysindy").ConcatLibrary
        observables = SINDyObservables(parts[0] if len(parts) == 1 else total(parts))
        n_out = self.n_in + sum(form.count_terms(self.n_in) for form in self.libraries)
        if n_out == self.measurement_matrix_.shape[1]:
            # These libraries learn only the number of columns.
            n_out = observables.fit(np.ones((1, self.n_in))).n_output_features_
        return observables, n_out
