"""How far forecasts have missed held-out rows, by lead, and the intervals from it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..uncertainty.panels import Panel, log_sizes
from .arrays import Array
from .pickling import portable

LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
# Few records show more of the tail than this, so the rest is no lighter than normal.
_SEEN_LEVEL = 0.9
_LEAST_OBSERVED = 8


class Errors(NamedTuple):
    """Errors of shape (origin, lead, output), of which those that ``exist`` count.

    ``observed`` has their shape, and is false where the truth is itself an estimate.
    """

    errors: Array
    leads: Array
    exist: Array
    observed: Array


def _deviate(level: Array | float) -> Array:
    """The half width of a standard normal's interval."""
    return np.asarray(ndtri((1 + level) / 2))


def as_columns(values: Array) -> Array:
    """With any imaginary parts after the real ones, along the last axis."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return np.concatenate(parts, axis=-1)


def interpolated(at: Array, points: Array, rows: Array) -> Array:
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
        panel: How the errors follow the size of a series, if they do.
    """

    quantiles: Array
    leads: Array
    checked: int
    step: float
    panel: Panel | None = None

    def after(self, past: Array) -> "Bands":
        """The bands for a series of the size of this past."""
        if self.panel is None:
            return self
        sizes = log_sizes(as_columns(past), np.array([len(past) - 1]))
        quantiles = self.quantiles * self.panel.factors(*sizes)
        return replace(self, quantiles=quantiles, panel=None)

    def at_level(self, level: float) -> Array:
        """Half widths, shape (len(leads), n)."""
        known, wanted = _deviate(LEVELS), _deviate(level)
        table = self.quantiles.reshape(len(LEVELS), -1)
        widths = interpolated(wanted[None], known, table)[0]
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
        return interpolated(np.log(leads), known, widths) * beyond**power


def _quantiles(found: list[Errors], octave: int) -> tuple[Array, float]:
    """The quantiles of the errors in an octave of leads, and its typical lead."""
    parts = []
    for errors, leads, exist, observed in found:
        used = exist & (np.log2(leads).astype(int) == octave)
        leads = np.broadcast_to(leads, used.shape)
        parts.append((abs(as_columns(errors[used])), observed[used], leads[used]))
    errors, observed, leads = map(np.concatenate, zip(*parts, strict=True))
    table = np.quantile(errors, LEVELS, axis=0, method="weibull")
    observed = np.tile(observed, errors.shape[1] // observed.shape[1])
    counts = observed.sum(axis=0)
    for k in np.flatnonzero((counts >= _LEAST_OBSERVED) & (counts < len(errors))):
        table[:, k] = np.quantile(errors[observed[:, k], k], LEVELS, method="weibull")
    return table, np.exp(np.log(leads).mean())


def bands_of(found: list[Errors], step: float, settles: bool) -> Bands:
    """Tabulate the errors of forecasts whose models were fitted to other rows.

    They may only fall with the lead if the model ``settles`` from a rough start.
    """
    checked = max(int(part.leads[-1]) for part in found)
    octaves = range(int(np.log2(checked)) + 1)
    tables, centres = zip(*(_quantiles(found, k) for k in octaves), strict=True)
    table = np.stack(tables, axis=1)
    # The last octaves have too few origins to show a fall.
    early = table[_SEEN_LEVEL == LEVELS][0, : max(len(tables) - 3, 1)]
    table = _rising(table, early.argmin(axis=0) * settles)
    tail = np.flatnonzero(LEVELS > _SEEN_LEVEL)
    normal = _deviate(LEVELS[tail]) / _deviate(_SEEN_LEVEL)
    table[tail] = np.maximum(table[tail], normal[:, None, None] * table[tail[0] - 1])
    return Bands(table.reshape(-1, table.shape[-1]), np.array(centres), checked, step)
