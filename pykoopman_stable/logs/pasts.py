"""The past of a ``History``'s forecast, as whole rows on the model's grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, interpolated
from ..core.errors import warn
from ..core.runs import Run
from ..core.schema import Schema
from ..core.series import Series
from ..reading.grid import held_means, nearest_means, places_of, require_grid
from .autoregression import REACH, noise_for, with_held_inputs
from .repair import Repair, joined, n_real_columns, parted, screened
from .sensors import markers

# This many draws of a past's holes show how uncertain they leave its state.
_DRAWS = 64


class Gridded(NamedTuple):
    """A past and the rows after it on a grid, and where the wanted rows lie on that."""

    series: Series
    wanted: Array

    def at_wanted(self, values: Array) -> Array:
        """Interpolate rows that were forecast for the grid after the past."""
        times, n_past = self.series.times, len(self.series.x)
        if np.array_equal(times[n_past:], self.wanted):
            return values
        last = self.series.x[-1:]
        rows = np.vstack([np.where(np.isnan(last), values[:1], last), values])
        return interpolated(self.wanted, times[n_past - 1 :], rows)


def without_faults(past: Series, repair: Repair, schema: Schema, lag: int) -> Series:
    """Blank the faulty cells among those that a state can depend on, and name them."""
    n_past = len(past.x)
    first = max(n_past - lag - REACH, 0)
    recent = Run(past.x[first:], u=past.u[first:n_past], first_row=first)
    (run,), text = screened(repair.sensors, [recent], schema, "x_past")
    if not text:
        return past
    if np.isnan(run.x).all():
        raise ValueError(f"x_past holds no measurement to start from. {text}")
    warn(text)
    x = np.vstack([past.x[:first], run.x])
    return replace(past, x=x, u=np.vstack([past.u[:first], run.u, past.u[n_past:]]))


def warn_of_future_markers(past: Series, repair: Repair, schema: Schema) -> None:
    """Future inputs are not filled, so even what looks like a marker is used."""
    n_past, first = len(past.x), n_real_columns(past.x)
    usual = repair.sensors.middle[first:], repair.sensors.spread[first:]
    for column, (values, *own) in enumerate(
        zip(past.u[n_past:].T, *usual, strict=True)
    ):
        if (found := markers(values, *own)).any():
            warn(
                f"The future of {schema.column_name('u', column)} of u is "
                f"{values[found][0]:g} at {past.place(n_past + int(found.argmax()))}. "
                "If that marks a missing input, the forecast is wrong: fill it."
            )


def gridded(past: Series, schema: Schema, dt: float, lag: int) -> Gridded:
    """Snap the recent past to steps of ``dt`` that end at its last row, and go on."""
    n_past, n_inputs = len(past.x), past.u.shape[1]
    places = places_of(past.times, dt, n_past - 1)
    known = np.flatnonzero(~np.isnan(past.x).all(axis=1))
    first = round(max(places[0], places[known[-1]] - lag - REACH))
    ahead = places[n_past:]
    ticks = np.union1d(np.floor(ahead), np.ceil(ahead))
    n_rows = 1 - first + (ticks.max(initial=0) if n_inputs else 0)
    if n_rows > len(places):
        require_grid(n_rows, past.x.shape[1] + n_inputs, schema.duration(dt))
    ticks = np.r_[
        first:1, np.arange(1, n_rows + first) if n_inputs else ticks[ticks > 0]
    ]
    x = nearest_means(past.x, places[:n_past] - first, 1 - first)
    u = np.zeros((len(ticks), 0))
    if n_inputs:
        u = held_means(past.u, places - first, len(ticks))
        if schema.is_even:
            # The skipped rows of an even log have inputs that are not known.
            own = nearest_means(past.u, places - first, len(ticks))
            u = np.where((ticks[:, None] > 0) & np.isnan(own), u, own)
    skips = np.zeros(len(ticks) - 1, bool)
    return Gridded(Series(x, u, ticks * dt, skips), ahead * dt)


def with_last_input(past: Series, repair: Repair) -> Series:
    """Fill any hole in the past's last inputs, which the first step needs."""
    last = len(past.x) - 1
    if not np.isnan(past.u[last:]).any():
        return past
    known = past.u[: last + 2]
    x = np.vstack([past.x, past.x[-1:] * np.nan])[: len(known)]
    rows = with_held_inputs(joined(x, known), n_real_columns(x))
    mean = repair.autoregression.expected(rows)
    # At uneven times, they hold for several steps of the grid.
    later = np.where(np.isnan(past.u[last:]), parted(mean[last], x)[1], past.u[last:])
    u = np.vstack([past.u[:last], later])
    return replace(past, u=u)


def completions(
    x: Array, u: Array, repair: Repair | None, lag: int
) -> tuple[Array, Array]:
    """Copies of the last ``lag + 1`` rows with their holes filled, along a first axis.

    The first has each hole at its mean, and any others are draws. Without a ``repair``,
    the holes stay.
    """
    rows = joined(x, u)
    if repair is None or not np.isnan(rows[-lag - 1 :]).any():
        return x[None, -lag - 1 :], u[None, -lag - 1 :]
    rows = with_held_inputs(rows, n_real_columns(x))
    noise = noise_for(rows, 0, 1 + _DRAWS)
    noise[0] = 0
    return parted(repair.autoregression.filled(rows, noise)[:, -lag - 1 :], x)
