"""Forecasts beside the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..api.forecast import Forecast, get_plot_context
from ..core.arrays import Array
from ..core.schema import Schema
from ..observables.dictionaries import feature_names
from ..reading.reader import Reader
from ..reading.times import is_dated, stamps_of
from .canvas import GREY, choose_columns, draw_legend, escape_math, get_axes
from .subject import ModelView

_MIN_PAST_ROWS = 4


def _drawable_times(times: Any) -> Any:
    """Times as matplotlib takes them."""
    if isinstance(times, np.ndarray) and times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    if hasattr(times, "to_timestamp"):
        return times.to_timestamp()
    return times.total_seconds() if hasattr(times, "total_seconds") else times


def _read_truth(forecast: Forecast, x: Any, schema: Schema) -> tuple[Any, Array]:
    """The times and the rows of data to draw beside a forecast."""
    reader = Reader(replace(schema, present=None), (forecast.values[0].size, 0, 0), 1.0)
    table, _, rows = reader.one_run(x, None, "x")
    if reader.has_times(table) and is_dated(table.index) == is_dated(forecast.times):
        return _drawable_times(stamps_of(table.index)), rows
    if len(rows) > len(forecast):
        raise ValueError(
            f"x has {len(rows)} rows and no dates, but the forecast has "
            f"{len(forecast)}. Give only the rows that were forecast."
        )
    return _drawable_times(forecast.times)[: len(rows)], rows


def _rows_near(times: Any, when: Any, rows: Array) -> tuple[Any, Array]:
    """Keep the rows that lie so near a forecast that it fills a third of the plot."""
    span = times[-1] - times[0]
    kept = np.array((when >= times[0] - 1.5 * span) & (when <= times[-1] + span / 2))
    kept[np.flatnonzero(when < times[0])[-_MIN_PAST_ROWS:]] = True
    return when[kept], rows[kept]


def _draw_band(ax: Axes, times: Any, bounds: Array, beyond: Array, colour: Any) -> None:
    # The two parts share a row, so that they join.
    for part, alpha in ((~beyond, 0.25), (beyond | np.r_[beyond[1:], False], 0.1)):
        if part.any():
            ax.fill_between(
                times[part], *bounds[:, part], color=colour, alpha=alpha, lw=0
            )


def _draw_forecast(
    forecast: Forecast, x: Any, columns: Any, level: float, ax: Axes | None
) -> Axes:
    schema, earlier, past, has_band = get_plot_context(forecast)
    values = forecast.values.reshape(len(forecast), -1)
    times = _drawable_times(forecast.times)
    names = feature_names(schema.states, values.shape[1])
    data = [(_drawable_times(earlier), past)]
    chosen = choose_columns(columns, names)
    data += [] if x is None else [_read_truth(forecast, x, schema)]
    data = [_rows_near(times, *part) for part in data]
    bounds = (
        np.reshape(forecast.interval(level), (2, *values.shape)) if has_band else None
    )
    ax = get_axes(ax)
    entries = list[tuple[Any, str]]()
    beyond = forecast.extrapolated
    for column in chosen:
        (line,) = ax.plot(times, values[:, column].real, lw=1.4, zorder=3)
        for when, rows in data:
            measured, colour = rows[:, column].real, line.get_color()
            ax.plot(when, measured, ".-", ms=3, lw=0.4, alpha=0.6, c=colour)
        if bounds is not None:
            _draw_band(ax, times, bounds[..., column].real, beyond, line.get_color())
        entries.append((line, escape_math(names[column])))
    entries.append((Line2D([], [], color=GREY, lw=0.4, marker="."), "data"))
    for part, alpha, label in (
        (~beyond, 0.25, f"{level * 100:g}% interval"),
        (beyond, 0.1, "extrapolated"),
    ):
        if has_band and part.any():
            entries.append((Patch(color=GREY, alpha=alpha, lw=0), label))
    if has_dates := is_dated(times):
        locator = ax.xaxis.get_major_locator()
        zone = getattr(times, "tz", None)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))
    unit = " (s)" * is_dated(forecast.times)
    ax.set(
        xlabel="" if has_dates else f"time{unit}",
        ylabel=entries[0][1] if len(chosen) == 1 else "state",
    )
    draw_legend(ax, entries)
    return ax


def plot_forecast(
    model: Any,
    x: Any = None,
    u: Any = None,
    *,
    t: Any = None,
    columns: int | str | Sequence[int | str] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw a :class:`Forecast`; or a run, and a model's forecast from its start.

    A forecast that diverges leaves the frame, so the data stays readable. Of complex
    states, the real part is drawn.

    Args:
        model: A ``Forecast``, which is drawn after its past and with any interval; or
            a fitted regressor, ``StableKoopman`` or ``pk.Koopman``.
        x: One run, shape (N, n), as an array or a DataFrame. With delays, its first
            rows are the history. Later rows may be NaN. With a ``Forecast`` it is
            optional, and holds the true values.
        u: Inputs, shape (N, m) or (N - 1, m).
        t: The time of each row, shape (N,). By default it is the date or duration
            index of ``x``, or else steps of the model's ``dt``.
        columns: Names or positions of the states to draw; the first six by default.
        level: That of a ``Forecast``'s interval.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.
    """
    if isinstance(model, Forecast):
        if u is not None or t is not None:
            raise ValueError(
                "A Forecast has its own inputs and times: leave u and t out."
            )
        return _draw_forecast(model, x, columns, level, ax)
    subject = ModelView(model)
    if x is None:
        raise ValueError(
            "Give the run x to forecast, or a Forecast in place of the model."
        )
    (run, time_label), names = subject.run(x, u, t), subject.names(x)
    subject.reader.inputs(u)  # refuses a model with inputs that is given none
    chosen = choose_columns(columns, names)
    data, forecast = run.x[:, chosen].real, subject.forecast(run)[:, chosen].real
    lag = subject.reader.lag
    first = max(lag - 2 * len(forecast), 0)
    data = data[first:]
    low, high = np.nanmin(data), np.nanmax(data)
    span = (high - low) or abs(high) or 1.0
    # matplotlib's own arithmetic overflows long before float64 does.
    forecast = np.where(abs(forecast) < 1e100, forecast, np.nan)
    ax, entries = get_axes(ax), []
    for column, measured, predicted in zip(chosen, data.T, forecast.T, strict=True):
        name = escape_math(names[column])
        (band,) = ax.plot(run.times[first:], measured, lw=3, alpha=0.3)
        (line,) = ax.plot(
            run.times[lag:],
            predicted,
            lw=1.2,
            c=band.get_color(),
            label=name,
        )
        entries.append((line, name))
    if not ((low - span <= forecast) & (forecast <= high + span)).all():
        ax.set_ylim(low - span, high + span)
    entries.append((Line2D([], [], color=GREY, lw=3, alpha=0.3), "data"))
    entries.append((Line2D([], [], color=GREY, lw=1.2), subject.name))
    ax.set(xlabel=time_label, ylabel="state")
    draw_legend(ax, entries)
    return ax
