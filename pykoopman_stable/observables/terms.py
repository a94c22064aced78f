"""Fitted observables, written out as expressions in the states that they lift."""

from functools import singledispatch
from typing import Any, NamedTuple

from pykoopman import observables as host
from pykoopman.observables._base import ConcatObservables

from ..core.arrays import Array
from ..core.equations import (
    FUNCTION,
    STATE,
    UNITY,
    Expression,
    Factor,
    multiply,
    variables,
)
from .dictionaries import first_kept_columns, lifted_names
from .pod import POD, inner_dictionary
from .polynomial import polynomial_factors


class Expansion(NamedTuple):
    """What each of N features is, in terms of d variables.

    Attributes:
        names: The variables: the measured states, or the coefficients of ``pod``.
        features: An expression for each feature. It is empty for a kernel's Gaussians,
            which are too many to read.
        pod: The ``POD`` that is applied first, if any.
        typical: If there are such Gaussians, rows of all the features at states from
            the data, shape (k, N).
    """

    names: list[str]
    features: list[Expression]
    pod: POD | None = None
    typical: Array | None = None


def delayed_variables(names: list[str], age: int) -> list[Expression]:
    """The states as they were ``age`` rows ago, named as in ``"x0[k-2]"``."""
    suffix, first = f"[k-{age}]" if age else "", age * len(names)
    return [
        {(Factor((STATE, first + k), name + suffix),): 1.0}
        for k, name in enumerate(names)
    ]


@singledispatch
def expand_features(observables: Any, names: list[str]) -> Expansion:
    """Write out fitted observables, or None, for states with these ``names``.

    A class whose features are polynomials registers its own expansion. Those of any
    other keep the names that it gives them.
    """
    states = dict(zip(names, variables(names, STATE), strict=True))
    if observables is None or type(observables) is host.Identity:
        return Expansion(names, variables(names, STATE))
    known = {"1": UNITY} | {f"{name}(t)": states[name] for name in names} | states
    own = lifted_names(observables, names)
    functions = variables([name.replace("(t)", "") for name in own], FUNCTION)
    return Expansion(
        names, [known.get(*pair) for pair in zip(own, functions, strict=True)]
    )


@expand_features.register
def _(observables: host.Polynomial, names: list[str]) -> Expansion:
    factors = [UNITY, *variables(names, STATE)]
    places = polynomial_factors(observables)
    return Expansion(names, [multiply(*(factors[k] for k in row)) for row in places])


@expand_features.register
def _(observables: host.TimeDelay, names: list[str]) -> Expansion:
    ages = [k * observables.delay for k in range(observables.n_delays + 1)]
    return Expansion(names, [x for age in ages for x in delayed_variables(names, age)])


@expand_features.register
def _(observables: ConcatObservables, names: list[str]) -> Expansion:
    parts, features = observables.observables_list_, []
    for part, first in zip(parts, first_kept_columns(parts), strict=True):
        inner = expand_features(part, names)
        if inner.pod is not None or inner.typical is not None:
            inner = expand_features.dispatch(object)(part, names)
        features += inner.features[first:]
    return Expansion(names, features)


@expand_features.register
def _(observables: POD, names: list[str]) -> Expansion:
    modes = [f"pod{k}" for k in range(observables.modes_.shape[1])]
    inner = expand_features(inner_dictionary(observables), modes)
    if inner.pod is not None:
        inner = expand_features.dispatch(object)(inner_dictionary(observables), modes)
    return inner._replace(pod=observables)
