"""From rows of outputs and inputs to the state of a ``History``."""

from dataclasses import dataclass

import numpy as np

from ..backend.realisation.signals import pasts
from ..model.arrays import Array
from ..model.portable import portable

# Keeps the conditioning on nearly repeated columns finite.
_JITTER = 1e-10


@portable
@dataclass(frozen=True)
class Encoder:
    """The state is ``entry @ [past, 1]``, for a past of ``(rows - centre) / scale``."""

    centre: Array
    scale: Array
    entry: Array
    past_mean: Array
    past_covariance: Array

    @property
    def n_past(self) -> int:
        return len(self.past_mean) // len(self.centre)

    def _completed(self, past: Array) -> tuple[Array, Array]:
        """With each NaN at its best linear estimate, and the covariance that leaves."""
        known, covariance = ~np.isnan(past), self.past_covariance
        own = covariance[np.ix_(known, known)] + _JITTER * np.eye(known.sum())
        away = (past - self.past_mean)[known]
        solved = np.linalg.solve(own, np.column_stack([covariance[known], away]))
        weights = solved[:, :-1].T
        filled = np.where(known, past, self.past_mean + weights @ away)
        # Rows unlike those of the training, such as an early transient, tell less.
        oddity = max(away @ solved[:, -1] / max(len(away), 1), 1)
        return filled, oddity * (covariance - weights @ covariance[known])

    def states(self, rows: Array) -> Array:
        """The state at each row that has a whole past."""
        rows, n_past = (rows - self.centre) / self.scale, self.n_past
        count, states = len(rows) - n_past + 1, self.entry[:, -1]
        for lag, part in enumerate(np.hsplit(self.entry[:, :-1], n_past)):
            states = states + rows[n_past - 1 - lag :][:count] @ part.T
        return states

    def last_state(self, rows: Array) -> tuple[Array, Array]:
        """The state at the last row, from however few rows, and past any NaN.

        With it come rows whose Gram matrix is the variance due to what is missing.
        """
        rows = (rows[-self.n_past :] - self.centre) / self.scale
        past = np.full(len(self.past_mean), np.nan)
        root = self.entry.T[:0]
        past[: rows.size] = pasts(rows, np.array([len(rows)]), len(rows))[0]
        if np.isnan(past).any():
            past, covariance = self._completed(past)
            linear = self.entry[:, :-1]
            values, vectors = np.linalg.eigh(linear @ covariance @ linear.T)
            root = (vectors * np.sqrt(np.maximum(values, 0))).T
        return self.entry @ np.r_[past, 1], root
