"""The derivative form, from ``x_dot`` and from the hosts' differentiators."""

import numpy as np
import pykoopman as pk
import pytest
from numpy.testing import assert_allclose
from pykoopman.differentiation import Derivative, FiniteDifference
from pykoopman.observables import CustomObservables, TimeDelay
from truth import known_run, known_system, trajectory

from pykoopman_stable import POD, Polynomial, StableKoopman, StableLSI

ps = pytest.importorskip("pysindy")

# One period of a rotation, which suits the spectral methods too.
ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])
EVEN = np.arange(100) * 2 * np.pi / 100
UNEVEN = EVEN + np.random.default_rng(0).uniform(-0.02, 0.02, 100)
ANY_TIMES = [
    ps.FiniteDifference(),
    ps.FiniteDifference(order=4, drop_endpoints=True),
    ps.SINDyDerivative(kind="spline", s=0),
    FiniteDifference(),
    Derivative(kind="savitzky_golay", left=0.3, right=0.3, order=3),
    Derivative(kind="spline", s=0),
    Derivative(kind="kalman", alpha=1e-4),
    Derivative(kind="kernel", sigma=1, lmbd=1e-6),
]
EVEN_TIMES = [
    ps.FiniteDifference(is_uniform=True),
    ps.SmoothedFiniteDifference(),
    ps.SpectralDerivative(),
    ps.SINDyDerivative(kind="spectral"),
    Derivative(kind="finite_difference", k=1),
    Derivative(kind="spectral"),
    Derivative(kind="trend_filtered", order=1, alpha=1e-6, max_iter=3000),
]


def circle(t):
    return np.c_[np.sin(t), np.cos(t)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("differentiator", ANY_TIMES + EVEN_TIMES)
def test_each_differentiator_on_even_times(differentiator):
    before = set(vars(differentiator))
    model = pk.Koopman(regressor=StableLSI(differentiator=differentiator))
    model.fit(circle(EVEN), dt=EVEN[1])
    assert_allclose(model.regressor.system_.A, ROTATION, atol=0.02)
    assert set(vars(differentiator)) == before


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("differentiator", ANY_TIMES)
def test_each_differentiator_on_uneven_times(differentiator):
    model = StableLSI(differentiator=differentiator).fit(circle(UNEVEN), t=UNEVEN)
    assert_allclose(model.system_.A, ROTATION, atol=0.02)


@pytest.mark.parametrize("differentiator", EVEN_TIMES)
def test_those_that_assume_even_times_are_refused(differentiator):
    with pytest.raises(ValueError, match="t is uneven"):
        StableLSI(differentiator=differentiator).fit(circle(UNEVEN), t=UNEVEN)


def test_unsuitable_uses_are_refused():
    x, model = circle(EVEN), StableLSI(differentiator=ps.SmoothedFiniteDifference())
    with pytest.raises(ValueError, match="whole runs"):
        model.fit(x[:-1], x[1:])
    with pytest.raises(ValueError, match="failed on x, of 4 rows"):
        model.fit(x[:4])
    with pytest.raises(ValueError, match="d=2"):
        StableLSI(differentiator=ps.FiniteDifference(d=2)).fit(x)


@pytest.mark.filterwarnings("ignore:Skipped 3 missing", "ignore:Stability costs")
@pytest.mark.parametrize(
    "differentiator", [ps.FiniteDifference(), FiniteDifference(), EVEN_TIMES[1]]
)
def test_short_stretches_between_gaps_are_skipped(differentiator):
    x = circle(EVEN)
    x[[40, 42, 45]] = np.nan
    model = StableKoopman(regressor=StableLSI(differentiator=differentiator))
    with pytest.warns(UserWarning, match="too short for the differentiator"):
        model.fit(x, dt=EVEN[1])
    assert_allclose(model.system_.A, ROTATION, atol=0.02)


def test_a_differentiator_with_inputs_and_runs():
    A, B = known_system(4, 1)
    t = np.arange(400) * 0.01
    u = [np.sin(rate * t)[:, None] for rate in (1, 3, 5)]
    x = [trajectory(A, np.eye(4)[i], t, B, u[i], "linear") for i in range(3)]
    regressor = StableLSI(differentiator=ps.FiniteDifference(drop_endpoints=True))
    system = regressor.fit(x, u=u, dt=0.01).system_
    assert_allclose(np.c_[system.A, system.B], np.c_[A, B], atol=5e-3)


@pytest.mark.parametrize("n_inputs", [0, 2])
def test_x_dot_gives_the_generator(n_inputs):
    A, B = known_system(4, n_inputs)
    x, u = known_run(A, B, EVEN)
    x_dot = x @ A.T + (u @ B.T if n_inputs else 0)
    for model in (StableLSI(), StableKoopman()):
        system = model.fit(x, u=u, x_dot=x_dot).system_
        assert_allclose(np.c_[system.A, system.B], np.c_[A, B], atol=1e-9)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_x_dot_follows_the_chain_rule(scale):
    x = np.random.default_rng(0).normal(size=(30, 1)) * scale
    model = StableKoopman(Polynomial(3)).fit(x, x_dot=-0.5 * x)
    assert_allclose(model.continuous_lamda_array, [0, -0.5, -1, -1.5], atol=1e-7)


def test_x_dot_through_other_observables():
    x = np.random.default_rng(0).uniform(1, 2, size=(30, 1))
    roots = CustomObservables([lambda x: np.sqrt(x)])
    model = StableKoopman(roots).fit(x, x_dot=-x)
    assert_allclose(model.system_.A, np.diag([-1, -0.5]), atol=1e-7)
    hidden = POD(1, observables=TimeDelay(2, 1))
    x, x_dot = (np.outer(wave(EVEN), [1, 2]) for wave in (np.sin, np.cos))
    model = StableKoopman(hidden).fit(x, x_dot=x_dot)
    assert_allclose(model.continuous_lamda_array, [1j, -1j], atol=1e-6)
