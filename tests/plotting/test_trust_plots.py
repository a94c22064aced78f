"""Bands, amplitudes, residuals, fields and parameter sweeps lie where they should."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from pykoopman_stable import (
    POD,
    History,
    ParametricKoopman,
    StableKoopman,
    StableLSI,
    plot_forecast,
    plot_modes,
    plot_residuals,
    plot_spectrum,
)

RNG = np.random.default_rng(0)
X = lfilter([1], [1, -0.8], RNG.normal(size=(3000, 2)), axis=0)
T = np.arange(200) * 0.1


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=150, freq="D", tz="Europe/Berlin"),
        pd.period_range("2020-01", periods=150, freq="M"),
        pd.to_timedelta(np.arange(150), unit="s"),
        pd.RangeIndex(150),
    ],
)
def test_a_forecast_with_its_band_names_and_truth(index, ax):
    table = pd.DataFrame(X[:150], index, ["flow", "_level"])
    forecast = (
        StableKoopman(History(1)).fit(table[:90]).forecast(table[:90], n_steps=60)
    )
    plot_forecast(forecast, table[90:], columns="_level", level=0.5, ax=ax)
    assert legend(ax) == ["_level", "data", "50% interval", "extrapolated"]
    line, past, truth = ax.lines
    assert_allclose(line.get_ydata(), forecast.values[:, 1])
    assert_allclose(line.get_xydata()[:, 0], truth.get_xydata()[:, 0])
    assert_allclose(past.get_ydata()[-60:], X[30:90, 1])
    edges = np.vstack([band.get_paths()[0].vertices for band in ax.collections])[:, 1]
    lower, upper = forecast.interval(0.5)
    assert_allclose([edges.min(), edges.max()], [lower[:, 1].min(), upper[:, 1].max()])


def test_a_forecast_without_intervals_has_no_band(ax):
    model = StableKoopman().fit(X)
    assert not plot_forecast(model.forecast(X, n_steps=5), ax=ax).collections
    with pytest.raises(ValueError, match="Give the run x"):
        plot_forecast(model, ax=ax)


def test_the_spectrum_shows_amplitudes_and_errors(ax):
    x = np.c_[4 * np.cos(T), 4 * np.sin(T), np.exp(-0.3 * T)] + 0.02 * RNG.normal(
        size=(200, 3)
    )
    model = StableKoopman(None, StableLSI(horizon="full")).fit(x, t=T)
    discs, shaded, across, _ = plot_spectrum(model, ax=ax).collections
    assert set(shaded.get_array()) == set(model.mode_table().residual)
    assert_allclose(
        np.sort(discs.get_sizes()) / discs.get_sizes().max(), [0.25, 1, 1], atol=0.02
    )
    lengths = {round(np.ptp(bar[:, 0]) / 2, 9) for bar in across.get_segments()}
    assert lengths == set(model.mode_table().decay_rate_error.round(9))


@pytest.mark.parametrize("kind", [StableKoopman, StableLSI])
def test_residuals_of_a_first_order_process(kind, ax):
    left, right = plot_residuals(kind().fit(X), X, columns=1, ax=ax)
    leads, errors = left.lines[0].get_data()
    assert_allclose(errors, np.sqrt(1 - 0.64**leads), rtol=0.12)
    assert abs(right.lines[0].get_ydata()).max() < 0.07


def test_the_modes_of_a_field_are_maps(ax):
    shape = np.outer(np.arange(1, 4), np.arange(1, 5)) / 12.0
    shape[0, 0] = np.nan
    field = pytest.importorskip("xarray").DataArray(
        np.exp(-T)[:, None, None] * shape, dims=("time", "y", "x")
    )
    real, _ = plot_modes(StableKoopman(POD(1)).fit(field), ax=ax).child_axes
    assert_allclose(real.collections[0].get_array().filled(np.nan).reshape(3, 4), shape)


def test_eigenvalues_move_with_a_parameter(ax):
    rates = pd.Series([1.0, 2, 3], name="rate")
    model = ParametricKoopman().fit(
        [np.exp(-rate * T) for rate in rates], rates, dt=0.1
    )
    (dots,) = plot_spectrum(model, parameter="rate", ax=ax).collections
    assert_allclose(dots.get_offsets()[:, 0], -dots.get_array(), rtol=1e-5)
    with pytest.raises(ValueError, match="parameter must be"):
        plot_spectrum(model, parameter="speed")


@pytest.mark.parametrize("model", [StableKoopman(History()), StableLSI()])
def test_one_output_with_inputs_shows_its_step_responses(model, ax):
    u = np.random.default_rng(0).normal(size=(500, 2))
    plot_modes(model.fit(lfilter([0, 0.2], [1, -0.9], u @ [1, -3]), u=u, dt=2), ax=ax)
    for line, weight in zip(ax.lines, (1, -3), strict=False):
        t, found = line.get_data()
        np.testing.assert_allclose(found, 2 * weight * (1 - 0.9 ** (t / 2)), atol=1e-4)
        assert 80 < t[-1] < 130


def test_one_free_output_shows_its_largest_modes_over_time(ax):
    def parts(t):
        return 3 * np.exp(-0.2 * t) * np.cos(2 * t + 0.5), 0.5 * np.exp(-0.1 * t)

    plot_modes(StableKoopman(History(4)).fit(sum(parts(T)), dt=0.1), 2, ax=ax)
    found = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(found, parts(ax.lines[0].get_xdata()), atol=1e-3)


def test_a_long_past_leaves_the_forecast_a_third_of_the_plot(ax):
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(X[:, 0], pandas.date_range("2000-01-01", periods=3000))
    model = StableKoopman(History(2)).fit(table)
    plot_forecast(model.forecast(table[:2000], n_steps=10), table, ax=ax)
    assert np.ptp(ax.get_xlim()) < 33
