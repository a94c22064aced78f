"""The likelihood of a law when the true states are unknown, and of the noise levels.

The readings are ``y = x + e``. Putting ``x = y - e`` into the linearised equations
gives a regression ``target = J w + G e + eta``. Its errors have the block-tridiagonal
covariance ``C = G S G^T + Q``, for sensor noise S and the equations' own noise Q, so
one banded Cholesky factor whitens it, at a cost linear in the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from ...core.arrays import Array
from .defects import Defects
from .features import Candidates
from .priors import NormalEquations, Posterior
from .record import StackedRuns

# A missing reading is one at the current estimate, with this many times the variance of
# a step's noise. That leaves the state free, and costs the factor only four digits.
_MISSING_VARIANCE = 1e4
# Noise stays above this share of a typical step's move. The normal equations square
# it, and must still tell a unit of deviance from rounding.
_LEAST_NOISE = 1e-5
# Process noise over a step stays above this share of the sensor's variance. It takes
# 10,000 rows to add up to one reading's error, and it keeps C well conditioned.
_LEAST_PROCESS_SHARE = 1e-8
# The sensor's variance stays above this share of a step's process noise. There it
# changes no estimate, but can still recover when the law improves.
_LEAST_SENSOR_SHARE = 0.01
# One variance may change this much against the others in an iteration. Process noise
# that falls faster ties the states to a law that is not yet right.
_MOST_CHANGE = 8.0
# All variances together may change this much, as Gauss-Newton closes in on clean data.
_MOST_COMMON_CHANGE = 1e3
# Levenberg's damping of the scoring step: sensor and process noise can be confounded.
_DAMPING = 0.1
# Degrees of freedom that a noise must explain to stay, so that one that the data does
# not call for decays instead of wandering.
_PARSIMONY = 0.25
# A row's noise is Student's t, with these degrees of freedom for each of its equations:
# the usual choice in robust regression. A jump, or a corner that no feature follows,
# then stays local. With fewer, the scale would collapse onto rows that are at rest.
_TAIL_FREEDOM = 4.0
# This many vectors give the weights' degrees of freedom to within a few of them.
_N_PROBES = 16
# The step of a forward difference, in deviations.
_DIFFERENCE_STEP = 1e-6


class Noise(NamedTuple):
    """The noise's variances.

    Attributes:
        sensor: The variance (d,) of a reading.
        equation: The variance (b,) of an equation per unit of its exposure. The first d
            are the process noise per unit of time, and any others are for the rates.
        spread: A factor (N, 1) on each row's variances. Fitting these makes the noise
            multivariate Student's t, as a scale mixture of normals. Until it is first
            fitted, it may also be (N, b).
        is_normal: Whether the noise is taken to be normal, so that the spread stays 1.
    """

    sensor: Array
    equation: Array
    spread: Array
    is_normal: bool = False

    def per_step(self, record: StackedRuns) -> Array:
        """The variance (d,) that both kinds of noise give a typical step."""
        return self.sensor + record.typical_step * self.equation[: record.n_states]

    def widened_by(self, equations: Defects) -> "Noise":
        """The noise with some equations' truncation error taken into its spread."""
        exposure = np.where(equations.exposure > 0, equations.exposure, 1)
        added = equations.truncation / (exposure * self.equation)
        return self._replace(spread=self.spread + added)

    def bounded(self, record: StackedRuns) -> "Noise":
        """The nearest levels that the arithmetic can bear."""
        h, n_states = record.typical_step, record.n_states
        least = (_LEAST_NOISE * h * record.rate_scale) ** 2
        lowest = _LEAST_SENSOR_SHARE * np.maximum(least, h * self.equation[:n_states])
        sensor = np.clip(self.sensor, lowest, record.state_scale**2)
        floor = (_LEAST_NOISE * np.resize(record.rate_scale, len(self.equation))) ** 2
        floor[:n_states] = np.maximum(least, _LEAST_PROCESS_SHARE * sensor) / h
        return self._replace(sensor=sensor, equation=np.maximum(self.equation, floor))


def initial_noise(record: StackedRuns) -> Noise:
    """Levels that trust the readings over the law, which is still unknown."""
    h = record.typical_step
    # A law fitted to raw readings may well miss a third of the rate.
    missed = (record.rate_scale / 3) ** 2
    sensor = np.where(record.roughness > 0, record.roughness**2, missed * h**2 / 10)
    equation = np.maximum(missed * h, sensor / (10 * h))
    if record.x_dot is not None:
        equation = np.concatenate([equation, missed])
    spread = np.ones((len(record.x), 1))
    return Noise(sensor, equation, spread).bounded(record)


class Regression(NamedTuple):
    """Whitened regressors (n_weights, N b), and their normal equations."""

    regressors: Array
    normal: NormalEquations


class Likelihood:
    """The Gaussian likelihood of linearised equations, at given noise levels.

    Attributes:
        record: The data.
        equations: The linearisation.
        noise: The variances.
        misfit: ``r^T C^-1 r`` for the residual r of the law that was linearised about,
            plus the equations' penalty.
    """

    def __init__(self, record: StackedRuns, equations: Defects, noise: Noise) -> None:
        self.record, self.equations, self.noise = record, equations, noise
        missing = _MISSING_VARIANCE * noise.per_step(record)
        missing = np.minimum(missing, record.state_scale**2)
        self._variance = np.where(record.observed, noise.sensor, missing)
        self._readings = np.where(record.observed, record.x, equations.states)

        own, following = equations.own, equations.following[:-1]
        weighted_own = own * self._variance[:, None, :]
        diagonal = weighted_own @ _transposed(own)
        weighted_following = following * self._variance[1:, None, :]
        diagonal[:-1] += weighted_following @ _transposed(following)
        self._exposure = equations.exposure * noise.spread
        variance = self._exposure * noise.equation + equations.truncation
        index = np.arange(own.shape[1])
        diagonal[:, index, index] += np.where(equations.exposure > 0, variance, 1.0)
        below = weighted_own[1:] @ _transposed(following)
        self._factor = _BlockCholesky(diagonal, below)

        residual = equations.defect + equations.apply(self._readings - equations.states)
        both = np.stack([residual.ravel(), equations.explained.ravel()])
        self._residual, explained = self._factor.whiten(both)
        self._target = self._residual + explained
        self.misfit = float(self._residual @ self._residual) + equations.penalty

    def log_determinant(self) -> float:
        """The likelihood's term ``log det C``, with the columns' units taken out."""
        record, present = self.record, self.equations.exposure > 0
        scale = np.concatenate([record.state_scale, record.rate_scale])
        units = 2 * present.sum(axis=0) @ np.log(scale[: present.shape[1]])
        # A missing reading's variance is a device, and must not count as evidence.
        devices = np.log(self._variance / record.state_scale**2)[~record.observed].sum()
        # The spread has an inverse gamma prior of its own.
        spread = np.broadcast_to(self.noise.spread, present.shape)
        tails = _TAIL_FREEDOM * np.sum(np.log(spread) + 1 / spread - 1)
        return self._factor.log_determinant() + float(tails - units - devices)

    def has_normal_tails(self) -> bool:
        """Whether the whitened residuals have the kurtosis of normal noise.

        The excess kurtosis of n normal values has the variance ``24 / n``. Three of
        its deviations are allowed.
        """
        squares = self._residual[self.equations.exposure.ravel() > 0] ** 2
        excess = np.mean(squares**2) / np.mean(squares) ** 2 - 3
        return bool(excess < 3 * np.sqrt(24 / len(squares)))

    def regression(self, candidates: Candidates) -> Regression:
        """The whitened regression on a set of candidates."""
        regressors = self.equations.regressors(self.record, candidates)
        regressors = self._factor.whiten(regressors, overwrite=True)
        normal = NormalEquations.of(regressors, self._target)
        return Regression(regressors, normal)

    def residual(self, regression: Regression, weights: Array) -> Array:
        """The whitened residual (N b,) of a vector of weights."""
        return self._target - weights @ regression.regressors

    def smoothed_states(self, residual: Array) -> Array:
        """The most probable states (N, d), ``y - S G^T C^-1 r``, given a residual."""
        pull = self.equations.apply_transposed(self._multipliers(residual[None]))
        return self._readings - self._variance * pull[:, 0]

    def rescored_noise(self, regression: Regression, posterior: Posterior) -> Noise:
        """One step up the marginal likelihood in the logarithms of the variances.

        Write ``C_i`` for the part of C due to variance i, and ``v = C^-1 r``. At the
        optimum, the energy ``v^T C_i v`` equals the degrees of freedom ``tr(C^-1 C_i)``
        less those that the weights use (REML). The step is Newton's, with the average
        information ``(C_i v)^T C^-1 (C_j v)`` of Gilmour, Thompson and Cullis.
        """
        multipliers = self._multipliers(self.residual(regression, posterior.mean)[None])
        energy = np.maximum(self._energy(multipliers), np.finfo(float).eps)
        diagonal, below = self._factor.selected_inverse()
        freedom = self._traces(diagonal, below)
        if len(posterior.active):
            probes = _probes(posterior) @ regression.regressors
            freedom -= self._energy(self._multipliers(probes))
        freedom = np.maximum(freedom, 0) + _PARSIMONY

        common = np.log(energy.sum() / freedom.sum())
        information = self._information(multipliers) + _DAMPING * np.diag(energy)
        score = energy * (np.log(energy / freedom) - common)
        relative = np.exp(np.linalg.solve(information, score))
        change = relative.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        change *= np.clip(np.exp(common), 1 / _MOST_COMMON_CHANGE, _MOST_COMMON_CHANGE)
        sensor, equation = np.split(change, [self.record.n_states])
        rescored = self.noise._replace(
            sensor=self.noise.sensor * sensor,
            equation=self.noise.equation * equation,
            spread=self._spread(multipliers, diagonal),
        )
        return rescored.bounded(self.record)

    def determinant_pull(self, candidates: Candidates) -> Array:
        """Minus half the gradient (n_weights,) of ``log det C`` in the weights.

        C depends on them through each step's Jacobian. Without this term, a fit under
        both kinds of noise finds too little damping. To first order in the step, a
        feature moves that Jacobian by its gradient, times the step's total weights.
        """
        equations, record = self.equations, self.record
        diagonal, below = self._factor.selected_inverse()
        # The diagonal blocks of C^-1 G S, which weigh a change of each row's own block.
        along = diagonal @ equations.own
        along[1:] += below @ equations.following[:-1]
        along *= self._variance[:, None, :]
        pull = np.zeros(candidates.allowed.shape)
        for rows, first, _, weights in equations.quadratures:
            states, u = equations.states[rows], record.u[rows]
            block = _transposed(along[rows, first : first + record.n_states])
            directions = block @ weights.sum(axis=1) @ candidates.mixing.T
            here = candidates.features(states, u)
            for column, size in enumerate(_DIFFERENCE_STEP * record.state_scale):
                moved = states + size * np.eye(record.n_states)[column]
                slopes = (candidates.features(moved, u) - here) / size
                pull += directions[:, column].T @ slopes
        return pull[candidates.allowed]

    def reweighted_noise(self) -> Noise:
        """The noise with the spread that fits the law that was linearised about."""
        multipliers = self._multipliers(self._residual[None])
        diagonal = self._factor.selected_inverse()[0]
        return self.noise._replace(spread=self._spread(multipliers, diagonal))

    def _multipliers(self, whitened: Array) -> Array:
        """``C^-1 r`` (N, n, b) for n whitened vectors (n, N b)."""
        solved = self._factor.back_substitute(whitened)
        return solved.reshape(-1, *self.equations.defect.shape).transpose(1, 0, 2)

    def _by_variance(self, states: Array, equations: Array) -> Array:
        """Sum terms of the states (N, d) and equations (N, b) by variance (d + b,)."""
        sensor = (self.record.observed * states).sum(axis=0) * self.noise.sensor
        own = (self._exposure * equations).sum(axis=0) * self.noise.equation
        return np.concatenate([sensor, own])

    def _energy(self, multipliers: Array) -> Array:
        """``v^T C_i v`` for each variance i, summed over the vectors (N, n, b)."""
        pull = self.equations.apply_transposed(multipliers)
        return self._by_variance(
            np.einsum("knd,knd->kd", pull, pull),
            np.einsum("knb,knb->kb", multipliers, multipliers),
        )

    def _spread(self, multipliers: Array, diagonal: Array) -> Array:
        """The EM update for Student's t, from each equation's expected square."""
        if self.noise.is_normal:
            return self.noise.spread
        variance = self._exposure * self.noise.equation
        surprise = multipliers[:, 0] ** 2 - np.diagonal(diagonal, axis1=1, axis2=2)
        squares = self.noise.spread * np.maximum(1 + variance * surprise, 0)
        mean_square = squares.mean(axis=1, keepdims=True)
        return (_TAIL_FREEDOM + mean_square) / (_TAIL_FREEDOM + 1)

    def _traces(self, diagonal: Array, below: Array) -> Array:
        """``tr(C^-1 C_i)`` for each variance i, from the blocks of ``C^-1``."""
        own, following = self.equations.own, self.equations.following[:-1]
        states = (own * (diagonal @ own)).sum(axis=1)
        states[1:] += (following * (diagonal[:-1] @ following)).sum(axis=1)
        states[1:] += 2 * (own[1:] * (below @ following)).sum(axis=1)
        return self._by_variance(states, np.diagonal(diagonal, axis1=1, axis2=2))

    def _information(self, multipliers: Array) -> Array:
        """``(C_i v)^T C^-1 (C_j v)`` for all variances, from one vector (N, 1, b)."""
        equations = self.equations
        pull = equations.apply_transposed(multipliers)[:, 0]
        sensor_errors = self.record.observed * self.noise.sensor * pull
        by_sensor = equations.own * sensor_errors[:, None, :]
        by_sensor[:-1] += equations.following[:-1] * sensor_errors[1:, None, :]
        own_errors = self._exposure * self.noise.equation * multipliers[:, 0]
        by_equation = own_errors[:, :, None] * np.eye(own_errors.shape[1])
        parts = np.concatenate([by_sensor, by_equation], axis=2)
        whitened = self._factor.whiten(parts.reshape(own_errors.size, -1).T)
        return whitened @ whitened.T


def _probes(posterior: Posterior) -> Array:
    """A few weight vectors whose outer products sum to about the posterior covariance.

    Each is a sum of columns of its factor, with signs that make the cross terms cancel
    (Hutchinson's estimator). The weights' own signs are as good as random ones, and do
    not depend on the order of the columns. With few weights the sum is exact.
    """
    active = posterior.active
    signed = posterior.factor * np.where(posterior.mean[active] < 0, -1, 1)
    probes = np.zeros((min(len(active), _N_PROBES), len(posterior.mean)))
    for first, probe in enumerate(probes):
        probe[active] = signed[:, first::_N_PROBES].sum(axis=1)
    return probes


class _BlockCholesky:
    """The factor L of a block-tridiagonal ``C = L L^T``, in LAPACK's banded storage.

    Vectors are the rows of arrays (n_vectors, N b).

    Args:
        diagonal: The blocks ``C[k, k]``, shape (N, b, b).
        below: The blocks ``C[k + 1, k]``, shape (N - 1, b, b).
    """

    def __init__(self, diagonal: Array, below: Array) -> None:
        n_blocks, size = diagonal.shape[:2]
        panels = np.zeros((n_blocks, 2 * size, size))
        panels[:, :size] = diagonal
        panels[:-1, size:] = below
        band = np.zeros((n_blocks, size, 2 * size))
        for column in range(size):
            band[:, column, : 2 * size - column] = panels[:, column:, column]
        self._size = size
        self._band = cholesky_banded(
            band.reshape(-1, 2 * size).T, lower=True, check_finite=False
        )

    def log_determinant(self) -> float:
        """The logarithm of det C."""
        return 2 * float(np.log(self._band[0]).sum())

    def whiten(self, vectors: Array, overwrite: bool = False) -> Array:
        """``L^-1 v`` for each row v."""
        if not len(vectors):
            return vectors
        return dtbtrs(self._band, vectors.T, uplo="L", overwrite_b=overwrite)[0].T

    def back_substitute(self, vectors: Array) -> Array:
        """``L^-T v`` for each row v. After ``whiten``, this gives ``C^-1 v``."""
        return dtbtrs(self._band, vectors.T, uplo="L", trans="T")[0].T

    def selected_inverse(self) -> tuple[Array, Array]:
        """The diagonal blocks of ``Z = C^-1`` and those below, by Takahashi's method.

        With ``B[k] = L[k + 1, k] L[k, k]^-1``, they are::

            Z[k, k] = (L[k, k] L[k, k]^T)^-1 + B[k]^T Z[k + 1, k + 1] B[k]
            Z[k + 1, k] = -Z[k + 1, k + 1] B[k]
        """
        size = self._size
        band = self._band.T.reshape(-1, size, 2 * size)
        panels = np.zeros((len(band), 2 * size, size))
        for column in range(size):
            panels[:, column:, column] = band[:, column, : 2 * size - column]
        # Rows are scaled first, so that the columns' units do not steer the pivoting.
        pivots = band[:, :, :1]
        inverse = np.linalg.inv(panels[:, :size] / pivots) / _transposed(pivots)
        gains = panels[:, size:] @ inverse
        diagonal = _backward_recursion(_transposed(inverse) @ inverse, gains)
        return diagonal, -diagonal[1:] @ gains[:-1]


def _backward_recursion(sources: Array, gains: Array) -> Array:
    """Solve ``Z[k] = sources[k] + gains[k]^T Z[k + 1] gains[k]``, with ``Z[N] = 0``.

    Merging pairs of steps halves the problem (cyclic reduction), so that Python loops
    log N times and not N times.
    """
    n_blocks = len(sources)
    if n_blocks == 1:
        return sources
    if n_blocks % 2:
        zero = np.zeros_like(sources[:1])
        sources, gains = np.concatenate([sources, zero]), np.concatenate([gains, zero])
    even, odd = gains[::2], gains[1::2]
    solution = sources.copy()
    solution[::2] = _backward_recursion(
        sources[::2] + _transposed(even) @ sources[1::2] @ even, odd @ even
    )
    solution[1:-1:2] += _transposed(odd[:-1]) @ solution[2::2] @ odd[:-1]
    return solution[:n_blocks]


def _transposed(blocks: Array) -> Array:
    """Each of a stack of matrices, transposed."""
    return blocks.swapaxes(-1, -2)
