"""Discretise a generator over steps of any lengths, differentiably.

Uneven times can have thousands of distinct steps. The map is a smooth function of the
step, so it is computed at a few lengths (the *nodes*) and interpolated between them.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ..problem import Problem

# The most nodes of one panel, and their places on the interval from 0 to 1.
_PANEL_NODES = 12
_CHEBYSHEV = (1 - np.cos(np.pi * (np.arange(_PANEL_NODES) + 0.5) / _PANEL_NODES)) / 2


def _taylor(matrix: Tensor, steps: Tensor, n_terms: int) -> Tensor:
    """Sum the first terms of the Taylor series of ``expm(matrix * step)``.

    The result has shape (len(steps), n, n).
    """
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    powers, highest = torch.stack([identity, matrix]), matrix
    while len(powers) < n_terms:
        highest = highest @ highest
        powers = torch.cat([powers, powers @ highest])
    orders = torch.arange(n_terms, device=steps.device)
    weights = steps[:, None] ** orders / orders.clamp(min=1).cumprod(0)
    flat = weights.to(matrix.dtype) @ powers[:n_terms].flatten(1)
    return flat.unflatten(1, matrix.shape)


def augment_generator(generator: Tensor, n_ramped: int) -> Tensor:
    """Extend a generator to a square one, in which the inputs are states too.

    The constants and the inputs get zero rows, except that each of the last
    ``n_ramped`` inputs is the integral of a further state, its slope.
    """
    d, width = generator.shape
    block = torch.nn.functional.pad(generator, (0, n_ramped, 0, width + n_ramped - d))
    block[width - n_ramped : width, width:].fill_diagonal_(1)
    return block


def step_maps(generator: Tensor, steps: Tensor, n_ramped: int, rk4: bool) -> Tensor:
    """Compute the map from the features to the next state, for each step length.

    Args:
        generator: Shape (d, width).
        steps: The lengths of the steps, in the frame's unit of time.
        n_ramped: How many of the last inputs vary linearly over a step. Their changes
            are the last features.
        rk4: Whether to take one Runge-Kutta step. If not, the exponential is computed
            by scaling and squaring.

    Returns:
        Shape (len(steps), width + n_ramped, d).
    """
    d, width = generator.shape
    block = augment_generator(generator, n_ramped)
    if rk4:
        # On a linear system, RK4's four stages add up to this polynomial.
        maps = _taylor(block, steps, 5)
    else:
        # The steps share their powers, which torch's matrix_exp would recompute.
        reach = float(torch.linalg.matrix_norm(block.detach(), 1) * steps.max())
        halvings = int(np.ceil(np.log2(max(reach, 0.5) / 0.7)).clip(0))
        longest = steps.max()
        maps = _taylor(block * (longest / 2**halvings), steps / longest, 16)
        for _ in range(halvings):
            maps = maps @ maps
    maps = maps[:, :d].mT
    if not n_ramped:
        return maps
    return torch.cat([maps[:, :width], maps[:, width:] / steps[:, None, None]], dim=1)


def rk4_stages(
    generator: Tensor, x: Tensor, drive: Tensor, change: Tensor, steps: Tensor
) -> Tensor:
    """Take one classical Runge-Kutta step from every row, stage by stage.

    Args:
        generator: Shape (d, width).
        x: The moving states, shape (n_rows, d).
        drive: The constants and the inputs at the start, shape (n_rows, width - d).
        change: How much ``drive`` changes over the step, in the same shape.
        steps: The length of each step, shape (n_rows, 1).
    """
    d = x.shape[1]
    A, B = generator[:, :d].T, generator[:, d:].T

    def slope(state: Tensor, share: float) -> Tensor:
        return state @ A + (drive + share * change) @ B if len(B) else state @ A

    first = slope(x, 0.0)
    second = slope(x + steps / 2 * first, 0.5)
    third = slope(x + steps / 2 * second, 0.5)
    fourth = slope(x + steps * third, 1.0)
    return x + steps / 6 * (first + 2 * second + 2 * third + fourth)


@dataclass(frozen=True)
class StepPanel:
    """Samples with similar step lengths, whose maps are interpolated from few nodes.

    Attributes:
        rows: The indices of the samples.
        nodes: Which of all the nodes belong to this panel.
        weights: The share of each node's map in each sample's, shape (len(rows),
            n_nodes).
    """

    rows: Array
    nodes: slice
    weights: Array


def _lagrange(points: Array, nodes: Array) -> Array:
    """Evaluate the Lagrange basis of ``nodes``, shape (len(points), len(nodes))."""
    others = ~np.eye(len(nodes), dtype=bool)
    gaps = points[:, None] - nodes
    columns = [
        gaps[:, keep].prod(axis=1) / (node - nodes[keep]).prod()
        for node, keep in zip(nodes, others, strict=True)
    ]
    return np.stack(columns, axis=1)


def fastest_rate(generator: Array) -> float:
    """Guess a bound on the eigenvalues that a descent from ``generator`` will meet.

    It is 1.5 times the spectral radius, kept between pi / 2 and 30 per step.
    """
    radius = abs(np.linalg.eigvals(generator[:, : len(generator)])).max()
    return float(np.clip(1.5 * radius, np.pi / 2, 30.0))


def step_panels(steps: Array, rate: float) -> tuple[Array, list[StepPanel]]:
    """Choose a few step lengths whose maps give those of all ``steps``.

    The steps are binned into panels of width ``pi / rate``. A panel with few distinct
    steps takes those as its nodes, and any other takes Chebyshev points. The error is
    about 1e-10 for eigenvalues of modulus up to ``rate``.

    Returns:
        The step lengths of all the nodes, and the panels.
    """
    bins = np.floor((steps - steps.min()) * rate / np.pi)
    order = np.argsort(bins, kind="stable")
    nodes: list[float] = []
    panels = []
    for rows in np.split(order, np.flatnonzero(np.diff(bins[order])) + 1):
        _, first, which = np.unique(
            np.log(steps[rows]).round(12), return_index=True, return_inverse=True
        )
        distinct = steps[rows][first]
        if len(distinct) <= _PANEL_NODES:
            weights = np.eye(len(distinct))[which]
        else:
            low, span = steps[rows].min(), np.ptp(steps[rows])
            weights = _lagrange((steps[rows] - low) / span, _CHEBYSHEV)
            distinct = low + span * _CHEBYSHEV
        panels.append(
            StepPanel(rows, slice(len(nodes), len(nodes) + len(distinct)), weights)
        )
        nodes.extend(distinct)
    return np.array(nodes), panels


class MapInterpolator:
    """Interpolates the map of each sample of some windows from the maps at the nodes.

    Args:
        rows: The index of the sample at each place, shape (time, window).
    """

    def __init__(self, problem: Problem, panels: list[StepPanel], rows: Array) -> None:
        self._shape, self._parts = rows.shape, []
        for panel in panels:
            places = np.flatnonzero(np.isin(rows, panel.rows))
            order = np.argsort(panel.rows)
            within = order[np.searchsorted(panel.rows[order], rows.flat[places])]
            weights = problem.tensor(panel.weights[within])
            index = torch.from_numpy(places).to(weights.device)
            self._parts.append((panel.nodes, index, weights))

    def maps(self, at_nodes: Tensor) -> Tensor:
        """Interpolate maps of shape (n_nodes, n_features, d) to each sample.

        The result has shape (time, window, n_features, d).
        """
        each = at_nodes.new_empty((int(np.prod(self._shape)), at_nodes[0].numel()))
        for nodes, index, weights in self._parts:
            each.index_copy_(0, index, weights @ at_nodes[nodes].flatten(1))
        return each.view(*self._shape, *at_nodes.shape[1:])

    def add_gradient(self, total: Tensor, features: Tensor, adjoints: Tensor) -> None:
        """Add the gradient by the nodes' maps to ``total``, in place.

        ``features`` is what each sample's map acts on, and ``adjoints`` is the gradient
        by its result. No map is formed for any single sample.
        """
        features, adjoints = features.flatten(0, -2), adjoints.flatten(0, -2)
        for nodes, index, weights in self._parts:
            spread = (weights[:, :, None] * features[index, None]).flatten(1)
            total[nodes] += (spread.mH @ adjoints[index]).view_as(total[nodes])
