import os

import cases
import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_configure(config):
    # Parallel workers already fill the cores, and they inherit this.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_folder():
    if cases.folder() is None:
        pytest.skip(f"set {cases.VARIABLE} to the folder that docs/data.md describes")
    return cases.folder()
