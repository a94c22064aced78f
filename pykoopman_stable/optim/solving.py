"""What every solver runs with: settings, a progress bar, and a record of how it ended.

``lengthen_horizon`` is here too, since every fit over long windows starts with it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch

from ..core.threads import one_blas_thread, one_openmp_thread

# The number of steps that a loss simulates, or "full" for whole runs.
Horizon = int | str
# What a trial may raise on bad numbers. It rejects that trial, and not the whole fit.
FAILURES = (np.linalg.LinAlgError, torch.linalg.LinAlgError, ValueError, OverflowError)
Estimate = TypeVar("Estimate")
# Each stage's windows are this many times as long as the last one's.
_STAGE_RATIO = 4


class Progress:
    """A progress bar of iterations and validated candidates; silent unless verbose."""

    def __init__(self, verbose: bool = False) -> None:
        self._bar: Any = None
        self._n_candidates = 0
        if verbose:
            from tqdm.auto import tqdm  # chooses a widget in notebooks

            self._bar = tqdm(desc="Fitting")

    def record(self, loss: float) -> None:
        """Count an iteration that ended at ``loss``."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"loss={loss:.4g}", refresh=False)
            self._bar.update()

    def count_candidate(self) -> None:
        """Count a candidate that has been cross-validated."""
        self._n_candidates += 1
        if self._bar is not None:
            text = f"Fitting ({self._n_candidates} candidates tried)"
            self._bar.set_description(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@dataclass(frozen=True)
class Termination:
    """How a search ended.

    Attributes:
        converged: False if it ran out of iterations.
        reason: The text of the report's ``stop_reason``.
        losses: The loss at its start, and after each iteration.
        stuck: Whether its best model is well short of the loss that it aimed at.
    """

    converged: bool
    reason: str
    losses: tuple[float, ...] = ()
    stuck: bool = False

    @classmethod
    def from_status(
        cls, converged: bool, losses: Sequence[float] = ()
    ) -> "Termination":
        """Describe a search that either converged or reached ``max_iter``."""
        reason = "the loss stopped improving" if converged else "reached max_iter"
        return cls(converged, reason, tuple(losses))

    def scaled(self, unit: float) -> "Termination":
        """Multiply the losses by ``unit``."""
        return replace(self, losses=tuple(loss * unit for loss in self.losses))

    def with_remark(self, remark: str) -> "Termination":
        """Add a remark to the reason."""
        return replace(self, reason=f"{self.reason}; {remark}")


@contextmanager
def solving(*, small: bool, verbose: bool = False) -> Iterator[Progress]:
    """Run solvers under their own thread and error settings, with a progress bar.

    Args:
        small: Limits BLAS and OpenMP to one thread, which is faster for small matrices.
        verbose: Whether the bar that is yielded shows anything.
    """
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


def lengthen_horizon(
    start: Estimate,
    length: int,
    descend: Callable[[int, Estimate], Estimate],
    known: dict[int, Estimate] | None = None,
) -> Estimate:
    """Fit windows of 1, 4, 16, ... steps in turn, to get a start for ``length`` steps.

    The loss over long windows has many local minima. Each stage starts from the last,
    which keeps the descent in the basin of the short windows.

    Args:
        start: The estimate that the first stage starts from.
        descend: Improves an estimate on windows of the given number of steps.
        known: The fits of the stages that are done, by length. It gains the new ones.
    """
    known, stage = {} if known is None else known, 1
    while 1.5 * stage < length:
        if stage not in known:
            known[stage] = descend(stage, start)
        start, stage = known[stage], stage * _STAGE_RATIO
    return start
