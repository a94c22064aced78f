"""Polynomial observables that work with any scikit-learn."""

from collections import Counter
from itertools import combinations_with_replacement
from math import comb
from numbers import Integral
from typing import Any, Self

import numpy as np
from pykoopman import observables
from sklearn.utils.validation import check_is_fitted

from ..core.arrays import Array, as_double
from ..core.checks import as_finite_rows, as_numeric
from .dictionaries import feature_names

# The measurement matrix is dense, and this many entries take 2 GiB.
_MAX_MEASUREMENT_ENTRIES = 2**28


class Polynomial(observables.Polynomial):
    """All monomials up to a degree, in the order of the host's ``Polynomial``.

    The host's class relies on parts of scikit-learn that version 1.2 removed. This
    one takes the same arguments, and complex data too.

    Args:
        degree: The highest total degree.
        interaction_only: Leave out powers of a single state.
        include_bias: Start with the constant 1.
        order: The memory layout of the result, ``"C"`` or ``"F"``.
    """

    __module__ = "pykoopman_stable"
    # Hides the read-only property of this name in scikit-learn 1.1.
    n_input_features_: Any = None

    def fit(self, x: Any, y: Any = None) -> Self:
        """Note the number of states in ``x``, shape (N, n)."""
        if not isinstance(self.degree, Integral) or self.degree < 1:
            raise ValueError(f"degree must be a positive integer, not {self.degree!r}.")
        x = as_numeric(x, "x")
        n = x.shape[1] if x.ndim > 1 else 1
        count = count_monomials(self, n)
        if count * n > _MAX_MEASUREMENT_ENTRIES:
            raise ValueError(
                f"{n} states have {count} monomials up to degree {self.degree}. "
                "Reduce them first: POD(svd_rank, observables=Polynomial(...))."
            )
        self.n_input_features_ = self.n_features_in_ = n
        self.n_output_features_, self.n_consumed_samples = count, 0
        self.measurement_matrix_ = np.eye(n, count, int(self.include_bias))
        return self

    def transform(self, x: Any) -> Array:
        """The monomials of each row, shape ``(N, n_output_features_)``."""
        check_is_fitted(self, "n_output_features_")
        x = np.asfortranarray(as_double(as_finite_rows(x, self.n_input_features_, "x")))
        lifted = np.empty((len(x), self.n_output_features_), x.dtype, order="F")
        columns: dict[tuple[int, ...], Any] = {(): 1.0}
        for index, term in enumerate(_terms(self)):
            lifted[:, index] = columns[term[:-1]] * x[:, term[-1]] if term else 1.0
            columns[term] = lifted[:, index]
        return np.asarray(lifted, order=self.order)

    def get_feature_names(self, input_features: Any = None) -> list[str]:
        """Names such as ``1``, ``x0`` and ``x0^2 x1``."""
        check_is_fitted(self, "n_output_features_")
        names = feature_names(input_features, self.n_input_features_)
        return [
            " ".join(
                names[state] + (f"^{power}" if power > 1 else "")
                for state, power in Counter(term).items()
            )
            or "1"
            for term in _terms(self)
        ]


def _terms(polynomial: Any) -> list[tuple[int, ...]]:
    """List each monomial by the states that it multiplies: x0^2 x1 is (0, 0, 1)."""
    return list(
        polynomial._combinations(
            polynomial.n_input_features_,
            polynomial.degree,
            polynomial.interaction_only,
            polynomial.include_bias,
        )
    )


def polynomial_factors(polynomial: Any) -> Array:
    """Return the ``factors`` with which ``monomials`` evaluates a ``Polynomial``."""
    terms = _terms(polynomial)
    degree = max(map(len, terms))
    return 1 + np.array([term + (-1,) * (degree - len(term)) for term in terms])


def count_monomials(polynomial: Polynomial, n: int) -> int:
    """Count the monomials of ``n`` states, without listing them."""
    if polynomial.interaction_only:
        count = sum(comb(n, power) for power in range(min(polynomial.degree, n) + 1))
    else:
        count = comb(n + polynomial.degree, n)
    return count if polynomial.include_bias else count - 1


def monomial_factors(n: int, degree: int) -> Array:
    """Return the ``factors`` of all monomials of n values, from degree 1 up."""
    found = [*combinations_with_replacement(range(n + 1), degree)]
    return np.array(found[1:], int).reshape(len(found) - 1, degree)


def monomials(values: Array, factors: Array) -> Array:
    """Evaluate monomials at each row, and return shape (k, n_terms).

    Args:
        values: Shape (k, n).
        factors: For each monomial, the columns of ``[1, values]`` to multiply, shape
            (n_terms, degree). Lower degrees are padded with 0, which picks the 1.
    """
    padded = np.concatenate([np.ones((len(values), 1)), values], axis=1)
    return np.asarray(padded[:, factors].prod(axis=2))
