"""The options of a fit, and the budget of iterations of each of its stages."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch

from ..core.checks import is_number
from ..core.lowrank import check_svd_rank
from ..core.report import FitReport


class StageBudget(NamedTuple):
    """How long one stage of a fit may iterate.

    Attributes:
        iterations: The most iterations, unless the user gives ``max_iter``.
        looseness: The stage's tolerance, as a multiple of ``tol``.
    """

    iterations: int
    tol_factor: float


# Enough to reach the next stage's basin, or to be judged.
BRIEF = StageBudget(6, 1e3)
# Noise blurs the minimum of a loss over windows, so polishing it gains nothing.
WINDOWS, MODAL = StageBudget(40, 100.0), StageBudget(15, 300.0)
# Whole runs fix the eigenvalues sharply, which repays a tight tolerance.
WHOLE_RUNS = StageBudget(40, 0.01)


def _is_integer(value: Any, least: int) -> bool:
    return is_number(value) and isinstance(value, Integral) and int(value) >= least


def _is_one_of(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value in words


@dataclass(frozen=True)
class Options:
    """The parameters of a regressor, which are checked on construction.

    ``StableLSI`` documents those that a user sets. Two are internal.

    Attributes:
        stable: Whether to impose stability. It is false for the baseline, ``LSI``.
        ridge_on_inputs: Whether ``alpha`` penalises the inputs' gains as well.
    """

    svd_rank: Any = -1
    horizon: Any = 1
    decay_rate: Any = 0.0
    max_growth: Any = None
    alpha: Any = 0.0
    integrator: str = "exact"
    solver: str = "auto"
    input_hold: str = "zoh"
    device: Any = "cpu"
    random_state: Any = 0
    verbose: Any = False
    differentiator: Any = None
    max_iter: Any = None
    tol: Any = 1e-5
    invariants: Any = None
    energy: Any = None
    lossless: Any = False
    stable: bool = True
    ridge_on_inputs: bool = True
    forgetting: Any = 1.0

    def __post_init__(self) -> None:
        check_svd_rank(self.svd_rank)
        growth, seed = self.max_growth, self.random_state
        rules = {
            "horizon": (
                _is_integer(self.horizon, 1)
                or _is_one_of(self.horizon, "full", "auto"),
                'a positive integer, "full" or "auto"',
            ),
            "max_growth": (
                growth is None
                or _is_one_of(growth, "auto")
                or (isinstance(growth, float) and growth == np.inf)
                or (is_number(growth) and growth >= 1),
                'a number of at least 1, "auto" or None',
            ),
            "alpha": (
                _is_one_of(self.alpha, "auto")
                or (is_number(self.alpha) and self.alpha >= 0),
                'a non-negative number or "auto"',
            ),
            "max_iter": (
                self.max_iter is None or _is_integer(self.max_iter, 1),
                "a positive integer or None",
            ),
            "random_state": (
                seed is None
                or _is_integer(seed, 0)
                or isinstance(seed, np.random.RandomState | np.random.Generator),
                "a non-negative integer, a numpy generator or None",
            ),
            "forgetting": (
                is_number(self.forgetting) and 0 < self.forgetting <= 1,
                "a number above 0 and at most 1",
            ),
            "verbose": (isinstance(self.verbose, Integral | np.bool_), "True or False"),
            "lossless": (isinstance(self.lossless, bool | np.bool_), "True or False"),
        }
        for name in ("decay_rate", "tol"):
            value = getattr(self, name)
            rules[name] = (is_number(value) and value >= 0, "a non-negative number")
        for name, words in (
            ("integrator", ("exact", "rk4")),
            ("solver", ("auto", "adam")),
            ("input_hold", ("zoh", "linear")),
        ):
            wanted = " or ".join(f'"{word}"' for word in words)
            rules[name] = (_is_one_of(getattr(self, name), *words), wanted)
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise ValueError(
                    f"{name} must be {wanted}, not {getattr(self, name)!r}."
                )
        try:
            torch.zeros(1, dtype=torch.float64, device=self.device).cpu()
        except Exception as error:  # torch raises a different type for each device
            first_line = str(error).partition("\n")[0]
            raise ValueError(
                f"device={self.device!r} is not available for float64 tensors: "
                f"{first_line}"
            ) from error

    @property
    def laws(self) -> list[str]:
        """The names of the physical laws that are asked for."""
        is_given = {
            "invariants": self.invariants is not None,
            "energy": self.energy is not None,
            "lossless": self.lossless,
        }
        return [name for name in is_given if is_given[name]]

    @property
    def without_laws(self) -> "Options":
        """The same options with no physical law."""
        return replace(self, invariants=None, energy=None, lossless=False)

    @property
    def linear_hold(self) -> bool:
        """Whether the inputs are interpolated linearly between samples."""
        return self.input_hold == "linear"

    @property
    def growth_limit(self) -> float:
        """``max_growth`` as a number: infinity for None, and NaN for ``"auto"``."""
        if isinstance(self.max_growth, str):
            return np.nan
        return np.inf if self.max_growth is None else float(self.max_growth)

    def iterations(self, default: int) -> int:
        """Return ``max_iter``, or the stage's ``default`` if that is None."""
        return default if self.max_iter is None else int(self.max_iter)

    def budget(self, stage: StageBudget) -> tuple[int, float]:
        """Return the most iterations and the tolerance of a stage.

        ``max_iter`` replaces the stage's default, but cannot lengthen a ``BRIEF`` one.
        """
        most = self.iterations(stage.iterations)
        most = min(most, stage.iterations) if stage is BRIEF else most
        return most, self.tol * stage.tol_factor

    @property
    def brief(self) -> "Options":
        """The options of a trial fit, whose ``max_iter`` is that of a brief stage."""
        return replace(self, max_iter=self.budget(BRIEF)[0])

    def as_chosen(self, report: FitReport) -> "Options":
        """Return options that repeat a fit quietly, with its horizon and its ridge."""
        alpha = report.alpha if self.alpha == "auto" else self.alpha
        return replace(self, horizon=report.horizon, alpha=alpha, verbose=False)

    def seed(self) -> int:
        """Draw a seed from ``random_state``, without touching any global generator."""
        state = self.random_state
        if isinstance(state, np.random.RandomState):
            return int(state.randint(2**31))
        return int(np.random.default_rng(state).integers(2**31))
