import gc
import os

import cases
import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_configure(config):
    # Parallel workers inherit these variables. They already fill the cores.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        # glibc would hand each freed array back to the system, and fault it in again.
        os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))
        os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    # The hosts' imports make many lasting objects. Garbage collection can skip them.
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def data_folder():
    if cases.folder() is None:
        pytest.skip(f"set {cases.VARIABLE} to the folder that docs/data.md describes")
    return cases.folder()
