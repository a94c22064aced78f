"""Pickles from release 0.1 name private modules that have since moved."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# Each old module, and the one that now holds what pickles took from it.
_MOVED = {
    "adapters": "",
    "adapters.fitted": ".regression.fitted",
    "adapters.koopman": "",
    "adapters.persistence": "",
    "adapters.plots": "",
    "adapters.pod": "",
    "adapters.polynomial": "",
    "adapters.regressors": "",
    "adapters.sindy_observables": "",
    "adapters.sindy_optimizer": "",
    "adapters.tables": ".data.schema",
}


def _call_name(index: int, *arguments: str) -> str:
    return f"f{index}({','.join(arguments)})"


def _find(home: str, name: str) -> Any:
    if name == "_call_name":
        return _call_name
    # Tools probe every loaded module for special names, which must import nothing.
    if name.startswith("_"):
        raise AttributeError(name)
    name = "Schema" if name == "Labels" else name
    return getattr(importlib.import_module(__package__ + home), name)


def register() -> None:
    for old, home in _MOVED.items():
        module = sys.modules[f"{__package__}.{old}"] = ModuleType(old)
        vars(module).update(__getattr__=partial(_find, home), __path__=[])
