"""Bring the past of a forecast into whole rows on the model's grid.

A past gets the treatment that the training log got, from the same ``Repair``. Only its
end matters: the ``lag + 1`` rows that make the state, and the ``REACH`` rows before
them that help to fill those.

In a ``Series``, ``x`` is the past, while ``u`` and ``times`` go on into the future.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, interpolate_rows
from ..core.messages import warn
from ..core.runs import Run, Series
from ..core.schema import Schema
from ..diagnosis.wild_values import find_markers
from ..reading.sampling import (
    grid_positions,
    held_means,
    nearest_means,
    require_grid_size,
)
from .autoregression import REACH, draw_noise
from .repair import (
    Repair,
    fill_held_inputs,
    join_columns,
    n_real_columns,
    screen_runs,
    split_columns,
)

# This many draws of a past's holes show how uncertain they leave its state.
_N_DRAWS = 64


class GriddedPast(NamedTuple):
    """A past and the rows after it, on even steps.

    Attributes:
        series: The rows on the grid. Time is 0 at the last row of the past.
        wanted: The times that were asked for, on that clock. They may lie off the grid.
    """

    series: Series
    wanted: Array

    def interpolate(self, values: Array) -> Array:
        """Take a forecast for the grid after the past to the ``wanted`` times."""
        times, n_past = self.series.times, len(self.series.x)
        if np.array_equal(times[n_past:], self.wanted):
            return values
        last = self.series.x[-1:]
        rows = np.vstack([np.where(np.isnan(last), values[:1], last), values])
        return interpolate_rows(self.wanted, times[n_past - 1 :], rows)


def screen_past(past: Series, repair: Repair, schema: Schema, lag: int) -> Series:
    """Blank the faulty cells among those that a state can depend on, and warn of them.

    Raises:
        ValueError: If that leaves no output to start from.
    """
    n_past = len(past.x)
    first = max(n_past - lag - REACH, 0)
    recent = Run(past.x[first:], u=past.u[first:n_past], first_row=first)
    (run,), text = screen_runs(repair.sensors, [recent], schema, "x_past")
    if not text:
        return past
    if np.isnan(run.x).all():
        raise ValueError(f"x_past holds no measurement to start from. {text}")
    warn(text)
    x = np.vstack([past.x[:first], run.x])
    return replace(past, x=x, u=np.vstack([past.u[:first], run.u, past.u[n_past:]]))


def warn_of_future_markers(past: Series, repair: Repair, schema: Schema) -> None:
    """Warn of future inputs that look like markers. They are used all the same."""
    n_past, n_outputs = len(past.x), n_real_columns(past.x)
    middle, spread = repair.sensors.middle, repair.sensors.spread
    for k, values in enumerate(past.u[n_past:].T):
        found = find_markers(values, middle[n_outputs + k], spread[n_outputs + k])
        if found.any():
            warn(
                f"The future of {schema.column_name('u', k)} of u is "
                f"{values[found][0]:g} at {past.place(n_past + int(found.argmax()))}. "
                "If that marks a missing input, the forecast is wrong: fill it."
            )


def snap_to_grid(past: Series, schema: Schema, dt: float, lag: int) -> GriddedPast:
    """Put the recent past, and the future, on steps of ``dt`` from the past's last row.

    Outputs go to the nearest tick, and a tick without any is NaN. Uneven inputs are
    averaged over each step. With inputs, the future has every tick up to the last time
    that is wanted. Without them, it has only the ticks on either side of those times.
    """
    n_past, n_inputs = len(past.x), past.u.shape[1]
    # Places and ticks count steps from the last row of the past.
    places = grid_positions(past.times, dt, n_past - 1)
    last_read = np.flatnonzero(~np.isnan(past.x).all(axis=1))[-1]
    first = round(max(places[0], places[last_read] - lag - REACH))
    ahead = places[n_past:]
    neighbours = np.union1d(np.floor(ahead), np.ceil(ahead))
    n_rows = 1 - first + (neighbours.max(initial=0) if n_inputs else 0)
    if n_rows > len(places):
        require_grid_size(n_rows, past.x.shape[1] + n_inputs, schema.duration(dt))
    future = np.arange(1, n_rows + first) if n_inputs else neighbours[neighbours > 0]
    ticks = np.r_[first:1, future]

    x = nearest_means(past.x, places[:n_past] - first, 1 - first)
    u = np.zeros((len(ticks), 0))
    if n_inputs:
        u = held_means(past.u, places - first, len(ticks))
        if schema.is_even:
            # The skipped rows of an even log have inputs that are not known.
            nearest = nearest_means(past.u, places - first, len(ticks))
            u = np.where((ticks[:, None] > 0) & np.isnan(nearest), u, nearest)
    skips = np.zeros(len(ticks) - 1, bool)
    return GriddedPast(Series(x, u, ticks * dt, skips), ahead * dt)


def fill_last_input(past: Series, repair: Repair) -> Series:
    """Fill any hole in the past's last inputs, which the first step needs."""
    last = len(past.x) - 1
    if not np.isnan(past.u[last:]).any():
        return past
    # The first future input helps, so it joins as a row whose outputs are missing.
    u = past.u[: last + 2]
    x = np.vstack([past.x, past.x[-1:] * np.nan])[: len(u)]
    rows = fill_held_inputs(join_columns(x, u), n_real_columns(x))
    _, estimate = split_columns(repair.autoregression.fill_with_mean(rows)[last], x)
    # At uneven times, they hold for several steps of the grid.
    later = np.where(np.isnan(past.u[last:]), estimate, past.u[last:])
    return replace(past, u=np.vstack([past.u[:last], later]))


def impute_past(
    x: Array, u: Array, repair: Repair | None, lag: int
) -> tuple[Array, Array]:
    """Fill the holes of the last ``lag + 1`` rows several times (multiple imputation).

    The first copy has each hole at its mean, and the others are seeded draws. Without
    holes there is one copy. So there is without a ``repair``, and its holes stay.

    Returns:
        The outputs, shape (n_copies, k, n), and the inputs, shape (n_copies, k, m).
        k is ``lag + 1``, or the length of a shorter past.
    """
    rows, recent = join_columns(x, u), slice(-lag - 1, None)
    if repair is None or not np.isnan(rows[recent]).any():
        return x[None, recent], u[None, recent]
    rows = fill_held_inputs(rows, n_real_columns(x))
    noise = draw_noise(rows, seed=0, n_copies=1 + _N_DRAWS)
    noise[0] = 0
    return split_columns(repair.autoregression.fill(rows, noise)[:, recent], x)
