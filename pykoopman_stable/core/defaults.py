"""Values that remember that they are defaults, and not the caller's choice.

The default regressor's ``horizon`` and ``alpha`` follow the observables when
``set_params`` changes those. The same numbers, passed by the caller, stay.
"""

from typing import Any


class Default:
    """The base of subclasses of int, float and str whose values are defaults.

    The mark survives copies and pickles.
    """

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return default, (unmarked(self),)


_MARKED = {kind: type("Default", (Default, kind), {}) for kind in (int, float, str)}


def default(value: Any) -> Any:
    """Return a value that equals ``value``, and is also an instance of ``Default``."""
    return _MARKED[type(value)](value)


# Pickles find it under a name that will not move.
default.__module__, default.__qualname__ = "pykoopman_stable", "_default"


def unmarked(value: Any) -> Any:
    """Return the plain value of a ``Default``, and anything else as it is."""
    return type(value).__bases__[1](value) if isinstance(value, Default) else value
