"""The change of a measured state over one step, regressed on a dictionary.

This is a NARX model, ``x[k+1] = x[k] + W phi(x[k - lag], ..., x[k], u[k])``, fitted by
ridge regression. All is in standardised units, with n outputs, m inputs, and a state of
``(lag + 1) n`` numbers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import comb
from typing import Annotated, NamedTuple

import numpy as np
from torch import Tensor

from ...core.arrays import Array
from ...core.equations import UNITY, Expression, multiply, standardise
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
from ...optim.statistics import best_ridge
from .refinement import PenalisedMap, add_weight_jacobian

Dictionary = Callable[[Array], Array]
# Terms that are linear in the state and the inputs feel a hundredth of the ridge.
_LINEAR_SIZE = 10.0
# The highest power of the inputs.
MOST_DEGREE = 3
# These bound the cost of the regression, of its refinement, and of comparing layouts.
_MOST_PRODUCTS = 480
_MOST_REFINED_WEIGHTS = 400
_MOST_COMPARED = 6000
# The step of a forward difference, in standard deviations.
_DIFFERENCE_STEP = 1e-6


@saved_part("Increments")
@dataclass(frozen=True)
class Increments:
    """A step map whose state is the last few rows, the newest last.

    The newest row changes by ``weights @ terms``. The terms are 1, the state and the
    standardised dictionary; then the first ``n_products`` of those, times each monomial
    of the inputs up to ``degree``. It is a ``StepMap``.

    Attributes:
        weights: Shape (n, n_terms), or (n, n_mixtures) with a ``basis``.
        scaling: Standardises the dictionary's features.
        basis: While the map is refined, the weights apply to these mixtures of the
            terms, shape (n_terms, n_mixtures).
        dictionary: From rows of states to rows of features. It is never stored.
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
        """The inputs that each of their monomials multiplies."""
        return monomial_factors(self.n_inputs, self.degree)

    @cached_property
    def _mixed(self) -> Array:
        """The weights on the terms themselves, shape (n_terms, n)."""
        return self.weights.T if self.basis is None else self.basis @ self.weights.T

    def terms(self, states: Array, u: Array) -> Array:
        """The regressors of k states and their inputs, shape (k, n_terms)."""
        assert self.dictionary is not None
        features = self.scaling.apply(self.dictionary(states))
        level = np.full((len(states), 1), _LINEAR_SIZE)
        terms = np.concatenate([level, _LINEAR_SIZE * states, features], axis=1)
        if not self.n_inputs:
            return terms
        products = (
            monomials(u, self._factors)[:, :, None] * terms[:, None, : self.n_products]
        )
        return np.concatenate([terms, products.reshape(len(terms), -1)], axis=1)

    def changes(self, states: Array, u: Array) -> Array:
        """The change of the newest row over a step, shape (k, n)."""
        return self.terms(states, u) @ self._mixed

    def expand_terms(
        self, states: list[Expression], features: list[Expression], u: list[Expression]
    ) -> list[Expression]:
        """Write out ``terms``. A feature with an empty expression stays empty."""
        centre = self.scaling.centre * [bool(feature) for feature in features]
        features = standardise(features, centre, self.scaling.scale)
        size: Expression = {(): _LINEAR_SIZE}
        terms = [size, *(multiply(size, state) for state in states), *features]
        factors = [UNITY, *u]
        powers = [multiply(*(factors[k] for k in row)) for row in self._factors]
        firsts = terms[: self.n_products]
        return terms + [multiply(power, term) for power in powers for term in firsts]

    def __call__(self, states: Array, u: Array) -> Array:
        """Rows of ``[next state, outputs]``, where the outputs are the newest row."""
        width = len(self.weights)
        newest = states[:, -width:]
        later = newest + self.changes(states, u)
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
        """Yield the Jacobians of each time, as ``StepMap`` describes.

        A dictionary may be any function, so those in the state are forward differences.
        """
        (_, count, order), width = states.shape, len(self.weights)
        offsets = _DIFFERENCE_STEP * np.eye(order + 1, order, -1)[:, None]

        def add(terms: Tensor, total: Tensor) -> None:
            add_weight_jacobian(total[:, order - width : order], terms)

        for rows, inputs in zip(states, u, strict=True):
            near = (rows + offsets).reshape(-1, order)
            terms = self.terms(near, np.tile(inputs, (order + 1, 1)))
            changes = (terms @ self._mixed).reshape(order + 1, count, width)
            slopes = np.nan_to_num(
                (changes[1:] - changes[0]).transpose(1, 2, 0) / _DIFFERENCE_STEP
            )
            newest = np.eye(width, order, order - width)
            kept = np.vstack([np.eye(order - width, order, width), newest, newest])
            jacobian = np.tile(kept, (count, 1, 1))
            jacobian[:, order - width : order] += slopes
            own = np.nan_to_num(terms[:count] @ self.basis)
            yield tensor(jacobian), partial(add, tensor(own))


class Transitions(NamedTuple):
    """Single steps, in standardised units.

    Attributes:
        states: Shape (k, (lag + 1) n).
        u: The inputs that are held during each step, shape (k, m).
        changes: Those of the newest row over the step, shape (k, n).
    """

    states: Array
    u: Array
    changes: Array


def lay_out_terms(
    dictionary: Dictionary, pairs: Transitions, degree: int, scaled: bool
) -> Increments:
    """A map with its terms chosen and scaled, and no weights yet.

    Args:
        degree: That of the monomials of the inputs which multiply the terms. With 0,
            the inputs only add.
        scaled: Whether the features' own sizes are their prior, as a kernel's are. If
            not, each is standardised.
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


def _blocks(layout: Increments, pairs: Transitions, count: int) -> Iterator[Array]:
    """Yield the steps in ``count`` parts, as rows of ``[terms, changes]``."""
    for rows in np.array_split(np.arange(len(pairs.u)), count):
        terms = layout.terms(pairs.states[rows], pairs.u[rows])
        yield np.hstack([terms, pairs.changes[rows]])


def held_out_cost(layout: Increments, pairs: Transitions) -> float:
    """The three-fold cross-validated error of one step, to compare layouts by.

    It is the mean over the outputs of the logarithm of the sum of squares, so that each
    output counts alike however well it is predicted.
    """
    some = Transitions(*(part[:: 1 + len(part) // _MOST_COMPARED] for part in pairs))
    if len(some.u) < 6:
        return 0.0
    blocks, width = [*_blocks(layout, some, 3)], len(layout.weights)
    grams, squares = [rows.T @ rows for rows in blocks], np.full(width, 1e-20)
    for rows, own in zip(blocks, grams, strict=True):
        others = RidgeRegression(
            layout,
            np.sum([g for g in grams if g is not own], axis=0),
            len(some.u) - len(rows),
        )
        residual = (
            rows[:, :-width] @ others.fitted(others.ridge).weights.T - rows[:, -width:]
        )
        squares += (residual**2).sum(axis=0)
    return float(np.log(squares).mean())


class RidgeRegression:
    """The ridge regression of the changes on a map's terms, at any ridge.

    One eigendecomposition ``X^T X = V diag(values) V^T`` gives the weights
    ``V diag(1 / (values + ridge)) V^T X^T Y`` for every ridge.

    Args:
        gram: ``[X Y]^T [X Y]``, for ``count`` rows of the terms X and the changes Y.

    Attributes:
        ridge: The one that maximises the marginal likelihood.
    """

    def __init__(self, layout: Increments, gram: Array, count: int) -> None:
        size, self._layout = len(gram) - len(layout.weights), layout
        values, self._vectors = np.linalg.eigh(gram[:size, :size])
        self._values, self._along = values.clip(0), self._vectors.T @ gram[:size, size:]
        self.ridge = best_ridge(
            self._values, self._along, gram.diagonal()[size:], count
        )

    @classmethod
    def of(cls, layout: Increments, pairs: Transitions) -> "RidgeRegression":
        """Accumulate the regression block by block, in bounded memory."""
        blocks = _blocks(layout, pairs, 1 + len(pairs.u) // 4096)
        return cls(
            layout, np.asarray(sum(rows.T @ rows for rows in blocks)), len(pairs.u)
        )

    def fitted(self, ridge: float) -> Increments:
        """The map with the weights of this ``ridge``."""
        weights = self._vectors @ (self._along / (self._values[:, None] + ridge))
        return replace(self._layout, weights=np.ascontiguousarray(weights.T))

    def to_refine(self) -> PenalisedMap[Increments]:
        """The best fit, in the principal components of the terms that the data excites.

        The others would stay near zero under any loss, so leaving them out costs
        nothing and makes the refinement much cheaper.
        """
        count = int((self._values > self.ridge / 100).sum())
        kept = slice(
            -max(min(count, _MOST_REFINED_WEIGHTS // self._along.shape[1]), 1), None
        )
        weights = self._along[kept] / (self._values[kept, None] + self.ridge)
        basis = self._vectors[:, kept]
        return PenalisedMap(
            replace(self._layout, weights=weights.T, basis=basis), self.ridge
        )
