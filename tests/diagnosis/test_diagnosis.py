"""Each kind of flaw is named, with its remedy, and sound data is left alone."""

import warnings

import diagnosis
import numpy as np
import physics_cases
import pytest
from flow_cases import FLOWS, flow_case
from scipy.integrate import odeint
from scipy.signal import lfilter
from truth import known_run, known_system

from pykoopman_stable import POD, DiagnosisWarning, History, StableKoopman, StableLSI

T = np.arange(600) * 0.1
U = np.random.default_rng(0).normal(size=60).repeat(10)


def findings(model, x, message, **data):
    with pytest.warns(DiagnosisWarning, match=message) as caught:
        model.fit(x, **data)
    assert sum(w.category is DiagnosisWarning for w in caught) == 1
    return dict(model.report_.findings)


def cured(model, x, **data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DiagnosisWarning)
        return model.fit(x, **data)


def test_an_offset_and_its_remedy():
    x = 293 + lfilter([0, 0.04], [1, -0.9], U)
    assert "offset" in findings(StableKoopman(), x, "fit_intercept=True", u=U)
    model = cured(StableKoopman(fit_intercept=True), x, u=U)
    assert model.B[0, 0] / (1 - model.A[0, 0]) == pytest.approx(0.4)


@pytest.mark.parametrize("numerator", [[0, 0, 0, 0, 0, 0.3], [2, -1.7]])
def test_dead_time_and_feedthrough_and_their_remedy(numerator):
    x = lfilter(numerator, [1, -0.9], U)
    findings(StableLSI(), x, "History", u=U)
    forecast = cured(StableKoopman(History()), x, u=U).forecast(x[:50], U)
    np.testing.assert_allclose(forecast.values[:, 0], x[50:], atol=1e-3)


def test_a_standing_wave_has_hidden_states():
    x = np.outer(np.cos(3 * T), np.sin(np.linspace(0, 3, 8)))
    assert "delays" in findings(StableLSI(), x, "hidden states")


@pytest.mark.parametrize("length", [600, 150_000])
def test_a_marker_is_named_by_its_row_in_a_record_of_any_length(length):
    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(length, 20)), 0)
    x[length // 2 + 17, 3] = -9999
    assert "rows" in findings(StableLSI(), x, f"row {length // 2 + 17} of x")


@pytest.mark.parametrize(
    "rows", [np.arange(10, 600, 50), np.random.default_rng(0).random(600) < 0.07]
)
def test_markers_are_named_though_they_are_periodic_or_many(rows):
    x = known_run(*known_system(4), T)[0]
    x[rows, 0] = -9999
    assert "rows" in findings(StableLSI(), x @ (np.eye(4) + 0.3), "outweigh")


def test_markers_in_both_an_input_and_a_state_do_not_excuse_each_other():
    x, u = lfilter([0, 0.04], [1, -0.9], U), U.copy()
    x[300] = u[300] = -9999
    assert "rows" in findings(StableLSI(), x, "row 300 of x", u=u)


def test_runs_that_were_joined_end_to_end_are_named():
    x = np.tile(0.98 ** np.arange(150), 4)
    assert "rows" in findings(StableLSI(), x, "row 150 of x.*as a list")


def test_the_jumps_of_a_relaxation_oscillator_are_no_wild_rows():
    def rate(x, _):
        return x[1], 5 * (1 - x[0] ** 2) * x[1] - x[0]

    x = odeint(rate, [2, 0], np.arange(900) / 10)
    for observables in (None, History(4)):
        model = StableKoopman(observables, quiet=True).fit(x)
        assert "rows" not in dict(model.report_.findings)


def test_a_history_names_joined_runs_too():
    x = np.tile(0.98 ** np.arange(150), 4) + np.random.default_rng(0).normal(
        0, 1e-3, 600
    )
    assert "rows" in findings(StableKoopman(History(2)), x, "row 150 of x.*as a list")


def test_a_row_of_markers_in_a_log_too_wide_to_screen_is_named():
    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(600, 65)), 0)
    x[300] = -9999
    assert "rows" in findings(StableKoopman(History(1, 2)), x, "row 300 of x")


@pytest.mark.parametrize("invariants", [None, np.ones(30)])
@pytest.mark.parametrize("row", [0, 1, 3, 100])
def test_a_transient_is_not_a_marker_and_hides_none(invariants, row):
    start = physics_cases.bump((np.arange(30) + 0.5) / 30, 0.3, 0.2)
    x = physics_cases.response(physics_cases.transport(0.2, 0.05, 30), start, 200, 0.02)
    cured(StableKoopman(POD(7), StableLSI(invariants=invariants)), x)
    x[row, 4] = -9999
    assert "rows" in findings(StableKoopman(POD(7)), x, f"row {row} of x")


@pytest.mark.parametrize("observables", [None, History(8)])
def test_a_marker_in_an_input_is_named_and_a_real_impulse_is_not(observables):
    u, plant = np.where(np.arange(600) == 300, -9999, U), ([0, 0.04], [1, -0.9])
    with pytest.warns(UserWarning, match="row 300 of u|of u has markers .* row 300"):
        StableKoopman(observables).fit(lfilter(*plant, U), u=u)
    model = StableKoopman(observables, quiet=True).fit(lfilter(*plant, u), u=u)
    assert "of u" not in str(model.report_.findings)


@pytest.mark.parametrize(
    ("observables", "place"),
    [(None, "row 600 of x"), (History(2, 1), "of x has [a-z ]+ 600; .* of u .* 600")],
)
def test_a_row_of_totals(observables, place):
    u, x = 50 + U, 1293 + lfilter([0, 0.04], [1, -0.9], U)
    model = StableKoopman(observables, fit_intercept=True)
    findings(model, np.r_[x, x.sum()], place, u=np.r_[u, u.sum()])


@pytest.mark.parametrize("seed", range(4))
def test_a_pause_in_uneven_times_is_no_jump(seed):
    steps = np.random.default_rng(seed).uniform(0.05, 0.15, 300)
    steps[::37] *= 60
    x, u = known_run(*known_system(6, 1, seed), t := np.cumsum(steps))
    cured(StableLSI(), x, u=u, t=t)
    x[100, 2] = -9999
    findings(StableLSI(max_iter=5), x, "row 100 of x", u=u, t=t)


def test_a_share_of_the_energy_that_keeps_only_the_mean():
    x = 1000 + known_run(*known_system(4), T)[0]
    assert "mean" in findings(StableKoopman(POD(0.99)), x, "mean holds most")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("flaw", diagnosis.FLAWS)
def test_most_flawed_records_get_the_right_finding(flaw):
    found = [diagnosis.kinds(seed, flaw) & diagnosis.FLAWS[flaw] for seed in range(12)]
    assert sum(map(bool, found)) >= 8


def test_sound_records_raise_few_alarms():
    assert sum(bool(diagnosis.kinds(seed)) for seed in range(2000, 2120)) <= 2


def test_later_chunks_do_not_repeat_a_finding():
    x, model = 293 + lfilter([0, 0.04], [1, -0.9], U), StableLSI()
    with pytest.warns(DiagnosisWarning) as caught:
        for rows in (slice(300), slice(300, None)):
            model.partial_fit(x[rows], u=U[rows])
    assert len(caught) == 1 and "offset" in dict(model.report_.findings)


@pytest.mark.parametrize("seed", [7, 8, 63])
def test_dead_time_under_slow_steps_is_not_called_nonlinear(seed):
    assert diagnosis.kinds(seed, "dead time") in ({"inputs"}, {"delays"})


def test_a_forced_nonlinear_plant_is_called_nonlinear():
    case = flow_case(FLOWS["DC motor"], 0.02)
    assert [*findings(StableKoopman(), case.x, "Kernel", u=case.u)] == ["closure"]
