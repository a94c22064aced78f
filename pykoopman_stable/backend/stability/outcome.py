"""What every solver returns."""

from dataclasses import dataclass

from ..problem.frame import Frame
from .admission import Candidate, Pool


class NoCertificate(ValueError):
    """No candidate passed the checks in the user's coordinates."""


@dataclass(frozen=True)
class Outcome:
    """A solver's result. ``floor`` is the unconstrained loss.

    ``hindered`` says that the best stable model failed the certificate or the limit.
    ``frame`` is that of the candidate, if it is not the problem's own.
    """

    candidate: Candidate
    floor: float
    limit: float
    converged: bool
    reason: str
    hindered: bool = False
    frame: Frame | None = None

    @property
    def is_costly(self) -> bool:
        """Whether the constraints raise the loss by more than half."""
        return self.candidate.loss > 1.5 * self.floor + 1e-14


@dataclass(frozen=True)
class Ending:
    """How a search ended. ``stuck``: its best model is well short of its aim."""

    converged: bool
    reason: str
    stuck: bool = False

    @classmethod
    def of(cls, converged: bool, stuck: bool = False) -> "Ending":
        reason = "the loss stopped improving" if converged else "reached max_iter"
        return cls(converged, reason, stuck)


def outcome_of(pool: Pool, floor: float, ending: Ending) -> Outcome:
    if pool.best is None:
        raise NoCertificate(
            "No model could be certified in float64. Rescale the columns of the "
            "data to similar sizes, or reduce svd_rank."
        )
    converged, reason = ending.converged, ending.reason
    if pool.hindered:
        reason += "; damped further to meet max_growth and the certificate"
    floor = min(floor, pool.best.loss)
    return Outcome(pool.best, floor, pool.limit, converged, reason, pool.hindered)
