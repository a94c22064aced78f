"""How a descent ended, what a trial may raise, and the settings that it runs under."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..core.threads import one_blas_thread, one_openmp_thread
from .progress import Progress

FAILURES = (np.linalg.LinAlgError, torch.linalg.LinAlgError, ValueError, OverflowError)


@dataclass(frozen=True)
class Ending:
    """How a search ended.

    Attributes:
        losses: The loss at its start, and after each iteration.
        stuck: Whether its best model is well short of its aim.
    """

    converged: bool
    reason: str
    losses: tuple[float, ...] = ()
    stuck: bool = False

    @classmethod
    def of(cls, converged: bool, losses: Sequence[float] = ()) -> "Ending":
        reason = "the loss stopped improving" if converged else "reached max_iter"
        return cls(converged, reason, tuple(losses))

    def scaled(self, unit: float) -> "Ending":
        """Multiply the losses by ``unit``."""
        return replace(self, losses=tuple(loss * unit for loss in self.losses))

    def noting(self, remark: str) -> "Ending":
        """Add a remark to the reason."""
        return replace(self, reason=f"{self.reason}; {remark}")


@contextmanager
def solving(*, small: bool, verbose: bool = False) -> Iterator[Progress]:
    """Run solvers under their own thread and error settings, with a progress bar."""
    # torch sets its pool at a thread's first call, which must not undo the limit.
    torch.get_num_threads()
    with (
        closing(Progress(bool(verbose))) as progress,
        # Trial points may overflow; each is judged by its loss and its certificate.
        np.errstate(all="ignore"),
        torch.inference_mode(False),
        one_blas_thread() if small else nullcontext(),
        one_openmp_thread() if small else nullcontext(),
    ):
        yield progress
