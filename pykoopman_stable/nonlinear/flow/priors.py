"""The prior on the weights, chosen by the marginal likelihood (the evidence).

Each monomial is either absent or has a broad normal prior (spike and slab). The kernel
weights of a component share one variance, which may be 0. Models are compared by their
deviance: -2 log of the evidence times the model's prior probability.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dtrtri

from ...core.arrays import Array
from .features import Candidates

# Added to the Gram matrix's diagonal, as a share of it, to outweigh its rounding.
_JITTER = 1e-12
# The slab is no narrower than this: one term may well be as large as the whole rate.
_LEAST_SLAB = 1.0
# Kernel variances to compare, in squared rates: from below the least noise to what a
# wide kernel needs to bend. The evidence is flat over one step of this grid.
_KERNEL_VARIANCES = np.logspace(-12, 6, 73)
# A kernel part must raise the evidence 20-fold, which is conventionally "strong".
_KERNEL_COST = 2 * np.log(20)
# Terms and kernel variances are optimised in turn, and settle within a few rounds.
_MOST_ROUNDS = 4
# A stepwise move must gain this much deviance, so that rounding cannot make it cycle.
_LEAST_GAIN = 0.01


class NormalEquations(NamedTuple):
    """``J^T J``, ``J^T y`` and ``y^T y`` of a regression with unit noise."""

    gram: Array
    moment: Array
    total: float

    @classmethod
    def of(cls, regressors: Array, target: Array) -> "NormalEquations":
        """From regressors (n_weights, n) and a target (n,)."""
        gram = regressors @ regressors.T
        gram[np.diag_indices_from(gram)] *= 1 + _JITTER
        return cls(gram, regressors @ target, float(target @ target))


class Prior(NamedTuple):
    """A normal prior with zero mean on each weight.

    Attributes:
        present: A mask (d, p) of the monomials that each component has.
        slab: The variance (d,) of a component's monomial weights.
        kernel: The variance (d,) of its kernel weights; 0 if it has no kernel.
    """

    present: Array
    slab: Array
    kernel: Array

    def variances(self, candidates: Candidates) -> Array:
        """The variance of each weight; 0 for those that are absent."""
        variances = self.kernel[candidates.component]
        slabs = self.slab[candidates.component[candidates.is_monomial]]
        variances[candidates.is_monomial] = self.present[candidates.monomials] * slabs
        return variances


class Posterior(NamedTuple):
    """The weights' normal posterior.

    Attributes:
        prior: The prior that it follows from.
        mean: The weights (n_weights,), which are 0 where the prior's variance is.
        active: The indices of the other weights.
        factor: A matrix L such that their covariance is ``L L^T``.
        deviance: The model's deviance, without the noise's term ``log det C``.
    """

    prior: Prior
    mean: Array
    active: Array
    factor: Array
    deviance: float


def polynomial_prior(present: Array) -> Prior:
    """The prior that has the monomials of a mask (d, p), and no kernel."""
    return Prior(present, np.full(len(present), _LEAST_SLAB), np.zeros(len(present)))


def _term_costs(exponents: Array) -> Array:
    """-2 log of each monomial's prior odds, as in the extended BIC.

    A rate is expected to have about one term of each degree. So the odds are one to the
    number of monomials of that degree, which corrects for the many that are tried.
    """
    degrees, n_columns = exponents.sum(axis=1), exponents.shape[1]
    orders = np.arange(1, degrees.max(initial=0) + 1)
    counts = np.cumprod([1.0, *((n_columns + orders - 1) / orders)])
    return 2 * np.log(counts[degrees])


def posterior(
    normal: NormalEquations, candidates: Candidates, prior: Prior
) -> Posterior:
    """The posterior under a given prior, by Bayesian linear regression.

    With prior variances V, the precision is ``H = J^T J + V^-1`` and the mean is
    ``H^-1 J^T y``. The deviance is ``y^T y - y^T J H^-1 J^T y + log det (H V)``, plus
    the cost of each term and kernel.
    """
    variances = prior.variances(candidates)
    active = np.flatnonzero(variances)
    # An order that is free of the columns' order makes the factor free of it too.
    active = active[np.argsort(normal.gram.diagonal()[active])]
    root = _precision_root(normal, active, variances)
    factor = _inverse_transposed(root)
    projected = _solve(root, normal.moment[active])
    mean = np.zeros(len(variances))
    mean[active] = factor @ projected
    occam = 2 * np.log(root.diagonal()).sum() + np.log(variances[active]).sum()
    costs = (prior.present * _term_costs(candidates.basis.exponents)).sum()
    costs += _KERNEL_COST * np.count_nonzero(prior.kernel)
    # The jitter is a ridge, whose penalty on clean data would outweigh whole terms.
    ridge = _JITTER * normal.gram.diagonal() @ mean**2
    deviance = normal.total - projected @ projected - ridge + occam + costs
    return Posterior(prior, mean, active, factor, float(deviance))


def ridged(
    ridge: float, normal: NormalEquations, candidates: Candidates, prior: Prior
) -> Posterior:
    """The posterior with a Tikhonov penalty on the weights of all nonlinear terms.

    The evidence takes the equations' errors for independent. Where they are the law's
    own, and last for many rows, it lets a dense law interpolate the runs.

    Args:
        ridge: The penalty, as a share of those weights' mean entry on the diagonal of
            the Gram matrix, in each component.
    """
    degrees = candidates.basis.exponents.sum(axis=1)
    is_nonlinear = ~candidates.is_monomial
    is_nonlinear[~is_nonlinear] = degrees[candidates.feature[~is_nonlinear]] > 1
    gram, places = normal.gram.copy(), np.flatnonzero(is_nonlinear)
    components = candidates.component[places]
    totals = np.bincount(components, gram[places, places])
    gram[places, places] += (
        ridge * totals[components] / np.bincount(components)[components]
    )
    return posterior(normal._replace(gram=gram), candidates, prior)


def improved(
    normal: NormalEquations, candidates: Candidates, prior: Prior
) -> Posterior:
    """The posterior under the best prior that a local search from ``prior`` finds.

    The slabs, the set of monomials and the kernels' variances are optimised in turn.
    """
    best = posterior(normal, candidates, prior)
    for _ in range(_MOST_ROUNDS):
        prior = best.prior._replace(slab=slab_variances(candidates, best.mean))
        prior = prior._replace(present=_present_terms(normal, candidates, prior))
        prior = prior._replace(kernel=_kernel_variances(normal, candidates, prior))
        trial = posterior(normal, candidates, prior)
        gain = best.deviance - trial.deviance
        if gain > 0:
            best = trial
        if gain < 1:
            break
    return best


def searched(
    normal: NormalEquations, candidates: Candidates, prior: Prior
) -> Posterior:
    """The best of local searches from ``prior``, and from opposite ends.

    A kernel can stand in for missing monomials, and many monomials for a kernel, so a
    search from one end seldom reaches the other.
    """
    polynomial = polynomial_prior(candidates.monomials)
    empty = polynomial_prior(np.zeros_like(candidates.monomials))
    starts = [prior, polynomial, empty]
    if not candidates.is_monomial.all():
        starts.append(polynomial._replace(kernel=np.ones_like(prior.kernel)))
    found = [improved(normal, candidates, start) for start in starts]
    return min(found, key=lambda result: result.deviance)


def _solve(root: Array, right: Array) -> Array:
    """``root^-1 right`` for a lower triangular root, which may be empty."""
    if not right.size:
        return right
    return solve_triangular(root, right, lower=True, check_finite=False)


def _inverse_transposed(root: Array) -> Array:
    """``root^-T`` for a lower triangular root, which may be empty."""
    return dtrtri(root, lower=True)[0].T if root.size else root


def _precision_root(normal: NormalEquations, weights: Array, variances: Array) -> Array:
    """The Cholesky factor of some weights' posterior precision."""
    precision = normal.gram[weights][:, weights] + np.diag(1 / variances[weights])
    return cholesky(precision, lower=True, check_finite=False)


def _marginalised(
    normal: NormalEquations, kept: Array, variances: Array
) -> tuple[Array, Array]:
    """Gram matrix and moment of the ``kept`` weights, the others integrated out."""
    others = np.flatnonzero((variances > 0) & ~kept)
    root = _precision_root(normal, others, variances)
    cross = _solve(root, normal.gram[others][:, kept])
    moment = normal.moment[kept] - _solve(root, normal.moment[others]) @ cross
    return normal.gram[kept][:, kept] - cross.T @ cross, moment


def slab_variances(candidates: Candidates, weights: Array) -> Array:
    """The mean square (d,) of each component's monomial weights (empirical Bayes)."""
    n_states = len(candidates.mixing)
    terms = candidates.is_monomial & (weights != 0)
    components = candidates.component[terms]
    squares = np.bincount(components, weights[terms] ** 2, minlength=n_states)
    counts = np.bincount(components, minlength=n_states)
    return np.maximum(squares / np.maximum(counts, 1), _LEAST_SLAB)


def _present_terms(
    normal: NormalEquations, candidates: Candidates, prior: Prior
) -> Array:
    """The best mask (d, p) of monomials near the prior's, given its variances."""
    is_monomial = candidates.is_monomial
    gram, moment = _marginalised(normal, is_monomial, prior.variances(candidates))
    slabs = prior.slab[candidates.component[is_monomial]]
    costs = _term_costs(candidates.basis.exponents)[candidates.feature[is_monomial]]
    search = _Stepwise(
        precision=gram + np.diag(1 / slabs),
        moment=moment,
        costs=costs + np.log(slabs),
        active=prior.present[candidates.monomials],
    )
    present = np.zeros_like(prior.present)
    present[candidates.monomials] = search.descend()
    return present


def _kernel_variances(
    normal: NormalEquations, candidates: Candidates, prior: Prior
) -> Array:
    """Each component's best kernel variance v, given the rest of the prior.

    Along the eigenvectors of the kernel's Gram matrix, with eigenvalues s and moments
    q, the kernel adds ``sum(log(1 + v s) - v q^2 / (1 + v s))`` to the deviance.
    """
    variances, best = prior.variances(candidates), np.zeros_like(prior.kernel)
    grid = _KERNEL_VARIANCES[:, None]
    for component in np.unique(candidates.component[~candidates.is_monomial]):
        group = (candidates.component == component) & ~candidates.is_monomial
        gram, moment = _marginalised(normal, group, variances)
        values, vectors = np.linalg.eigh(gram)
        # What the subtraction leaves below the jitter is rounding.
        values = np.maximum(values, _JITTER * normal.gram.diagonal()[group].min())
        spread = 1 + grid * values
        changes = (np.log(spread) - grid * (moment @ vectors) ** 2 / spread).sum(axis=1)
        if changes.min() < -_KERNEL_COST:
            best[component] = _KERNEL_VARIANCES[np.argmin(changes)]
    return best


class _Stepwise:
    """Stepwise selection of terms by the evidence, on Efroymson's sweep operator.

    A subset A has the deviance ``-b_A^T H_AA^-1 b_A + log det H_AA + sum(costs_A)``. In
    the tableau M swept on A, with right-hand side q, toggling the terms T adds
    ``-q_T^T M_TT^-1 q_T + log |det M_TT|`` and their costs.

    Args:
        precision: H (n, n), the Gram matrix plus the prior's precisions.
        moment: b (n,).
        costs: What each term (n,) adds to the deviance by being there.
        active: A mask (n,) of the subset to start from.
    """

    def __init__(
        self,
        precision: Array,
        moment: Array,
        costs: Array,
        active: Array,
    ) -> None:
        size = np.sqrt(np.diag(precision))
        self._tableau = precision / np.outer(size, size)
        self._right = moment / size
        self._costs = costs + 2 * np.log(size)
        self.active = active.copy()
        self._sweep_at_once()

    def _sweep_at_once(self) -> None:
        """Sweep on all active terms, through the Cholesky factor of their block."""
        inside, outside = np.flatnonzero(self.active), np.flatnonzero(~self.active)
        tableau, right = self._tableau, self._right
        root = cholesky(tableau[inside][:, inside], lower=True, check_finite=False)
        cross = _solve(root, tableau[inside][:, outside])
        projected, factor = _solve(root, right[inside]), _inverse_transposed(root)
        tableau[np.ix_(outside, outside)] -= cross.T @ cross
        tableau[np.ix_(inside, inside)] = -(factor @ factor.T)
        tableau[np.ix_(inside, outside)] = ratios = factor @ cross
        tableau[np.ix_(outside, inside)] = ratios.T
        right[outside] -= projected @ cross
        right[inside] = factor @ projected

    def toggle(self, term: int) -> None:
        """Add a term that is out, or remove one that is in."""
        column, right = self._tableau[term].copy(), self._right[term]
        pivot, sign = column[term], -1 if self.active[term] else 1
        ratios = column / pivot
        self._tableau = dger(-1.0, column, ratios, a=self._tableau.T, overwrite_a=1).T
        self._right -= ratios * right
        self._tableau[term] = self._tableau[:, term] = sign * ratios
        self._tableau[term, term] = -1 / pivot
        self._right[term] = sign * right / pivot
        self.active[term] = not self.active[term]

    def single_changes(self) -> Array:
        """What toggling each term would add to the deviance, shape (n,)."""
        signs = np.where(self.active, -1.0, 1.0)
        pivots = self._tableau.diagonal()
        # A pivot of the wrong sign is rounding, and its logarithm rules the move out.
        changes = np.log(signs * pivots) - self._right**2 / pivots + signs * self._costs
        return np.where(np.isfinite(changes), changes, np.inf)

    def _best_pair(self, singles: Array) -> tuple[float, list[int]]:
        """The best toggle of an active term followed by any other term."""
        first = np.flatnonzero(self.active)
        if not len(first):
            return np.inf, []
        signs = np.where(self.active, -1.0, 1.0)
        pivots, cross = self._tableau.diagonal(), self._tableau[first]
        ratios = cross / pivots[first, None]
        pivots = pivots - ratios * cross
        right = self._right - ratios * self._right[first, None]
        changes = np.log(signs * pivots) - right**2 / pivots + signs * self._costs
        changes += singles[first, None]
        changes[np.arange(len(first)), first] = np.inf
        changes[~np.isfinite(changes)] = np.inf
        row, second = np.unravel_index(np.argmin(changes), changes.shape)
        return float(changes[row, second]), [int(first[row]), int(second)]

    def descend(self) -> Array:
        """Add, remove or exchange terms while that helps, and return the subset."""
        # Enough for every term to leave and come back, and an end if rounding cycles.
        for _ in range(3 * len(self.active)):
            singles = self.single_changes()
            best = int(np.argmin(singles))
            change, terms = float(singles[best]), [best]
            if change > -_LEAST_GAIN:
                change, terms = self._best_pair(singles)
            if change > -_LEAST_GAIN:
                break
            for term in terms:
                self.toggle(term)
        return self.active
