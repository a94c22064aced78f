"""The change of a measured state over one step, regressed on a dictionary."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import comb
from typing import Annotated, NamedTuple

import numpy as np
from torch import Tensor

from ...core.arrays import Array
from ...core.saving.declarations import (
    POSITIVE,
    Inline,
    NotInFiles,
    Scope,
    Shape,
    Size,
    between,
    saved_part,
)
from ...core.scaling import Scaling, centre_and_scale
from ...observables.polynomial import monomial_factors, monomials
from ...optim.evidence import best_ridge
from .refinement import Refined, add_kronecker

Dictionary = Callable[[Array], Array]
# Terms that are linear in the state and the inputs feel a hundredth of the ridge.
_LINEAR = 10.0
MOST_DEGREE, _MOST_PRODUCTS, _MOST_REFINED = 3, 480, 400
_MOST_COMPARED, _NUDGE = 6000, 1e-6


@saved_part("Increments")
@dataclass(frozen=True)
class Increments:
    """A step map whose state is the last few rows, the newest last.

    The newest row changes by ``weights @ terms``. The terms are 1, the state and the
    standardised dictionary; then the first ``n_products`` of those, times each
    monomial of the inputs up to ``degree``.

    Attributes:
        basis: While it is refined, the weights apply to these mixtures of the terms.
        dictionary: From states to rows of features. It is never stored.
    """

    weights: Annotated[Array, Shape("n_map_outputs", None)]
    scaling: Annotated[Scaling, Inline(), Scope(n_columns="n_lifted")]
    degree: Annotated[int, between(1, MOST_DEGREE)]
    n_products: Annotated[int, POSITIVE]
    n_inputs: Annotated[int, Size("n_inputs")]
    basis: Annotated[Array | None, NotInFiles] = None
    dictionary: Annotated[Dictionary | None, NotInFiles] = None

    def takes_states_of(self, size: int) -> bool:
        """Whether there is one weight for each term, for states of this ``size``."""
        n_terms = 1 + size + self.scaling.n_columns
        n_monomials = comb(self.n_inputs + self.degree, self.degree) - 1
        n_weights = n_terms + self.n_products * n_monomials
        return self.n_products <= n_terms and self.weights.shape[1] == n_weights

    @cached_property
    def _factors(self) -> Array:
        return monomial_factors(self.n_inputs, self.degree)

    @cached_property
    def _mixed(self) -> Array:
        return self.weights.T if self.basis is None else self.basis @ self.weights.T

    def terms(self, states: Array, u: Array) -> Array:
        assert self.dictionary is not None
        features = self.scaling.apply(self.dictionary(states))
        level = np.full((len(states), 1), _LINEAR)
        terms = np.concatenate([level, _LINEAR * states, features], axis=1)
        if not self.n_inputs:
            return terms
        products = (
            monomials(u, self._factors)[:, :, None] * terms[:, None, : self.n_products]
        )
        return np.concatenate([terms, products.reshape(len(terms), -1)], axis=1)

    def __call__(self, states: Array, u: Array) -> Array:
        width = len(self.weights)
        newest = states[:, -width:]
        later = newest + self.terms(states, u) @ self._mixed
        return np.concatenate([states[:, width:], later, newest], axis=1)

    @property
    def parameters(self) -> Array:
        return self.weights.ravel()

    def with_parameters(self, parameters: Array) -> "Increments":
        return replace(self, weights=parameters.reshape(self.weights.shape))

    def unmixed(self) -> "Increments":
        """The same map, with its weights on the terms themselves."""
        return replace(self, weights=np.ascontiguousarray(self._mixed.T), basis=None)

    def derivatives(
        self, states: Array, u: Array, tensor: Callable[[Array], Tensor]
    ) -> Iterator[tuple[Tensor, Callable[[Tensor], None]]]:
        """A dictionary may be any function, so its slopes are finite differences."""
        (_, count, order), width = states.shape, len(self.weights)
        nudges = _NUDGE * np.eye(order + 1, order, -1)[:, None]

        def add(terms: Tensor, total: Tensor) -> None:
            add_kronecker(total[:, order - width : order], terms)

        for rows, inputs in zip(states, u, strict=True):
            near = (rows + nudges).reshape(-1, order)
            terms = self.terms(near, np.tile(inputs, (order + 1, 1)))
            changes = (terms @ self._mixed).reshape(order + 1, count, width)
            slopes = np.nan_to_num(
                (changes[1:] - changes[0]).transpose(1, 2, 0) / _NUDGE
            )
            newest = np.eye(width, order, order - width)
            kept = np.vstack([np.eye(order - width, order, width), newest, newest])
            jacobian = np.tile(kept, (count, 1, 1))
            jacobian[:, order - width : order] += slopes
            own = np.nan_to_num(terms[:count] @ self.basis)
            yield tensor(jacobian), partial(add, tensor(own))


class Pairs(NamedTuple):
    """States, the inputs held after them, and the changes of their newest rows."""

    states: Array
    u: Array
    changes: Array


def untrained(
    dictionary: Dictionary, pairs: Pairs, degree: int, scaled: bool
) -> Increments:
    """Lay out the terms; for degree 0, with inputs that only add.

    Features that are ``scaled`` already keep their sizes, which are their prior.
    """
    some = dictionary(pairs.states[:: 1 + len(pairs.states) // 2048])
    centre, scale = centre_and_scale([some])
    n_inputs = pairs.u.shape[1]
    n_linear = 1 + pairs.states.shape[1]
    n_products = _MOST_PRODUCTS // max(
        len(monomial_factors(n_inputs, max(degree, 1))), 1
    )
    n_products = min(max(n_products, n_linear), n_linear + len(centre)) if degree else 1
    sizes = max(degree, 1), n_products, n_inputs
    scale = np.ones_like(scale) if scaled else scale * np.sqrt(len(scale))
    return Increments(
        pairs.changes[:0].T, Scaling(centre, scale), *sizes, None, dictionary
    )


def _blocks(layout: Increments, pairs: Pairs, count: int) -> Iterator[Array]:
    """Consecutive parts of the pairs, as rows of the terms and then the changes."""
    for rows in np.array_split(np.arange(len(pairs.u)), count):
        terms = layout.terms(pairs.states[rows], pairs.u[rows])
        yield np.hstack([terms, pairs.changes[rows]])


def held_out_cost(layout: Increments, pairs: Pairs) -> float:
    """The logarithm of the error of a step, with each third fitted to the others."""
    some = Pairs(*(part[:: 1 + len(part) // _MOST_COMPARED] for part in pairs))
    if len(some.u) < 6:
        return 0.0
    blocks, width = [*_blocks(layout, some, 3)], len(layout.weights)
    grams, squares = [rows.T @ rows for rows in blocks], np.full(width, 1e-20)
    for rows, own in zip(blocks, grams, strict=True):
        others = Regression(
            layout,
            np.sum([g for g in grams if g is not own], axis=0),
            len(some.u) - len(rows),
        )
        residual = (
            rows[:, :-width] @ others.fitted(others.ridge).weights.T - rows[:, -width:]
        )
        squares += (residual**2).sum(axis=0)
    return float(np.log(squares).mean())


class Regression:
    """The ridge regression of the changes on a map's terms, at any ridge.

    ``gram`` is that of ``count`` rows of the terms, followed by the changes.
    """

    def __init__(self, layout: Increments, gram: Array, count: int) -> None:
        size, self._layout = len(gram) - len(layout.weights), layout
        values, self._vectors = np.linalg.eigh(gram[:size, :size])
        self._values, self._along = values.clip(0), self._vectors.T @ gram[:size, size:]
        self.ridge = best_ridge(
            self._values, self._along, gram.diagonal()[size:], count
        )

    @classmethod
    def of(cls, layout: Increments, pairs: Pairs) -> "Regression":
        blocks = _blocks(layout, pairs, 1 + len(pairs.u) // 4096)
        return cls(
            layout, np.asarray(sum(rows.T @ rows for rows in blocks)), len(pairs.u)
        )

    def fitted(self, ridge: float) -> Increments:
        weights = self._vectors @ (self._along / (self._values[:, None] + ridge))
        return replace(self._layout, weights=np.ascontiguousarray(weights.T))

    def to_refine(self) -> Refined[Increments]:
        """The best fit, in the mixtures of terms that a longer horizon could fix."""
        count = int((self._values > self.ridge / 100).sum())
        kept = slice(-max(min(count, _MOST_REFINED // self._along.shape[1]), 1), None)
        weights = self._along[kept] / (self._values[kept, None] + self.ridge)
        basis = self._vectors[:, kept]
        return Refined(
            replace(self._layout, weights=weights.T, basis=basis), self.ridge
        )
