"""A joint autoregression of outputs and inputs, which fills the holes of a log.

Given the other cells, the missing ones are Gaussian with a banded precision, so one
banded Cholesky factor gives their mean and draws of them.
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
from ..core.runs import thinned
from ..core.saving.declarations import Inline, Invalid, Shape, StoredAs, saved_part
from ..core.scaling import Scaling
from .arx import Signals, fading_regression, select_arx_order, with_free_level

# Variances below this share of a column's own would make the precision singular.
LEAST_VARIANCE = 1e-10
# A block of rows is filled at once if its band has no more numbers than this.
_MOST_BAND = 2**23
# Readings further than this from a hole hardly say more about it.
REACH = 256


def _root_of(band: Array) -> Array:
    """The Cholesky factor. Without noise, rounding can leave the band indefinite."""
    for jitter in (1e-12, 1e-10, 1e-7):
        with suppress(np.linalg.LinAlgError):
            return cholesky_banded(np.r_[band[:1] * (1 + jitter), band[1:]], lower=True)
    return cholesky_banded(np.r_[band[:1] * 1.001, band[1:]], lower=True)


def _unstacked(taps: Array) -> Array:
    width = taps.shape[1]
    if len(taps) < 2 * width or len(taps) % width:
        raise Invalid("", "two or more square matrices, one below the other")
    return taps.reshape(-1, width, width)


_STACKED = StoredAs(
    Annotated[Array, Shape(None, "n_columns")], np.concatenate, _unstacked
)


@saved_part("Autoregression")
@dataclass(frozen=True)
class Autoregression:
    """``sum(taps[k] @ z[t - k]) - level`` is standard white noise.

    ``z`` is ``scaling.apply(rows)``.

    Attributes:
        taps: Shape (order + 1, width, width).
        mean, covariance: Those of ``order`` rows of ``z`` end to end, oldest first.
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
        return len(self.taps) - 1

    def _residuals(self, z: Array) -> Array:
        count = max(len(z) - self.order, 0)
        lagged = (z[self.order - k :][:count] @ a.T for k, a in enumerate(self.taps))
        return sum(lagged, -self.level)

    def residuals(self, rows: Array) -> Array:
        """The white noise behind whole rows; zero for the first ``order`` of them."""
        found = self._residuals(self.scaling.apply(rows))
        return np.pad(found, ((len(rows) - len(found), 0), (0, 0)))

    def _band(self, holes: Array, n_rows: int, first: Array) -> Array:
        """The precision of the cells at the flat indexes ``holes``, as a lower band.

        ``first`` is the precision of the first rows, which have no equation.
        """
        order, width = self.order, self.scaling.n_columns
        rows, columns = np.divmod(holes, width)
        # sums[d, k] adds up the first k products of taps that lie d rows apart.
        sums = np.zeros((order + 2, order + 2, width, width))
        for d in range(order + 1):
            products = self.taps[: order + 1 - d].swapaxes(1, 2) @ self.taps[d:]
            sums[d, 1 : order + 2 - d] = products.cumsum(axis=0)
            sums[d, order + 2 - d :] = sums[d, order + 1 - d]
        high = np.minimum(n_rows - rows, order + 1)
        low = np.minimum(np.maximum(order - rows, 0), high)
        ends = np.searchsorted(rows, rows + order, "right")
        band = np.zeros((int((ends - np.arange(len(holes))).max()), len(holes)))
        n_first = int(np.searchsorted(holes, len(first)))
        for k, diagonal in enumerate(band):
            count, early = len(holes) - k, max(n_first - k, 0)
            apart = np.minimum(rows[k:] - rows[:count], order + 1)
            pair = columns[k:], columns[:count]
            diagonal[:count] = (
                sums[apart, high[k:], *pair] - sums[apart, low[k:], *pair]
            )
            diagonal[:early] += first[holes[k : k + early], holes[:early]]
        return band

    def _block(self, rows: Array, noise: Array) -> Array:
        """Copies of ``rows``, whose holes are the mean plus a row of ``noise``."""
        z = np.nan_to_num(self.scaling.apply(rows))
        holes = np.flatnonzero(np.isnan(rows))
        if not len(holes):
            return rows[None]
        size = min(z.size, len(self.mean))
        first = pinvh(self.covariance[:size, :size])
        slope, residuals = np.zeros(z.shape), self._residuals(z)
        for k, tap in enumerate(self.taps):
            slope[self.order - k :][: len(residuals)] += residuals @ tap
        slope.flat[:size] += first @ (z.ravel()[:size] - self.mean[:size])
        root = _root_of(self._band(holes, len(z), first))
        mean = -cho_solve_banded((root, True), slope.ravel()[holes])
        (tbtrs,) = get_lapack_funcs(("tbtrs",), (root,))
        found = mean + tbtrs(root, noise.T, "L", "T")[0].T
        columns = holes % self.scaling.n_columns
        copies = np.tile(rows.ravel(), (len(noise), 1))
        copies[:, holes] = (
            found * self.scaling.scale[columns] + self.scaling.centre[columns]
        )
        return copies.reshape(len(noise), *rows.shape)

    def filled(self, rows: Array, noise: Array) -> Array:
        """Fill each NaN from the cells around it, shape (len(noise), *rows.shape).

        ``noise`` has a column for each NaN. A row of zeros gives their mean, and one of
        standard normal numbers gives a draw from their distribution.
        """
        counts = np.r_[0, np.isnan(rows).sum(axis=1).cumsum()]
        size = max(_MOST_BAND // self.taps.size, 4 * REACH)
        copies = np.empty((len(noise), *rows.shape))
        for start in range(0, len(rows), size):
            low, high = max(start - REACH, 0), min(start + size + REACH, len(rows))
            block = self._block(rows[low:high], noise[:, counts[low] : counts[high]])
            copies[:, start : start + size] = block[:, start - low :][:, :size]
        return copies

    def expected(self, rows: Array) -> Array:
        """The rows with each NaN at its mean, given the cells around it."""
        return self.filled(rows, np.zeros((1, np.isnan(rows).sum())))[0]


_MOST_ROWS, _MOST_ORDER, _MOST_NUMBERS = 2**14, 32, 384
_MOST_ROUNDS, _ROUNDS_FOR_EACH_ORDER = 96, 4
# A restart is this many times as surprising as the median row.
_JUMP = 100


def noise_for(rows: Array, seed: Any, count: int = 1) -> Array:
    """Seeded standard normal numbers, for each NaN of ``rows``."""
    return np.random.default_rng(seed).normal(size=(count, np.isnan(rows).sum()))


def _interpolated(rows: Array) -> Array:
    """Join the readings of each column by lines. An empty column is zero."""
    rows, places = rows.copy(), np.arange(len(rows))
    for column, known in zip(rows.T, ~np.isnan(rows.T), strict=True):
        column[:] = (
            np.interp(places, places[known], column[known]) if known.any() else 0
        )
    return rows


def _most_order(runs: list[Array]) -> int:
    """The order must leave half the longest run, and four readings for each weight."""
    lengths, width = np.array([len(run) for run in runs]), runs[0].shape[1]
    share = np.median(1 - np.isnan(np.vstack(runs)).mean(axis=0))
    orders = np.arange(1, min(_MOST_ORDER, _MOST_NUMBERS // width) + 1)
    counts = np.maximum(lengths - orders[:, None], 0).sum(axis=1)
    allowed = (4 * orders * width <= share * counts) & (2 * counts >= lengths.sum())
    return int(orders[allowed].max(initial=1))


def _signals(runs: list[Array]) -> Signals:
    return Signals(tuple(runs), np.ones(runs[0].shape[1]), True)


def _regressed(runs: list[Array], order: int, n_outputs: int) -> Autoregression:
    """Regress whole runs of standardised rows on their pasts."""
    signals, width = _signals(runs), runs[0].shape[1]
    moments = signals.moments(signals.everything, order)
    mean, gram = moments.centred(True)
    weights = fading_regression(gram, width, width, moments.count - 1)
    taps = np.hstack([np.eye(width), -weights])
    # Where columns give each other exactly, rounding can make a variance negative.
    variances, axes = np.linalg.eigh(taps @ gram @ taps.T / moments.count)
    noise = (axes * (abs(variances) + LEAST_VARIANCE)) @ axes.T
    # With the inputs first, the outputs' residuals are those given the inputs.
    turn = np.roll(np.arange(width), -n_outputs)
    root = np.linalg.cholesky(noise[np.ix_(turn, turn)])
    taps = solve_triangular(root, taps[turn], lower=True)[np.argsort(turn)]
    past = np.arange(width, len(mean)).reshape(order, width)[::-1].ravel()
    # Few rows show a covariance badly, so its weakest directions count for less.
    floor = LEAST_VARIANCE + np.diag(noise) * len(past) / moments.count
    return Autoregression(
        Scaling(np.zeros(width), np.ones(width)),
        taps.reshape(width, -1, width).swapaxes(0, 1),
        taps @ mean,
        mean[past],
        gram[np.ix_(past, past)] / moments.count + np.diag(np.tile(floor, order)),
    )


def _in_differences(runs: list[Array], order: int, n_outputs: int) -> Autoregression:
    """Regress the changes from row to row, so that the rows' level does not matter."""
    changes = [np.diff(run, axis=0) for run in runs if len(run) > 1]
    scale = column_norms(rows := np.vstack(changes)) / np.sqrt(len(rows))
    found = _regressed([c / scale for c in changes], max(order - 1, 1), n_outputs)
    taps = np.diff(np.pad(found.taps / scale, ((1, 1), (0, 0), (0, 0))), axis=0)
    first = _regressed(runs, len(taps) - 1, n_outputs)
    covariance = with_free_level(first.covariance, len(scale))
    return replace(first, taps=taps, level=found.level, covariance=covariance)


def fit_autoregression(
    runs: list[Array], n_outputs: int, *, drifts: bool = False
) -> Autoregression:
    """Fit runs of outputs and inputs, in which NaN marks a missing cell."""
    parts = thinned([len(run) for run in runs], _MOST_ROWS)
    known = [column[~np.isnan(column)] for column in np.vstack(runs).T]
    centre = np.array([c[0] + (c - c[0]).mean() for c in known])
    spreads = [c[:, None] - mean for c, mean in zip(known, centre, strict=True)]
    scale = np.concatenate([column_norms(c) / np.sqrt(len(c)) for c in spreads])
    runs = [(runs[run][start:stop] - centre) / scale for run, start, stop in parts]
    shares = 1 - np.isnan(np.vstack(runs)).mean(axis=0)
    whole, most = [*map(_interpolated, runs)], _most_order(runs)
    regress = _in_differences if drifts else _regressed
    if shares.min() == 1:
        model = regress(whole, select_arx_order(_signals(whole), most), n_outputs)
        return replace(model, scaling=Scaling(centre, scale))
    # Each round keeps as much of the last one's error as is missing.
    n_rounds = int(
        min(_ROUNDS_FOR_EACH_ORDER * (3 + 2 / max(shares.min(), 0.01)), _MOST_ROUNDS)
    )
    rng = np.random.default_rng(0)
    for count in range(n_rounds):
        if count % _ROUNDS_FOR_EACH_ORDER == 0:
            # Draws bear out the model that made them, so it grows only from below.
            longest = min(4 << count // _ROUNDS_FOR_EACH_ORDER, most)
            order = select_arx_order(_signals(whole), longest, shares.clip(0.01))
        model = regress(whole, order, n_outputs)
        whole = [model.filled(run, noise_for(run, rng))[0] for run in runs]
    return replace(model, scaling=Scaling(centre, scale))


def with_held_inputs(rows: Array, n_outputs: int) -> Array:
    """Fill each hole of an input that moves in steps, if it is equal on both sides."""
    rows = rows.copy()
    for column in rows.T[n_outputs:]:
        known = np.flatnonzero(~np.isnan(column))
        is_same = np.diff(column[known]) == 0
        if len(known) < len(column) and 2 * is_same.sum() > len(known):
            inner, counts = slice(known[0], known[-1]), np.diff(known)
            held = np.where(is_same, column[known[:-1]], np.nan).repeat(counts)
            column[inner] = np.where(np.isnan(held), column[inner], held)
    return rows


def restarts(runs: list[Array], model: Autoregression, n_outputs: int) -> list[Array]:
    """For each run, the spans of blank rows that its outputs jump across.

    A row of NaN may stand between two experiments, which filling would join.
    """
    means = [model.expected(run) for run in runs]
    surprises = [(model.residuals(m)[:, :n_outputs] ** 2).sum(axis=1) for m in means]
    blanks = [np.isnan(run[:, :n_outputs]).all(axis=1) for run in runs]
    usual = np.concatenate([s[model.order :] for s in surprises])
    middle, high = np.quantile(usual, [0.5, 0.9]) if len(usual) else (np.inf, np.inf)
    found = []
    for surprise, blank in zip(surprises, blanks, strict=True):
        spans = np.flatnonzero(np.diff(np.r_[0, blank, 0])).reshape(-1, 2)
        spans = spans[(spans[:, 0] > 0) & (spans[:, 1] < len(surprise))]
        totals = np.r_[0, surprise.cumsum()]
        across = totals[spans[:, 1] + 1] - totals[spans[:, 0]]
        found.append(spans[across > max(_JUMP * middle, _JUMP / 5 * high)])
    return found
