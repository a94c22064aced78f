"""From a generator to a certified system: the inverse of ``A = (J - R) Q``."""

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


def stable_matrix(skew: Tensor, damping: Tensor, energy: Tensor) -> Tensor:
    """``(J - R) Q`` from unconstrained square roots of its factors.

    ``factorization.certify`` is the inverse, and ``model.certificate`` the check.
    """
    Q = energy @ energy.mH
    # A singular Q would admit matrices whose response grows without bound.
    Q = Q + 1e-12 * torch.eye(len(Q), dtype=Q.dtype, device=Q.device)
    return (skew - skew.mH - damping @ damping.mH) @ Q


def _modal_basis(values: Array, vectors: Array, real: bool) -> Array:
    """Eigenvectors, with each conjugate pair of a real matrix as a real plane."""
    if not real:
        return vectors
    pairs = vectors[:, values.imag > 0]
    # This phase makes the real and imaginary parts orthogonal.
    pairs = np.sqrt(2) * pairs * np.exp(-0.5j * np.angle((pairs**2).sum(axis=0)))
    return np.hstack([vectors[:, values.imag == 0].real, pairs.real, pairs.imag])


def _lyapunov_basis(A: Array) -> tuple[float, Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the certificate judges the result
        gramian = solve_continuous_lyapunov(A, -np.eye(len(A)))
    values, vectors = np.linalg.eigh((gramian + adjoint(gramian)) / 2)
    if not values[0] > 0:
        raise np.linalg.LinAlgError("The Gramian is not definite.")
    lengths = np.sqrt(values / values[0])
    return float(lengths[-1]), vectors * lengths


def _bases(slack: Array, modal: tuple[float, Array]) -> Iterator[Array]:
    """Bases that may make ``slack`` dissipative, the best conditioned first."""
    if certificate.is_definite(-(slack + adjoint(slack))):
        yield np.eye(len(slack))
    easy = modal[0] < 100 + len(slack)
    if easy:
        yield modal[1]
    others = [] if easy or not modal[0] < 1e12 else [modal]
    with suppress(np.linalg.LinAlgError, ValueError):
        others.append(_lyapunov_basis(slack))
    for _, basis in sorted(others, key=lambda other: other[0]):
        yield basis


def _user_basis(problem: Problem, generator: Array, basis: Array) -> Array:
    """Add each constant's equilibrium, and give each state its own column."""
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
    options = problem.options
    rate = float(options.decay_rate)
    turn = (
        np.trace(A).imag * problem.frame.step if np.isrealobj(problem.features) else 0
    )
    hold, n_flips = options.input_hold, round(turn / np.pi)
    return build_system(A, B, basis, problem.record.dt, rate, hold, n_flips)


def uncertified(problem: Problem, generator: Array) -> LinearSystem:
    """The system as it is, in the whitened basis."""
    frame = problem.frame
    basis = _user_basis(problem, frame.plain_decay(1.0), np.eye(frame.n_moving))
    return _system(problem, *frame.to_user(generator), basis)


def least_margin(problem: Problem) -> float:
    return MARGIN * max(1.0, problem.decay)


def certify(
    problem: Problem, generator: Array, values: Array, vectors: Array, least: float
) -> tuple[LinearSystem, float] | None:
    """The system, shifted left by ``least`` or more until the user's arrays pass.

    ``values`` and ``vectors`` are those of the generator. The baseline is not shifted.
    """
    frame = problem.frame
    d = len(generator)
    rate = problem.options.decay_rate
    modal = _modal_basis(values, vectors, np.isrealobj(generator))
    rated = (float(np.linalg.cond(modal)), modal)
    overshoot = values.real.max() + problem.decay
    margins = least_margin(problem) * 10.0 ** np.arange(6 if problem.is_hasty else 12)
    shifts = np.unique(np.maximum(overshoot + margins, least))
    for shift in shifts if problem.options.stable else [0.0]:
        shifted = generator - shift * np.eye(*generator.shape)
        A, B = frame.to_user(shifted)
        for basis in _bases(shifted[:, :d] + problem.decay * np.eye(d), rated):
            with suppress(np.linalg.LinAlgError):
                basis = _user_basis(problem, shifted, basis)
                if certificate.dissipates(A, basis, rate, robustly=True):
                    system = _system(problem, A, B, basis)
                    # Room to spare lets another LAPACK build reach the same verdict.
                    slack = (shift - overshoot) / frame.step / 4
                    if holds(system, slack):
                        return system, shift
    return None


def certify_modal(A: Array, B: Array, dt: float, options: Options) -> LinearSystem:
    """The system of a block-diagonal ``A = J - R``, whose energy is the plain norm."""
    rate = float(options.decay_rate)
    n_flips = int((A.diagonal().imag != 0).sum())
    system = build_system(A, B, np.eye(len(A)), dt, rate, "zoh", n_flips)
    if options.stable and not holds(system, MARGIN / dt / 4):
        raise ValueError(
            f"No model could be certified in float64 with decay_rate={rate:g} and a "
            f"step of {dt:g}."
        )
    return system
