import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from truth import known_run, known_system, trajectory

from pykoopman_stable import StableOptimizer

ps = pytest.importorskip("pysindy")
pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")

LEGACY = not hasattr(ps, "DiscreteSINDy")
T = np.linspace(0, 8, 401)


def sindy(library=None, **options):
    library = ps.PolynomialLibrary(degree=1) if library is None else library
    return ps.SINDy(optimizer=StableOptimizer(**options), feature_library=library)


def abscissa(model):
    A = model.coefficients()[:, model.optimizer.state_columns_]
    return np.linalg.eigvals(A).real.max()


def free_run(order=3, seed=0, damping=0.1):
    A, B = known_system(order, seed=seed, damping=damping)
    x = known_run(A, B, T, seed)[0]
    return A, x, x @ A.T


def test_recovers_the_bias_the_state_matrix_and_the_inputs():
    A, B = known_system(3, 2)
    bias = np.array([0.5, -1.0, 2.0])
    x, u = np.hsplit(np.random.default_rng(0).normal(size=(50, 5)), [3])
    model = sindy().fit(x, t=1.0, x_dot=bias + x @ A.T + u @ B.T, u=u)
    expected = np.column_stack([bias, A, B])
    np.testing.assert_allclose(model.coefficients(), expected, atol=1e-9)
    assert model.optimizer.complexity == expected.size


def test_prints_simulates_and_scores(capsys):
    A = np.array([[-0.5, 2.0], [-2.0, -0.25]])
    x = trajectory(A, [1.0, 0.0], T)
    model = sindy(ps.IdentityLibrary()).fit(x, t=T, x_dot=x @ A.T)
    model.print()
    assert "(x0)' = -0.500 x0 + 2.000 x1" in " ".join(capsys.readouterr().out.split())
    np.testing.assert_allclose(model.simulate(x[0], T[:50]), x[:50], atol=1e-7)
    assert model.score(x, t=T) > 0.999


def test_simulates_with_inputs_after_a_fit_to_several_runs():
    A, B = known_system(2, 1)
    times = [T, T[:250]]
    inputs = [np.sin(3 * t)[:, None] for t in times]
    runs = [
        trajectory(A, start, t, B, u, "linear")
        for start, t, u in zip(np.eye(2), times, inputs, strict=True)
    ]
    flag = {"multiple_trajectories": True} if LEGACY else {}
    model = sindy().fit(runs, t=times, u=inputs, **flag)
    np.testing.assert_allclose(
        model.coefficients()[:, 1:], np.hstack([A, B]), atol=0.01
    )
    forecast = model.simulate(runs[0][0], T[:40], u=lambda t: np.array([np.sin(3 * t)]))
    np.testing.assert_allclose(forecast, runs[0][:40], atol=0.01)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("decay_rate", [0.0, 0.3])
def test_growing_data_gives_stable_coefficients(seed, decay_rate):
    x = free_run(2 + seed % 4, seed, damping=-0.2)[1]
    model = sindy(decay_rate=decay_rate)
    model.optimizer.unbias = model.optimizer.normalize_columns = True
    model.fit(x, t=T, **({"unbias": True} if LEGACY else {}))
    assert np.linalg.eigvals(model.coefficients()[:, 1:]).real.max() <= -decay_rate
    plain = np.linalg.lstsq(x, np.gradient(x, T, axis=0), rcond=None)[0]
    assert np.linalg.eigvals(plain).real.max() > 0.1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("damping", [0.2, 0.0, -0.2])
@pytest.mark.parametrize("decay_rate", [0.0, 0.1])
def test_rank_deficient_data_gives_stable_coefficients(seed, damping, decay_rate):
    _, x, x_dot = free_run(2, seed, damping)
    mixing = np.random.default_rng(seed).normal(size=(2, 6)) * [1, 1, 1e3, 1, 1e-3, 0]
    x, x_dot = x @ mixing, x_dot @ mixing
    model = sindy(decay_rate=decay_rate).fit(x, t=T, x_dot=x_dot)
    assert abscissa(model) <= -decay_rate
    if damping >= decay_rate:
        np.testing.assert_allclose(model.predict(x), x_dot, atol=1e-6 * x_dot.max())


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(unit):
    _, x, x_dot = free_run(damping=-0.1)
    expected = sindy().fit(x, t=T, x_dot=x_dot).predict(x)
    model = sindy().fit(x, t=1.0, x_dot=x_dot * unit)
    assert abscissa(model) <= 0
    np.testing.assert_allclose(model.predict(x) / unit, expected, atol=1e-3)


@pytest.mark.parametrize("level", [1.0, 3.0])
def test_a_constant_state_stays_constant(level):
    A, x, _ = free_run(2, damping=0.5)
    x = np.column_stack([np.full(len(T), level), x])
    model = sindy(ps.IdentityLibrary(), decay_rate=0.1).fit(x, t=T)
    assert not model.coefficients()[0].any()
    np.testing.assert_allclose(model.coefficients()[1:, 1:], A, atol=0.01)
    assert abscissa(model) <= 0


def test_constant_data_gives_zero_coefficients():
    assert not sindy().fit(np.full((20, 2), 3.0), t=0.1).coefficients().any()


def test_ridge_matches_the_normal_equations():
    _, x, x_dot = free_run(damping=0.5)
    model = sindy(ps.IdentityLibrary(), alpha=0.3).fit(x, t=T, x_dot=x_dot)
    expected = np.linalg.solve(x.T @ x + 0.3 * np.eye(3), x.T @ x_dot).T
    np.testing.assert_allclose(model.coefficients(), expected, atol=1e-8)


def test_max_growth_bounds_the_free_response():
    A = np.array([[-1.0, 40.0], [0.0, -1.5]])
    x = np.random.default_rng(0).normal(size=(30, 2))
    model = sindy(ps.IdentityLibrary(), max_growth=2).fit(x, t=1.0, x_dot=x @ A.T)

    def growth(A):
        sizes = np.linalg.norm([trajectory(A, row, T) for row in x], axis=(0, 2))
        return sizes.max() / sizes[0]

    assert growth(model.coefficients()) <= 2.001 < growth(A)


def test_rows_without_a_derivative_are_dropped():
    A, x, _ = free_run()
    model = sindy(ps.IdentityLibrary())
    model.differentiation_method = ps.FiniteDifference(axis=-2, drop_endpoints=True)
    np.testing.assert_allclose(model.fit(x, t=T).coefficients(), A, atol=0.01)


def custom(*functions):
    return ps.CustomLibrary(library_functions=list(functions))


@pytest.mark.parametrize(
    ("library", "cause"),
    [
        (ps.PolynomialLibrary(2), r"linear in the state.*x0\^2"),
        (ps.PolynomialLibrary(2, interaction_only=True), "x0 x1.*x0 u0"),
        (ps.FourierLibrary(), r"sin\(1 x0\)"),
        (ps.IdentityLibrary() + ps.FourierLibrary(), r"sin\(1 x0\)"),
        (custom(lambda x: np.sin(x)), "linear in the state"),
        (custom(lambda x: abs(x)), "linear in the state"),
        (custom(lambda x: np.clip(x, -1e4, 1e4)), "linear in the state"),
        (ps.IdentityLibrary() + ps.PolynomialLibrary(1), "x0 2 times"),
        (ps.PolynomialLibrary(0), "x0 0 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_libraries_are_refused(library, cause):
    x = 5 + free_run(2)[1]
    with pytest.raises(ValueError, match=cause):
        sindy(library).fit(x, t=T, u=np.sin(T))


@pytest.mark.parametrize(
    "inputs",
    [
        lambda x: np.column_stack([np.sin(T), np.cos(T)]),
        lambda x: np.column_stack([T, T**2]),
        lambda x: np.column_stack([T > 3, 0 * T, 1 + 0 * T]),
        lambda x: np.column_stack([x[:, 0] ** 2, np.tanh(x[:, 1])]),
        lambda x: -2 * x[:, :1],
    ],
    ids=["circle", "powers of time", "step, off and on", "nonlinear law", "feedback"],
)
def test_inputs_are_never_mistaken_for_library_terms(inputs):
    _, x, x_dot = free_run(2)
    u = inputs(x)
    x_dot = x_dot + 0.1 * u.sum(axis=1, keepdims=True)
    model = sindy().fit(x, t=T, x_dot=x_dot, u=u)
    assert abscissa(model) <= 0
    np.testing.assert_allclose(model.predict(x, u=u), x_dot, atol=1e-6)


def test_terms_may_come_in_any_order_and_be_nonlinear_in_the_inputs():
    A, B = known_system(2, 2)
    x, u = np.hsplit(np.random.default_rng(0).normal(size=(40, 3)), [2])
    uses = np.array([[2, 2, 2], [0, 1, 1]]) if LEGACY else [[2], [0, 1]]
    library = ps.GeneralizedLibrary(
        [ps.FourierLibrary(), ps.IdentityLibrary()], inputs_per_library=uses
    )
    x_dot = x @ A.T + np.hstack([np.sin(u), np.cos(u)]) @ B.T
    model = sindy(library).fit(x, t=1.0, x_dot=x_dot, u=u)
    np.testing.assert_allclose(model.coefficients(), np.hstack([B, A]), atol=1e-9)
    assert list(model.optimizer.state_columns_) == [2, 3]


def test_uses_that_would_void_the_guarantee_are_refused():
    x, library = free_run()[1], ps.IdentityLibrary()
    parts = {"optimizer": StableOptimizer(), "feature_library": library}
    discrete = (
        ps.SINDy(**parts, discrete_time=True) if LEGACY else ps.DiscreteSINDy(**parts)
    )
    with pytest.raises(ValueError, match="discrete time"):
        discrete.fit(x, t=1)
    ensemble = ps.EnsembleOptimizer(StableOptimizer(), bagging=True)
    with pytest.raises(ValueError, match="ensemble"):
        ps.SINDy(optimizer=ensemble, feature_library=library).fit(x, t=T)
    wrapper = (ps.SINDyOptimizer if LEGACY else ps.WrappedOptimizer)(StableOptimizer())
    with pytest.raises(ValueError, match="SINDy directly"):
        ps.SINDy(optimizer=wrapper, feature_library=library).fit(x, t=T)
    weak = {"spatiotemporal_grid": T, "K": 20}
    if LEGACY:
        weak["library_functions"] = [lambda x: x]
    with pytest.raises(ValueError, match="sample by sample"):
        sindy(ps.WeakPDELibrary(**weak)).fit(x, t=T)


def test_alone_it_reads_columns_by_position():
    A, x, x_dot = free_run(2)
    terms = np.column_stack([np.ones(len(T)), x, np.sin(T)])
    before = terms.copy()
    optimizer = StableOptimizer().fit(terms, x_dot + 2 * terms[:, 3:])
    np.testing.assert_allclose(
        optimizer.coef_, np.column_stack([[0, 0], A, [2, 2]]), atol=1e-8
    )
    np.testing.assert_array_equal(terms, before)
    with pytest.raises(ValueError, match="column 4 is column 1 times column 2"):
        optimizer.fit(np.column_stack([terms, x.prod(axis=1)]), x_dot)


def test_bad_input_is_named():
    _, x, x_dot = free_run()
    holed = x.copy()
    holed[7, 1] = np.nan
    for terms, slopes, cause in [
        (x[:-1], x_dot, r"\(400, 3\) and \(401, 3\)"),
        (x[:, :2], x_dot, "3 derivatives but only 2 columns"),
        (holed, x_dot, "NaN at row 7, column 1"),
        (x[:1], x_dot[:1], "Too few samples"),
    ]:
        with pytest.raises(ValueError, match=cause):
            StableOptimizer().fit(terms, slopes)
    with pytest.raises(ValueError, match="decay_rate must be"):
        sindy(decay_rate=-1).fit(x, t=T)
    with pytest.raises(NotFittedError):
        StableOptimizer().predict(x)


def test_clones_and_pickles():
    x = free_run(damping=-0.1)[1]
    model = clone(sindy(decay_rate=0.1)).set_params(optimizer__decay_rate=0.4)
    assert abscissa(model.fit(x, t=T)) <= -0.4
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(x), model.predict(x))
    assert not hasattr(clone(model.optimizer), "coef_")
