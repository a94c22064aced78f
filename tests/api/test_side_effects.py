"""What fitting and importing must leave alone."""

import random

import numpy as np
import pytest
import threadpoolctl
import torch
from interpreter import run_python
from pykoopman.observables import RadialBasisFunction, RandomFourierFeatures, TimeDelay
from truth import known_run, known_system

from pykoopman_stable import POD, StableKoopman, StableLSI
from pykoopman_stable.optim.solving import Progress

T = np.arange(60) * 0.1
X, U = known_run(*known_system(3, 1), T)
NOISY = X + 0.05 * np.random.default_rng(0).normal(size=X.shape)
pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")


def global_state():
    return (
        random.getstate(),
        np.random.get_state()[1].tobytes(),
        np.random.get_state()[2],
        np.geterr(),
        torch.get_rng_state().numpy().tobytes(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
    )


@pytest.mark.parametrize(
    "model",
    [
        StableLSI(decay_rate=0.5),
        StableLSI(horizon=3, max_iter=3),
        StableLSI(solver="adam", integrator="rk4", max_iter=3, random_state=None),
        StableKoopman(),
        StableKoopman(RadialBasisFunction(n_centers=2)),
        StableKoopman(RandomFourierFeatures(D=1, random_state=3)),
        StableKoopman(POD(2, observables=RandomFourierFeatures(D=1))),
    ],
)
def test_a_fit_changes_nothing_outside_the_model(model):
    x, u, t = NOISY.copy(), U.copy(), T.copy()
    before, runs = global_state(), [x]
    model.fit(runs, u=[u], t=[t]).predict(x, u)
    assert global_state() == before and runs[0] is x
    assert all(map(np.array_equal, (x, u, t), (NOISY, U, T)))
    expected = model.predict(x, u)
    x[:], u[:] = 0, 0
    assert np.array_equal(model.predict(NOISY, U), expected)


def test_pod_alone_keeps_the_global_seed():
    before = global_state()
    POD(2, observables=RandomFourierFeatures(D=1, random_state=5)).fit(X)
    assert global_state() == before


@pytest.mark.parametrize(
    "name", ["state_matrix_", "control_matrix_", "ur", "eigenvectors_"]
)
def test_the_model_cannot_be_changed_through_its_arrays(name):
    with pytest.raises(ValueError, match="read-only"):
        getattr(StableLSI().fit(X, u=U), name)[0, 0] = 2


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("lifted", [False, True])
def test_an_interrupt_leaves_the_earlier_fit_whole(monkeypatch, lifted, method):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    model = StableKoopman(POD(2, observables=TimeDelay())) if lifted else StableLSI()
    model.fit(NOISY, u=U)
    expected, report = model.predict(X, U), model.report_
    monkeypatch.setattr(Progress, "record", interrupt)
    with pytest.raises(KeyboardInterrupt):
        getattr(model, method)(NOISY[::-1] * [3, 2, 1], u=U)
    assert model.report_ is report
    assert np.array_equal(model.predict(X, U), expected)
    if lifted:
        assert model.regressor.report_ is report
        assert np.array_equal(model.observables.modes_, POD(2).fit(NOISY).modes_)


def after_import(code):
    return run_python(f"import sys, pykoopman_stable\n{code}")


def test_the_top_level_import_is_lazy():
    loaded = after_import("print(*sys.modules)").stdout.split()
    assert "pykoopman_stable" in loaded
    assert not {"pykoopman", "pysindy", "torch", "sklearn", "pandas"} & set(loaded)


def test_a_missing_host_gives_the_command():
    result = after_import("sys.modules['pykoopman'] = None; pykoopman_stable.StableLSI")
    assert "ImportError" in result.stderr
    assert "pip install --no-deps pykoopman" in result.stderr


def test_the_threads_of_blas_can_be_limited():
    pools = threadpoolctl.threadpool_info()
    assert any(pool["user_api"] == "blas" for pool in pools)
