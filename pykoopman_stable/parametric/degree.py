"""The polynomials that some parameter values can fix, and the choice among them."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from ..core.arrays import Array

MAX_PARAMETERS, MAX_DEGREE, MAX_TERMS = 16, 12, 256
_MOST_LEFT_OUT = 12


def parameter_terms(points: Array, powers: Array) -> Array:
    """Shape (len(points), len(powers))."""
    return np.asarray((points[:, None] ** powers).prod(axis=2))


def _powers(points: Array) -> Iterator[Array]:
    """The exponents for degree 1, 2, ..., as long as the points fix every term.

    A parameter with k values takes powers below k.
    """
    most = np.array([len(set(column)) - 1 for column in points.T])
    known = []
    for degree in range(MAX_DEGREE + 1):
        choices = combinations_with_replacement(range(len(most)), degree)
        terms = (np.bincount(np.array(c, int), minlength=len(most)) for c in choices)
        fresh = [term for term in terms if (term <= most).all()]
        known += fresh
        if not fresh or len(known) > min(len(points), MAX_TERMS):
            return
        if np.linalg.matrix_rank(parameter_terms(points, np.array(known)), 1e-8) < len(
            known
        ):
            return
        if degree:
            yield np.array(known)


def candidate_powers(points: Array, degree: int | None) -> list[Array]:
    """Those of each degree up to the one asked for, or that can be validated."""
    count, width = points.shape
    still = [k for k, column in enumerate(points.T) if not np.ptp(column)]
    if still:
        which = f"parameter {still[0]}" if width > 1 else "the parameter"
        raise ValueError(
            f"Too few parameter values: {which} is the same in every run, and a fit "
            "needs at least 2 values of it."
        )
    found = [*_powers(points)]
    if len(found) < (degree or 1):
        raise ValueError(
            f"Too few parameter values: {count} value(s) of {width} parameter(s) "
            f"fix a polynomial of degree {len(found)} at most, not {degree or 1}. Add "
            f"runs at values that vary each independently. The limits are degree "
            f"{MAX_DEGREE} and {MAX_TERMS} terms."
        )
    return (
        found[:degree] if degree else [p for p in found if len(p) < count] or found[:1]
    )


def left_out(terms: Array) -> list[int]:
    """Values to validate on: a spread of those that the others can predict."""
    leverage = (np.linalg.qr(terms)[0] ** 2).sum(axis=1)
    able = np.flatnonzero(leverage < 1 - 1e-9)
    picks = np.linspace(0, len(able) - 1, min(len(able), _MOST_LEFT_OUT))
    return [int(able[int(pick)]) for pick in picks.round()]


def best_degree(errors: dict[int, float], n_rows: int) -> int:
    """The lowest that ties with the best, within the uncertainty of that many rows."""
    bar = min(errors.values()) * (1 + 1 / np.sqrt(2 * n_rows))
    return next(degree for degree, error in errors.items() if error <= bar)
