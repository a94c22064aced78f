"""Carry laws of the measured states through the observables, where they stay exact."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.runs import Record
from ..core.storage import load
from ..observables.dictionaries import is_identity, lag_of
from ..observables.pod import POD
from ..slsi.options import Options
from .energy import energy_in


def require_lawful(observables: Any, options: Options, intercept: bool) -> None:
    """Refuse a dictionary, or an intercept, under which the laws could not be exact."""
    if intercept and options.laws not in ([], ["lossless"]):
        raise ValueError(
            f"{' and '.join(options.laws)} cannot be exact with fit_intercept=True: a "
            "constant forcing would add to them. Subtract the resting state from x "
            "instead."
        )
    is_linear = isinstance(observables, POD) and observables.observables is None
    if options.energy is not None and not (is_linear or is_identity(observables)):
        raise ValueError(
            f"energy cannot be exact with {type(observables).__name__} observables "
            "that add states, since those have none. Use the measured states "
            "themselves, or POD alone."
        )


def lifted_laws(options: Options, lifter: Any, record: Record) -> Options:
    """Express the options' laws over the fitted observables."""
    c, Q, M = options.invariants, options.energy, lifter.measurement_matrix_
    if is_identity(lifter):
        return options
    if Q is not None:
        Q = energy_in(M, Q)
    if c is not None:
        lag = lag_of(lifter)
        x = load(max(record.runs, key=len).x[: lag + 8])
        # A start off the data's own states must keep its amounts too.
        x = x + abs(x).max() * np.cos(np.arange(x.size) ** 2).reshape(x.shape)
        missed = (lifter.transform(x) @ M.T - x[lag:]) @ c.T if len(x) > lag else 0 * c
        if abs(missed).max() > 1e-9 * (abs(x) @ abs(c).T).max():
            raise ValueError(
                f"invariants cannot be exact with these {type(lifter).__name__} "
                "observables, which do not give the measured states back. Include them."
            )
        c = c @ M
    return replace(options, invariants=c, energy=Q)
