"""The sufficient statistics of the one-step loss, which chunks of data add to."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from .arrays import Array
from .saving.declarations import (
    NON_NEGATIVE,
    POSITIVE,
    Invalid,
    NotInFiles,
    Shape,
    saved_part,
)


@saved_part("Summary")
@dataclass(frozen=True)
class Summary:
    """All that the one-step loss needs to know about the data.

    Attributes:
        factor: Few rows with the same Gram matrix as ``[drive, x, target]``.
        ends: The same for the last state of each run, which is in no ``x``. The
            last run's stays a row of its own, since a later chunk may continue it.
        constant: Mask of the features that never change within a run.
        n_pairs: How many rows ``factor`` stands for.
        glimpse: Some of the rows themselves, if they were asked for.
        forgotten: How much of the weight of ``n_pairs`` has faded.
    """

    factor: Annotated[Array, Shape(None, "n_drives + 2 * n_lifted", kinds="fc")]
    ends: Annotated[Array, Shape(None, "n_lifted", kinds="fc")]
    constant: Annotated[Array, Shape("n_lifted", kinds="b")]
    n_pairs: Annotated[int, POSITIVE]
    glimpse: Annotated[Any, NotInFiles] = None
    forgotten: Annotated[float, NON_NEGATIVE] = 0.0

    def check_loaded(self) -> None:
        if not self.weight > 0:
            raise Invalid("forgotten", "less than n_pairs")

    @property
    def weight(self) -> float:
        """The total weight of the rows, of which a new one has 1."""
        return self.n_pairs - self.forgotten

    def faded(self, kept: float) -> "Summary":
        """The summary, with ``kept`` times the weight of each row."""
        if kept == 1:
            return self
        factor, ends = (np.sqrt(kept) * rows for rows in (self.factor, self.ends))
        forgotten = self.n_pairs - kept * self.weight
        return replace(self, factor=factor, ends=ends, forgotten=forgotten)

    def split(self) -> list[Array]:
        """The drive, state and target columns of the factor."""
        n = len(self.constant)
        return np.split(self.factor, [-2 * n, -n], axis=1)

    def continued_from(self, state: Array) -> "Summary":
        """The summary, less the last run's end if new data starts from that."""
        if len(self.ends) and np.allclose(self.ends[-1], state, 1e-9, 0):
            return replace(self, ends=self.ends[:-1])
        return self
