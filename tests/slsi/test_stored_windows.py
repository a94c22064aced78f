"""Horizons above 1, and History, on memory maps and Dask arrays."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from pykoopman_stable import History, StableKoopman, StableLSI
from pykoopman_stable.core import storage
from pykoopman_stable.slsi import driver

pytestmark = pytest.mark.filterwarnings("ignore::pykoopman_stable.DiagnosisWarning")


def record(n_rows):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(n_rows, 1))
    x = np.hstack([lfilter([0, 1], [1, -pole], u, axis=0) for pole in (0.9, 0.5)])
    return x + 0.3 * rng.normal(size=x.shape), u


def mapped(array, path):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


@pytest.fixture(params=["memory map", "dask"])
def store(request, tmp_path):
    if request.param == "dask":
        return lambda x: pytest.importorskip("dask.array").from_array(x, (7000, 2))
    return lambda x: mapped(x, tmp_path / "x.npy")


@pytest.fixture
def small_budgets(monkeypatch):
    monkeypatch.setattr(driver, "_SAMPLE_NUMBERS", 0)
    monkeypatch.setattr(storage, "_BLOCK_ENTRIES", 2**13)


@pytest.mark.parametrize("horizon", [8, "full", "auto"])
def test_a_short_record_gives_the_fit_in_memory(store, horizon):
    x, u = record(400)
    ours, plain = (StableLSI(horizon=horizon).fit(a, u=u) for a in (store(x), x))
    assert_allclose(ours.coef_, plain.coef_, atol=1e-6)


@pytest.mark.usefixtures("small_budgets")
def test_every_window_of_a_long_record_counts(store):
    x, u = record(40_001)
    model = StableLSI(horizon=8).fit(store(x), u=u)
    states, errors = x[:-1:8], []
    for step in range(8):
        states = model.predict(states, u[step:-1:8])
        errors.append(((states - x[step + 1 :: 8]) ** 2).sum(axis=1))
    assert model.report_.loss == pytest.approx(np.mean(errors), rel=1e-9)
    assert_allclose(model.coef_, StableLSI(horizon=8).fit(x, u=u).coef_, atol=3e-3)


@pytest.mark.usefixtures("small_budgets")
def test_whole_runs_come_from_a_sample_and_the_report_says_so(store):
    x, u = record(40_000)
    model = StableLSI(horizon="full").fit(store(x), u=u)
    assert "spread rows" in model.report_.stop_reason
    assert_allclose(model.eigenvalues_, [0.9, 0.5], atol=0.01)
    assert model.report_.loss == pytest.approx(2 * 0.3**2, rel=0.05)


def test_a_history(store):
    x, u = record(40_000)
    model = StableKoopman(History(8, 2), StableLSI())
    ours, plain = (model.fit(a, u=u).forecast(x[:9], u[:99]) for a in (store(x), x))
    assert_allclose(ours.interval(), plain.interval(), atol=1e-6)


@pytest.mark.usefixtures("small_budgets")
def test_memory_does_not_grow_with_the_rows(tmp_path):
    peaks = []
    for n_rows in (40_000, 40_000, 400_000):
        x, u = (
            mapped(a, tmp_path / f"{len(peaks)}{a.shape[1]}.npy")
            for a in record(n_rows)
        )
        tracemalloc.start()
        StableLSI(horizon=8).fit(x, u=u)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@pytest.mark.parametrize("observables", [None, History()])
def test_a_progress_bar_counts_the_candidates(observables, capsys):
    x, u = record(300)
    model = StableKoopman(observables, StableLSI(horizon="auto", verbose=True))
    report = model.fit(x, u=u).report_
    count = len(report.history_candidates or report.horizon_candidates)
    assert f"{count} candidates tried" in capsys.readouterr().err
