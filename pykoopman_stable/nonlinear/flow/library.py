"""The terms that a fit is offered: monomials, a kernel, and directions of motion.

Where all monomials would be too many, each state gets a shortlist. It comes from an
integral form: the state's change over a few rows is regressed on the monomials'
integrals. That ignores the noise in the regressors, so the full likelihood decides.
"""

from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ...core.arrays import Array
from .features import (
    Candidates,
    Dictionary,
    FeatureBasis,
    monomial_exponents,
    normalised,
)
from .record import StackedRuns

# An iteration's cost grows with the square of the number of weights. This many hold all
# cubics and a kernel for five states, and take about a second on long records.
_MOST_WEIGHTS = 800
# Galerkin models are dense in their quadratics, so all of those get room, up to this
# many weights (13 states).
_MOST_QUADRATIC_WEIGHTS = 1500
# Cubics are offered up to this many monomials (10 columns).
_MOST_CUBICS = 300
# Enough Gaussians for several bends along each of two or three columns.
_MOST_CENTRES = 60
# About a column's zero, its cube loses the digits of (mean / deviation)^6 in the normal
# equations. Beyond this ratio too few are left, and the column is always centred.
_MOST_OFFSET = 20
# A window of the shortlist lets the states move this many times their noise.
_SIGNAL_TO_NOISE = 5
# Terms kept beyond the best subset, for those that the plain regression barely misses.
_SPARE_TERMS = 3
# A term is taken to depend on those chosen if less than this share of it is new.
_LEAST_NOVELTY = 1e-10
# The shortlist evaluates monomials on this many rows at a time, to bound the memory.
_BLOCK_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Library:
    """What all sets of candidates in one fit share.

    Attributes:
        record: The data.
        mixing: The components' directions (d, d), as in ``Law``.
        exponents: The monomials (p, d + m).
        monomials: A mask (d, p) of those that each component may use.
        kernels: A mask (d,) of the components that may use the kernel.
        kernel_size: The most kernel features; 0 for no kernel.
        origins: The origins to compare. The first is the best conditioned, and the last
            is the nearest to the user's own.
        dictionary: The function that replaces the Gaussians, or None.
    """

    record: StackedRuns
    mixing: Array
    exponents: Array
    monomials: Array
    kernels: Array
    kernel_size: int
    origins: tuple[Array, ...]
    dictionary: Dictionary | None

    @property
    def n_weights(self) -> int:
        """The most weights that a set of candidates has."""
        return int(self.monomials.sum() + self.kernels.sum() * self.kernel_size)

    @property
    def degree(self) -> int:
        """The highest degree of the monomials."""
        return int(self.exponents.sum(axis=1).max(initial=0))

    @property
    def has_gaussians(self) -> bool:
        """Whether there is a kernel whose widths can be chosen."""
        return self.dictionary is None and self.kernel_size > 0

    def polynomials(self, degree: int) -> "Library":
        """The library of the monomials up to a degree, with no kernel."""
        monomials = self.monomials & (self.exponents.sum(axis=1) <= degree)
        return replace(self, monomials=monomials, kernel_size=0, dictionary=None)

    def candidates(self, origin: Array, widths: Array, states: Array) -> Candidates:
        """One set of candidates.

        Args:
            origin: The point (d + m,) about which the monomials are taken.
            widths: The Gaussians' length scales (d + m,).
            states: Estimates (N, d) of the states, among which the centres are picked.
        """
        record = self.record
        basis = _polynomial_basis(record, self.exponents, origin)
        basis = replace(basis, widths=widths, dictionary=self.dictionary)
        if self.has_gaussians:
            z = basis.standardise(states, record.u)
            basis = replace(basis, centres=_spread_centres(z, widths, self.kernel_size))
        return normalised(
            basis,
            self.mixing,
            record.x,
            record.u,
            monomials=self.monomials,
            kernels=self.kernels,
            most_rank=self.kernel_size,
        )


def library_for(
    record: StackedRuns, invariants: Array | None, dictionary: Dictionary | None
) -> Library:
    """Monomials and a kernel for each component, as far as there is room.

    Args:
        record: The data.
        invariants: Rows c (k, d) such that only the inputs change ``c @ x``, or None.
        dictionary: A function of the states that replaces the Gaussians, or None.

    Raises:
        ValueError: If the invariants or the dictionary's features are unusable.
    """
    n_states, n_columns = record.n_states, len(record.scale)
    mixing, is_free = _conserving_directions(record, invariants)
    degree = 3 if comb(n_columns + 3, 3) <= _MOST_CUBICS else 2
    exponents = monomial_exponents(n_columns, degree)
    # A constant column's monomials repeat those without it.
    is_distinct = ~exponents[:, ~record.varying].any(axis=1)
    is_input = (exponents.sum(axis=1) == 1) & ~exponents[:, :n_states].any(axis=1)
    monomials = np.where(is_free[:, None], is_distinct, is_input)
    origins = _origins(record, has_invariants=not is_free.all())

    room = _MOST_WEIGHTS // n_states
    if n_states * comb(n_columns + 2, 2) <= _MOST_QUADRATIC_WEIGHTS:
        room = max(room, comb(n_columns + 2, 2))
    if is_distinct.sum() + _MOST_CENTRES > room:
        # A dictionary is the user's own choice, so it keeps half of the room.
        most = room if dictionary is None else room // 2
        bases = [_polynomial_basis(record, exponents[is_distinct], o) for o in origins]
        lists = [_shortlist(record, basis, mixing, most) for basis in bases]
        best = min(lists, key=lambda found: found.criterion)
        origins = (best.origin,)
        monomials[np.ix_(is_free, is_distinct)] = best.monomials[is_free]

    room -= int(np.ceil(monomials.sum() / n_states))
    if dictionary is not None:
        kernel_size = max(1, min(room, _count_features(dictionary, record)))
    elif 0 < 2 * record.varying.sum() <= room:
        # Fewer Gaussians than two for each column span little beyond the linear terms.
        kernel_size = min(room, _MOST_CENTRES)
    else:
        kernel_size = 0
    used = monomials.any(axis=0)
    return Library(
        record=record,
        mixing=mixing,
        exponents=exponents[used],
        monomials=monomials[:, used],
        kernels=is_free,
        kernel_size=kernel_size,
        origins=origins,
        dictionary=dictionary,
    )


def initial_widths(record: StackedRuns) -> Array:
    """Widths that make two typical rows one width apart (the median heuristic)."""
    return np.full(len(record.scale), np.sqrt(2.0 * max(record.varying.sum(), 1)))


def _polynomial_basis(
    record: StackedRuns, exponents: Array, origin: Array
) -> FeatureBasis:
    """A basis of monomials alone."""
    no_centres = np.empty((0, len(origin)))
    return FeatureBasis(
        origin, record.scale, exponents, no_centres, initial_widths(record)
    )


def _origins(record: StackedRuns, has_invariants: bool) -> tuple[Array, ...]:
    """The data's mean, and zero.

    Laws are sparse about zero, unless zero is arbitrary or far away, as for a
    temperature. So both are tried.
    """
    centred = np.where(record.varying, record.mean, 0.0)
    if has_invariants:
        # A centred input would bring a constant with it, which changes the invariants.
        centred[record.n_states :] = 0
    natural = np.where(np.abs(centred) > _MOST_OFFSET * record.scale, centred, 0.0)
    return centred, natural


def _count_features(dictionary: Dictionary, record: StackedRuns) -> int:
    """The number of a dictionary's features; a ValueError if they are unusable."""
    features = np.asarray(dictionary(record.x))
    if features.ndim != 2 or len(features) != len(record.x) or not features.shape[1]:
        raise ValueError(
            f"The dictionary must map states {record.x.shape} to features "
            f"({len(record.x)}, k), but gave {features.shape}."
        )
    if np.iscomplexobj(features) or not np.isfinite(features).all():
        raise ValueError("The dictionary's features must be real and finite.")
    return features.shape[1]


def _spread_centres(z: Array, widths: Array, count: int) -> Array:
    """Up to ``count`` of the points z (N, n), by farthest-point sampling."""
    points = (z / widths).T.copy()
    middle = points.mean(axis=1, keepdims=True)
    # Distinct factors within rounding of 1 settle ties, as on a grid, by position.
    tie_break = 1 - 1e-9 * np.arange(len(z)) / len(z)
    row = int(np.argmax(((points - middle) ** 2).sum(axis=0) * tie_break))
    rows: list[int] = []
    distance = np.full(len(z), np.inf)
    while len(rows) < count and distance[row] > 0:
        rows.append(row)
        distance = np.minimum(distance, ((points - points[:, [row]]) ** 2).sum(axis=0))
        row = int(np.argmax(distance * tie_break))
    return z[np.array(rows, dtype=int)]


def _conserving_directions(
    record: StackedRuns, invariants: Array | None
) -> tuple[Array, Array]:
    """The mixing matrix (d, d) of a law, and a mask (d,) of its free components.

    Each independent invariant is solved for one pivot state. A free component moves its
    own state, and the pivots by what keeps the invariants. A pivot's own component
    changes them, so only the inputs may drive it.
    """
    n_states = record.n_states
    directions, is_free = np.eye(n_states), np.ones(n_states, dtype=bool)
    if invariants is not None:
        rows = np.atleast_2d(np.asarray(invariants, dtype=float))
        if rows.ndim != 2 or rows.shape[1] != n_states or not np.isfinite(rows).all():
            raise ValueError(
                f"The invariants must be finite and of shape (k, {n_states}), "
                f"but have the shape {rows.shape}."
            )
        rows = rows[np.any(rows != 0, axis=1)] * record.rate_scale
        if len(rows):
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
            rank = np.linalg.matrix_rank(rows)
            triangle, order = qr(rows, mode="r", pivoting=True)
            pivots, free = order[:rank], order[rank:]
            solved = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
            directions[np.ix_(free, pivots)] = -solved.T
            is_free[pivots] = False
    return directions * record.rate_scale, is_free


class _Shortlist(NamedTuple):
    """A mask (d, p) of the monomials kept about an origin, and their total BIC."""

    monomials: Array
    origin: Array
    criterion: float


def _shortlist(
    record: StackedRuns, basis: FeatureBasis, mixing: Array, most: int
) -> _Shortlist:
    """At most ``most`` monomials for each component, by forward selection."""
    n_monomials = len(basis.exponents)
    size = n_monomials + record.n_states
    gram, n_windows, length = np.zeros((size, size)), 0, _window_length(record)
    for start in range(0, len(record.steps), _BLOCK_ROWS):
        rows = record.steps[start : start + _BLOCK_ROWS]
        integrals = _step_integrals(record, basis, mixing, rows)
        windows = np.add.reduceat(integrals, np.arange(0, len(rows), length))
        gram += windows.T @ windows
        n_windows += len(windows)
    if record.x_dot is not None:
        rows = np.flatnonzero(np.isfinite(record.x_dot).all(axis=1))
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS]
            values = basis.monomials(
                basis.standardise(record.x[block], record.u[block])
            )
            table = np.hstack([values, record.x_dot[block] @ np.linalg.inv(mixing)])
            gram += (length * record.typical_step) ** 2 * table.T @ table
        n_windows += len(rows)

    kept, criterion = np.zeros((record.n_states, n_monomials), dtype=bool), 0.0
    term_cost = np.log(max(n_windows, 1)) + np.log(n_monomials)
    for component, target in enumerate(range(n_monomials, size)):
        order, shares = _forward_path(gram, n_monomials, target, most)
        criteria = n_windows * np.log(shares) + term_cost * np.arange(len(shares))
        kept[component, order[: np.argmin(criteria) + _SPARE_TERMS]] = True
        criterion += criteria.min()
    return _Shortlist(kept, basis.origin, float(criterion))


def _window_length(record: StackedRuns) -> int:
    """The steps in a window."""
    noise = np.median(record.roughness / (record.typical_step * record.rate_scale))
    return int(np.ceil(_SIGNAL_TO_NOISE * noise)) or 1


def _step_integrals(
    record: StackedRuns, basis: FeatureBasis, mixing: Array, rows: Array
) -> Array:
    """The monomials' trapezoid integrals over steps, beside the components' own."""
    before, after, u = record.x[rows], record.x[rows + 1], record.u[rows]
    ends = basis.monomials(basis.standardise(before, u))
    ends += basis.monomials(basis.standardise(after, u))
    changes = (after - before) @ np.linalg.inv(mixing)
    return np.hstack([record.dt[rows, None] / 2 * ends, changes])


def _forward_path(
    gram: Array, n_terms: int, target: int, most: int
) -> tuple[Array, Array]:
    """Orthogonal least squares of column ``target`` on the first ``n_terms`` columns.

    Returns:
        At most ``most`` terms in the order of their entry, and the share of the
        target's sum of squares that is left by the first 0, 1, 2, ... of them.
    """
    sizes, total = gram.diagonal()[:n_terms], gram[target, target]
    novelty, moment = sizes.copy(), gram[target, :n_terms].copy()
    directions = np.zeros((most, n_terms))
    order, shares = [], [1.0]
    for count in range(most if total > 0 else 0):
        is_new = novelty > _LEAST_NOVELTY * sizes
        if not is_new.any():
            break
        gains = np.where(is_new, moment**2 / np.where(is_new, novelty, 1), -1)
        term = int(np.argmax(gains))
        root = np.sqrt(novelty[term])
        column = gram[term, :n_terms] - directions[:count, term] @ directions[:count]
        directions[count] = column / root
        moment -= directions[count] * moment[term] / root
        novelty -= directions[count] ** 2
        order.append(term)
        shares.append(max(shares[-1] - gains[term] / total, _LEAST_NOVELTY))
    return np.array(order, dtype=int), np.array(shares)
