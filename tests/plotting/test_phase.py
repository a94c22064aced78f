"""``plot_phase``, against the equilibria of known systems."""

import numpy as np
import pandas as pd
import pytest
from flow_cases import FLOWS, flow_case
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from scipy.linalg import expm

from pykoopman_stable import Polynomial, StableKoopman, StableLSI, plot_phase

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DUFFING = flow_case(FLOWS["Duffing"]._replace(n_runs=8, n_rows=40))


def draw(model, *arguments, **options):
    """The axes, and the points that each entry of the legend marks."""
    ax = plot_phase(model, *arguments, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    marked = [line for line in ax.lines if line.get_color() == "C3"]
    kinds = [label for label in labels if label not in ("data", "region of the law")]
    return ax, {k: line.get_xydata() for k, line in zip(kinds, marked, strict=True)}


@pytest.mark.parametrize("relift", ["flow", "map"])
def test_the_wells_and_the_saddle_of_duffing(relift):
    runs = [pd.DataFrame(run, columns=["x", "$v"]) for run in DUFFING.x]
    model = StableKoopman(Polynomial(3), relift=relift).fit(runs, dt=0.1)
    ax, points = draw(model, runs, columns=("$v", "x"))
    assert_allclose(points["stable"], [[0, -1], [0, 1]], atol=0.01)
    assert_allclose(points["saddle"], [[0, 0]], atol=0.01)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$v", "x") and ax.collections
    assert ax.get_ylim()[1] > DUFFING.x[..., 0].max()


def test_the_input_moves_an_unstable_focus():
    case = flow_case(FLOWS["forced Van der Pol"]._replace(n_runs=8, n_rows=40))
    model = StableKoopman(relift="flow").fit(case.x, u=case.u, dt=case.dt)
    ax, points = draw(model, u=[0.2])
    assert_allclose(points["unstable"], [[0.25, 0]], atol=1e-3)
    assert ax.get_title() == "u0 = 0.2"
    assert draw(model, case.x, case.u)[0].get_title() == f"u0 = {case.u.mean():.3g}"


def test_one_state_is_drawn_against_its_rate():
    x = 1 / (1 + 20 * np.exp(-np.arange(40) / 4))
    ax, points = draw(StableKoopman(relift="flow").fit(x, dt=0.25), x)
    assert_allclose(
        [points["unstable"], points["stable"]], [[[0, 0]], [[1, 0]]], atol=1e-3
    )
    assert ax.get_ylabel() == "rate of x0"


def test_a_linear_regressor_of_three_states():
    A = np.array([[-0.1, 1, 0], [-1, -0.1, 0], [0, 1, -0.5]])
    x = np.array([expm(A * t) @ [1, 0, 1] for t in np.arange(50) / 5])
    for data in (x, None):
        ax, points = draw(StableLSI().fit(x, dt=0.2), data, columns=(0, 2))
        assert_allclose(points["stable"], [[0, 0]], atol=1e-8)
        assert "other states" in ax.get_title()


def test_what_has_no_portrait_is_refused():
    with pytest.raises(ValueError, match="earlier row"):
        plot_phase(StableKoopman(TimeDelay(1, 1)).fit(DUFFING.x))
    with pytest.raises(ValueError, match="two different states"):
        plot_phase(StableKoopman().fit(DUFFING.x), columns=(1, 1))
    with pytest.raises(ValueError, match="real states"):
        plot_phase(StableKoopman().fit(DUFFING.x + 1j * DUFFING.x[..., ::-1]))
