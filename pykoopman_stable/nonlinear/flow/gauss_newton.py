"""Gauss-Newton on weights and states, with the prior and noise chosen on the way.

Each iteration linearises the equations, and eliminates the states. What is left is a
linear regression for the weights. Its evidence chooses the terms and the noise levels,
and its residual gives the new states.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .defects import Defects, collocation, shooting
from .features import Candidates, Law
from .likelihood import Likelihood, Noise, Regression
from .priors import NormalEquations, Posterior, Prior
from .record import StackedRuns

Progress = Callable[[float], object] | None
# Gives a posterior from a prior: under that prior, or under a better one near it.
Selector = Callable[[NormalEquations, Candidates, Prior], Posterior]

# A change of deviance below this is "not worth more than a bare mention" (Jeffreys).
NEGLIGIBLE = 2.0
# On long records, so is a change of 0.1% in the noise's deviations.
_NEGLIGIBLE_PER_READING = 2e-3
# An integration error of this share of a step's noise is lost in it, even though it is
# systematic and so does not average out over the rows.
_INTEGRATION_SHARE = 0.01
# A step that still fails at a sixteenth of its length has a useless direction.
_MOST_HALVINGS = 4
# A step may raise the misfit this much. Pruning terms raises it by design, and so does
# the curvature of tight constraints, which the next step takes out (Maratos effect).
_MISFIT_ALLOWANCE = 1.5
# Weaker directions of a basis would carry a law over only with huge weights.
_PROJECTION_CUTOFF = 1e-6


class LinearisedSolution(NamedTuple):
    """The weights' posterior in one basis, for one linearisation."""

    candidates: Candidates
    regression: Regression
    posterior: Posterior


class Estimate(NamedTuple):
    """One Gauss-Newton iterate.

    Attributes:
        candidates: The basis.
        posterior: The weights in it.
        states: The most probable states (N, d).
        noise: The variances for the next iteration.
        misfit: The squared whitened residual that the linearisation predicts.
        deviance: -2 log of the evidence times the model's prior probability. It is free
            of units, and comparable between all iterates on one record.
    """

    candidates: Candidates
    posterior: Posterior
    states: Array
    noise: Noise
    misfit: float
    deviance: float

    @property
    def law(self) -> Law:
        """The law with the posterior's mean weights."""
        return self.candidates.law(self.posterior.mean)


class GaussNewton:
    """The point about which the problem is linearised, and the steps from it.

    Args:
        record: The data.
        law: The law to start from.
        states: The states (N, d) to start from.
        noise: The variances to start from.
        by_shooting: Whether the equations use RK4, or else the trapezoid rule.
        on_iteration: Called before each step with the deviance per reading, or None.

    Attributes:
        likelihood: The likelihood of the present linearisation.
    """

    def __init__(
        self,
        record: StackedRuns,
        law: Law,
        states: Array,
        noise: Noise,
        *,
        by_shooting: bool,
        on_iteration: Progress = None,
    ) -> None:
        self.record = record
        self._by_shooting, self._on_iteration = by_shooting, on_iteration
        self._move_to(law, self._linearise(law, states, noise), noise)

    def solve(
        self, candidates: Candidates, prior: Prior, select: Selector
    ) -> LinearisedSolution:
        """Solve the linearised problem for the weights, in any basis."""
        regression = self.likelihood.regression(candidates)
        found = select(regression.normal, candidates, prior)
        return LinearisedSolution(candidates, regression, found)

    def estimate(self, solution: LinearisedSolution) -> Estimate:
        """Complete a solution with its states and noise levels.

        Raises:
            LinAlgError: If the solution is not finite.
        """
        candidates, regression, found = solution
        likelihood, penalty = self.likelihood, self.likelihood.equations.penalty
        residual = likelihood.residual(regression, found.mean)
        states = likelihood.smoothed_states(residual)
        noise = likelihood.rescored_noise(regression, found)
        deviance = found.deviance + likelihood.log_determinant() + penalty
        results = (deviance, found.factor, states, *noise)
        if not all(np.isfinite(result).all() for result in results):
            raise np.linalg.LinAlgError("The estimate is not finite.")
        misfit = float(residual @ residual) + penalty
        return Estimate(candidates, found, states, noise, misfit, deviance)

    def converge(self, estimate: Estimate, select: Selector, most: int) -> Estimate:
        """Iterate in one basis until the deviance settles.

        Args:
            estimate: The first estimate, from the present linearisation.
            select: How each iteration may change the prior.
            most: The most iterations, at least 1.

        Returns:
            The best of the later estimates, about which the solver is then linearised.

        Raises:
            LinAlgError: If there is no finite one.
        """
        tolerance, longest = self.resolution(NEGLIGIBLE), 1.0
        iterates: list[Estimate] = []
        with suppress(np.linalg.LinAlgError):
            for _ in range(most):
                if not self._advance(estimate, longest):
                    if iterates:
                        break
                    # A new basis gets one leap of faith, which its deviance will judge.
                    self._move_to(estimate.law, self._about(estimate), estimate.noise)
                previous, prior = estimate, estimate.posterior.prior
                estimate = self.estimate(self.solve(estimate.candidates, prior, select))
                iterates.append(estimate)
                if abs(previous.deviance - estimate.deviance) < tolerance:
                    break
                # Full steps can circle the optimum where the curvature is large.
                longest = 0.5 if estimate.deviance > previous.deviance else 1.0
        return self._settle(iterates, tolerance)

    def with_determinant(self, select: Selector) -> Selector:
        """A selector whose weights also heed the likelihood's determinant.

        The search for terms leaves that out: it is only known to first order, and so
        only near the present law.
        """

        def corrected(
            normal: NormalEquations, candidates: Candidates, prior: Prior
        ) -> Posterior:
            found = select(normal, candidates, prior)
            pull = self.likelihood.determinant_pull(candidates)[found.active]
            whitened, mean = found.factor.T @ pull, found.mean.copy()
            mean[found.active] += found.factor @ whitened
            misfit = float(whitened @ whitened)
            return found._replace(mean=mean, deviance=found.deviance + misfit)

        return corrected

    def assume_normal_noise(self) -> None:
        """Give all rows the same noise levels, from now on."""
        here = self.likelihood
        noise = here.noise._replace(
            spread=np.ones((len(self.record.x), 1)), is_normal=True
        )
        self._move_to(self._law, here.equations, noise)

    def reweight(self) -> None:
        """Weigh down the rows that the present law misses by far."""
        here = self.likelihood
        self._move_to(self._law, here.equations, here.reweighted_noise())

    def resolution(self, deviance: float) -> float:
        """A threshold of deviance, raised to what matters on a record of this size."""
        return max(deviance, _NEGLIGIBLE_PER_READING * self.record.x.size)

    def _settle(self, iterates: list[Estimate], tolerance: float) -> Estimate:
        """Move to the iterate of least deviance, once that has been checked.

        A deviance is a linearisation's prediction, and can be far too good: the data
        barely responds to a fast mode's rate, so dropping it seems to cost nothing. An
        iterate is therefore charged for the true misfit beyond the allowance. Each is
        more converged than the one before, and so may be worse by the ``tolerance``.
        """
        scores = [e.deviance - tolerance * k for k, e in enumerate(iterates)]
        best, least = None, np.inf
        for k in np.argsort(scores):
            if scores[k] >= least:
                break
            estimate, equations = iterates[k], self._about(iterates[k])
            with suppress(np.linalg.LinAlgError):
                likelihood = Likelihood(self.record, equations, estimate.noise)
                expected = max(estimate.misfit, np.count_nonzero(equations.exposure))
                excess = np.maximum(likelihood.misfit - _MISFIT_ALLOWANCE * expected, 0)
                if scores[k] + excess < least:
                    least = scores[k] + excess
                    best = estimate._replace(deviance=estimate.deviance + excess)
                    self._law, self.likelihood = estimate.law, likelihood
        if best is None:
            raise np.linalg.LinAlgError("No iterate is finite.")
        return best

    def _advance(self, estimate: Estimate, longest: float) -> bool:
        """Move towards an estimate by a backtracking line search; False if that fails.

        The step starts at the share ``longest`` of the way. It is halved while the true
        misfit is far above both the present one and the predicted one.
        """
        if self._on_iteration is not None:
            self._on_iteration(estimate.deviance / self.record.x.size)
        here, noise = self.likelihood, estimate.noise
        limit = _MISFIT_ALLOWANCE * max(here.misfit, estimate.misfit)
        for share in longest * 0.5 ** np.arange(_MOST_HALVINGS + 1):
            law = estimate.law
            if share < 1:
                source = self._present_weights(estimate.candidates)
                law = replace(law, weights=share * law.weights + (1 - share) * source)
            states = share * estimate.states + (1 - share) * here.equations.states
            equations = self._linearise(law, states, noise)
            try:
                if Likelihood(self.record, equations, here.noise).misfit <= limit:
                    self._move_to(law, equations, noise)
                    return True
            except np.linalg.LinAlgError:
                pass  # The law's Jacobians overflow, so the step is too long.
            # A shorter step will not reach the lower process noise that was predicted.
            noise = noise._replace(
                equation=np.fmax(here.noise.equation, noise.equation)
            )
        return False

    def _move_to(self, law: Law, equations: Defects, noise: Noise) -> None:
        """Make a linearisation the present one."""
        self.likelihood = Likelihood(self.record, equations, noise)
        self._law = law

    def _present_weights(self, candidates: Candidates) -> Array:
        """The present law's weights in a basis, by least squares if it is another."""
        if candidates.basis is self._law.basis:
            return self._law.weights
        states, u = self.likelihood.equations.states, self.record.u
        components = self._law.basis(states, u) @ self._law.weights
        features = candidates.features(states, u)
        weights = np.linalg.lstsq(features, components, rcond=_PROJECTION_CUTOFF)[0]
        return candidates.normalisation @ weights

    def _about(self, estimate: Estimate) -> Defects:
        """The equations about an estimate."""
        return self._linearise(estimate.law, estimate.states, estimate.noise)

    def _linearise(self, law: Law, states: Array, noise: Noise) -> Defects:
        """The equations about a point, integrated as finely as the noise calls for."""
        if not self._by_shooting:
            return collocation(self.record, law.pruned(), states)
        tolerance = integration_tolerance(self.record, noise)
        return shooting(self.record, law.pruned(), states, tolerance)


def integration_tolerance(record: StackedRuns, noise: Noise) -> Array:
    """The error (d,) that the integration of a step may have."""
    return _INTEGRATION_SHARE * np.sqrt(noise.per_step(record))
