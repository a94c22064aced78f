"""The loss history, and its progress bar."""

from typing import Any


class Progress:
    """Counts iterations and keeps their losses."""

    def __init__(self, verbose: bool = False) -> None:
        self.history: list[float] = []
        self.n_iter = 0
        self.loss_unit = 1.0
        self._bar: Any = None
        self._candidates = [0]
        if verbose:
            from tqdm.auto import tqdm  # chooses a widget in notebooks

            self._bar = tqdm(desc="Fitting")

    def record(self, loss: float, iterations: int = 1) -> None:
        self.history.append(loss * self.loss_unit)
        self.n_iter += iterations
        if self._bar is not None:
            self._bar.set_postfix_str(f"loss={self.history[-1]:.4g}", refresh=False)
            self._bar.update(iterations)

    def count_candidate(self) -> None:
        """One more candidate of a selection has been validated."""
        self._candidates[0] += 1
        if self._bar is not None:
            self._bar.set_description(
                f"Fitting ({self._candidates[0]} candidates tried)"
            )

    def restart(self) -> None:
        """Begin a stage whose losses do not compare with the earlier ones."""
        self.history, self.n_iter = [], 0

    def aside(self) -> "Progress":
        """The same bar with its own history, for fits that are only trials."""
        trial = Progress()
        trial._bar, trial._candidates = self._bar, self._candidates
        return trial

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
