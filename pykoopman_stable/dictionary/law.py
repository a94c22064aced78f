"""The linear model of a dictionary, as a law of the states that it measures.

With ``z = observables(x)``, that law is ``x' = C (A s + B (u - u_offset))``, for
``s = ur^H (z - z_offset)``. It is the rate at which a forecast from ``x`` sets out.
Under a ``POD``, the variables are its coefficients.
"""

from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.equations import (
    INPUT,
    UNITY,
    Equations,
    make_equations,
    separate_kernel,
    tabulate,
    variables,
)
from ..core.interfaces import PhaseSpace
from ..core.model import Model
from ..core.system import get_certificate
from ..observables.dictionaries import feature_names
from ..observables.pod import pod_coefficients, pod_states
from ..observables.terms import Expansion, expand_features

# A law has a coefficient for each pair of a variable and a feature.
_MOST_VARIABLES = 2000


def expand_model(model: Model) -> Expansion:
    """Write out the model's observables, in the user's names of the states."""
    names = feature_names(model.schema.modelled, model.sizes.n_outputs)
    expansion = expand_features(model.observables, names)
    if len(expansion.names) > _MOST_VARIABLES:
        raise ValueError(
            f"A law of {len(names)} states is too large to write out. The limit is "
            f"{_MOST_VARIABLES}; fit a field with POD, whose modes then are the states."
        )
    return expansion


def input_names(model: Model) -> list[str]:
    """The user's names of the inputs, or ``u0``, ``u1``, and so on."""
    return model.schema.inputs or [f"u{k}" for k in range(model.sizes.n_inputs)]


def require_measured_state(model: Model) -> None:
    """Refuse a model whose state is more than one row of the data."""
    if model.lag:
        raise ValueError(
            f"This model's state includes {model.lag} earlier row(s), so it has no law "
            "of the measured states alone. Its matrices are system_.A, system_.B and C."
        )


def _rate_weights(model: Model, expansion: Expansion) -> Array:
    """The matrix (N + 1 + m, d) from rows ``[z, 1, u]`` to the variables' rates."""
    require_measured_state(model)
    if get_certificate(model.system).n_flips:
        raise ValueError(
            "This model has a mode that changes sign at each step, which no law of the "
            "measured states in continuous time can. Its step is A and B."
        )
    linear, pod, system = model.linear, expansion.pod, model.system
    C = linear.C if pod is None else pod.modes_.conj().T @ linear.C
    of_features, of_inputs = (C @ system.A @ model.fit.ur.conj().T).T, (C @ system.B).T
    level = -linear.u_offset @ of_inputs
    if linear.point is not None:
        level = level - linear.point.lifted @ of_features
    return np.vstack([of_features, level, of_inputs])


def linear_equations(model: Model) -> Equations:
    """The rates of the variables, as sums of the observables and the inputs."""
    expansion = expand_model(model)
    weights, shares = _rate_weights(model, expansion), None
    regressors = [*expansion.features, UNITY]
    if expansion.typical is not None:
        own, values = slice(len(regressors)), expansion.typical
        values = np.column_stack([values, np.ones(len(values))])
        weights[own], shares = separate_kernel(values, regressors, weights[own])
    terms, table = tabulate(regressors + variables(input_names(model), INPUT))
    return make_equations(expansion.names, terms, table @ weights, kernel_shares=shares)


def linear_phase_space(model: Model) -> PhaseSpace:
    """The same law, as a function."""
    expansion = expand_model(model)
    weights, pod = _rate_weights(model, expansion), expansion.pod

    def rate(states: Array, u: Array) -> Array:
        features = model.estimator.lift(pod_states(pod, states), u)
        return np.column_stack([features, np.ones(len(u)), u]) @ weights

    to_variables, linear = partial(pod_coefficients, pod), model.linear
    rest = np.r_[to_variables(linear.x_offset), linear.u_offset]
    return PhaseSpace(expansion.names, to_variables, rate, 0.0, None, rest)
