"""What the public models share: their display, and pickles that outlive a move."""

from dataclasses import fields
from typing import Any

from ..backend.solve import Solution
from ..data.compression import Summary
from ..data.runs import Labels, Run
from ..data.stream import Stream
from .fitted import Fitted

# The keys are in users' pickles, so they stay when a class is renamed.
_KINDS = {k.__name__: k for k in (Fitted, Labels, Run, Solution, Stream, Summary)}


def _plain(value: Any) -> Any:
    if type(value) not in _KINDS.values():
        return value
    state = {part.name: _plain(getattr(value, part.name)) for part in fields(value)}
    return {"$kind": type(value).__name__, "state": state}


def _revived(value: Any) -> Any:
    if not (isinstance(value, dict) and "$kind" in value):
        return value
    return _KINDS[value["$kind"]](**{k: _revived(v) for k, v in value["state"].items()})


class Public:
    """Pickles its private parts as plain dictionaries."""

    _repr_html_: Any

    def __getstate__(self) -> dict[str, Any]:
        return {name: _plain(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _revived(value) for name, value in state.items()})

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
