"""Released pickles open, and new ones name nothing that could move."""

import io
import json
import pickle
from pathlib import Path

import make_v2
import make_v3
import make_v4
import numpy as np
import pytest
from interpreter import run_python
from make_pickles import fitted_models, predictions
from numpy.testing import assert_allclose

import pykoopman_stable

# A pickle holds the hosts' objects too, so it belongs to its stack.
STACK = "pinned" if np.__version__.startswith("1.") else "modern"
FOLDER = Path(__file__).parents[1] / "saved" / f"pickles-{STACK}"
pytestmark = pytest.mark.filterwarnings("ignore")


def released():
    expected = json.loads((FOLDER / "expected.json").read_text())
    models = pickle.loads((FOLDER / "models.pickle").read_bytes())
    return models, np.array(expected["x"]), np.array(expected["u"]), expected["outputs"]


def test_released_pickles_predict_the_same():
    models, x, u, expected = released()
    for copies in (models, pickle.loads(pickle.dumps(models))):
        for name, found in predictions(copies, x, u).items():
            assert_allclose(found, expected[name], atol=1e-12, err_msg=name)
    assert "f0(p)" in models["sindy"].get_feature_names()


def test_pickles_of_the_second_release_tell_the_same():
    folder = FOLDER.with_name(f"pickles-v2-{STACK}")
    expected = json.loads((folder / "expected.json").read_text())
    models, forecast = pickle.loads((folder / "models.pickle").read_bytes())
    for name, model in models.items():
        found = make_v2.outputs(model, expected["x"], expected["u"])
        assert_allclose(found, expected["outputs"][name], 1e-6, 1e-9, err_msg=name)
    assert_allclose(forecast.interval(), expected["interval"])
    assert list(forecast.to_pandas().columns) == models["history"].state_names_


@pytest.mark.parametrize("maker", [make_v3, make_v4], ids=["v3", "v4"])
def test_later_pickles_tell_the_same(maker):
    folder = FOLDER.with_name(f"{maker.__name__[-2:]}-{STACK}")
    expected = json.loads((folder / "expected.json").read_text())
    for name, model in pickle.loads((folder / "models.pickle").read_bytes()).items():
        found = maker.outputs(model, expected["x"], expected["u"])
        assert_allclose(found, expected["outputs"][name], 1e-6, 1e-9, err_msg=name)


@pytest.mark.parametrize("name", ["stable", "delays"])
def test_a_released_pickle_can_be_continued_and_saved(name, tmp_path):
    models, x, u, _ = released()
    old, new = models[name], fitted_models()[0][name]
    for model in (old, new):
        model.partial_fit(x, u=u, dt=0.1)
    pykoopman_stable.save(old, tmp_path / "model.zip")
    loaded = pykoopman_stable.load(tmp_path / "model.zip")
    assert_allclose(loaded.predict(x, u), new.predict(x, u), atol=1e-3)


def test_a_released_pickle_opens_before_the_package_is_imported():
    code = "import pickle; pickle.loads(b'cpykoopman_stable.adapters.pod\\nPOD\\n.')(2)"
    assert run_python(code).returncode == 0


def test_new_pickles_name_public_classes_only():
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    newer, x, u = make_v2.fitted_models()
    forecast = newer["history"].forecast(x, u)
    newest = make_v3.fitted_models()[0]
    Spy(io.BytesIO(pickle.dumps([fitted_models()[0], newer, forecast, newest]))).load()
    results = ["model.system.LinearSystem", "model.report.FitReport"]
    public = {f"pykoopman_stable.{name}" for name in pykoopman_stable.__all__ + results}
    ours = {name for name in named if name.startswith("pykoopman_stable")}
    assert len(ours) > 5 and ours <= public
