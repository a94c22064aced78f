"""A fitted field's methods, against scipy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from field_truth import box, driven_pendulum, exact_runs, has_kernel, held_inputs, noisy
from scipy.integrate import solve_ivp

from pykoopman_stable.nonlinear.flow.fit import fit_field

X, U = box(4, seed=2, size=1.5), box(4, seed=3, size=0.5, n_states=1)


@pytest.fixture(scope="module", params=[None, np.sin], ids=["gaussians", "dictionary"])
def field(request):
    runs = exact_runs(driven_pendulum, box(6), u=held_inputs(6))
    field = fit_field(noisy(runs, 0.002), dictionary=request.param)
    assert has_kernel(field).any()
    return field


def differences(function, step=1e-4):
    """Central differences (4, 2, 3) of a function of `X` and `U`."""
    columns = [
        function(X + shift[:2], U + shift[2:]) - function(X - shift[:2], U - shift[2:])
        for shift in step * np.eye(3)
    ]
    return np.stack(columns, axis=-1) / (2 * step)


def test_the_rate_is_the_documented_formula(field):
    z = (np.hstack([X, U]) - field.origin) / field.scale
    monomials = np.prod(z[:, None] ** field.exponents, axis=2)
    distances = (((z[:, None] - field.centres) / field.widths) ** 2).sum(axis=2)
    kernel = field.dictionary(X) if field.dictionary else np.exp(-distances / 2)
    expected = np.hstack([monomials, kernel]) @ field.weights @ field.mixing
    np.testing.assert_allclose(field.rate(X, U), expected, atol=1e-8)


def test_jacobians_are_the_rates_derivatives(field):
    found = np.concatenate(field.jacobians(X, U), axis=-1)
    np.testing.assert_allclose(found, differences(field.rate), atol=1e-5)


def test_steps_of_any_length_agree_with_scipy(field):
    lengths = np.array([1e-3, 0.1, 0.73, -0.4])
    for x, u, dt, end in zip(X, U, lengths, field.step(X, U, lengths), strict=True):
        exact = solve_ivp(lambda _, x, u=u: field.rate(x, u), (0, dt), x, rtol=1e-9)
        np.testing.assert_allclose(end, exact.y[:, -1], atol=1e-4)
        np.testing.assert_allclose(end, field.step(x, u, dt), atol=1e-9)


def test_step_jacobians_are_the_steps_derivatives(field):
    lengths = np.array([0.0, 0.1, 0.73, 0.3])
    found = np.concatenate(field.step_jacobians(X, U, lengths), axis=-1)
    expected = differences(lambda x, u: field.step(x, u, lengths))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_draws_scatter_as_the_covariance_says(field):
    draws = field.sample(2000, seed=1)
    errors = np.linalg.norm(field.covariance_factor, axis=1)
    np.testing.assert_allclose(draws.weights.std(0)[field.weights != 0], errors, 0.1)
    single = replace(field, weights=draws.weights[7])
    ends = draws.step(X[None], U[None], 0.3)
    np.testing.assert_allclose(ends[7], single.step(X, U, 0.3), atol=1e-9)


def test_leading_axes_broadcast_and_may_be_empty(field):
    assert field.step(X[:, None], U[:3], 0.1).shape == (4, 3, 2)
    assert field.step_jacobians(X[0], U[0], [0.1, 0.2])[1].shape == (2, 2, 1)
    assert field.step(X[:0], U[:0], 0.1).shape == (0, 2)
    with pytest.raises(ValueError, match="takes x"):
        field.rate(X)


def test_absurd_states_neither_warn_nor_harm_other_rows(field):
    ends = field.step([X[0], [1e300, 1e308], [np.nan, 0]], U[0], 0.5)
    np.testing.assert_allclose(ends[0], field.step(X[0], U[0], 0.5), atol=1e-9)
    assert np.isnan(ends[2]).any()
