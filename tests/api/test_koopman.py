"""What ``StableKoopman`` adds to the host: runs, delays, times and gaps."""

import tracemalloc

import numpy as np
import pykoopman as pk
import pytest
from numpy.testing import assert_allclose
from pykoopman.observables import RandomFourierFeatures, TimeDelay
from scipy.linalg import expm
from sklearn.exceptions import NotFittedError
from sklearn.metrics import mean_squared_error
from sklearn.preprocessing import PolynomialFeatures
from truth import known_run, known_system

from pykoopman_stable import Polynomial, StableKoopman, StableLSI

DT = 0.1
T = np.arange(80) * DT
A, B = known_system(4, 2)
X, U = known_run(A, B, T)


def slow_manifold(start, t):
    """x' = -0.1 x, y' = x^2 - y in closed form; linear in x, y and x^2."""
    x, pull = start[0] * np.exp(-0.1 * t), start[0] ** 2 / 0.8
    return np.c_[x, (start[1] - pull) * np.exp(-t) + pull * np.exp(-0.2 * t)]


def autoregression(n_delays, seed, length=60):
    """x[k + 1] = a . (x[k], ..., x[k - n_delays]) + 0.7 u[k]."""
    rng = np.random.default_rng(seed)
    a = -np.poly([0.9, 0.7, 0.5, 0.3][: n_delays + 1])[1:]
    x, u = rng.normal(size=length), rng.normal(size=length)
    for k in range(n_delays, length - 1):
        x[k + 1] = a @ x[k - n_delays : k + 1][::-1] + 0.7 * u[k]
    return x, u, a


@pytest.mark.parametrize("form", ["list", "tuple", "3-D", "pairs"])
def test_runs_are_lifted_separately(form):
    starts = np.random.default_rng(0).normal(size=(5, 2))
    runs = [slow_manifold(start, T) for start in starts]
    arguments = {
        "list": [[run[: 20 + 9 * i] for i, run in enumerate(runs)]],
        "tuple": [tuple(runs)],
        "3-D": [np.array(runs)],
        "pairs": [[run[:-1] for run in runs], [run[1:] for run in runs]],
    }[form]
    model = StableKoopman(Polynomial(2)).fit(*arguments, dt=DT)
    truth = slow_manifold([0.4, -1], T)
    assert_allclose(model.simulate(truth[0], n_steps=79), truth[1:], atol=1e-6)
    assert model.score(*arguments) == pytest.approx(1)


@pytest.mark.parametrize("n_delays", [1, 3])
@pytest.mark.parametrize("missing", [0, 1])
def test_inputs_are_aligned_under_delays(n_delays, missing):
    x, u, a = zip(*(autoregression(n_delays, seed) for seed in range(3)), strict=True)
    inputs = [run[: 60 - missing] for run in u[:2]]
    model = StableKoopman(TimeDelay(1, n_delays)).fit(list(x[:2]), u=inputs)
    assert_allclose(model.B[:, 0], 0.7 * np.eye(n_delays + 1)[0], atol=1e-7)
    assert_allclose(model.A[0], a[0], atol=1e-7)
    x, u, start = x[2], u[2], n_delays + 1
    forecast = model.simulate(x[:start], u[n_delays:], 60 - start)
    assert_allclose(forecast[:, 0], x[start:], atol=1e-5)
    for inputs in (u[:-1], u[n_delays:-1]):
        assert_allclose(model.predict(x[:-1], inputs)[:, 0], x[start:], atol=1e-7)
    for y in (x[1:], x[start:]):
        error = model.score(x[:-1], y, metric=mean_squared_error, u=u[:-1])
        assert error < 1e-14


@pytest.mark.parametrize("hold", ["zoh", "linear"])
def test_simulation_from_a_new_state_at_new_times(hold):
    x, u = known_run(A, B, T, hold=hold)
    model = StableKoopman(regressor=StableLSI(input_hold=hold)).fit(x, u=u, dt=DT)
    times = 5 + np.cumsum(np.random.default_rng(0).uniform(0.01, 1, 30))
    truth, inputs = known_run(A, B, times, seed=1, hold=hold)
    for start in (truth[0], truth[:1], list(truth[0])):
        assert_allclose(model.simulate(start, inputs, t=times), truth, atol=1e-6)
    assert_allclose(model.simulate(x[0], u, 40), x[1:41], atol=1e-6)


def test_uneven_times_set_the_median_step():
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.uniform(0.05, 0.2, n)) for n in (30, 41)]
    x, u = zip(*(known_run(A, B, t, len(t)) for t in times), strict=True)
    model = StableKoopman().fit(list(x), u=list(u), t=times)
    step = np.median(np.concatenate([np.diff(t) for t in times]))
    assert model.time["dt"] == pytest.approx(step)
    assert_allclose(model.A, expm(A * step), atol=1e-6)
    model.fit(list(x), u=list(u), dt=1, t=times)
    assert_allclose(model.A, expm(A), atol=1e-5)


def test_continuous_eigenvalues_do_not_alias():
    fast = np.array([[-0.1, 50], [-50, -0.1]])
    x = np.random.default_rng(0).normal(size=(20, 2))
    model = StableKoopman().fit(x, dt=DT, x_dot=x @ fast.T)
    assert_allclose(model.continuous_lamda_array, [-0.1 + 50j, -0.1 - 50j])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"u": None}, "u is required"),
        ({"n_steps": 200}, "80 rows, but 200 steps"),
        ({"n_steps": 0}, "positive integer"),
        ({"n_steps": 2.5}, "positive integer"),
        ({"n_steps": 1, "t": T}, "not both"),
        ({"t": T[::-1]}, "row 1 goes back"),
        ({"t": T[:9]}, "80 rows"),
        ({"x0": X[:3]}, "exactly 1"),
        ({"x0": X[0, :3]}, "4 columns"),
    ],
)
def test_bad_simulations(arguments, message):
    model = StableKoopman().fit(X, u=U)
    with pytest.raises(ValueError, match=message):
        model.simulate(**{"x0": X[0], "u": U, **arguments})


def test_too_little_history():
    with pytest.raises(ValueError, match=r"has 4 rows.* at least 5"):
        StableKoopman(TimeDelay(1, 3)).fit(X[:4])
    model = StableKoopman(TimeDelay(1, 1)).fit(autoregression(1, 0)[0])
    with pytest.raises(ValueError, match="delays need 2"):
        model.simulate([1.0])


def test_an_unfitted_model_says_so():
    model = StableKoopman()
    for call in (model.to_control, model.get_feature_names, lambda: model.psi(X.T)):
        with pytest.raises(NotFittedError):
            call()


def test_unsuitable_parts_are_named():
    with pytest.raises(TypeError, match="not EDMD"):
        StableKoopman(regressor=pk.regression.EDMD()).fit(X)
    for wrong in (TimeDelay, PolynomialFeatures(), np.sin):
        with pytest.raises(TypeError, match="must be a pykoopman observable"):
            StableKoopman(wrong).fit(X)


@pytest.mark.skipif(
    hasattr(PolynomialFeatures, "n_input_features_"), reason="it works on this stack"
)
def test_the_broken_host_polynomial_points_to_ours():
    broken = pk.observables.Polynomial()
    for observables in (broken, TimeDelay() + broken):
        with pytest.raises(TypeError, match=r"pykoopman_stable\.Polynomial"):
            StableKoopman(observables).fit(X)


def test_models_that_share_their_parts_stay_independent():
    parts = RandomFourierFeatures(D=1), StableLSI()
    first = StableKoopman(*parts).fit(X, u=U)
    before = first.predict(X, U), first.phi(X.T), first.psi(X.T)
    StableKoopman(*parts).fit(X[:, :2])
    after = first.predict(X, U), first.phi(X.T), first.psi(X.T)
    assert all(map(np.array_equal, before, after))


def test_wide_data_needs_no_square_matrix():
    x = known_run(*known_system(), T[:12])[0]
    x = x @ np.random.default_rng(0).normal(size=(4, 20_000))
    tracemalloc.start()
    try:
        forecast = StableKoopman().fit(x).simulate(x[0], n_steps=11)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 20_000**2 / 20
    assert_allclose(forecast, x[1:], atol=1e-6)


@pytest.mark.parametrize("where", ["row", "cell", "input", "time", "mask"])
@pytest.mark.parametrize("horizon", [1, 4])
def test_gaps_are_counted_and_never_bridged(where, horizon):
    x, u, t, rows = X.copy(), U.copy(), T.copy(), [0, 20, 21, 23, 50, 79]
    if where == "mask":
        x = np.ma.array(x)
        x[rows] = np.ma.masked
    else:
        {"row": x, "cell": x[:, 1], "input": u, "time": t}[where][rows] = np.nan
    timing = {"t": t} if where == "time" else {"dt": DT}
    model = StableKoopman(regressor=StableLSI(horizon=horizon))
    with pytest.warns(UserWarning, match="Skipped 6 missing") as caught:
        model.fit(x, u=u, **timing)
    assert len(caught) == 1
    assert_allclose(model.system_.A, A, atol=1e-7)
    assert_allclose(model.system_.B, B, atol=1e-7)


def test_delays_do_not_reach_across_a_gap():
    x, u, a = autoregression(3, 0)
    x[[17, 20, 40]] = np.nan
    with pytest.warns(UserWarning, match="Skipped 3"):
        model = StableKoopman(TimeDelay(1, 3)).fit(x, u=u)
    assert_allclose(model.A[0], a, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize("stride", [1, 2])
def test_gaps_that_leave_no_pair(stride):
    x = X.copy()
    x[::stride] = np.nan
    with pytest.raises(ValueError, match="Too few samples"):
        StableKoopman().fit(x)
