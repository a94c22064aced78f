"""The map of each sample of some windows, mixed from those over a few step lengths."""

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ..problem import Problem
from .integrators import Panel


class Mixture:
    """``rows`` holds the index of each sample, with shape (time, window)."""

    def __init__(self, problem: Problem, panels: list[Panel], rows: Array) -> None:
        self._shape, self._parts = rows.shape, []
        for panel in panels:
            places = np.flatnonzero(np.isin(rows, panel.rows))
            order = np.argsort(panel.rows)
            within = order[np.searchsorted(panel.rows[order], rows.flat[places])]
            weights = problem.tensor(panel.weights[within])
            index = torch.from_numpy(places).to(weights.device)
            self._parts.append((panel.nodes, index, weights))

    def maps(self, at_nodes: Tensor) -> Tensor:
        """Shape (time, window, n_features, d), from (n_nodes, n_features, d)."""
        each = at_nodes.new_empty((int(np.prod(self._shape)), at_nodes[0].numel()))
        for nodes, index, weights in self._parts:
            each.index_copy_(0, index, weights @ at_nodes[nodes].flatten(1))
        return each.view(*self._shape, *at_nodes.shape[1:])

    def add_gradient(self, total: Tensor, features: Tensor, pulls: Tensor) -> None:
        """Add that of the nodes' maps, without forming one for each sample."""
        features, pulls = features.flatten(0, -2), pulls.flatten(0, -2)
        for nodes, index, weights in self._parts:
            spread = (weights[:, :, None] * features[index, None]).flatten(1)
            total[nodes] += (spread.mH @ pulls[index]).view_as(total[nodes])
