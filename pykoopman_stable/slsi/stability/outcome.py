"""What every solver returns."""

from dataclasses import dataclass, replace

from ...optim.solving import Ending
from ..problem import Problem
from .admission import Candidate, Pool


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
