"""The fitted vector field, its terms in the user's units, and posterior draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.saving.declarations import (
    NON_NEGATIVE,
    POSITIVE,
    NotInFiles,
    Requires,
    Shape,
    saved_part,
)
from .features import Dictionary, FeatureBasis, Law
from .integration import integrate, integrate_evenly, step_jacobian

# Bounds the work of one call to a few seconds. A longer step takes longer substeps.
_MOST_SUBSTEPS = 20_000
# A step that exceeds a whole number of substeps by rounding alone takes no more.
_ROUNDING = 1e-6
_SMALL_POWERS = Requires(lambda powers: np.isin(powers, range(10)).all(), "from 0 to 9")


@saved_part("VectorField")
@dataclass(frozen=True, eq=False)
class VectorField:
    """A law ``x' = f(x, u)`` for d states and m inputs, in raw units.

    With ``z = ([x, u] - origin) / scale``, the features are the p monomials
    ``prod(z ** exponents[j])``, and then k kernel features: the Gaussians
    ``exp(-|(z - centres[j]) / widths|^2 / 2)``, or ``dictionary(x)`` if there is one.
    The rate is ``features @ weights @ mixing``. A step of length dt is
    ``ceil(dt / max_step)`` equal substeps of the classical Runge-Kutta method.

    The methods take states (..., d) and inputs (..., m), whose leading axes broadcast.
    Without inputs, ``u`` may be None. Absurd states give results that are not finite.

    Attributes:
        origin: The point (d + m,) about which the monomials are taken.
        scale: The columns' deviations (d + m,).
        exponents: Whole numbers (p, d + m).
        centres: (k, d + m), with no rows for a dictionary or without a kernel.
        widths: The Gaussians' length scales (d + m,), in deviations.
        weights: (p + k, d). A term that was not selected has exactly 0.
        mixing: (d, d). It is diagonal, unless there are invariants.
        max_step: The longest substep that was accurate on all the fitted rows.
        covariance_factor: L (n_nonzero, rank) of the posterior covariance ``L L^T`` of
            ``weights[weights != 0]``.
        kernel_variance: The prior variance (d,) of each component's kernel part.
        sensor_noise: The standard deviation (d,) of a reading.
        process_noise: The deviation (d,) that a state gains per square root of time,
            in a typical step: the noise has heavy tails. It includes what the law
            fails to explain.
        rate_noise: The typical error (d,) of a measured rate; 0 if none was measured.
        lower: The least values (d + m,) of [x, u] in the data, without the rows that
            were cut from escaping runs.
        upper: The greatest values (d + m,).
        has_normal_noise: Whether those two are deviations of normal noise instead.
        ridge: The penalty of ``priors.ridged`` that a refit from this field applies.
        dictionary: The function that replaces the Gaussians; None if none was given, or
            if the fit had no use for it.
    """

    origin: Annotated[Array, Shape("n_map_outputs + n_inputs")]
    scale: Annotated[Array, Shape("n_map_outputs + n_inputs"), POSITIVE]
    exponents: Annotated[
        Array, Shape("n_monomials", "n_map_outputs + n_inputs"), _SMALL_POWERS
    ]
    centres: Annotated[Array, Shape("n_centres", "n_map_outputs + n_inputs")]
    widths: Annotated[Array, Shape("n_map_outputs + n_inputs"), POSITIVE]
    weights: Annotated[Array, Shape(None, "n_map_outputs")]
    mixing: Annotated[Array, Shape("n_map_outputs", "n_map_outputs")]
    max_step: Annotated[float, POSITIVE]
    covariance_factor: Annotated[Array, Shape(None, None)]
    kernel_variance: Annotated[Array, Shape("n_map_outputs"), NON_NEGATIVE]
    sensor_noise: Annotated[Array, Shape("n_map_outputs"), NON_NEGATIVE]
    process_noise: Annotated[Array, Shape("n_map_outputs"), NON_NEGATIVE]
    rate_noise: Annotated[Array, Shape("n_map_outputs"), NON_NEGATIVE]
    lower: Annotated[Array, Shape("n_map_outputs + n_inputs")]
    upper: Annotated[Array, Shape("n_map_outputs + n_inputs")]
    has_normal_noise: bool = False
    ridge: Annotated[float, NON_NEGATIVE] = 0.0
    dictionary: Annotated[Dictionary | None, NotInFiles] = None

    @property
    def n_states(self) -> int:
        """The number d of states."""
        return len(self.mixing)

    @property
    def n_inputs(self) -> int:
        """The number m of inputs."""
        return len(self.origin) - self.n_states

    @cached_property
    def law(self) -> Law:
        """The evaluator, which takes plain tables and checks nothing."""
        exponents = self.exponents.astype(int)
        basis = FeatureBasis(
            self.origin,
            self.scale,
            exponents,
            self.centres,
            self.widths,
            self.dictionary,
        )
        return Law(basis, self.weights, self.mixing)

    def rate(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The rates ``f(x, u)``, shape (..., d)."""
        batch = _FlatArguments(self, x, u)
        with np.errstate(all="ignore"):
            return batch.shaped(self.law.rate(batch.x, batch.u))

    def jacobians(
        self, x: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """The rate's derivatives by the states (..., d, d) and inputs (..., d, m)."""
        batch = _FlatArguments(self, x, u)
        with np.errstate(all="ignore"):
            both = batch.shaped(self.law.rate_and_jacobian(batch.x, batch.u)[1])
        return both[..., : self.n_states], both[..., self.n_states :]

    def substeps(self, dt: ArrayLike) -> Array:
        """The number of substeps that a step of each length takes."""
        counts = np.ceil(np.abs(dt) / self.max_step - _ROUNDING)
        return np.fmin(np.fmax(counts, 1), _MOST_SUBSTEPS).astype(int)

    def step(self, x: ArrayLike, u: ArrayLike | None, dt: ArrayLike) -> Array:
        """Integrate the law over one step, under held inputs.

        Args:
            x: The starts (..., d).
            u: The inputs (..., m), or None if there are none.
            dt: The step's length, as a scalar or (...).

        Returns:
            The states (..., d) after dt.
        """
        batch = _FlatArguments(self, x, u, dt)
        counts = self.substeps(batch.dt)
        with np.errstate(all="ignore"):
            end = integrate(self.law.rate, batch.x, batch.u, batch.dt, counts)
        return batch.shaped(end)

    def step_jacobians(
        self, x: ArrayLike, u: ArrayLike | None, dt: ArrayLike
    ) -> tuple[Array, Array]:
        """The exact derivatives of ``step``: (..., d, d) and (..., d, m)."""
        batch = _FlatArguments(self, x, u, dt)
        counts = self.substeps(batch.dt)
        with np.errstate(all="ignore"):
            flat = step_jacobian(self.law, batch.x, batch.u, batch.dt, counts)
        both = batch.shaped(flat)
        return both[..., : self.n_states], both[..., self.n_states :]

    def sample(self, n: int, seed: int = 0) -> "FieldDraws":
        """``n`` fields with weights from the posterior. All keep the invariants."""
        rank = self.covariance_factor.shape[1]
        normal = np.random.default_rng(seed).standard_normal((n, rank))
        weights = np.tile(self.weights, (n, 1, 1))
        weights[:, self.weights != 0] += normal @ self.covariance_factor.T
        return FieldDraws(self, weights)


@dataclass(frozen=True, eq=False)
class FieldDraws:
    """n variants of a field, which are evaluated together.

    The methods take states (n, ..., d), whose first axis runs over the draws. States,
    inputs and step lengths broadcast, so one state (d,) starts all the draws.

    Attributes:
        field: The field that they were drawn about.
        weights: Each draw's weights, shape (n, p + k, d).
    """

    field: VectorField
    weights: Array

    def step(self, x: ArrayLike, u: ArrayLike | None, dt: ArrayLike) -> Array:
        """Each draw's states (n, ..., d) after dt under held inputs."""
        batch = _FlatArguments(self.field, x, u, dt, n_draws=len(self.weights))
        # A row's place tells its draw, so all rows take every substep.
        count = int(self.field.substeps(batch.dt).max(initial=1))
        with np.errstate(all="ignore"):
            end = integrate_evenly(self._rate, batch.x, batch.u, batch.dt, count)
        return batch.shaped(end)

    def _rate(self, x: Array, u: Array) -> Array:
        """The rates (N, d) of a table whose rows are grouped by draw."""
        n_draws, n_features, _ = self.weights.shape
        features = self.field.law.basis(x, u)
        by_draw = features.reshape(n_draws, len(x) // n_draws, n_features)
        return (by_draw @ self.weights).reshape(x.shape) @ self.field.mixing


class _FlatArguments:
    """States (N, d), inputs (N, m) and step lengths (N,), broadcast and flattened."""

    def __init__(
        self,
        field: VectorField,
        x: ArrayLike,
        u: ArrayLike | None,
        dt: ArrayLike = 0.0,
        n_draws: int | None = None,
    ) -> None:
        states, lengths = np.asarray(x, dtype=float), np.asarray(dt, dtype=float)
        inputs = np.empty(0) if u is None else np.asarray(u, dtype=float)
        n_states, n_inputs = field.n_states, field.n_inputs
        if states.shape[-1:] != (n_states,) or inputs.shape[-1:] != (n_inputs,):
            raise ValueError(
                f"The field takes x (..., {n_states}) and u (..., {n_inputs}), "
                f"but got {states.shape} and {inputs.shape}."
            )
        shape = states.shape[:-1]
        if not {inputs.shape[:-1], lengths.shape} <= {(), shape}:
            shape = np.broadcast_shapes(shape, inputs.shape[:-1], lengths.shape)
        if n_draws is not None:
            shape = (*np.broadcast_shapes((n_draws,), shape[:1]), *shape[1:])
        table = np.empty((*shape, n_states + n_inputs + 1))
        table[..., :n_states] = states
        table[..., n_states:-1] = inputs
        table[..., -1] = lengths
        rows = table.reshape(-1, table.shape[-1])
        self.x, self.u, self.dt = rows[:, :n_states], rows[:, n_states:-1], rows[:, -1]
        self._shape = shape

    def shaped(self, rows: Array) -> Array:
        """A result for each row, with the leading axes of the arguments."""
        return rows.reshape(*self._shape, *rows.shape[1:])
