"""Losses of a generator over single steps, of any length and by either integrator."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from ...data.compression import compress_rows
from ...model.arrays import Array
from ..problem.tensors import squared_norm
from ..problem.whitened import Problem
from .integrators import step_maps, step_panels
from .samples import Samples

# Losses are relative to the data, so one this large means a diverging simulation.
DIVERGED = 1e30


class GeneratorLoss(ABC):
    """A data term plus the ridge. ``output`` weights the residual of the states."""

    horizon = 1

    def __init__(self, problem: Problem, output: Array, nodes: Array) -> None:
        self.problem, self.output = problem, output
        self.weight = problem.tensor(output.T)
        self._nodes, self._longest = problem.tensor(nodes).real, float(nodes.max())
        self._unit_terms: list[list[Tensor]] = []
        if problem.n_ridge:
            self.add_unit_term(slice(-problem.n_ridge, None), problem.frame.output)

    def add_unit_term(self, rows: slice, output: Array) -> None:
        """Add the residual of some compressed rows under the map over one step."""
        parts = self.problem.features[rows], self.problem.targets[rows], output.T
        self._unit_terms.append([self.problem.tensor(part) for part in parts])
        if self._nodes[-1] != 1:
            self._nodes = torch.nn.functional.pad(self._nodes, (0, 1), value=1.0)

    @abstractmethod
    def data_term(self, maps: Tensor) -> Tensor:
        """The loss, given the maps over the step lengths ``nodes``."""

    def excitation(self, generator: Array) -> Array:
        """Rows with the Gram matrix of what the generator is applied to."""
        return self.problem.features[:, : self.problem.width]

    def maps(self, generator: Tensor) -> Tensor:
        n_ramped = self.problem.features.shape[1] - self.problem.width
        rk4 = self.problem.options.integrator == "rk4"
        return step_maps(generator, self._nodes, n_ramped, rk4)

    def __call__(self, generator: Tensor) -> Tensor:
        if not generator.detach().abs().max() * self._longest < 1e14:
            return squared_norm(generator) + np.inf
        maps = self.maps(generator)
        loss = self.data_term(maps)
        for features, targets, weight in self._unit_terms:
            loss = loss + squared_norm((features @ maps[-1] - targets) @ weight)
        return loss

    def value(self, generator: Array) -> float:
        with torch.no_grad():
            loss = float(self(self.problem.tensor(generator)))
        return loss if np.isfinite(loss) else np.inf


class PairLoss(GeneratorLoss):
    """The one-step loss. It is linear in the maps, so its rows compress."""

    def __init__(self, problem: Problem, samples: Samples, rate: float) -> None:
        nodes, panels = step_panels(samples.steps, rate)
        super().__init__(problem, problem.frame.output, nodes)
        self._panels = []
        for panel in panels:
            features = samples.features[panel.rows]
            spread = panel.weights[:, :, None] * features[:, None, :]
            rows = np.hstack(
                [spread.reshape(len(features), -1), samples.targets[panel.rows]]
            )
            parts = np.hsplit(compress_rows(rows), [-problem.frame.n_moving])
            inputs, targets = map(problem.tensor, parts)
            self._panels.append((panel.nodes, inputs, targets))

    def data_term(self, maps: Tensor) -> Tensor:
        residuals = [
            features @ maps[nodes].flatten(0, 1) - targets
            for nodes, features, targets in self._panels
        ]
        return squared_norm(torch.cat(residuals) @ self.weight)


class DerivativeLoss(GeneratorLoss):
    """The derivative form, in which the generator itself is the map."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.frame.output, np.ones(1))
        self._rows = problem.tensor(problem.features), problem.tensor(problem.targets)

    def data_term(self, maps: Tensor) -> Tensor:
        return squared_norm((self._rows[0] @ maps[0] - self._rows[1]) @ self.weight)

    def __call__(self, generator: Tensor) -> Tensor:
        return self.data_term(generator.T[None])
