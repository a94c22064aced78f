import pickle

import numpy as np
import pykoopman as pk
import pytest
from sklearn.base import clone

from pykoopman_stable import POD, SINDyObservables, StableKoopman, StableLSI

ps = pytest.importorskip("pysindy")

DT = 0.05
T = np.arange(120) * DT
X = np.random.default_rng(0).uniform(0.1, 1, size=(30, 2))


def square(x):
    return x**2


def slow_manifold(a, b):
    """The solution of x0' = -0.1 x0, x1' = x0^2 - x1, which is linear in x0^2."""
    slow = a * np.exp(-0.1 * T)
    return np.column_stack([slow, (b - a**2 / 0.8) * np.exp(-T) + slow**2 / 0.8])


def test_states_come_first_and_once():
    observables = SINDyObservables(ps.FourierLibrary() + ps.PolynomialLibrary(2))
    a, b = X.T
    waves = [np.sin(a), np.cos(a), np.sin(b), np.cos(b)]
    expected = np.column_stack([a, b, *waves, a**0, a * a, a * b, b * b])
    lifted = observables.fit_transform(X)
    assert type(lifted) is np.ndarray
    np.testing.assert_allclose(lifted, expected)
    np.testing.assert_array_equal(observables.inverse(lifted), X)
    names = observables.get_feature_names(["p", "q"])
    assert names[:3] + names[-4:] == ["p", "q", "sin(1 p)", "1", "p^2", "p q", "q^2"]


def test_a_term_that_equals_a_state_only_on_the_data_is_kept():
    library = ps.CustomLibrary([lambda x: x, lambda x: abs(x)])
    lifted = SINDyObservables(library).fit(X).transform(-X)
    np.testing.assert_array_equal(lifted, np.hstack([-X, X]))


def test_a_function_with_a_limited_domain_is_usable():
    def checked_root(x):
        if (x < 0).any():
            raise ArithmeticError("negative")
        return np.sqrt(x)

    observables = SINDyObservables(ps.CustomLibrary([lambda x: x, checked_root]))
    np.testing.assert_allclose(observables.fit_transform(X), np.hstack([X, X**0.5]))


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("wrapper", [pk.Koopman, StableKoopman])
def test_a_library_without_the_state_forecasts_exactly(wrapper, pairs):
    x = slow_manifold(1.0, -1.0)
    uses = [[0]] if hasattr(ps, "DiscreteSINDy") else np.array([[0, 0]])
    library = ps.GeneralizedLibrary(
        [ps.CustomLibrary([square])], inputs_per_library=uses
    )
    model = wrapper(SINDyObservables(library), StableLSI())
    model.fit(*((x[:-1], x[1:]) if pairs else (x,)), dt=DT)
    truth = slow_manifold(-0.5, 2.0)
    forecast = model.simulate(truth[0], n_steps=len(T) - 1)
    np.testing.assert_allclose(forecast, truth[1:], atol=1e-6)
    assert model.get_feature_names() == ["x0", "x1", "f0(x0)"]


def test_works_with_the_hosts_own_regressor():
    x, y = X, np.column_stack([0.9 * X[:, 0], 0.5 * X[:, 1] + X[:, 0] ** 2])
    model = pk.Koopman(SINDyObservables(ps.PolynomialLibrary(2)), pk.regression.EDMD())
    np.testing.assert_allclose(model.fit(x, y).predict(x), y, atol=1e-9)


def test_takes_runs_and_column_names():
    pd = pytest.importorskip("pandas")
    runs = [pd.DataFrame(slow_manifold(*row), columns=["a", "b"]) for row in X[:4]]
    model = StableKoopman(SINDyObservables(ps.PolynomialLibrary(2))).fit(runs, dt=DT)
    assert model.get_feature_names() == ["a", "b", "1", "a^2", "a b", "b^2"]
    np.testing.assert_allclose(model.predict(runs[0][:-1]), runs[0][1:], atol=1e-4)


@pytest.mark.parametrize("place", range(3))
def test_adds_to_host_observables(place):
    parts = [pk.observables.Identity(), pk.observables.TimeDelay(1, 1)]
    parts.insert(place, SINDyObservables(ps.PolynomialLibrary(2)))
    observables, x = parts[0] + parts[1] + parts[2], slow_manifold(1.0, -1.0)
    lifted = observables.fit(X).transform(X)
    assert lifted.shape[1] == observables.n_output_features_
    for term in (X[1:, 0] ** 0, X[1:, 0] ** 2, X[1:].prod(axis=1), X[:-1, 1]):
        assert np.isclose(lifted, term[:, None]).all(axis=0).any()
    model = StableKoopman(observables).fit(x, dt=DT)
    np.testing.assert_allclose(model.simulate(x[:2], n_steps=118), x[2:], atol=1e-4)


def test_lifts_pod_coefficients():
    x = slow_manifold(1.0, -1.0) @ np.random.default_rng(0).normal(size=(2, 20))
    observables = POD(2, observables=SINDyObservables(ps.PolynomialLibrary(2)))
    model = StableKoopman(observables).fit(x, dt=DT)
    np.testing.assert_allclose(model.simulate(x[0], n_steps=119), x[1:], atol=1e-4)


def test_pickles_and_leaves_the_library_alone():
    part = ps.CustomLibrary([square])
    model = StableKoopman(SINDyObservables(part + ps.FourierLibrary()))
    x = slow_manifold(1.0, -1.0)
    copy = pickle.loads(pickle.dumps(model.fit(x, dt=DT)))
    np.testing.assert_array_equal(copy.predict(x), model.predict(x))
    assert copy.get_feature_names()[2:5] == ["f0(x0)", "f0(x1)", "sin(1 x0)"]
    assert part.function_names is None


@pytest.mark.parametrize(
    "library",
    [
        ps.CustomLibrary([square]),
        ps.CustomLibrary([square]) + ps.FourierLibrary(),
        ps.FourierLibrary() * ps.PolynomialLibrary(1),
        ps.GeneralizedLibrary([ps.CustomLibrary([square]), ps.IdentityLibrary()]),
    ],
)
def test_a_model_with_any_library_shows_and_clones(library):
    model = pk.Koopman(SINDyObservables(library), StableLSI())
    assert "SINDyObservables" in repr(model)
    expected = model.observables.fit_transform(X)
    np.testing.assert_array_equal(clone(model).observables.fit_transform(X), expected)


def test_clones_with_nested_parameters():
    observables = clone(SINDyObservables(ps.PolynomialLibrary(2)).fit(X))
    assert not hasattr(observables, "library_")
    assert observables.set_params(library__degree=3).fit(X).n_output_features_ == 10


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="must be a pysindy feature library"):
        SINDyObservables(ps.PolynomialLibrary).fit(X)
    observables = SINDyObservables(ps.CustomLibrary([lambda x: np.log(x)])).fit(X)
    with pytest.raises(ValueError, match=r"f0\(x0\) is nan"):
        observables.transform(-X)
    with pytest.raises(ValueError, match="expects 2 columns"):
        observables.transform(np.ones((4, 3)))
    weak = {"spatiotemporal_grid": T, "K": 20}
    if not hasattr(ps, "DiscreteSINDy"):
        weak["library_functions"] = [square]
    with pytest.raises(ValueError, match="sample by sample"):
        SINDyObservables(ps.WeakPDELibrary(**weak)).fit(slow_manifold(1.0, 0.0))
