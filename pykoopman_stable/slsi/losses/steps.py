"""The pairs of a problem, the base class of its losses, and those over one step."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ...core.lowrank import compress_rows
from ...core.storage import load
from ...optim.tensors import TensorMap, jacobian_products, squared_norm
from ..compression.summarize import pair_rows
from ..problem import Problem
from .integrators import step_maps, step_panels

# Losses are relative to the data, so one this large means a diverging simulation.
DIVERGED_LOSS = 1e30
# A matrix with an entry this large, per step, is not worth evaluating.
HUGE_ENTRY = 1e14


@dataclass(frozen=True)
class Samples:
    """The whitened pairs of all runs, end to end.

    Attributes:
        features: ``[moving, constants, drive]`` at the start of each pair.
        targets: The moving states at its end, shape (n_pairs, d).
        steps: The duration of each pair in the frame's unit of time, shape (n_pairs,).
        lengths: The number of pairs of each run.
    """

    features: Array
    targets: Array
    steps: Array
    lengths: Array

    def where(self, keep: Array) -> "Samples":
        """Select the pairs in the mask ``keep``, each as a run of its own."""
        steps = self.steps[keep]
        lengths = np.ones(len(steps), int)
        return Samples(self.features[keep], self.targets[keep], steps, lengths)


def collect_samples(problem: Problem) -> Samples:
    """Load and whiten every pair, for a loss that the compressed rows cannot give."""
    record, frame, project = problem.record, problem.frame, problem.basis.project
    parts = []
    for run in record.runs:
        x, y = (None if a is None else project(load(a)) for a in (run.x, run.y))
        u = None if run.u is None else load(run.u)
        assert x is not None
        drive, x, y = pair_rows(
            x, y, u, record.form, problem.has_input_ramps, record.step
        )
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
    """Return the compressed rows, which can replace the pairs if the steps are even."""
    n_rows = len(problem.features) - problem.n_ridge
    features, targets = problem.features[:n_rows], problem.targets[:n_rows]
    return Samples(features, targets, np.ones(n_rows), np.ones(n_rows, int))


class GeneratorLoss:
    """A sum of squares that depends on a generator through its maps over some steps.

    This base class holds the terms that are linear in those maps, starting with the
    ridge. Subclasses add the data. The solver's *matrix* is the generator or, if the
    loss is ``discrete``, its step map. The map needs no exponential, and has no branch
    cut.

    Attributes:
        output: The weight on a residual of the moving states, shape (n_outputs, d).
        weight: Its transpose, as a tensor.
        nodes: The step lengths at which the maps are computed.
        discrete: Whether the solver's matrix is the step map.
        horizon: The most steps that are simulated from one state.
        fit_starts: Whether initial states are fitted, rather than read from the data.
    """

    horizon = 1
    fit_starts = False

    def __init__(self, problem: Problem, output: Array, nodes: Array) -> None:
        self.problem, self.output = problem, output
        self.discrete = problem.is_uniform_zoh and problem.options.solver == "auto"
        self.discrete &= not problem.optimise_generator
        self.weight = problem.tensor(output.T)
        self.nodes = problem.tensor(nodes).real
        self._longest = float(nodes.max())
        self._terms: list[tuple[slice, Tensor, Tensor, Tensor]] = []
        if problem.n_ridge:
            self.add_unit_term(slice(-problem.n_ridge, None), problem.frame.output)

    def _add_term(
        self, nodes: slice, features: Array, targets: Array, weight: Array
    ) -> None:
        """Add the term ``norm((features @ maps[nodes] - targets) @ weight)^2``."""
        tensor = self.problem.tensor
        self._terms.append((nodes, tensor(features), tensor(targets), tensor(weight)))

    def add_unit_term(self, rows: slice, output: Array) -> None:
        """Add the one-step residual of some compressed rows, weighted by ``output``."""
        if self.nodes[-1] != 1:
            self.nodes = torch.nn.functional.pad(self.nodes, (0, 1), value=1.0)
        features, targets = self.problem.features[rows], self.problem.targets[rows]
        self._add_term(slice(-1, None), features, targets, output.T)

    def excitation(self, matrix: Array) -> Array:
        """Return rows with the Gram matrix of the regressors, with width columns."""
        return self.problem.features[:, : self.problem.width]

    def maps(self, matrix: Tensor) -> Tensor:
        """Compute the maps over the ``nodes``, shape (n_nodes, n_features, d)."""
        if self.discrete:
            return matrix.T[None]
        n_ramped = self.problem.features.shape[1] - self.problem.width
        rk4 = self.problem.options.integrator == "rk4"
        return step_maps(matrix, self.nodes, n_ramped, rk4)

    def _evaluate_maps(self, maps: Tensor) -> Tensor:
        """Evaluate the loss from the maps over the ``nodes``."""
        loss = squared_norm(maps[:0])
        for nodes, features, targets, weight in self._terms:
            residual = features @ maps[nodes].flatten(0, 1) - targets
            loss = loss + squared_norm(residual @ weight)
        return loss

    def _gradient_by_maps(self, maps: Tensor, homogeneous: bool) -> Tensor:
        """Compute the gradient of the linear terms by the maps.

        If ``homogeneous``, the targets are left out, which gives ``J^H J maps``.
        """
        total = torch.zeros_like(maps)
        for nodes, features, targets, weight in self._terms:
            residual = features @ maps[nodes].flatten(0, 1)
            residual = residual if homogeneous else residual - targets
            pull = features.mH @ (residual @ weight @ weight.mH)
            total[nodes] += pull.view_as(total[nodes])
        return total

    def _linearise_in_maps(self, maps: Tensor) -> tuple[Tensor, TensorMap]:
        """Do as ``linearise`` does, with the maps as the variables."""
        return self._gradient_by_maps(
            maps, False
        ), lambda change: self._gradient_by_maps(change, True)

    def linearise(self, matrix: Tensor) -> tuple[Tensor, TensorMap]:
        """Return the gradient ``J^H r``, and the product with ``J^H J``."""
        if self.discrete:
            gradient, product = self._linearise_in_maps(matrix.T[None].contiguous())
            slope = gradient[0].T
            return slope, lambda change: product(change.T[None].contiguous())[0].T
        push, pull, maps = jacobian_products(self.maps, matrix)
        gradient, product = self._linearise_in_maps(maps.contiguous())
        return pull(gradient), lambda change: pull(product(push(change).contiguous()))

    @property
    def has_one_map(self) -> bool:
        """Whether all the steps have length 1."""
        return self.nodes.tolist() == [1.0]

    @property
    def n_rows(self) -> int:
        """The number of rows of the residual and of the maps, as a measure of cost."""
        rows = sum(len(features) for _, features, _, _ in self._terms)
        return rows + len(self.nodes) * self.problem.features.shape[1]

    def jacobian(self, maps: Tensor, changes: Tensor) -> Tensor:
        """Compute the change of the residual under each of some changes of the maps.

        ``changes`` has shape (n_changes, *maps.shape). The result has a row for each.
        """
        rows = [
            (features @ changes[:, nodes].flatten(1, 2) @ weight).flatten(1)
            for nodes, features, _, weight in self._terms
        ]
        return torch.cat([changes.flatten(1)[:, :0], *rows], dim=1)

    def normal_equations(self, step_map: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``J^H r`` and ``J^T conj(J)``, over the entries of the only map."""
        total = step_map.new_zeros((step_map.numel(),) * 2)
        for _, features, _, weight in self._terms:
            total += torch.kron(features.T @ features.conj(), weight @ weight.mH)
        return self._gradient_by_maps(step_map[None], False)[0], total

    def __call__(self, matrix: Tensor) -> Tensor:
        """Evaluate the loss of the solver's matrix, differentiably."""
        if not matrix.detach().abs().max() * self._longest < HUGE_ENTRY:
            return squared_norm(matrix) + np.inf
        return self._evaluate_maps(self.maps(matrix))

    def score(self, matrix: Array) -> float:
        """Evaluate the loss of the solver's matrix; infinity if it overflows."""
        with torch.no_grad():
            loss = float(self(self.problem.tensor(matrix)))
        return loss if np.isfinite(loss) else np.inf

    def value(self, generator: Array) -> float:
        """Evaluate the loss of a generator, even if the solver's matrix is a map."""
        if not self.problem.is_uniform_zoh:
            return self.score(generator)
        maps = self.problem.tensor(self.problem.step_map(generator).T[None])
        loss = float(self._evaluate_maps(maps))
        return loss if np.isfinite(loss) else np.inf


class PairLoss(GeneratorLoss):
    """The one-step prediction error, for steps of any lengths.

    It is linear in the maps at the nodes, so the rows of each panel are compressed
    once, and an evaluation costs the same for any number of samples.

    Args:
        rate: A bound on the eigenvalues, which sets the spacing of the nodes.
    """

    def __init__(self, problem: Problem, samples: Samples, rate: float) -> None:
        nodes, panels = step_panels(samples.steps, rate)
        super().__init__(problem, problem.frame.output, nodes)
        for panel in panels:
            features = samples.features[panel.rows]
            spread = panel.weights[:, :, None] * features[:, None, :]
            rows = np.hstack(
                [spread.reshape(len(features), -1), samples.targets[panel.rows]]
            )
            features, targets = np.hsplit(
                compress_rows(rows), [-problem.frame.n_moving]
            )
            self._add_term(panel.nodes, features, targets, self.output.T)


class DerivativeLoss(GeneratorLoss):
    """The equation error ``dx/dt - A x - B u``, in which the generator is the map."""

    def __init__(self, problem: Problem, output: Array) -> None:
        super().__init__(problem, output, np.ones(1))
        rows = slice(len(problem.features) - problem.n_ridge)
        self.add_unit_term(rows, self.output)

    def maps(self, matrix: Tensor) -> Tensor:
        return matrix.T[None]
