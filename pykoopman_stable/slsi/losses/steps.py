"""Losses of a generator over single steps, of any length and by either integrator."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ...core.factors import compress_rows
from ...core.storage import load
from ...optim.tensors import Map, derivatives, squared_norm
from ..compression.summarize import pair_rows
from ..problem import Problem
from .integrators import step_maps, step_panels

# Losses are relative to the data, so one this large means a diverging simulation.
DIVERGED = 1e30
RK4_DIVERGED = "RK4 diverged, so steps are exact"


@dataclass(frozen=True)
class Samples:
    """The pairs of all runs, end to end. ``lengths`` counts those of each run."""

    features: Array
    targets: Array
    steps: Array
    lengths: Array

    def where(self, keep: Array) -> "Samples":
        """Some of the pairs, each as a run of its own."""
        steps = self.steps[keep]
        lengths = np.ones(len(steps), int)
        return Samples(self.features[keep], self.targets[keep], steps, lengths)


def samples_of(problem: Problem) -> Samples:
    record, frame, project = problem.record, problem.frame, problem.basis.project
    parts = []
    for run in record.runs:
        x, y = (None if a is None else project(load(a)) for a in (run.x, run.y))
        u = None if run.u is None else load(run.u)
        assert x is not None
        drive, x, y = pair_rows(x, y, u, record.form, problem.linear, record.step)
        steps = np.ones(len(x))
        if not record.even and run.t is not None and record.form == "series":
            steps = np.diff(run.t) / record.step
        parts.append((drive, x, y, steps))
    drive, x, y, steps = map(np.concatenate, zip(*parts, strict=True))
    return Samples(
        frame.features(x, drive),
        frame.whiten(y)[:, : frame.n_moving],
        steps,
        np.array([len(part[3]) for part in parts]),
    )


def compressed_samples(problem: Problem) -> Samples:
    """The compressed rows, which stand in for the pairs when the steps are even."""
    n_rows = len(problem.features) - problem.n_ridge
    features, targets = problem.features[:n_rows], problem.targets[:n_rows]
    return Samples(features, targets, np.ones(n_rows), np.ones(n_rows, int))


class GeneratorLoss:
    """A data term plus the ridge. ``output`` weights the residual of the states.

    The solver's *matrix* is the generator or, where the loss is ``discrete``, its map
    over one step: that needs no exponential, and has no branch cut.
    """

    horizon, fit_starts = 1, False

    def __init__(self, problem: Problem, output: Array, nodes: Array) -> None:
        self.problem, self.output = problem, output
        self.discrete = problem.is_plain and problem.options.solver == "auto"
        self.discrete &= not problem.in_generators
        self.weight = problem.tensor(output.T)
        self.nodes = problem.tensor(nodes).real
        self._longest = float(nodes.max())
        self._terms: list[tuple[slice, Tensor, Tensor, Tensor]] = []
        if problem.n_ridge:
            self.add_unit_term(slice(-problem.n_ridge, None), problem.frame.output)

    def _add_term(self, nodes: slice, *parts: Array) -> None:
        """Add ``norm((features @ maps[nodes] - targets) @ weight)^2``."""
        features, targets, weight = map(self.problem.tensor, parts)
        self._terms.append((nodes, features, targets, weight))

    def add_unit_term(self, rows: slice, output: Array) -> None:
        """Add the residual of some compressed rows under the map over one step."""
        if self.nodes[-1] != 1:
            self.nodes = torch.nn.functional.pad(self.nodes, (0, 1), value=1.0)
        parts = self.problem.features[rows], self.problem.targets[rows], output.T
        self._add_term(slice(-1, None), *parts)

    def excitation(self, matrix: Array) -> Array:
        """Rows with the Gram matrix of what the matrix is applied to."""
        return self.problem.features[:, : self.problem.width]

    def maps(self, matrix: Tensor) -> Tensor:
        """The maps over the step lengths ``nodes``."""
        if self.discrete:
            return matrix.T[None]
        n_ramped = self.problem.features.shape[1] - self.problem.width
        rk4 = self.problem.options.integrator == "rk4"
        return step_maps(matrix, self.nodes, n_ramped, rk4)

    def _of_maps(self, maps: Tensor) -> Tensor:
        loss = squared_norm(maps[:0])
        for nodes, features, targets, weight in self._terms:
            residual = features @ maps[nodes].flatten(0, 1) - targets
            loss = loss + squared_norm(residual @ weight)
        return loss

    def _pull(self, maps: Tensor, homogeneous: bool) -> Tensor:
        total = torch.zeros_like(maps)
        for nodes, features, targets, weight in self._terms:
            residual = features @ maps[nodes].flatten(0, 1)
            residual = residual if homogeneous else residual - targets
            pull = features.mH @ (residual @ weight @ weight.mH)
            total[nodes] += pull.view_as(total[nodes])
        return total

    def _linearised_in_maps(self, maps: Tensor) -> tuple[Tensor, Map]:
        return self._pull(maps, False), lambda change: self._pull(change, True)

    def linearised(self, matrix: Tensor) -> tuple[Tensor, Map]:
        """``J^H r``, and the product with ``J^H J``, for the residual's Jacobian."""
        if self.discrete:
            gradient, product = self._linearised_in_maps(matrix.T[None].contiguous())
            slope = gradient[0].T
            return slope, lambda change: product(change.T[None].contiguous())[0].T
        push, pull, maps = derivatives(self.maps, matrix)
        gradient, product = self._linearised_in_maps(maps.contiguous())
        return pull(gradient), lambda change: pull(product(push(change).contiguous()))

    @property
    def has_one_map(self) -> bool:
        """Whether all the steps have length 1."""
        return self.nodes.tolist() == [1.0]

    @property
    def n_rows(self) -> int:
        """How many states its residual has, and its maps."""
        rows = sum(len(features) for _, features, _, _ in self._terms)
        return rows + len(self.nodes) * self.problem.features.shape[1]

    def jacobian(self, maps: Tensor, changes: Tensor) -> Tensor:
        """What each of some ``changes`` of the maps does to the residual, as a row."""
        rows = [
            (features @ changes[:, nodes].flatten(1, 2) @ weight).flatten(1)
            for nodes, features, _, weight in self._terms
        ]
        return torch.cat([changes.flatten(1)[:, :0], *rows], dim=1)

    def normal_equations(self, step_map: Tensor) -> tuple[Tensor, Tensor]:
        """``J^H r`` and ``J^T conj(J)``, over the entries of the one map."""
        total = step_map.new_zeros((step_map.numel(),) * 2)
        for _, features, _, weight in self._terms:
            total += torch.kron(features.T @ features.conj(), weight @ weight.mH)
        return self._pull(step_map[None], False)[0], total

    def __call__(self, matrix: Tensor) -> Tensor:
        if not matrix.detach().abs().max() * self._longest < 1e14:
            return squared_norm(matrix) + np.inf
        return self._of_maps(self.maps(matrix))

    def score(self, matrix: Array) -> float:
        """The loss of the solver's matrix."""
        with torch.no_grad():
            loss = float(self(self.problem.tensor(matrix)))
        return loss if np.isfinite(loss) else np.inf

    def value(self, generator: Array) -> float:
        """The loss of a generator."""
        if not self.problem.is_plain:
            return self.score(generator)
        maps = self.problem.tensor(self.problem.step_map(generator).T[None])
        loss = float(self._of_maps(maps))
        return loss if np.isfinite(loss) else np.inf


class PairLoss(GeneratorLoss):
    """The one-step loss. It is linear in the maps, so its rows compress."""

    def __init__(self, problem: Problem, samples: Samples, rate: float) -> None:
        nodes, panels = step_panels(samples.steps, rate)
        super().__init__(problem, problem.frame.output, nodes)
        for panel in panels:
            features = samples.features[panel.rows]
            spread = panel.weights[:, :, None] * features[:, None, :]
            rows = np.hstack(
                [spread.reshape(len(features), -1), samples.targets[panel.rows]]
            )
            parts = np.hsplit(compress_rows(rows), [-problem.frame.n_moving])
            self._add_term(panel.nodes, *parts, self.output.T)


class DerivativeLoss(GeneratorLoss):
    """The derivative form, in which the generator itself is the map."""

    def __init__(self, problem: Problem, output: Array) -> None:
        super().__init__(problem, output, np.ones(1))
        rows = slice(len(problem.features) - problem.n_ridge)
        self.add_unit_term(rows, self.output)

    def maps(self, matrix: Tensor) -> Tensor:
        return matrix.T[None]
