"""Logs of plants under a controller, and inputs that show too little."""

import warnings

import log_cases
import numpy as np
import pandas as pd
import pytest
from logs import step_response
from plant_truth import PLANT, closed_loop, gain, holed, open_loop, relative_error
from scipy.signal import lfilter

from pykoopman_stable import LSI, DiagnosisWarning, History, StableKoopman

STEP = lfilter(*PLANT, np.ones(60))


def warned(words, model, y, u):
    with pytest.warns(DiagnosisWarning, match=words):
        return model.fit(y, u=u)


@pytest.mark.parametrize(
    "loop",
    [
        {"moves": 0.3},
        {"dither": 0.3},
        {"moves": 0.3, "delay": 1, "gains": (1, 0.1)},
        {"dither": 1, "gains": (2, 0)},
    ],
)
def test_the_plant_is_found_within_its_loop(loop):
    y, u = closed_loop(0, **loop)
    model = warned("without a direct term", StableKoopman(History()), y, u)
    assert model.report_.feedback and not model.D.any()
    assert relative_error(step_response(model, 60), STEP) < 0.15
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        told = StableKoopman(History(feedthrough=False)).fit(y, u=u)
    np.testing.assert_allclose(told.A, model.A)


def test_the_plant_is_found_within_a_loop_with_holes():
    y, u = closed_loop(1, moves=0.3)
    model = StableKoopman(History(), quiet=True).fit(holed(y, 0.1), u=holed(u, 0.1, 2))
    assert model.report_.feedback
    assert relative_error(step_response(model, 60), STEP) < 0.15


@pytest.mark.parametrize(
    "loop",
    [
        {},
        {"gains": (2, 0)},
        {"delay": 1, "gains": (1, 0.1)},
        {"dither": 0.01},
        {"swing": 0.3},
    ],
)
def test_a_loop_without_excitation_says_that_it_hides_the_plant(loop):
    y, u = closed_loop(0, **loop)
    warned("test signal", StableKoopman(History()), y.round(4), u.round(4))


def test_an_unstable_plant_is_named_and_lsi_finds_its_pole():
    y, u = closed_loop(0, moves=0.3, pole=1.05)
    model = warned("plant alone is unstable", StableKoopman(History()), y, u)
    assert model.system_.verify()
    model = warned("feedback", StableKoopman(History(), LSI()), y, u)
    assert model.system_.eigenvalues.real.max() == pytest.approx(
        np.log(1.05), abs=0.015
    )


def test_feedthrough_can_be_forbidden_and_demanded():
    u, _, y = open_loop(0, plant=([1, -0.7], [1, -0.9]))
    assert StableKoopman(History()).fit(y, u=u).D.item() == pytest.approx(1, abs=0.03)
    assert not StableKoopman(History(feedthrough=False)).fit(y, u=u).D.any()
    model = StableKoopman(History(feedthrough=True))
    assert warned("biases", model, *closed_loop(0, moves=0.2)).D.item() < -0.2
    with pytest.raises(ValueError, match="feedthrough must be"):
        StableKoopman(History(feedthrough="no")).fit(y, u=u)


@pytest.mark.parametrize("other, words", [(0, "never moved"), (2, "moved together")])
def test_inputs_that_show_nothing_of_their_own_are_named(other, words):
    u, _, y = open_loop(0)
    free = np.random.default_rng(5).normal(size=2000)
    table = pd.DataFrame({"steam": u, "free": free, "fuel": 5 + other * u})
    model = warned(f"{words}.*'fuel'", StableKoopman(History()), y, table)
    assert "'free'" not in dict(model.report_.findings)["excitation"]


def test_a_step_before_the_first_fitted_row_is_named():
    u = np.minimum(np.arange(300.0), 1)
    y = lfilter(*PLANT, u) + 0.01 * np.random.default_rng(0).normal(size=300)
    warned("never moved", StableKoopman(History()), y, u)


@pytest.mark.parametrize("dead_time", [1, 10])
def test_a_step_test_with_a_short_baseline_has_its_gain(dead_time):
    u = np.where(np.arange(300) >= 5, 60.0, 40.0)
    y = 70 + lfilter([0] * dead_time + [0.1], [1, -0.95], u - 40)
    y += 0.1 * np.random.default_rng(1).normal(size=300)
    assert gain(StableKoopman(History()).fit(y, u=u)) == pytest.approx(2, 0.06)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", [40, 49, 51, 161, 209, 406])
def test_outputs_that_remember_old_inputs_are_not_feedback(seed):
    x, u = log_cases.sound_log(seed)
    assert not StableKoopman(History()).fit(x, u=u).report_.feedback
