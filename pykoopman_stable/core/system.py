"""The fitted continuous-time system, its verification and its exports.

``LinearSystem`` is public. The functions after it are the package's own access to it. A
*flip* is a mode of real data with a negative discrete eigenvalue.
"""

from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from . import certificate
from .arrays import (
    EPS,
    LARGE_ORDER,
    Array,
    adjoint,
    column_norms,
    read_only,
    solve_scaled,
)
from .checks import as_finite_rows, check_inputs, check_step, check_times
from .messages import Rows, html_table, import_optional, text_table
from .propagation import propagate, step_each, transition_matrices
from .threads import one_blas_thread

# Relative tolerances of ``verify``. Both lie far above rounding error.
_FACTOR_TOLERANCE = 1e-6
_ENERGY_TOLERANCE = 1e-9


class Certificate(NamedTuple):
    """What a ``LinearSystem`` holds beyond its public matrices.

    Attributes:
        basis: The ``T`` of ``Q = (T T^H)^-1``, shape (r, r).
        eigenvectors: Unit columns, shape (r, r), in the order of the eigenvalues.
        n_flips: How many modes of a real model lie at the Nyquist frequency.
        n_conserved: How many of the last states change only through the inputs.
        energy: The ``Q`` that the user gave, if any.
        most_damping: No mode of a lossless system decays faster than this.
    """

    basis: Array
    eigenvectors: Array
    n_flips: int
    n_conserved: int
    energy: Array | None
    most_damping: float


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystem:
    """The model ``dx/dt = A x + B u``, with ``A = (J - R) Q``.

    Read it from a fitted model's ``system_``. Its state is ``ur.conj().T @ z`` for a
    lifted state ``z``. It is frozen, and so are its arrays.

    A mode of real data that flips its sign at every step oscillates at the Nyquist
    frequency, which no real matrix of the same order can express. The matrices are
    then complex, the methods return real parts, and the exports add a hidden real
    state for each such mode.

    Attributes:
        A: The generator, shape (r, r).
        B: The input matrix, shape (r, m); m is 0 without inputs.
        J: Skew-symmetric (skew-Hermitian for complex data), shape (r, r).
        R: Positive semidefinite, shape (r, r). From ``LSI`` it may be indefinite.
        Q: Positive definite, shape (r, r).
        eigenvalues: Those of ``A``, shape (r,), slowest to decay first.
        dt: The step of the host's discrete attributes.
        decay_rate: The rate at which every mode but a constant decays, at least.
        input_hold: How ``simulate`` fills the input between samples.
    """

    # The name under which every release has pickled and documented it.
    __module__ = "pykoopman_stable.model.system"

    A: Array
    B: Array
    J: Array
    R: Array
    Q: Array
    eigenvalues: Array
    dt: float
    decay_rate: float
    input_hold: str
    # The fields of ``Certificate``. Pickles give them by position.
    _basis: Array
    _eigenvectors: Array
    _n_flips: int = 0
    _n_conserved: int = 0
    _energy: Array | None = None
    _most_damping: float = np.inf

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                object.__setattr__(self, field.name, read_only(value))

    def __reduce__(self) -> tuple[Any, ...]:
        # Going through __init__ keeps the arrays of a copy frozen.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def simulate(self, x0: Any, t: Any, u: Any = None) -> Array:
        """Integrate exactly from ``x0`` at time ``t[0]``.

        Args:
            x0: The initial state, shape (r,).
            t: Increasing times, evenly spaced or not, shape (n,).
            u: Inputs at those times, shape (n, m) or (n - 1, m).

        Returns:
            The states, shape (n, r). The first row is ``x0``.
        """
        return simulate(self, x0, t, u, np.eye(len(self.A)))

    def discretize(self, dt: float) -> tuple[Array, Array]:
        """The matrices of ``x_next = K x + G u`` over a step ``dt``, ``u`` held.

        Returns:
            ``K = expm(A dt)``, shape (r, r), and ``G``, shape (r, m).
        """
        order, steps = len(self.A), np.array([check_step(dt)])
        step = self._basis @ transition_matrices(*in_basis(self), steps, False)[0]
        step[:, :order] = step[:, :order] @ solve_scaled(self._basis, np.eye(order))
        constant = certificate.constant_rows(self.A)
        step[constant] = np.hstack([np.eye(order), self.B * steps])[constant]
        step = step.real if self._n_flips else step
        return step[:, :order], step[:, order:]

    def lyapunov(self, x: Any) -> Any:
        """The energy ``x^H Q x / 2``, which never rises along a free response.

        Args:
            x: One state, shape (r,), or one per row, shape (n, r).

        Returns:
            A float, or shape (n,).
        """
        inner = solve_scaled(self._basis, as_finite_rows(x, len(self.A), "x").T)
        energy = (abs(inner) ** 2).sum(axis=0) / 2
        return float(energy[0]) if np.ndim(x) < 2 and len(energy) == 1 else energy

    def verify(self) -> bool:
        """Check the guarantee again, from the stored arrays.

        Returns:
            True if the eigenvalues of ``A`` and of ``expm(A dt)`` are in bounds, the
            Lyapunov inequality holds, ``J``, ``R`` and ``Q`` are the factors of ``A``,
            and any ``invariants``, ``energy`` and ``lossless`` hold. False otherwise.
        """
        try:
            with np.errstate(all="ignore"):
                return holds(self, 0.0)
        except (np.linalg.LinAlgError, ValueError, IndexError):
            return False

    def _has_own_factors(self) -> bool:
        """Whether ``J``, ``R``, ``Q`` and the eigenpairs are those of ``A``."""
        J, R, Q = certificate.jrq_factors(self.A, self._basis)
        inner = certificate.generator_in_basis(self.A, self._basis)
        rows = np.linalg.norm(self._basis, axis=1)
        size = np.linalg.norm(inner) * np.outer(rows, rows)
        root = np.sqrt(Q.diagonal().real)
        # A constant's column of the basis must be an equilibrium.
        drift = inner[:, certificate.constant_rows(self.A)]
        inverse = solve_scaled(self._basis, np.eye(len(inner)))
        reach = np.linalg.norm(abs(inverse) @ abs(self.A) @ abs(self._basis))
        modes = self._eigenvectors
        mode_reach = reach * np.outer(rows, np.linalg.norm(inverse @ modes, axis=0))
        differences = [
            (self.J - J, size),
            (self.R - R, size),
            (self.Q - Q, np.outer(root, root)),
            (drift, reach),
            (self.A @ modes - modes * self.eigenvalues, mode_reach),
        ]
        return bool((self.eigenvalues.real <= 0).all()) and all(
            (abs(difference) <= _FACTOR_TOLERANCE * scale).all()
            for difference, scale in differences
        )

    def _keeps_its_physics(self) -> bool:
        """Whether the invariants, the given energy and losslessness hold."""
        constant, Q = certificate.constant_rows(self.A), self.Q
        first = len(constant) - self._n_conserved
        if self.B[:first][constant[:first]].any() or not constant[first:].all():
            return False
        if self._energy is not None:
            root = np.sqrt(Q.diagonal().real)
            allowed = _ENERGY_TOLERANCE * np.outer(root, root)
            if not (abs(Q - self._energy) <= allowed).all():
                return False
        if self._most_damping == np.inf:
            return True
        inner = certificate.generator_in_basis(self.A, self._basis)
        return bool(np.linalg.norm(inner + adjoint(inner), 2) / 2 <= self._most_damping)

    def to_control(self) -> Any:
        """A continuous ``control.StateSpace`` whose outputs are the states."""
        return control_system(*real_realisation(self, np.eye(len(self.A))))

    def to_scipy(self) -> Any:
        """A continuous ``scipy.signal.StateSpace`` whose outputs are the states."""
        return scipy_system(*real_realisation(self, np.eye(len(self.A))))

    def __repr__(self) -> str:
        return text_table("LinearSystem", system_rows(self))

    def _repr_html_(self) -> str:
        return html_table("LinearSystem", system_rows(self))


def get_certificate(system: LinearSystem) -> Certificate:
    """Return the private fields of a system, for the rest of the package."""
    return Certificate(*(getattr(system, f"_{name}") for name in Certificate._fields))


def in_basis(system: LinearSystem) -> tuple[Array, Array]:
    """Return ``T^-1 A T`` and ``T^-1 B``, for the certificate's basis ``T``.

    Each step is a contraction there, so rounding errors cannot grow.
    """
    inner = certificate.generator_in_basis(system.A, system._basis)
    return inner, solve_scaled(system._basis, system.B)


def simulate(system: LinearSystem, x0: Any, t: Any, u: Any, output: Array) -> Array:
    """``system.simulate(x0, t, u) @ output.T``, in a single product."""
    times = check_times(t)
    start = as_finite_rows(x0, len(system.A), "x0")
    if len(start) != 1:
        raise ValueError(f"x0 must be one state, but it has {len(start)} rows.")
    inputs = check_inputs(u, system.B.shape[1], len(times) - 1)
    return respond(system, start[0], times, inputs, output)


def respond(
    system: LinearSystem, start: Array, times: Array, inputs: Array, output: Array
) -> Array:
    """Return the outputs of a simulation, shape (k, n). Nothing is checked.

    Args:
        start: The state at ``times[0]``, shape (r,).
        times, inputs: Shapes (k,) and (k, m).
        output: The output matrix, shape (n, r).
    """
    if system._n_flips and (np.iscomplexobj(start) or np.iscomplexobj(inputs)):
        real, imaginary = (
            respond(system, part(start), times, part(inputs), output)
            for part in (np.real, np.imag)
        )
        return real + 1j * imaginary
    inner = solve_scaled(system._basis, start[:, None])[:, 0]
    linear = system.input_hold == "linear"
    states = propagate(*in_basis(system), inner, times, inputs, linear)
    if system._n_flips:
        observed = (states @ system._basis.T).real @ output.T
    else:
        observed = states @ (output @ system._basis).T
    observed[0] = output @ start
    return observed


def advance(system: LinearSystem, states: Array, steps: Array, drive: Array) -> Array:
    """Advance each of k states, shape (k, r), by its own step, shape (k,).

    ``drive`` is as from ``held_inputs``. Its width tells which hold applies.
    """
    linear = drive.shape[1] > system.B.shape[1]
    rows = np.hstack([solve_scaled(system._basis, states.T).T, drive])
    later = step_each(*in_basis(system), rows, steps, linear) @ system._basis.T
    return later.real if system._n_flips and np.isrealobj(states) else later


def with_physical_laws(system: LinearSystem, **laws: Any) -> LinearSystem:
    """Set any of ``n_conserved``, ``energy`` and ``most_damping``, for ``verify``."""
    return replace(system, **{f"_{name}": value for name, value in laws.items()})


def real_realisation(system: LinearSystem, C: Array) -> tuple[Array, Array, Array]:
    """Return ``A``, ``B`` and ``C``, with one more real state for each flip.

    The added states carry the imaginary parts. Without flips, nothing changes.
    """
    A, B, count = system.A, system.B, system._n_flips
    if not count:
        return A, B, C
    # Each state is taken in its own unit, so that a small one is not lost.
    sizes = column_norms(system._basis.T)[:, None]
    span = np.linalg.svd(A.imag * sizes.T / sizes)[0][:, :count]
    out, back = sizes * span, (span / sizes).T
    square = np.block([[A.real, -A.imag @ out], [back @ A.imag, back @ A.real @ out]])
    return square, np.vstack([B.real, back @ B.imag]), np.pad(C, ((0, 0), (0, count)))


def holds(system: LinearSystem, slack: float) -> bool:
    """Run the checks of ``verify``, with ``slack`` to spare in the real parts.

    With any slack, ``Q`` must also stay definite under its own rounding error.
    """
    A, Q, rate = system.A, system.Q, system.decay_rate
    return (
        rate >= 0
        and bool(np.isfinite(system.B).all())
        and system._keeps_its_physics()
        and certificate.is_positive_definite(Q, 4 * EPS * abs(Q) if slack else None)
        and certificate.satisfies_lyapunov_inequality(
            A, system._basis, rate, robustly=False
        )
        and certificate.has_stable_spectra(
            A, system.discretize(system.dt)[0], rate, slack
        )
        and system._has_own_factors()
    )


def system_rows(system: LinearSystem) -> Rows:
    """List the labels and texts that a system shows in its ``repr``."""
    kept = {
        f"{system._n_conserved} invariant(s)": system._n_conserved > 0,
        "given energy": system._energy is not None,
        "lossless": system._most_damping < np.inf,
    }
    physics = ", ".join(name for name, held in kept.items() if held)
    rows = [
        ("order", str(len(system.A))),
        ("inputs", str(system.B.shape[1])),
        ("dt", f"{system.dt:.6g}"),
        ("largest real part", f"{system.eigenvalues.real.max():.4g}"),
        ("certified stable", "yes" if system.verify() else "no"),
    ]
    return [*rows, ("physics", physics)] if physics else rows


def build_system(
    A: Array,
    B: Array,
    basis: Array,
    dt: float,
    decay_rate: float,
    input_hold: str,
    n_flips: int = 0,
) -> LinearSystem:
    """Make a system from ``A``, ``B`` and the certificate's basis ``T``.

    It derives ``J``, ``R``, ``Q`` and the eigenpairs, and does not verify them.
    """
    # The same layout and threads give a fit and its loaded copy the same digits, which
    # decide the signs of the modes and the order of those that decay alike.
    A, basis = np.ascontiguousarray(A), np.ascontiguousarray(basis)
    with one_blas_thread() if len(A) <= LARGE_ORDER else nullcontext():
        inner = certificate.generator_in_basis(A, basis)
        inner[:, certificate.constant_rows(A)] = 0
        eigenvalues, vectors = np.linalg.eig(inner)
        order = np.lexsort((-eigenvalues.imag, -eigenvalues.real))
        vectors = basis @ vectors[:, order]
        J, R, Q = certificate.jrq_factors(A, basis)
    vectors = (vectors / np.linalg.norm(vectors, axis=0)).astype(complex)
    eigenvalues = eigenvalues[order].astype(complex)
    return LinearSystem(
        A, B, J, R, Q, eigenvalues, dt, decay_rate, input_hold, basis, vectors, n_flips
    )


def _signal_names(names: list[str] | None) -> list[str] | None:
    """Adapt names to python-control; None if there are none, or they would clash."""
    if not names:
        return None
    # python-control reserves the dot to separate a system from its signal.
    allowed = [name.replace(".", "_") for name in names]
    return allowed if len(set(allowed)) == len(allowed) else None


def _export_matrices(A: Array, B: Array, C: Array, D: Array | None) -> list[Array]:
    """Copy the matrices, with zeros for a missing ``D`` or an empty ``B``."""
    # Neither library can simulate every shape of system without an input.
    B = B if B.shape[1] else np.zeros((len(A), 1))
    D = np.zeros((len(C), B.shape[1])) if D is None or not D.size else D
    return [np.array(matrix) for matrix in (A, B, C, D)]


def control_system(
    A: Array, B: Array, C: Array, D: Array | None = None, **names: list[str] | None
) -> Any:
    """A continuous ``control.StateSpace``, named by states, inputs and outputs."""
    control = import_optional("control")
    if any(np.iscomplexobj(matrix) for matrix in (A, B, C)):
        raise ValueError(
            "python-control holds real systems only, and this model is complex. "
            "Use to_scipy(), or fit the real and imaginary parts as separate columns."
        )
    labels = {kind: _signal_names(given) for kind, given in names.items()}
    labels = {kind: given for kind, given in labels.items() if given}
    return control.ss(
        *_export_matrices(A, B, C, D), 0, remove_useless_states=False, **labels
    )


def scipy_system(A: Array, B: Array, C: Array, D: Array | None = None) -> Any:
    """A continuous ``scipy.signal.StateSpace``."""
    from scipy.signal import StateSpace  # slow to import

    return StateSpace(*_export_matrices(A, B, C, D))
