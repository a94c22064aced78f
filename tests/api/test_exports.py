"""python-control, scipy and notebook summaries."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pykoopman.observables import Identity, RandomFourierFeatures, TimeDelay
from scipy import signal
from truth import known_run, known_system

from pykoopman_stable import POD, Polynomial, StableKoopman, StableLSI

T = np.arange(80) * 0.1
A, B = known_system(4, 2)
X, U = known_run(A, B, T)
pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")


@pytest.fixture
def control():
    return pytest.importorskip("control")


@pytest.mark.parametrize("hold", ["zoh", "linear"])
@pytest.mark.parametrize(
    "observables",
    [
        Identity(),
        TimeDelay(1, 1),
        Polynomial(2),
        POD(1),
        Identity() + RandomFourierFeatures(False, D=1, random_state=0),
    ],
)
def test_forced_responses_equal_simulate(control, observables, hold):
    x = X[:, :2]
    model = StableKoopman(observables, StableLSI(input_hold=hold)).fit(x, u=U, dt=0.1)
    history = x[: observables.n_consumed_samples + 1]
    ours, start = model.simulate(history, U, t=T), model.phi(history.T)[:, 0]
    exported = model.to_control()
    assert exported.isctime(strict=True) and exported.noutputs == 2
    # python-control joins the inputs of a continuous system by straight lines.
    exported = exported if hold == "linear" else exported.sample(0.1, "zoh")
    response = control.forced_response(exported, T, U.T, start)
    assert_allclose(response.outputs.T, ours, atol=1e-8)
    outputs = signal.lsim(model.to_scipy(), U, T, start, interp=hold == "linear")[1]
    assert_allclose(outputs, ours, atol=1e-8)


def test_a_regressor_exports_its_own_matrices(control):
    model = StableLSI().fit(X, u=U, dt=0.1)
    for exported in (model.to_control(), model.to_scipy()):
        assert_allclose(np.c_[exported.A, exported.B], np.c_[A, B], atol=1e-8)
        assert np.array_equal(exported.C, np.eye(4)) and not exported.D.any()


@pytest.mark.parametrize("order", [1, 4])
def test_a_model_without_inputs(control, order):
    x, _ = known_run(*known_system(order), T)
    model = StableKoopman().fit(x, dt=0.1)
    response = control.initial_response(model.to_control(), T, x[0], squeeze=False)
    assert_allclose(response.outputs.reshape(order, -1).T, x, atol=1e-8)


def test_names_reach_python_control(control):
    pd = pytest.importorskip("pandas")
    x = pd.DataFrame(X, columns=["p", "q", "temp. 1", "s"])
    exported = (
        StableKoopman().fit(x, u=pd.DataFrame(U, columns=["f", "g"])).to_control()
    )
    assert exported.output_labels == exported.state_labels == ["p", "q", "temp_ 1", "s"]
    assert exported.input_labels == ["f", "g"]


def test_a_complex_model_exports_to_scipy_only(control):
    model = StableLSI().fit(np.exp((2j - 1) * T), dt=0.1)
    assert_allclose(model.to_scipy().A, [[2j - 1]])
    with pytest.raises(ValueError, match="to_scipy"):
        model.to_control()


def test_a_missing_library_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match="pip install control"):
        StableKoopman().fit(X, u=U).to_control()


def test_notebook_summaries_escape_names():
    pd = pytest.importorskip("pandas")
    x = pd.DataFrame(X, columns=["<script>", "a & b", "c", "d"])
    model = StableKoopman().fit(x, u=pd.DataFrame(U, columns=["<img>", "g"]))
    page = model._repr_mimebundle_()["text/html"]
    assert "&lt;script&gt;" in page and "a &amp; b" in page and "&lt;img&gt;" in page
    assert "<script>" not in page and "<img>" not in page
    for part in (model, model.regressor, model.report_):
        assert f"{model.report_.loss:.4g}" in part._repr_html_()
    unfitted = StableLSI(device="<i>")._repr_mimebundle_()["text/html"]
    assert "&lt;i&gt;" in unfitted and ">no<" in unfitted
    assert ">no<" in StableKoopman()._repr_html_()
