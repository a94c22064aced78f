"""The parametrisation ``A = (J - R) Q``, and its inverse, which certifies a matrix.

``stable_matrix`` builds ``A`` from free weights. ``certify`` goes the other way. It
looks for a basis ``T`` in which ``T^-1 A T`` has a negative definite Hermitian part.
Then ``Q = (T T^H)^-1``, and ``J`` and ``-R`` are the skew-Hermitian and the Hermitian
part of ``A Q^-1``. The checks themselves are in ``core.certificate``.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from scipy.linalg import block_diag, solve_continuous_lyapunov
from torch import Tensor

from ...core import certificate
from ...core.arrays import Array, adjoint, solve_scaled
from ...core.system import LinearSystem, build_system, holds
from ..options import Options
from ..problem import Problem
from .regions import MARGIN

# Eigenvectors with a condition number above this cannot carry a certificate.
_MOST_MODAL_CONDITION = 1e12


def stable_matrix(skew: Tensor, damping: Tensor, energy: Tensor) -> Tensor:
    """Map three unconstrained square matrices to the stable matrix ``(J - R) Q``.

    Args:
        skew: Gives ``J = skew - skew^H``.
        damping: Gives ``R = damping damping^H``.
        energy: Gives ``Q = energy energy^H``, plus a tiny multiple of the identity.
    """
    Q = energy @ energy.mH
    # A singular Q would admit matrices whose response grows without bound.
    Q = Q + 1e-12 * torch.eye(len(Q), dtype=Q.dtype, device=Q.device)
    return (skew - skew.mH - damping @ damping.mH) @ Q


def _modal_basis(values: Array, vectors: Array, real: bool) -> Array:
    """Return the eigenvectors, with each pair of a real matrix as a real plane."""
    if not real:
        return vectors
    pairs = vectors[:, values.imag > 0]
    # This phase makes the real and imaginary parts orthogonal.
    pairs = np.sqrt(2) * pairs * np.exp(-0.5j * np.angle((pairs**2).sum(axis=0)))
    return np.hstack([vectors[:, values.imag == 0].real, pairs.real, pairs.imag])


def _lyapunov_basis(A: Array) -> tuple[float, Array]:
    """Solve ``A P + P A^H = -I``, and take a square root of ``P``.

    Returns:
        The root's condition number, and the root.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the certificate judges the result
        gramian = solve_continuous_lyapunov(A, -np.eye(len(A)))
    values, vectors = np.linalg.eigh((gramian + adjoint(gramian)) / 2)
    if not values[0] > 0:
        raise np.linalg.LinAlgError("The Gramian is not definite.")
    lengths = np.sqrt(values / values[0])
    return float(lengths[-1]), vectors * lengths


def _certificate_bases(
    A: Array, modal: Array, modal_condition: float
) -> Iterator[Array]:
    """Yield bases that may make ``A`` dissipative, the best conditioned first.

    These are the identity, the eigenvectors ``modal``, and a root of the solution of a
    Lyapunov equation. That costs the most, so well-conditioned modes come before it.
    """
    if certificate.is_positive_definite(-(A + adjoint(A))):
        yield np.eye(len(A))
    others = []
    if modal_condition < 100 + len(A):
        yield modal
    elif modal_condition < _MOST_MODAL_CONDITION:
        others.append((modal_condition, modal))
    with suppress(np.linalg.LinAlgError, ValueError):
        others.append(_lyapunov_basis(A))
    for _, basis in sorted(others, key=lambda other: other[0]):
        yield basis


def _user_basis(problem: Problem, generator: Array, basis: Array) -> Array:
    """Extend a basis of the moving states to all the user's states, shape (r, r).

    The column of each constant is the equilibrium that it holds the states at.
    """
    frame, d = problem.frame, len(basis)
    whole = block_diag(basis, np.eye(frame.n_constant)).astype(generator.dtype)
    if frame.n_constant and d:
        whole[:d, d:] = -np.linalg.solve(generator[:, :d], generator[:, d : len(whole)])
        # An equilibrium far outside the data's spread would make Q singular.
        user = frame.columns_to_user(whole)[frame.order[frame.n_constant :]]
        reach = np.linalg.norm(solve_scaled(user[:, :d], user[:, d:]), axis=0)
        whole[:, d:] /= np.maximum(1.0, 1e-4 * reach)
    columns = np.roll(frame.columns_to_user(whole), frame.n_constant, axis=1)
    return columns[:, np.argsort(frame.order)]


def _system(problem: Problem, A: Array, B: Array, basis: Array) -> LinearSystem:
    """Assemble a system from ``A``, ``B`` and ``T`` in the user's coordinates.

    Each negative pole of real data adds ``i pi`` per step to the trace of ``A``, which
    is how they are counted.
    """
    options = problem.options
    rate = float(options.decay_rate)
    turn = (
        np.trace(A).imag * problem.frame.step if np.isrealobj(problem.features) else 0
    )
    hold, n_flips = options.input_hold, round(turn / np.pi)
    return build_system(A, B, basis, problem.record.dt, rate, hold, n_flips)


def build_uncertified(problem: Problem, generator: Array) -> LinearSystem:
    """Convert a generator to a system without any check, for the baseline.

    It also serves a problem with no moving state, which has nothing to certify.
    """
    frame = problem.frame
    basis = _user_basis(problem, frame.diagonal_decay(1.0), np.eye(frame.n_moving))
    return _system(problem, *frame.to_user(generator), basis)


def least_margin(problem: Problem) -> float:
    """Return how far inside the boundary the eigenvalues must stay, per step."""
    return MARGIN * max(1.0, problem.decay)


def certify(
    problem: Problem, generator: Array, values: Array, vectors: Array, least: float
) -> tuple[LinearSystem, float] | None:
    """Find a certificate, shifting the generator left until the user's arrays pass.

    The checks run on ``A`` and ``Q`` as they are delivered, after all rounding. The
    margin grows tenfold after each failure. The baseline is never shifted.

    Args:
        values, vectors: The eigendecomposition of the generator's square part.
        least: The least shift to apply, per step.

    Returns:
        The system and the shift that it took, or None if no shift passes.
    """
    frame = problem.frame
    d = len(generator)
    rate = problem.options.decay_rate
    modal = _modal_basis(values, vectors, np.isrealobj(generator))
    condition = float(np.linalg.cond(modal))
    overshoot = values.real.max() + problem.decay
    margins = least_margin(problem) * 10.0 ** np.arange(6 if problem.fail_fast else 12)
    shifts = np.unique(np.maximum(overshoot + margins, least))
    for shift in shifts if problem.options.stable else [0.0]:
        shifted = generator - shift * np.eye(*generator.shape)
        A, B = frame.to_user(shifted)
        undamped = shifted[:, :d] + problem.decay * np.eye(d)
        for basis in _certificate_bases(undamped, modal, condition):
            with suppress(np.linalg.LinAlgError):
                basis = _user_basis(problem, shifted, basis)
                if certificate.satisfies_lyapunov_inequality(
                    A, basis, rate, robustly=True
                ):
                    system = _system(problem, A, B, basis)
                    # Room to spare lets another LAPACK build reach the same verdict.
                    slack = (shift - overshoot) / frame.step / 4
                    if holds(system, slack):
                        return system, shift
    return None


def certify_modal(A: Array, B: Array, dt: float, options: Options) -> LinearSystem:
    """Certify a system in modal form, where ``A = J - R`` is block diagonal and Q = I.

    Raises:
        ValueError: If stability was asked for and the checks fail.
    """
    rate = float(options.decay_rate)
    n_flips = int((A.diagonal().imag != 0).sum())
    system = build_system(A, B, np.eye(len(A)), dt, rate, "zoh", n_flips)
    if options.stable and not holds(system, MARGIN / dt / 4):
        raise ValueError(
            f"No model could be certified in float64 with decay_rate={rate:g} and a "
            f"step of {dt:g}."
        )
    return system
