"""Choose the weight of the ridge, by held-out forecasts or by the evidence.

The trials are not stable fits. They are ridge regressions with their growing modes
clipped, so that one SVD for each fold serves every weight.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...core.arrays import Array, adjoint, invert_eigenvectors, sum_of_squares
from ...core.probes import ModalSimulator, Probe, forecast_errors
from ...core.runs import Record
from ...core.summary import Summary
from ...optim.cross_validation import (
    CrossValidation,
    blocked_folds,
    each_probe,
    training_rows,
)
from ...optim.solving import Progress
from ...optim.statistics import best_ridge
from ..compression.summarize import summarize

# Ridges, as powers of ten of the strongest direction's sum of squares.
_DECADES = (*range(-2, -17, -2), -19, -22)
_NO_RIDGE = -300
# The trials run on a sample of the data, and on a few held-out stretches of each fold.
_MOST_TRIAL_NUMBERS = 2**22
_LEAST_TRIAL_ROWS = 4096
_MOST_RIDGE_PROBES = 20


class _RidgePath:
    """The one-step regression of some rows, solved for any ridge on the states.

    The inputs are not penalised, so they are projected out first.

    Attributes:
        sizes: The singular values of what is left of the states.
    """

    def __init__(self, summary: Summary) -> None:
        self._drive, self._x, self._y = summary.split()
        self._free = np.linalg.pinv(self._drive, 1e-10)
        x, y = (part - self._drive @ (self._free @ part) for part in (self._x, self._y))
        left, self.sizes, self._right = np.linalg.svd(x, full_matrices=False)
        self._along, self._squares = adjoint(left) @ y, (abs(y) ** 2).sum(axis=0)
        self._count = summary.n_pairs

    def by_evidence(self) -> float:
        """Return the ridge with the greatest marginal likelihood."""
        along = self.sizes[:, None] * self._along
        return best_ridge(self.sizes**2, along, self._squares, self._count)

    def maps(self, alpha: float) -> tuple[Array, Array]:
        """Solve for ``K`` and ``G`` in ``x_next = K x + G u``, under a ridge."""
        is_seen = self.sizes > 1e-12 * self.sizes[0]
        gains = self.sizes * is_seen / (self.sizes**2 + alpha + 1e-300)
        K = adjoint(self._right) @ (gains[:, None] * self._along)
        return K.T, (self._free @ (self._y - self._x @ K)).T


@dataclass(frozen=True)
class _ClippedModes(ModalSimulator):
    """A step map in modal form, with its growing modes moved to the unit circle.

    Attributes:
        inverse: The matrix from a state to its modal coordinates.
    """

    inverse: Array

    @classmethod
    def from_map(cls, K: Array, G: Array, output: Array) -> "_ClippedModes":
        """Diagonalise ``x_next = K x + G u``, with the outputs ``output @ x``."""
        poles, vectors = np.linalg.eig(K)
        rates = np.log(abs(poles).clip(1e-300, 1)) + 1j * np.angle(poles)
        inverse = invert_eigenvectors(vectors)
        return cls(rates, inverse @ G, output @ vectors, inverse, by_fft=True)


def choose_alpha(record: Record, measured: Array | None, progress: Progress) -> float:
    """Find the ridge whose forecasts of the measured states are best on held-out rows.

    If there are no even runs to forecast, the marginal likelihood decides.

    Args:
        record: The runs, in the coordinates of the model.
        measured: From those coordinates to the states that are scored; None for all.

    Returns:
        The weight ``alpha``, which is 0 if no ridge gains clearly.
    """
    n_pairs = record.n_pairs
    n_rows = max(_MOST_TRIAL_NUMBERS // record.n_features, _LEAST_TRIAL_ROWS)
    record = record.sampled(n_rows).loaded()
    whole = _RidgePath(summarize(record, False))
    folds = blocked_folds(
        [len(run) for run in record.runs], 1, most_probes=_MOST_RIDGE_PROBES
    )
    if not (folds and record.even and record.form == "series"):
        return whole.by_evidence()
    output = np.eye(record.n_features) if measured is None else measured
    truths = [run.x @ output.T for run in record.runs]
    size = np.sqrt(sum(map(sum_of_squares, truths)) / sum(map(len, truths))) or 1.0
    ridges = cache(
        lambda k: _RidgePath(summarize(training_rows(record, folds[k]), False))
    )

    def fit(decade: int, fold: int | None) -> _ClippedModes:
        own = whole if fold is None else ridges(fold)
        return _ClippedModes.from_map(
            *own.maps(own.sizes[0] ** 2 * 10.0**decade), output
        )

    @each_probe
    def errors(modes: _ClippedModes, probe: Probe) -> Array:
        index, start, stop = probe.stretch
        run = record.runs[index].rows(start - 1, stop)
        u = np.zeros((len(run), 0)) if run.u is None else run.u
        u = u if len(u) == len(run) else np.vstack([u, u[-1:]])
        starts = run.x[probe.origins] @ modes.inverse.T
        truth = truths[index][start - 1 : stop]
        return (
            forecast_errors(modes, probe, starts, truth, u, np.arange(len(run))) / size
        )

    validation = CrossValidation(folds, fit, errors, progress)
    scores = {decade: validation.score(decade) for decade in _DECADES}
    best = validation.leader(scores)
    # A ridge must gain more than the scatter among the held-out stretches.
    scatter = np.sqrt(1 / (2 * sum(len(fold.probes) for fold in folds)))
    if validation.score(_NO_RIDGE).error <= scores[best].error * (
        1 + min(scatter, 0.1)
    ):
        return 0.0
    scores |= {decade: validation.score(decade) for decade in (best + 1, best - 1)}
    best = validation.choose(dict(sorted(scores.items(), reverse=True)))[0]
    return float(whole.sizes[0] ** 2 * 10.0**best * n_pairs / record.n_pairs)
