"""Pickles that outlive a move: they name public classes only.

A private part is pickled as a dictionary, by the declaration that also saves it to a
file. A part whose fields have changed since a release defines the static method
``upgrade_pickled(state)``, which turns the old fields into today's.
"""

from types import SimpleNamespace
from typing import Any

from ..defaults import Default, default, unmarked
from .declarations import PARTS, saved_fields, split_marks

# Names in released pickles, and what they are called now.
_RENAMED = {
    "Labels": "Schema",
    "labels": "schema",
    "_labels": "_schema",
    "_doubt": "_start_deviation",
}
# Parts of released pickles that have since been merged into the one that held them.
_MERGED_PARTS = ("Solution",)


def _pickled_fields(part: Any) -> dict[str, Any]:
    """Return the fields of a part by their saved keys, with inline ones flattened."""
    state: dict[str, Any] = {}
    for field in saved_fields(part.__class__):
        value = getattr(part, field.name)
        if field.inline:
            inner = _pickled_fields(value)
            state |= {field.inline.prefix + key: item for key, item in inner.items()}
        else:
            state[field.key] = _to_plain(value)
    return state


def _to_plain(value: Any) -> Any:
    """Replace each part and each ``Default`` by a dictionary, also within tuples."""
    if isinstance(value, Default):
        return {"$default": unmarked(value)}
    if type(value) is tuple:
        return tuple(map(_to_plain, value))
    for name, part in PARTS.items():
        if type(value) is part:
            return {"$kind": name, "state": _pickled_fields(value)}
    return value


def _build_part(part: type, state: dict[str, Any], prefix: str = "") -> Any:
    """Make a part from its unpickled fields. Any that are absent take their default."""
    if hasattr(part, "upgrade_pickled"):
        state = part.upgrade_pickled(state)
    values = {}
    for field in saved_fields(part):
        if field.inline:
            inner = split_marks(field.spec)[0]
            values[field.name] = _build_part(inner, state, prefix + field.inline.prefix)
            continue
        for key in (field.name, field.key):
            if prefix + key in state:
                values[field.name] = state[prefix + key]
    return part(**values)


def _from_plain(value: Any) -> Any:
    """Undo ``_to_plain``, also for the names that earlier releases wrote."""
    if type(value) is tuple:
        return tuple(map(_from_plain, value))
    if isinstance(value, dict) and "$default" in value:
        return default(value["$default"])
    if not (isinstance(value, dict) and "$kind" in value):
        return value
    name: str = value["$kind"]
    state = _unpickled_fields(value["state"])
    if name in _MERGED_PARTS:
        return SimpleNamespace(**state)
    return _build_part(PARTS[_RENAMED.get(name, name)], state)


def _unpickled_fields(state: dict[str, Any]) -> dict[str, Any]:
    """Restore each attribute of a pickled state, under its present name."""
    return {_RENAMED.get(key, key): _from_plain(value) for key, value in state.items()}


def pickled_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes as they go into a pickle."""
    return {name: _to_plain(value) for name, value in attributes.items()}


class Portable:
    """A public class whose private parts are pickled as plain dictionaries."""

    def __getstate__(self) -> dict[str, Any]:
        return pickled_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _unpickled_fields(state)
        if hasattr(self, "upgrade_pickled"):
            state = self.upgrade_pickled(state)
        vars(self).update(state)


class PublicModel(Portable):
    """A model, which shows its own table in place of scikit-learn's diagram."""

    _repr_html_: Any

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
