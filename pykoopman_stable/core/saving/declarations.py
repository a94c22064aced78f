"""How a dataclass declares what is saved of it, and what a loaded one must satisfy.

A field's type says how it is stored. Marks in ``Annotated`` add the rest::

    @saved_part("Example")
    @dataclass(frozen=True)
    class Example:
        weights: Annotated[Array, Shape("n_outputs", "n_terms")]
        level: Annotated[Array, Shape("n_terms + 1")]
        gain: Annotated[float, POSITIVE] = 1.0

A field with a default may be absent, as it is from the files of earlier releases. For
a rule between fields, a part defines ``check_loaded(self)``, which raises ``Invalid``.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypeVar,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

Class = TypeVar("Class", bound=type)
# The parts by their names in pickles. A public class imports all those that it holds.
PARTS: dict[str, type] = {}


def saved_part(name: str) -> Callable[[Class], Class]:
    """Register a dataclass under the name that pickles know it by.

    The class can then be renamed or moved, as long as this name stays.
    """

    def register(part: Class) -> Class:
        if PARTS.setdefault(name, part).__qualname__ != part.__qualname__:
            raise TypeError(f"Two saved parts are called {name}.")
        PARTS[name] = part
        return part

    return register


class Shape:
    """A finite array, or a list, with these axes.

    An axis is a number, None for any length, or a sum of products of named sizes, such
    as ``"2 * order + 1"``. A lone name that is not yet known takes the length that it
    meets first, for all later fields. Only a ``Scope`` or a list keeps it in.

    Args:
        kinds: The dtypes allowed: ``"f"`` for real, ``"c"`` complex, ``"b"`` bool.
    """

    def __init__(self, *axes: int | str | None, kinds: str = "f") -> None:
        self.axes, self.kinds = axes, kinds


@dataclass(frozen=True)
class Size:
    """An integer that is the named size, or that sets it if it is not yet known."""

    name: str


class Scope:
    """A nested part sees only these sizes, each given in terms of the outer ones."""

    def __init__(self, **sizes: str) -> None:
        self.sizes = sizes


@dataclass(frozen=True)
class Requires:
    """A test of the loaded value. The error says that it "must be ``wanted``"."""

    test: Callable[[Any], Any]
    wanted: str


@dataclass(frozen=True)
class Key:
    """The name under which a field is saved, if that is not its own."""

    name: str


@dataclass(frozen=True)
class Inline:
    """A nested part's fields are saved among its parent's, after this prefix."""

    prefix: str = ""


@dataclass(frozen=True)
class StoredAs:
    """A file holds ``store(value)``, of the type ``form``. ``build`` undoes that."""

    form: Any
    store: Callable[[Any], Any]
    build: Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Tagged:
    """One of several parts, told apart in a file by an entry ``"kind"``."""

    parts: dict[str, type]


class NotInFiles:
    """Files leave the field out, and it loads as its default."""


class Invalid(ValueError):
    """Raised by ``check_loaded``: the entry ``key`` must be ``wanted``."""

    def __init__(self, key: str, wanted: str) -> None:
        super().__init__(f"{key} must be {wanted}.")
        self.key, self.wanted = key, wanted


def between(least: int, most: int) -> Requires:
    """Require a number from ``least`` to ``most``."""
    return Requires(lambda value: least <= value <= most, f"from {least} to {most}")


def one_of(*words: str) -> Requires:
    """Require one of these texts, of a field that is typed as any text."""
    return Requires(words.__contains__, "one of " + ", ".join(words))


POSITIVE = Requires(
    lambda value: np.all((value >= sys.float_info.min) & (value < np.inf)),
    "positive and finite",
)
NON_NEGATIVE = Requires(
    lambda value: np.all((value >= 0) & (value < np.inf)), "non-negative and finite"
)
NOT_EMPTY = Requires(len, "of length 1 or more")
# An argument that keeps its type and its sign. A saved ``int`` is never negative.
Number = Annotated[Any, Requires(lambda value: type(value) in (int, float), "a number")]
Switch = bool | Literal["auto"]


class SavedField(NamedTuple):
    """The declaration of one field of a part.

    Attributes:
        name: The attribute.
        key: Its name in files and pickles.
        spec: Its type, with the ``Annotated`` marks.
        inline: Its ``Inline`` mark, if it has one.
        in_files: False if it is marked ``NotInFiles``. Pickles hold it even so.
    """

    name: str
    key: str
    spec: Any
    inline: Inline | None
    in_files: bool


def split_marks(spec: Any) -> tuple[Any, tuple[Any, ...]]:
    """A type without its ``Annotated`` marks, and those marks."""
    if get_origin(spec) is Annotated:
        return get_args(spec)[0], get_args(spec)[1:]
    return spec, ()


def find_mark(marks: tuple[Any, ...], kind: type) -> Any:
    """The first of the marks that is of this kind, or None."""
    return next((mark for mark in marks if isinstance(mark, kind)), None)


@cache
def saved_fields(part: type) -> tuple[SavedField, ...]:
    """Read the declarations of a dataclass, in the order of its fields."""
    # A public class may claim another module, so nothing is looked up in that.
    hints, found = get_type_hints(part, {}, include_extras=True), []
    for field in fields(part):
        marks = split_marks(hints[field.name])[1]
        key, inline = find_mark(marks, Key) or Key(field.name), find_mark(marks, Inline)
        in_files = NotInFiles not in marks
        found.append(
            SavedField(field.name, key.name, hints[field.name], inline, in_files)
        )
    return tuple(found)
