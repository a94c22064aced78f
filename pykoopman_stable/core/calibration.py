"""What a model keeps of its errors on data, and the intervals that follow from it."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.special import ndtri

from .arrays import Array, interpolate_rows, split_complex
from .saving.declarations import (
    NON_NEGATIVE,
    NOT_EMPTY,
    POSITIVE,
    Requires,
    Shape,
    saved_part,
)

LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
# Few records show more of the tail than this, so the rest is no lighter than normal.
MAX_EMPIRICAL_LEVEL = 0.9
_INCREASING = Requires(
    lambda leads: len(leads) and leads[0] >= 1 and (np.diff(leads) > 0).all(),
    "increasing from 1",
)


def normal_half_width(level: Array | float) -> Array:
    """The half width of a standard normal's interval."""
    return np.asarray(ndtri((1 + level) / 2))


def running_maximum(widths: Array, first: Array) -> Array:
    """Keep each column from falling, from its row ``first`` on."""
    is_later = np.arange(widths.shape[-2])[:, None] >= first
    return np.where(is_later, np.maximum.accumulate(widths * is_later, axis=-2), widths)


# A series' size is that of this many of its latest changes.
_SIZE_WINDOW = 64


def log_sizes(x: Array, rows: Array) -> tuple[Array, Array]:
    """The log of each real column's mean change between readings, up to ``rows``.

    With them comes the number of changes behind each, which is 0 where none is known.
    """
    logs, counts = np.zeros((2, len(rows), x.shape[1]))
    for column, log, count in zip(x.T, logs.T, counts.T, strict=True):
        known = np.flatnonzero(~np.isnan(column))
        totals = np.r_[0, abs(np.diff(column[known])).cumsum()]
        last = np.maximum(np.searchsorted(known, rows, "right") - 1, 0)
        first = np.maximum(last - _SIZE_WINDOW, 0)
        sums = totals[last] - totals[first]
        count[:] = (last - first) * (sums > 0)
        log[sums > 0] = np.log(sums[sums > 0] / count[sums > 0])
    return logs, counts


@saved_part("Panel")
@dataclass(frozen=True)
class SizeLaw:
    """For each real output, errors go as the series' size to the ``power``.

    ``mean`` and ``variance`` are those of the logarithms of the runs' sizes.
    """

    mean: Annotated[Array, Shape("n_parts")]
    variance: Annotated[Array, Shape("n_parts"), POSITIVE]
    power: Annotated[
        Array,
        Shape("n_parts"),
        Requires(lambda power: ((power >= 0) & (power <= 1)).all(), "from 0 to 1"),
    ]

    def factors(self, logs: Array, counts: Array) -> Array:
        """The errors at these ``log_sizes``, over those at the usual size.

        Few changes show a size badly, so it counts for less, and the factor is larger.
        """
        doubt = 1 / (1 + counts * self.variance)
        likely = (1 - doubt) * (logs - self.mean) + doubt * self.variance / 2
        return np.asarray(np.exp(self.power * likely))


@saved_part("Bands")
@dataclass(frozen=True)
class Bands:
    """Quantiles of absolute errors.

    Attributes:
        quantiles: A row for each of ``LEVELS`` and, within it, each of ``leads``.
        leads: In steps of length ``step``.
        checked: The longest lead that the data could check.
        panel: How the errors follow the size of a series, if they do.
    """

    leads: Annotated[Array, Shape("n_leads"), _INCREASING]
    quantiles: Annotated[
        Array, Shape(f"{len(LEVELS)} * n_leads", "n_parts"), NON_NEGATIVE
    ]
    checked: Annotated[int, POSITIVE]
    step: Annotated[float, POSITIVE]
    panel: SizeLaw | None = None

    def after(self, past: Array) -> "Bands":
        """The bands for a series of the size of this past."""
        if self.panel is None:
            return self
        sizes = log_sizes(split_complex(past), np.array([len(past) - 1]))
        quantiles = self.quantiles * self.panel.factors(*sizes)
        return replace(self, quantiles=quantiles, panel=None)

    def at_level(self, level: float) -> Array:
        """Half widths, shape (len(leads), n)."""
        known, wanted = normal_half_width(LEVELS), normal_half_width(level)
        table = self.quantiles.reshape(len(LEVELS), -1)
        widths = interpolate_rows(wanted[None], known, table)[0]
        widths = widths * wanted / np.clip(wanted, known[0], known[-1])
        return widths.reshape(len(self.leads), -1)

    def half_widths(self, level: float, leads: Array, extra: Array | float) -> Array:
        """Half widths at any leads; ``extra`` adds a deviation at the own ones."""
        widths, known = self.at_level(level), np.log(self.leads)
        # Errors go on growing as they did over the last octaves, at most linearly.
        span = slice(-min(3, len(known)), None)
        logs = np.log(self.at_level(MAX_EMPIRICAL_LEVEL)[span] + 1e-300)
        power = np.clip((logs[-1] - logs[0]) / (np.ptp(known[span]) or 1.0), 0, 1)
        least = widths.argmin(axis=0)
        widths = running_maximum(
            np.hypot(widths, normal_half_width(level) * extra), least
        )
        beyond = np.maximum(leads / self.leads[-1], 1)[:, None]
        return interpolate_rows(np.log(leads), known, widths) * beyond**power


@saved_part("Evidence")
@dataclass(frozen=True)
class Calibration:
    """What a model keeps of its data for intervals and modes; None where not known.

    Attributes:
        bands: The errors on held-out rows.
        states: Without inputs, the first training state, as one row. With inputs,
            rows whose Gram matrix is the mean square of the training states.
        mode_errors: A row for each mode: its eigenvalue's real and imaginary parts,
            then their standard errors.
        mode_residuals: The same two parts, then the mode's residual over a step.
    """

    bands: Bands | None = None
    states: Annotated[Array | None, Shape(None, "order", kinds="fc"), NOT_EMPTY] = None
    mode_errors: Annotated[Array | None, Shape(None, 4), NOT_EMPTY] = None
    mode_residuals: Annotated[Array | None, Shape(None, 3), NOT_EMPTY] = None
