"""Settings act on the next fit alone, however they were set."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.base import clone

from pykoopman_stable import (
    POD,
    History,
    ParametricKoopman,
    StableKoopman,
    StableLSI,
    load,
    plot_modes,
    save,
)

pytestmark = pytest.mark.filterwarnings("ignore")
K = np.arange(200)
NOISE = 0.01 * np.random.default_rng(0).normal(size=(200, 2))
X = np.c_[np.cos(0.3 * K), np.sin(0.3 * K)] + NOISE


def test_the_default_regressor_follows_the_observables_and_a_given_one_does_not():
    model = pickle.loads(pickle.dumps(clone(StableKoopman())))
    assert model.set_params(observables=History()).regressor.horizon == "auto"
    assert model.set_params(observables=POD()).regressor.horizon == 1
    given = clone(StableKoopman(regressor=StableLSI()))
    assert given.set_params(observables=History()).regressor.horizon == 1


@pytest.mark.parametrize("kind", [POD, History])
def test_calibrate_ignores_later_settings(kind):
    model = StableKoopman(kind(2, observables=POD(2)), fit_intercept=True).fit(X + 9)
    wanted = model.calibrate(X + 9).forecast(X + 9, n_steps=5).interval()
    model.set_params(
        fit_intercept=False,
        observables__observables__svd_rank=1,
        regressor__decay_rate=1,
    )
    assert_allclose(
        model.calibrate(X + 9).forecast(X + 9, n_steps=5).interval(), wanted
    )


def test_an_intercept_is_no_input_to_hold_or_to_save(tmp_path):
    x = np.array([0.9, -0.8]) ** K[:40, None] + 3
    regressor = StableLSI(input_hold="linear")
    StableKoopman(regressor=regressor, fit_intercept=True).fit(x)
    save(regressor, tmp_path / "model")
    assert_allclose(load(tmp_path / "model").eigenvalues_, [0.9, -0.8], atol=1e-7)


def test_parameters_of_an_xarray_are_matched_to_the_runs():
    decays = xr.DataArray([0.1, 0.2, 0.3], {"run": [*"abc"]})
    runs = np.exp(-decays * xr.DataArray(K[:30] / 10, dims="time"))
    model = ParametricKoopman().fit(runs, xr.Dataset({"k": decays[::-1]}), dt=0.1)
    assert_allclose(model.at({"k": 0.12}).system_.A, -0.12, 1e-4)


def test_the_modes_of_complex_outputs_keep_their_sense():
    x = 3 * np.exp(-0.3j * K) + np.exp(0.7j * K) + NOISE @ [1, 1j]
    table = StableKoopman(History(8, 4)).fit(x).mode_table()[:2]
    assert_allclose(table.frequency * 2 * np.pi, [-0.3, 0.7], 1e-3)
    assert_allclose(table.amplitude, [3, 1], 0.02)


def test_a_negative_pole_is_drawn_as_one_mode():
    x = np.array([0.9, 0.7, -0.8]) ** K[:30, None] @ np.tri(3)
    legend = plot_modes(StableKoopman().fit(x), ax=Figure().subplots()).get_legend()
    assert ["±" in text.get_text() for text in legend.get_texts()] == [False] * 3


def test_a_final_gap_is_crossed_with_its_inputs():
    u, x = NOISE[:, :1], np.zeros(200)
    for k in range(199):
        x[k + 1] = 0.8 * x[k] + u[k, 0]
    model, past = StableKoopman().fit(x, u=u), np.r_[x[:20], np.nan, np.nan]
    assert_allclose(model.mode_table(past, u[:22]).amplitude, abs(x[21]))
    with pytest.raises(ValueError, match="give u"):
        model.mode_table(past)


def test_the_mode_table_takes_a_unit_and_prints_every_column():
    dates = pd.date_range("2025-01-01", periods=200, freq="h")
    model = StableKoopman().fit(pd.DataFrame(X, dates))
    for unit, hours in (("h", 1), ("D", 24), (pd.Timedelta("30min"), 0.5)):
        assert_allclose(
            model.mode_table(unit=unit).period, 2 * np.pi / 0.3 / hours, 0.01
        )
    printed = str(model.mode_table().head())
    assert "1.326e-05" in printed and "period" in printed and "amplitude" in printed
    with pytest.raises(ValueError, match="unit must be"):
        model.mode_table(unit="fortnight")
    with pytest.raises(ValueError, match="fitted to dates"):
        StableKoopman().fit(X).mode_table(unit="h")
