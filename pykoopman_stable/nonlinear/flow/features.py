"""The features phi(x, u), and the law x' = W phi(x, u) that is linear in them.

Throughout the package there are N rows, d states, m inputs, n = d + m columns, p
monomials and k kernel features.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array

Dictionary = Callable[[Array], Array]

# The cube root of the machine epsilon balances a central difference's two errors.
_DIFFERENCE_STEP = 6e-6
# Eigenvalues of a kernel matrix below this share of the largest are mostly rounding.
_RANK_TOLERANCE = 1e-12


def monomial_exponents(n_columns: int, degree: int) -> Array:
    """Exponents (n_monomials, n_columns) of all monomials up to a total degree."""
    exponents = [
        np.bincount(np.array(columns, dtype=int), minlength=n_columns)
        for order in range(degree + 1)
        for columns in combinations_with_replacement(range(n_columns), order)
    ]
    return np.array(exponents)


class Monomials:
    """Evaluates monomials as products of columns, which is faster than powers."""

    def __init__(self, exponents: Array) -> None:
        n_columns = exponents.shape[1]
        degree = max(1, exponents.sum(axis=1).max(initial=0))
        # Factor k is the first column whose cumulative exponent exceeds k. Past the
        # monomial's degree that is index n_columns, where a column of ones is put.
        reached = exponents.cumsum(axis=1)
        self._factors = [(reached <= k).sum(axis=1) for k in range(degree)]
        self._n_columns = n_columns

    def __call__(self, z: Array) -> Array:
        """Values (N, n_monomials) at the points z (N, n_columns)."""
        columns = np.empty((self._n_columns + 1, len(z)))
        columns[:-1] = z.T
        columns[-1] = 1.0
        values = columns.take(self._factors[0], axis=0)
        for factor in self._factors[1:]:
            values *= columns.take(factor, axis=0)
        return values.T


@dataclass(frozen=True, eq=False)
class FeatureBasis:
    """Monomials and kernel features of ``z = ([x, u] - origin) / scale``.

    Attributes:
        origin: The point (n,) about which the monomials are taken.
        scale: The columns' deviations (n,).
        exponents: Integers (p, n). Monomial j is ``prod(z ** exponents[j])``.
        centres: Points c (k, n). A Gaussian is ``exp(-|(z - c) / widths|^2 / 2)``.
        widths: The Gaussians' length scales (n,), in deviations.
        dictionary: A function of the raw states, (N, d) to (N, k), that replaces the
            Gaussians.
    """

    origin: Array
    scale: Array
    exponents: Array
    centres: Array
    widths: Array
    dictionary: Dictionary | None = None

    def standardise(self, x: Array, u: Array) -> Array:
        """The points z (N, n) of states (N, d) and inputs (N, m)."""
        columns = np.concatenate([x, u], axis=1) if u.shape[1] else x
        return (columns - self.origin) / self.scale

    @cached_property
    def monomials(self) -> Monomials:
        """The function from points z (N, n) to the monomials (N, p)."""
        return Monomials(self.exponents)

    def kernel(self, x: Array, z: Array) -> Array:
        """The kernel features (N, k) of states x, whose standardised points are z."""
        if self.dictionary is None:
            return self.gaussians(z)
        # A user's function may refuse what is not finite, and a step must not raise.
        finite = np.isfinite(x).all(axis=1, keepdims=True)
        safe = np.where(finite, x, self.origin[: x.shape[1]])
        return np.where(finite, np.asarray(self.dictionary(safe), dtype=float), np.nan)

    def gaussians(self, z: Array) -> Array:
        """The Gaussians (N, k) at points z (N, n)."""
        if not len(self.centres):
            return np.empty((len(z), 0))
        middle, coefficients, constants = self._gaussian_exponent
        shifted = z - middle
        exponent = np.concatenate([shifted, shifted**2], axis=1) @ coefficients
        exponent += constants
        return np.exp(exponent, out=exponent)

    @cached_property
    def _gaussian_exponent(self) -> tuple[Array, Array, Array]:
        """The exponents as quadratics, about the centres' mean to keep their digits."""
        middle = self.centres.mean(axis=0)
        shifted, precision = self.centres - middle, self.widths**-2.0
        square = np.broadcast_to(-precision / 2, shifted.shape)
        constant = -(shifted**2 @ precision) / 2
        return middle, np.hstack([shifted * precision, square]).T.copy(), constant

    def __call__(self, x: Array, u: Array) -> Array:
        """All features (N, p + k), the monomials first."""
        z = self.standardise(x, u)
        return np.concatenate([self.monomials(z), self.kernel(x, z)], axis=1)


@dataclass(frozen=True, eq=False)
class Law:
    """The rate ``x' = basis(x, u) @ weights @ mixing``, in raw units.

    Attributes:
        basis: The features.
        weights: (p + k, d). They give d components of the rate, which have no units.
        mixing: (d, d). Row i is the direction in which component i moves the state.
            The directions keep the invariants, so those hold whatever the weights are.
    """

    basis: FeatureBasis
    weights: Array
    mixing: Array

    def pruned(self) -> "Law":
        """The same law, without the features that it does not use."""
        used = np.count_nonzero(self.weights, axis=1) > 0
        n_monomials = len(self.basis.exponents)
        used[n_monomials:] = used[n_monomials:].any()
        basis = replace(self.basis, exponents=self.basis.exponents[used[:n_monomials]])
        if not used[n_monomials:].any():
            basis = replace(basis, centres=basis.centres[:0], dictionary=None)
        return Law(basis, self.weights[used], self.mixing)

    def rate(self, x: Array, u: Array) -> Array:
        """Rates (N, d) at states (N, d) and inputs (N, m)."""
        z = self.basis.standardise(x, u)
        n_monomials = len(self.basis.exponents)
        components = self.basis.monomials(z) @ self.weights[:n_monomials]
        if len(self.weights) > n_monomials:
            components += self.basis.kernel(x, z) @ self.weights[n_monomials:]
        return components @ self.mixing

    def rate_and_jacobian(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Rates (N, d), and their derivatives (N, d, d + m) with respect to [x, u]."""
        basis, n_monomials = self.basis, len(self.basis.exponents)
        z = basis.standardise(x, u)
        shape = (len(x), x.shape[1], z.shape[1])
        lowered, slopes = self._monomial_slopes
        components = basis.monomials(z) @ self.weights[:n_monomials]
        jacobian = (lowered(z) @ slopes).reshape(shape)
        if len(self.weights) > n_monomials:
            features = basis.kernel(x, z)
            kernel_part = features @ self.weights[n_monomials:]
            components += kernel_part
            if basis.dictionary is None:
                # A Gaussian g has the gradient g (centre - z) / widths^2.
                jacobian += (features @ self._gaussian_slopes).reshape(shape)
                pull = z / (basis.widths**2 * basis.scale)
                jacobian -= (kernel_part @ self.mixing)[:, :, None] * pull[:, None, :]
            else:
                jacobian[:, :, : x.shape[1]] += self._dictionary_jacobian(x, z)
        return components @ self.mixing, jacobian

    @cached_property
    def _monomial_slopes(self) -> tuple[Monomials, Array]:
        """The monomials in the polynomial's Jacobian, and their weights (., d n)."""
        exponents, n_states = self.basis.exponents, len(self.mixing)
        n_columns = exponents.shape[1]
        terms, columns = np.nonzero(exponents)
        lowered = exponents[terms] - np.eye(n_columns, dtype=int)[columns]
        distinct, places = np.unique(lowered, axis=0, return_inverse=True)
        factors = exponents[terms, columns] / self.basis.scale[columns]
        slopes = np.zeros((len(distinct), n_states, n_columns))
        slopes[places.ravel(), :, columns] = (
            factors[:, None] * self.weights[terms] @ self.mixing
        )
        return Monomials(distinct), slopes.reshape(len(slopes), n_states * n_columns)

    @cached_property
    def _gaussian_slopes(self) -> Array:
        """Each Gaussian's weights times its centre over widths^2, shape (k, d n)."""
        basis = self.basis
        weights = self.weights[len(basis.exponents) :] @ self.mixing
        pull = basis.centres / (basis.widths**2 * basis.scale)
        return (weights[:, :, None] * pull[:, None, :]).reshape(len(pull), -1)

    def _dictionary_jacobian(self, x: Array, z: Array) -> Array:
        """Central differences (N, d, d) of the dictionary's part of the rate."""
        basis, n_states = self.basis, x.shape[1]
        weights = self.weights[len(basis.exponents) :] @ self.mixing
        steps = _DIFFERENCE_STEP * basis.scale[:n_states]
        columns = [
            (basis.kernel(x + shift, z) - basis.kernel(x - shift, z)) @ weights
            for shift in np.diag(steps)
        ]
        return np.stack(columns, axis=2) / (2 * steps)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The weights that a fit may use, scaled to have independent priors of like size.

    A vector of weights has one entry for each mark of ``allowed``, row by row.

    Attributes:
        basis: The features before they are normalised.
        mixing: The components' directions (d, d), as in ``Law``.
        sizes: The monomials' root mean squares (p,), by which they are divided.
        whitening: The matrix (k, r) by which the kernel features are multiplied.
        allowed: A mask (d, p + r) of the features that each component may use.
    """

    basis: FeatureBasis
    mixing: Array
    sizes: Array
    whitening: Array
    allowed: Array

    @cached_property
    def component(self) -> Array:
        """The component that each weight drives."""
        return np.nonzero(self.allowed)[0]

    @cached_property
    def feature(self) -> Array:
        """The normalised feature that each weight multiplies."""
        return np.nonzero(self.allowed)[1]

    @cached_property
    def is_monomial(self) -> Array:
        """A mask of the weights of monomials."""
        return self.feature < len(self.sizes)

    @property
    def monomials(self) -> Array:
        """The mask (d, p) of the monomials that each component may use."""
        return self.allowed[:, : len(self.sizes)]

    @cached_property
    def normalisation(self) -> Array:
        """The matrix (p + k, p + r) from the basis to the normalised features."""
        return block_diag(np.diag(1 / self.sizes), self.whitening)

    def features(self, x: Array, u: Array) -> Array:
        """The normalised features (N, p + r)."""
        z = self.basis.standardise(x, u)
        monomials = self.basis.monomials(z) / self.sizes
        kernel = self.basis.kernel(x, z) @ self.whitening
        return np.concatenate([monomials, kernel], axis=1)

    def law(self, weights: Array) -> Law:
        """The law that has a vector of weights."""
        table = np.zeros(self.allowed.shape)
        table[self.allowed] = weights
        return Law(self.basis, self.normalisation @ table.T, self.mixing)


def normalised(
    basis: FeatureBasis,
    mixing: Array,
    x: Array,
    u: Array,
    *,
    monomials: Array,
    kernels: Array,
    most_rank: int,
) -> Candidates:
    """Normalise a basis on some rows, and say which component may use what.

    Gaussians are whitened by their kernel matrix, so that independent weights give the
    Nystrom approximation of a Gaussian process. A dictionary's features are scaled
    alike, and turned into their principal components.

    Args:
        basis: The features.
        mixing: The components' directions (d, d).
        x: States (N, d).
        u: Inputs (N, m).
        monomials: A mask (d, p) of the monomials that each component may use.
        kernels: A mask (d,) of the components that may use the kernel.
        most_rank: The most kernel features to keep.
    """
    z = basis.standardise(x, u)
    sizes = np.sqrt(np.mean(basis.monomials(z) ** 2, axis=0))
    if basis.dictionary is None:
        values, vectors = _leading_eigenpairs(basis.gaussians(basis.centres), most_rank)
        whitening = vectors / np.sqrt(values)
    else:
        features = basis.kernel(x, z)
        norms = np.linalg.norm(features, axis=0)
        norms = np.where(norms > 0, norms, np.inf)
        unit = features / norms
        values, vectors = _leading_eigenpairs(unit.T @ unit, most_rank)
        whitening = vectors / norms[:, None] * np.sqrt(len(z) / len(norms))
    kernel_weights = np.repeat(kernels[:, None], whitening.shape[1], axis=1)
    allowed = np.hstack([monomials, kernel_weights])
    return Candidates(basis, mixing, np.where(sizes > 0, sizes, 1), whitening, allowed)


def _leading_eigenpairs(matrix: Array, most: int) -> tuple[Array, Array]:
    """At most ``most`` eigenvalues above rounding, largest first, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    rank = min(most, np.sum(values > _RANK_TOLERANCE * values.max(initial=0)))
    return values[::-1][:rank], vectors[:, ::-1][:, :rank]
