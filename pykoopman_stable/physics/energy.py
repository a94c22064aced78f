"""Fit a model whose energy ``x^H Q x`` is given, or one that loses no energy.

In coordinates where a given ``Q`` is the identity, ``A = J - R``. The constraint is
then convex: the Hermitian part of ``A`` must be negative semidefinite.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from torch import Tensor

from ..core import certificate
from ..core.arrays import Array, adjoint, column_norms, triangular_factor
from ..core.summary import Summary
from ..core.system import LinearSystem, build_system, holds, with_physical_laws
from ..optim.marquardt import minimise
from ..optim.solving import FAILURES, Horizon, Termination, lengthen_horizon
from ..optim.tensors import to_numpy
from ..slsi.losses.integrators import fastest_rate
from ..slsi.losses.steps import DerivativeLoss, GeneratorLoss, collect_samples
from ..slsi.losses.windows import WindowLoss
from ..slsi.options import BRIEF
from ..slsi.problem import Problem, make_problem
from ..slsi.solvers.descent import descend
from ..slsi.solvers.dispatch import WindowFits, estimate_unconstrained_loss
from ..slsi.stability.factorization import certify, least_margin
from ..slsi.stability.growth import TransientGrowth
from ..slsi.stability.logarithm import move_off_branch_cut
from ..slsi.stability.pool import AdmittedModel, NoCertificate, Outcome
from ..slsi.stability.projection import LEAST_AUTO_LIMIT
from ..slsi.stability.regions import region_around
from .dissipative import DissipativePoint

# The most that a lossless model may decay in a step, where rounding needs a margin.
_MOST_LOSSLESS_DECAY = 1e-7
_ENERGY_ITERATIONS = 60
_ILL_CONDITIONED = (
    "No model with this energy could be certified in float64: it is too "
    "ill-conditioned. Rescale the states so that its eigenvalues are closer."
)


def _loss(
    problem: Problem, output: Array, rate: float, horizon: Horizon
) -> GeneratorLoss:
    """Build the loss at a horizon, with the weight ``output`` on its errors."""
    if problem.record.form == "derivative":
        return DerivativeLoss(problem, output)
    full = horizon == "full"
    length = problem.longest_run if full else int(horizon)
    return WindowLoss(
        problem,
        collect_samples(problem),
        output,
        length,
        rate,
        fit_starts=full,
        overlap=2,
    )


def _outcome(
    loss: GeneratorLoss,
    system: LinearSystem,
    generator: Array,
    unconstrained_loss: float,
    termination: Termination,
) -> Outcome:
    """Wrap a certified system as a result. Its growth is reported, but not limited."""
    spectrum = np.linalg.eig(generator[:, : len(generator)])
    growth = TransientGrowth(loss.problem, generator, *spectrum).peak(0.0, np.inf)[0]
    found = AdmittedModel(system, generator, loss.value(generator), growth)
    is_free = loss.problem.options.max_growth is None
    limit = np.inf if is_free else max(LEAST_AUTO_LIMIT, 2 * growth)
    return Outcome(
        loss.problem, found, min(unconstrained_loss, found.loss), limit, termination
    )


class _EnergyCoordinates:
    """A given ``Q``, and the coordinates ``root @ x`` in which it is the identity.

    The first d of those are the moving states' distances from their equilibrium.

    Attributes:
        root: A matrix with ``root^H root = Q``, shape (r, r).
        lower: The ``lower`` of a frame with those coordinates.
    """

    def __init__(self, problem: Problem, Q: Array) -> None:
        frame, self._problem, self._Q = problem.frame, problem, Q
        # Reversed, the frame's order has the constants last, as an upper factor needs.
        order = frame.order[::-1]
        try:
            upper = adjoint(np.linalg.cholesky(Q[np.ix_(order, order)]))
        except np.linalg.LinAlgError as error:
            raise NoCertificate(_ILL_CONDITIONED) from error
        self.lower = solve_triangular(upper, np.eye(len(Q)))[::-1, ::-1]
        self._basis = replace(frame, lower=self.lower).columns_to_user(np.eye(len(Q)))
        self.root = np.roll(upper[::-1], -frame.n_constant, 0)[:, np.argsort(order)]
        self._back = np.argsort(np.roll(frame.order, -frame.n_constant))

    def system(self, inner: Array, inputs: Array) -> tuple[LinearSystem, float]:
        """Certify ``J - R`` and ``B``, given per step, as a system with this energy.

        Returns:
            The system, and the extra decay per step that it needed to pass.

        Raises:
            NoCertificate: If ``Q`` is too ill-conditioned.
        """
        problem, d, frame = self._problem, len(inner), self._problem.frame
        options = problem.options
        columns = self._basis[:, :d]
        margin = least_margin(problem)
        most_damping = (
            2 * _MOST_LOSSLESS_DECAY / frame.step if options.lossless else np.inf
        )
        B = columns @ inputs * (frame.scale / frame.input_scale / frame.step)
        basis, rate = self._basis[:, self._back], float(options.decay_rate)
        for shift in margin * (10.0 ** np.arange(4 if options.lossless else 10) - 1):
            A = columns @ (inner - shift * np.eye(d)) @ self.root[:d] / frame.step
            if certificate.satisfies_lyapunov_inequality(A, basis, rate, robustly=True):
                system = build_system(
                    A, B, basis, problem.record.dt, rate, options.input_hold
                )
                system = with_physical_laws(
                    system, energy=self._Q, most_damping=most_damping
                )
                if holds(system, (shift + margin) / frame.step / 4):
                    return system, shift
        raise NoCertificate(_ILL_CONDITIONED)


def _cap_singular_values(square: Array, rate: float) -> Array:
    """Cap a matrix's singular values at twice ``rate``.

    This cuts down the huge couplings of states that hold almost no energy.
    """
    left, sizes, right = np.linalg.svd(square)
    return np.asarray((left * np.minimum(sizes, 2 * rate)) @ right)


def _in_energy_frame(
    problem: Problem, summary: Summary, energy: _EnergyCoordinates
) -> tuple[Problem, float]:
    """Restate a problem in the energy's coordinates, scaled to give the data norm 1.

    Returns:
        The problem, and the factor by which the coordinates were divided.
    """
    frame = problem.frame
    size = float(
        np.linalg.norm(energy.root @ frame.columns_to_user(np.eye(len(frame.lower))))
    )
    frame = replace(frame, lower=energy.lower * size)
    problem = make_problem(
        problem.record, summary, problem.basis, problem.options, problem.progress, frame
    )
    unit = problem.loss_unit * size**2
    return replace(problem, loss_unit=unit, optimise_generator=True), size


def _noise_weights(loss: WindowLoss, generator: Array) -> Array:
    """Weigh each state by the inverse of its noise, as the residuals show it.

    That makes the loss over whole runs the likelihood, which the energy's norm is not.
    The result is an ``output`` weight of shape (d, d).
    """
    frame, d = loss.problem.frame, len(generator)
    columns = frame.columns_to_user(np.eye(len(frame.lower), d))
    noise = column_norms(loss.residuals(generator).reshape(-1, d) @ columns.T)
    sizes = column_norms(loss.problem.features[:, :d] @ columns.T)
    shares = np.where(columns.any(axis=1), noise / sizes, 0)
    # A column that fits exactly must not take all the weight.
    weights = triangular_factor(
        columns / np.maximum(noise, 0.01 * shares.max() * sizes)[:, None]
    )
    return np.asarray(weights * np.sqrt(d) / np.linalg.norm(weights))


def energy_in(ur: Array, energy: Array) -> Array:
    """Express an energy, or its diagonal, in the orthonormal basis ``ur``."""
    Q = adjoint(ur) @ (energy[:, None] * ur if energy.ndim == 1 else energy @ ur)
    return np.asarray((Q + adjoint(Q)) / 2)


def fit_energy(
    problem: Problem, summary: Summary, Q: Array, horizon: Horizon, first: Outcome
) -> Outcome:
    """Fit ``A = (J - R) Q`` for a given ``Q``, by the error in the energy's norm.

    A fit of whole runs then goes on to the most likely model under sensor noise.

    Args:
        summary: The data of ``problem``, which is whitened anew.
        Q: The energy in the problem's basis, shape (r, r).
        first: The stable one-step fit without the law, which is the start.
    """
    energy = _EnergyCoordinates(problem, Q)
    d = problem.frame.n_moving
    options = problem.options
    if not d:
        still = energy.system(np.zeros((0, 0)), np.zeros((0, problem.record.n_inputs)))
        return replace(first, candidate=replace(first.candidate, system=still[0]))
    start = move_off_branch_cut(first.candidate.generator)
    start = start if np.iscomplexobj(problem.features) else start.real
    onto = energy.root[:d] @ problem.frame.columns_to_user(np.eye(len(Q), d))
    rate = fastest_rate(start)
    square = _cap_singular_values(
        np.linalg.solve(onto.T, (onto @ start[:, :d]).T).T, rate
    )
    problem, size = _in_energy_frame(problem, summary, energy)
    inner = problem.tensor(np.hstack([square, onto @ start[:, len(Q) :] / size]))
    loss_at = partial(_loss, problem, np.eye(d), rate)
    loss = loss_at(horizon)

    def fit_stage(stage: int, start: Tensor) -> Tensor:
        point = DissipativePoint(loss_at(stage), start)
        return minimise(point, *options.budget(BRIEF), problem.show_loss)[0].inner

    point = DissipativePoint(loss, lengthen_horizon(inner, loss.horizon, fit_stage))
    most = options.iterations(_ENERGY_ITERATIONS)
    point, termination = minimise(point, most, options.tol, problem.show_loss)
    if horizon == "full" and isinstance(loss, WindowLoss) and np.isfinite(point.value):
        weighted = _loss(problem, _noise_weights(loss, point.generator), rate, horizon)
        again = DissipativePoint(weighted, point.inner)
        point, last = minimise(again, most, options.tol, problem.show_loss)
        termination = replace(last, losses=termination.losses)
    square, inputs = np.hsplit(to_numpy(point.inner), [d])
    system, shift = energy.system(square, inputs * size)
    generator = point.generator - shift * np.eye(d, problem.width)
    return _outcome(
        loss,
        system,
        generator,
        estimate_unconstrained_loss(loss, generator),
        termination,
    )


def _lossless_modes(
    problem: Problem, horizon: Horizon, measured: Array | None, first: Outcome
) -> Outcome | None:
    """Descend with every damping held at the margin; None if that is not certified."""
    options, start = problem.options, first.candidate.generator
    if horizon == 1:
        loss = _loss(problem, problem.frame.output, fastest_rate(start), 1)
        start = problem.step_map(start) if loss.discrete else move_off_branch_cut(start)
        found = descend(
            loss, start, options.iterations(_ENERGY_ITERATIONS), options.tol
        )
        unconstrained_loss = first.unconstrained_loss
    else:
        fits = WindowFits(problem, measured, first)
        loss = windows = fits.loss_at(horizon)
        found, unconstrained_loss = fits.fit(windows, loss.value(start))
    region = region_around(problem, np.zeros(0), loss.discrete)
    generator = region.generator(found.matrix, problem.width)
    values, vectors = np.linalg.eig(generator[:, : len(generator)])
    certified = certify(problem, generator, values, vectors, least=0.0)
    if certified is None:
        return None
    system, shift = certified
    system = with_physical_laws(
        system, most_damping=2 * _MOST_LOSSLESS_DECAY / problem.frame.step
    )
    generator = generator - shift * np.eye(*generator.shape)
    if not system.verify():
        return None
    return _outcome(loss, system, generator, unconstrained_loss, found.termination)


def fit_lossless(
    problem: Problem,
    summary: Summary,
    horizon: Horizon,
    measured: Array | None,
    first: Outcome,
) -> Outcome:
    """Fit a model with every eigenvalue on the boundary, and no energy given.

    The modes then define the energy. If they cannot, the fit takes the inverse
    covariance of the data as ``Q``, or at last the identity, and its report says so.
    The arguments are those of ``fit_energy`` and ``fit_horizon``.
    """
    with suppress(*FAILURES):
        if found := _lossless_modes(problem, horizon, measured, first):
            return found
    # Modes that merge have no energy, so the data's covariance gives one.
    identity = np.eye(len(problem.frame.lower))
    with suppress(*FAILURES):
        inverse = np.linalg.inv(problem.frame.columns_to_user(identity))
        found = fit_energy(problem, summary, adjoint(inverse) @ inverse, horizon, first)
        return found.with_remark("Q is the inverse covariance")
    found = fit_energy(problem, summary, identity, horizon, first)
    return found.with_remark("Q is the identity")
