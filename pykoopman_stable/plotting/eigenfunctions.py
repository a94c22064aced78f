"""Eigenfunctions over the states at which the user asks for them."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..api.calls import states
from ..core.arrays import Array, nan_rows
from ..diagnosis.mode_table import mode_columns
from .canvas import escape_math, mode_label, split_axes
from .view import ModelView

_MAX_SCATTER_POINTS = 20_000
# A function that varies by less than this share of its size is the constant one.
_MIN_VARIATION = 0.03
# The colour scale ends at this quantile, so that a few outliers do not set it.
_SCALE_QUANTILE = 0.98
# Stands in for a mode's residual where that is not known.
_DEFAULT_RESIDUAL = 1e-3


def _plane_coordinates(x: Array, names: list[str]) -> tuple[Array, list[str]]:
    """Return one or two coordinates for each row, and their axis labels.

    They are the states themselves, or the first two principal components of more.
    """
    if x.shape[1] <= 2:
        return x.real, [escape_math(name) for name in names]
    centred = x.real - x.real.mean(axis=0)
    axes = np.linalg.svd(centred[:: 1 + len(x) // 512], full_matrices=False)[2][:2]
    return centred @ axes.T, ["principal component 1", "principal component 2"]


def _scatter(panel: Axes, where: Array, values: Array, **colours: Any) -> Any:
    """Draw values as colours over two coordinates, or also as heights over one."""
    heights = where[:, 1] if where.shape[1] > 1 else values
    size = np.clip(60_000 / len(where), 4, 25)
    return panel.scatter(
        where[:, 0], heights, size, values, lw=0, rasterized=True, **colours
    )


def plot_eigenfunctions(
    model: Any, x: Any, n_modes: int = 3, *, u: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the size and the phase of the slowest-decaying eigenfunctions.

    Constant ones are skipped, and a conjugate pair counts once. Each is scaled so that
    2% of its values pass 1, and one that hardly decays is centred. A real one has the
    phase 0 where it is positive and pi elsewhere, which shows basins of attraction.

    Args:
        model: A fitted ``StableLSI`` or ``LSI``, alone or in a ``StableKoopman`` or a
            ``pk.Koopman``.
        x: States in rows, shape (N, n), such as a grid; or a list of runs. With delays
            they must be runs. Over two columns, principal components are drawn.
        n_modes: The most eigenfunctions to draw.
        u: The inputs at those rows, which only the state of a ``History`` depends on.
        ax: The axes to divide into panels; a new figure by default.

    Returns:
        The axes. Each panel's title gives the eigenvalue, and the residual if known.
    """
    if not isinstance(n_modes, Integral) or n_modes < 1:
        raise ValueError(f"n_modes must be a positive integer, not {n_modes!r}.")
    view = ModelView(model)
    fitted, reader = view.require_model("eigenfunctions here"), view.reader
    places, rates, paired = view.modes
    runs = reader.split_pasts(x, u, None) or [(x, u, None)]
    rows = [
        reader.read_rows(run_x, run_u, "x", needs_inputs=fitted.reads_inputs)
        for run_x, run_u, _ in runs
    ]
    lifted = np.vstack([states(fitted, run) for run in rows])
    kept = np.flatnonzero(~nan_rows(lifted))[:: 1 + len(lifted) // _MAX_SCATTER_POINTS]
    where, names = _plane_coordinates(
        np.vstack([run.x[fitted.lag :] for run in rows])[kept], view.names(x)
    )
    values = lifted[kept] @ fitted.fit.modal_inverse[places].T
    varies = values.std(axis=0) > _MIN_VARIATION * abs(values).mean(axis=0)
    shown = [k for k in np.argsort(-rates.real, kind="stable") if varies[k]][:n_modes]
    if not shown:
        raise ValueError("Every eigenfunction is constant over x. Give more states.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(1.6 + 3 * len(shown), 6), layout="constrained")[1]
    grid = split_axes(ax, 2, len(shown), 0.05)
    residuals = mode_columns(fitted)["residual"]
    for index, k in enumerate(shown):
        # If its decay is lost in its residual, any constant can be added to it.
        psi, residual = values[:, k], np.nan_to_num(residuals[k], nan=_DEFAULT_RESIDUAL)
        if abs(rates[k]) * fitted.system.dt < residual:
            psi = psi - psi.mean()
        psi = psi / psi[np.argsort(abs(psi))[int(_SCALE_QUANTILE * len(psi))]]
        phase = np.angle(psi) if paired[k] or rates[k].imag else np.pi * (psi.real < 0)
        top, bottom = grid[index], grid[index + len(shown)]
        dots = (
            _scatter(top, where, abs(psi), cmap="viridis", vmin=0, vmax=1),
            _scatter(bottom, where, phase, cmap="hsv", vmin=-np.pi, vmax=np.pi),
        )
        note = "" if np.isnan(residuals[k]) else f"\nresidual {residuals[k]:.2g}"
        top.set_title(mode_label(rates[k], paired[k]) + note, fontsize="small")
        top.tick_params(labelbottom=False)
        bottom.set_xlabel(names[0])
        for panel, drawn, label in zip(
            (top, bottom), dots, ("size", "phase"), strict=True
        ):
            panel.tick_params(labelleft=not index)
            if index == 0:
                panel.set_ylabel(names[1] if len(names) > 1 else label)
            if index == len(shown) - 1:
                ax.figure.colorbar(
                    drawn, cax=panel.inset_axes((1.04, 0, 0.05, 1)), label=label
                )
    return ax
