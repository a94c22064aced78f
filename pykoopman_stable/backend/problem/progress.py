"""The loss history, and its progress bar."""

from typing import Any


class Progress:
    """Counts iterations and keeps their losses."""

    def __init__(self, verbose: bool = False) -> None:
        self.history: list[float] = []
        self.n_iter = 0
        self.loss_unit = 1.0
        self._bar: Any = None
        if verbose:
            from tqdm.auto import tqdm  # chooses a widget in notebooks

            self._bar = tqdm(desc="Fitting")

    def record(self, loss: float, iterations: int = 1) -> None:
        self.history.append(loss * self.loss_unit)
        self.n_iter += iterations
        if self._bar is not None:
            self._bar.set_postfix_str(f"loss={self.history[-1]:.4g}", refresh=False)
            self._bar.update(iterations)

    def restart(self) -> None:
        """Begin a stage whose losses do not compare with the earlier ones."""
        self.history, self.n_iter = [], 0

    def aside(self) -> "Progress":
        """The same bar with its own history, for fits that are only trials."""
        trial = Progress()
        trial._bar = self._bar
        return trial

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
