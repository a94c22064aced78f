"""The simulation error (or output error) over windows of each run.

Each window is simulated from one initial state, and is compared with the data at every
step. Gradients come from the adjoint recursion, which is cheaper than autograd.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ...core.lowrank import compress_rows
from ...core.runs import window_starts
from ...optim.tensors import TensorMap, squared_norm, to_numpy
from ..problem import Problem
from .integrators import MapInterpolator, step_panels
from .recursions import backward, forward, observability, window_curvature
from .steps import GeneratorLoss, Samples

# Each sample lies in up to this many windows, where memory allows.
_OVERLAP = 8
# The most numbers that the windows should hold in all; more lowers their overlap.
_MOST_WINDOW_NUMBERS = 2**19


def _place_windows(lengths: Array, horizon: int, overlap: int) -> tuple[Array, Array]:
    """Place windows over runs, so that each pair lies in about ``overlap`` of them.

    Returns:
        The index of each window's first pair, and its number of pairs.
    """
    firsts, sizes = [], []
    for offset, length in zip(np.cumsum(lengths) - lengths, lengths, strict=True):
        size = min(horizon, length)
        count = 1 + int(np.ceil((length - size) / max(1, size // overlap)))
        firsts.append(offset + window_starts(0, length, size, count, nearest=True))
        sizes.append(np.full(count, size))
    return np.concatenate(firsts), np.concatenate(sizes)


def _compress_windows(parts: list[Array]) -> list[Array]:
    """Replace windows by fewer with the same loss, which is quadratic in their data."""
    flat = [part.reshape(len(part), part[0].size) for part in parts]
    rows = compress_rows(np.hstack(flat))
    pieces = np.hsplit(rows, np.cumsum([part.shape[1] for part in flat[:-1]]))
    return [
        piece.reshape(len(rows), *part.shape[1:])
        for piece, part in zip(pieces, parts, strict=True)
    ]


@dataclass(frozen=True)
class _Batch:
    """Windows of similar length, padded to one length.

    The axes are (time, window, signal). With uneven steps, an axis of length 1 comes
    before the last.

    Attributes:
        interpolator: Gives each sample its map; None if all the steps have length 1.
        mask: 1 at the steps that each window has, and 0 at its padding.
        first: The measured initial states, without the axis of time.
        drive: The constants and the drive at each step.
        targets: The weighted outputs after each step.
    """

    interpolator: MapInterpolator | None
    mask: Tensor
    first: Tensor
    drive: Tensor
    targets: Tensor

    def at_samples(self, maps: Tensor) -> Tensor:
        """Return the one map of all the samples, or the interpolated map of each."""
        return maps[0] if self.interpolator is None else self.interpolator.maps(maps)


class _Simulation:
    """One batch simulated under given maps, with the derivatives of its errors.

    Fitted initial states are eliminated by variable projection. They are at their
    optimum, so they add no term to the gradient.

    Attributes:
        errors: The weighted errors, which are zero at the padding.
    """

    def __init__(
        self, batch: _Batch, maps: Tensor, weight: Tensor, fit_starts: bool
    ) -> None:
        self._batch, self._weight, self._gram = batch, weight, None
        parts = len(weight), batch.drive.shape[-1]
        self._square, forcing = batch.at_samples(maps).split(parts, dim=-2)
        if fit_starts:
            gram = observability(self._square, weight, batch.mask) + weight @ weight.mH
            diagonal = gram.diagonal(dim1=1, dim2=2)
            diagonal += 1e-13 * diagonal.real.amax(dim=1, keepdim=True)
            self._gram = torch.linalg.lu_factor_ex(gram)[:2]
        self._first, self._states, self.errors = self._simulate(
            batch.drive @ forcing, batch.first, batch.targets
        )

    def _simulate(
        self, forcing: Tensor, first: Tensor, targets: Any
    ) -> tuple[Tensor, ...]:
        """Simulate a forcing from ``first``, or from the best starts if fitted.

        Returns:
            The initial states, the later states, and their weighted errors.
        """
        square, weight, mask = self._square, self._weight, self._batch.mask
        opening = square if square.ndim == 2 else square[0]

        def run(states: Tensor, start: Tensor) -> tuple[Tensor, ...]:
            states[0] += start @ opening
            states = forward(square, states)
            return start, states, (states @ weight).sub_(targets).mul_(mask)

        if self._gram is not None:
            adjoints = backward(square, run(forcing.clone(), first)[2] @ weight.mH)
            pull = (adjoints[0] @ opening.mH).reshape(len(first), -1, len(weight))
            change = torch.linalg.lu_solve(*self._gram, pull, left=False)
            first = first - change.reshape(first.shape)
        return run(forcing, first)

    @cached_property
    def features(self) -> Tensor:
        """What the map of each step is applied to."""
        states = torch.cat([self._first[None], self._states[:-1]])
        return torch.cat([states, self._batch.drive], dim=-1)

    def excitation(self) -> Array:
        """Return the features of all the steps as rows, with zeros for the padding."""
        return to_numpy((self.features * self._batch.mask).flatten(0, -2))

    def loss(self) -> Tensor:
        """Sum the squared errors, including those of any fitted initial states."""
        moved = (self._first - self._batch.first) @ self._weight
        return squared_norm(self.errors) + squared_norm(moved)

    def curvature(self) -> Tensor:
        """Compute ``J^T conj(J)`` over the entries of the only map."""
        mask, has_starts = self._batch.mask, self._gram is not None
        return window_curvature(
            self._square, self._weight, self.features * mask, mask, has_starts
        )

    def jacobian(self, changes: Tensor) -> Tensor:
        """Compute a row of sensitivities for each change of the maps; uneven steps."""
        moves = [self.features @ self._batch.at_samples(change) for change in changes]
        forcing = torch.cat(moves, dim=2)
        first, _, errors = self._simulate(forcing, torch.zeros_like(forcing[0]), 0)
        return (
            torch.cat([(first @ self._weight)[None], errors]).movedim(2, 0).flatten(1)
        )

    def add_gradient(self, total: Tensor, change: Tensor | None = None) -> None:
        """Add ``J^H r`` to ``total``, or ``J^H J change`` if a change is given."""
        batch, errors = self._batch, self.errors
        if change is not None:
            forcing = self.features @ batch.at_samples(change)
            errors = self._simulate(forcing, torch.zeros_like(self._first), 0)[2]
        adjoints = backward(self._square, errors @ self._weight.mH)
        if batch.interpolator is None:
            total[0] += self.features.flatten(0, 1).mH @ adjoints.flatten(0, 1)
        else:
            batch.interpolator.add_gradient(total, self.features, adjoints)


class WindowLoss(GeneratorLoss):
    """The simulation error over windows, from measured or from fitted initial states.

    The sum is scaled so that each pair of the data counts once on average, however the
    windows overlap.

    Args:
        samples: The pairs from which the windows are cut.
        output: The weight on an error of the moving states, shape (n_outputs, d).
        horizon: The number of steps of a window. A shorter run is one window.
        rate: A bound on the eigenvalues, for the interpolation of uneven steps.
        fit_starts: Whether each window starts from its best state, not its first row.
        overlap: The most windows that a pair lies in. It is 2 for fitted starts.
    """

    def __init__(
        self,
        problem: Problem,
        samples: Samples,
        output: Array,
        horizon: int,
        rate: float,
        fit_starts: bool,
        overlap: int = _OVERLAP,
    ) -> None:
        nodes, panels = step_panels(samples.steps, rate)
        super().__init__(problem, output, nodes)
        self.horizon = int(min(horizon, samples.lengths.max()))
        self.fit_starts = fit_starts
        self._even = len(nodes) == 1 and nodes[0] == 1
        self._row_axis = () if self._even else (None,)
        self._panels = panels
        d = problem.frame.n_moving
        cost = samples.features.size * (1 if self._even else d)
        overlap = int(
            np.clip(_MOST_WINDOW_NUMBERS // cost, 1, 2 if fit_starts else overlap)
        )
        firsts, sizes = _place_windows(samples.lengths, horizon, overlap)
        self._window_weight = (
            problem.pair_weight * len(samples.steps) / float(sizes.sum())
        )
        # Whole windows form one batch; shorter runs are batched by octave.
        groups = np.where(sizes == self.horizon, -1, np.ceil(np.log2(sizes)))
        self._batches = [
            self._batch(samples, firsts[groups == group], sizes[groups == group])
            for group in np.unique(groups)
        ]

    def _batch(self, samples: Samples, firsts: Array, sizes: Array) -> _Batch:
        """Gather the windows that start at the pairs ``firsts`` into one batch."""
        d, time = self.problem.frame.n_moving, np.arange(sizes.max())
        rows = firsts[:, None] + np.minimum(time, sizes[:, None] - 1)
        mask = (time < sizes[:, None])[:, :, None]
        first = samples.features[firsts, None, :d]
        drive = samples.features[:, d:][rows]
        targets = (samples.targets @ self.output.T)[rows]
        if self._even and np.ptp(sizes) == 0:
            first, drive, targets = _compress_windows([first, drive, targets])
            mask = mask[: len(first)]
        interpolator = (
            None if self._even else MapInterpolator(self.problem, self._panels, rows.T)
        )
        return self._as_batch(interpolator, [mask, first, drive, targets])

    def use_windows(self, first: Array, drive: Array, later: Array) -> None:
        """Replace the loss's windows by the result of ``compress_stored_windows``."""
        parts = [np.ones((*later.shape[:2], 1)), first, drive, later @ self.output.T]
        self._batches, self._window_weight = [self._as_batch(None, parts)], 1.0

    def _as_batch(
        self, interpolator: MapInterpolator | None, parts: list[Array]
    ) -> _Batch:
        """Make a batch of the mask, the first states, the drive and the targets."""
        # With a map for each sample, every state is a matrix of one row.
        mask, first, drive, targets = (
            self.problem.tensor(
                part.swapaxes(0, 1)[(..., *self._row_axis, slice(None))]
            )
            for part in parts
        )
        return _Batch(interpolator, mask, first[0], drive, targets)

    def _simulations(self, maps: Tensor) -> Iterator[_Simulation]:
        """Simulate each batch in turn, under the maps over the nodes."""
        for batch in self._batches:
            yield _Simulation(batch, maps, self.weight, self.fit_starts)

    def residuals(self, matrix: Array) -> Array:
        """Compute the errors of the longest batch, shape (time, window, output).

        The steps must be even.
        """
        runs = self._simulations(self.maps(self.problem.tensor(matrix)))
        return to_numpy(max((run.errors for run in runs), key=len))

    def excitation(self, matrix: Array) -> Array:
        """Return rows with the mean Gram matrix of measured and simulated regressors.

        Simulated states can be far larger than the data, in its weak directions.
        """
        rows = super().excitation(matrix)
        for run in self._simulations(self.maps(self.problem.tensor(matrix))):
            met = (
                np.sqrt(self._window_weight) * run.excitation()[:, : self.problem.width]
            )
            rows = compress_rows(np.vstack([rows, met]))
        return rows / np.sqrt(2)

    @property
    def n_rows(self) -> int:
        return super().n_rows + sum(batch.mask.numel() for batch in self._batches)

    def jacobian(self, maps: Tensor, changes: Tensor) -> Tensor:
        parts = [
            self._window_weight**0.5 * r.jacobian(changes)
            for r in self._simulations(maps)
        ]
        return torch.cat([super().jacobian(maps, changes), *parts], dim=1)

    def normal_equations(self, step_map: Tensor) -> tuple[Tensor, Tensor]:
        gradient, curvature = super().normal_equations(step_map)
        pull = torch.zeros_like(step_map[None])
        for run in self._simulations(step_map[None]):
            run.add_gradient(pull)
            curvature += self._window_weight * run.curvature()
        return gradient + self._window_weight * pull[0], curvature

    def _evaluate_maps(self, maps: Tensor) -> Tensor:
        fixed = maps.detach().contiguous()
        loss, pull = squared_norm(fixed[:0]), torch.zeros_like(fixed)
        for run in self._simulations(fixed):
            loss = loss + run.loss()
            if maps.requires_grad:
                run.add_gradient(pull)
        if maps.requires_grad:
            # Zero in value, this hands the adjoint's gradient to autograd.
            loss = loss + 2 * ((maps - fixed) * pull.conj()).real.sum()
        return self._window_weight * loss + super()._evaluate_maps(maps)

    def _linearise_in_maps(self, maps: Tensor) -> tuple[Tensor, TensorMap]:
        runs = list(self._simulations(maps))

        def pull(change: Tensor | None) -> Tensor:
            total = torch.zeros_like(maps)
            for run in runs:
                run.add_gradient(total, change)
            rest = self._gradient_by_maps(
                maps if change is None else change, change is not None
            )
            return self._window_weight * total + rest

        return pull(None), pull
