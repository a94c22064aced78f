"""Each container becomes a table once, and large values are neither read nor copied."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from truth import known_run, known_system

from pykoopman_stable import History, StableKoopman
from pykoopman_stable.reading.record import read_training_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.arange(60) * 0.5
A, B = known_system(2, 1)
X, U = known_run(A, B, T)
DATES = pd.date_range("2024-01-01", periods=60, freq="h")


@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        lambda x: pd.DataFrame(x, DATES, copy=False),
        lambda x: xr.DataArray(x, {"time": DATES}, ["time", "channel"]),
    ],
    ids=["numpy", "pandas", "xarray"],
)
def test_values_are_not_copied(wrap):
    assert np.shares_memory(read_training_data(wrap(X)).runs[0].x, X)


def test_a_lazy_field_is_not_computed():
    def refuse(block):
        raise AssertionError("The values were read.")

    lazy = pytest.importorskip("dask.array").from_array(X, chunks=(20, 2))
    lazy = lazy.map_blocks(refuse, meta=X[:0])
    field = xr.DataArray(lazy, {"time": DATES}, ["time", "channel"])
    assert read_training_data(field).is_stored


@pytest.mark.parametrize("observables", [None, History(2, 2)], ids=str)
@pytest.mark.parametrize("call", ["predict", "simulate", "forecast"])
def test_a_lazy_table_is_collected_once(observables, call):
    model = StableKoopman(observables, quiet=True).fit(X, u=U)
    n_past = 1 if call == "simulate" and observables is None else 5
    collected = []

    def counted(values, name):
        def count(frame):
            collected.append(name)
            return frame

        return pl.DataFrame(values).lazy().map_batches(count)

    n_inputs = n_past if call == "predict" else n_past + 1
    x, u = X[:n_past], U[:n_inputs]
    found = getattr(model, call)(counted(x, "x"), counted(u, "u"))
    assert collected == ["x", "u"]
    assert_allclose(found, getattr(model, call)(x, u))


def test_t_times_runs_of_which_only_some_have_dates():
    runs = [pd.DataFrame(X, DATES), X]
    with pytest.raises(ValueError, match=r"run \[1\] has none.*or pass t="):
        StableKoopman().fit(runs, u=[U, U])
    model = StableKoopman().fit(runs, u=[U, U], t=T)
    assert_allclose(model.system_.A, A, atol=1e-7)
