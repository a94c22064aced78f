"""``POD``, ``Polynomial``, and the names of sums."""

import numpy as np
import pykoopman as pk
import pytest
from numpy.testing import assert_allclose
from pykoopman.observables import (
    CustomObservables,
    Identity,
    RadialBasisFunction,
    RandomFourierFeatures,
    TimeDelay,
)
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import PolynomialFeatures
from truth import known_run, known_system

from pykoopman_stable import POD, Polynomial, StableKoopman, StableLSI

X = np.random.default_rng(0).normal(size=(40, 6)) * [9, 5, 3, 1, 0.5, 0.1]


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("interaction_only", [False, True])
@pytest.mark.parametrize("degree", [1, 3, 8])
def test_polynomial_equals_scikit_learn(degree, interaction_only, bias):
    options = {"interaction_only": interaction_only, "include_bias": bias}
    x = X[:, 2:]
    ours = Polynomial(degree, **options).fit(x)
    theirs = PolynomialFeatures(degree, **options).fit(x)
    assert_allclose(ours.transform(x), theirs.transform(x))
    assert ours.get_feature_names() == list(theirs.get_feature_names_out())
    assert_allclose(ours.inverse(ours.transform(x)), x)


def test_polynomial_does_not_overflow_integers():
    assert Polynomial(3).fit_transform(np.array([[10**7]]))[0, -1] == 1e21


def test_polynomial_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="degree"):
        Polynomial(1.5).fit(X)
    with pytest.raises(ValueError, match="POD"):
        Polynomial(3).fit(np.ones((2, 5000)))
    with pytest.raises(ValueError, match="6 columns"):
        Polynomial().fit(X).transform(X[:, :2])


@pytest.mark.parametrize(("svd_rank", "rank"), [(2, 2), (0.95, 3), (-1, 6), (99, 6)])
def test_pod_reports_its_energy_and_error(svd_rank, rank):
    pod = POD(svd_rank).fit([X[:15], X[15:]])
    _, values, right = np.linalg.svd(X)
    projected = X @ right[:rank].T @ right[:rank]
    assert pod.measurement_matrix_.shape == (6, rank)
    assert_allclose(pod.inverse(pod.transform(X)), projected, atol=1e-10)
    energy = (values[:rank] ** 2).sum() / (values**2).sum()
    assert pod.retained_energy_ == pytest.approx(energy)
    error = np.linalg.norm(X - projected) / np.linalg.norm(X)
    assert pod.projection_error_ == pytest.approx(error, abs=1e-12)


def test_pod_feeds_a_dictionary():
    inner = Polynomial(2)
    pod = POD(2, observables=inner).fit(X)
    expected = PolynomialFeatures(2).fit_transform(X @ pod.modes_)
    assert_allclose(pod.transform(X), expected)
    assert pod.get_feature_names()[-2:] == ["pod0 pod1", "pod1^2"]
    assert not hasattr(inner, "measurement_matrix_")


@pytest.mark.parametrize("kind", [pk.Koopman, StableKoopman])
def test_pod_then_delays_recovers_hidden_states(kind):
    x = known_run(*known_system(), np.arange(100) * 0.1)[0]
    field = x[:, :2] @ np.random.default_rng(0).normal(size=(2, 50))
    model = kind(POD(2, observables=TimeDelay(1, 1)), StableLSI()).fit(field[:50])
    assert_allclose(model.simulate(field[:2], n_steps=98), field[2:], atol=1e-6)


def test_pod_refuses_bad_input():
    with pytest.raises(NotFittedError):
        POD().transform(X)
    with pytest.raises(ValueError, match="svd_rank"):
        POD(2.5).fit(X)
    with pytest.raises(ValueError, match="NaN at row 0"):
        POD().fit(X * np.nan)


@pytest.mark.filterwarnings("ignore:Stability costs")
def test_each_output_of_a_sum_has_its_name():
    waves = RandomFourierFeatures(False, D=1, random_state=0)
    total = Identity() + waves + TimeDelay(1, 1) + Polynomial(2, include_bias=False)
    model = StableKoopman(total).fit(X[:, :1])
    assert model.get_feature_names(["a"]) == [
        *("a", "cos(w_0'x)/sqrt(1)", "sin(w_0'x)/sqrt(1)"),
        *("a(t)", "a(t-1dt)", "a^2"),
    ]
    assert_allclose(total.transform(X[:, :1])[:, -1], X[1:, 0] ** 2)


@pytest.mark.filterwarnings("ignore:Stability costs")
def test_a_second_fit_is_not_confused_by_the_first():
    squares = CustomObservables([lambda x: x**2], [lambda name: f"{name}^2"])
    model = StableKoopman(squares).fit(X[:, :2]).fit(X[:, :1])
    assert model.get_feature_names() == ["x0", "x0^2"]
    model = StableKoopman(RadialBasisFunction(n_centers=2)).fit(X[:, :2])
    with pytest.raises(ValueError, match="centers=None"):
        model.fit(X[:, :1])
