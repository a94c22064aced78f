"""Losses and their gradients, against plain loops and finite differences."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from truth import known_run, known_system, trajectory

from pykoopman_stable.optim.solving import Progress
from pykoopman_stable.reading.shapes import make_record
from pykoopman_stable.slsi.compression.basis import choose_basis
from pykoopman_stable.slsi.compression.summarize import summarize
from pykoopman_stable.slsi.losses import recursions
from pykoopman_stable.slsi.losses.curvature import linearise
from pykoopman_stable.slsi.losses.integrators import rk4_stages, step_maps
from pykoopman_stable.slsi.losses.steps import PairLoss, collect_samples
from pykoopman_stable.slsi.losses.windows import WindowLoss
from pykoopman_stable.slsi.options import Options
from pykoopman_stable.slsi.problem import make_problem
from pykoopman_stable.slsi.stability.factorization import stable_matrix
from pykoopman_stable.slsi.stability.logarithm import logarithm

KINDS = pytest.mark.parametrize("dtype", [float, complex])
SPACINGS = pytest.mark.parametrize("jitter", [0.0, 0.05, 0.5])


@pytest.fixture(params=["doubling", "loop"])
def recursion(request, monkeypatch):
    """Small cases take the loop of the large ones too."""
    if request.param == "loop":
        monkeypatch.setattr(recursions, "_LOOP_FROM_NUMBERS", 0)
        monkeypatch.setattr(recursions, "_LOOP_FROM_PRODUCTS", 0)


def setting(dtype, jitter):
    """Three runs, and a generator that does not fit them."""
    rng = np.random.default_rng(0)
    A, B = known_system(3, 1, dtype=dtype)
    clocks = [np.cumsum(0.1 + jitter * rng.uniform(size=n)) for n in (60, 45, 4)]
    x, u = zip(*(known_run(A, B, t, len(t)) for t in clocks), strict=True)
    record = make_record(list(x), None, list(u), None, clocks, None)
    summary = summarize(record, True)
    basis, options = choose_basis(summary, -1), Options(input_hold="linear")
    problem = make_problem(record, summary, basis, options, Progress())
    return problem, 0.05 * np.hstack(known_system(3, 1, seed=5, dtype=dtype))


def window_loss(problem, horizon, fit_starts):
    samples, output = collect_samples(problem), problem.frame.output
    return WindowLoss(problem, samples, output, horizon, np.pi, fit_starts)


@KINDS
@SPACINGS
@pytest.mark.usefixtures("recursion")
@pytest.mark.parametrize("fit_starts", [False, True])
def test_the_loss_over_whole_runs_is_the_simulation_error(dtype, jitter, fit_starts):
    problem, generator = setting(dtype, jitter)
    A, B = problem.frame.to_user(generator)
    expected = 0.0
    for run in problem.record.runs:
        error = (trajectory(A, run.x[0], run.t, B, run.u, "linear") - run.x).ravel()
        if fit_starts:
            free = np.stack(
                [trajectory(A, e, run.t).ravel() for e in np.eye(3)], axis=1
            )
            error -= free @ np.linalg.lstsq(free, error, rcond=None)[0]
        expected += np.linalg.norm(error) ** 2
    value = window_loss(problem, 99, fit_starts).value(generator)
    assert value * problem.frame.scale**2 == pytest.approx(expected, rel=1e-8)


@KINDS
@SPACINGS
@pytest.mark.usefixtures("recursion")
@pytest.mark.parametrize("kind", ["pairs", "measured starts", "fitted starts"])
def test_gradients_match_finite_differences(dtype, jitter, kind):
    problem, generator = setting(dtype, jitter)
    loss = PairLoss(problem, collect_samples(problem), np.pi)
    if kind != "pairs":
        loss = window_loss(problem, 5, kind == "fitted starts")
    assert torch.autograd.gradcheck(loss, problem.tensor(generator).requires_grad_())


@KINDS
@SPACINGS
@pytest.mark.parametrize("kind", ["pairs", "measured starts", "fitted starts"])
def test_the_whole_curvature_matches_the_products(dtype, jitter, kind):
    problem, generator = setting(dtype, jitter)
    loss = PairLoss(problem, collect_samples(problem), np.pi)
    if kind != "pairs":
        loss = window_loss(problem, 7, kind == "fitted starts")
    matrix, change = problem.tensor(generator), problem.tensor(generator[::-1] ** 2)
    (gradient, product), found = loss.linearise(matrix), linearise(loss, matrix)
    assert found.dense is not None
    for ours, theirs in (
        (found.gradient, gradient),
        (found.product(change), product(change)),
    ):
        assert (ours - theirs).norm() < 1e-7 * theirs.norm()


def test_rk4_stages_equal_their_polynomial_and_have_fourth_order():
    A, B = known_system(3, 2)
    generator = torch.tensor(np.hstack([A, B]))
    features = torch.tensor(np.random.default_rng(0).normal(size=(5, 7)))
    errors = []
    for step in (0.02, 0.01):
        steps = torch.tensor([step], dtype=torch.float64)
        staged = rk4_stages(generator, *features.split([3, 2, 2], dim=1), steps)
        rk4, exact = (features @ step_maps(generator, steps, 2, k)[0] for k in (1, 0))
        np.testing.assert_allclose(staged, rk4, atol=1e-13)
        errors.append(float((staged - exact).norm()))
    assert errors[0] / errors[1] > 14


def test_any_weights_give_a_stable_matrix():
    for weights in np.random.default_rng(0).normal(size=(20, 3, 5, 5)):
        A = stable_matrix(*torch.tensor(weights)).numpy()
        assert np.linalg.eigvals(A).real.max() < 0


def test_the_logarithm_of_a_defective_map():
    A = -0.2 * np.eye(4) + np.eye(4, k=1)
    np.testing.assert_allclose(logarithm(expm(A)), A, atol=1e-12)
