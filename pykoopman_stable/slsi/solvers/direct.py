"""Fit a nonlinear dictionary over many steps, through a regression for each lead.

Such a dictionary does not close, so a descent over windows can bend it to them and
ruin the forecasts beyond their end. Here the measured states at each lead are
regressed on the dictionary directly, and go on past the horizon by the one-step
model. The map that best carries each lead's predictor to the next is then the
solution of a linear least-squares problem.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve

from ...core.arrays import Array, adjoint, sum_of_squares
from ...core.propagation import scan_recurrence
from ...optim.solving import Horizon
from ..losses.integrators import fastest_rate
from ..losses.steps import collect_samples
from ..losses.windows import WindowLoss
from ..problem import Problem
from ..stability.pool import Outcome, Pool
from ..stability.projection import project_to_stable
from ..stability.regions import region_around
from ..stability.spectrum import QuadraticModel, Spectrum, damped_root

# The weight of the one-step model, beside that of the measured states themselves.
_ONE_STEP_WEIGHT = 0.1
# A direction with less of its data at some lead than this keeps the one-step forecast.
_LEAST_DATA_SHARE = 1e-3
_MOST_DIRECT_LEADS = 1024
# The most forecast errors to hold at once.
_MOST_ERRORS_AT_ONCE = 2**21


def _output(problem: Problem, measured: Array) -> Array:
    """Return the matrix from ``[moving, constants]`` to the measured states."""
    return measured @ problem.frame.columns_to_user(np.eye(len(problem.frame.lower)))


def has_nonlinear_dictionary(problem: Problem, measured: Array | None) -> bool:
    """Whether the state holds nonlinear functions that ``DirectFits`` can serve.

    The state must have more in it than the measured states, and no delays. The steps
    must be uniform, with the default solver, no invariants and no ``lossless``.
    """
    options, d = problem.options, problem.frame.n_moving
    if (
        measured is None
        or problem.record.lag
        or problem.basis.inputs_drive_constants
        or options.lossless
    ):
        return False
    has_more = np.linalg.matrix_rank(_output(problem, measured)[:, :d]) < d
    return bool(has_more and problem.is_uniform_zoh and options.solver == "auto")


class DirectFits:
    """Direct multi-step fits of one problem at any horizon, which share regressions.

    Args:
        measured: From the r coordinates to the states that are scored.
        first: The one-step fit, which each lead's regression corrects.

    Attributes:
        longest: The last lead that is regressed.
    """

    def __init__(self, problem: Problem, measured: Array, first: Outcome) -> None:
        self._problem, self._first, self._samples = (
            problem,
            first,
            collect_samples(problem),
        )
        self._C, order = _output(problem, measured), len(problem.frame.lower)
        self._step = problem.step_map(first.candidate.generator)
        self._K = np.vstack([self._step[:, :order], np.eye(order)[len(self._step) :]])
        # At the last leads, too few rows are left to regress on.
        self.longest = int(
            np.clip(3 * self._samples.lengths.max() // 4, 1, _MOST_DIRECT_LEADS)
        )

    def _unforced(self) -> tuple[Array, Array]:
        """Return the states before and after each pair, less their forced response."""
        samples, order = self._samples, len(self._K)
        states, inputs = np.hsplit(samples.features, [order])
        later = np.hstack([samples.targets, states[:, len(self._step) :]])
        if not inputs.size:
            return states, later
        forced = np.pad(
            inputs @ self._step[:, order:].T, ((0, 0), (0, order - len(self._step)))
        )
        before = np.zeros_like(forced)
        for stop, length in zip(samples.lengths.cumsum(), samples.lengths, strict=True):
            run = forced[stop - length : stop]
            scan_recurrence(self._K.T, run)
            before[stop - length + 1 : stop] = run[:-1]
        return states - before, later - forced

    @cached_property
    def _predictors(self) -> tuple[list[Array], Array]:
        """The regression of the measured states at each lead on the state.

        The first part lists the maps for the leads from 0 to ``longest``. The second
        has the squared error of the iterated one-step model, at the leads from 1.
        """
        problem, lengths, order = self._problem, self._samples.lengths, len(self._K)
        states, (before, after) = self._samples.features[:, :order], self._unforced()
        seen = after @ self._C.T
        pairs_left = np.concatenate([np.arange(n, 0, -1) for n in lengths])
        ridge = problem.features[len(problem.features) - problem.n_ridge :, :order]
        share = _LEAST_DATA_SHARE / problem.pair_weight
        gram = adjoint(states) @ states + adjoint(ridge) @ ridge + share * np.eye(order)
        maps, squares = [self._C], []
        for _ in range(self.longest):
            maps.append(maps[-1] @ self._K)
        # Each lead corrects the one-step model's forecast; a few share one product.
        n_groups = min(
            1 + self.longest * seen.size // _MOST_ERRORS_AT_ONCE, self.longest
        )
        for leads in np.array_split(np.arange(1, self.longest + 1), n_groups):
            ahead = np.arange(len(seen))[:, None] + leads - 1
            truth = seen[np.minimum(ahead, len(seen) - 1)]
            iterated = before @ np.vstack([maps[lead] for lead in leads]).T
            is_in_run = pairs_left[:, None] >= leads
            missed = (truth - iterated.reshape(truth.shape)) * is_in_run[..., None]
            squares += [*(abs(missed) ** 2).sum(axis=(0, 2))]
            products = np.tensordot(states.conj(), missed, (0, 0))
            for lead, product in zip(leads, products.swapaxes(0, 1), strict=True):
                gone = states[pairs_left == lead - 1]  # they have no row this far ahead
                gram = gram - adjoint(gone) @ gone
                maps[lead] = maps[lead] + np.linalg.solve(gram, product).T
        return maps, np.array(squares)

    def _quadratic(self, horizon: int) -> QuadraticModel:
        """Set up the least squares ``C[j] K = C[j + 1]`` for the step map ``K``.

        ``C[j]`` is the predictor at lead j: regressed up to ``horizon``, and continued
        by the one-step model after it. A ridge pulls ``K`` towards that model.
        """
        maps, squares = self._predictors
        maps, (d, order) = maps[: horizon + 1], (len(self._step), len(self._K))
        while len(maps) <= 4 * self.longest // 3:
            maps.append(maps[-1] @ self._K)
        now, later = np.vstack(maps[:-1]), np.vstack(maps[1:])
        anchor = np.sqrt(_ONE_STEP_WEIGHT * sum_of_squares(self._C[:, :d]))
        root = damped_root(now[:, :d], anchor)
        wanted = adjoint(now[:, :d]) @ (later - now @ self._K)
        best = self._step.copy()
        best[:, :order] += cho_solve((root, False), wanted)
        features = self._problem.features[:, : self._problem.width]
        return QuadraticModel(
            self._problem, best, features, root, float(squares[:horizon].sum())
        )

    def trial(self, horizon: Horizon) -> Array:
        """Return a step map for validation, whose eigenvalues are only clipped."""
        quadratic = self._quadratic(int(horizon))
        start = Spectrum(quadratic.centre)
        region = region_around(self._problem, start.values, discrete=True)
        return quadratic.complete(start.clipped(region))

    def fit(self, horizon: int) -> Outcome:
        """Fit and certify a model, or keep the one-step one if it simulates better."""
        problem, first, quadratic = self._problem, self._first, self._quadratic(horizon)
        d = len(self._step)

        def score(matrix: Array) -> float:
            return quadratic.base_loss + quadratic.distance(
                problem.tensor(matrix[:, :d])
            )

        pool = Pool(problem, lambda found: score(problem.step_map(found)), first.limit)
        pool.best = replace(first.candidate, loss=pool.loss(first.candidate.generator))
        start = Spectrum(quadratic.centre)
        region = region_around(problem, start.values, discrete=True)
        outcome = pool.outcome(
            0.0, project_to_stable(pool, quadratic, start, region, score)
        )
        rate = fastest_rate(first.candidate.generator)
        loss = WindowLoss(
            replace(problem, n_ridge=0),
            self._samples,
            self._C[:, :d],
            horizon,
            rate,
            fit_starts=False,
            overlap=2,
        )
        own, rough = (
            replace(c, loss=loss.value(c.generator))
            for c in (outcome.candidate, first.candidate)
        )
        best = min(own, rough, key=lambda candidate: candidate.loss)
        termination = replace(outcome.termination, losses=(rough.loss, best.loss))
        unconstrained_loss = min(best.loss, loss.score(quadratic.optimum))
        return replace(
            outcome,
            candidate=best,
            unconstrained_loss=unconstrained_loss,
            termination=termination,
        )
