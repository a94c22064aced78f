"""Keep the certified model of least loss that stays within the growth limit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.system import LinearSystem
from ...optim.solving import FAILURES, Ending
from ..problem import Problem
from .factorization import certify, least_margin, uncertified
from .growth import Growth, growth_in_user_axes

Loss = Callable[[Array], float]
# Losses are relative to the data's sum of squares; this much is the margin's doing.
NEGLIGIBLE = 1e-17


@dataclass(frozen=True)
class Candidate:
    system: LinearSystem
    generator: Array
    loss: float
    growth: float


def is_close(loss: float, ideal: float, tolerance: float = 1e-3) -> bool:
    return loss <= ideal * (1 + tolerance) + NEGLIGIBLE


class Pool:
    """Certifies the generators that are offered, and keeps the best admissible."""

    def __init__(self, problem: Problem, loss: Loss, limit: float) -> None:
        self.problem, self.loss, self.limit = problem, loss, limit
        self.best: Candidate | None = None
        # Whether the limit or the certificate turned away a search's best matrix.
        self.hindered = False

    @property
    def best_loss(self) -> float:
        return np.inf if self.best is None else self.best.loss

    def _admit(self, generator: Array, loss: float) -> None:
        problem = self.problem
        values, vectors = np.linalg.eig(generator[:, : len(generator)])
        growth = Growth(problem, generator, values, vectors)
        # The peak is sampled, so leave room for one that was missed.
        allowed, shift = 1 + 0.97 * (self.limit - 1), 0.0
        if problem.options.stable:
            shift = max(values.real.max() + problem.decay + least_margin(problem), 0.0)
        peak, missing = growth.peak(shift, allowed)
        for _ in range(4):
            if peak <= allowed or not missing < 10:
                break
            shift += 1.1 * missing
            peak, missing = growth.peak(shift, allowed)
        identity = np.eye(*generator.shape)
        if shift:
            loss = self.loss(generator - shift * identity)
        if not (peak <= allowed and loss < self.best_loss):
            return
        found = certify(problem, generator, values, vectors, shift)
        if found is None and problem.options.stable:
            return
        system, final = found or (uncertified(problem, generator), 0.0)
        if final > shift + 1e-15:
            loss = self.loss(generator - final * identity)
            peak = growth.peak(final, allowed)[0]
        if found and not growth.is_reliable(final):
            delivered = growth_in_user_axes(problem, system.A)
            if delivered.is_reliable(0.0):
                peak = delivered.peak(0.0, allowed)[0]
        if peak <= allowed and loss < self.best_loss:
            self.best = Candidate(system, generator - final * identity, loss, peak)

    def offer(self, generator: Array) -> bool:
        """Whether the generator, damped as far as it needs, is the best so far."""
        before = self.best
        with suppress(*FAILURES):
            loss = self.loss(generator)
            if before is None or loss < before.loss:
                self._admit(generator, loss)
        return self.best is not before


class NoCertificate(ValueError):
    """No candidate passed the checks in the user's coordinates."""


@dataclass(frozen=True)
class Outcome:
    """A solver's result. ``floor`` is the unconstrained loss.

    ``hindered`` says that the best stable model failed the certificate or the limit.
    ``problem`` is the one that the candidate and its losses refer to.
    """

    problem: Problem
    candidate: Candidate
    floor: float
    limit: float
    ending: Ending
    hindered: bool = False

    @property
    def is_costly(self) -> bool:
        """Whether the constraints raise the loss by more than half."""
        return self.candidate.loss > 1.5 * self.floor + 1e-14

    def noting(self, remark: str) -> "Outcome":
        """Add a remark to the reason for stopping."""
        return replace(self, ending=self.ending.noting(remark))


def outcome_of(pool: Pool, floor: float, ending: Ending) -> Outcome:
    """Take the pool's best model, or raise if it has certified none."""
    if pool.best is None:
        raise NoCertificate(
            "No model could be certified in float64. Rescale the columns of the "
            "data to similar sizes, or reduce svd_rank."
        )
    if pool.hindered:
        ending = ending.noting("damped further to meet max_growth and the certificate")
    floor = min(floor, pool.best.loss)
    return Outcome(pool.problem, pool.best, floor, pool.limit, ending, pool.hindered)
