"""Turn declared parts into a tree of JSON values and arrays, and check them back in.

``declarations.py`` says how a part is declared. Nothing in a file chooses what code
runs: it can only pick among the parts that a declaration lists.
"""

import reprlib
from dataclasses import MISSING, dataclass, fields, is_dataclass
from math import prod
from types import NoneType, UnionType
from typing import Any, Literal, NoReturn, Union, get_args, get_origin

import numpy as np

from ..arrays import Array
from .declarations import (
    Invalid,
    Requires,
    Scope,
    Shape,
    Size,
    StoredAs,
    Tagged,
    find_mark,
    saved_fields,
    split_marks,
)


@dataclass(frozen=True)
class Entry:
    """An unchecked value from a file, with accessors that check its type.

    ``entry[key]`` goes into a dictionary. A key that is absent gives an entry of None,
    which is false.

    Attributes:
        value: A JSON value, which may hold arrays.
        path: Where it lies in the file, such as ``model.regressor.system.A``. Every
            error names it.
    """

    value: Any
    path: str

    def refuse(self, wanted: str) -> NoReturn:
        """Raise a ``ValueError`` that names this entry, and what it should be."""
        found = reprlib.repr(self.value)
        if isinstance(self.value, np.ndarray):
            found = f"an array of {self.value.dtype} with shape {self.value.shape}"
        raise ValueError(f"{self.path} must be {wanted}, not {found}.")

    def __getitem__(self, key: str) -> "Entry":
        return Entry(self.of_type(dict).get(key), f"{self.path}.{key}")

    def __bool__(self) -> bool:
        return self.value is not None

    def of_type(self, *types: type) -> Any:
        """The value, if it has exactly one of these types. A bool is no int."""
        if type(self.value) not in types:
            self.refuse("of type " + " or ".join(kind.__name__ for kind in types))
        return self.value

    def items(self, length: int | None = None) -> list["Entry"]:
        """The members of a list, which must have any ``length`` that is given."""
        values = self.of_type(list)
        if length not in (None, len(values)):
            self.refuse(f"a list of {length}")
        return [Entry(item, f"{self.path}[{i}]") for i, item in enumerate(values)]

    def word(self, *words: str) -> str:
        """The value, if it is one of these texts."""
        if self.of_type(str) not in words:
            self.refuse("one of " + ", ".join(words))
        return str(self.value)

    def integer(self) -> int:
        """A count or an index: no saved integer is negative, or overflows an int64."""
        if not 0 <= self.of_type(int) <= _MAX_INTEGER:
            self.refuse("an integer from 0 to 2^62")
        return int(self.value)

    def number(self) -> float:
        """Any float, infinite or not."""
        if type(self.of_type(int, float)) is int and abs(self.value) > _MAX_INTEGER:
            self.refuse("a number that a float can hold")
        return float(self.value)

    def array(self, shape: tuple[int | None, ...], kinds: str) -> Array:
        """A finite array of one of the dtype ``kinds``. None stands for any length."""
        array = self.value
        if not (
            isinstance(array, np.ndarray)
            and array.dtype.kind in kinds
            and array.ndim == len(shape)
            and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
            and np.isfinite(array).all()
        ):
            self.refuse(f"a finite array of shape {shape}".replace("None", "any"))
        return array


# The length of each named axis that is known so far. Decoding adds to it.
NamedSizes = dict[str, int]
# Saved integers stay well within an int64.
_MAX_INTEGER = 2**62


def _members(spec: Any) -> tuple[Any, ...]:
    """The alternatives of a union, or the type itself."""
    return get_args(spec) if get_origin(spec) in (Union, UnionType) else (spec,)


def _without_none(spec: Any) -> tuple[tuple[Any, ...], tuple[Any, ...], bool]:
    """A type's alternatives other than None, its marks, and whether None is one."""
    bare, marks = split_marks(spec)
    members = tuple(member for member in _members(bare) if member is not NoneType)
    is_optional = len(members) < len(_members(bare))
    if len(members) == 1:  # the marks may be inside, as in ``Annotated[...] | None``
        inner, inner_marks = split_marks(members[0])
        if inner_marks:
            return _members(inner), inner_marks + marks, is_optional
    return members, marks, is_optional


def encode(value: Any, spec: Any = Any) -> Any:
    """Turn a value into the tree of JSON values and arrays that a file holds.

    Args:
        spec: Its declared type. A dataclass needs none, since its fields have theirs.
    """
    if value is None:
        return None
    members, marks, _ = _without_none(spec)
    if stored := find_mark(marks, StoredAs):
        return encode(stored.store(value), stored.form)
    if isinstance(value, list | tuple):
        items = [item for item in get_args(members[0]) if item is not ...]
        return [encode(item, items[0] if len(items) == 1 else Any) for item in value]
    if not is_dataclass(value):
        return float(value) if members == (float,) else value
    tree = {}
    if tagged := find_mark(marks, Tagged):
        tree["kind"] = {cls: tag for tag, cls in tagged.parts.items()}[type(value)]
    part: type = type(value)
    for field in saved_fields(part):
        if not field.in_files:
            continue
        own = encode(getattr(value, field.name), field.spec)
        if field.inline:
            tree |= {field.inline.prefix + key: item for key, item in own.items()}
        else:
            tree[field.key] = own
    return tree


def _axis_length(axis: int | str | None, sizes: NamedSizes) -> int | None:
    """Evaluate an axis of a ``Shape``. None if it is free, or a name not yet known."""
    if not isinstance(axis, str):
        return axis
    if axis.isidentifier():
        return sizes.get(axis)
    terms = (term.split("*") for term in axis.replace(" ", "").split("+"))
    return sum(
        prod(int(factor) if factor.isdigit() else sizes[factor] for factor in term)
        for term in terms
    )


def _bind_sizes(shape: Shape, lengths: tuple[int, ...], sizes: NamedSizes) -> None:
    """Give the names among the axes the lengths that they met."""
    for axis, length in zip(shape.axes, lengths, strict=True):
        if isinstance(axis, str) and axis.isidentifier():
            sizes.setdefault(axis, length)


def _decode_array(entry: Entry, shape: Shape, sizes: NamedSizes) -> Any:
    """Check an array against its declared shape, and learn any new named sizes."""
    # Twice, since one name may stand for two axes.
    for _ in range(2):
        lengths = tuple(_axis_length(axis, sizes) for axis in shape.axes)
        _bind_sizes(shape, entry.array(lengths, shape.kinds).shape, sizes)
    return entry.value


def _decode_sequence(
    spec: Any, entry: Entry, shape: Shape | None, sizes: NamedSizes
) -> Any:
    """A list, a tuple of any length, or a tuple with a type for each place."""
    container, specs = get_origin(spec), get_args(spec)
    if container is tuple and specs[-1] is not ...:
        pairs = zip(specs, entry.items(len(specs)), strict=True)
        return tuple(_decode(own, item, sizes) for own, item in pairs)
    items = entry.items(_axis_length(shape.axes[0], sizes) if shape else None)
    if shape:
        _bind_sizes(shape, (len(items),), sizes)
    return container(_decode(specs[0], item, dict(sizes)) for item in items)


def _required_fields(part: type) -> set[str]:
    """The fields that have no default."""
    return {
        field.name
        for field in fields(part)
        if field.default is MISSING and field.default_factory is MISSING
    }


def _decode_part(part: type, entry: Entry, sizes: NamedSizes, prefix: str = "") -> Any:
    """Decode the fields of a dataclass in order, build it, and run ``check_loaded``.

    ``prefix`` comes before each key, for a part that is ``Inline`` in its parent.
    """
    values, required = {}, _required_fields(part)
    for field in saved_fields(part):
        own = entry[prefix + field.key]
        if field.inline:
            inner, marks = split_marks(field.spec)
            scope = find_mark(marks, Scope)
            own_sizes = _scoped_sizes(scope, sizes) if scope else sizes
            own_prefix = prefix + field.inline.prefix
            values[field.name] = _decode_part(inner, entry, own_sizes, own_prefix)
        elif field.in_files and (own or field.name in required):
            values[field.name] = _decode(field.spec, own, sizes)
    try:
        found = part(**values)
        if hasattr(found, "check_loaded"):
            found.check_loaded()
    except Invalid as error:
        entry[prefix + error.key].refuse(error.wanted)
    return found


def _scoped_sizes(scope: Scope, sizes: NamedSizes) -> NamedSizes:
    """Evaluate the sizes that a ``Scope`` passes on to a nested part."""
    lengths = {name: _axis_length(axis, sizes) for name, axis in scope.sizes.items()}
    return {name: length for name, length in lengths.items() if length is not None}


def _matches_json_type(spec: Any, value: Any) -> bool:
    """Whether a value is of the JSON type of ``spec``; for a part, has all its keys."""
    spec = split_marks(spec)[0]
    if is_dataclass(spec) and isinstance(spec, type):
        required = _required_fields(spec)
        keys = {
            f.key for f in saved_fields(spec) if f.name in required and not f.inline
        }
        return isinstance(value, dict) and keys <= value.keys()
    json_types = {Literal: str, tuple: list, list: list, dict: dict}
    return type(value) is json_types.get(get_origin(spec), spec)


def _decode_plain(
    spec: Any, entry: Entry, shape: Shape | None, sizes: NamedSizes
) -> Any:
    """Decode a type that is neither a union nor annotated."""
    if is_dataclass(spec) and isinstance(spec, type):
        return _decode_part(spec, entry, sizes)
    if get_origin(spec) in (list, tuple):
        return _decode_sequence(spec, entry, shape, sizes)
    if shape:
        return _decode_array(entry, shape, sizes)
    if get_origin(spec) is dict:
        item = get_args(spec)[1]
        return {key: _decode(item, entry[key], sizes) for key in entry.of_type(dict)}
    if get_origin(spec) is Literal:
        return entry.word(*get_args(spec))
    if spec is int:
        return entry.integer()
    if spec is float:
        return entry.number()
    return entry.value if spec is Any else entry.of_type(spec)


def _decode(spec: Any, entry: Entry, sizes: NamedSizes) -> Any:
    """Decode any declared type, and then apply its ``Size`` and ``Requires`` marks."""
    members, marks, is_optional = _without_none(spec)
    if is_optional and not entry:
        return None
    if scope := find_mark(marks, Scope):
        sizes = _scoped_sizes(scope, sizes)
    if stored := find_mark(marks, StoredAs):
        form = _decode(stored.form, entry, sizes)
        try:
            value = stored.build(form)
        except Invalid as error:
            (entry[error.key] if error.key else entry).refuse(error.wanted)
    elif tagged := find_mark(marks, Tagged):
        part = tagged.parts[entry["kind"].word(*tagged.parts)]
        value = _decode_part(part, entry, sizes)
    elif len(members) > 1:
        fitting = [
            member for member in members if _matches_json_type(member, entry.value)
        ]
        value = _decode((fitting or members)[0], entry, sizes)
    else:
        value = _decode_plain(members[0], entry, find_mark(marks, Shape), sizes)
    for mark in marks:
        if isinstance(mark, Size) and sizes.setdefault(mark.name, value) != value:
            entry.refuse(str(sizes[mark.name]))
        if isinstance(mark, Requires) and not mark.test(value):
            entry.refuse(mark.wanted)
    return value


def decode(spec: Any, entry: Entry, **sizes: int) -> Any:
    """Check a file's entry against a declared type, and build the value.

    Args:
        spec: A part, or any type that a part's field may have.
        sizes: The named sizes that the rest of the model has fixed.

    Raises:
        ValueError: If the entry breaks the declaration. The message gives its path.
    """
    return _decode(spec, entry, sizes)
