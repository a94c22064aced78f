"""Linear forecasts with rich dictionaries: ridge, horizon, warnings and modes."""

import numpy as np
import pykoopman as pk
import pytest
from flow_cases import FLOWS, flow_case
from lossless_chain import error_ratio
from matplotlib.figure import Figure
from nonlinear_peers import fit_edmd, linear_error
from numpy.testing import assert_allclose
from pykoopman.observables import RadialBasisFunction, RandomFourierFeatures, TimeDelay
from truth import known_run, known_system

from pykoopman_stable import (
    DiagnosisWarning,
    History,
    Kernel,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    plot_eigenfunctions,
    save,
)
from pykoopman_stable.observables.dictionaries import fast_transform

CYCLING = flow_case(FLOWS["Van der Pol"]._replace(n_runs=20, n_rows=100))
ORBITS = flow_case(FLOWS["predator and prey"], 0.02)
DUFFING = flow_case(FLOWS["Duffing"])


def fitted(case, observables, **options):
    model = StableKoopman(observables, StableLSI(**options), quiet=True, relift=False)
    return model.fit(case.x, u=case.u, dt=case.dt)


def test_weak_directions_are_named_and_the_ridge_cures_them():
    features = RandomFourierFeatures(True, 0.5, 50, 0)
    with pytest.warns(DiagnosisWarning, match='alpha="auto"'):
        plain = StableKoopman(features).fit(CYCLING.x, dt=0.1)
    ridged = fitted(CYCLING, features, alpha="auto")
    assert linear_error(CYCLING, plain) > 1 > linear_error(CYCLING, ridged)
    again = fitted(CYCLING, features, alpha=ridged.report_.alpha)
    assert_allclose(again.A, ridged.A)


@pytest.mark.parametrize("form", ["series", "pairs", "derivative"])
def test_exact_data_gets_no_ridge_to_speak_of(form):
    A, B = known_system(3, 1)
    x, u = known_run(A, B, np.arange(200) / 10)
    data = {
        "series": {"x": x, "u": u},
        "pairs": {"x": x[:-1], "y": x[1:], "u": u[:-1]},
        "derivative": {"x": x, "u": u, "x_dot": x @ A.T + u @ B.T},
    }[form]
    assert_allclose(StableLSI(alpha="auto").fit(**data, dt=0.1).system_.A, A, atol=1e-4)


def test_many_steps_gain_on_edmd_under_sensor_noise():
    edmd = linear_error(ORBITS, fit_edmd(ORBITS, Polynomial(5)))
    one, some, auto = (
        linear_error(ORBITS, fitted(ORBITS, Polynomial(5), horizon=horizon))
        for horizon in (1, 16, "auto")
    )
    assert some < one and auto < 0.75 * edmd


def test_many_steps_with_inputs_do_no_harm():
    case = flow_case(FLOWS["driven pendulum"]._replace(n_runs=20), 0.02)
    one, many = (fitted(case, Polynomial(4), horizon=horizon) for horizon in (1, 16))
    assert linear_error(case, many) < 1.05 * linear_error(case, one)


def test_a_dictionary_that_does_not_close_is_not_said_to_hide_states():
    with pytest.warns(DiagnosisWarning, match="do not close.*Kernel.*relift") as caught:
        StableKoopman(Polynomial(3)).fit(DUFFING.x, dt=0.1)
    assert "hidden" not in str(caught[0].message)
    assert not fitted(flow_case(FLOWS["slow manifold"]), Polynomial(7)).report_.findings
    hidden = StableKoopman(Polynomial(3), quiet=True).fit(CYCLING.x[..., :1])
    assert "delays" in dict(hidden.report_.findings)


def test_residuals_tell_the_harmonics_of_a_cycle_from_other_modes(tmp_path):
    flow = FLOWS["Van der Pol"]._replace(n_rows=1000)
    x = flow.runs(1, np.random.default_rng(0))[0][0, 300:]
    save(StableKoopman(Polynomial(7), quiet=True).fit(x, dt=0.1), tmp_path / "model")
    table = load(tmp_path / "model").mode_table()
    # The cycle's period is 6.6633, and its true modes are its undamped harmonics.
    order = table.frequency * 6.6633
    is_true = (abs(order - order.round()) < 0.01) & (table.decay_rate < 0.01)
    first = table.residual[is_true & order.between(0.5, 3.5)]
    assert len(first) == 3 and first.max() < table.residual[~is_true].min() / 100


@pytest.mark.parametrize("options", [{}, {"horizon": 4}])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_residual_is_the_relative_miss_of_its_eigenfunction(options, intercept):
    x, u = known_run(*known_system(3, 1), np.arange(120) / 10)
    x = x + 0.05 * np.random.default_rng(0).normal(size=x.shape) + intercept
    model = StableKoopman(None, StableLSI(**options), True, fit_intercept=intercept)
    model.fit(x, u=u)
    psi, later = model.psi(x.T), model.psi(model.predict(x, u).T)
    misses = np.linalg.norm(psi[:, 1:] - later[:, :-1], axis=1)
    wanted = misses / np.linalg.norm(psi[:, :-1], axis=1)
    assert_allclose(model.mode_table().residual.max(), wanted.max(), 0.02)


def test_the_slowest_eigenfunction_of_duffing_shows_its_basins():
    ends = FLOWS["Duffing"]._replace(n_rows=300).runs(400, np.random.default_rng(1))[0]
    ax = plot_eigenfunctions(
        fitted(DUFFING, Kernel(), alpha="auto"), ends[:, 0], 2, ax=Figure().subplots()
    )
    phase = ax.child_axes[2].collections[0].get_array()
    assert abs(np.mean((phase > 1) == (ends[:, -1, 0] > 0)) - 0.5) > 0.35
    ax.figure.draw_without_rendering()


def test_eigenfunctions_of_one_column_with_a_past():
    x = np.cos(0.3 * np.arange(200))
    ax = plot_eigenfunctions(
        StableKoopman(History(2, 2)).fit(x), x, ax=Figure().subplots()
    )
    assert_allclose(ax.child_axes[0].collections[0].get_offsets()[:, 1], 1, 1e-4)
    with pytest.raises(ValueError, match="n_modes"):
        plot_eigenfunctions(StableKoopman(History(2, 2)).fit(x), x, 0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "observables",
    [
        *(
            RadialBasisFunction(kind, 5, kernel_width=0.7, include_state=state)
            for kind in ("gauss", "thinplate", "invquad", "invmultquad")
            for state in (True, False)
        ),
        pk.observables.RandomFourierFeatures(False, 0.3, 4, 0),
        TimeDelay(2, 3),
    ],
)
def test_the_fast_forms_are_the_hosts_own(observables):
    x = CYCLING.x[0]
    assert_allclose(
        fast_transform(observables.fit(x))(x), observables.transform(x), atol=1e-12
    )


def test_an_energy_fit_of_whole_runs_is_the_most_likely_model():
    assert np.median([error_ratio(seed, True) for seed in (0, 2, 8)]) < 1.15
