"""Serve the private module paths that released pickles and programs name.

A pickle finds a class by its module and its name, so a move would break it. Each old
module is registered as a stand-in that forwards to the present one. None of this is
needed to read the rest of the package.
"""

import importlib
import sys
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

# Each old module, and the one that now holds what was taken from it; "" for a public
# name. A package comes before its modules.
_MOVED = {
    "adapters": "",
    "adapters.fitted": ".core.linear",
    "adapters.koopman": "",
    "adapters.persistence": "",
    "adapters.plots": "",
    "adapters.pod": "",
    "adapters.polynomial": "",
    "adapters.regressors": "",
    "adapters.sindy_observables": "",
    "adapters.sindy_optimizer": "",
    "adapters.tables": ".core.schema",
    "backend": "",
    "backend.solve": "",
    "data": "",
    "data.compression": ".core.summary",
    "data.runs": ".core.runs",
    "data.stream": ".core.summary",
    "model": "",
    "model.report": ".core.report",
    "model.system": ".core.system",
}


def _call_name(index: int, *arguments: str) -> str:
    """Name a term of a pysindy ``CustomLibrary``. Released pickles refer to this."""
    return f"f{index}({','.join(arguments)})"


def _find(home: str, name: str) -> Any:
    """Look up a name of an old module in ``home``, under its present name."""
    if name == "_call_name":
        return _call_name
    # Tools probe every loaded module for special names, which must import nothing.
    if name.startswith("_"):
        raise AttributeError(name)
    if name == "Solution":  # LinearFit has taken over its fields
        return SimpleNamespace
    name = {"Labels": "Schema", "Fitted": "LinearFit"}.get(name, name)
    return getattr(importlib.import_module(__package__ + home), name)


def register() -> None:
    """Make each old module importable. It loads its new home at the first use."""
    for old, home in _MOVED.items():
        path = f"{__package__}.{old}"
        module = sys.modules[path] = ModuleType(path)
        vars(module).update(__getattr__=partial(_find, home), __path__=[])
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, module)
