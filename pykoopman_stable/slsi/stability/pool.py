"""Collect candidate generators, and keep the best that is admissible.

A model is *admissible* if it is certified and within the growth limit. Every result of
the default solver passes through a ``Pool``, so the searches may offer anything.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.system import LinearSystem
from ...optim.solving import FAILURES, Termination
from ..problem import Problem
from .factorization import build_uncertified, certify, least_margin
from .growth import TransientGrowth, growth_in_user_axes

Loss = Callable[[Array], float]
# Losses are relative to the data's sum of squares; this much is the margin's doing.
NEGLIGIBLE_LOSS = 1e-17
# The peak growth is sampled, so only this share of the allowed rise is used.
_SAFE_SHARE = 0.97
# How often a candidate is shifted left to meet the growth limit, and the most extra
# decay per step that one shift may ask for.
_MOST_SHIFTS = 4
_LARGEST_SHIFT = 10


@dataclass(frozen=True)
class AdmittedModel:
    """A model that has been admitted, in both sets of coordinates.

    Attributes:
        system: The system in the user's coordinates, with its certificate. The
            baseline's may have none.
        generator: The same in the frame, shape (d, width).
        loss: Its loss in the frame.
        growth: The peak of the training states' free response, relative to its start.
    """

    system: LinearSystem
    generator: Array
    loss: float
    growth: float


def is_close(loss: float, ideal: float, tolerance: float = 1e-3) -> bool:
    """Whether a loss exceeds the ``ideal`` one by at most the share ``tolerance``."""
    return loss <= ideal * (1 + tolerance) + NEGLIGIBLE_LOSS


class Pool:
    """Certifies the generators that are offered, and keeps the best admissible one.

    Attributes:
        loss: Evaluates the loss of a generator.
        limit: The most transient growth; NaN until the automatic limit is set.
        best: The admitted model with the least loss so far.
        best_was_rejected: Whether a search's best matrix failed the limit or the
            certificate, so that ``best`` is a more damped one.
    """

    def __init__(self, problem: Problem, loss: Loss, limit: float) -> None:
        self.problem, self.loss, self.limit = problem, loss, limit
        self.best: AdmittedModel | None = None
        self.best_was_rejected = False

    @property
    def best_loss(self) -> float:
        """The loss of ``best``, or infinity while the pool is empty."""
        return np.inf if self.best is None else self.best.loss

    def _admit(self, generator: Array, loss: float) -> None:
        """Shift a generator left until it is admissible, and keep it if it is the best.

        The growth is checked before the certificate, which costs more.
        """
        problem = self.problem
        values, vectors = np.linalg.eig(generator[:, : len(generator)])
        growth = TransientGrowth(problem, generator, values, vectors)
        allowed, shift = 1 + _SAFE_SHARE * (self.limit - 1), 0.0
        if problem.options.stable:
            shift = max(values.real.max() + problem.decay + least_margin(problem), 0.0)
        peak, extra_shift = growth.peak(shift, allowed)
        for _ in range(_MOST_SHIFTS):
            if peak <= allowed or not extra_shift < _LARGEST_SHIFT:
                break
            shift += 1.1 * extra_shift
            peak, extra_shift = growth.peak(shift, allowed)
        identity = np.eye(*generator.shape)
        if shift:
            loss = self.loss(generator - shift * identity)
        if not (peak <= allowed and loss < self.best_loss):
            return
        found = certify(problem, generator, values, vectors, shift)
        if found is None and problem.options.stable:
            return
        system, final = found or (build_uncertified(problem, generator), 0.0)
        if final > shift + 1e-15:
            loss = self.loss(generator - final * identity)
            peak = growth.peak(final, allowed)[0]
        if found and not growth.is_reliable(final):
            delivered = growth_in_user_axes(problem, system.A)
            if delivered.is_reliable(0.0):
                peak = delivered.peak(0.0, allowed)[0]
        if peak <= allowed and loss < self.best_loss:
            self.best = AdmittedModel(system, generator - final * identity, loss, peak)

    def offer(self, generator: Array) -> bool:
        """Offer a generator, and return whether it has become the best.

        It is damped as far as it needs. A numerical failure only rejects it.
        """
        before = self.best
        with suppress(*FAILURES):
            loss = self.loss(generator)
            if before is None or loss < before.loss:
                self._admit(generator, loss)
        return self.best is not before

    def outcome(self, unconstrained_loss: float, termination: Termination) -> "Outcome":
        """Make the best model the result of a fit.

        Raises:
            NoCertificate: If no model has been admitted.
        """
        if self.best is None:
            raise NoCertificate(
                "No model could be certified in float64. Rescale the columns of the "
                "data to similar sizes, or reduce svd_rank."
            )
        if self.best_was_rejected:
            termination = termination.with_remark(
                "damped further to meet max_growth and the certificate"
            )
        unconstrained_loss = min(unconstrained_loss, self.best.loss)
        return Outcome(
            self.problem,
            self.best,
            unconstrained_loss,
            self.limit,
            termination,
            self.best_was_rejected,
        )


class NoCertificate(ValueError):
    """No candidate passed the checks in the user's coordinates."""


@dataclass(frozen=True)
class Outcome:
    """What every solver returns.

    Attributes:
        problem: The problem in whose frame the generator and the losses are.
        candidate: The model that was found.
        unconstrained_loss: The least loss without the stability constraint.
        limit: The growth limit that was in force.
        termination: How the search ended.
        best_was_rejected: As in ``Pool``.
    """

    problem: Problem
    candidate: AdmittedModel
    unconstrained_loss: float
    limit: float
    termination: Termination
    best_was_rejected: bool = False

    @property
    def is_costly(self) -> bool:
        """Whether the constraints raise the loss by more than half."""
        return self.candidate.loss > 1.5 * self.unconstrained_loss + 1e-14

    def with_remark(self, remark: str) -> "Outcome":
        """Add a remark to the reason for stopping."""
        return replace(self, termination=self.termination.with_remark(remark))
