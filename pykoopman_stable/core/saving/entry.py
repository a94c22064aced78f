"""Typed access to what a file claims, with errors that name the entry."""

import reprlib
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Entry:
    """One untrusted value, and where it lies in the manifest."""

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
        if not 0 <= self.of_type(int) <= 2**62:
            self.refuse("an integer from 0 to 2^62")
        return int(self.value)

    def number(self) -> float:
        """Any float, infinite or not."""
        if type(self.of_type(int, float)) is int and abs(self.value) > 2**62:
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
