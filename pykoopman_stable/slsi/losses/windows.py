"""The loss of simulating windows of each run."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ...core.factors import compress_rows
from ...core.runs import window_starts
from ...optim.tensors import Map, squared_norm, to_numpy
from ..problem import Problem
from .integrators import Mixture, step_panels
from .recursions import backward, forward, observability, window_curvature
from .steps import GeneratorLoss, Samples

# Each sample lies in up to this many windows, where memory allows.
_OVERLAP = 8
_BUDGET = 2**19


def _windows(lengths: Array, horizon: int, overlap: int) -> tuple[Array, Array]:
    """The first pair and the number of pairs of each window."""
    firsts, sizes = [], []
    for offset, length in zip(np.cumsum(lengths) - lengths, lengths, strict=True):
        size = min(horizon, length)
        count = 1 + int(np.ceil((length - size) / max(1, size // overlap)))
        firsts.append(offset + window_starts(0, length, size, count, nearest=True))
        sizes.append(np.full(count, size))
    return np.concatenate(firsts), np.concatenate(sizes)


def _compress_windows(parts: list[Array]) -> list[Array]:
    """Fewer windows with the same loss, which is quadratic in each one's data."""
    flat = [part.reshape(len(part), part[0].size) for part in parts]
    rows = compress_rows(np.hstack(flat))
    pieces = np.hsplit(rows, np.cumsum([part.shape[1] for part in flat[:-1]]))
    return [
        piece.reshape(len(rows), *part.shape[1:])
        for piece, part in zip(pieces, parts, strict=True)
    ]


@dataclass(frozen=True)
class _Batch:
    """Windows of like length, padded. Axes are time, window, then a row vector."""

    mixture: Mixture | None
    mask: Tensor
    first: Tensor
    drive: Tensor
    targets: Tensor

    def at_samples(self, maps: Tensor) -> Tensor:
        """The one map of all its samples, or the map of each."""
        return maps[0] if self.mixture is None else self.mixture.maps(maps)


class _Simulation:
    """One batch under given maps: its states, its errors, and their derivatives.

    Fitted initial states are at their optimum, so they add no term to the gradient.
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
        self._first, self._states, self.errors = self._respond(
            batch.drive @ forcing, batch.first, batch.targets
        )

    def _respond(
        self, forcing: Tensor, first: Tensor, targets: Any
    ) -> tuple[Tensor, ...]:
        """The initial states, the later ones, and their weighted errors."""
        square, weight, mask = self._square, self._weight, self._batch.mask
        opening = square if square.ndim == 2 else square[0]

        def run(states: Tensor, start: Tensor) -> tuple[Tensor, ...]:
            states[0] += start @ opening
            states = forward(square, states)
            return start, states, (states @ weight).sub_(targets).mul_(mask)

        if self._gram is not None:
            pulls = backward(square, run(forcing.clone(), first)[2] @ weight.mH)
            pull = (pulls[0] @ opening.mH).reshape(len(first), -1, len(weight))
            change = torch.linalg.lu_solve(*self._gram, pull, left=False)
            first = first - change.reshape(first.shape)
        return run(forcing, first)

    @cached_property
    def features(self) -> Tensor:
        """What the map of each step is applied to."""
        states = torch.cat([self._first[None], self._states[:-1]])
        return torch.cat([states, self._batch.drive], dim=-1)

    def excitation(self) -> Array:
        return to_numpy((self.features * self._batch.mask).flatten(0, -2))

    def loss(self) -> Tensor:
        moved = (self._first - self._batch.first) @ self._weight
        return squared_norm(self.errors) + squared_norm(moved)

    def curvature(self) -> Tensor:
        """``J^T conj(J)`` over the entries of the one map."""
        mask, has_starts = self._batch.mask, self._gram is not None
        return window_curvature(
            self._square, self._weight, self.features * mask, mask, has_starts
        )

    def jacobian(self, changes: Tensor) -> Tensor:
        """A row for each change of the maps, where each sample has its own map."""
        moves = [self.features @ self._batch.at_samples(change) for change in changes]
        forcing = torch.cat(moves, dim=2)
        first, _, errors = self._respond(forcing, torch.zeros_like(forcing[0]), 0)
        return (
            torch.cat([(first @ self._weight)[None], errors]).movedim(2, 0).flatten(1)
        )

    def add_pull(self, total: Tensor, change: Tensor | None = None) -> None:
        """Add ``J^H r`` for the maps, or ``J^H J change``."""
        batch, errors = self._batch, self.errors
        if change is not None:
            forcing = self.features @ batch.at_samples(change)
            errors = self._respond(forcing, torch.zeros_like(self._first), 0)[2]
        pulls = backward(self._square, errors @ self._weight.mH)
        if batch.mixture is None:
            total[0] += self.features.flatten(0, 1).mH @ pulls.flatten(0, 1)
        else:
            batch.mixture.add_gradient(total, self.features, pulls)


class WindowLoss(GeneratorLoss):
    """Simulation error over windows, from measured or from fitted initial states."""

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
        overlap = int(np.clip(_BUDGET // cost, 1, 2 if fit_starts else overlap))
        firsts, sizes = _windows(samples.lengths, horizon, overlap)
        self._share = problem.stands_for * len(samples.steps) / float(sizes.sum())
        # Whole windows form one batch; shorter runs are batched by octave.
        groups = np.where(sizes == self.horizon, -1, np.ceil(np.log2(sizes)))
        self._batches = [
            self._batch(samples, firsts[groups == group], sizes[groups == group])
            for group in np.unique(groups)
        ]

    def _batch(self, samples: Samples, firsts: Array, sizes: Array) -> _Batch:
        d, time = self.problem.frame.n_moving, np.arange(sizes.max())
        rows = firsts[:, None] + np.minimum(time, sizes[:, None] - 1)
        parts = [
            (time < sizes[:, None])[:, :, None],
            samples.features[firsts, None, :d],
            samples.features[:, d:][rows],
            (samples.targets @ self.output.T)[rows],
        ]
        if self._even and np.ptp(sizes) == 0:
            parts[1:] = _compress_windows(parts[1:])
            parts[0] = parts[0][: len(parts[1])]
        mixture = None if self._even else Mixture(self.problem, self._panels, rows.T)
        return self._as_batch(mixture, parts)

    def use_windows(self, first: Array, drive: Array, later: Array) -> None:
        """In place of the samples'. The axes are window, time and signal."""
        parts = [np.ones((*later.shape[:2], 1)), first, drive, later @ self.output.T]
        self._batches, self._share = [self._as_batch(None, parts)], 1.0

    def _as_batch(self, mixture: Mixture | None, parts: list[Array]) -> _Batch:
        # With a map for each sample, every state is a matrix of one row.
        mask, first, drive, targets = (
            self.problem.tensor(
                part.swapaxes(0, 1)[(..., *self._row_axis, slice(None))]
            )
            for part in parts
        )
        return _Batch(mixture, mask, first[0], drive, targets)

    def _simulations(self, maps: Tensor) -> Iterator[_Simulation]:
        for batch in self._batches:
            yield _Simulation(batch, maps, self.weight, self.fit_starts)

    def residuals(self, matrix: Array) -> Array:
        """Errors of the longest windows, shape (time, window, output); even steps."""
        runs = self._simulations(self.maps(self.problem.tensor(matrix)))
        return to_numpy(max((run.errors for run in runs), key=len))

    def excitation(self, matrix: Array) -> Array:
        """Simulated states can be far larger than the data where that is weak."""
        rows = super().excitation(matrix)
        for run in self._simulations(self.maps(self.problem.tensor(matrix))):
            met = np.sqrt(self._share) * run.excitation()[:, : self.problem.width]
            rows = compress_rows(np.vstack([rows, met]))
        return rows / np.sqrt(2)

    @property
    def n_rows(self) -> int:
        return super().n_rows + sum(batch.mask.numel() for batch in self._batches)

    def jacobian(self, maps: Tensor, changes: Tensor) -> Tensor:
        parts = [
            self._share**0.5 * r.jacobian(changes) for r in self._simulations(maps)
        ]
        return torch.cat([super().jacobian(maps, changes), *parts], dim=1)

    def normal_equations(self, step_map: Tensor) -> tuple[Tensor, Tensor]:
        gradient, curvature = super().normal_equations(step_map)
        pull = torch.zeros_like(step_map[None])
        for run in self._simulations(step_map[None]):
            run.add_pull(pull)
            curvature += self._share * run.curvature()
        return gradient + self._share * pull[0], curvature

    def _of_maps(self, maps: Tensor) -> Tensor:
        fixed = maps.detach().contiguous()
        loss, pull = squared_norm(fixed[:0]), torch.zeros_like(fixed)
        for run in self._simulations(fixed):
            loss = loss + run.loss()
            if maps.requires_grad:
                run.add_pull(pull)
        if maps.requires_grad:
            # Zero in value, this hands the adjoint's gradient to autograd.
            loss = loss + 2 * ((maps - fixed) * pull.conj()).real.sum()
        return self._share * loss + super()._of_maps(maps)

    def _linearised_in_maps(self, maps: Tensor) -> tuple[Tensor, Map]:
        runs = list(self._simulations(maps))

        def pull(change: Tensor | None) -> Tensor:
            total = torch.zeros_like(maps)
            for run in runs:
                run.add_pull(total, change)
            rest = self._pull(maps if change is None else change, change is not None)
            return self._share * total + rest

        return pull(None), pull
