"""The public interface is what public_names.txt lists, so none changes by accident.

A release may add lines or optional arguments there, and may take none away.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import pykoopman_stable
from pykoopman_stable.core.report import FitReport
from pykoopman_stable.core.system import LinearSystem


def arguments(function):
    signature = inspect.signature(function)
    plain = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(plain)))


def members(cls):
    """What the package itself defines; scikit-learn adds the ``*_request`` names."""
    ours = [base for base in cls.__mro__ if "pykoopman_stable" in base.__module__]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for name in sorted(names):
        if not (name.startswith("_") or name.endswith("_request")):
            member = getattr(cls, name, None)
            call = arguments(member) if inspect.isfunction(member) else ""
            yield f"{cls.__name__}.{name}{call}"


def interface():
    for name in pykoopman_stable.__all__:
        public = getattr(pykoopman_stable, name)
        is_warning = inspect.isclass(public) and issubclass(public, Warning)
        yield name + ("" if is_warning else arguments(public))
        if inspect.isclass(public):
            yield from members(public)
    yield from members(LinearSystem)
    yield from members(FitReport)


def test_the_interface_is_the_listed_one():
    listed = Path(__file__).with_name("public_names.txt").read_text().splitlines()
    assert list(interface()) == listed
