"""How far forecasts have missed held-out rows, by lead, and the intervals from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..model.arrays import Array
from ..model.portable import portable

LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
# Few records show more of the tail than this, so the rest is no lighter than normal.
_SEEN_LEVEL = 0.9


class Errors(NamedTuple):
    """Errors of shape (origin, lead, output), of which those that ``exist`` count."""

    errors: Array
    leads: Array
    exist: Array


def _deviate(level: Array | float) -> Array:
    """The half width of a standard normal's interval."""
    return np.asarray(ndtri((1 + level) / 2))


def as_columns(values: Array) -> Array:
    """With any imaginary parts after the real ones, along the last axis."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return np.concatenate(parts, axis=-1)


def _interpolated(at: Array, points: Array, rows: Array) -> Array:
    """Rows between those at ``points``; the first or last one beyond them."""
    place = np.interp(at, points, np.arange(len(points)))
    below, share = place.astype(int), (place % 1)[:, None]
    return rows[below] * (1 - share) + rows[np.ceil(place).astype(int)] * share


def _rising(widths: Array, first: Array) -> Array:
    """Keep each column from falling, from its row ``first`` on."""
    is_later = np.arange(widths.shape[-2])[:, None] >= first
    return np.where(is_later, np.maximum.accumulate(widths * is_later, axis=-2), widths)


@portable
@dataclass(frozen=True)
class Bands:
    """Quantiles of absolute errors.

    Attributes:
        quantiles: A row for each of ``LEVELS`` and, within it, each of ``leads``.
        leads: In steps of length ``step``.
        checked: The longest lead that the data could check.
    """

    quantiles: Array
    leads: Array
    checked: int
    step: float

    def at_level(self, level: float) -> Array:
        """Half widths, shape (len(leads), n)."""
        known, wanted = _deviate(LEVELS), _deviate(level)
        table = self.quantiles.reshape(len(LEVELS), -1)
        widths = _interpolated(wanted[None], known, table)[0]
        widths = widths * wanted / np.clip(wanted, known[0], known[-1])
        return widths.reshape(len(self.leads), -1)

    def half_widths(self, level: float, leads: Array, extra: Array | float) -> Array:
        """Half widths at any leads; ``extra`` adds a deviation at the own ones."""
        widths, known = self.at_level(level), np.log(self.leads)
        # Errors go on growing as they did over the last octaves, at most linearly.
        span = slice(-min(3, len(known)), None)
        logs = np.log(self.at_level(_SEEN_LEVEL)[span] + 1e-300)
        power = np.clip((logs[-1] - logs[0]) / (np.ptp(known[span]) or 1.0), 0, 1)
        least = widths.argmin(axis=0)
        widths = _rising(np.hypot(widths, _deviate(level) * extra), least)
        beyond = np.maximum(leads / self.leads[-1], 1)[:, None]
        return _interpolated(np.log(leads), known, widths) * beyond**power


def _bucket(found: list[Errors], octave: int) -> tuple[Array, Array]:
    """The absolute errors whose leads lie in an octave, and those leads."""
    errors, leads = [], []
    for part in found:
        used = part.exist & (np.log2(part.leads).astype(int) == octave)
        errors.append(abs(as_columns(part.errors[used])))
        leads.append(np.broadcast_to(part.leads, used.shape)[used])
    return np.vstack(errors), np.concatenate(leads)


def bands_of(found: list[Errors], step: float, settles: bool) -> Bands:
    """Tabulate the errors of forecasts whose models were fitted to other rows.

    They may only fall with the lead if the model ``settles`` from a rough start.
    """
    checked = max(int(part.leads[-1]) for part in found)
    tables, centres = [], []
    for octave in range(int(np.log2(checked)) + 1):
        errors, leads = _bucket(found, octave)
        centres.append(np.exp(np.log(leads).mean()))
        tables.append(np.quantile(errors, LEVELS, axis=0, method="weibull"))
    table = np.stack(tables, axis=1)
    # The last octaves have too few origins to show a fall.
    early = table[_SEEN_LEVEL == LEVELS][0, : max(len(tables) - 3, 1)]
    table = _rising(table, early.argmin(axis=0) * settles)
    tail = np.flatnonzero(LEVELS > _SEEN_LEVEL)
    normal = _deviate(LEVELS[tail]) / _deviate(_SEEN_LEVEL)
    table[tail] = np.maximum(table[tail], normal[:, None, None] * table[tail[0] - 1])
    return Bands(table.reshape(-1, table.shape[-1]), np.array(centres), checked, step)
