"""Learning a nonlinear law ``x' = f(x, u)`` from noisy runs, with no tuning.

`fit_field` turns `Experiment` objects into a `VectorField`. Each module uses only those
that are listed before it:

- ``runs``, ``record``: checking, cutting and thinning the data, and its scales.
- ``features``, ``integration``: the law, and Runge-Kutta steps with derivatives.
- ``field``: the result.
- ``library``: the terms that are offered, and the invariants.
- ``equations``: the defects of collocation and of multiple shooting, linearised.
- ``priors``, ``likelihood``: the choice of terms, and of noise levels, by the evidence.
- ``gauss_newton``: the iteration in one basis.
- ``search``: the comparison of starts, origins and kernel widths.
- ``fit``: the entry point, its limits and its refusals.
"""

from .field import FieldDraws, RateTerms, VectorField
from .fit import fit_field
from .runs import Experiment

__all__ = ["FieldDraws", "RateTerms", "Experiment", "VectorField", "fit_field"]
