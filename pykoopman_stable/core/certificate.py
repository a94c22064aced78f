"""The proof of stability, computed from the arrays that the user receives.

A basis ``T`` certifies ``A`` when ``T^-1 A T = J' - R'`` with ``J'`` skew and ``R'``
at least ``decay_rate`` times the identity. Then ``A = (J - R) Q`` with
``J = T J' T^H``, ``R = T R' T^H`` and ``Q = (T T^H)^-1``.

A zero row of ``A`` is a constant observable. Its column of ``T`` is the equilibrium
that the constant holds up, and it takes no part in the inequality.
"""

import numpy as np

from .arrays import EPS, Array, adjoint, solve_scaled


def constant_rows(A: Array) -> Array:
    """Return a mask of the zero rows of ``A``, whose states have no free motion."""
    return np.logical_not(A.any(axis=1))


def generator_in_basis(A: Array, basis: Array) -> Array:
    """Return ``T^-1 A T``, which generates a contraction if ``T`` certifies ``A``.

    ``basis`` is ``T``. Both arguments and the result have shape (r, r).
    """
    inner = solve_scaled(basis, A @ basis)
    inner[constant_rows(A)] = 0
    return inner


def _dissipation_matrix(inner: Array, basis: Array) -> Array:
    """Return ``R = T R' T^H``, where ``-R'`` is the Hermitian part of ``inner``.

    It is formed as a Gram matrix where it can be, so that it stays semidefinite however
    small it is.
    """
    part = -(inner + adjoint(inner)) / 2
    try:
        root = basis @ np.linalg.cholesky(part)
    except np.linalg.LinAlgError:  # the baseline need not dissipate
        return basis @ part @ adjoint(basis)
    return root @ adjoint(root)


def jrq_factors(A: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Return ``J``, ``R`` and ``Q`` of ``A = (J - R) Q`` for the basis ``T``.

    ``J`` is exactly skew-Hermitian, and ``R`` and ``Q`` are exactly Hermitian.
    """
    moving = ~constant_rows(A)
    inner = generator_in_basis(A, basis)[np.ix_(moving, moving)]
    columns = basis[:, moving]
    outer = columns @ inner @ adjoint(columns)
    R = _dissipation_matrix(inner, columns)
    inverse = solve_scaled(basis, np.eye(len(A)))
    Q = adjoint(inverse) @ inverse
    return (outer - adjoint(outer)) / 2, (R + adjoint(R)) / 2, (Q + adjoint(Q)) / 2


def is_positive_definite(matrix: Array, error: Array | None = None) -> bool:
    """Test a Hermitian matrix for positive definiteness, by a Cholesky factorisation.

    Args:
        error: Bounds on the error of each entry, with the matrix's shape. Their row
            sums are taken off the diagonal first, so that the answer holds for every
            matrix within the bounds.
    """
    diagonal = matrix.diagonal().real
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    # Scaling to a unit diagonal judges slow and fast directions alike.
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    slack = 0.0 if error is None else np.diag((error * scale).sum(axis=1))
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix * scale - slack)).all())
    except np.linalg.LinAlgError:
        return False


def satisfies_lyapunov_inequality(
    A: Array, basis: Array, decay_rate: float, *, robustly: bool
) -> bool:
    """Test that ``M + M^H + 2 decay_rate I < 0``, for ``M = T^-1 A T``.

    Constant states are left out. The test fails if ``T`` mixes them into the directions
    that move.

    Args:
        robustly: Also allow for a first-order bound on the rounding error of ``M``.
    """
    constant = constant_rows(A)
    if basis[np.ix_(constant, ~constant)].any():
        return False
    moving = np.ix_(~constant, ~constant)
    A, basis = A[moving], basis[moving]
    inner = solve_scaled(basis, A @ basis)
    identity = np.eye(len(A))
    error = None
    if robustly:
        spread = abs(A) @ abs(basis) + abs(basis) @ abs(inner)
        error = EPS * abs(solve_scaled(basis, identity)) @ spread
        error = (error + error.T) / 2
    return is_positive_definite(
        -(inner + adjoint(inner)) / 2 - decay_rate * identity, error
    )


def has_stable_spectra(
    A: Array, step_map: Array, decay_rate: float, slack: float
) -> bool:
    """Test the computed eigenvalues of ``A`` and of its map over one step.

    No eigenvalue of ``A`` may have a positive real part, and all but those of constant
    states must lie at or left of ``-decay_rate - slack``. Those of ``step_map`` must
    lie in the closed unit disc.
    """
    rates = np.sort(np.linalg.eigvals(A).real)
    n_moving = len(A) - int(constant_rows(A).sum())
    return bool(
        (rates <= 0).all()
        and (rates[:n_moving] <= -decay_rate - slack).all()
        and (abs(np.linalg.eigvals(step_map)) <= 1).all()
    )
