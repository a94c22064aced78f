"""Units and orderings change the model only as they should."""

import numpy as np
import pytest
from truth import known_run, known_system

from pykoopman_stable import StableLSI

pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")


@pytest.fixture(
    scope="module",
    params=[
        ({}, 0.0),
        ({}, 0.5),
        ({"horizon": 8}, 0.0),
        ({"horizon": "full"}, 0.0),
        ({"horizon": "auto"}, 0.0),
        ({"input_hold": "linear", "integrator": "rk4"}, 0.0),
    ],
    ids=str,
)
def fit(request):
    """Fits the same noisy runs, changed as asked."""
    options, jitter = request.param
    rng = np.random.default_rng(0)
    A, B = known_system(4, 1)
    t = [np.cumsum(0.1 + 0.1 * jitter * rng.uniform(size=n)) for n in (60, 50, 70, 40)]
    x, u = zip(*(known_run(A, B, clock, len(clock)) for clock in t), strict=True)
    x = [run + 0.02 * rng.normal(size=run.shape) for run in x]

    def fit(time=1.0, scale=1.0, runs=(0, 1, 2, 3), columns=(0, 1, 2, 3)):
        # The data decay at 0.1, so the constraint is active.
        model = StableLSI(decay_rate=0.15 / time, **options).fit(
            [scale * x[i][:, columns] for i in runs],
            u=[u[i] for i in runs],
            t=[time * t[i] for i in runs],
        )
        return np.hstack([model.system_.A, model.system_.B])

    fit.reference = fit()
    # A descent stops within its tolerance of the optimum, by a path that may differ.
    fit.tolerance = 1e-8 if request.param == ({}, 0.0) else 2e-3
    return fit


@pytest.mark.parametrize("time", [1e-3, 3600.0])
def test_the_unit_of_time(fit, time):
    np.testing.assert_allclose(fit(time=time) * time, fit.reference, atol=fit.tolerance)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_a_common_scale(fit, scale):
    scaled = fit(scale=scale) / [1, 1, 1, 1, scale]
    np.testing.assert_allclose(scaled, fit.reference, atol=fit.tolerance)


def test_the_order_of_runs(fit):
    np.testing.assert_allclose(
        fit(runs=(2, 0, 3, 1)), fit.reference, atol=fit.tolerance
    )


def test_the_order_of_columns(fit):
    order = [2, 0, 3, 1]
    expected = fit.reference[np.ix_(order, [*order, 4])]
    np.testing.assert_allclose(fit(columns=order), expected, atol=fit.tolerance)


def test_a_repeat_is_identical(fit):
    np.testing.assert_array_equal(fit(), fit.reference)
