"""Poles on the negative real axis, against the host's own regressors."""

import numpy as np
import pykoopman as pk
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.signal import dlsim

from pykoopman_stable import LSI, StableKoopman, StableLSI, load, save

MAPS = {
    "one": [[-0.8, 0.3, 0], [0, 0.9, 0.1], [0, 0, 0.5]],
    "all": np.diag([-0.96, -0.826, -0.1]),
    "repeated": np.diag([-0.7, -0.7, 0.7]),
    "defective": [[-0.7, 1, 0], [0, -0.7, 0], [0, 0, 0.2]],
}


def run(K, noise=0.0):
    rng = np.random.default_rng(0)
    u, G = rng.normal(size=(200, 2)), rng.normal(size=(3, 2))
    x = dlsim((K, G, np.eye(3), 0 * G, 1), u, x0=[1, 1, 1])[1]
    return x + noise * rng.normal(size=x.shape), u


@pytest.mark.parametrize("kind", [StableLSI, LSI])
@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("name", MAPS)
def test_the_swap_changes_no_prediction(kind, noise, name):
    x, u = run(MAPS[name], noise)
    old = pk.Koopman(regressor=pk.regression.EDMDc()).fit(x, u=u, dt=0.1)
    new = pk.Koopman(regressor=kind()).fit(x, u=u, dt=0.1)
    assert np.isrealobj(new.predict(x, u)) and new.regressor.system_.verify()
    assert_allclose(new.simulate(x[0], u, 200), old.simulate(x[0], u, 200), atol=1e-7)
    assert_allclose(expm(0.1 * new.regressor.system_.A), old.A, atol=1e-8)


@pytest.mark.parametrize("name", MAPS)
def test_the_exports_are_real_and_exact(name, tmp_path):
    x, u = run(MAPS[name])
    x = x * [1e-4, 1, 1e4]
    save(StableKoopman().fit(x, u=u), tmp_path / "model.zip")
    model = load(tmp_path / "model.zip")
    plant = model.to_scipy()
    assert np.isrealobj(plant.A) and model.to_control().poles().real.max() < 0
    start = np.pad(x[0], (0, len(plant.A) - 3))
    assert_allclose(dlsim(plant.to_discrete(1), u, x0=start)[1], x, 1e-6)
    halves = np.arange(21) / 2
    between = model.simulate(x[0], u[:11].repeat(2, axis=0)[:21], t=halves)
    stepped = dlsim(plant.to_discrete(0.5), u[:10].repeat(2, axis=0), x0=start)[1]
    assert_allclose(between[:-1] / x.std(axis=0), stepped / x.std(axis=0), atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_growing_flip_is_bounded_and_still_flips():
    model = StableLSI().fit((-1.02) ** np.arange(50))
    assert model.system_.verify()
    assert_allclose(model.state_matrix_, -1, atol=1e-6)


@pytest.mark.parametrize("horizon", [8, "full"])
def test_windows_keep_a_negative_pole(horizon):
    x, u = run(MAPS["one"], 0.2)
    model = StableLSI(horizon=horizon).fit(x, u=u)
    assert model.system_.verify()
    assert_allclose(np.sort(model.eigenvalues_.real), [-0.8, 0.5, 0.9], atol=0.03)


@pytest.mark.skipif(np.__version__ >= "2", reason="the host's drss needs numpy 1")
@pytest.mark.parametrize("seed", range(8))
def test_the_hosts_random_control_systems_seen_through_50_outputs(seed):
    state = np.random.get_state()
    np.random.seed(seed)
    K, G, C = pk.common.drss(5, 2, 50)
    np.random.set_state(state)
    u, x = np.random.default_rng(seed).normal(size=(30, 2)), [np.arange(5.0)]
    for row in u[:-1]:
        x.append(K @ x[-1] + G @ row)
    y = np.array(x) @ C.T
    model = pk.Koopman(regressor=StableLSI()).fit(y, u=u)
    np.testing.assert_allclose(np.poly(model.A), np.poly(K), atol=1e-7)
    np.testing.assert_allclose(
        model.simulate(y[0], u, 29), y[1:], atol=1e-6 * abs(y).max()
    )
