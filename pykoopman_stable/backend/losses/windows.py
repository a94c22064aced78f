"""The loss of simulating windows of each run."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...data.compression import compress_rows
from ...model.arrays import Array
from ..problem.tensors import squared_norm, to_numpy
from ..problem.whitened import Problem
from .integrators import step_panels
from .interpolation import Mixture
from .recursions import backward, forward, observability
from .samples import Samples
from .steps import GeneratorLoss

# Each sample lies in up to this many windows, where memory allows.
_OVERLAP = 8
_BUDGET = 2**20


def _windows(lengths: Array, horizon: int, overlap: int) -> tuple[Array, Array]:
    """The first pair and the number of pairs of each window."""
    firsts, sizes = [], []
    for offset, length in zip(np.cumsum(lengths) - lengths, lengths, strict=True):
        size = min(horizon, length)
        count = 1 + int(np.ceil((length - size) / max(1, size // overlap)))
        firsts.append(offset + np.linspace(0, length - size, count).round().astype(int))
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

    def features(self, first: Tensor, states: Tensor) -> Tensor:
        """What the map of each step is applied to."""
        return torch.cat([torch.cat([first[None], states[:-1]]), self.drive], dim=-1)


class WindowLoss(GeneratorLoss):
    """Simulation error over windows, from measured or from fitted initial states.

    The gradient with respect to the maps comes from the adjoint recursion. Fitted
    initial states are at their optimum, so they add no term to it.
    """

    def __init__(
        self,
        problem: Problem,
        samples: Samples,
        output: Array,
        horizon: int,
        rate: float,
        fit_starts: bool,
    ) -> None:
        nodes, panels = step_panels(samples.steps, rate)
        super().__init__(problem, output, nodes)
        self.horizon = int(min(horizon, samples.lengths.max()))
        self._fit_starts, self._even = fit_starts, len(nodes) == 1
        self._row_axis = () if self._even else (None,)
        self._panels = panels
        d = problem.frame.n_moving
        cost = samples.features.size * (1 if self._even else d)
        overlap = int(np.clip(_BUDGET // cost, 1, 2 if fit_starts else _OVERLAP))
        firsts, sizes = _windows(samples.lengths, horizon, overlap)
        self._share = len(samples.steps) / float(sizes.sum())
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
        # With a map for each sample, every state is a matrix of one row.
        mask, first, drive, targets = (
            self.problem.tensor(
                part.swapaxes(0, 1)[(..., *self._row_axis, slice(None))]
            )
            for part in parts
        )
        mixture = None if self._even else Mixture(self.problem, self._panels, rows.T)
        return _Batch(mixture, mask, first[0], drive, targets)

    def _errors(self, batch: _Batch, states: Tensor) -> Tensor:
        return (states @ self.weight).sub_(batch.targets).mul_(batch.mask)

    def _simulate(self, batch: _Batch, maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The initial states, the later ones, and their weighted errors."""
        weight, first = self.weight, batch.first
        square, forcing = maps.split([len(weight), batch.drive.shape[-1]], dim=-2)
        opening = square if self._even else square[0]

        def states_from(start: Tensor) -> Tensor:
            states = batch.drive @ forcing
            states[0] += start @ opening
            return forward(square, states)

        states = states_from(first)
        if self._fit_starts:
            pulls = backward(square, self._errors(batch, states) @ weight.mH)
            pull = (pulls[0] @ opening.mH).reshape(len(first), 1, -1)
            gram = observability(square, weight, batch.mask) + weight @ weight.mH
            diagonal = gram.diagonal(dim1=1, dim2=2)
            diagonal += 1e-13 * diagonal.real.amax(dim=1, keepdim=True)
            change = torch.linalg.solve_ex(gram, pull, left=False)[0]
            first = first - change.reshape(first.shape)
            states = states_from(first)
        return first, states, self._errors(batch, states)

    def _batch_maps(self, maps: Tensor) -> Iterator[tuple[_Batch, Tensor]]:
        """Each batch with its map, or with the map of each of its samples."""
        for batch in self._batches:
            yield batch, maps[0] if batch.mixture is None else batch.mixture.maps(maps)

    def residuals(self, generator: Array) -> Array:
        """Errors of the longest windows, shape (time, window, output); even steps."""
        pairs = self._batch_maps(self.maps(self.problem.tensor(generator)))
        longest = max(pairs, key=lambda pair: len(pair[0].mask))
        return to_numpy(self._simulate(*longest)[2])

    def excitation(self, generator: Array) -> Array:
        """Simulated states can be far larger than the data where that is weak."""
        rows = [super().excitation(generator)]
        for batch, maps in self._batch_maps(self.maps(self.problem.tensor(generator))):
            first, states, _ = self._simulate(batch, maps)
            met = (batch.features(first, states) * batch.mask).flatten(0, -2)
            rows.append(np.sqrt(self._share) * to_numpy(met)[:, : self.problem.width])
        return compress_rows(np.vstack(rows)) / np.sqrt(2)

    def _batch_loss(self, batch: _Batch, maps: Tensor, total: Tensor | None) -> Tensor:
        """The loss. Its gradient is added to ``total``, if that is given."""
        first, states, errors = self._simulate(batch, maps)
        loss = squared_norm(errors) + squared_norm((first - batch.first) @ self.weight)
        if total is None:
            return loss
        square = maps[..., : len(self.weight), :]
        pulls = backward(square, errors @ (2 * self.weight.mH))
        if batch.mixture is not None:
            batch.mixture.add_gradient(total, batch.features(first, states), pulls)
        else:
            of_states = states[:-1].flatten(0, 1).mH @ pulls[1:].flatten(0, 1)
            of_drive = batch.drive.flatten(0, 1).mH @ pulls.flatten(0, 1)
            total[0] += torch.cat([of_states + first.mH @ pulls[0], of_drive])
        return loss

    def data_term(self, maps: Tensor) -> Tensor:
        fixed = maps.detach().contiguous()
        gradient = torch.zeros_like(fixed) if maps.requires_grad else None
        losses = [self._batch_loss(*pair, gradient) for pair in self._batch_maps(fixed)]
        loss = torch.stack(losses).sum()
        if gradient is not None:
            # Zero in value, this hands the gradient to autograd.
            loss = loss + ((maps - fixed) * gradient.conj()).real.sum()
        return self._share * loss
