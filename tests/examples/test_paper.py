"""The paper's experiments, against exact solutions and published figures."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from interpreter import run_python
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.special import j1, y1

EXAMPLES = Path(__file__).parents[2] / "examples" / "paper"

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(EXAMPLES)
    import burgers
    import comparison
    import cylinder
    import flows
    import transport
    import wake
    from lattice_boltzmann import Cylinder, Lattice

COARSE = wake.Tunnel(cells=8, width=10, upstream=6, downstream=10, settling_time=50)

# Peak memory needs a fresh process, and /proc: ru_maxrss starts from the parent's.
TRANSPORT_RUN = """
import sys, numpy, transport
for name, model in transport.main().items():
    numpy.savez(name, A=model.system_.A, W=model.W)
if sys.platform == "linux":
    print(open("/proc/self/status").read())
"""


def assert_figures(folder, prefix, names):
    assert {path.name for path in folder.glob("*.png")} == {
        f"{prefix}-{name}.png" for name in names
    }
    assert all(imread(path).std() > 0 for path in folder.glob("*.png"))


def printed_row(output, label):
    (line,) = [line for line in output.splitlines() if line.startswith(label)]
    return [float(word) for word in line.removeprefix(label).split()]


def travelling_waves(shape, strouhal, n_snapshots=151):
    """A mean and 15 harmonics of falling size: exactly 31 neutral modes."""
    y, x = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    t = 0.2 * np.arange(n_snapshots)[:, None, None]
    phase = 2 * np.pi * (2 * x - strouhal * t)
    return 2 + y + sum(0.6**k * np.cos(k * (phase + y)) for k in range(1, 16))


def save_mat(path, snapshots):
    columns = [snapshot.ravel(order="F") for snapshot in snapshots]
    savemat(path, {"VORTALL": np.column_stack(columns)})
    return str(path)


class TestFlows:
    def test_transport_follows_the_formula(self):
        t, data = flows.transport_data(n_points=7)
        x, y = np.meshgrid(*2 * [np.linspace(-1.5, 1.5, 7)])
        u, v = data[-1].reshape(2, 7, 7)
        assert (len(t), t[0], t[-1]) == (100, 0, 5)
        assert_allclose(u, np.sin(5 * (5 - x)) * np.sin(5 * (5 - y)))
        assert_allclose(v, np.cos(5 * (5 - x)) * np.cos(5 * (5 - y)))

    def test_burgers_carries_a_viscous_shock(self):
        t, z = np.linspace(0, 0.2, 5), np.linspace(0, 1, 1000)
        exact = 1 - 2 * np.tanh((z - 0.4 - t[:, None]) / 0.05)
        assert_allclose(flows.solve_burgers(exact[0], t, 0.05), exact, atol=1e-3)

    def test_burgers_has_insulated_ends(self):
        # So weak a wave obeys the heat equation.
        t, z = np.linspace(0, 1, 5), np.linspace(0, 1, 200)
        exact = 1e-4 * np.cos(np.pi * z) * np.exp(-0.05 * np.pi**2 * t[:, None])
        assert_allclose(flows.solve_burgers(exact[0], t, 0.05), exact, atol=2e-8)

    def test_burgers_split_is_the_papers(self):
        t, train_runs, test_runs = flows.burgers_data(n_points=100)
        z = np.linspace(0, 1, 100)
        train = [1, 1.25, 1.5, 2, 2.25, 2.5, 3, 3.25, 3.5, 4, 4.25, 4.5, 4.75, 5]
        assert (len(t), t[0], t[-1]) == (500, 0, 1)
        for runs, frequencies in [(train_runs, train), (test_runs, [1.75, 2.75, 3.75])]:
            for run, f in zip(runs, frequencies, strict=True):
                assert run.shape == (500, 100)
                assert_allclose(run[0], 1 - np.sin(2 * np.pi * f * z), atol=1e-12)


class TestLatticeBoltzmann:
    def test_taylor_green_vortices_drift_and_decay(self):
        k, viscosity, drift = 2 * np.pi / 64, 0.02, np.array([0.03, -0.01])
        y, x = np.indices((64, 64))

        def exact(t):
            a, b = k * (x - drift[0] * t), k * (y - drift[1] * t)
            size = 0.005 * np.exp(-2 * viscosity * k**2 * t)
            swirl = size * np.array([np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)])
            return swirl + drift[:, None, None], 2 * k * size * np.sin(a) * np.sin(b)

        lattice = Lattice(exact(0)[0], viscosity)
        lattice.advance(2000)
        velocity, vorticity = exact(2000)
        assert_allclose(lattice.velocity, velocity, atol=3e-5)
        assert_allclose(lattice.vorticity, vorticity, atol=0.01 * vorticity.max())

    @pytest.mark.parametrize("radius", [7.7, 8.0, 8.3])
    def test_wall_is_placed_between_cells(self, radius):
        # A Bessel profile that vanishes on the wall decays without changing shape.
        k, viscosity, n_steps = 0.1, 0.05, 600
        y, x = np.indices((128, 128)) - 63.5
        r = np.hypot(x, y)
        profile = j1(k * r) * y1(k * radius) - y1(k * r) * j1(k * radius)
        initial = 0.01 * profile * (r > radius) * (r < 62) * np.array([-y, x]) / r
        lattice = Lattice(
            initial, viscosity, Cylinder(r.shape, (63.5,) * 2, 2 * radius)
        )
        lattice.advance(n_steps)
        exact = (initial * np.exp(-viscosity * k**2 * n_steps))[:, r < 14]
        assert_allclose(lattice.velocity[:, r < 14], exact, atol=0.015 * exact.max())

    def test_divergence_is_an_error(self):
        velocity = np.random.default_rng(0).normal(size=(2, 8, 8))
        with pytest.raises(FloatingPointError, match="diverged"):
            Lattice(velocity, 1e-4).advance(200)


class TestWake:
    def test_coarse_wake_sheds_at_the_known_frequency(self):
        snapshots = wake.compute_wake(COARSE)
        assert 0.16 < wake.strouhal_number(snapshots) < 0.17 / 0.9
        # Shed vortices cross the centre line, where a steady wake has no vorticity.
        assert snapshots[:, 16].std(axis=0).max() > 0.5

    @pytest.mark.parametrize("strouhal", [0.149, 0.1643, 0.182])
    def test_strouhal_number_is_finer_than_a_fourier_bin(self, strouhal):
        measured = wake.strouhal_number(travelling_waves((5, 60), strouhal))
        assert measured == pytest.approx(strouhal, abs=3e-4)

    def test_mat_file_is_read_in_matlab_order(self, tmp_path):
        snapshots = np.random.default_rng(0).normal(size=(2, 199, 449))
        save_mat(tmp_path / "wake.mat", snapshots)
        assert_array_equal(wake.read_wake(tmp_path / "wake.mat"), snapshots)

    @pytest.mark.parametrize(
        ("content", "message"),
        [
            (None, "No such file"),
            (b"", "not a MATLAB file"),
            (b"some text " * 50, "not a MATLAB file"),
            ({"UALL": np.ones((3, 2))}, "no variable VORTALL"),
            ({"VORTALL": np.ones((3, 2))}, "(3, 2); expected (89351, n_snapshots)"),
            ({"VORTALL": np.full((89351, 2), np.nan)}, "not finite"),
            ({"VORTALL": np.ones((89351, 2))}, "has 2 snapshots"),
        ],
    )
    def test_bad_file_is_explained(self, tmp_path, capsys, content, message):
        path = tmp_path / "wake.mat"
        if isinstance(content, bytes):
            path.write_bytes(content)
        elif content:
            savemat(path, content)
        with pytest.raises(SystemExit):
            cylinder.main([str(path), "--output", str(tmp_path)])
        assert message in capsys.readouterr().err


class TestCache:
    @pytest.fixture
    def computed(self, monkeypatch):
        """Replace the solver, and list the tunnels that it is asked for."""
        calls = []

        def compute(tunnel):
            calls.append(tunnel)
            return np.full(tunnel.shape, tunnel.reynolds)

        monkeypatch.setattr(wake, "compute_wake", compute)
        return calls

    def test_each_tunnel_is_computed_once(self, tmp_path, computed):
        tunnels = [wake.Tunnel(reynolds, cells=2) for reynolds in (80.0, 100.0)]
        for tunnel in 2 * tunnels:
            assert (wake.cached_wake(tunnel, tmp_path) == tunnel.reynolds).all()
        assert computed == tunnels

    @pytest.mark.parametrize("size", [0, 1000])
    def test_damaged_file_is_replaced(self, tmp_path, computed, size):
        wake.cached_wake(COARSE, tmp_path)
        (path,) = tmp_path.iterdir()
        os.truncate(path, size)
        with pytest.warns(UserWarning, match="damaged"):
            wake.cached_wake(COARSE, tmp_path)
        assert np.load(path).shape == (151, 32, 72)

    def test_failed_write_leaves_nothing(self, tmp_path, computed, monkeypatch):
        def save_half(path, _):
            path.write_bytes(b"half")
            raise OSError("disk full")

        monkeypatch.setattr(np, "save", save_half)
        with pytest.raises(OSError, match="disk full"):
            wake.cached_wake(COARSE, tmp_path)
        assert not list(tmp_path.iterdir())


class TestExperiments:
    def test_transport_at_full_size_in_under_2_gb(self, tmp_path):
        result = run_python(TRANSPORT_RUN, cwd=tmp_path, folders=[EXAMPLES])
        assert result.returncode == 0, result.stderr
        for name in ("sLSI", "LSI"):
            with np.load(tmp_path / f"{name}.npz") as model:
                assert model["W"].shape == (80_000, 3)
                eigenvalues = sorted(np.linalg.eigvals(model["A"]), key=np.imag)
            assert_allclose(eigenvalues, [-10j, 0, 10j], rtol=0, atol=1e-6)
            assert name == "LSI" or np.real(eigenvalues).max() <= 0
        assert max(printed_row(result.stdout, "simulation error")) < 1e-5
        assert_figures(tmp_path / "figures", "transport", ["speed", "modes", "spectra"])
        if sys.platform == "linux":
            assert 1024 * int(result.stdout.split("VmHWM:")[1].split()[0]) < 2e9

    def test_published_recipe_is_stable_when_cut_short(self, tmp_path, monkeypatch):
        monkeypatch.setattr(transport, "N_POINTS", 20)
        argv = ["--published", "--max-iter", "20", "--output", str(tmp_path)]
        models = transport.main(argv)
        for model in models.values():
            assert (model.regressor.integrator, model.regressor.solver) == (
                "rk4",
                "adam",
            )
            assert model.report_.n_iter == 20
        assert np.linalg.eigvals(models["sLSI"].system_.A).real.max() <= 0
        assert_figures(tmp_path, "transport-published", ["speed", "modes", "spectra"])

    def test_burgers_matches_least_squares_and_is_stable(self, tmp_path, capsys):
        models = burgers.main(["--output", str(tmp_path)])
        assert np.linalg.eigvals(models["sLSI"].system_.A).real.max() <= 0
        assert (np.linalg.eigvals(models["LSI"].system_.A).real > 0).sum() == 1
        output = capsys.readouterr().out
        # The errors of plain least squares on 21 modes, computed with numpy alone.
        for f, reference in [(1.75, 0.043), (2.75, 0.030), (3.75, 0.016)]:
            stable, free = printed_row(output, f"test error, f = {f}")
            assert 0 < stable < 1.05 * reference
            assert free == pytest.approx(reference, rel=0.05)
        assert_figures(tmp_path, "burgers", ["spectra", "errors", "space-time"])

    def test_cylinder_from_a_mat_file(self, tmp_path, monkeypatch):
        monkeypatch.setattr(wake, "MAT_GRID", (9, 70))
        snapshots = travelling_waves((9, 70), strouhal=0.163)
        path = save_mat(tmp_path / "wake.mat", snapshots)
        model = cylinder.main([path, "--output", str(tmp_path)])["sLSI"]
        assert model.system_.eigenvalues.real.max() <= 0

        x0, t = snapshots[0].ravel(), 0.2 * np.arange(151)
        eigenvalues, modes = comparison.dominant_modes(model, x0, t, count=4)
        assert_allclose(eigenvalues, 2j * np.pi * 0.163 * np.arange(4), atol=1e-6)
        assert_allclose(modes[0], np.repeat(np.linspace(2, 3, 9), 70), atol=1e-5)
        assert_figures(tmp_path, "cylinder", ["vorticity", "modes", "spectra"])

    def test_cylinder_warns_of_a_wrong_frequency(self, tmp_path, monkeypatch):
        snapshots = travelling_waves((5, 60), strouhal=0.19)
        monkeypatch.setattr(wake, "compute_wake", lambda _: snapshots)
        options = cylinder.make_parser().parse_args(["--cache", str(tmp_path)])
        with pytest.warns(UserWarning, match=r"Strouhal number 0\.1[89]"):
            cylinder.load_snapshots(options)
        assert len(list(tmp_path.glob("*.npy"))) == 1
