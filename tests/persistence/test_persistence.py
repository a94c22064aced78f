"""Models survive ``save`` and ``load``."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pykoopman as pk
import pytest
import torch
from numpy.testing import assert_allclose
from pykoopman import observables as host
from scipy.linalg import expm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import PolynomialFeatures
from threadpoolctl import threadpool_limits
from truth import known_run, known_system

from pykoopman_stable import (
    LSI,
    POD,
    Polynomial,
    SINDyObservables,
    StableKoopman,
    StableLSI,
    load,
    save,
)

pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")
T = np.arange(100) * 0.1
X, U = known_run(*known_system(2, 1, damping=0.5), T)
X = X + 0.02 * np.random.default_rng(0).normal(size=X.shape)
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


def reloaded(model, path):
    save(model, path)
    return load(path)


def assert_same_model(model, path):
    model.fit(X, u=U, dt=0.1)
    loaded, history = reloaded(model, path), model.observables.n_consumed_samples + 1
    assert type(loaded) is StableKoopman and loaded.system_.verify()
    assert_allclose(loaded.predict(X, U), model.predict(X, U), atol=1e-12)
    forecasts = [each.simulate(X[:history], U, t=T) for each in (loaded, model)]
    assert_allclose(*forecasts, atol=1e-12)
    assert loaded.get_feature_names() == model.get_feature_names()
    assert loaded.report_ == model.report_ and loaded.time == model.time
    assert clone(loaded).fit(X, u=U).n_output_features_ == model.n_output_features_
    again = path.with_name("again")
    save(loaded, again)
    assert again.read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    "observables",
    [
        host.Identity(),
        host.TimeDelay(2, 2),
        Polynomial(3, include_bias=False),
        Polynomial(np.int64(2), interaction_only=True),
        host.RadialBasisFunction("thinplate", 2, np.array([[0.0, 1], [1, 0]])),
        host.RadialBasisFunction("invquad", 2, np.eye(2, dtype=int), 2, 1, False),
        host.RandomFourierFeatures(D=2, random_state=0),
        host.RandomFourierFeatures(False, D=1, random_state=0),
        Polynomial(1) + host.TimeDelay() + Polynomial(2) + Polynomial(3),
        host.Identity() + (POD(1) + host.TimeDelay(1, 1)),
        POD(0.5),
        POD(1, observables=host.TimeDelay() + Polynomial(2)),
    ],
)
def test_each_observable(observables, path):
    assert_same_model(StableKoopman(observables), path)


@pytest.mark.skipif(
    not hasattr(PolynomialFeatures, "n_input_features_"),
    reason="the host's Polynomial needs scikit-learn 1.1",
)
def test_the_host_polynomial_loads_as_ours(path):
    assert_same_model(StableKoopman(host.Polynomial(2)), path)
    assert type(load(path).observables) is Polynomial


@pytest.mark.parametrize("order", [10, 40, 150, 160])
def test_modes_keep_their_order_and_signs_on_several_threads(order, path):
    # The modes decay alike, so rounding decides their order.
    step = expm(0.1 * known_system(order)[0])
    x = np.random.default_rng(0).normal(size=(2 * order, order))
    with threadpool_limits(2, "blas"):
        model = StableLSI().fit(x, x @ step.T)
        loaded = reloaded(model, path)
    assert np.array_equal(loaded.system_.eigenvalues, model.system_.eigenvalues)
    assert np.array_equal(loaded.eigenvectors_, model.eigenvectors_)


def test_pysindy_libraries(path):
    ps = pytest.importorskip("pysindy")
    for library in (
        ps.IdentityLibrary(),
        ps.PolynomialLibrary(3),
        ps.PolynomialLibrary(3, include_interaction=False, include_bias=False),
        ps.PolynomialLibrary(3, interaction_only=True),
        ps.FourierLibrary(2, include_cos=False),
        ps.PolynomialLibrary(2) + ps.FourierLibrary(),
    ):
        assert_same_model(StableKoopman(SINDyObservables(library)), path)
    custom = StableKoopman(SINDyObservables(ps.CustomLibrary([lambda x: x**3])))
    with pytest.raises(TypeError, match=r"CustomLibrary.*custom functions"):
        save(custom.fit(X), path)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (StableLSI(1, decay_rate=np.float32(0.75), max_growth=np.inf), X),
        (StableLSI(1.0, horizon="auto", max_iter=np.int64(3), max_growth=None), X),
        (StableLSI(input_hold="linear", solver="adam", max_iter=2), X),
        (StableLSI(), X * [1j, 1]),
        (StableLSI(), X * [1e-8, 1e8]),
        (StableLSI(), np.c_[X, X, np.ones(100)]),
        (StableLSI(), np.ones_like(X)),
        (StableLSI(), np.zeros_like(X)),
        (LSI(), np.exp(T[:, None] * [1, 0.5])),
    ],
)
def test_each_regressor(model, x, path):
    loaded = reloaded(model.fit(x, u=U, dt=0.1), path)
    assert type(loaded) is type(model) and loaded.report_ == model.report_
    assert loaded.get_params() == model.get_params()
    assert type(loaded.svd_rank) is type(model.svd_rank)
    for name in ("A", "B", "J", "R", "Q", "dt", "decay_rate", "input_hold"):
        assert np.array_equal(
            getattr(loaded.system_, name), getattr(model.system_, name)
        )
    assert loaded.system_.verify() == (type(model) is StableLSI)
    assert np.array_equal(loaded.predict(x, U), model.predict(x, U))


def test_wide_data_makes_a_small_file(path):
    x = X[:9] @ np.random.default_rng(0).normal(size=(2, 5000))
    model = StableKoopman().fit(x)
    assert_allclose(reloaded(model, path).predict(x), model.predict(x))
    assert path.stat().st_size < 2 * model.ur.nbytes


@pytest.mark.parametrize("lifted", [False, True])
def test_names_dates_and_partial_fit_continue(lifted, path):
    pd = pytest.importorskip("pandas")
    dates = pd.date_range("2024-01-01", periods=100, freq="100ms", tz="Asia/Tokyo")
    table = pd.DataFrame(np.c_[X, U], dates, ["θ", '"$array"', "u"])
    model = StableKoopman(host.TimeDelay()) if lifted else StableLSI()
    whole = clone(model).fit(table.iloc[:, :2], u=table["u"])
    loaded = reloaded(model.partial_fit(table.iloc[:40, :2], u=table["u"][:40]), path)
    rest = table.iloc[40:, ::-1]
    loaded.partial_fit(rest, u=rest)
    assert_allclose(loaded.predict(table, table), whole.predict(X, U), atol=1e-6)


@pytest.mark.parametrize("pairs", [False, True])
def test_a_stock_model_loads_as_stable_koopman(pairs, path):
    model = pk.Koopman(host.TimeDelay(), StableLSI())
    loaded = reloaded(model.fit(X[:-1], X[1:]) if pairs else model.fit(X), path)
    assert type(loaded) is StableKoopman
    forecasts = [each.simulate(X[:3], n_steps=9) for each in (loaded, model)]
    assert_allclose(*forecasts, atol=1e-9)
    with pytest.raises(ValueError, match="cannot continue"):
        loaded.partial_fit(X)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("differentiator", pk.differentiation.FiniteDifference()),
        ("random_state", np.random.default_rng(0)),
    ],
)
def test_objects_among_the_options_are_dropped_aloud(name, value, path):
    model = StableLSI(**{name: value}).fit(X)
    with pytest.warns(UserWarning, match=f"{name}=.* loads as None"):
        loaded = reloaded(model, path)
    assert getattr(loaded, name) is None
    assert np.array_equal(loaded.predict(X), model.predict(X))


def test_the_device_need_not_exist(path):
    model = StableLSI(device=torch.device("cpu")).fit(X)
    assert reloaded(model, path).device == "cpu"
    loaded = reloaded(model.set_params(device="cuda:7"), path)
    assert loaded.device == "cuda:7"
    assert np.array_equal(loaded.predict(X), model.predict(X))


class OwnDelay(host.TimeDelay):
    pass


def test_what_cannot_be_saved(path):
    custom = host.CustomObservables([lambda x: x**2])
    for observables in (custom, POD(2, observables=custom), Polynomial() + OwnDelay()):
        with pytest.raises(TypeError, match="custom functions"):
            save(StableKoopman(observables).fit(X), path)
    for model, message in [
        (pk.Koopman(regressor=pk.regression.EDMD()).fit(X), "not EDMD"),
        (pk.KoopmanContinuous(regressor=StableLSI()).fit(X), "not KoopmanContinuous"),
        (path, r"save\(model, path\)"),
    ]:
        with pytest.raises(TypeError, match=message):
            save(model, path)
    for model in (StableLSI(), StableKoopman()):
        with pytest.raises(NotFittedError):
            save(model, path)
    with pytest.raises(ValueError, match=r"would not load.*horizon"):
        save(StableLSI().fit(X).set_params(horizon=0), path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize(
    "step", [(zipfile.ZipFile, "writestr"), (os, "fsync"), (os, "replace")]
)
def test_a_failed_save_leaves_the_earlier_file(monkeypatch, path, step, failure):
    def fail(*args):
        raise failure

    save(StableLSI().fit(X), path)
    before, other = path.read_bytes(), StableLSI(1).fit(X)
    monkeypatch.setattr(*step, fail)
    with pytest.raises(failure):
        save(other, path)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before


def test_paths(tmp_path):
    model, path = StableLSI().fit(X), tmp_path / ("é (copy).v2" + "x" * 230)
    save(model, str(path))
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        save(model, tmp_path / "absent" / "model")
    with pytest.raises(OSError, match="not a regular file"):
        save(model, tmp_path)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent")


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_overwriting_keeps_links_and_permissions(path):
    path.touch(0o600)
    link = path.with_name("latest")
    link.symlink_to(path)
    save(StableLSI(1).fit(X), link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert load(path).svd_rank == 1


@pytest.mark.parametrize("folder", ["v1-pinned", "v1-modern"])
@pytest.mark.parametrize(
    "name", ["stable", "unstable", "identity", "dictionary", "sindy"]
)
def test_files_from_either_stack_still_predict_the_same(folder, name):
    if name == "sindy":
        pytest.importorskip("pysindy")
    expected = json.loads((SAVED / folder / "expected.json").read_text())
    model = load(SAVED / folder / f"{name}.zip")
    predicted = model.predict(expected["x"], expected["u"])
    assert_allclose(predicted, expected["predictions"][name], rtol=1e-8, atol=1e-10)
    assert model.system_.verify() == (name != "unstable")
