"""Missing cells, several rates and uneven times, against known plants."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plant_truth import gain, holed, open_loop, relative_error
from scipy.signal import lfilter

from pykoopman_stable import POD, History, Kernel, StableKoopman, load, save
from pykoopman_stable.logs.autoregression import fit_autoregression


def fit(*arguments, observables=None, **keywords):
    model = StableKoopman(observables or History(), quiet=True)
    return model.fit(*arguments, **keywords)


def test_the_fill_is_the_gaussian_conditional_mean_and_its_draws_have_its_spread():
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -1.5, 0.7], rng.normal(size=20_000))[:, None]
    model = fit_autoregression([series], 1)
    impulse = lfilter([1], [1, -1.5, 0.7], np.eye(1, 400)[0])
    lagged = np.correlate(impulse, impulse, "full")[399:]
    covariance = lagged[abs(np.subtract.outer(np.arange(60), np.arange(60)))]
    rows = holed(series[:60], 0.4)
    lost = np.isnan(rows[:, 0])
    weights = np.linalg.solve(covariance[~lost][:, ~lost], covariance[~lost][:, lost])
    left = (covariance[lost][:, lost] - covariance[lost][:, ~lost] @ weights).diagonal()
    noise = np.vstack([np.zeros(lost.sum()), rng.normal(size=(4000, lost.sum()))])
    found = model.fill(rows, noise)[:, lost, 0]
    assert_allclose(found[0], rows[~lost, 0] @ weights, atol=0.15)
    assert_allclose(found[1:].var(axis=0), left, rtol=0.15)


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_holes_in_outputs_and_inputs_are_filled_and_counted(share):
    u, truth, y = open_loop(0)
    x, v = holed(y, share), holed(u, share, 2)
    with pytest.warns(UserWarning, match=r"Filled \d+ missing"):
        model = StableKoopman(History()).fit(x[:1600], u=v[:1600])
    assert model.report_.filled == pytest.approx(share, abs=0.02)
    assert not model.report_.findings
    assert gain(model) == pytest.approx(2, 0.03)
    v[1599], v[1600:] = np.nan, u[1600:]
    assert relative_error(model.forecast(x[:1600], v), truth[1600:]) < 0.04
    assert np.isnan(x).mean() == pytest.approx(share, abs=0.03)


def test_a_missing_future_input_is_named():
    u, _, y = open_loop(0)
    log = pd.DataFrame({"y": y, "valve": u}, pd.date_range("2025-01-01", periods=2000))
    model = fit(log[["y"]], u=log[["valve"]])
    log.loc["2025-05-01", "valve"] = np.nan
    with pytest.raises(ValueError, match=r"2025-05-01.*'valve'"):
        model.forecast(log[["y"]][:100], log[["valve"]])


def test_columns_at_rates_that_never_share_a_row_are_fitted_together():
    u, flow, y = open_loop(0, hold=7)
    assay, rows = lfilter([0, 0.05], [1, -0.95], flow), np.arange(2000)
    x = np.c_[np.where(rows % 2, y, np.nan), np.where(rows % 10, np.nan, assay)]
    model = fit(x[:1600], u=u[:1600])
    assert_allclose(gain(model), 2, atol=0.1)
    assert relative_error(model.forecast(x[:1600], u), np.c_[flow, assay][1600:]) < 0.05


def test_random_times_give_the_plants_rate_and_forecasts_at_any_times():
    rng = np.random.default_rng(0)
    t = rng.exponential(size=1800).cumsum()
    u, truth = rng.normal(size=120).repeat(15), np.zeros(1800)
    for k, kept in enumerate(np.exp(-0.1 * np.diff(t))):
        truth[k + 1] = kept * truth[k] + (1 - kept) * 2 * u[k]
    y = truth + 0.03 * rng.normal(size=1800)
    model = fit(y[:1500], u=u[:1500], t=t[:1500])
    assert gain(model) == pytest.approx(2, 0.03)
    assert abs(model.system_.eigenvalues + 0.1).min() < 0.01
    forecast = model.forecast(y[:1500], u, t=t)
    assert_array_equal(forecast.times, t[1500:])
    assert relative_error(forecast, truth[1500:]) < 0.04


def test_two_experiments_are_not_joined_across_a_blank_row():
    steps = np.arange(150)
    runs = [size * 0.98**steps * np.cos(0.3 * steps) for size in (1, -3, 2)]
    y = np.concatenate([np.r_[run, np.nan] for run in runs])
    y += 1e-3 * np.random.default_rng(0).normal(size=len(y))
    with pytest.warns(UserWarning, match="restart at 2 place"):
        model = StableKoopman(History()).fit(y)
    assert abs(model.system_.eigenvalues - np.log(0.98) - 0.3j).min() < 1e-3


def test_intervals_cover_and_widen_after_a_past_that_ends_in_holes():
    series = lfilter([1], [1, -1.5, 0.7], np.random.default_rng(0).normal(size=6000))
    x = holed(series, 0.4)
    model, inside = fit(x[:2000]), []
    for k in range(2000, 5990, 10):
        lower, upper = model.forecast(x[k - 40 : k], n_steps=3).interval(0.9)
        inside.append(abs(2 * series[k : k + 3, None] - lower - upper) < upper - lower)
    assert_allclose(np.mean(inside, axis=0), 0.9, atol=0.05)
    whole, cut = (
        np.ptp(model.forecast(past, n_steps=1).interval(0.9))
        for past in (series[:50], np.r_[series[:48], np.nan, np.nan])
    )
    assert cut > 1.8 * whole


def test_a_score_counts_only_the_readings():
    u, _, y = open_loop(0, noise=0.3)
    x = holed(y, 0.5)
    model, seen = fit(x, u=u), []
    model.score(x, u=u, metric=lambda truth, _: seen.append(truth) or 0.0)
    assert np.isin(seen[0], x).all()
    assert model.score(x, u=u, n_steps=20) == pytest.approx(
        1 - 0.09 / y.var(), abs=0.02
    )


@pytest.mark.parametrize(
    "observables", [History(), History(observables=POD(2)), Kernel(History())]
)
def test_a_filled_model_is_saved_and_pickled_whole(observables, tmp_path):
    u, truth, y = open_loop(0, n=600)
    x = holed(np.c_[y, 3 - 2 * y, np.roll(y, 2)], 0.15)
    model = fit(x, u=u, observables=observables)
    save(model, tmp_path / "model.zip")
    x[98] = -9999
    for other in (load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))):
        for n_past in (2, 100):
            with np.testing.suppress_warnings() as hidden:
                hidden.filter(UserWarning)
                own, theirs = (m.forecast(x[:n_past], u) for m in (model, other))
            assert_allclose(own.interval(), theirs.interval(), atol=1e-9)
        assert other.report_ == model.report_
    assert relative_error(own.values[:, 0], truth[100:]) < 0.1


def test_a_column_with_too_few_readings_is_named():
    u, _, y = open_loop(0)
    log = pd.DataFrame({"flow": y, "assay": np.where(np.arange(2000) == 5, 1, np.nan)})
    with pytest.raises(ValueError, match="'assay' of x has 1 reading"):
        fit(log, u=u)


@pytest.mark.parametrize("gap", [1e-3, 1e-4, 1e-5])
def test_an_output_that_is_the_small_gap_between_two_inputs_can_be_filled(gap):
    a, b = np.random.default_rng(0).normal(size=(2, 151))
    rows = np.c_[b[:-1], a[:-1] - 2 * b[:-1], a[1:], a[1:] + gap * b[1:]]
    model, with_hole = fit_autoregression([rows], 2), rows.copy()
    with_hole[70, 0] = np.nan
    assert_allclose(model.fill_with_mean(with_hole), rows, atol=0.05)
