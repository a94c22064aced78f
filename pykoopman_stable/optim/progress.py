"""The progress bar of a fit."""

from typing import Any


class Progress:
    """Shows iterations and validated candidates, if ``verbose``."""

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
