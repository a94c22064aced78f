"""Plots of fitted models. Each draws on one ``Axes`` and returns it."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..model.arrays import Array
from ..model.display import name_list
from ..observables.dictionaries import feature_names
from .subject import Subject

_GREY = "0.45"
_MOST_COLUMNS = 6
_MOST_TICKS = 16
# Rounding moves a constant observable's eigenvalue this far from 1.
_ROUNDING = 1e-10


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # callers with their own Figure never need it

    return pyplot.subplots(layout="constrained")[1]


def _literal(name: str) -> str:
    """A user's name, kept from being read as mathematics."""
    return name.replace("$", r"\$")


def _legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    # matplotlib skips labels that start with an underscore, so they are set after.
    legend = ax.legend([line for line, _ in entries], ["-"] * len(entries), loc="best")
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)


def plot_spectrum(
    model: Any,
    compare: Any = None,
    *,
    plane: str = "continuous",
    ax: Axes | None = None,
) -> Axes:
    """Draw the eigenvalues and the stability boundary.

    Args:
        model: A fitted regressor, ``StableKoopman`` or ``pk.Koopman``.
        compare: A second model, such as one with the host's ``EDMD``. A bare
            regressor of the host is taken to have the step of ``model``.
        plane: ``"continuous"`` for the eigenvalues of ``A``, or ``"discrete"`` for
            those of the map over one step of ``model``.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes. The legend counts each model's unstable eigenvalues.
    """
    if plane not in ("continuous", "discrete"):
        raise ValueError(f'plane must be "continuous" or "discrete", not {plane!r}.')
    first = Subject(model)
    subjects = [first] if compare is None else [first, Subject(compare, first.dt)]
    spectra, discrete = [subject.rates for subject in subjects], plane == "discrete"
    ax = _axes(ax)
    styles: list[dict[str, Any]] = [
        {"marker": "o", "fillstyle": "none", "zorder": 3},
        {"marker": "x"},
    ]
    for subject, rates, style in zip(subjects, spectra, styles, strict=False):
        unstable = int((rates.real * subject.dt > _ROUNDING).sum())
        label = subject.name + (f" ({unstable} unstable)" if unstable else "")
        if discrete:
            rates = np.exp(rates.real * first.dt + 1j * (rates.imag * first.dt))
        ax.plot(rates.real, rates.imag, linestyle="none", label=label, **style)
    edges = [(0.0, "-", "stability boundary")]
    if first.system is not None and first.system.decay_rate:
        edges.append((-first.system.decay_rate, "--", "decay_rate"))
    for rate, dashes, label in edges:
        style = {"color": _GREY, "lw": 1, "ls": dashes, "label": label, "zorder": 1}
        if discrete:
            circle = np.exp(rate * first.dt + 2j * np.pi * np.linspace(0, 1, 721))
            ax.plot(circle.real, circle.imag, **style)
        else:
            ax.axvline(rate, **style)
    if discrete:
        ax.set_aspect("equal", adjustable="datalim")
    symbol = r"e^{\lambda\,\Delta t}" if discrete else r"\lambda"
    ax.set(xlabel=f"Re ${symbol}$", ylabel=f"Im ${symbol}$")
    ax.legend(loc="best")
    return ax


def _chosen(columns: Any, names: list[str]) -> list[int]:
    if columns is None:
        return list(range(min(len(names), _MOST_COLUMNS)))
    chosen = []
    for column in [columns] if isinstance(columns, str | Integral) else columns:
        if isinstance(column, str) and column in names:
            chosen.append(names.index(column))
        elif isinstance(column, Integral) and 0 <= int(column) < len(names):
            chosen.append(int(column))
        else:
            raise ValueError(
                f"x has no column {column!r}. Give positions below {len(names)}, or "
                f"names among {name_list(names)}."
            )
    if not chosen:
        raise ValueError("columns is empty, so there is nothing to draw.")
    return chosen


def plot_forecast(
    model: Any,
    x: Any,
    u: Any = None,
    *,
    t: Any = None,
    columns: int | str | Sequence[int | str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a run, and the model's forecast from its first state.

    A forecast that diverges leaves the frame, so the data stays readable. Of complex
    states, the real part is drawn.

    Args:
        model: A fitted regressor, ``StableKoopman`` or ``pk.Koopman``.
        x: One run, shape (N, n), as an array or a DataFrame. With delays, its first
            rows are the history. Later rows may be NaN.
        u: Inputs, shape (N, m) or (N - 1, m).
        t: The time of each row, shape (N,). By default it is the date or duration
            index of ``x``, or else steps of the model's ``dt``.
        columns: Names or positions of the states to draw; the first six by default.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.
    """
    subject = Subject(model)
    trace = subject.trace(x, t)
    chosen = _chosen(columns, trace.names)
    data = trace.x[:, chosen].real
    forecast = subject.forecast(trace, u)[:, chosen].real
    low, high = np.nanmin(data), np.nanmax(data)
    span = (high - low) or abs(high) or 1.0
    # matplotlib's own arithmetic overflows long before float64 does.
    forecast = np.where(abs(forecast) < 1e100, forecast, np.nan)
    ax, entries = _axes(ax), []
    for column, measured, predicted in zip(chosen, data.T, forecast.T, strict=True):
        name = _literal(trace.names[column])
        (band,) = ax.plot(trace.t, measured, lw=3, alpha=0.3)
        (line,) = ax.plot(
            trace.t[subject.lag :], predicted, lw=1.2, c=band.get_color(), label=name
        )
        entries.append((line, name))
    if not ((low - span <= forecast) & (forecast <= high + span)).all():
        ax.set_ylim(low - span, high + span)
    entries.append((Line2D([], [], color=_GREY, lw=3, alpha=0.3), "data"))
    entries.append((Line2D([], [], color=_GREY, lw=1.2), subject.name))
    ax.set(xlabel=trace.time_label, ylabel="state")
    _legend(ax, entries)
    return ax


def plot_modes(model: Any, n_modes: int = 3, *, ax: Axes | None = None) -> Axes:
    """Draw the slowest-decaying modes over the measured states.

    A conjugate pair counts once. Each mode is scaled so that its largest entry is 1;
    its real part is solid and its imaginary part dotted. Modes that do not reach the
    measured states are skipped.

    Args:
        model: A fitted regressor, ``StableKoopman`` or ``pk.Koopman``.
        n_modes: The most modes to draw.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes. The legend gives each mode's continuous eigenvalue.
    """
    if not isinstance(n_modes, Integral) or n_modes < 1:
        raise ValueError(f"n_modes must be a positive integer, not {n_modes!r}.")
    subject = Subject(model)
    rates, modes = subject.rates, subject.output @ subject.regressor.eigenvectors_
    paired = np.isrealobj(subject.regressor.state_matrix_)
    sizes = abs(modes).max(axis=0)
    shown = (sizes > 1e-10 * sizes.max()) & ~(paired & (rates.imag < 0))
    order = [k for k in np.argsort(-rates.real, kind="stable") if shown[k]]
    ax, places, few = _axes(ax), np.arange(len(modes)), len(modes) <= _MOST_TICKS
    for k in order[:n_modes]:
        mode, rate = modes[:, k] / modes[abs(modes[:, k]).argmax(), k], rates[k]
        label = rf"$\lambda$ = {rate.real:.3g}"
        if rate.imag:
            sign = "±" if paired else "+" if rate.imag > 0 else "-"
            label += f" {sign} {abs(rate.imag):.3g}i"
        (line,) = ax.plot(places, mode.real, "o-" if few else "-", label=label)
        if abs(mode.imag).max() > 1e-10:
            style = "o:" if few else ":"
            ax.plot(places, mode.imag, style, c=line.get_color(), fillstyle="none")
    if few:
        names = feature_names(subject.labels.modelled, len(modes))
        turn = 90 if sum(map(len, names)) > 50 else 0
        ax.set_xticks(places, [_literal(name) for name in names], rotation=turn)
    ax.set(xlabel="state", ylabel="mode (solid: real, dotted: imaginary)")
    ax.legend(loc="best")
    return ax


def _log_if_wide(ax: Axes, values: Array) -> None:
    if np.nanmin(values) > 0 and np.nanmax(values) > 100 * np.nanmin(values):
        ax.set_yscale("log")


def plot_energy(
    model: Any, x: Any, *, u: Any = None, t: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the Lyapunov energy along a run, and along the model's free response.

    Both start at the run's first state. The free response has no input, and its
    energy never rises. That of the data can, through noise, inputs or misfit.

    Args:
        model: A fitted ``StableLSI``, alone or in a ``StableKoopman`` or a
            ``pk.Koopman``.
        x: One run, shape (N, n), as in :func:`plot_forecast`.
        u: The run's inputs, which only the state of a ``History`` depends on.
        t: The time of each row, shape (N,), as in :func:`plot_forecast`.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.
    """
    subject = Subject(model)
    system = subject.require_ours("Lyapunov function").system_
    if not system.verify():
        raise ValueError(
            f"This {subject.name} is not certified stable, so it has no Lyapunov "
            "function. Fit with StableLSI."
        )
    trace = subject.trace(x, t)
    gaps, times = np.isnan(trace.x).any(axis=1), trace.t[subject.lag :]
    inputs = None if u is None else subject.inputs(trace, u)
    filled = np.where(np.isnan(trace.x), trace.x[0], trace.x)
    states = subject.coordinates(filled, inputs)
    touched = np.convolve(gaps, np.ones(subject.lag + 1), "valid") > 0
    measured = np.where(touched, np.nan, system.lyapunov(states))
    still = np.zeros((len(times), system.B.shape[1])) if system.B.size else None
    free = system.lyapunov(system.simulate(states[0], times, still))
    ax = _axes(ax)
    (band,) = ax.plot(times, measured, lw=3, alpha=0.3, label="data")
    ax.plot(times, free, lw=1.2, color=band.get_color(), label="free response")
    _log_if_wide(ax, measured)
    ax.set(xlabel=trace.time_label, ylabel="energy $x^H Q x / 2$")
    ax.legend(loc="best")
    return ax


def plot_loss(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the loss history, and the loss without the constraint.

    Args:
        model: A fitted ``StableLSI`` or ``LSI``, alone or in a ``StableKoopman`` or a
            ``pk.Koopman``.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.
    """
    subject = Subject(model)
    report = subject.require_ours("loss history").report_
    history, floor = np.array(report.loss_history), report.unconstrained_loss
    ax = _axes(ax)
    ax.plot(history, "o-" if len(history) < 40 else "-", ms=4, label=subject.name)
    ax.axhline(floor, color=_GREY, lw=1, ls="--", label="unconstrained")
    _log_if_wide(ax, np.append(history, floor))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="loss")
    ax.legend(loc="best")
    return ax
