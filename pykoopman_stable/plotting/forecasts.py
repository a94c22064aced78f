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
from ..reading.times import is_dated, stamps_from_index
from .canvas import (
    GREY,
    MAX_DRAWN_VALUE,
    choose_columns,
    draw_legend,
    escape_math,
    get_axes,
)
from .view import ModelView

# However short a forecast is, this many rows before it are shown.
_MIN_PAST_ROWS = 4
# The opacity of an interval where data has checked it, and where it is extrapolated.
_CHECKED_ALPHA, _EXTRAPOLATED_ALPHA = 0.25, 0.1


def _drawable_times(times: Any) -> Any:
    """Convert durations to seconds and periods to dates, which matplotlib takes."""
    if isinstance(times, np.ndarray) and times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    if hasattr(times, "to_timestamp"):
        return times.to_timestamp()
    return times.total_seconds() if hasattr(times, "total_seconds") else times


def _read_truth(forecast: Forecast, x: Any, schema: Schema) -> tuple[Any, Array]:
    """Read the true values to draw beside a forecast, and return times and rows.

    Rows without usable times of their own are taken to be those that were forecast.
    """
    reader = Reader(replace(schema, present=None), (forecast.values[0].size, 0, 0), 1.0)
    table = reader.read_table(x, "x")
    rows = table.values
    if reader.has_times(table) and is_dated(table.index) == is_dated(forecast.times):
        return _drawable_times(stamps_from_index(table.index)), rows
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
    """Shade between ``bounds``, shape (2, n_steps), more lightly where ``beyond``."""
    # The two parts share the rows at their ends, so that they join.
    extrapolated = beyond | np.r_[beyond[1:], False] | np.r_[False, beyond[:-1]]
    for part, alpha in ((~beyond, _CHECKED_ALPHA), (extrapolated, _EXTRAPOLATED_ALPHA)):
        if part.any():
            ax.fill_between(
                times, bounds[0], bounds[1], part, color=colour, alpha=alpha, lw=0
            )


def _draw_forecast(
    forecast: Forecast, x: Any, columns: Any, level: float, ax: Axes | None
) -> Axes:
    """Draw a ``Forecast`` after its past, with any interval and true values ``x``."""
    schema, earlier, past, has_band = get_plot_context(forecast)
    values = forecast.values.reshape(len(forecast), -1)
    times = _drawable_times(forecast.times)
    names = feature_names(schema.states, values.shape[1])
    data = [(_drawable_times(earlier), past)]
    chosen = choose_columns(columns, names)
    if x is not None:
        data.append(_read_truth(forecast, x, schema))
    data = [_rows_near(times, when, rows) for when, rows in data]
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
        (~beyond, _CHECKED_ALPHA, f"{level * 100:g}% interval"),
        (beyond, _EXTRAPOLATED_ALPHA, "extrapolated"),
    ):
        if has_band and part.any():
            entries.append((Patch(color=GREY, alpha=alpha, lw=0), label))
    has_dates = is_dated(times)
    if has_dates:
        locator = ax.xaxis.get_major_locator()
        zone = getattr(times, "tz", None)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))
    unit = " (s)" if is_dated(forecast.times) else ""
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
    view = ModelView(model)
    if x is None:
        raise ValueError(
            "Give the run x to forecast, or a Forecast in place of the model."
        )
    run, time_label = view.run(x, u, t)
    names = view.names(x)
    view.reader.read_inputs(u)  # refuses a model with inputs that is given none
    chosen = choose_columns(columns, names)
    data, forecast = run.x[:, chosen].real, view.forecast(run)[:, chosen].real
    lag = view.reader.lag
    first = max(lag - 2 * len(forecast), 0)
    data = data[first:]
    low, high = np.nanmin(data), np.nanmax(data)
    span = (high - low) or abs(high) or 1.0
    forecast = np.where(abs(forecast) < MAX_DRAWN_VALUE, forecast, np.nan)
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
    entries.append((Line2D([], [], color=GREY, lw=1.2), view.name))
    ax.set(xlabel=time_label, ylabel="state")
    draw_legend(ax, entries)
    return ax
