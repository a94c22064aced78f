"""Searches over nested parameters, and one meaning of times, gaps and units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from truth import known_run, known_system

from pykoopman_stable import (
    POD,
    History,
    ParametricKoopman,
    Polynomial,
    StableKoopman,
    StableLSI,
)

pytestmark = pytest.mark.filterwarnings("ignore::pykoopman_stable.DiagnosisWarning")
T = np.arange(400) * 0.1
TONES = np.cos(3 * T) + np.sin(7 * T)


@pytest.mark.parametrize(
    ("observables", "name", "values"),
    [
        (TimeDelay(1, 1), "observables__n_delays", [1, 3]),
        (History(4), "observables__order", [1, 4]),
        (
            POD(1, observables=TimeDelay(1, 1)),
            "observables__observables__n_delays",
            [1, 3],
        ),
        (TimeDelay(1, 3), "regressor__svd_rank", [2, 4]),
        (None, "observables", [Polynomial(2), TimeDelay(1, 3)]),
    ],
)
def test_a_search_finds_the_setting_that_holds_two_tones(observables, name, values):
    search = GridSearchCV(
        StableKoopman(observables),
        {name: values},
        scoring=lambda model, x: model.score(x, n_steps=20),
        cv=TimeSeriesSplit(2),
        error_score="raise",
    ).fit(TONES[:, None])
    assert search.best_index_ == 1 and search.best_score_ > 0.999


def test_a_search_with_inputs():
    u = pd.DataFrame(np.random.default_rng(0).normal(size=300))
    x = pd.DataFrame(lfilter([0, 1], [1, -1.2, 0.5], u, axis=0))
    search = GridSearchCV(
        StableKoopman(TimeDelay(1, 0)),
        {"observables__n_delays": [0, 1]},
        scoring=lambda model, x: model.score(x, u=u.loc[x.index], n_steps=10),
        cv=TimeSeriesSplit(2),
        error_score="raise",
    ).fit(x, u=u)
    assert search.best_index_ == 1 and search.best_score_ > 0.999


def test_a_score_over_many_steps_is_that_of_the_forecasts():
    u = np.random.default_rng(0).normal(size=60)
    x = lfilter([0, 1], [1, -1.2, 0.5], u)
    model = StableKoopman().fit(x, u=u)
    pairs = [
        (x[k + 1 : k + 6], model.simulate(x[k : k + 1], u[k : k + 5], 5)[:, 0])
        for k in range(55)
    ]
    expected = r2_score(*map(np.concatenate, zip(*pairs, strict=True)))
    assert model.score(x, u=u, n_steps=5) == pytest.approx(expected)
    assert expected < model.score(x, u=u)


@pytest.mark.parametrize("kind", [StableKoopman, StableLSI])
def test_a_score_follows_uneven_times_and_complex_data(kind):
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.3, 80))
    x = known_run(*known_system(2, dtype=complex), t)[0]
    model = kind().fit(x, t=t)
    assert model.score(x, t=t) == pytest.approx(1)
    assert model.score(x.conj(), t=t) < 0.99


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_derivative_fit_does_not_depend_on_the_unit_of_time(unit):
    A = known_system(3, damping=-0.05)[0]
    x = np.random.default_rng(0).normal(size=(40, 3))
    ours, plain = (StableLSI().fit(x, x_dot=x @ A.T / k).system_.A for k in (unit, 1))
    assert_allclose(ours * unit, plain, atol=1e-6)


@pytest.mark.parametrize("level", [0, 5])
def test_columns_that_never_move_do_not_change_the_optimal_rank(level):
    rng = np.random.default_rng(0)
    x = known_run(*known_system(4), T)[0] @ rng.normal(size=(4, 20))
    x = np.c_[x + 0.01 * rng.normal(size=x.shape), np.full((len(x), 40), level)]
    assert (
        len(StableLSI(0).fit(x).system_.A)
        == POD(0).fit(x).modes_.shape[1]
        == 4 + bool(level)
    )


def test_clones_keep_arrays_among_their_parameters():
    regressor = StableLSI(invariants=np.ones(2), energy=pd.Series([1.0, 2.0]))
    model = clone(ParametricKoopman(POD(2), regressor, degree=2))
    assert model.set_params(observables__svd_rank=1).observables.svd_rank == 1
    assert_allclose(model.regressor.energy, [1, 2])
    assert ParametricKoopman().set_params(regressor__alpha=1).regressor.alpha == 1
