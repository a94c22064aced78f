"""``partial_fit`` gives the model of one fit."""

import pickle

import numpy as np
import pykoopman as pk
import pytest
from truth import known_run, known_system

from pykoopman_stable import Polynomial, StableKoopman, StableLSI

pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")
T = np.arange(300) * 0.05
CHUNKS = [slice(0, 40), slice(40, 41), slice(41, 43), slice(43, 200), slice(200, 300)]


def noisy_run(damping=0.1, dtype=float, seed=0):
    x, u = known_run(*known_system(3, 1, damping=damping, dtype=dtype), T, seed)
    return x + 0.05 * np.random.default_rng(seed).normal(size=x.shape), u


@pytest.mark.parametrize("damping", [0.1, -0.05])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("options", [{}, {"svd_rank": 2}, {"alpha": 0.5}], ids=str)
def test_chunks_of_one_run(damping, dtype, options):
    x, u = noisy_run(damping, dtype)
    whole, model = StableLSI(**options).fit(x, u=u, dt=0.05), StableLSI(**options)
    for rows in CHUNKS:
        model.partial_fit(x[rows], u=u[rows], dt=0.05)
    np.testing.assert_allclose(model.predict(x, u), whole.predict(x, u), atol=1e-7)
    assert model.report_.loss == pytest.approx(whole.report_.loss)


@pytest.mark.parametrize(
    "observables", [pk.observables.TimeDelay(2, 2), Polynomial(2)], ids=repr
)
@pytest.mark.parametrize("hold", ["zoh", "linear"])
def test_observables_reach_across_chunks(observables, hold):
    x, u = noisy_run()
    # Equal data gives equal fits after any number of iterations.
    options = {"input_hold": hold, "max_iter": 5}
    whole, model = (StableKoopman(observables, StableLSI(**options)) for _ in "ab")
    whole.fit(x, u=u, t=T)
    for rows in CHUNKS:
        model.partial_fit(x[rows], u=u[rows], t=T[rows])
    assert model.report_.loss == pytest.approx(whole.report_.loss, rel=1e-4)


def test_new_runs_pairs_and_derivatives():
    runs = [noisy_run(seed=seed)[0] for seed in range(3)]
    by_run, by_pairs, by_slope = StableLSI(), StableLSI(), StableLSI()
    A = known_system(3)[0]
    for x in runs:
        by_run.partial_fit(x, new_run=True)
        by_pairs.partial_fit(x[:-1], x[1:])
        by_slope.partial_fit(x[:2], x_dot=x[:2] @ A.T)
    expected = StableLSI().fit(runs).coef_
    np.testing.assert_allclose(by_run.coef_, expected, atol=1e-9)
    np.testing.assert_allclose(by_pairs.coef_, expected, atol=1e-9)
    np.testing.assert_allclose(by_slope.system_.A, A, atol=1e-9)


@pytest.mark.parametrize(
    "observables", [None, pk.observables.TimeDelay(1, 1)], ids=repr
)
def test_a_join_is_not_counted_as_the_end_of_a_run(observables):
    x = np.random.default_rng(2).normal(size=(12, 2)).cumsum(axis=0)
    whole, model = StableKoopman(observables).fit(x), StableKoopman(observables)
    for rows in (slice(4), slice(4, 5), slice(5, 9), slice(9, 12)):
        model.partial_fit(x[rows])
    ends = model._regressor()._fitted.summary.ends
    np.testing.assert_array_equal(ends, whole.phi(x.T).T[-1:])
    assert model.report_.peak_growth == pytest.approx(whole.report_.peak_growth)


@pytest.mark.filterwarnings("ignore:Skipped 1 missing")
def test_the_rows_after_a_gap_at_the_start_of_a_chunk_are_kept():
    x = noisy_run()[0]
    x[101] = np.nan
    model = StableKoopman().partial_fit(x[:100]).partial_fit(x[100:])
    np.testing.assert_allclose(model.A, StableKoopman().fit(x).A, atol=1e-9)


def test_the_state_does_not_grow():
    model, sizes = StableLSI(), []
    for seed in range(7):
        model.partial_fit(noisy_run(1.0, seed=seed)[0], new_run=True)
        sizes.append(len(pickle.dumps(model)))
    assert sizes[-1] <= sizes[3] + 16


def test_a_bad_chunk_leaves_the_model_whole():
    x, _ = noisy_run()
    model = StableLSI().partial_fit(x[:100], dt=0.05)
    for bad, dt, cause in (
        (x[100:] * np.nan, 0.05, "NaN"),
        (x[100:, :2], 0.05, "2"),
        (x[100:], 0.1, "step"),
    ):
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(bad, dt=dt)
    np.testing.assert_allclose(
        model.partial_fit(x[100:]).coef_, StableLSI().fit(x).coef_
    )


@pytest.mark.parametrize("options", [{"horizon": 3}, {"solver": "adam"}], ids=str)
def test_options_that_need_all_the_data_say_so(options):
    with pytest.raises(ValueError, match="needs all the data in memory"):
        StableLSI(**options).partial_fit(noisy_run()[0])
