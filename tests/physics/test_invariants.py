"""Conserved amounts stay constant from any start, by every way in."""

import numpy as np
import pandas as pd
import physics_cases
import pykoopman as pk
import pytest
from numpy.testing import assert_allclose
from truth import known_run, trajectory

from pykoopman_stable import (
    POD,
    DiagnosisWarning,
    History,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    save,
)
from pykoopman_stable.core.system import get_certificate

FLOWS = np.array([[0, 0.2, 0.5], [0.7, 0, 0.1], [0.1, 0.4, 0]])
A, B = FLOWS - np.diag(FLOWS.sum(axis=0)), np.array([[1.0, 1], [0, -1], [0.5, 0]])
T, ONES = np.arange(80) * 0.1, np.ones(3)
RUNS = [trajectory(A, start, T) for start in np.eye(3) + 0.2]
NOISY = physics_cases.noisy(RUNS, np.random.default_rng(0))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def conserving(observables=None, **options):
    return StableKoopman(observables, StableLSI(**{"invariants": ONES, **options}))


def assert_conserves(model, c, start):
    rows = model.simulate(start, n_steps=100_000)
    assert model.system_.verify()
    assert_allclose(rows @ c, np.atleast_2d(start)[-1] @ c, rtol=1e-10)


@pytest.mark.parametrize("horizon", [1, 8, "full", "auto"])
def test_noisy_runs_give_an_exact_law_and_a_good_forecast(horizon):
    model = conserving(horizon=horizon).fit(NOISY, dt=0.1)
    start = np.array([9.0, -2, 4])
    assert_conserves(model, ONES, start)
    assert_allclose(model.simulate(start, t=T), trajectory(A, start, T), atol=0.3)


@pytest.mark.parametrize(
    "form", ["even", "uneven", "pairs", "derivative", "linear", "windows", "energy"]
)
def test_inputs_add_to_the_amount(form):
    t = (
        np.cumsum(np.random.default_rng(0).uniform(0.09, 0.11, 80))
        if form == "uneven"
        else T
    )
    hold = "linear" if form == "linear" else "zoh"
    x, u = known_run(A, B, t, hold=hold)
    data = {
        "pairs": {"x": x[:-1], "y": x[1:], "u": u[:-1], "dt": 0.1},
        "derivative": {"x": x, "x_dot": x @ A.T + u @ B.T, "u": u},
    }.get(form, {"x": x, "u": u, "t": t})
    rest = np.linalg.svd(A)[2][-1]
    options = {"windows": {"horizon": "full"}, "energy": {"energy": 1 / abs(rest)}}
    model = StableLSI(invariants=ONES, input_hold=hold, **options.get(form, {}))
    model.fit(**data)
    ur, system = model.ur, model.system_
    found = np.c_[ur @ system.A @ ur.T, ur @ system.B]
    assert_allclose(
        found, np.c_[A, B], atol=0.003 if form in ("uneven", "linear") else 1e-6
    )
    assert_allclose(ONES @ found, ONES @ np.c_[A, B], atol=1e-9)
    assert system.verify() and np.isfinite(system.to_control().A).all()


@pytest.mark.parametrize("pod", [False, True])
def test_a_reduced_basis_holds_the_invariant(pod, tmp_path):
    case, c = physics_cases.channel(0), np.ones(100)
    model = conserving(
        POD(8) if pod else None, svd_rank=-1 if pod else 8, invariants=c, horizon="full"
    )
    save(model.fit(case.runs, dt=case.dt), tmp_path / "model")
    model = load(tmp_path / "model")
    assert len(model.system_.A) == 8 and get_certificate(model.system_).n_conserved == 1
    assert case.error(model.simulate(case.truth[0], n_steps=1000)) < 0.025
    assert_conserves(model, c, np.random.default_rng(0).random(100))


@pytest.mark.parametrize("total", [0.0, 2.0])
def test_amounts_that_the_data_never_varies_are_kept_too(total):
    x = trajectory(A, np.array([1 + total, -3, 2]), T)
    model = conserving(invariants=[[1, 1, 1, 0, 0], [0, 0, 0, 1, 2]]).fit(
        np.c_[x, 0 * x[:, :2]]
    )
    for c in model.regressor.invariants:
        assert_conserves(model, np.array(c), np.arange(1.0, 6))
    assert abs(model.simulate(np.arange(1.0, 6), n_steps=999)).max() < 20


@pytest.mark.parametrize("observables", [Polynomial(2), pk.observables.TimeDelay(1, 1)])
def test_dictionaries_that_include_the_state(observables):
    model = conserving(observables).set_params(quiet=True).fit(NOISY, dt=0.1)
    assert_conserves(
        model, ONES, 2 * NOISY[0][: 1 + model.observables.n_consumed_samples]
    )


def test_the_stock_host_and_weights_by_name():
    stock = pk.Koopman(regressor=StableLSI(invariants=ONES)).fit(NOISY[0], dt=0.1)
    assert_allclose(stock.simulate(np.array([3.0, 0, 1]), n_steps=500).sum(axis=1), 4)
    tables = [pd.DataFrame(x * [1, 0.5, 0.25], columns=list("abc")) for x in NOISY]
    model = conserving(invariants=pd.Series({"c": 4, "a": 1, "b": 2})).fit(tables)
    assert_conserves(model, np.array([1, 2, 4]), ONES)


def test_a_leak_is_reported_with_its_size():
    runs = [x * np.exp(-0.05 * T)[:, None] for x in NOISY]
    with pytest.warns(
        DiagnosisWarning, match=r"invariants\[0\] @ x changes by 0\.4\d* \(3\d%\)"
    ):
        model = conserving().fit(runs, dt=0.1)
    assert_conserves(model, ONES, ONES)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (conserving(invariants=[1, 1]), "a column for each of the 3 states"),
        (conserving(invariants=[[1, 1, 1], [2, 2, 2]]), "independent"),
        (conserving(invariants=[1, np.nan, 1]), "invariants contains NaN"),
        (conserving(invariants=[1j, 1, 1]), "complex, but x is real"),
        (conserving(svd_rank=1), "leaves none to move"),
        (conserving(History()), "invariants cannot be exact with History"),
        (conserving().set_params(fit_intercept=True), "exact with fit_intercept"),
        (
            conserving(pk.observables.RandomFourierFeatures(False, D=3)),
            "give the measured states back",
        ),
    ],
)
def test_what_cannot_be_exact_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(NOISY)


def test_chunks_are_refused():
    for model in (conserving(), StableLSI(invariants=ONES)):
        with pytest.raises(ValueError, match="invariants needs all the data"):
            model.partial_fit(NOISY[0])
