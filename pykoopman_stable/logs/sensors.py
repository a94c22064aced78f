"""Find the cells of a log that are no readings, because a sensor has failed.

Wild values come from the detector in ``diagnosis/wild_values.py``. The tests here add
the faults that repeat a value: a sensor that is frozen, filled forward or clipped. A
fit learns how each column behaves, and later data, such as the past of a forecast, is
judged by that.

A table of ``rows`` is real, has shape (n_rows, n + m) with the n outputs first, and
holds NaN where there is no reading. ``values`` are one column's readings, without NaN.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated

import numpy as np

from ..core.arrays import Array
from ..core.saving.declarations import Shape, saved_part
from ..diagnosis.wild_values import (
    MAX_DEAD_TIME,
    MAX_REGRESSED_ROWS,
    STANDS_OUT,
    UsualValues,
    find_spikes,
    find_wild_cells,
    input_residuals,
    readings,
)

# The chance that a sound column is called frozen somewhere in a run.
_FROZEN_FALSE_ALARM = 1e-4
# A sensor is fine, and so seldom repeats, if its changes are this many resolutions.
_FINE_CHANGE = 2.5
# An input may be frozen if it stands still for this many readings.
_LONG_STANDSTILL = 20


class Fault(IntEnum):
    """What is wrong with a cell. ``HELD`` is a reading that was filled forward."""

    NONE, WILD, FROZEN, HELD, CLIPPED = range(5)


def _plateaus(values: Array) -> tuple[Array, Array]:
    """Where each stretch of equal readings starts, and how many there are in it."""
    starts = np.flatnonzero(np.r_[True, np.diff(values) != 0])
    return starts, np.diff(np.r_[starts, len(values)])


def _repeats(values: Array) -> Array:
    """Mask the readings that equal the one before."""
    return np.asarray(np.r_[False, np.diff(values) == 0])


def _input_moves(inputs: Array) -> Array:
    """1 for each row at which some input changes, and 0 for the others."""
    return np.r_[0, (abs(np.diff(inputs, axis=0)) > 0).any(axis=1)]


def _find_frozen(values: Array, resolution: float, n_tests: int) -> Array:
    """Mask repeats that are too many to be chance, by the changes just before them.

    A reading repeats with a chance of about its ``resolution`` over its recent changes.
    So a coarse sensor, or one that has settled, may repeat for ever. The level of the
    test is divided by ``n_tests``, as in Bonferroni's correction.
    """
    starts, lengths = _plateaus(values)
    changes = np.r_[np.zeros(4), abs(np.diff(values[starts]))]
    held = np.flatnonzero(lengths > 3)
    recent_change = np.sort(changes[held[:, None] + np.arange(4)])[:, 1]
    chance = resolution / np.maximum(recent_change, resolution)
    is_unlikely = chance ** (lengths[held] - 1) < _FROZEN_FALSE_ALARM / n_tests
    is_frozen = np.zeros(len(starts), bool)
    is_frozen[held] = (chance < 1 / _FINE_CHANGE) & is_unlikely
    return _repeats(values) & is_frozen.repeat(lengths)


def _find_unresponsive(values: Array, moves: Array) -> Array:
    """Mask plateaus with ten times the usual length, and number of input ``moves``."""
    starts, lengths = _plateaus(values)
    if len(starts) < 20:
        return np.zeros(len(values), bool)
    n_moves = np.add.reduceat(moves, starts)
    usual_moves = max(np.quantile(n_moves, 0.95), 1)
    usual_length = np.quantile(lengths, 0.95)
    is_stuck = (n_moves > 10 * usual_moves) & (lengths > 10 * usual_length)
    return _repeats(values) & is_stuck.repeat(lengths)


def _is_clipped(values: Array, limit: float, resolution: float, moves: Array) -> bool:
    """Whether readings run into ``limit``, and are there much more often than near it.

    An output that has only settled there arrives slowly, and leaves when an input
    ``moves``.
    """
    starts, lengths = _plateaus(values)
    stays = np.flatnonzero((values[starts] == limit) & (starts > 0))
    if not len(stays):
        return False
    is_abrupt = np.median(abs(values[starts[stays] - 1] - limit)) >= 1.5 * resolution
    ignores_inputs = (np.add.reduceat(moves, starts)[stays] > 1).sum() > 2
    distances = (abs(values - limit) / resolution).round()
    counts = np.unique(distances, return_counts=True)[1]
    piles_up = len(counts) > 10 and lengths[stays].sum() >= 5 * counts[1:6].max()
    return bool(piles_up and (is_abrupt or ignores_inputs))


def _frozen_input_rows(rows: Array, n_outputs: int, column: int) -> Array:
    """The rows where a restless input stands still, while the outputs show it did not.

    An operator may hold an input too. The inputs then explain the outputs as well as
    they do elsewhere, and no row is returned.
    """
    read_rows, values = readings(rows[:, column])
    lengths = _plateaus(values)[1]
    is_restless = len(lengths) >= 100 and np.mean(lengths > 1) <= 0.1
    if not is_restless or lengths.max() < _LONG_STANDSTILL:
        return read_rows[:0]
    stuck = read_rows[_repeats(values) & (lengths >= _LONG_STANDSTILL).repeat(lengths)]
    inputs = rows[:, n_outputs:]
    for output in rows.T[:n_outputs]:
        tested = readings(output)[0]
        tested = tested[:: 1 + len(tested) // MAX_REGRESSED_ROWS]
        is_stuck = np.isin(tested, stuck)
        if 10 < is_stuck.sum() < len(tested) - 10:
            errors = abs(input_residuals(output, inputs, tested, np.isnan(output)))
            if np.median(errors[is_stuck]) > 1.5 * np.median(errors[~is_stuck]):
                return stuck
    return read_rows[:0]


@saved_part("Sensors")
@dataclass(frozen=True)
class Sensors:
    """How each column of a log behaves when it is sound. The outputs come first.

    Attributes:
        middle, spread, jump: Its ``UsualValues``, shape (n + m,).
        quantum: Its resolution; 0 where a repeated reading is no sign of a fault.
        is_held: Whether it is filled forward, so that no repeat is a reading.
        limits: Its least and its greatest value, shape (2, n + m).
        clips: Whether each of those is the end of the sensor's range.
    """

    middle: Annotated[Array, Shape("n_columns")]
    spread: Annotated[Array, Shape("n_columns")]
    jump: Annotated[Array, Shape("n_columns")]
    quantum: Annotated[Array, Shape("n_columns")]
    is_held: Annotated[Array, Shape("n_columns", kinds="b")]
    limits: Annotated[Array, Shape(2, "n_columns")]
    clips: Annotated[Array, Shape(2, "n_columns", kinds="b")]

    def find_faults(self, rows: Array, n_outputs: int) -> Array:
        """The ``Fault`` of each cell of one run, in the shape of ``rows``."""
        usual = UsualValues(self.middle, self.spread, self.jump)
        faults = find_wild_cells(rows, n_outputs, usual) * np.int8(Fault.WILD)
        sound = np.where(faults, np.nan, rows)
        moves = _input_moves(sound[:, n_outputs:])
        for k in np.flatnonzero(self.quantum[:n_outputs]):
            read_rows, values = readings(sound[:, k])
            if not len(read_rows):
                continue
            if self.is_held[k]:
                fault, stuck = Fault.HELD, _repeats(values)
            else:
                fault = Fault.FROZEN
                stuck = _find_frozen(values, self.quantum[k], len(rows))
                stuck |= _find_unresponsive(values, moves[read_rows])
            at_limit = values == self.limits[:, k, None]
            faults[read_rows[stuck & ~at_limit.any(axis=0)], k] = fault
            for side in np.flatnonzero(self.clips[:, k]):
                # Readings come close to the end of a range, but not to a marker.
                distances = abs(values[~at_limit[side]] - self.limits[side, k])
                is_marker = self.spread[k] / 2 < distances.min(initial=np.inf) < np.inf
                fault = Fault.WILD if is_marker else Fault.CLIPPED
                faults[read_rows[at_limit[side]], k] = fault
        for k in range(n_outputs, rows.shape[1]):
            faults[_frozen_input_rows(sound, n_outputs, k), k] = Fault.FROZEN
        return faults


def _estimate_resolution(column: Array, inputs: Array) -> tuple[float, bool]:
    """Estimate an output's ``quantum``, and whether it ``is_held``."""
    read_rows, values = readings(column)
    changes, gaps = abs(np.diff(values)), np.diff(np.unique(values))
    if len(gaps) < 10:
        return 0.0, False
    resolution = max(float(np.quantile(gaps, 0.1)), 1e-9 * gaps.sum())
    if changes.all():
        return resolution, False
    if inputs.size:
        tested = read_rows[MAX_DEAD_TIME :: 1 + len(read_rows) // MAX_REGRESSED_ROWS]
        errors = changes
        if len(tested):
            errors = abs(input_residuals(column, inputs, tested, np.isnan(column)))
        # A plant without noise or lag holds its outputs for as long as its inputs.
        if np.quantile(errors, 0.99) < min(resolution, 1e-3 * gaps.sum()):
            return 0.0, False
    inside = (values[1:] > values.min()) & (values[1:] < values.max())
    lengths = _plateaus(values[1:][inside])[1]
    is_fine = np.quantile(changes[changes > 0], 0.25) > _FINE_CHANGE * resolution
    return resolution, bool(is_fine and np.mean(lengths > 1) > 0.5)


def learn_sensors(runs: list[Array], n_outputs: int, *, saturates: bool) -> Sensors:
    """Learn how the columns behave, from the runs of a fit less their wild cells.

    Args:
        saturates: Whether the model can learn a limit of the outputs. If it can, no
            reading counts as clipped.
    """
    usual = UsualValues.estimate(runs)
    rows = np.vstack(
        [np.where(find_wild_cells(run, n_outputs, usual), np.nan, run) for run in runs]
    )
    inputs, width = rows[:, n_outputs:], rows.shape[1]
    moves = _input_moves(inputs)
    limits = np.nan_to_num([np.fmin.reduce(rows), np.fmax.reduce(rows)])
    resolution, is_held = np.zeros(width), np.zeros(width, bool)
    clips, jump = np.zeros((2, width), bool), usual.jump.copy()
    for k, column in enumerate(rows.T[:n_outputs]):
        resolution[k], is_held[k] = _estimate_resolution(column, inputs)
        read_rows, values = readings(column)
        for side, limit in enumerate(limits[:, k]):
            # Without inputs, a floor of zero is the series' own, as in rainfall.
            is_real = saturates or (limit == 0 and width == n_outputs)
            if resolution[k] and not is_real:
                clips[side, k] = _is_clipped(
                    values, limit, resolution[k], moves[read_rows]
                )
        # A past is too short to show that spikes are real, so the fit's verdict stays.
        real_spikes = find_spikes(read_rows, values, jump[k])
        if real_spikes.any():
            jump[k] = STANDS_OUT * abs(np.diff(values))[real_spikes[1:]].max()
    spread = np.maximum(usual.spread, limits[1] - limits[0])
    return Sensors(usual.middle, spread, jump, resolution, is_held, limits, clips)
