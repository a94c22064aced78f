"""All runs as one table, with the scales that make the fit free of units."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arrays import Array
from .runs import Experiment, deviation, fill_gaps, varies

# Fourth differences remove a cubic, and so nearly all of a well-sampled signal.
_DIFFERENCE_ORDER = 4
# The median of the absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745


@dataclass(frozen=True, eq=False)
class StackedRuns:
    """The N rows of all runs, one after the other.

    Attributes:
        x: The readings (N, d), with their gaps interpolated.
        observed: A mask (N, d) of the cells that were read.
        u: The inputs (N, m).
        dt: The time (N,) to the next row, and 0 where a run ends.
        x_dot: The measured rates (N, d), with NaN where there is none; or None.
        mean: The means (d + m,) of the columns [x, u].
        scale: Their deviations (d + m,).
        varying: A mask (d + m,) of the columns that are not constant.
        roughness: A first guess (d,) of the sensors' deviations.
        rate_scale: A first guess (d,) of the rates' root mean squares.
    """

    x: Array
    observed: Array
    u: Array
    dt: Array
    x_dot: Array | None
    mean: Array
    scale: Array
    varying: Array
    roughness: Array
    rate_scale: Array

    @property
    def n_states(self) -> int:
        """The number d of states."""
        return self.x.shape[1]

    @property
    def state_scale(self) -> Array:
        """The states' deviations (d,)."""
        return self.scale[: self.n_states]

    @property
    def block_size(self) -> int:
        """The number b of equations in a row: d, and d more with measured rates."""
        return self.n_states * (1 if self.x_dot is None else 2)

    @property
    def steps(self) -> Array:
        """The rows that have a next row in their run."""
        return np.flatnonzero(self.dt > 0)

    @property
    def typical_step(self) -> float:
        """The median step; with rates alone, the time to move by one deviation."""
        if len(self.steps):
            return float(np.median(self.dt[self.steps]))
        return float(np.min(self.state_scale / self.rate_scale))


def stack_runs(runs: list[Experiment]) -> StackedRuns:
    """Stack runs, and estimate their scales.

    Raises:
        ValueError: If a state has no reading, or no state ever changes.
    """
    readings = np.concatenate([run.x for run in runs])
    u = np.concatenate([run.u for run in runs])
    columns, n_states = np.hstack([readings, u]), readings.shape[1]
    if np.isnan(readings).all(axis=0).any():
        raise ValueError("A state is read too rarely for its rate to be fitted.")
    mean, scale = np.nanmean(columns, axis=0), deviation(columns)
    x = np.concatenate([fill_gaps(run.t, run.x, mean) for run in runs])
    dt = np.concatenate([np.diff(run.t, append=run.t[-1]) for run in runs])
    x_dot = None
    if any(run.x_dot is not None for run in runs):
        x_dot = np.concatenate(
            [run.x * np.nan if run.x_dot is None else run.x_dot for run in runs]
        )
    roughness = np.array([_roughness(runs, column) for column in range(n_states)])
    return StackedRuns(
        x=x,
        observed=~np.isnan(readings),
        u=u,
        dt=dt,
        x_dot=x_dot,
        mean=mean,
        scale=scale,
        varying=varies(columns),
        roughness=roughness,
        rate_scale=_rate_scale(x, dt, x_dot, roughness, scale[:n_states]),
    )


def _roughness(runs: list[Experiment], column: int) -> float:
    """A sensor's deviation from divided differences (Gasser's estimator), or 0.

    A difference whose weights have unit norm removes a smooth signal and keeps the
    variance of white noise, at any spacing. The median ignores the signal's fast parts.
    """
    residuals = []
    for run in runs:
        read = ~np.isnan(run.x[:, column])
        if read.sum() <= _DIFFERENCE_ORDER:
            continue
        times = sliding_window_view(run.t[read], _DIFFERENCE_ORDER + 1)
        values = sliding_window_view(run.x[read, column], _DIFFERENCE_ORDER + 1)
        spans = times[:, -1] - times[:, 0]
        gaps = (times[:, :, None] - times[:, None, :]) / spans[:, None, None]
        weights = 1 / (gaps + np.eye(_DIFFERENCE_ORDER + 1)).prod(axis=2)
        residuals.append((weights * values).sum(1) / np.linalg.norm(weights, axis=1))
    if not residuals:
        return 0.0
    return float(np.median(np.abs(np.concatenate(residuals)))) / _NORMAL_MEDIAN


def _rate_scale(
    x: Array,
    dt: Array,
    x_dot: Array | None,
    roughness: Array,
    scale: Array,
) -> Array:
    """The root mean square of each state's rate, less what the noise adds to it."""
    steps, size = np.flatnonzero(dt > 0), np.zeros_like(scale)
    if len(steps):
        moves = np.mean((x[steps + 1] - x[steps]) ** 2, axis=0)
        # The noise's share is only known to about 1 / sqrt(n) of itself.
        signal = np.maximum(moves - 2 * roughness**2, moves / np.sqrt(len(steps)))
        size = np.sqrt(signal / np.mean(dt[steps] ** 2))
    if x_dot is not None:
        counts = np.isfinite(x_dot).sum(axis=0)
        measured = np.sqrt(np.nansum(x_dot**2, axis=0) / np.maximum(counts, 1))
        size = np.where(measured > 0, measured, size)
    if not np.any(size > 0):
        raise ValueError("The states never change, so there is no law to learn.")
    return np.where(size > 0, size, scale * np.max(size / scale))
