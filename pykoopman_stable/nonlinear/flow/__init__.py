"""A nonlinear law in continuous time, ``x' = W phi(x, u)``, fitted with no tuning.

The true states are unknowns beside the weights (an errors-in-variables model), and the
marginal likelihood chooses the terms and the noise levels. docs/method.md has the
reasons. Shapes use d for the states, m for the inputs and N for the rows.

Start at ``fit.fit_field``. Each module uses only those before it:

- ``runs``, ``record``: cutting and thinning the data, and its scales.
- ``features``, ``integration``: the law, and Runge-Kutta steps with their derivatives.
- ``field``: the result, a ``VectorField``.
- ``library``: the terms that are offered, and the invariants.
- ``defects``: the equations of collocation and of multiple shooting, linearised.
- ``priors``, ``likelihood``: the choice of terms, and of noise levels, by the evidence.
- ``gauss_newton``: the iteration in one basis.
- ``search``: the comparison of starts, origins and kernel widths.
- ``fit``: the entry point, its limits and its refusals.

``dynamics`` forecasts by a field under the guard, and ``candidate`` fits one to a
model's record.
"""
