"""The choice among the linear model, a flow and maps, and what a fit reports of it."""

import numpy as np
import pytest
from flow_cases import FLOWS, flow_case
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from scipy.integrate import odeint
from scipy.signal import lfilter

from pykoopman_stable import DiagnosisWarning, Kernel, Polynomial, StableKoopman

PENDULUM = flow_case(FLOWS["pendulum"]._replace(n_runs=7, n_rows=50), 0.02)


def kernel(**options):
    return StableKoopman(Kernel(n_features=20), **options)


def findings(model):
    return dict(model.report_.findings)


@pytest.mark.parametrize("relift", ["auto", "map"])
def test_the_order_of_runs_and_columns_changes_nothing(relift):
    x, start = PENDULUM.x, PENDULUM.test_x[0, 0]
    first = kernel(relift=relift).fit(x, dt=0.1)
    second = kernel(relift=relift).fit(x[[3, 0, 6, 2, 5, 1, 4], :, ::-1], dt=0.1)
    errors = [dict(model.report_.relift_candidates) for model in (first, second)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
    found = second.simulate(start[::-1], n_steps=49)[:, ::-1]
    assert_allclose(found, first.simulate(start, n_steps=49), atol=1e-4)


def test_the_mode_table_still_starts_at_the_users_first_row():
    model = kernel(relift=False, quiet=True).fit(PENDULUM.x, dt=0.1)
    assert_allclose(
        model.mode_table().amplitude, model.mode_table(PENDULUM.x[0, :1]).amplitude
    )


def test_a_map_is_chosen_where_no_flow_exists():
    x = [0.3]
    for _ in range(300):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    model = StableKoopman(Kernel(n_features=8), quiet=True).fit(x)
    assert model.report_.dynamics == "map"
    assert_allclose(model.simulate(x[0], n_steps=5)[:, 0], x[1:6], atol=1e-3)


def test_a_chaotic_signal_keeps_its_map():
    def lorenz(x, _):
        return 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]

    z = odeint(lorenz, [2, 5, 20], np.arange(1300) * 0.03, rtol=1e-9)[:, [2]]
    model = StableKoopman(Kernel(TimeDelay(1, 3), 80), quiet=True).fit(z[:1000])
    assert model.report_.dynamics == "map" and model.score(z[1000:], n_steps=15) > 0.99
    name, error = model.report_.relift_candidates[-1]
    assert name.startswith("flow (dropped: cannot work with delays") and error == np.inf


def test_an_exact_linear_model_stays_linear():
    u = np.random.default_rng(0).normal(size=200)
    model = StableKoopman(Kernel(n_features=3)).fit(
        lfilter([0, 0.3], [1, -0.8], u), u=u
    )
    assert (model.report_.dynamics, model.report_.relifted) == ("linear", False)
    assert [name for name, _ in model.report_.relift_candidates][:2] == [
        "linear",
        "flow",
    ]


def test_a_record_too_short_to_validate_stays_linear_and_says_why():
    report = StableKoopman(Kernel(), quiet=True).fit(PENDULUM.x[0, :9]).report_
    assert report.dynamics == "linear"
    assert report.relift_candidates[0][0] == "flow (dropped: too few rows to validate)"


def test_each_candidate_that_was_tried_is_listed():
    report = kernel(relift="map").fit(PENDULUM.x, dt=0.1).report_
    names = [name.partition(" (")[0] for name, _ in report.relift_candidates]
    assert names == ["linear", "one step, smoother", "one step", "12 steps", "96 steps"]
    assert sum("dropped: behind" in name for name, _ in report.relift_candidates) == 2
    assert "one step" in repr(report) and report.dynamics == "map"


def test_a_forced_law_that_is_worse_than_the_linear_model_warns():
    # No flow of one state can change its sign at each step.
    u = np.random.default_rng(0).normal(size=300)
    model = StableKoopman(Polynomial(1), relift="flow")
    with pytest.warns(DiagnosisWarning, match="times the error of the linear model"):
        model.fit(lfilter([0, 0.3], [1, 0.8], u), u=u)
    assert "relift" in findings(model)


def test_runs_that_escape_do_not_spoil_the_others():
    def rate(x, _):
        return x[1], 0.6 - np.sin(x[0]) - 0.15 * x[1]

    t, starts = np.arange(80) / 2, np.random.default_rng(0).uniform(-1, 2, (16, 2))
    runs = np.array([odeint(rate, start, t, rtol=1e-9) for start in starts])
    escapes = runs[:, -1, 0] > 10
    with pytest.warns(DiagnosisWarning, match=rf"x\[{escapes.argmax()}\] from row"):
        model = kernel().fit(runs, dt=0.5)
    assert 4 < escapes.sum() < 12
    assert_allclose(model.simulate([0, 0], t=t), odeint(rate, [0, 0], t), atol=0.02)


@pytest.mark.parametrize("turn", [2 * np.pi, 360, 4096])
def test_a_wrapped_angle_is_named_and_the_remedy_works(turn):
    x = PENDULUM.x * [turn / (2 * np.pi), 1]
    x[..., 0] %= turn
    with pytest.warns(
        DiagnosisWarning, match="column 0 jumps.*wrapped angle"
    ) as caught:
        kernel().fit(x, dt=0.1)
    assert "Use StableKoopman(Kernel())" not in str(caught[-1].message)
    x[..., 0] = np.unwrap((x[..., 0] + turn / 2) % turn, period=turn)
    model = kernel().fit(x, dt=0.1)
    assert not findings(model) and model.score(x, n_steps=20) > 0.99


@pytest.mark.parametrize(
    "name", ["square wave", "white noise", "relaxation", "chaotic map", "fast sine"]
)
def test_jumps_of_other_kinds_are_no_angles(name):
    rng, t = np.random.default_rng(0), np.arange(300.0)

    def relaxation(x, _):
        return 30 * (x[0] - x[0] ** 3 / 3 - x[1]), x[0] / 30

    x = {
        "square wave": np.pi * np.sign(np.sin(t / 5 + 0.1)) + rng.normal(0, 0.01, 300),
        "white noise": rng.uniform(-np.pi, np.pi, 300),
        "relaxation": odeint(relaxation, [2, 0], t)[:, 0],
        "chaotic map": np.cos(np.pi * (1.9**t % 1)),
        "fast sine": np.sin(1.3 * t),
    }[name]
    model = StableKoopman(Polynomial(1), quiet=True, relift="map").fit(x)
    assert "angle" not in findings(model)


def test_a_marker_at_uneven_times_is_named_at_its_own_row():
    t = np.sort(np.random.default_rng(0).uniform(0, 20, 150))
    x = np.c_[np.cos(t), np.sin(t)] * np.exp(-t / 20)[:, None]
    x[90, 1] = -9999
    assert "row 90 of x" in findings(kernel(quiet=True).fit(x, t=t))["rows"]


def test_fast_stretches_that_the_law_explains_are_not_called_wild():
    def rate(x, _):
        return x[1], 10 * (1 - x[0] ** 2) * x[1] - x[0]

    x = odeint(rate, [2, 0], np.arange(900) / 10)
    assert "rows" in findings(StableKoopman(quiet=True).fit(x))
    assert "rows" not in findings(StableKoopman(quiet=True, relift="flow").fit(x))
    x[150, 0] = 500
    assert "row 150" in findings(StableKoopman(quiet=True, relift="map").fit(x))["rows"]
