"""How well a model fits: its energy, its loss and its residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..api.calls import states
from ..diagnosis.scoring import summarise_residuals
from ..observables.dictionaries import feature_names
from ..reading.reader import read_runs
from .canvas import (
    GREY,
    choose_columns,
    draw_legend,
    escape_math,
    get_axes,
    split_axes,
    use_log_scale_if_wide,
)
from .view import ModelView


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
    view = ModelView(model)
    fitted = view.require_model("Lyapunov function")
    system = fitted.system
    if not system.verify():
        raise ValueError(
            f"This {view.name} is not certified stable, so it has no Lyapunov "
            "function. Fit with StableLSI."
        )
    run, time_label = view.run(x, u if fitted.reads_inputs else None, t)
    if fitted.reads_inputs:
        view.reader.read_inputs(u)  # refuses None
    lifted, times = states(fitted, run), run.times[fitted.lag :]
    is_known = ~np.isnan(lifted).any(axis=1)
    if not is_known.any():
        raise ValueError(
            f"The energy needs {fitted.lag + 1} whole row(s) in a row in x."
        )
    lifted, times = (part[is_known.argmax() :] for part in (lifted, times))
    measured = system.lyapunov(np.nan_to_num(lifted))
    measured[np.isnan(lifted[:, 0].real)] = np.nan
    still = np.zeros((len(times), system.B.shape[1])) if system.B.size else None
    free = system.lyapunov(system.simulate(lifted[0], times, still))
    ax = get_axes(ax)
    (band,) = ax.plot(times, measured, lw=3, alpha=0.3, label="data")
    ax.plot(times, free, lw=1.2, color=band.get_color(), label="free response")
    use_log_scale_if_wide(ax, measured)
    ax.set(xlabel=time_label, ylabel="energy $x^H Q x / 2$")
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
    view = ModelView(model)
    report = view.require_model("loss history").report
    history = np.array(report.loss_history)
    floor = report.unconstrained_loss
    ax = get_axes(ax)
    ax.plot(history, "o-" if len(history) < 40 else "-", ms=4, label=view.name)
    ax.axhline(floor, color=GREY, lw=1, ls="--", label="unconstrained")
    use_log_scale_if_wide(ax, np.append(history, floor))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="loss")
    ax.legend(loc="best")
    return ax


def _two_axes(ax: Axes | Sequence[Axes] | None) -> list[Axes]:
    """Return the two axes given, the halves of one, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return list(pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")[1])
    return split_axes(ax, 1, 2, 0.15) if isinstance(ax, Axes) else list(ax)


def plot_residuals(
    model: Any,
    x: Any,
    u: Any = None,
    *,
    t: Any = None,
    columns: int | str | Sequence[int | str] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw the error against the lead, and the one-step residuals' autocorrelation.

    The error is a root mean square over forecasts from many starts, divided by the
    column's deviation, so above 1 the mean forecasts better. Autocorrelations outside
    the grey band show that the past holds more than the model uses.

    Args:
        model: A fitted ``StableLSI`` or ``LSI``, alone or in a ``StableKoopman`` or a
            ``pk.Koopman``.
        x: Runs, read as in ``fit``; best, ones that the model has not seen.
        u: Their inputs.
        t: Their times.
        columns: Names or positions of the states to draw; the first six by default.
        ax: Two axes, or one to divide; a new figure by default.

    Returns:
        The two axes.
    """
    fitted = ModelView(model).require_model("residuals here")
    record = read_runs(fitted, x, None, u, t)
    names = feature_names(fitted.schema.modelled, fitted.sizes.n_outputs)
    chosen = choose_columns(columns, names)
    found = summarise_residuals(fitted, record)
    left, right = both = _two_axes(ax)
    lags, entries = np.arange(1, len(found.correlations) + 1), []
    for column in chosen:
        (line,) = left.plot(found.leads, found.errors[:, column], ".-", ms=4)
        right.plot(
            lags, found.correlations[:, column], ".-", lw=0.6, c=line.get_color()
        )
        entries.append((line, escape_math(names[column])))
    left.set(xscale="log", xlabel="lead (steps)", ylabel="RMS error / deviation")
    use_log_scale_if_wide(left, found.errors[:, chosen])
    if left.get_yscale() == "linear":
        left.set_ylim(bottom=0)
    draw_legend(left, entries)
    bound = 1.96 / np.sqrt(found.n_rows)
    right.axhspan(
        -bound, bound, color=GREY, alpha=0.2, lw=0, label="95% of white noise"
    )
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.set(xlabel="lag (steps)", ylabel="autocorrelation of one-step residuals")
    right.legend(loc="best")
    return both
