"""The published recipe: RK4 and Adam."""

import numpy as np
import pytest
import torch
from truth import known_run, known_system

from pykoopman_stable import LSI, StableLSI
from pykoopman_stable.slsi.solvers.adam import learning_rate

T = np.arange(100) * 0.1


def test_the_rate_follows_torchs_triangular_cycle():
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1.0)
    cycle = torch.optim.lr_scheduler.CyclicLR(optimizer, 1e-6, 1e-2)
    for update in range(4500):
        assert learning_rate(update) == pytest.approx(cycle.get_last_lr()[0])
        optimizer.step()
        cycle.step()


@pytest.mark.parametrize("regressor", [StableLSI, LSI])
def test_adam_learns_a_known_system(regressor):
    A, B = known_system(2, 1, damping=0.3)
    x, u = known_run(A, B, T)
    model = regressor(integrator="rk4", solver="adam", max_iter=3000).fit(x, u=u, t=T)
    np.testing.assert_allclose(model.system_.A, A, atol=5e-3)
    np.testing.assert_allclose(model.system_.B, B, atol=5e-3)
    assert model.report_.n_iter == 3000


def test_the_seed_decides_the_start():
    x, _ = known_run(*known_system(3), T)
    first, again, other = (
        StableLSI(solver="adam", max_iter=20, random_state=seed).fit(x).system_.A
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_rk4_warns_of_a_long_step():
    A, B = known_system(2)
    step = 1.5 / abs(np.linalg.eigvals(A)).max()
    x, _ = known_run(A, B, np.arange(30) * step)
    with pytest.warns(UserWarning, match="too long for RK4"):
        StableLSI(integrator="rk4").fit(x, dt=step)
