"""A joint autoregression of outputs and inputs, which fills the holes of a log.

Given the other cells, the missing ones are Gaussian with a banded precision, so one
banded Cholesky factor gives their mean and draws of them.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, get_lapack_funcs, pinvh

from ..core.arrays import Array
from ..core.saving.declarations import Inline, Invalid, Shape, StoredAs, saved_part
from ..core.scaling import Scaling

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
