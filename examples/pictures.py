"""Draw the pictures of the README and of the manual's tutorials.

Run ``python examples/pictures.py``, with the test extra installed.
"""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pykoopman as pk
from quickstart import DT, oscillator

from pykoopman_stable import StableKoopman, StableLSI

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
# Each tutorial, and which of its figures the manual shows.
TUTORIALS = {"mauna_loa": 1, "plant_log": 1, "parametric_transport": 0}


def headline(n_rows: int = 300, n_steps: int = 700) -> plt.Figure:
    """A Van der Pol oscillator, recorded while it settles onto its cycle."""
    t = np.arange(n_rows + n_steps) * DT
    truth = oscillator(t)
    x = truth[:n_rows] + 0.02 * np.random.default_rng(0).normal(size=(n_rows, 2))
    edmd = pk.Koopman(regressor=pk.regression.EDMD()).fit(x, dt=DT)
    ours = StableKoopman(regressor=StableLSI(), quiet=True).fit(x, dt=DT).calibrate(x)
    forecast = ours.forecast(x, n_steps=n_steps)
    figure, axes = plt.subplots(
        1, 2, figsize=(10, 2.8), sharey=True, layout="constrained"
    )
    lines = edmd.simulate(x[-1], n_steps=n_steps), forecast.values
    for ax, name, line, colour in zip(
        axes, ("EDMD", "StableLSI"), lines, ("C3", "C0"), strict=True
    ):
        ax.plot(t[:n_rows], x[:, 0], "k.", ms=1.5, label="data")
        ax.plot(t[n_rows:], truth[n_rows:, 0], color="0.55", lw=0.8, label="truth")
        ax.plot(t[n_rows:], line[:, 0], color=colour, lw=1.2, label="forecast")
        ax.set(title=name, xlabel="time", ylim=(-9, 9))
    lower, upper = (bound[:, 0] for bound in forecast.interval(0.9))
    axes[1].fill_between(
        t[n_rows:], lower, upper, alpha=0.25, lw=0, label="90% interval"
    )
    axes[1].legend(loc="upper left", ncols=4, fontsize="small")
    axes[0].set_ylabel("position")
    return figure


def tutorial(name: str) -> list[plt.Figure]:
    plt.close("all")
    notebook, names = json.loads((HERE / "notebooks" / f"{name}.ipynb").read_text()), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    return [plt.figure(number) for number in plt.get_fignums()]


if __name__ == "__main__":
    headline().savefig(DOCS / "headline.png", dpi=100)
    for name, index in TUTORIALS.items():
        tutorial(name)[index].savefig(DOCS / f"{name}.png", dpi=80)
