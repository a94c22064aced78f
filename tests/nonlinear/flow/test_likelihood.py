"""The banded likelihood and the search for terms, against dense linear algebra."""

from itertools import product

import numpy as np
import pytest
from field_truth import TIMES, box, exact_runs, noisy, van_der_pol

from pykoopman_stable.nonlinear.flow.defects import shooting
from pykoopman_stable.nonlinear.flow.library import initial_widths, library_for
from pykoopman_stable.nonlinear.flow.likelihood import Likelihood, initial_noise
from pykoopman_stable.nonlinear.flow.priors import polynomial_prior, posterior, searched
from pykoopman_stable.nonlinear.flow.record import stack_runs

RECORD = stack_runs(noisy(exact_runs(van_der_pol, box(2), TIMES[:15])))
LIBRARY = library_for(RECORD, None, None).polynomials(1)
CANDIDATES = LIBRARY.candidates(LIBRARY.origins[-1], initial_widths(RECORD), RECORD.x)
WEIGHTS = np.random.default_rng(0).normal(size=6)
NOISE = initial_noise(RECORD)
IS_STEP = np.repeat(RECORD.dt > 0, 2)


def linearised(weights=WEIGHTS, states=RECORD.x):
    return shooting(RECORD, CANDIDATES.law(weights), states, tolerance=np.ones(2))


def derivative(function, point):
    """Central differences (n_equations, point.size) of the steps' defects."""
    columns = [
        function(point + shift).defect - function(point - shift).defect
        for shift in 1e-6 * np.eye(point.size).reshape(-1, *point.shape)
    ]
    return np.reshape(columns, (point.size, -1)).T[IS_STEP] / 2e-6


def test_the_posterior_is_that_of_generalised_least_squares():
    by_states = derivative(lambda states: linearised(states=states), RECORD.x)
    design = -derivative(linearised, WEIGHTS)
    target = linearised().defect.ravel()[IS_STEP] + design @ WEIGHTS
    sensor = np.tile(NOISE.sensor, len(RECORD.x))
    process = np.outer(RECORD.dt, NOISE.equation).ravel()[IS_STEP]
    covariance = by_states * sensor @ by_states.T + np.diag(process)
    marginal = covariance + design @ design.T  # under a prior of unit variance
    solved = np.linalg.solve(marginal, target)
    occam = np.linalg.slogdet(marginal)[1] - np.linalg.slogdet(covariance)[1]

    likelihood = Likelihood(RECORD, linearised(), NOISE)
    regression = likelihood.regression(CANDIDATES)
    found = posterior(
        regression.normal, CANDIDATES, polynomial_prior(LIBRARY.monomials)
    )
    states = likelihood.smoothed_states(likelihood.residual(regression, found.mean))

    # The defects use finer substeps than their derivatives, hence the tolerances.
    np.testing.assert_allclose(found.mean, design.T @ solved, atol=1e-3)
    costs = 4 * 2 * np.log(2)  # four linear terms, at odds of one to two
    assert found.deviance == pytest.approx(target @ solved + occam + costs, rel=1e-3)
    expected = RECORD.x.ravel() - sensor * (by_states.T @ solved)
    np.testing.assert_allclose(states.ravel(), expected, atol=1e-4)


def test_the_search_is_as_good_as_trying_every_subset():
    normal = Likelihood(RECORD, linearised(), NOISE).regression(CANDIDATES).normal
    with np.errstate(all="ignore"):  # as in a fit
        found = searched(normal, CANDIDATES, polynomial_prior(LIBRARY.monomials))
    for subset in product([False, True], repeat=6):
        present = np.zeros_like(LIBRARY.monomials)
        present[LIBRARY.monomials] = subset
        other = posterior(normal, CANDIDATES, found.prior._replace(present=present))
        assert found.deviance < other.deviance + 0.01
