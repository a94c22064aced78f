import io

import matplotlib.pyplot as plt
import numpy as np
import pykoopman as pk
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError
from truth import known_run, known_system

from pykoopman_stable import (
    LSI,
    Polynomial,
    StableKoopman,
    StableLSI,
    plot_energy,
    plot_forecast,
    plot_loss,
    plot_modes,
    plot_spectrum,
)

pytestmark = pytest.mark.filterwarnings("ignore:Stability costs")

DT = 0.05
T = np.arange(120) * DT
A, B = known_system(3, 1)
X = known_run(A, B[:, :0], T)[0]
FORCED, U = known_run(A, B, T)
GROWING = known_run(*known_system(2, damping=-0.3), T)[0]
PLOTS = {
    "spectrum": lambda model, **kw: plot_spectrum(model, **kw),
    "forecast": lambda model, **kw: plot_forecast(model, X, **kw),
    "modes": lambda model, **kw: plot_modes(model, **kw),
    "energy": lambda model, **kw: plot_energy(model, X, **kw),
    "loss": lambda model, **kw: plot_loss(model, **kw),
}
WRAPPERS = {
    "regressor": StableLSI,
    "StableKoopman": StableKoopman,
    "stock": lambda: pk.Koopman(regressor=StableLSI()),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(params=WRAPPERS)
def unfitted(request):
    return WRAPPERS[request.param]()


def points(line):
    return np.sort_complex(line.get_xydata().round(7) @ [1, 1j])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def edmd(x, observables=None):
    return pk.Koopman(observables, pk.regression.EDMD()).fit(x, dt=DT)


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axes_and_touches_nothing_else(name, unfitted, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    with pytest.raises(NotFittedError):
        PLOTS[name](unfitted)
    model = unfitted.fit(X[:-1], X[1:], dt=DT)
    ax, settings = Figure().subplots(), dict(plt.rcParams)
    assert PLOTS[name](model, ax=ax) is ax
    assert ax.lines
    assert not plt.get_fignums()
    assert dict(plt.rcParams) == settings
    assert PLOTS[name](model).figure is plt.gcf()


@pytest.mark.parametrize("bare", [False, True])
def test_spectrum_in_both_planes_with_a_comparison(bare):
    ours, host = StableLSI(decay_rate=0.1).fit(GROWING, dt=DT), edmd(GROWING)
    host = host.regressor if bare else host
    truth = np.sort_complex(np.linalg.eigvals(known_system(2, damping=-0.3)[0]))
    ax = plot_spectrum(ours, host)
    assert points(ax.lines[0]).real.max() <= -0.1
    np.testing.assert_allclose(points(ax.lines[1]), truth, atol=1e-6)
    assert [line.get_xdata()[0] for line in ax.lines[2:]] == [0, -0.1]
    assert legend(ax)[:2] == ["StableLSI", "EDMD (2 unstable)"]
    ax = plot_spectrum(ours, host, plane="discrete")
    np.testing.assert_allclose(points(ax.lines[1]), np.exp(truth * DT), atol=1e-6)
    np.testing.assert_allclose(abs(points(ax.lines[2])), 1, atol=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_discrete_eigenvalue_of_zero_is_drawn_at_the_origin():
    host = pk.regression.EDMD().fit(np.eye(2), np.diag([0.5, 0.0]))
    ax = plot_spectrum(host, plane="discrete")
    np.testing.assert_allclose(points(ax.lines[0]), [0, 0.5])


def test_forecast_follows_the_true_system_with_inputs(unfitted):
    model = unfitted.fit(FORCED, u=U, dt=DT)
    x, u = known_run(A, B, T, seed=5)
    ax = plot_forecast(model, x, u, columns=[2])
    for line in ax.lines:
        np.testing.assert_allclose(line.get_xydata().T, [T, x[:, 2]], atol=1e-7)
    assert legend(ax) == ["x2", "data", "StableLSI"]


@pytest.mark.parametrize(
    "regressor", [pk.regression.EDMDc(), pk.regression.DMDc(svd_output_rank=3)]
)
def test_forecast_of_the_hosts_regressors(regressor):
    model = pk.Koopman(regressor=regressor).fit(FORCED, u=U, dt=DT)
    line = plot_forecast(model, FORCED, U).lines[1]
    np.testing.assert_allclose(line.get_ydata(), FORCED[:, 0], atol=1e-7)
    with pytest.raises(ValueError, match=r"only takes steps of dt=0\.05"):
        plot_forecast(model, FORCED, U, t=2 * T)


def test_forecast_aligns_delays_and_inputs():
    x, u = FORCED[:, :2], U
    model = StableKoopman(pk.observables.TimeDelay(1, 2)).fit(x, u=u, dt=DT)
    line = plot_forecast(model, x, u).lines[1]
    np.testing.assert_allclose(line.get_xdata(), T[2:])
    expected = model.simulate(x[:3], u[2:], n_steps=len(T) - 3)[:, 0]
    np.testing.assert_allclose(line.get_ydata(), [x[2, 0], *expected], atol=1e-8)


def test_forecast_at_uneven_times_across_a_gap():
    t = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.2, 50))
    x = known_run(A, B[:, :0], t)[0]
    holed = np.where(np.arange(50)[:, None] == 20, np.nan, x)
    model = StableLSI().fit(X, dt=DT)
    line = plot_forecast(model, holed, t=t).lines[1]
    np.testing.assert_allclose(line.get_ydata(), x[:, 0], atol=1e-7)
    energy = plot_energy(model, holed, t=t).lines[0].get_ydata()
    assert list(np.flatnonzero(np.isnan(energy))) == [20]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_overflowing_forecast_leaves_the_data_readable():
    host = edmd(3.0 ** np.arange(8)[:, None])
    ax = plot_forecast(host, np.cos(np.arange(2000) / 50))
    ax.figure.savefig(io.BytesIO())
    assert -4 < ax.get_ylim()[0] < -1
    assert 1 < ax.get_ylim()[1] < 4


def test_modes_are_the_slowest_eigenvectors():
    shapes = np.random.default_rng(0).normal(size=(30, 3))
    x = np.column_stack([np.cos(2 * T), np.sin(2 * T), np.exp(-T)]) @ shapes.T
    ax = plot_modes(StableLSI().fit(x * np.exp(-T / 2)[:, None], dt=DT))
    assert legend(ax) == [r"$\lambda$ = -0.5 ± 2i", r"$\lambda$ = -1.5"]
    real, imaginary, last = (line.get_ydata() for line in ax.lines)
    for drawn, true in [
        (real + 1j * imaginary, shapes[:, 0] - 1j * shapes[:, 1]),
        (last, shapes[:, 2]),
    ]:
        np.testing.assert_allclose(drawn, true / true[abs(true).argmax()], atol=1e-6)


def test_modes_that_miss_the_measured_states_are_skipped():
    x = np.linspace(-1, 1, 9)[:, None]
    model = StableKoopman(Polynomial(2)).fit(x, x * np.exp(-0.5))
    assert legend(plot_modes(model)) == [r"$\lambda$ = -0.5"]


def test_energy_is_the_quadratic_form_and_the_free_response_never_rises(unfitted):
    model = unfitted.fit(FORCED, u=U, dt=DT)
    Q = StableLSI().fit(FORCED, u=U, dt=DT).system_.Q
    data, free = (line.get_ydata() for line in plot_energy(model, FORCED).lines)
    np.testing.assert_allclose(data, ((FORCED @ Q) * FORCED).sum(axis=1) / 2)
    assert free[0] == pytest.approx(data[0])
    assert np.diff(free).max() < 0 < np.diff(data).max()


def test_loss_ends_at_that_of_the_model_above_least_squares():
    model = StableLSI().fit(GROWING, dt=DT)
    history, floor = (line.get_ydata() for line in plot_loss(model).lines)
    residual = model.predict(GROWING[:-1]) - GROWING[1:]
    assert history[-1] == pytest.approx((residual**2).sum(axis=1).mean())
    assert floor[0] < 1e-20


@pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")
def test_complex_models():
    A, B = known_system(2, dtype=complex)
    x = known_run(A, B, T)[0]
    model = StableLSI().fit(x, dt=DT)
    line = plot_forecast(model, x).lines[1]
    np.testing.assert_allclose(line.get_ydata(), x[:, 0].real, atol=1e-7)
    assert len(legend(plot_modes(model))) == 2
    assert np.diff(plot_energy(model, x).lines[0].get_ydata()).max() < 0


def test_column_names_survive_and_are_matched():
    pd = pytest.importorskip("pandas")
    names = ["_angle", r"$\nonsense{$", "cost in $"]
    index = pd.date_range("2020-01-01", periods=len(T), freq="50ms")
    table = pd.DataFrame(X, index=index, columns=names)
    model = StableKoopman().fit(table)
    forecast, modes = plot_forecast(model, table[names[::-1]]), plot_modes(model)
    np.testing.assert_allclose(
        forecast.lines[1].get_xydata().T, [T, X[:, 0]], atol=1e-7
    )
    assert forecast.get_xlabel() == "time (s)"
    plain = plot_forecast(StableLSI().fit(X, dt=DT), table, columns=names)
    for ax in (forecast, modes, plain):
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(picture := io.StringIO(), format="svg")
        assert all(f">{name}</text>" in picture.getvalue() for name in names)


def test_bad_input_is_named_before_a_figure_opens():
    model, forced = StableLSI().fit(X, dt=DT), StableLSI().fit(FORCED, u=U, dt=DT)
    unstable = LSI().fit(GROWING, dt=DT)
    for call, error, cause in [
        (lambda: plot_spectrum(A), TypeError, "not ndarray"),
        (lambda: plot_spectrum(model, plane="z"), ValueError, "plane must be"),
        (lambda: plot_forecast(model, X[:, :2]), ValueError, "expects 3 columns"),
        (lambda: plot_forecast(model, [X, X]), ValueError, "one run"),
        (lambda: plot_forecast(model, X[:1]), ValueError, "needs 2"),
        (lambda: plot_forecast(model, X, t=T[1:]), ValueError, "120 rows.*119"),
        (lambda: plot_forecast(model, X, columns="v"), ValueError, "no column 'v'"),
        (lambda: plot_forecast(forced, X), ValueError, "u is required"),
        (lambda: plot_modes(model, 0), ValueError, "n_modes must be"),
        (lambda: plot_energy(unstable, GROWING), ValueError, "not certified"),
        (lambda: plot_energy(edmd(X), X), TypeError, "EDMD has no Lyapunov"),
        (lambda: plot_loss(edmd(X)), TypeError, "EDMD has no loss history"),
    ]:
        with pytest.raises(error, match=cause):
            call()
    assert not plt.get_fignums()
