"""Faulty sensors are set aside and named, and working ones are left alone."""

import numpy as np
import pandas as pd
import pytest
from plant_truth import gain, open_loop, relative_error
from scipy.signal import lfilter

from pykoopman_stable import History, StableKoopman

U, TRUTH, Y = open_loop(0, hold=13)
ROWS = np.arange(2000)


def changed(rows, values, y=Y):
    y = y.copy()
    y[rows] = values
    return y


FAULTS = {
    "markers or spikes at rows 5, 900 to 949": changed(np.r_[5, 900:950], -9999),
    "markers or spikes at rows 300, 701 to 702": changed([300, 701, 702], [9, -8, -8]),
    "markers or spikes at row 0": changed(0, 1e30),
    "markers or spikes at rows 400 to 419": changed(np.r_[400:420], 0, Y + 300),
    "frozen at rows 701 to 999": changed(np.r_[700:1000], Y[700]),
    "frozen at rows 70. to 999": changed(np.r_[700:1000], Y[700]).round(1),
    "forward-filled at rows 1 to 4": Y[::5].repeat(5),
    "clipped at row": np.minimum(Y, 1).round(1),
    "clipped at rows": np.minimum(Y, np.quantile(Y, 0.8)),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_is_named_by_column_and_rows_and_spares_the_gain(words):
    log = pd.DataFrame({"level": FAULTS[words]})
    with pytest.warns(UserWarning, match=f"column 'level' of x (has|is) {words}"):
        model = StableKoopman(History()).fit(log, u=U)
    assert gain(model) == pytest.approx(2, 0.03)
    assert log["level"].notna().all()


def test_a_last_row_of_totals_is_set_aside():
    y, u = (np.r_[column, column.sum()] for column in (Y + 50, U + 30))
    with pytest.warns(UserWarning, match="markers or spikes at row 2000"):
        assert gain(StableKoopman(History()).fit(y, u=u)) == pytest.approx(2, 0.03)


def test_a_marker_in_a_third_of_the_rows_is_no_season():
    y = np.where(np.random.default_rng(0).random(2000) < 0.3, -200, Y)
    with pytest.warns(UserWarning, match="markers"):
        assert gain(StableKoopman(History()).fit(y, u=U)) == pytest.approx(2, 0.03)


@pytest.mark.parametrize("is_fault", [True, False])
def test_a_frozen_input_is_told_from_one_that_was_held(is_fault):
    moving = lfilter([0.3], [1, -0.9], np.random.default_rng(1).normal(size=2000))
    held = changed(np.r_[700:1200], moving[700], moving)
    y = lfilter([0, 0.2], [1, -0.9], moving if is_fault else held) + Y - TRUTH
    model = StableKoopman(History(), quiet=True).fit(y, u=held)
    assert (
        "u is frozen at rows 701 to 1199" in str(model.report_.findings)
    ) == is_fault
    assert gain(model) == pytest.approx(2, 0.03)


@pytest.fixture(scope="module")
def model():
    return StableKoopman(History()).fit(Y[:1600], u=U[:1600])


@pytest.mark.parametrize(
    "rows, value",
    [([1599], -9999), ([1599], 9), ([1596], 8), (np.r_[1570:1600], Y[1569])],
)
def test_a_fault_in_a_past_is_named_and_spares_the_forecast(model, rows, value):
    with pytest.warns(UserWarning, match=f"x_past .* {rows[-1]}"):
        forecast = model.forecast(changed(rows, value)[:1600], U[:1620])
    assert relative_error(forecast, TRUTH[1600:1620]) < 0.05


@pytest.mark.parametrize("row", [1597, 1599, 1605])
def test_a_marker_in_the_inputs_of_a_forecast_is_named(model, row):
    with pytest.warns(UserWarning, match=f"of u .*row {row}"):
        model.forecast(Y[:1600], changed(row, -9999, U)[:1620])


def impulses():
    u = np.where(ROWS % 397 == 50, 10.0, 0) + np.where(ROWS == 1234, 30, 0)
    return lfilter([0, 1], [1, -0.2], u) + Y - TRUTH, u


def rainfall():
    rng = np.random.default_rng(0)
    return np.maximum(lfilter([1], [1, -0.7], rng.normal(size=2000)), 0), None


SOUND = {
    "coarse": (Y.round(), U),
    "coarse and slow": (
        open_loop(0, hold=200, noise=0.01)[2].round(1),
        open_loop(0, hold=200)[0],
    ),
    "without noise": (open_loop(0, hold=500)[1], open_loop(0, hold=500)[0]),
    "static without noise": (3 * U, U),
    "impulses": impulses(),
    "rainfall": rainfall(),
    "weekly peak": (10.0 * (ROWS % 7 == 0) + Y - TRUTH, None),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_working_sensor_is_left_alone(name):
    y, u = SOUND[name]
    report = StableKoopman(History(), quiet=True).fit(y, u=u).report_
    assert not report.filled and "sensors" not in dict(report.findings)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_past_far_beyond_the_training_range_is_no_fault(model):
    forecast = model.forecast(30 * TRUTH[:1600], 30 * U[:1620])
    assert relative_error(forecast, 30 * TRUTH[1600:1620]) < 0.03
