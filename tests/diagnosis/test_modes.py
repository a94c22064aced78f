"""The mode table against signals that are built from known modes."""

import pickle

import noise
import numpy as np
import pandas as pd
import pytest
import trust
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from scipy.signal import lfilter
from truth import known_run, known_system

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
T = np.arange(500) * 0.05
# Amplitude, frequency, decay rate and phase.
MODES = np.array([[30, 0.5, 0.05, 1.0], [8, 0, 0.2, np.pi], [2, 1.7, 0.01, -2.0]])
SIGNAL = sum(a * np.exp(-d * T) * np.cos(2 * np.pi * f * T + p) for a, f, d, p in MODES)
COLUMNS = ["amplitude", "frequency", "decay_rate", "phase"]
ERRORS = ["decay_rate_error", "frequency_error"]


def whole_runs(observables=None, **options):
    return StableKoopman(observables, StableLSI(horizon="full"), **options)


@pytest.mark.parametrize("observables", [TimeDelay(3, 4), History(12, 5)])
def test_the_table_gives_the_terms_of_the_signal(observables):
    model = StableKoopman(observables).fit(SIGNAL, dt=0.05)
    table = model.mode_table()
    assert_allclose(table[COLUMNS], MODES, rtol=2e-3, atol=1e-6)
    assert_allclose(table.period, [2, np.inf, 1 / 1.7], rtol=1e-4)
    assert_allclose(
        table.damping_ratio[:2], [0.05 / np.hypot(0.05, np.pi), 1], rtol=1e-3
    )
    later = model.mode_table(SIGNAL[:201]).sort_values("frequency")
    assert_allclose(
        later.amplitude, (MODES[:, 0] * np.exp(-10 * MODES[:, 2]))[[1, 0, 2]], rtol=5e-3
    )


def test_a_negative_pole_a_constant_and_complex_modes_each_have_a_row():
    k = np.arange(40)
    x = np.c_[3 * (-0.9) ** k, 2 * 0.95**k * np.cos(k), 0.95**k * np.sin(k), 5 + 0 * k]
    table = StableKoopman().fit(x).mode_table()
    assert_allclose(table.amplitude, [5, 3, 2], rtol=1e-6)
    assert_allclose(table.frequency, [0, 0.5, 1 / (2 * np.pi)], atol=1e-7)
    table = StableKoopman().fit(np.exp(np.outer(k, [-1j, 2j])) * [4, 1]).mode_table()
    assert_allclose(
        table[["amplitude", "frequency"]], [[4, -0.5 / np.pi], [1, 1 / np.pi]]
    )


def test_with_inputs_the_amplitude_is_a_root_mean_square():
    u = np.random.default_rng(0).normal(size=(256, 2))
    x = np.c_[lfilter([0, 1], [1, -0.5], u[:, 0]), lfilter([0, 9], [1, -0.2], u[:, 1])]
    table = StableKoopman().fit(x, u=u).mode_table()
    assert_allclose(table.amplitude, x.std(axis=0)[::-1], rtol=0.2)
    assert table.phase.isna().all()


def test_a_one_step_fit_has_no_errors_and_says_what_to_use():
    table = StableKoopman().fit(noise.oscillator_runs(0, 0.1)[0]).mode_table()
    assert isinstance(table, pd.DataFrame) and table[ERRORS].isna().all(axis=None)
    for shown in (repr(table), table._repr_html_(), table.attrs["note"]):
        assert "StableLSI(horizon=" in shown
    assert pickle.loads(pickle.dumps(table)).equals(table)


@pytest.mark.parametrize("seed", range(3))
def test_the_errors_are_the_cramer_rao_bound(seed, tmp_path):
    (x,) = noise.oscillator_runs(seed, 0.05)[0]
    assert_allclose(
        trust.our_modes(x)[1], np.sqrt(trust.cramer_rao(seed, 0.05)), rtol=0.25
    )
    save(model := whole_runs().fit(x), tmp_path / "model")
    pd.testing.assert_frame_equal(
        load(tmp_path / "model").mode_table(), model.mode_table()
    )


@pytest.mark.parametrize(
    "kind", ["inputs", "uneven", "complex", "offset", "history", "field", "units"]
)
def test_the_errors_are_the_size_of_the_misses(kind):
    scores = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, B = known_system(
            2, int(kind == "inputs"), 1, 0.05, complex if kind == "complex" else float
        )
        t = np.cumsum(rng.uniform(0.05, 0.15, 300)) if kind == "uneven" else T[:300] * 2
        x, u = known_run(A, B, t, seed)
        x = x @ rng.normal(size=(2, 30)) if kind == "field" else x
        x = x + rng.normal(size=x.shape) * ([0.01, 0.1] if kind == "units" else 0.03)
        observables = {"history": History(), "field": POD(2)}.get(kind)
        model = whole_runs(observables, fit_intercept=kind in ("offset", "history"))
        top = model.fit(x + 9 * (kind == "offset"), u=u, t=t).mode_table().iloc[0]
        missed = min(top.eigenvalue - np.linalg.eigvals(A), key=abs)
        scores += [
            missed.real / top.decay_rate_error.real,
            missed.imag / top.frequency_error.real / (2 * np.pi),
        ]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.7


@pytest.mark.parametrize("observables", [None, Polynomial(1)])
def test_noise_that_drives_the_system_voids_the_curvature(observables):
    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(500, 2)), axis=0)
    table = whole_runs(observables).fit(x).mode_table()
    assert table[ERRORS].isna().all(axis=None) and "calibrate" in table.attrs["note"]


def test_a_history_then_gets_them_from_blocks():
    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=4000))
    (top,) = StableKoopman(History(1, 1)).fit(x).calibrate(x).mode_table().itertuples()
    assert top.decay_rate_error == pytest.approx(np.sqrt(0.19 / 4000) / 0.9, rel=0.5)
