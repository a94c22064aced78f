"""Drift, trends, levels for each run, panels, short pasts and forgetting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plant_truth import gain, holed, open_loop, relative_error
from scipy.signal import lfilter

from pykoopman_stable import LSI, History, StableKoopman, StableLSI, load, save

U, TRUTH, Y = open_loop(2)
WALK = np.random.default_rng(7).normal(size=2000).cumsum()
DRIFTS = {
    "ramp": np.linspace(0, 4, 2000),
    "steep ramp": np.linspace(0, 200, 2000),
    "walk": 0.03 * WALK,
    "warming up": -5 * np.exp(-np.arange(2000) / 900),
    "recalibration": 3.0 * (np.arange(2000) > 900),
}


@pytest.mark.parametrize("name", DRIFTS)
@pytest.mark.parametrize("share", [0, 0.2])
def test_drift_leaves_the_exported_gain_at_the_plants(name, share):
    y = holed(Y + DRIFTS[name], share)
    model = StableKoopman(History(), quiet=True).fit(y[:1900], u=U[:1900])
    assert model.report_.drift and model.system_.verify()
    assert gain(model) == pytest.approx(2, 0.07)
    assert abs(np.linalg.eigvals(model.to_scipy().A)).min() > 0.01
    missed = model.forecast(y[:1900], U[:1920]).values[:, 0] - DRIFTS[name][1900:1920]
    assert abs(missed - TRUTH[1900:1920]).max() < 0.35


def test_a_drift_under_a_single_step_is_named():
    u = np.where(np.arange(2000) < 300, 0.0, 1.0)
    y = lfilter([0, 0.2], [1, -0.9], u) + Y - TRUTH + DRIFTS["ramp"]
    with pytest.warns(UserWarning, match="gain is not known"):
        StableKoopman(History()).fit(y, u=u)


def test_a_new_run_is_forecast_at_its_own_level():
    runs = [open_loop(k, n=400) for k in range(5)]
    y = [np.c_[run[2] + 9 * k, run[2] - k**2] for k, run in enumerate(runs)]
    model = StableKoopman(History()).fit(y, u=[run[0] for run in runs])
    assert_allclose(gain(model), 2, rtol=0.03)
    forecast = model.forecast(Y[:100, None] + [-30, 40], U[:200])
    assert abs(forecast.values - [-30, 40] - TRUTH[100:200, None]).max() < 0.3


def test_a_plant_that_integrates_keeps_its_slow_mode():
    u, truth, y = open_loop(0, plant=([0, 0.05], [1, -1]))
    model = StableKoopman(History()).fit(y[:1600], u=u[:1600])
    assert not model.report_.drift
    assert relative_error(model.forecast(y[:1600], u), truth[1600:]) < 0.03


def test_trending_series_beat_holding_the_last_value():
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        growth = lfilter([1], [1, -0.5], rng.normal(size=(3, 360)))
        growth += np.c_[[1, 0.5, 0]]
        x = 100 + growth.T.cumsum(axis=0)
        model, starts = StableKoopman(History()).fit(x[:240]), range(240, 348, 6)
        own = [model.forecast(x[:k], n_steps=12).values - x[k : k + 12] for k in starts]
        held = [x[k - 1] - x[k : k + 12] for k in starts]
        ratios.append(np.linalg.norm(own) / np.linalg.norm(held))
    assert np.median(ratios) < 0.75


def test_intervals_follow_the_size_of_a_series_in_a_panel(tmp_path):
    rng = np.random.default_rng(0)

    def series(size, n):
        return size * lfilter([1], [1, -1.2, 0.5], rng.normal(size=n))

    model = StableKoopman(History()).fit([series(s, 400) for s in (1, 1, 2, 5, 10)])
    save(model, tmp_path / "model.zip")
    model = load(tmp_path / "model.zip")
    for size in (1, 10, 30):
        x, inside = series(size, 2100), []
        for k in range(100, 2090, 10):
            lower, upper = model.forecast(x[k - 100 : k], n_steps=5).interval(0.9)
            inside.append(abs(2 * x[k : k + 5, None] - lower - upper) < upper - lower)
        assert np.mean(inside) == pytest.approx(0.9, abs=0.06)


def test_a_short_past_is_used_as_well_as_by_a_model_made_for_it():
    rng, t = np.random.default_rng(0), np.arange(900)[:, None]

    def ring_down():
        """A quick mode that only a run's first rows show, and a lasting one."""
        waves = np.cos([0.05, 0.9] * t + rng.uniform(0, 7, 2))
        clean = (waves * np.exp([-0.002, -0.04] * t)) @ [1, 2]
        return clean + 0.01 * rng.normal(size=900)

    runs, tests = [ring_down() for _ in range(4)], [ring_down() for _ in range(10)]
    own, made = (StableKoopman(History(n)).fit(runs) for n in ("auto", 16))
    assert own.report_.n_past > 16
    missed = [
        np.linalg.norm(
            [m.forecast(x[:16], n_steps=60).values.T - x[16:76] for x in tests]
        )
        for m in (own, made)
    ]
    assert missed[0] < 1.2 * missed[1]


def changing_system():
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=(1200, 1)), np.zeros((1200, 2))
    for k in range(1199):
        K = [[0.9, 0.2], [-0.2, 0.9]] if k < 600 else [[0.5, 0.4], [-0.4, 0.6]]
        x[k + 1] = K @ x[k] + u[k] + 0.05 * rng.normal(size=2)
    return x, u


@pytest.mark.parametrize("make", [LSI, StableLSI, StableKoopman])
@pytest.mark.parametrize("size", [1200, 170, 7])
def test_forgetting_is_weighted_least_squares_for_any_chunks(make, size, tmp_path):
    (x, u), model = changing_system(), make()
    for start in range(0, 1200, size):
        chunk = slice(start, start + size)
        model.partial_fit(x[chunk], u=u[chunk], forgetting=0.98)
        if start == 170:
            save(model, tmp_path / "model.zip")
            model = load(tmp_path / "model.zip")
    weights = np.sqrt(0.98 ** np.arange(1199)[::-1, None])
    terms = np.c_[x, u][:-1]
    best, squares, *_ = np.linalg.lstsq(weights * terms, weights * x[1:], None)
    assert_allclose(model.predict(x[:50], u[:50]), terms[:50] @ best, atol=1e-6)
    assert_allclose(best[:2].T, [[0.5, 0.4], [-0.4, 0.6]], atol=0.02)
    assert model.report_.loss == pytest.approx(squares.sum() / (weights**2).sum(), 1e-4)


@pytest.mark.parametrize("forgetting", [0, 1.5, np.nan, "auto", None])
def test_a_bad_forgetting_is_refused_and_leaves_the_model(forgetting):
    x, u = changing_system()
    before = (model := StableKoopman().partial_fit(x, u=u)).A
    with pytest.raises(ValueError, match="forgetting must be"):
        model.partial_fit(x, u=u, forgetting=forgetting)
    assert_allclose(model.A, before)
