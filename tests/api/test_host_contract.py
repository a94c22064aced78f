"""The regressor inside the unpatched pykoopman, beside the host's own regressors."""

import pickle

import numpy as np
import pykoopman as pk
import pytest
from numpy.testing import assert_allclose
from pykoopman.analytics import ModesSelectionPAD21
from pykoopman.observables import (
    CustomObservables,
    Identity,
    RadialBasisFunction,
    RandomFourierFeatures,
    TimeDelay,
)
from pykoopman.regression import EDMD, EDMDc
from scipy.linalg import expm, logm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.preprocessing import PolynomialFeatures
from truth import known_run, known_system

from pykoopman_stable import LSI, POD, Polynomial, StableKoopman, StableLSI

DT = 0.1
T = np.arange(300) * DT
CENTERS = np.array([[-1.0, 0.5, 1.0], [0.3, -1.0, 1.0]])
OBSERVABLES = {
    "identity": Identity,
    "delay": lambda: TimeDelay(1, 2),
    "polynomial": lambda: Polynomial(2, include_bias=False),
    "host polynomial": lambda: pk.observables.Polynomial(2, include_bias=False),
    "rbf": lambda: RadialBasisFunction(n_centers=3, centers=CENTERS),
    "fourier": lambda: RandomFourierFeatures(D=2, gamma=0.3, random_state=1),
    "custom": lambda: CustomObservables([_tanh]),
    "sum": lambda: Identity() + OBSERVABLES["rbf"]().set_params(include_state=False),
    "pod": lambda: POD(2, observables=Polynomial(2, include_bias=False)),
}


def _tanh(x):
    return np.tanh(x)


@pytest.fixture(params=OBSERVABLES)
def observables(request):
    if request.param == "host polynomial" and not hasattr(
        PolynomialFeatures, "n_input_features_"
    ):
        pytest.skip("the host's Polynomial needs scikit-learn 1.1")
    return OBSERVABLES[request.param]


def noisy_run(n_inputs):
    """Two states, driven by noise that colours every delay and observable."""
    A, B = known_system(2, 2 + n_inputs, damping=0.5)
    x, u = known_run(A, B, T)
    x = x + 0.7 * np.roll(x, 1, axis=0)
    return x[5:] / x.std(), (u[5:, 2:] if n_inputs else None)


def fit_both(observables, x, u):
    lag = getattr(observables(), "n_consumed_samples", 0)
    inputs = None if u is None else u[lag:]
    return lag, [
        pk.Koopman(observables(), regressor).fit(x, u=inputs, dt=DT)
        for regressor in (StableLSI(), EDMD() if u is None else EDMDc())
    ]


@pytest.mark.parametrize("n_inputs", [0, 2])
def test_it_equals_a_stable_edmd(observables, n_inputs):
    x, u = noisy_run(n_inputs)
    lag, (ours, theirs) = fit_both(observables, x, u)
    assert abs(theirs.lamda_array).max() < 1 and np.isrealobj(logm(theirs.A))
    inputs, start = None if u is None else u[lag:], x[: lag + 1] if lag else x[0]
    close = {"rtol": 0, "atol": 1e-6}
    assert_allclose(ours.predict(x, inputs), theirs.predict(x, inputs), **close)
    assert_allclose(
        ours.simulate(start, inputs, 50), theirs.simulate(start, inputs, 50), **close
    )
    assert_allclose(
        np.sort_complex(ours.lamda_array), np.sort_complex(theirs.lamda_array), **close
    )
    assert_allclose(
        ours.ur @ ours.A @ ours.ur.T, theirs.ur @ theirs.A @ theirs.ur.T, **close
    )
    if u is None:
        assert_allclose(ours.score(x), theirs.score(x), **close)
    else:
        assert_allclose(ours.B, theirs.B, **close)


def test_the_attributes_agree_with_each_other(observables):
    x, _ = noisy_run(0)
    lag, (model, _) = fit_both(observables, x, None)
    phi, psi, step = model.phi(x.T), model.psi(x.T), model.predict(x).T
    assert_allclose(model.A, expm(model.regressor.system_.A * DT), atol=1e-9)
    assert_allclose(model.C @ phi, x[lag:].T, atol=1e-8)
    assert_allclose(model.W @ psi, x[lag:].T, atol=1e-8)
    assert_allclose(model.C @ model.A @ phi, step, atol=1e-8)
    assert_allclose(model.W @ model.lamda @ psi, step, atol=1e-8)
    assert_allclose(model.regressor.coef_, model.A)
    assert model.time["dt"] == DT


@pytest.mark.parametrize("n_inputs", [0, 2])
def test_stable_koopman_equals_the_stock_model(observables, n_inputs):
    x, u = noisy_run(n_inputs)
    lag, (stock, _) = fit_both(observables, x, u)
    model = StableKoopman(observables()).fit(x, u=u, dt=DT)
    inputs, start = None if u is None else u[lag:], x[: lag + 1] if lag else x[0]
    assert_allclose(model.predict(x, u), stock.predict(x, inputs), atol=1e-9)
    assert_allclose(
        model.simulate(start, inputs, 30), stock.simulate(start, inputs, 30), atol=1e-8
    )
    assert_allclose(model.psi(x.T), stock.psi(x.T), atol=1e-7)
    assert len(model.get_feature_names()) == model.n_output_features_


@pytest.mark.filterwarnings("ignore:Stability costs")
def test_growing_data_stays_bounded_with_each_observable(observables):
    x = noisy_run(0)[0] * 1e-3 + np.exp(0.1 * T[5:, None] - 2) * [1, 0.5]
    lag, (ours, theirs) = fit_both(observables, x, None)
    assert abs(theirs.lamda_array).max() > 1 >= abs(np.linalg.eigvals(ours.A)).max()
    assert abs(ours.simulate(x[: lag + 1] if lag else x[0], n_steps=5000)).max() < 1e3


@pytest.mark.parametrize("svd_rank", [0, 0.9, 0.9999, 1, 2, 1.0, -1, 50])
def test_svd_rank_means_what_it_does_in_edmd(svd_rank):
    rng = np.random.default_rng(0)
    A, B = known_system(12, 12, damping=0.5)
    x = known_run(A, B, T)[0] * np.r_[10, 5, 2, 0.1 * np.ones(9)]
    x = x @ np.linalg.qr(rng.normal(size=(12, 12)))[0]
    ours, theirs = StableLSI(svd_rank).fit(x), EDMD(svd_rank).fit(x)
    assert ours.ur.shape == theirs.ur.shape
    assert_allclose(ours.ur.T @ ours.ur, np.eye(ours.ur.shape[1]), atol=1e-12)
    assert_allclose(ours.predict(x), theirs.predict(x), atol=1e-6)
    if ours.ur.shape[1] == 12:
        assert np.array_equal(ours.ur, np.eye(12))


def test_a_numpy_integer_is_a_rank():
    x, _ = known_run(*known_system(), T)
    assert StableLSI(np.int64(2)).fit(x).ur.shape == (4, 2)


def test_validity_check_and_analytics():
    A, B = known_system()
    runs = [known_run(A, B, T, seed)[0] for seed in range(3)]
    for kind in (pk.Koopman, StableKoopman):
        model = kind(regressor=StableLSI()).fit(runs[0], dt=DT)
        order, errors = model.validity_check(T, runs[1])
        assert sorted(order) == [0, 1, 2, 3] and max(errors) < 1e-7
        held_out = [{"t": T, "x": run} for run in runs[1:]]
        selection = ModesSelectionPAD21(model, held_out, max_terms_allowed=4)
        selection.sweep_among_best_L_modes(
            4, np.array([1e-3]), MAX_ITER=1000, save_figure=False, plot=False
        )
        pruned = selection.prune_model(0, runs[0], DT)
        # The host's own pruned.predict fails on current scikit-learn.
        step = pruned.W_ @ pruned.lamda @ pruned.psi(runs[1][:-1].T)
        assert_allclose(step.T, runs[1][1:], atol=1e-7)


@pytest.mark.parametrize("n_inputs", [0, 1])
def test_koopman_continuous(n_inputs):
    A, B = known_system(4, n_inputs)
    x, u = known_run(A, B, T)
    model = pk.KoopmanContinuous(regressor=StableLSI()).fit(x, u=u, dt=DT)
    assert_allclose(model.predict(x, u=u), x, atol=1e-12)
    assert_allclose(model.predict(x, DT, u)[:-1], x[1:], atol=1e-8)
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.5, 20))
    truth, inputs = known_run(A, B, times, seed=1)
    assert_allclose(model.simulate(truth[0], times, inputs), truth, atol=1e-7)


@pytest.mark.parametrize("order", [1, 4])
def test_snapshot_pairs_fit_a_clone(order):
    A, B = known_system(order, 1)
    x, u = known_run(A, B, T)
    model = pk.Koopman(regressor=StableLSI()).fit(x[:-1], x[1:], u[:-1, 0], dt=DT)
    assert_allclose(model._regressor().system_.A, A, atol=1e-8)
    assert_allclose(model._regressor().system_.B, B, atol=1e-8)
    with pytest.raises(NotFittedError, match=r"_regressor\(\)"):
        _ = model.regressor.system_


def test_a_list_of_unequal_runs():
    A, B = known_system(4, 2)
    x, u = zip(*(known_run(A, B, T[:n], n) for n in (5, 9, 7)), strict=True)
    model = pk.Koopman(regressor=StableLSI()).fit(list(x), u=list(u), dt=DT)
    assert_allclose(model.regressor.system_.A, A, atol=1e-7)
    assert model.regressor.score(list(x), u=list(u)) == pytest.approx(1)


@pytest.mark.parametrize("n_delays", [1, 3])
def test_inputs_that_the_delays_misalign_are_refused(n_delays):
    x, u = noisy_run(1)
    model = pk.Koopman(TimeDelay(1, n_delays), StableLSI())
    with pytest.raises(ValueError, match="TimeDelay"):
        model.fit(x, u=u)
    with pytest.raises(ValueError, match="TimeDelay"):
        model.fit(x[:-1], x[1:], u[:-1])
    with pytest.raises(ValueError, match="TimeDelay"):
        model.fit(x, u=u[n_delays:]).predict(x, u)


def test_one_input_row_serves_every_state():
    x, u = noisy_run(2)
    _, (ours, theirs) = fit_both(Identity, x, u)
    assert_allclose(ours.predict(x, u[0]), theirs.predict(x, u[0]), atol=1e-8)


@pytest.mark.parametrize("order", [2, 4, 6, 10])
def test_parallel_eigenvectors_never_fail_silently(recwarn, order):
    A = -np.eye(order) + np.eye(order, k=1)
    x = np.random.default_rng(0).normal(size=(40, order))
    model = pk.Koopman(regressor=StableLSI()).fit(x, x @ expm(A * DT).T, dt=DT)
    error = abs(model.simulate(x[0], n_steps=10)[-1] - expm(A) @ x[0]).max()
    assert error < 1e-3 or "nearly parallel" in str(recwarn.pop(UserWarning).message)
    ours = StableKoopman().fit(x, x @ expm(A * DT).T, dt=DT)
    assert_allclose(ours.simulate(x[0], n_steps=10)[-1], expm(A) @ x[0], atol=1e-7)


@pytest.mark.parametrize("kind", [pk.Koopman, StableKoopman])
@pytest.mark.parametrize("regressor", [StableLSI, LSI])
def test_clone_and_pickle(kind, regressor):
    x, _ = noisy_run(0)
    model = kind(Polynomial(2), regressor(alpha=0.5)).fit(x)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(x), model.predict(x))
    fresh = clone(model)
    assert fresh.regressor.get_params() == model.regressor.get_params()
    with pytest.raises(NotFittedError):
        fresh.predict(x)
    assert_allclose(fresh.fit(x).predict(x), model.predict(x))


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("kind", [pk.Koopman, StableKoopman, None])
def test_grid_search_finds_the_true_rank(kind, pairs):
    x, _ = known_run(*known_system(), T)
    model = kind(regressor=StableLSI()) if kind else StableLSI()
    name = "regressor__svd_rank" if kind else "svd_rank"
    search = GridSearchCV(model, {name: [2, 4]}, cv=TimeSeriesSplit(2))
    search.set_params(error_score="raise").fit(*((x[:-1], x[1:]) if pairs else (x,)))
    assert search.best_params_ == {name: 4}
    assert search.best_score_ == pytest.approx(1)
