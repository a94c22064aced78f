"""Warnings and errors whose wording several places share."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

_LIBRARIES = ("pykoopman_stable", "pykoopman", "pysindy", "sklearn")
_quiet = ContextVar("quiet", default=False)
_REQUIREMENTS = {"dask": '"dask[array]"'}


class DiagnosisWarning(UserWarning):
    """The data shows what the fitted model lacks. See ``report_.findings``."""

    __module__ = "pykoopman_stable"


@contextmanager
def silenced(quiet: bool = True) -> Iterator[None]:
    """Drop this thread's warnings. The process's filters are left alone."""
    token = _quiet.set(bool(quiet) or _quiet.get())
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(message: str, kind: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line."""
    if _quiet.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def optional_module(name: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        package = name.partition(".")[0]
        command = f"pip install {_REQUIREMENTS.get(package, package)}"
        raise ImportError(
            f"This feature needs {package}, which is not installed: {command}"
        ) from error
