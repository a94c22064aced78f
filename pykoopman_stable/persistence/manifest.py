"""Typed access to what a file claims, with errors that name the entry."""

import reprlib
import sys
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..core.arrays import Array


@dataclass(frozen=True)
class Entry:
    """One untrusted value, and where it lies in the manifest."""

    value: Any
    path: str

    def refuse(self, wanted: str) -> NoReturn:
        found = reprlib.repr(self.value)
        if isinstance(self.value, np.ndarray):
            found = f"an array of {self.value.dtype} with shape {self.value.shape}"
        raise ValueError(f"{self.path} must be {wanted}, not {found}.")

    def __getitem__(self, key: str) -> "Entry":
        return Entry(self.of_type(dict).get(key), f"{self.path}.{key}")

    def __bool__(self) -> bool:
        return self.value is not None

    def of_type(self, *types: type) -> Any:
        if type(self.value) not in types:
            self.refuse("of type " + " or ".join(kind.__name__ for kind in types))
        return self.value

    def items(self, length: int | None = None) -> list["Entry"]:
        values = self.of_type(list)
        if length not in (None, len(values)):
            self.refuse(f"a list of {length}")
        return [Entry(item, f"{self.path}[{i}]") for i, item in enumerate(values)]

    def tuples(self, length: int) -> list[list["Entry"]]:
        """The rows of a list of lists, which an earlier format may lack."""
        return [row.items(length) for row in self.items()] if self else []

    def word(self, *words: str) -> str:
        if self.of_type(str) not in words:
            self.refuse("one of " + ", ".join(words))
        return str(self.value)

    def switch(self) -> bool | str:
        """True, False or "auto", which an earlier format means by lacking it."""
        if not self:
            return "auto"
        return self.word("auto") if type(self.value) is str else self.of_type(bool)

    def integer(self, least: int = 0, most: int = 2**62) -> int:
        if not least <= self.of_type(int) <= most:
            self.refuse(f"from {least} to {most}" if least < most else str(most))
        return int(self.value)

    def number(self) -> float:
        """Any float, infinite or not."""
        if type(self.of_type(int, float)) is int:
            self.integer(-(2**62))
        return float(self.value)

    def size(self, *, zero: bool = False) -> float:
        """A finite number above zero, or from zero."""
        if not (0 if zero else sys.float_info.min) <= self.number() < np.inf:
            self.refuse("a finite number " + ("from 0" if zero else "above 0"))
        return self.number()

    def array(self, *shape: int | None, kinds: str = "fc") -> Array:
        """A finite array; None stands for any length."""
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

    def positive(self, length: int) -> Array:
        if not ((values := self.array(length, kinds="f")) > 0).all():
            self.refuse("positive")
        return values

    def names(self, length: int) -> list[str] | None:
        return [name.of_type(str) for name in self.items(length)] if self else None
