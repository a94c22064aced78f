"""The forecast errors that a model keeps, and the intervals that follow from them.

Intervals are empirical: their half widths are quantiles of absolute errors on held-out
rows, tabulated by level and by lead (the number of steps ahead). ``uncertainty/``
measures them. A complex output counts as two real columns, so ``n_parts`` is n or 2 n.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.special import ndtri

from .arrays import Array, interpolate_rows, split_complex
from .saving.declarations import (
    NON_NEGATIVE,
    NOT_EMPTY,
    POSITIVE,
    Key,
    Requires,
    Shape,
    saved_part,
)

# The coverage levels at which the quantiles are tabulated.
LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
# Few records show more of the tail than this, so the rest is no lighter than normal.
MAX_EMPIRICAL_LEVEL = 0.9
_INCREASING = Requires(
    lambda leads: len(leads) and leads[0] >= 1 and (np.diff(leads) > 0).all(),
    "increasing from 1",
)


def normal_half_width(level: Array | float) -> Array:
    """Return ``h`` such that a standard normal lies within ``±h`` with this chance."""
    return np.asarray(ndtri((1 + level) / 2))


def running_maximum(widths: Array, first: Array) -> Array:
    """Make each column non-decreasing from a given row on.

    Args:
        widths: Non-negative values, shape (..., n_leads, n_parts).
        first: For each column, the first row that is affected, shape (n_parts,).
    """
    is_later = np.arange(widths.shape[-2])[:, None] >= first
    return np.where(is_later, np.maximum.accumulate(widths * is_later, axis=-2), widths)


# A series' size is that of this many of its latest changes.
_SIZE_WINDOW = 64


def log_sizes(x: Array, rows: Array) -> tuple[Array, Array]:
    """Measure the size of a series as the log of its recent mean absolute change.

    Changes are taken between successive readings, across any NaN.

    Args:
        x: Real rows, shape (n_rows, n_parts).
        rows: The rows at which to measure, shape (k,). Later rows are not used.

    Returns:
        The logarithms, and the number of changes behind each, both of shape
            (k, n_parts). Both are 0 where no change has been seen.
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
    """A power law between the size of a series and its forecast errors.

    It serves panel data, whose runs share their dynamics but differ in magnitude. For
    each real output, the errors are proportional to ``size ** power``.

    Attributes:
        mean, variance: Those of the runs' ``log_sizes``, shape (n_parts,).
        power: The exponent, from 0 to 1, shape (n_parts,).
    """

    mean: Annotated[Array, Shape("n_parts")]
    variance: Annotated[Array, Shape("n_parts"), POSITIVE]
    power: Annotated[
        Array,
        Shape("n_parts"),
        Requires(lambda power: ((power >= 0) & (power <= 1)).all(), "from 0 to 1"),
    ]

    def factors(self, logs: Array, counts: Array) -> Array:
        """Return the errors at these ``log_sizes``, relative to those at the mean size.

        A size that rests on few changes is shrunk towards the mean, as under a normal
        prior, and its remaining variance raises the factor. The arguments and the
        result have shape (k, n_parts).
        """
        shrinkage = 1 / (1 + counts * self.variance)
        expected = (1 - shrinkage) * (logs - self.mean) + shrinkage * self.variance / 2
        return np.asarray(np.exp(self.power * expected))


@saved_part("Bands")
@dataclass(frozen=True)
class Bands:
    """A table of quantiles of absolute forecast errors, by level and by lead.

    Attributes:
        leads: The tabulated leads, in steps, shape (n_leads,). They need not be whole.
        quantiles: Shape ``(len(LEVELS) * n_leads, n_parts)``. All the leads of the
            first level come first.
        checked: The longest lead at which errors were measured.
        step: The length of a step, in the model's unit of time.
        size_law: How the errors depend on the size of a series, if they do.
    """

    leads: Annotated[Array, Shape("n_leads"), _INCREASING]
    quantiles: Annotated[
        Array, Shape(f"{len(LEVELS)} * n_leads", "n_parts"), NON_NEGATIVE
    ]
    checked: Annotated[int, POSITIVE]
    step: Annotated[float, POSITIVE]
    size_law: Annotated[SizeLaw | None, Key("panel")] = None

    def scaled_to(self, past: Array) -> "Bands":
        """Scale the bands to the size of a past, shape (n_rows, n), by the size law."""
        if self.size_law is None:
            return self
        logs, counts = log_sizes(split_complex(past), np.array([len(past) - 1]))
        quantiles = self.quantiles * self.size_law.factors(logs, counts)
        return replace(self, quantiles=quantiles, size_law=None)

    def at_level(self, level: float) -> Array:
        """Return the half widths at the tabulated leads, shape (n_leads, n_parts).

        They are interpolated on the scale of normal quantiles. Outside ``LEVELS`` they
        are proportional to that scale.
        """
        known, wanted = normal_half_width(LEVELS), normal_half_width(level)
        table = self.quantiles.reshape(len(LEVELS), -1)
        widths = interpolate_rows(wanted[None], known, table)[0]
        widths = widths * wanted / np.clip(wanted, known[0], known[-1])
        return widths.reshape(len(self.leads), -1)

    def half_widths(self, level: float, leads: Array, extra: Array | float) -> Array:
        """Return the half widths of intervals at any leads, shape (k, n_parts).

        They are interpolated in the logarithm of the lead. Beyond the table they follow
        a power law.

        Args:
            level: The wanted coverage, between 0 and 1.
            leads: In steps, shape (k,).
            extra: A standard deviation that is added in quadrature at the tabulated
                leads: a number, or shape (n_leads, n_parts).
        """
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
