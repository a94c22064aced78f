"""Known systems, integrated by scipy, as the truth for the tests of the field."""

import numpy as np
from scipy.integrate import solve_ivp

from pykoopman_stable.nonlinear.flow.runs import Experiment

TIMES = 0.1 * np.arange(60)
VAN_DER_POL_TERMS = [{(0, 1): 1.0}, {(1, 0): -1.0, (0, 1): 1.0, (2, 1): -1.0}]


def van_der_pol(x, u, damping=1.0):
    return x[1], damping * (1 - x[0] ** 2) * x[1] - x[0]


def driven_pendulum(x, u):
    return x[1], -np.sin(x[0]) - 0.3 * x[1] + u[0]


def epidemic(x, u):
    return -2 * x[0] * x[1], 2 * x[0] * x[1] - 0.5 * x[1], 0.5 * x[1]


def exact_runs(rate, starts, t=TIMES, u=None, method="DOP853"):
    """A run from each start. The inputs (n_runs, n, m) are held over each step."""
    starts = np.array(starts, dtype=float).T
    u = np.empty((starts.shape[1], len(t), 0)) if u is None else u
    changes = 1 + np.flatnonzero(np.diff(u[:, :-1], axis=1).any(axis=(0, 2)))
    rows = [starts.ravel()]
    for first, last in zip([0, *changes], [*changes, len(t) - 1], strict=True):
        solution = solve_ivp(
            lambda _, x, held: np.ravel(rate(x.reshape(starts.shape), held)),
            (t[first], t[last]),
            rows[-1],
            method,
            t[first + 1 : last + 1],
            args=(u[:, first].T,),
            rtol=1e-10,
            atol=1e-12,
        )
        rows.extend(solution.y.T)
    x = np.reshape(rows, (len(t), *starts.shape)).transpose(2, 0, 1)
    return [Experiment(t, states, inputs) for states, inputs in zip(x, u, strict=True)]


def box(n_runs, seed=0, size=2.0, n_states=2):
    """Starts that are uniform in a cube about zero."""
    return np.random.default_rng(seed).uniform(-size, size, (n_runs, n_states))


def held_inputs(n_runs, seed=0):
    """One input for each run on `TIMES`, with a new level every five rows."""
    levels = np.random.default_rng(seed).uniform(-0.5, 0.5, (n_runs, 12, 1))
    return levels.repeat(5, axis=1)


def noisy(runs, share=0.02, seed=0):
    """The runs with sensor noise, as a share of each column's deviation."""
    rng = np.random.default_rng(seed)
    size = share * np.concatenate([run.x for run in runs]).std(axis=0)
    return [r._replace(x=r.x + size * rng.normal(size=r.x.shape)) for r in runs]


def simulate(field, runs):
    """Forecasts (n_runs, n, d) from the starts of runs that share their times."""
    u, rows = np.array([run.u for run in runs]), [np.array([run.x[0] for run in runs])]
    for k, dt in enumerate(np.diff(runs[0].t)):
        rows.append(field.step(rows[-1], u[:, k], dt))
    return np.stack(rows, axis=1)


def forecast_error(field, runs):
    """The root mean square error of those forecasts, in each column's deviation."""
    truth = np.array([run.x for run in runs])
    misses = (simulate(field, runs) - truth) / truth.std(axis=(0, 1))
    return np.sqrt(np.mean(misses**2))


def coefficients(field):
    """For each state, the coefficients by exponents, of a field about zero."""
    assert not field.origin.any()
    exponents = field.exponents.astype(int)
    sizes = np.prod(field.scale**exponents, axis=1, keepdims=True)
    table = field.weights[: len(exponents)] @ field.mixing / sizes
    return [{tuple(exponents[j]): c[j] for j in np.flatnonzero(c)} for c in table.T]


def has_kernel(field):
    """Which of its components use the Gaussians, or the dictionary."""
    return field.weights[len(field.exponents) :].any(axis=0)
