"""Which of a model's eigenvalues are separate modes, and which are conjugate pairs."""

from typing import NamedTuple

import numpy as np

from .arrays import Array

# A turn per step below this is rounding.
_STILL = 1e-9


class DistinctModes(NamedTuple):
    """Places among the eigenvalues, their values, and which stand for a pair."""

    places: Array
    rates: Array
    paired: Array


def distinct_modes(rates: Array, real: bool = True, n_flips: int = 0) -> DistinctModes:
    """Keep each mode once: of a ``real`` model's conjugate pair, the upper one.

    ``n_flips`` of the ``rates``, which are then per step, turn by pi and have no twin.
    """
    if not real:
        return DistinctModes(np.arange(len(rates)), rates, np.zeros(len(rates), bool))
    if n_flips:  # the generator is complex, so its real eigenvalues are not exactly so
        rates = np.where(abs(rates.imag) < _STILL, rates.real, rates)
    rates = rates[places := np.flatnonzero(rates.imag >= 0)]
    paired = rates.imag > 0
    paired[np.argsort(abs(rates.imag - np.pi))[:n_flips]] = False
    return DistinctModes(places, rates, paired)
