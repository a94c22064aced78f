"""``equations()``, against known laws and against the models' own steps."""

import numpy as np
import pandas as pd
import pytest
from flow_cases import FLOWS, flow_case
from numpy.testing import assert_allclose
from pykoopman.observables import CustomObservables, TimeDelay
from scipy.linalg import logm
from scipy.signal import lfilter

from pykoopman_stable import POD, History, Kernel, Polynomial, StableKoopman

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MOTOR = flow_case(FLOWS["DC motor"]._replace(n_runs=12, n_rows=40), 0.01)
PENDULUM = flow_case(FLOWS["driven pendulum"]._replace(n_runs=8, n_rows=40))


def coefficients(model):
    table = model.equations().to_pandas()
    assert [*table] == ["output", "term", "coefficient", "error"]
    return table.set_index(["output", "term"])


def evaluate(model, values):
    """Each equation's right-hand side, read from its table alone."""
    sums = {}
    for (output, term), value in coefficients(model).coefficient.items():
        for name, _, power in (factor.partition("^") for factor in term.split()):
            value = value * ({"1": 1} | values)[name] ** int(power or 1)
        sums[output] = sums.get(output, 0) + value
    return np.transpose([*sums.values()])


def test_a_flow_has_the_true_terms_within_their_errors():
    model = StableKoopman(Kernel(n_features=8)).fit(MOTOR.x, u=MOTOR.u, dt=MOTOR.dt)
    truth = {
        ("x0", "1"): 19.1,
        ("x0", "x0"): -39.3,
        ("x0", "x1 u0"): -32.2,
        ("x1", "1"): -3.33,
        ("x1", "x1"): -1.66,
        ("x1", "x0 u0"): 22.9,
    }
    table = coefficients(model)
    assert [*table.index] == [*truth]
    assert (abs(table.coefficient - [*truth.values()]) < 4 * table.error).all()
    assert (table.error < 0.02 * abs(table.coefficient)).all()
    assert repr(model.equations()).startswith("x0' = 19.")


def test_the_errors_match_the_scatter_over_draws_of_the_noise():
    t = np.arange(30) * 0.2
    clean = 300 + 1 / (1 + np.array([[9], [0.5], [-0.4]]) * np.exp(-t))[..., None]
    tables = []
    for seed in range(16):
        x = clean + np.random.default_rng(seed).normal(0, 0.005, clean.shape)
        tables.append(coefficients(StableKoopman(relift="flow").fit(x, dt=0.2)))
    squares = pd.concat(tables).loc["x0", "x0^2"]
    assert squares.coefficient.median() == pytest.approx(-1, 0.02)
    assert (
        0.6
        < (squares.coefficient + 1).abs().median() / (0.675 * squares.error.median())
        < 2
    )


def test_a_dictionary_keeps_the_names_of_its_functions():
    sine = CustomObservables([lambda x: np.sin(x)], [lambda name: f"sin({name})"])
    case = flow_case(FLOWS["pendulum"]._replace(n_runs=6, n_rows=50))
    table = coefficients(StableKoopman(sine, relift="flow").fit(case.x, dt=0.1))
    assert table.coefficient["x1", "sin(x0)"] == pytest.approx(-1, abs=0.01)
    assert "kernel" not in table.loc["x1"].index


@pytest.mark.parametrize("observables", [Polynomial(3), TimeDelay(2, 1)], ids=repr)
def test_the_equations_of_a_map_give_its_step(observables):
    x, u = PENDULUM.x * [2, 30] + [5, -100], PENDULUM.u * 3 + 1
    model = StableKoopman(observables, relift="map").fit(x, u=u)
    (old, new), u = (x[0, :-2], x[0, 2:]), u[0]
    values = {"x0": new[:, 0], "x1": new[:, 1], "u0": u[2:, 0]}
    values |= {"x0[k-2]": old[:, 0], "x1[k-2]": old[:, 1]}
    values |= {"x0[k-1]": x[0, 1:-1, 0], "x1[k-1]": x[0, 1:-1, 1]}
    assert_allclose(evaluate(model, values), model.predict(x[0], u)[-38:], 1e-7)
    assert repr(model.equations()).startswith("x0[k+1] = ")
    assert coefficients(model).error.isna().all()


@pytest.mark.parametrize("relift", [False, "map"])
def test_a_kernel_is_one_row_with_what_the_other_terms_leave(relift):
    model = StableKoopman(Kernel(n_features=30), relift=relift)
    table = coefficients(model.fit(PENDULUM.x, u=PENDULUM.u, dt=0.1)).coefficient
    assert 0.02 < table["x1", "kernel"] < 0.6
    assert table["x0", "x1"] == pytest.approx(0.1 if relift else 1, 0.05)
    assert "+ kernel (" in repr(model.equations())


def test_a_linear_model_in_the_users_names_and_units():
    u = np.random.default_rng(0).normal(size=100)
    level = lfilter([0, 0.3], [1, -0.8], u)
    x, u = pd.DataFrame({"<level>": 20 + level}), pd.DataFrame({"valve": u + 5})
    model = StableKoopman(fit_intercept=True).fit(x, u=u, dt=2)
    rate = np.log(0.8) / 2
    wanted = [-rate * (20 - 1.5 * 5), rate, -1.5 * rate]
    assert_allclose(coefficients(model).coefficient, wanted, 1e-6)
    assert repr(model.equations()) == "<level>' = 1.39 - 0.112 <level> + 0.167 valve"
    assert "&lt;level&gt;" in model.equations()._repr_html_()


def test_a_linear_model_of_monomials_and_one_of_a_field():
    case = flow_case(FLOWS["slow manifold"]._replace(n_runs=5, n_rows=30))
    table = coefficients(StableKoopman(Polynomial(2)).fit(case.x, dt=0.1)).coefficient
    assert_allclose(table["x1"][["x1", "x0^2"]], [-1, 1], atol=1e-3)
    K = np.array([[0.9, 0.2], [-0.2, 0.9]])
    shapes = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 2)))[0]
    x = np.array([shapes @ np.linalg.matrix_power(K, k)[:, 0] for k in range(30)])
    model = StableKoopman(POD(2)).fit(x)
    turn = model.observables.modes_.T @ shapes
    found = coefficients(model).coefficient.unstack()
    assert_allclose(found, turn @ logm(K) @ turn.T, atol=1e-8)


@pytest.mark.parametrize(
    ("observables", "pole", "cause"),
    [
        (History(2), 0.8, "estimates its state from a past"),
        (TimeDelay(1, 1), 0.8, "1 earlier row"),
        (None, -0.8, "changes sign at each step"),
    ],
)
def test_a_model_without_such_a_law_says_why(observables, pole, cause):
    u = np.random.default_rng(0).normal(size=80)
    model = StableKoopman(observables).fit(lfilter([0, 1], [1, -pole], u), u=u)
    with pytest.raises(ValueError, match=cause):
        model.equations()
