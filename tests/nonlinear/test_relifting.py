"""Step maps of measured states, against the flows' own equations."""

import pickle
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pykoopman as pk
import pytest
from flow_cases import FLOWS, flow_case
from forecast_bound import stated_bound
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pykoopman.observables import (
    CustomObservables,
    RadialBasisFunction,
    RandomFourierFeatures,
    TimeDelay,
)
from sklearn.base import clone

from pykoopman_stable import (
    LSI,
    POD,
    Kernel,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    plot_energy,
    plot_forecast,
    plot_modes,
    plot_residuals,
    plot_spectrum,
    save,
)

FREE = flow_case(FLOWS["Van der Pol"]._replace(n_runs=16, n_rows=100))
DRIVEN = flow_case(FLOWS["driven pendulum"]._replace(n_runs=16, n_rows=60))
NOISY = flow_case(FLOWS["predator and prey"]._replace(n_runs=30, n_rows=100), 0.03)
CENTRES = np.random.default_rng(0).uniform(-3, 3, (2, 40))


@cache
def kernel_model(name):
    case = {"free": FREE, "driven": DRIVEN, "noisy": NOISY}[name]
    model = StableKoopman(
        Kernel(n_features=30 if name == "noisy" else 60), relift="map"
    )
    return model.fit(case.x, u=case.u, dt=case.dt)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_kernel_needs_no_setting_and_raises_no_alarm():
    model = StableKoopman(Kernel()).fit(FREE.x, dt=0.1)
    assert model.report_.relifted and model.report_.alpha > 0 and model.system_.verify()
    assert FREE.error(model) < 0.003


def test_the_effect_of_an_input_may_depend_on_the_state():
    assert DRIVEN.error(kernel_model("driven")) < 0.01


def test_windows_remove_the_bias_of_sensor_noise_and_intervals_cover():
    model, rng = kernel_model("noisy"), np.random.default_rng(1)
    errors = dict(model.report_.relift_candidates)
    assert min(errors, key=errors.get).endswith("steps") and NOISY.error(model) < 0.02
    read = NOISY.test_x + 0.03 * NOISY.x.std((0, 1)) * rng.normal(
        size=NOISY.test_x.shape
    )
    bounds = [found.interval(0.9) for found in model.forecast([*read[:, :1]], None, 99)]
    lower, upper = np.moveaxis(bounds, 1, 0)
    assert 0.82 < np.mean((lower < read[:, 1:]) & (read[:, 1:] < upper)) < 0.97


@pytest.mark.parametrize(
    "observables",
    [
        Polynomial(5),
        RadialBasisFunction("gauss", 40, CENTRES, 0.4),
        RandomFourierFeatures(True, 0.1, 20, 0),
        Polynomial(3) + RadialBasisFunction("invquad", 5, CENTRES[:, :5]),
        POD(2, observables=Polynomial(5)),
        Kernel(POD(2), 50),
    ],
    ids=lambda observables: type(observables).__name__,
)
def test_any_dictionary_relifts_and_is_saved(observables, tmp_path):
    model = StableKoopman(observables, quiet=True, relift="map").fit(FREE.x, dt=0.1)
    assert FREE.error(model) < 0.12  # every linear model has over 0.25
    save(model, tmp_path / "model")
    wanted = model.forecast(FREE.test_x[0, :1], n_steps=50)
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        found = copy.forecast(FREE.test_x[0, :1], n_steps=50)
        assert_allclose(found.interval(), wanted.interval(), atol=1e-7)
        assert copy.relift == "map" and copy.report_ == model.report_


def test_delays_stand_in_for_a_state_that_is_not_measured():
    x, truth = FREE.x[..., :1], FREE.test_x[0, :, :1]
    model = StableKoopman(Kernel(TimeDelay(1, 1), 80)).fit(x, dt=0.1)
    assert_allclose(model.forecast(truth[20:30], n_steps=70), truth[30:], atol=0.1)


def test_a_field_is_relifted_in_its_modes():
    shapes = np.random.default_rng(0).normal(size=(2, 300))
    model = StableKoopman(Kernel(POD(2), 60), relift="map").fit(
        FREE.x @ shapes + 290, dt=0.1
    )
    truth = FREE.test_x[1] @ shapes + 290
    assert_allclose(model.forecast(truth[:1], n_steps=99), truth[1:], atol=0.1)


def test_every_call_follows_the_relifted_model():
    model, x, u = kernel_model("driven"), DRIVEN.test_x[0], DRIVEN.test_u[0]
    forecast = model.forecast(x[:1], u).values
    assert_allclose(model.simulate(x[0], u, 59), forecast)
    assert_allclose(model.simulate(x[0], u, t=np.arange(60) / 10)[1:], forecast)
    assert_allclose(model.predict(np.vstack([x[:1], forecast]), u)[:-1], forecast)
    assert model.score(x, u=u, n_steps=30) > 0.9999 < model.score(x, u=u)
    drawn = plot_forecast(model, x, u, ax=Figure().subplots()).lines[1].get_ydata()
    assert_allclose(drawn[1:], forecast[:, 0])
    assert plot_residuals(model, x, u, ax=Figure().subplots())[0].get_ylim()[1] < 0.05
    for plot, data in ((plot_energy, [x]), (plot_modes, []), (plot_spectrum, [])):
        assert plot(model, *data, ax=Figure().subplots()).lines
    assert plot_spectrum(model.regressor, ax=Figure().subplots()).lines
    with pytest.warns(UserWarning, match="export is its linear model"):
        model.to_scipy()
    with pytest.raises(ValueError, match=r"relifted model works in even steps of 0\.1"):
        model.simulate(x[0], u[:3], t=[0, 0.1, 0.15])


def test_the_linear_model_is_the_same_with_and_without_relifting():
    model = kernel_model("free")
    linear = clone(model).set_params(relift=False, quiet=True).fit(FREE.x, dt=0.1)
    assert not linear.report_.relifted
    assert_allclose(linear.system_.A, model.system_.A)
    far = 50 * FREE.test_x[0, :1]
    found = model.forecast(far, n_steps=3)
    assert_allclose(found, linear.forecast(far, n_steps=3), 1e-6)
    assert found.extrapolated.all()
    assert not model.forecast(FREE.test_x[0, :1], n_steps=30).extrapolated.any()


def test_units_and_offsets_change_nothing():
    scale, offset = np.array([1e-4, 3e3]), np.array([0.02, -1e5])
    raw = clone(kernel_model("driven")).fit(
        DRIVEN.x * scale + offset, u=DRIVEN.u * 1e-5 + 2e-4, dt=0.1
    )
    x, u = DRIVEN.test_x[2], DRIVEN.test_u[2]
    found = raw.forecast(x[:1] * scale + offset, u * 1e-5 + 2e-4).values
    wanted = kernel_model("driven").forecast(x[:1], u).values
    assert_allclose((found - offset) / scale, wanted, atol=1e-4)


def test_dates_gaps_pairs_and_stored_arrays(tmp_path):
    x, start = FREE.x, FREE.test_x[3, :1]
    order = np.random.default_rng(0).permutation(16 * 99)
    table = pd.DataFrame(x[0], pd.date_range("2025", periods=100, freq="100ms"))
    tables = [pd.DataFrame(run, table.index).drop(table.index[40]) for run in x]
    np.save(tmp_path / "x.npy", x)
    for arguments in (
        [tables],
        [np.vstack(x[:, :-1]), np.vstack(x[:, 1:])],
        [np.vstack(x[:, :-1])[order], np.vstack(x[:, 1:])[order]],
        [np.load(tmp_path / "x.npy", mmap_mode="r")],
        [[da.from_array(run) for run in x[:10]]],
    ):
        model = StableKoopman(Kernel(n_features=50), quiet=True).fit(*arguments)
        assert_allclose(
            model.forecast(start, n_steps=99), FREE.test_x[3, 1:], atol=0.05
        )


@pytest.mark.parametrize("size", [1.3, 10, 1000])
@pytest.mark.parametrize("case", [FREE, DRIVEN], ids=["free", "driven"])
def test_no_start_or_input_passes_the_stated_bound(case, size):
    model = StableKoopman(Polynomial(7), quiet=True, relift="map").fit(case.x, u=case.u)
    start = size * abs(case.x).max((0, 1))
    u = (
        None
        if case.u is None
        else size * np.sign(np.sin(np.arange(3001) / 40))[:, None]
    )
    values = model.forecast(start, u, 3000).values
    assert (abs(values) <= stated_bound(model, case.x, start, u, 3000)).all()


def test_a_growing_map_is_stopped_at_the_edge_of_its_region():
    x = 1.05 ** np.arange(60)
    model = StableKoopman(Polynomial(2), quiet=True, relift=True).fit(x)
    found = model.forecast(x[:1], n_steps=5000)
    assert_allclose(found.values[:59, 0], x[1:], 1e-5)
    assert abs(found.values).max() <= stated_bound(model, [x[:, None]], x[:1], None, 0)
    assert found.extrapolated[70:].all()


@pytest.mark.filterwarnings("ignore")
def test_the_linear_flow_takes_over_where_the_dictionary_is_not_finite():
    x = 1 - np.arange(50)[:, None] / 55
    model = StableKoopman(CustomObservables([lambda x: x**0.5]), relift=True).fit(x)
    assert np.isfinite(model.forecast(x, n_steps=300).values).all()


def test_a_kernel_works_in_the_stock_host():
    x = FREE.x[0] * [100, 1] + 7
    model = pk.Koopman(Kernel(n_features=20), LSI()).fit(x)
    assert_allclose(model.predict(x[:-1]), x[1:], atol=0.02 * x.std(axis=0).max())
    assert model.observables.get_feature_names()[::22] == ["z(x0)", "1"]
    assert_allclose(model.observables.inverse(model.observables.transform(x)), x)


@pytest.mark.parametrize(
    ("model", "data", "cause"),
    [
        ({"relift": "yes"}, {}, "relift must be"),
        ({"relift": "map"}, {"t": np.arange(100) ** 2}, "uneven times"),
        ({"relift": "map"}, {"x_dot": FREE.x[1]}, "derivatives"),
        ({"relift": True}, {"x": FREE.x[0] * 1j}, "complex"),
        ({"relift": True, "regressor": StableLSI(lossless=True)}, {}, "lossless"),
        ({"observables": Kernel(n_features=10**6)}, {}, "limit of 1000"),
        ({"observables": Kernel(width=0)}, {}, "width must be"),
        ({"regressor": StableLSI(alpha="best")}, {}, "alpha must be"),
    ],
)
def test_what_cannot_work_is_refused_by_name(model, data, cause):
    with pytest.raises(ValueError, match=cause):
        StableKoopman(**model).fit(**{"x": FREE.x[0], **data})


def test_chunks_are_refused_and_a_lossless_model_stays_linear():
    with pytest.raises(ValueError, match="all the data at once"):
        StableKoopman(Kernel()).partial_fit(FREE.x[0])
    model = StableKoopman(Kernel(n_features=3), StableLSI(max_iter=2, lossless=True))
    with pytest.warns(UserWarning, match="lossless.*forecasts are linear"):
        model.fit(FREE.x[0])
    assert not model.report_.relifted
