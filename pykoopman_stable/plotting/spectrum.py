"""Eigenvalues in the complex plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ..core.arrays import Array
from ..core.model import Model
from ..core.system import LinearSystem
from ..diagnosis.mode_table import mode_columns
from .canvas import GREY, escape_math, get_axes
from .view import ModelView

# Rounding moves a constant observable's eigenvalue this far from 1.
_MIN_UNSTABLE_GROWTH = 1e-10
# An exact model's residuals are rounding error, which is not worth a colour scale.
_MIN_SHOWN_RESIDUAL = 1e-6
# How many values of a parameter show the path of the eigenvalues.
_SWEEP_POINTS = 41


def _draw_modes(ax: Axes, model: Model, discrete: bool, colour: Any) -> None:
    """Draw amplitudes as discs, residuals as colours, and standard errors as bars."""
    columns, paired = mode_columns(model), model.linear.modes().paired
    columns = {name: np.r_[part, part[paired].conj()] for name, part in columns.items()}
    rates, sizes = columns["eigenvalue"], columns["amplitude"]
    errors = np.array(
        [columns["decay_rate_error"], 2 * np.pi * columns["frequency_error"]]
    )
    if discrete:
        # The decay's error is radial in the discrete plane; the frequency's is not.
        rates = np.exp(rates * model.system.dt)
        along, across = (errors * model.system.dt) ** 2
        real, imaginary = rates.real**2, rates.imag**2
        errors = np.sqrt(
            [along * real + across * imaginary, along * imaginary + across * real]
        )
    if sizes.max() > 0:
        label = f"amplitude, up to {sizes.max():.3g}"
        areas = 500 * sizes / sizes.max()
        ax.scatter(
            rates.real, rates.imag, areas, [colour], alpha=0.25, lw=0, label=label
        )
    residuals = columns["residual"]
    if residuals.max() > _MIN_SHOWN_RESIDUAL:
        shades = np.maximum(residuals, _MIN_SHOWN_RESIDUAL)
        scale = LogNorm(min(shades.min(), shades.max() / 10), shades.max())
        dots = ax.scatter(rates.real, rates.imag, 18, shades, norm=scale, zorder=2.5)
        ax.figure.colorbar(dots, ax=ax, label="residual (small for a true mode)")
    if np.isfinite(errors).all():
        style: dict[str, Any] = {
            "fmt": "none",
            "ecolor": colour,
            "label": "standard error",
        }
        ax.errorbar(rates.real, rates.imag, errors[1], errors[0], **style)


def _draw_boundary(ax: Axes, system: Any, dt: float, discrete: bool) -> Axes:
    """Draw the stability boundary, the axes' labels and the legend."""
    edges = [(0.0, "-", "stability boundary")]
    if system is not None and system.decay_rate:
        edges.append((-system.decay_rate, "--", "decay_rate"))
    for rate, dashes, label in edges:
        style: dict[str, Any] = {
            "color": GREY,
            "lw": 1,
            "ls": dashes,
            "label": label,
            "zorder": 1,
        }
        if discrete:
            circle = np.exp(rate * dt + 2j * np.pi * np.linspace(0, 1, 721))
            ax.plot(circle.real, circle.imag, **style)
        else:
            ax.axvline(rate, **style)
    if discrete:
        ax.set_aspect("equal", adjustable="datalim")
    symbol = r"e^{\lambda\,\Delta t}" if discrete else r"\lambda"
    ax.set(xlabel=f"Re ${symbol}$", ylabel=f"Im ${symbol}$")
    ax.legend(loc="best", labelspacing=0.9)
    return ax


def _draw_sweep(
    name: str,
    values: Array,
    systems: list[LinearSystem],
    discrete: bool,
    ax: Axes | None,
) -> Axes:
    """Draw the spectrum of the system at each of a parameter's ``values``."""
    rates = np.array([system.eigenvalues for system in systems])
    rates = np.exp(rates * systems[0].dt) if discrete else rates
    ax = get_axes(ax)
    dots = ax.scatter(rates.real, rates.imag, 12, values.repeat(rates.shape[1]))
    ax.figure.colorbar(dots, ax=ax, label=escape_math(name))
    return _draw_boundary(ax, systems[0], systems[0].dt, discrete)


def plot_spectrum(
    model: Any,
    compare: Any = None,
    *,
    plane: str = "continuous",
    parameter: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the eigenvalues and the stability boundary.

    Of a ``StableKoopman``, it also shows the amplitudes and any standard errors of
    :meth:`StableKoopman.mode_table`. Of a ``ParametricKoopman``, it shows how they move
    over one parameter's range, with any others in the middle of theirs.

    Args:
        model: A fitted regressor, ``StableKoopman``, ``ParametricKoopman`` or
            ``pk.Koopman``.
        compare: A second model, such as one with the host's ``EDMD``. A bare
            regressor of the host is taken to have the step of ``model``.
        plane: ``"continuous"`` for the eigenvalues of ``A``, or ``"discrete"`` for
            those of the map over one step of ``model``.
        parameter: The position or the name of the one to vary.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes. The legend counts each model's unstable eigenvalues.
    """
    if plane not in ("continuous", "discrete"):
        raise ValueError(f'plane must be "continuous" or "discrete", not {plane!r}.')
    # A family of models offers its systems along a parameter.
    if sweep := getattr(model, "_sweep", None):
        if compare is not None:
            raise ValueError("To compare, pass model.at(p) for one value of p.")
        name, values, systems = sweep(parameter, _SWEEP_POINTS)
        return _draw_sweep(name, values, systems, plane == "discrete", ax)
    first = ModelView(model)
    dt = first.reader.dt
    views = [first] if compare is None else [first, ModelView(compare, dt)]
    spectra = [view.rates for view in views]
    discrete = plane == "discrete"
    ax, colours = get_axes(ax), []
    styles: list[dict[str, Any]] = [
        {"marker": "o", "fillstyle": "none", "zorder": 3},
        {"marker": "x"},
    ]
    for view, rates, style in zip(views, spectra, styles, strict=False):
        unstable = int((rates.real * view.reader.dt > _MIN_UNSTABLE_GROWTH).sum())
        label = view.name + (f" ({unstable} unstable)" if unstable else "")
        if discrete:
            rates = np.exp(rates.real * dt + 1j * (rates.imag * dt))
        (line,) = ax.plot(rates.real, rates.imag, ls="none", label=label, **style)
        colours.append(line.get_color())
    if first.model is not None:
        _draw_modes(ax, first.model, discrete, colours[0])
    return _draw_boundary(ax, first.model and first.model.system, dt, discrete)
