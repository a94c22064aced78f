"""Run the notebooks and keep their outputs, then draw the manual's pictures.

Run ``python examples/render.py`` with the test extra installed, or name some notebooks.
"""

import base64
import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pykoopman as pk
from nbclient import NotebookClient
from PIL import Image
from scipy.integrate import odeint

from pykoopman_stable import Polynomial, StableKoopman

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
# Each tutorial, and which of its figures the manual shows.
TUTORIALS = {
    "nonlinear_control": 2,
    "mauna_loa": 1,
    "plant_log": 1,
    "parametric_transport": 0,
}
# Warnings would show this machine's paths, and the host's import has one of its own.
PREAMBLE = """
import warnings
warnings.formatwarning = lambda text, kind, *_, **__: f"{kind.__name__}: {text}\\n"
warnings.filterwarnings("ignore", "pkg_resources")
%config InlineBackend.rc = {"figure.dpi": 80}
%matplotlib inline
"""


def van_der_pol(start: np.ndarray, t: np.ndarray) -> np.ndarray:
    return odeint(lambda x, _: (x[1], (1 - x[0] ** 2) * x[1] - x[0]), start, t)


def headline() -> plt.Figure:
    """Three forecasts with the same monomials, from inside and outside the data."""
    rng, t = np.random.default_rng(0), np.arange(250) * 0.1
    runs = np.array([van_der_pol(x, t[:100]) for x in rng.uniform(-2, 2, (30, 2))])
    runs += 0.02 * rng.normal(size=runs.shape)
    edmd = pk.Koopman(Polynomial(7), pk.regression.EDMD())
    edmd.fit(np.vstack(runs[:, :-1]), np.vstack(runs[:, 1:]), dt=0.1)
    ours = StableKoopman(Polynomial(7), relift=True).fit(runs, dt=0.1)

    def unguarded(x: np.ndarray, n_steps: int) -> np.ndarray:
        rows = [x[None]]
        while len(rows) <= n_steps and abs(rows[-1]).max() < 1e3:
            rows.append(edmd.predict(rows[-1]).real)
        return np.vstack(rows[1:])

    methods = {
        "EDMD": edmd.simulate,
        "EDMD, lifted again at each step": unguarded,
        "pykoopman_stable, relift=True": ours.simulate,
    }
    starts = {"a start inside the data": [0.5, 0], "a start outside it": [0, 4]}
    figure, axes = plt.subplots(
        2, 3, figsize=(10, 4), sharex=True, sharey=True, layout="constrained"
    )
    for row, (place, start) in zip(axes, starts.items(), strict=True):
        row[0].set(ylabel=place, ylim=(-5, 5))
        for k, (ax, simulate) in enumerate(zip(row, methods.values(), strict=True)):
            found = simulate(np.array(start, float), n_steps=len(t) - 1).real[:, 0]
            ax.plot(t, van_der_pol(start, t)[:, 0], color="0.8", lw=4, label="truth")
            found = np.clip(np.r_[start[0], found], -50, 50)
            ax.plot(t[: len(found)], found, color=f"C{(3, 1, 0)[k]}", label="forecast")
    for top, bottom, name in zip(*axes, methods, strict=True):
        top.set_title(name, fontsize="medium")
        bottom.set_xlabel("time")
    axes[0, 0].legend(loc="upper left", ncols=2, fontsize="small")
    return figure


def _small(png: bytes) -> bytes:
    """With a palette, a plot takes a third of the space."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture = picture.quantize(128, Image.Quantize.FASTOCTREE)
    picture.save(smaller := io.BytesIO(), "png", optimize=True)
    return smaller.getvalue()


def render(path: Path) -> list[bytes]:
    """Run a notebook and write it back with its outputs. Its figures come back."""
    notebook, figures = nbformat.read(path, as_version=4), []
    notebook.cells.insert(0, nbformat.v4.new_code_cell(PREAMBLE))
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    del notebook.cells[0]
    notebook.metadata.language_info = {"name": "python"}
    code = (cell for cell in notebook.cells if cell.cell_type == "code")
    for count, cell in enumerate(code, 1):
        cell.execution_count = count
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
            if "image/png" in output.get("data", {}):
                figures.append(_small(base64.b64decode(output.data["image/png"])))
                output.data["image/png"] = base64.b64encode(figures[-1]).decode()
    nbformat.write(notebook, path)
    return figures


if __name__ == "__main__":
    for path in sorted((HERE / "notebooks").glob("*.ipynb")):
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            figures = render(path)
            if path.stem in TUTORIALS:
                (DOCS / f"{path.stem}.png").write_bytes(figures[TUTORIALS[path.stem]])
    headline().savefig(DOCS / "headline.png", dpi=100)
