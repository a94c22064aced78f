"""A vector autoregression of outputs and inputs, which fills the holes of a log.

Given the other cells, the missing ones are Gaussian with a banded precision matrix, so
one banded Cholesky factor gives their mean and draws of them.

The model is fitted by stochastic EM: each round fills the holes with a draw, and
regresses on the result. A draw has the variance that the mean lacks, so what is fitted
to it is not too smooth.

``rows`` have shape (n_rows, width), with the outputs first and NaN in the holes.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from scipy.linalg import (
    cho_solve_banded,
    cholesky_banded,
    get_lapack_funcs,
    pinvh,
    solve_triangular,
)

from ..core.arrays import Array, column_norms
from ..core.runs import spread_stretches
from ..core.saving.declarations import Inline, Invalid, Shape, StoredAs, saved_part
from ..core.scaling import Scaling
from .arx import Signals, fit_arx, select_arx_order, with_free_level

# Readings more than this many rows from a hole hardly say more about it.
REACH = 256
# Variances below this share of a column's own would make the precision singular.
_LEAST_VARIANCE = 1e-10
# A block of rows is filled at once if its band has no more numbers than this.
_MAX_BAND_SIZE = 2**23
# EM reads about this many rows. Its past has at most this many rows, and numbers.
_MAX_EM_ROWS, _MAX_EM_ORDER, _MAX_EM_PAST = 2**14, 32, 384
_MAX_ROUNDS, _ROUNDS_PER_ORDER = 96, 4


def _banded_cholesky(band: Array) -> Array:
    """Factor a lower band, which rounding can leave indefinite if there is no noise."""
    for jitter in (1e-12, 1e-10, 1e-7):
        with suppress(np.linalg.LinAlgError):
            return cholesky_banded(np.r_[band[:1] * (1 + jitter), band[1:]], lower=True)
    return cholesky_banded(np.r_[band[:1] * 1.001, band[1:]], lower=True)


def _unstack_taps(taps: Array) -> Array:
    """A file holds the taps one below the other, as one matrix."""
    width = taps.shape[1]
    if len(taps) < 2 * width or len(taps) % width:
        raise Invalid("", "two or more square matrices, one below the other")
    return taps.reshape(-1, width, width)


_STACKED = StoredAs(
    Annotated[Array, Shape(None, "n_columns")], np.concatenate, _unstack_taps
)


@saved_part("Autoregression")
@dataclass(frozen=True)
class Autoregression:
    """A Gaussian vector autoregression, written as its whitening filter.

    With ``z = scaling.apply(rows)``, the residual ``sum_k taps[k] @ z[t - k] - level``
    is standard white noise.

    Attributes:
        taps: Shape (order + 1, width, width).
        level: Shape (width,).
        mean, covariance: Those of ``order`` rows of ``z`` end to end, oldest first.
            They are the prior of a run's first rows, which have no equation.
    """

    scaling: Annotated[Scaling, Inline()]
    taps: Annotated[Array, _STACKED]
    level: Annotated[Array, Shape("n_columns")]
    mean: Annotated[Array, Shape("n_lagged")]
    covariance: Annotated[Array, Shape("n_lagged", "n_lagged")]

    def check_loaded(self) -> None:
        if len(self.mean) != self.order * len(self.level):
            raise Invalid("mean", f"of length {self.order * len(self.level)}")

    @property
    def order(self) -> int:
        """How many earlier rows each row depends on."""
        return len(self.taps) - 1

    def _whiten(self, z: Array) -> Array:
        """The residuals of the standardised rows from row ``order`` on."""
        count = max(len(z) - self.order, 0)
        lagged = (z[self.order - k :][:count] @ a.T for k, a in enumerate(self.taps))
        return sum(lagged, -self.level)

    def residuals(self, rows: Array) -> Array:
        """The white noise behind rows without holes; zero for the first ``order``."""
        found = self._whiten(self.scaling.apply(rows))
        return np.pad(found, ((len(rows) - len(found), 0), (0, 0)))

    def _precision_band(self, holes: Array, n_rows: int, prior: Array) -> Array:
        """The precision of the missing cells, in LAPACK's lower banded form.

        The entry of two cells is a sum of products of taps, over the equations that
        hold both. Near the ends of the block, some of those equations do not exist.

        Args:
            holes: The cells' indexes in the flattened block, in increasing order.
            prior: The precision of the first rows.
        """
        order, width = self.order, self.scaling.n_columns
        rows, columns = np.divmod(holes, width)
        # sums[d, k] adds up the first k products of taps that lie d rows apart.
        sums = np.zeros((order + 2, order + 2, width, width))
        for d in range(order + 1):
            products = self.taps[: order + 1 - d].swapaxes(1, 2) @ self.taps[d:]
            sums[d, 1 : order + 2 - d] = products.cumsum(axis=0)
            sums[d, order + 2 - d :] = sums[d, order + 1 - d]
        # Each cell is in the equations that lie from low to high - 1 rows after it.
        high = np.minimum(n_rows - rows, order + 1)
        low = np.minimum(np.maximum(order - rows, 0), high)
        ends = np.searchsorted(rows, rows + order, "right")
        band = np.zeros((int((ends - np.arange(len(holes))).max()), len(holes)))
        n_in_prior = int(np.searchsorted(holes, len(prior)))
        for k, diagonal in enumerate(band):
            count, early = len(holes) - k, max(n_in_prior - k, 0)
            apart = np.minimum(rows[k:] - rows[:count], order + 1)
            later, earlier = columns[k:], columns[:count]
            diagonal[:count] = sums[apart, high[k:], later, earlier]
            diagonal[:count] -= sums[apart, low[k:], later, earlier]
            diagonal[:early] += prior[holes[k : k + early], holes[:early]]
        return band

    def _fill_block(self, rows: Array, noise: Array) -> Array:
        """Do what ``fill`` does, for rows whose band fits in memory.

        With the holes at zero, let ``g`` be their gradient of minus the log density,
        and ``L L^T`` their precision. They become ``-(L L^T)^-1 g + L^-T noise``.
        """
        z = np.nan_to_num(self.scaling.apply(rows))
        holes = np.flatnonzero(np.isnan(rows))
        if not len(holes):
            return rows[None]
        size = min(z.size, len(self.mean))
        prior = pinvh(self.covariance[:size, :size])
        gradient, residuals = np.zeros(z.shape), self._whiten(z)
        for k, tap in enumerate(self.taps):
            gradient[self.order - k :][: len(residuals)] += residuals @ tap
        gradient.flat[:size] += prior @ (z.ravel()[:size] - self.mean[:size])
        root = _banded_cholesky(self._precision_band(holes, len(z), prior))
        mean = -cho_solve_banded((root, True), gradient.ravel()[holes])
        (tbtrs,) = get_lapack_funcs(("tbtrs",), (root,))
        draws = mean + tbtrs(root, noise.T, "L", "T")[0].T
        columns = holes % self.scaling.n_columns
        scale, centre = self.scaling.scale[columns], self.scaling.centre[columns]
        copies = np.tile(rows.ravel(), (len(noise), 1))
        copies[:, holes] = draws * scale + centre
        return copies.reshape(len(noise), *rows.shape)

    def fill(self, rows: Array, noise: Array) -> Array:
        """Fill each NaN from the cells around it. Long runs go in overlapping blocks.

        Args:
            noise: Shape (n_copies, n_holes). A row of zeros gives the holes' mean, and
                one of standard normal numbers gives a draw from their distribution.

        Returns:
            Copies of the rows, shape (n_copies, n_rows, width).
        """
        n_before = np.r_[0, np.isnan(rows).sum(axis=1).cumsum()]
        size = max(_MAX_BAND_SIZE // self.taps.size, 4 * REACH)
        copies = np.empty((len(noise), *rows.shape))
        for start in range(0, len(rows), size):
            low, high = max(start - REACH, 0), min(start + size + REACH, len(rows))
            own_noise = noise[:, n_before[low] : n_before[high]]
            block = self._fill_block(rows[low:high], own_noise)
            copies[:, start : start + size] = block[:, start - low :][:, :size]
        return copies

    def fill_with_mean(self, rows: Array) -> Array:
        """Put each NaN at its conditional mean, given the cells around it."""
        return self.fill(rows, np.zeros((1, np.isnan(rows).sum())))[0]


def draw_noise(rows: Array, seed: Any, n_copies: int = 1) -> Array:
    """Draw standard normal numbers for the NaN of ``rows``, as ``fill`` takes them."""
    return np.random.default_rng(seed).normal(size=(n_copies, np.isnan(rows).sum()))


def _interpolate(rows: Array) -> Array:
    """Join the readings of each column by lines. An empty column becomes zero."""
    rows, places = rows.copy(), np.arange(len(rows))
    for column, known in zip(rows.T, ~np.isnan(rows.T), strict=True):
        if known.any():
            column[:] = np.interp(places, places[known], column[known])
        else:
            column[:] = 0
    return rows


def _largest_order(runs: list[Array]) -> int:
    """The order must leave half of the rows, and four readings for each weight."""
    lengths, width = np.array([len(run) for run in runs]), runs[0].shape[1]
    share = np.median(1 - np.isnan(np.vstack(runs)).mean(axis=0))
    orders = np.arange(1, min(_MAX_EM_ORDER, _MAX_EM_PAST // width) + 1)
    counts = np.maximum(lengths - orders[:, None], 0).sum(axis=1)
    allowed = (4 * orders * width <= share * counts) & (2 * counts >= lengths.sum())
    return int(orders[allowed].max(initial=1))


def _as_signals(runs: list[Array]) -> Signals:
    """Treat every column as an output, since the inputs are predicted too."""
    return Signals(tuple(runs), np.ones(runs[0].shape[1]), intercept=True)


def _regress(runs: list[Array], order: int, n_outputs: int) -> Autoregression:
    """Fit standardised runs without holes. This is the M step."""
    signals, width = _as_signals(runs), runs[0].shape[1]
    moments = signals.moments(signals.whole_runs, order)
    mean, gram = moments.centred(True)
    taps = np.hstack([np.eye(width), -fit_arx(gram, width, width, moments.count - 1)])
    # Where columns give each other exactly, rounding can make a variance negative.
    variances, axes = np.linalg.eigh(taps @ gram @ taps.T / moments.count)
    noise = (axes * (abs(variances) + _LEAST_VARIANCE)) @ axes.T
    # With the inputs first, the outputs' residuals are those given the inputs.
    inputs_first = np.roll(np.arange(width), -n_outputs)
    root = np.linalg.cholesky(noise[np.ix_(inputs_first, inputs_first)])
    taps = solve_triangular(root, taps[inputs_first], lower=True)
    taps = taps[np.argsort(inputs_first)]
    past = np.arange(width, len(mean)).reshape(order, width)[::-1].ravel()
    # Few rows show a covariance badly, so its weakest directions count for less.
    floor = _LEAST_VARIANCE + np.diag(noise) * len(past) / moments.count
    covariance = gram[np.ix_(past, past)] / moments.count
    return Autoregression(
        scaling=Scaling(np.zeros(width), np.ones(width)),
        taps=taps.reshape(width, -1, width).swapaxes(0, 1),
        level=taps @ mean,
        mean=mean[past],
        covariance=covariance + np.diag(np.tile(floor, order)),
    )


def _regress_changes(runs: list[Array], order: int, n_outputs: int) -> Autoregression:
    """Fit the changes from row to row, so that the rows' level does not matter.

    The result is written for the rows themselves, and has a unit root for each column.
    """
    changes = [np.diff(run, axis=0) for run in runs if len(run) > 1]
    pooled = np.vstack(changes)
    scale = column_norms(pooled) / np.sqrt(len(pooled))
    found = _regress([run / scale for run in changes], max(order - 1, 1), n_outputs)
    taps = np.diff(np.pad(found.taps / scale, ((1, 1), (0, 0), (0, 0))), axis=0)
    plain = _regress(runs, len(taps) - 1, n_outputs)
    covariance = with_free_level(plain.covariance, len(scale))
    return replace(plain, taps=taps, level=found.level, covariance=covariance)


def fit_autoregression(
    runs: list[Array], n_outputs: int, *, drifts: bool = False
) -> Autoregression:
    """Fit runs with holes by stochastic EM, starting from linear interpolation.

    The order is that of the least final prediction error. The draws are seeded, so the
    same runs give the same model.

    Args:
        runs: Tables in the user's units, in which every column has some readings.
        drifts: Whether to model the changes, so that the fill works at any level.
    """
    known = [column[~np.isnan(column)] for column in np.vstack(runs).T]
    # Averaging about the first reading is exact for a constant column.
    centre = np.array([c[0] + (c - c[0]).mean() for c in known])
    centred = [c[:, None] - mean for c, mean in zip(known, centre, strict=True)]
    scale = np.concatenate([column_norms(c) / np.sqrt(len(c)) for c in centred])
    parts = spread_stretches([len(run) for run in runs], _MAX_EM_ROWS)
    runs = [(runs[run][start:stop] - centre) / scale for run, start, stop in parts]

    shares = 1 - np.isnan(np.vstack(runs)).mean(axis=0)
    filled, largest = [_interpolate(run) for run in runs], _largest_order(runs)
    regress = _regress_changes if drifts else _regress
    if shares.min() == 1:
        order = select_arx_order(_as_signals(filled), largest)
        model = regress(filled, order, n_outputs)
        return replace(model, scaling=Scaling(centre, scale))
    # Each round keeps as much of the last one's error as is missing.
    n_rounds = _ROUNDS_PER_ORDER * (3 + 2 / max(shares.min(), 0.01))
    rng = np.random.default_rng(0)
    for count in range(int(min(n_rounds, _MAX_ROUNDS))):
        if count % _ROUNDS_PER_ORDER == 0:
            # Draws bear out the model that made them, so it grows only from below.
            longest = min(4 * 2 ** (count // _ROUNDS_PER_ORDER), largest)
            order = select_arx_order(_as_signals(filled), longest, shares.clip(0.01))
        model = regress(filled, order, n_outputs)
        filled = [model.fill(run, draw_noise(run, rng))[0] for run in runs]
    return replace(model, scaling=Scaling(centre, scale))
