"""Files, pickles and programs of release 0.3 give what they gave."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from make_release_3 import NAMES, outputs
from numpy.testing import assert_allclose

from pykoopman_stable import History, load, save

SAVED = Path(__file__).parents[1] / "saved"
# A pickle holds the hosts' objects too, so it belongs to its stack.
STACK = "pinned" if np.__version__.startswith("1.") else "modern"
pytestmark = pytest.mark.filterwarnings("ignore")


def assert_as_released(model, name, stack=STACK):
    expected = json.loads((SAVED / f"release-3-{stack}/expected.json").read_text())
    found = outputs(model, expected["x"], expected["u"])
    assert_allclose(found, expected["outputs"][name], 1e-6, 1e-8, err_msg=name)


def unpickled():
    return pickle.loads((SAVED / f"release-3-{STACK}/models.pickle").read_bytes())


# A pk.Koopman loads as a StableKoopman, whose calls are others.
@pytest.mark.parametrize("name", [name for name in NAMES if name != "host_history"])
@pytest.mark.parametrize("stack", ["pinned", "modern"])
def test_files(name, stack, tmp_path):
    save(model := load(SAVED / f"release-3-{stack}/{name}.zip"), tmp_path / "again")
    for copy in (model, load(tmp_path / "again"), pickle.loads(pickle.dumps(model))):
        assert_as_released(copy, name, stack)


def test_the_file_of_a_host_model_predicts_as_its_pickle():
    x = np.random.default_rng(0).normal(size=(20, 2))
    loaded = load(SAVED / f"release-3-{STACK}/host_history.zip")
    assert_allclose(loaded.predict(x), unpickled()[0]["host_history"].predict(x))


def test_pickles(tmp_path):
    models, forecast, unfitted = unpickled()
    for name, model in models.items():
        assert_as_released(model, name)
        assert_as_released(pickle.loads(pickle.dumps(model)), name)
        if name != "host_history":
            save(model, tmp_path / name)
            assert_as_released(load(tmp_path / name), name)
    expected = json.loads((SAVED / f"release-3-{STACK}/expected.json").read_text())
    assert_allclose(forecast.interval(), expected["interval"])
    assert unfitted.set_params(observables=History()).regressor.horizon == "auto"
