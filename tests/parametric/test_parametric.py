"""A family of known systems, between its training values and far outside them."""

import pickle

import numpy as np
import pandas as pd
import physics_cases
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from truth import known_run

from pykoopman_stable import (
    LSI,
    POD,
    DiagnosisWarning,
    History,
    ParametricKoopman,
    StableLSI,
    load,
    save,
)
from pykoopman_stable.parametric import joint

T, VALUES = np.arange(60) * 0.1, np.linspace(1, 3, 5)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def truth(k, c=0.3):
    return np.array([[0, 1], [-(k**2), -c]]), np.array([[0], [k]])


def runs_at(values, t=T):
    pairs = [
        known_run(*truth(*np.atleast_1d(p)), t, seed) for seed, p in enumerate(values)
    ]
    return [list(part) for part in zip(*pairs, strict=True)]


def assert_true_at(model, p, atol=1e-5):
    system = model.at(p).system_
    p = list(p.values()) if isinstance(p, dict) else np.atleast_1d(p)
    assert_allclose(np.c_[system.A, system.B], np.hstack(truth(*p)), atol=atol)


X, U = runs_at(VALUES)


@pytest.fixture(scope="module")
def model():
    return ParametricKoopman().fit(X, VALUES, U, 0.1)


def test_the_degree_and_the_systems_are_the_true_ones(model):
    assert model.degree_ == 2 and dict(model.degree_candidates_)[1] > 0.01
    for p in (1, 1.7, 3):
        assert_true_at(model, p)
    assert model.at(2.2).to_control().dcgain()[0, 0] == pytest.approx(1 / 2.2, rel=1e-4)


def test_two_named_parameters_uneven_times_and_gaps():
    grid = pd.DataFrame(
        [(k, c) for k in (1, 1.5, 2, 3) for c in (0.1, 0.5)], columns=["k", "c"]
    )
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 60))
    x, u = runs_at(grid.to_numpy(), t)
    x[2][30] = np.nan
    with pytest.warns(UserWarning, match="Skipped 1"):
        model = ParametricKoopman(degree=2).fit(x, grid, u, t=t)
    assert_true_at(model, {"k": 2.5, "c": 0.2})
    assert_allclose(model.at(pd.Series({"c": 0.2, "k": 2.5})).A, model.at([2.5, 0.2]).A)


def test_large_families_take_their_steps_from_products(monkeypatch):
    monkeypatch.setattr(joint, "_MOST_DENSE_COEFFICIENTS", 0)
    assert_true_at(ParametricKoopman(degree=2).fit(X, VALUES, U, 0.1), 1.7, 1e-3)


@pytest.mark.parametrize("p", [0.9, -40, 1e9, -1e308])
def test_any_finite_value_is_certified_with_a_warning(p):
    dampings = [0.1, 0.5, 0.9]
    x, u = runs_at([(2, c) for c in dampings])
    model = ParametricKoopman(regressor=StableLSI(decay_rate=0.01)).fit(
        x, np.add(dampings, 1), u, 0.1
    )
    with pytest.warns(UserWarning, match="outside the training range, 1.1 to 1.9"):
        at = model.at(p)
    assert at.system_.verify() and np.linalg.eigvals(at.system_.A).real.max() <= -0.01


def test_a_reduced_family_conserves_its_total():
    cells, speeds = (np.arange(30) + 0.5) / 30, [0.2, 0.5, 0.8]

    def run(speed, centre):
        A = physics_cases.transport(speed, 0.05, 30)
        return physics_cases.response(
            A, physics_cases.bump(cells, centre, 0.2), 60, 0.02
        )

    runs = [run(speed, centre) for speed in speeds for centre in (0.3, 0.6)]
    model = ParametricKoopman(POD(7), StableLSI(invariants=np.ones(30)))
    at, x = model.fit(runs, np.repeat(speeds, 2), dt=0.02).at(0.35), 2 * run(0.35, 0.45)
    assert_allclose(at.simulate(x[0], n_steps=59), x[1:], atol=0.05 * x.max())
    assert at.simulate(x[0], n_steps=50_000)[-1].sum() == pytest.approx(
        x[0].sum(), 1e-10
    )


def flawed(kind):
    x, u = runs_at(VALUES, np.arange(200) * 0.1)
    if kind == "rows":
        x[2][40] = -9999
    if kind == "growth":
        x[4] = known_run(*truth(3, -0.4), np.arange(200) * 0.1, 4)[0]
    changes = {"offset": lambda run: run + 300, "delays": lambda run: run[:, :1]}
    x = [*map(changes.get(kind, np.array), x)]
    return x, [np.roll(run, -5, axis=0) for run in u] if kind == "inputs" else u


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("offset", "column of ones"),
        ("delays", "hidden states|dead time"),
        ("inputs", "dead time"),
        ("rows", r"row 40 of x\[2\]"),
        ("growth", r"x\[4\] seems to really be growing"),
    ],
)
def test_what_the_family_lacks_is_named(kind, message):
    x, u = flawed(kind)
    with pytest.warns(DiagnosisWarning, match=message):
        model = ParametricKoopman().fit(x, VALUES, u, 0.1)
    assert len(model.at(2).report_.findings) == 1


def test_a_column_of_ones_learns_an_offset():
    u = [np.c_[run, np.ones(len(run))] for run in U]
    model = ParametricKoopman().fit([run + 300 for run in X], VALUES, u, 0.1)
    assert_allclose(model.at(1.7).system_.A, truth(1.7)[0], atol=1e-3)


def test_files_and_pickles(model, tmp_path):
    save(model, tmp_path / "family")
    save(model.at(1.3), tmp_path / "one")
    for copy in (load(tmp_path / "family"), pickle.loads(pickle.dumps(model))):
        assert copy.degree_candidates_ == model.degree_candidates_
        assert_allclose(copy.at(1.3).A, load(tmp_path / "one").A, atol=1e-12)


def test_a_progress_bar_counts_the_degrees(capsys):
    ParametricKoopman(regressor=StableLSI(verbose=True)).fit(X, VALUES, U, 0.1)
    assert "3 candidates tried" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "parameters", "message"),
    [
        ({}, VALUES[:4], r"5 run\(s\), but parameters has shape \(4,\)"),
        ({}, np.ones(5), "Too few parameter values"),
        ({}, np.c_[VALUES, 2 * VALUES], "Too few parameter values"),
        ({"degree": 2}, [1, 1, 1, 2, 2], "degree 1 at most, not 2"),
        ({}, [1, 2, 3, 4, np.nan], "parameters contains NaN"),
        ({"degree": 0}, VALUES, "degree must be"),
        ({"observables": History()}, VALUES, "cannot use History"),
        ({"regressor": LSI()}, VALUES, "cannot use LSI"),
        ({"regressor": StableLSI(lossless=True)}, VALUES, "cannot use lossless"),
    ],
)
def test_a_bad_fit_is_refused_and_leaves_the_earlier_one(
    model, settings, parameters, message
):
    model = pickle.loads(pickle.dumps(model)).set_params(**settings)
    with pytest.raises(ValueError, match=message):
        model.fit(X, parameters, U)
    assert_true_at(model, 1.7)


@pytest.mark.parametrize("p", [np.inf, [1, 2], "2", 1j, {"k": 2}])
def test_bad_values(model, p):
    with pytest.raises(ValueError, match=r"\bp\b"):
        model.at(p)
    with pytest.raises(NotFittedError):
        ParametricKoopman().at(p)
