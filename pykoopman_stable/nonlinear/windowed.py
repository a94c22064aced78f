"""Fitted observables as a function of the last few rows, which a step map carries.

A nonlinear model of a field works on its ``POD`` coefficients, so any leading ``POD``
is split off. The rest is evaluated without the host's checks, which would cost more
than the step itself.
"""

from typing import Any

import numpy as np
from pykoopman import observables as host

from ..core.arrays import Array
from ..core.scaling import Scaling
from ..history.observable import History
from ..observables.dictionaries import RowTransform, fast_transform, get_lag
from ..observables.pod import POD, inner_dictionary
from ..observables.polynomial import Polynomial, monomials, polynomial_factors
from .kernel import Kernel, kernel_features
from .maps.increments import Dictionary


def window_function(observables: Any) -> tuple[POD | None, RowTransform]:
    """Split observables into any ``POD`` that comes first, and the rest.

    The rest takes windows, shape (N, lag + 1, d), to the features of their last rows.
    """
    if isinstance(observables, POD):
        nested, rest = window_function(inner_dictionary(observables))
        return observables, rest if nested is None else _by_rows(
            inner_dictionary(observables)
        )
    if type(observables) is Kernel:
        pod, first = window_function(inner_dictionary(observables))
        return pod, lambda windows: kernel_features(observables, first(windows))
    if type(observables) in (Polynomial, host.Polynomial):
        factors = polynomial_factors(observables)
        return None, lambda windows: monomials(windows[:, 0], factors)
    return None, _by_rows(observables)


def _by_rows(observables: Any) -> RowTransform:
    """Apply any observables to windows, by laying those end to end."""
    transform, size = fast_transform(observables), get_lag(observables) + 1
    return lambda windows: np.asarray(transform(windows.reshape(-1, windows.shape[2])))[
        ::size
    ]


def delay_embed(rows: Array, lag: int) -> Array:
    """Each row with the ``lag`` before it, end to end with the newest last.

    Rows of shape (N, n) give shape (N - lag, (lag + 1) n).
    """
    count = max(len(rows) - lag, 0)
    return np.hstack([rows[age : age + count] for age in range(lag + 1)])


def standardised_dictionary(
    observables: Any, scaling: Scaling, box: Array
) -> Dictionary:
    """The observables as a function of standardised windows.

    A host's dictionary may refuse what is not finite. No state far outside the ``box``
    is ever kept, so the function may be constant out there.
    """
    function = window_function(observables)[1]
    low, high = box + np.diff(box, axis=0) * [[-1], [1]]

    def features(states: Array) -> Array:
        windows = np.fmin(np.fmax(states, low), high).reshape(
            len(states), -1, scaling.n_columns
        )
        return function(scaling.invert(windows))

    return features


def leading_pod(observables: Any) -> POD | None:
    """The ``POD`` that is applied before anything else, if there is one."""
    inner = (
        inner_dictionary(observables)
        if isinstance(observables, History)
        else observables
    )
    return window_function(inner)[0]


def count_map_outputs(observables: Any) -> int:
    """How many outputs a step map has: the measured states, or their POD modes."""
    pod = leading_pod(observables)
    return int(observables.n_input_features_ if pod is None else pod.modes_.shape[1])


def unfitted_lag(observables: Any) -> int:
    """How many earlier rows some observables will consume, before they are fitted."""
    if isinstance(observables, Kernel):
        return unfitted_lag(observables.of)
    if isinstance(observables, POD):
        return unfitted_lag(observables.observables)
    if isinstance(observables, host.TimeDelay):
        return int(observables.delay * observables.n_delays)
    parts = getattr(observables, "observables_list_", ())
    return max(map(unfitted_lag, parts), default=get_lag(observables))
