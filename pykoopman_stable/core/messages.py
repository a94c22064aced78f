"""What the package says to its user: warnings, import errors and ``repr`` tables."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from types import ModuleType

_LIBRARIES = ("pykoopman_stable", "pykoopman", "pysindy", "sklearn")
_quiet = ContextVar("quiet", default=False)
_postponed = ContextVar[dict[str, list[str]] | None]("postponed", default=None)
_REQUIREMENTS = {"dask": '"dask[array]"'}


class DiagnosisWarning(UserWarning):
    """The data shows what the fitted model lacks. See ``report_.findings``."""

    __module__ = "pykoopman_stable"


@contextmanager
def silenced(quiet: bool = True) -> Iterator[None]:
    """Drop the package's warnings in this thread, if ``quiet``.

    The process's warning filters are left alone, so fits in other threads still warn.
    """
    token = _quiet.set(bool(quiet) or _quiet.get())
    try:
        yield
    finally:
        _quiet.reset(token)


@contextmanager
def postponed(topic: str) -> Iterator[list[str]]:
    """Collect the warnings on a topic, for a caller who learns later if they hold."""
    messages: list[str] = []
    token = _postponed.set({topic: messages})
    try:
        yield messages
    finally:
        _postponed.reset(token)


def warn(message: str, kind: type[Warning] = UserWarning, topic: str = "") -> None:
    """Issue a warning that points at the user's own line, unless it is ``silenced``.

    Frames of this package and of the libraries that call it are skipped.
    """
    if _quiet.get():
        return
    collected = (_postponed.get() or {}).get(topic)
    if collected is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def import_optional(name: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        package = name.partition(".")[0]
        command = f"pip install {_REQUIREMENTS.get(package, package)}"
        raise ImportError(
            f"This feature needs {package}, which is not installed: {command}"
        ) from error


Rows = list[tuple[str, str]]


def text_table(title: str, rows: Rows) -> str:
    """Format pairs of a label and a text as aligned lines under a title."""
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])


def html_table(title: str, rows: Rows) -> str:
    """Format pairs of a label and a text as an HTML table, with all of them escaped."""
    left = ' style="text-align:left"'
    body = "".join(
        f"<tr><th{left}>{escape(label)}</th><td{left}>{escape(text)}</td></tr>"
        for label, text in rows
    )
    return f"<table><caption{left}><b>{escape(title)}</b></caption>{body}</table>"


def format_names(names: list[str], most: int = 8) -> str:
    """Join the first ``most`` names with commas, and say how many more there are."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
