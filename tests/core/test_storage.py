"""Memory maps and Dask arrays are read in blocks, and give the in-memory model."""

import os
import tracemalloc

import dask.array as da
import numpy as np
import pykoopman as pk
import pytest
from distributed import Client, LocalCluster
from scipy.signal import lfilter
from truth import known_run, known_system

from pykoopman_stable import POD, Polynomial, StableKoopman, StableLSI
from pykoopman_stable.core import storage

pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(storage, "_BLOCK_ENTRIES", 2**10)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=True, **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["memmap", "cluster"])
def store(request, tmp_path):
    """Puts an array out of memory."""

    def mapped(array):
        path = tmp_path / f"{id(array)}.npy"
        np.save(path, array)
        return np.load(path, mmap_mode="r")

    if request.param == "memmap":
        yield mapped
    else:
        with request.getfixturevalue("cluster").as_current():
            yield lambda array: da.from_array(array, chunks=(len(array) // 3 + 1, -1))


def noisy_run(n_rows=1500, dtype=float):
    x, u = known_run(*known_system(3, 1, dtype=dtype), np.arange(n_rows) * 0.05)
    return x + 0.02 * np.random.default_rng(0).normal(size=x.shape), u


@pytest.mark.parametrize(
    "observables",
    [None, pk.observables.TimeDelay(2, 2), POD(2, observables=Polynomial(2))],
    ids=["identity", "delays", "pod"],
)
def test_a_long_record(store, observables):
    x, u = noisy_run()
    x[700] = np.nan
    with pytest.warns(UserWarning, match="Skipped 1 "):
        expected = StableKoopman(observables).fit(x, u=u).predict(x[:50], u[:50])
        model = StableKoopman(observables).fit(store(x), u=store(u))
    np.testing.assert_allclose(model.predict(x[:50], u[:50]), expected, atol=1e-6)


@pytest.mark.parametrize("svd_rank", [-1, 3, 0.999999])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_wide_record(store, svd_rank, dtype):
    A, B = known_system(3, dtype=dtype)
    modes = np.random.default_rng(0).normal(size=(3, 2500))
    x = known_run(A, B, np.arange(70) * 0.1)[0] @ modes
    model = StableLSI(svd_rank).fit(store(x), dt=0.1)
    assert model.ur.shape == (2500, 3)
    np.testing.assert_allclose(model.predict(x[:-1]), x[1:], atol=1e-8)


def test_randomised_pod_is_near_the_exact_one(store):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(90, 90)) * 0.8 ** np.arange(90) @ rng.normal(size=(90, 2200))
    values = np.linalg.svd(x, compute_uv=False)
    best = np.linalg.norm(values[10:]) / np.linalg.norm(values)
    assert POD(10).fit(store(x)).projection_error_ == pytest.approx(best, rel=1e-6)


def test_blocks_are_read_on_the_workers(cluster):
    x, _ = noisy_run()
    parent = os.getpid()

    def elsewhere(block):
        assert not block.size or os.getpid() != parent
        return block

    lazy = da.from_array(x, chunks=(400, -1)).map_blocks(elsewhere, meta=x[:0])
    with cluster.as_current():
        model = StableLSI().fit(lazy)
    np.testing.assert_allclose(model.coef_, StableLSI().fit(x).coef_, atol=1e-10)


def test_a_memory_map_is_never_loaded_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_BLOCK_ENTRIES", 2**15)
    noise = np.random.default_rng(0).normal(size=(400_000, 5))
    np.save(tmp_path / "x.npy", lfilter([1], [1, -0.9], noise, axis=0).astype("f4"))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    tracemalloc.start()
    model = StableKoopman(Polynomial(1)).fit(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    np.testing.assert_allclose(model.A[1:, 1:], 0.9 * np.eye(5), atol=0.01)


@pytest.mark.parametrize("options", [{"solver": "adam"}], ids=str)
def test_options_that_need_all_the_data_say_so(store, options):
    with pytest.raises(ValueError, match="needs all the data in memory"):
        StableLSI(**options).fit(store(noisy_run(50)[0]))
