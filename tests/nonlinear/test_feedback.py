"""``Kernel(History())`` on plants with known equations, and the maps' Jacobians."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from pykoopman_stable import History, Kernel, StableKoopman, StableLSI, load, save
from pykoopman_stable.nonlinear.maps.feedback import Feedback
from pykoopman_stable.nonlinear.maps.increments import (
    RidgeRegression,
    Transitions,
    lay_out_terms,
)

RNG = np.random.default_rng(0)
U = lfilter([1], [1, -0.6], RNG.normal(size=3600))
NOISE = 0.01 * RNG.normal(size=3600)


def saturating(u):
    """A filter, a saturation and another filter, in raw units."""
    inner = np.tanh(lfilter([0, 0.6], [1, -0.7], u))
    return 300 + 5 * lfilter([0, 0.4], [1, -0.6], inner)


@cache
def fitted(relift="auto"):
    model = StableKoopman(Kernel(History(8), 5), StableLSI(), relift=relift)
    return model.fit((saturating(U) + NOISE)[:3000], u=U[:3000] + 50)


def error(model):
    truth = saturating(U)[:, None]
    return (model.forecast(truth[3000:3020], U[3000:] + 50).values - truth[3020:]).std()


def test_feedback_finds_a_saturation_between_two_filters():
    assert fitted().report_.relifted and error(fitted()) < 0.1 * error(fitted(False))
    assert_allclose(fitted().system_.A, fitted(False).system_.A)
    y = saturating(U) + NOISE
    assert fitted().score(y[3000:], u=U[3000:] + 50, n_steps=50) > 0.999
    lower, upper = fitted().forecast(y[3000:3020], U[3000:] + 50).interval(0.9)
    assert 0.8 < np.mean((lower[:, 0] < y[3020:]) & (y[3020:] < upper[:, 0])) < 0.99


def test_a_linear_plant_is_left_to_the_linear_model():
    y = lfilter([0, 0.4], [1, -0.6], U[:600]) + 10 * NOISE[:600]
    model = StableKoopman(Kernel(History(4))).fit(y, u=U[:600])
    linear = StableKoopman(History(4)).fit(y, u=U[:600])
    assert not model.report_.relifted
    assert_allclose(*(m.forecast(y[:9], U).interval() for m in (model, linear)))


def test_it_is_saved_and_pickled_whole(tmp_path):
    save(model := fitted(), tmp_path / "model")
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(error(copy), error(model), 1e-6)
        assert copy.observables.n_features == 5 and copy.observables.of.n_past_ == 8


def test_a_short_or_broken_past_and_single_steps():
    y, u = saturating(U[:200]), U[:200] + 50
    past = np.where(np.arange(30) % 7 == 1, np.nan, y[:30])
    for known in (past, y[:2]):
        assert_allclose(fitted().forecast(known, u).values[-99:, 0], y[-99:], atol=0.2)
    first = fitted().forecast(y[:30], u, 1).values
    assert_allclose(fitted().predict(y[:30], u[:31])[-1:], first)
    assert len(fitted().forecast(pd.Series(y[:30]), u).to_pandas()) == 170


def test_far_inputs_get_the_linear_forecast_and_are_marked():
    y, u = saturating(U[:20]), np.r_[U[:20], np.full(500, 1e4)] + 50
    found, linear = (fitted(relift).forecast(y, u) for relift in ("auto", False))
    assert_allclose(found, linear, 1e-8)
    assert found.extrapolated.all()


def some_maps():
    rng = np.random.default_rng(1)
    yield Feedback.around(rng.normal(size=(5, 7)), np.ones(4), 3, 1.0, 0)
    pairs = Transitions(*(rng.normal(size=(50, width)) for width in (4, 2, 2)))
    yield (
        RidgeRegression.of(lay_out_terms(np.sin, pairs, 2, False), pairs)
        .to_refine()
        .step
    )


@pytest.mark.parametrize("step", some_maps(), ids=["feedback", "increments"])
def test_jacobians_match_differences(step):
    rng = np.random.default_rng(2)
    step = step.with_parameters(rng.normal(size=len(step.parameters)))
    states, u = rng.normal(size=(3, 4)), rng.normal(size=(3, 2))
    ((in_state, add),) = step.derivatives(states[None], u[None], torch.as_tensor)
    add(in_parameters := in_state.new_zeros(*in_state.shape[:2], len(step.parameters)))
    move, change = rng.normal(size=4), rng.normal(size=len(step.parameters))
    moved = step.with_parameters(step.parameters + 1e-7 * change)
    wanted = (moved(states + 1e-7 * move, u) - step(states, u)) / 1e-7
    found = in_state.numpy() @ move + in_parameters.numpy() @ change
    assert_allclose(found, wanted, 1e-3, 1e-3)


def test_an_output_that_never_moves_is_forecast_as_it_is():
    model = StableKoopman(Kernel(History(), 4), quiet=True).fit(np.full(100, 3.0))
    np.testing.assert_allclose(model.forecast(np.full(9, 3.0), n_steps=5).values, 3)


@pytest.mark.parametrize("relift", ["auto", True])
def test_runs_with_one_step_after_their_past(relift):
    starts = np.linspace(-1, 1, 30)
    runs = [np.array([start, 0.5 * start]) for start in starts]
    model = StableKoopman(Kernel(History(1), 4), quiet=True, relift=relift).fit(runs)
    assert model.report_.relifted == (relift is True)
    assert_allclose(model.forecast([0.8], n_steps=2).values.ravel(), [0.4, 0.2], 0.01)
