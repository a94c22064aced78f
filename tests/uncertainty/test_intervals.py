"""Intervals against the known spread of a first-order process, and their limits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pykoopman.observables import TimeDelay
from scipy.signal import lfilter
from scipy.stats import norm

from pykoopman_stable import (
    POD,
    History,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    save,
)

pytestmark = pytest.mark.filterwarnings("ignore::pykoopman_stable.DiagnosisWarning")
POLE, UNITS = 0.8, np.array([1.0, 50.0])
RNG = np.random.default_rng(0)
U = RNG.normal(size=(6000, 1))
X = lfilter([0, 1], [1, -POLE], U + RNG.normal(size=(6000, 2)), axis=0) * UNITS
MODELS = {
    "history": lambda: StableKoopman(History()).fit(X, u=U),
    "auto": lambda: StableKoopman(None, StableLSI(horizon="auto")).fit(X, u=U),
    "one step": lambda: StableKoopman().fit(X, u=U).calibrate(X, U),
    "delays": lambda: (
        StableKoopman(TimeDelay(1, 1), fit_intercept=True).fit(X, u=U).calibrate(X, U)
    ),
    "monomials": lambda: StableKoopman(Polynomial(2)).fit(X, u=U).calibrate(X, U),
    "unseen": lambda: (
        StableKoopman()
        .fit(X[:2000], u=U[:2000])
        .calibrate(X[2000:], U[2000:], refit=False)
    ),
}


def half_widths(forecast, level=0.9):
    lower, upper = forecast.interval(level)
    assert_allclose((lower + upper) / 2, forecast.values, atol=1e-9)
    return (upper - lower) / 2


@pytest.mark.parametrize("name", MODELS)
def test_widths_are_those_of_the_true_errors(name, tmp_path):
    model = MODELS[name]()
    forecast = model.forecast(X[:50], U[:150])
    spread = np.sqrt(np.cumsum(POLE ** (2 * np.arange(100))))[:, None] * UNITS
    for level in (0.5, 0.9, 0.999):
        expected = norm.ppf((1 + level) / 2) * spread
        assert_allclose(half_widths(forecast, level), expected, rtol=0.2)
    save(model, tmp_path / "model")
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.forecast(X[:50], U[:150]).interval(), forecast.interval())
    assert_array_equal(
        pickle.loads(pickle.dumps(forecast)).interval(), forecast.interval()
    )


def test_a_fit_without_folds_names_the_call_and_a_new_fit_forgets_the_old_errors():
    model = StableKoopman().fit(X, u=U).calibrate(X, U).fit(X[:99], u=U[:99])
    with pytest.raises(ValueError, match=r"model\.calibrate\(x, u=u\)"):
        model.forecast(X[:5], U[:9]).interval()
    with pytest.raises(ValueError, match="too few rows"):
        model.calibrate(X[:6], U[:6])


@pytest.mark.parametrize("level", [0, 1, 90, np.nan, "0.9"])
def test_bad_levels(level):
    forecast = StableKoopman(History(1)).fit(X[:200]).forecast(X, n_steps=2)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        forecast.interval(level)


def test_leads_beyond_the_data_are_marked_and_never_narrower():
    walk = RNG.normal(size=300).cumsum()
    forecast = StableKoopman(History()).fit(walk).forecast(walk, n_steps=1000)
    widths, beyond = half_widths(forecast)[:, 0], forecast.extrapolated
    assert (
        not beyond[:60].any()
        and beyond[100:].all()
        and "extrapolated" in repr(forecast)
    )
    assert (np.diff(widths) > -1e-9).all() and widths[-1] > widths[100] > 3 * widths[0]


def test_a_short_or_broken_past_widens_them():
    x = np.cos(0.3 * np.arange(1500)) + 0.05 * np.random.default_rng(1).normal(
        size=1500
    )
    model = StableKoopman(History(16)).fit(x)
    whole, short = (model.forecast(past, n_steps=20) for past in (x[:100], x[99:100]))
    assert half_widths(whole).max() < 0.15 and half_widths(short).min() > 0.3
    process = MODELS["one step"]()
    late = process.forecast(np.vstack([X[:5], np.full((3, 2), np.nan)]), U[:20])
    assert_allclose(half_widths(late), half_widths(process.forecast(X[:5], U[:20]))[3:])


def test_a_short_past_unlike_the_training_data_widens_them_further():
    x = lfilter([1], [1, -1.6, 0.9], np.random.default_rng(1).normal(size=2000))
    model = StableKoopman(History(4)).fit(x)
    usual, odd = (model.forecast([[k * x.std()]], n_steps=1) for k in (1, 10))
    assert half_widths(odd) > 5 * half_widths(usual)


def test_what_a_reduced_basis_leaves_out_is_part_of_the_error():
    x = np.c_[100 * X[:, 0], np.random.default_rng(2).normal(size=len(X))]
    model = StableKoopman(History(observables=POD(1))).fit(x, u=U)
    widths = half_widths(model.forecast(x[:50], U[:51]))
    assert_allclose(widths, [[164.5, 1.645]], rtol=0.1)


def test_leads_count_in_time_for_uneven_rows():
    rng = np.random.default_rng(0)
    steps, x = rng.uniform(0.5, 1.5, 3000), np.zeros(3000)
    for k, decay in enumerate(np.exp(-0.2 * steps[1:])):
        x[k + 1] = decay * x[k] + np.sqrt(1 - decay**2) * rng.normal()
    model = (
        StableKoopman().fit(x, t=steps.cumsum(), dt=5).calibrate(x, t=steps.cumsum())
    )
    expected = 1.645 * np.sqrt(1 - np.exp(-0.4 * 5 * np.arange(1, 5)))
    assert_allclose(
        half_widths(model.forecast(x, n_steps=4))[:, 0], expected, rtol=0.15
    )


def test_each_part_of_a_complex_value_has_its_own():
    z = (X[:, 0] + 1j * X[:, 1])[:, None]
    widths = half_widths(StableKoopman(History(1)).fit(z, u=U).forecast(z[:9], U[:10]))
    assert_allclose([widths[0, 0].real, widths[0, 0].imag], 1.645 * UNITS, rtol=0.15)
