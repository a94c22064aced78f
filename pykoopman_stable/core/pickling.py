"""What the public classes share: their display, and pickles that outlive a move."""

from dataclasses import fields
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)
_KINDS: dict[str, type] = {}
# Names in released pickles, and what they are called now.
_RENAMED = {
    "Labels": "Schema",
    "labels": "schema",
    "_labels": "_schema",
    "_doubt": "_start_deviation",
}


class Default:
    """Marks the value of an argument that the caller did not choose."""


_MARKED = {kind: type("Default", (Default, kind), {}) for kind in (int, float, str)}


def default(value: Any) -> Any:
    """Mark a number or a text as a default. The mark survives copies and pickles."""
    return _MARKED[type(value)](value)


def unmarked(value: Any) -> Any:
    return type(value).__bases__[1](value) if isinstance(value, Default) else value


def portable(kind: Kind) -> Kind:
    """Mark a private dataclass that a public object holds. Pickles keep its name."""
    _KINDS[kind.__name__] = kind
    return kind


def _plain(value: Any) -> Any:
    if isinstance(value, Default):
        return {"$default": unmarked(value)}
    if type(value) is tuple:
        return tuple(map(_plain, value))
    if type(value) not in _KINDS.values():
        return value
    state = {part.name: _plain(getattr(value, part.name)) for part in fields(value)}
    return {"$kind": type(value).__name__, "state": state}


def _revived(state: dict[str, Any]) -> dict[str, Any]:
    def value(plain: Any) -> Any:
        if isinstance(plain, dict) and "$default" in plain:
            return default(plain["$default"])
        if isinstance(plain, dict) and "$kind" in plain:
            name: str = plain["$kind"]
            return _KINDS[_RENAMED.get(name, name)](**_revived(plain["state"]))
        return tuple(map(value, plain)) if type(plain) is tuple else plain

    return {_RENAMED.get(name, name): value(plain) for name, plain in state.items()}


class Portable:
    """Pickles its private parts as plain dictionaries."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _plain(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_revived(state))


class Public(Portable):
    """A model, which shows its own table in place of scikit-learn's diagram."""

    _repr_html_: Any

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
