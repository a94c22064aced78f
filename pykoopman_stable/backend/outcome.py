"""What every solver returns."""

from dataclasses import dataclass

from .pool import Candidate, Pool


class NoCertificate(ValueError):
    """No candidate passed the checks in the user's coordinates."""


@dataclass(frozen=True)
class Outcome:
    """A solver's result. ``floor`` is the unconstrained loss.

    ``hindered`` says that the best stable model failed the certificate or the limit.
    """

    candidate: Candidate
    floor: float
    limit: float
    converged: bool
    reason: str
    hindered: bool = False

    @property
    def is_costly(self) -> bool:
        """Whether the constraints raise the loss by more than half."""
        return self.candidate.loss > 1.5 * self.floor + 1e-14


def stop_reason(converged: bool) -> str:
    return "the loss stopped improving" if converged else "reached max_iter"


def outcome_of(pool: Pool, floor: float, converged: bool, reason: str) -> Outcome:
    if pool.best is None:
        raise NoCertificate(
            "No model could be certified in float64. Rescale the columns of the "
            "data to similar sizes, or reduce svd_rank."
        )
    if pool.hindered:
        reason += "; damped further to meet max_growth and the certificate"
    floor = min(floor, pool.best.loss)
    return Outcome(pool.best, floor, pool.limit, converged, reason, pool.hindered)
