"""Values that remember that they are defaults, and not the caller's choice.

The default regressor's ``horizon`` and ``alpha`` follow the observables when
``set_params`` changes those. The same numbers, passed by the caller, stay.
"""

from typing import Any


class Default:
    """Marks a number or a text. The mark survives copies and pickles."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return default, (unmarked(self),)


_MARKED = {kind: type("Default", (Default, kind), {}) for kind in (int, float, str)}


def default(value: Any) -> Any:
    """An equal value of the same type, which is also a ``Default``."""
    return _MARKED[type(value)](value)


# Pickles find it under a name that will not move.
default.__module__, default.__qualname__ = "pykoopman_stable", "_default"


def unmarked(value: Any) -> Any:
    """The plain value of a ``Default``; anything else as it is."""
    return type(value).__bases__[1](value) if isinstance(value, Default) else value
