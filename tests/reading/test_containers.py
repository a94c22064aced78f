"""xarray, polars, Dask DataFrames, masks and calendars give what plain arrays give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import known_run, known_system

from pykoopman_stable import POD, History, StableKoopman, StableLSI, load, save

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.arange(60) * 0.5
A, B = known_system(2, 1)
X, U = known_run(A, B, T)
DATES = pd.Timestamp("2024-01-01") + pd.to_timedelta(T, unit="s")
TABLE = pd.DataFrame(np.c_[X, U], DATES, ["p", "q", "f"]).rename_axis("time")


def as_polars(table):
    polars = pytest.importorskip("polars")
    columns = table.reset_index().items()
    return polars.DataFrame({name: column.to_numpy() for name, column in columns})


CONTAINERS = {
    "polars": as_polars,
    "lazy polars": lambda table: as_polars(table).lazy(),
    "dask": lambda t: pytest.importorskip("dask.dataframe").from_pandas(
        t, npartitions=3
    ),
    "dataset": lambda table: table.to_xarray(),
    "time last": lambda table: table.to_xarray().to_array("channel"),
}


@pytest.mark.parametrize("kind", [StableKoopman, StableLSI])
@pytest.mark.parametrize("container", CONTAINERS)
def test_names_and_dates_are_read(kind, container):
    x, u = (CONTAINERS[container](TABLE[names]) for names in (["p", "q"], ["f"]))
    model = kind().fit(x, u=u)
    assert_allclose(np.c_[model.system_.A, model.system_.B], np.c_[A, B], atol=1e-7)
    assert list(model.feature_names_in_) == ["p", "q"] and model.input_names_ == ["f"]
    assert model.score(x, u=u) == pytest.approx(1)


def field():
    xarray = pytest.importorskip("xarray")
    shapes = np.random.default_rng(0).normal(size=(2, 4, 5))
    values = np.tensordot(known_run(A, B[:, :0], T)[0], shapes, 1)
    values[:, 0, :2] = np.nan
    coords = {"time": DATES, "lat": [10, 20, 30, 40], "lon": np.arange(5.0)}
    return xarray.DataArray(values, coords, name="heat")


@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_a_masked_field_comes_back_in_its_shape(dims, tmp_path):
    whole = field()
    save(StableKoopman(POD(2)).fit(whole[:40].transpose(*dims)), tmp_path / "model")
    forecast = (
        load(tmp_path / "model").forecast(whole[:40, ::-1], n_steps=20).to_xarray()
    )
    assert forecast.name == "heat" and (forecast.time == whole.time[40:]).all()
    assert_allclose(forecast.transpose(*whole.dims), whole[40:], atol=1e-6)


def test_a_dataset_of_fields_and_signals():
    whole = field().to_dataset().assign(mean=field().mean(["lat", "lon"]))
    past, later = whole.isel(time=slice(40)), whole.isel(time=slice(40, None))
    forecast = StableKoopman(POD(2)).fit(past).forecast(past, n_steps=20).to_xarray()
    for name in ("heat", "mean"):
        assert_allclose(forecast[name], later[name], atol=1e-6)


def test_masked_rows_are_gaps_and_masked_columns_are_left_out():
    x = np.ma.masked_array(np.c_[X, X[:, 0]], False)
    x[7, 0], x[:, 2] = np.ma.masked, np.ma.masked
    x.data[7, 0] = -9999
    with pytest.warns(UserWarning, match="Skipped 1 missing"):
        model = StableKoopman().fit(x, u=U, dt=0.5)
    assert_allclose(model.system_.A, A, atol=1e-7)
    forecast = model.forecast(x[:10], U).values
    assert np.isnan(forecast[:, 2]).all() and model.n_features_in_ == 3
    assert_allclose(forecast[:, :2], X[10:], atol=1e-6)


def test_an_empty_column_is_named():
    with pytest.warns(UserWarning, match="'spare' of x holds only NaN"):
        model = StableKoopman().fit(TABLE[["p", "q"]].assign(spare=np.nan), u=TABLE.f)
    assert_allclose(model.system_.A, A, atol=1e-7)


@pytest.mark.parametrize("observables", [None, History(2)])
@pytest.mark.parametrize(
    ("frequency", "months"), [("MS", 1), (pd.offsets.MonthEnd(), 1), ("QS", 3)]
)
def test_calendars_are_even_and_go_on(observables, frequency, months):
    dates = pd.date_range("2001-01-01", periods=90, freq=frequency)
    turns = np.arange(90)
    table = pd.DataFrame(np.c_[np.cos(turns), np.sin(turns)], dates)
    past = table[:70].set_axis(pd.DatetimeIndex(list(dates[:70])))
    model = StableKoopman(observables).fit(past)
    assert model.system_.dt == pytest.approx(months * 365.2425 / 12 * 86400)
    forecast = model.forecast(past, n_steps=20).to_pandas()
    assert list(forecast.index) == list(dates[70:])
    assert_allclose(forecast, table[70:], atol=1e-4)


def test_single_precision_times_are_even():
    t = (1000 + 0.1 * np.arange(60)).astype(np.float32)
    model = StableLSI().partial_fit(X, u=U, t=t)
    assert_allclose(model.system_.A, 5 * A, rtol=1e-3)


@pytest.mark.parametrize(
    "layout", ["strided", "real part", "reversed", "fortran", "single"]
)
def test_any_memory_layout_gives_the_same_model(layout):
    x = known_run(*known_system(4, damping=0.001), np.arange(5000) * 0.1)[0]
    x = x.astype(np.float32).astype(float)
    view = {
        "strided": x.repeat(2, axis=1)[:, ::2],
        "real part": (x + 1j).real,
        "reversed": x[::-1, ::-1].copy()[::-1, ::-1],
        "fortran": np.asfortranarray(x),
        "single": x.astype(np.float32),
    }[layout]
    assert_allclose(StableLSI().fit(view).coef_, StableLSI().fit(x).coef_, atol=1e-10)
