"""A flow or a map of measured states, written out as equations or as a function."""

from functools import partial

import numpy as np

from ..core.equations import (
    INPUT,
    STATE,
    Equations,
    make_equations,
    multiply,
    separate_kernel,
    standardise,
    tabulate,
    variables,
)
from ..core.interfaces import PhaseSpace
from ..core.model import Model
from ..dictionary.law import expand_model, input_names, require_measured_state
from ..observables.pod import pod_coefficients
from ..observables.terms import delayed_variables
from .dynamics import GuardedIncrements, GuardedStates
from .flow.dynamics import GuardedFlow
from .guard import scatter

# How many points of its region show the kernel's share of a map.
_N_POINTS = 512


def flow_equations(model: Model, flow: GuardedFlow) -> Equations:
    """Expand the field's monomials about the user's own zero, with standard errors.

    Each coefficient is a linear function of the weights. The same function of a factor
    of their posterior covariance is a factor of its own.
    """
    field, expansion = flow.field, expand_model(model)
    raw = variables(expansion.names, STATE) + variables(input_names(model), INPUT)
    z = standardise(raw, field.origin, field.scale)
    features = [
        multiply(*(z[k] for k in np.arange(len(z)).repeat(powers.astype(int))))
        for powers in field.exponents
    ]
    features += expansion.features if field.dictionary else [{}] * len(field.centres)
    terms, table = tabulate(features)
    # The Gaussians' centres are typical points of the data.
    points = field.origin + field.scale * field.centres
    values = (
        field.law.basis(*np.hsplit(points, [field.n_states])) if len(points) else None
    )
    # The covariance has a row for each weight that is not zero.
    rows, components = np.nonzero(field.weights)
    nonzero = np.column_stack(
        [field.weights[rows, components], field.covariance_factor]
    )
    coefficients, errors = np.zeros((2, len(terms), field.n_states))
    shares = np.zeros(field.n_states)
    for k, along in enumerate(field.mixing[components].T):
        weights = np.zeros((len(features), nonzero.shape[1]))
        np.add.at(weights, rows, along[:, None] * nonzero)
        used = np.flatnonzero(weights[:, 0])
        if values is not None:
            weights[used], share = separate_kernel(
                values[:, used], [features[j] for j in used], weights[used]
            )
            shares[k] = share[0]
        expanded = table[:, used] @ weights[used]
        coefficients[:, k] = expanded[:, 0]
        errors[:, k] = np.linalg.norm(expanded[:, 1:], axis=1)
    return make_equations(
        expansion.names, terms, coefficients, errors=errors, kernel_shares=shares
    )


def map_equations(model: Model, dynamics: GuardedIncrements) -> Equations:
    """Expand the map's terms, to give each state's next value in the user's units."""
    step, expansion = dynamics.increments, expand_model(model)
    relifting, names = dynamics.relifting, expansion.names
    outputs, inputs, region = relifting.outputs, relifting.inputs, relifting.region
    rows = [delayed_variables(names, age) for age in range(model.lag, -1, -1)]
    states = [
        z for row in rows for z in standardise(row, outputs.centre, outputs.scale)
    ]
    u = standardise(variables(input_names(model), INPUT), inputs.centre, inputs.scale)
    regressors = step.expand_terms(states, expansion.features, u)
    weights, shares = step.weights.T, None
    if expansion.typical is not None:
        points = scatter(np.hstack([region.states, region.inputs]), _N_POINTS)
        values = step.terms(*np.hsplit(points, [len(states)]))
        weights, shares = separate_kernel(values, regressors, weights)
    terms, table = tabulate([*regressors, *rows[-1]])
    coefficients = table @ np.vstack([weights * outputs.scale, np.eye(len(names))])
    return make_equations(names, terms, coefficients, kernel_shares=shares, is_map=True)


def nonlinear_phase_space(model: Model, dynamics: GuardedStates) -> PhaseSpace:
    """The law as a function, with its region."""
    require_measured_state(model)
    outputs, inputs = dynamics.relifting.outputs, dynamics.relifting.inputs
    return PhaseSpace(
        names=expand_model(model).names,
        from_outputs=partial(pod_coefficients, dynamics.pod),
        rate=dynamics.rate,
        step=model.system.dt if dynamics.needs_even_steps else 0.0,
        region=outputs.invert(dynamics.relifting.region.outputs),
        rest=np.r_[outputs.centre, inputs.centre],
    )
