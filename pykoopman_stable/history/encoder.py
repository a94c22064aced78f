"""From rows of outputs and inputs to the state of a ``History``."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..core.arrays import Array
from ..core.saving.declarations import NOT_EMPTY, Inline, Shape, saved_part
from ..core.scaling import Scaling
from ..logs.signals import JITTER


@saved_part("Encoder")
@dataclass(frozen=True)
class Encoder:
    """The state is ``entry @ [past, 1]``, for a past of ``scaling.apply(rows)``."""

    scaling: Annotated[Scaling, Inline()]
    past_mean: Annotated[Array, Shape("past_size"), NOT_EMPTY]
    past_covariance: Annotated[Array, Shape("past_size", "past_size")]
    entry: Annotated[Array, Shape("n_out", "past_size + 1")]

    @property
    def n_past(self) -> int:
        return len(self.past_mean) // self.scaling.n_columns

    def _completed(self, pasts: Array) -> tuple[Array, Array]:
        """Estimate the NaN that all the pasts share, and the covariance that leaves."""
        known, covariance = ~np.isnan(pasts[0]), self.past_covariance
        own = covariance[np.ix_(known, known)] + JITTER * np.eye(known.sum())
        away = (pasts - self.past_mean)[:, known]
        solved = np.linalg.solve(own, np.column_stack([covariance[known], away[0]]))
        weights = solved[:, :-1]
        filled = np.where(known, pasts, self.past_mean + away @ weights)
        # Rows unlike those of the training, such as an early transient, tell less.
        oddity = max(away[0] @ solved[:, -1] / max(known.sum(), 1), 1)
        return filled, oddity * (covariance - weights.T @ covariance[known])

    def states(self, rows: Array) -> Array:
        """The state at each row that has a whole past."""
        rows, n_past = self.scaling.apply(rows), self.n_past
        count, states = len(rows) - n_past + 1, self.entry[:, -1]
        for lag, part in enumerate(np.hsplit(self.entry[:, :-1], n_past)):
            states = states + rows[n_past - 1 - lag :][:count] @ part.T
        return states

    def last_state(self, copies: Array) -> tuple[Array, Array]:
        """The state at the last row, from however few rows, and past any NaN.

        ``copies`` are the rows, and then any draws of the cells that were filled. With
        the state come rows whose Gram matrix is the variance due to what is missing.
        """
        copies = self.scaling.apply(copies[:, : -self.n_past - 1 : -1])
        pasts = np.full((len(copies), len(self.past_mean)), np.nan)
        pasts[:, : copies[0].size] = copies.reshape(len(copies), -1)
        linear, root = self.entry[:, :-1], self.entry.T[:0]
        if np.isnan(pasts).any():
            pasts, covariance = self._completed(pasts)
            values, vectors = np.linalg.eigh(linear @ covariance @ linear.T)
            root = (vectors * np.sqrt(np.maximum(values, 0))).T
        draws = (pasts[1:] - pasts[0]) @ linear.T / np.sqrt(max(len(pasts) - 1, 1))
        return self.entry @ np.r_[pasts[0], 1], np.vstack([root, draws])
