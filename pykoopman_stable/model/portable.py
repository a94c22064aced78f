"""What the public classes share: their display, and pickles that outlive a move."""

from dataclasses import fields
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)
_KINDS: dict[str, type] = {}


def portable(kind: Kind) -> Kind:
    """Mark a private dataclass that a public object holds. Pickles keep its name."""
    _KINDS[kind.__name__] = kind
    return kind


def _plain(value: Any) -> Any:
    if type(value) not in _KINDS.values():
        return value
    state = {part.name: _plain(getattr(value, part.name)) for part in fields(value)}
    return {"$kind": type(value).__name__, "state": state}


def _revived(value: Any) -> Any:
    if not (isinstance(value, dict) and "$kind" in value):
        return value
    return _KINDS[value["$kind"]](**{k: _revived(v) for k, v in value["state"].items()})


class Portable:
    """Pickles its private parts as plain dictionaries."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _plain(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _revived(value) for name, value in state.items()})


class Public(Portable):
    """A model, which shows its own table in place of scikit-learn's diagram."""

    _repr_html_: Any

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
