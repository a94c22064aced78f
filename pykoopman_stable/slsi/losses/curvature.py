"""The whole Gauss-Newton matrix of a loss over generators, where that is affordable."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...optim.tensors import Map
from .integrators import augmented
from .steps import DerivativeLoss, GeneratorLoss

_MOST_ENTRIES = 1700
# Uneven steps have no closed form, so all their sensitivities are held.
_MOST_SENSITIVITIES = 2**24
_MOST_NODES = 40
_quadrature = cache(np.polynomial.legendre.leggauss)


def _slopes(generator: Tensor, steps: Tensor, n_features: int) -> tuple[Tensor, bool]:
    """How the map over each step changes with each entry; and whether that is exact.

    The shape is (entry, step, feature, state).
    """
    d, width = generator.shape
    block = augmented(generator, n_features - width)
    reach = float(torch.linalg.eigvals(generator[:, :d]).abs().max() * steps.max())
    nodes, weights = _quadrature(int(min(6 + 2 * reach, _MOST_NODES)))
    times, shares = (generator.new_tensor(a)[:, None, None] for a in (nodes, weights))
    halves = steps[:, None, None, None] / 2
    flows = torch.matrix_exp(block * (times + 1) * halves)
    before = flows.flip(1)[:, :, :width]
    after = flows[:, :, :d, :d] * shares * halves
    before[..., width:] /= 2 * halves
    slopes = torch.einsum("sqba,sqij->aisjb", after, before).flatten(0, 1)
    return slopes, len(nodes) < _MOST_NODES


class Linearised(NamedTuple):
    """``J^H r``; the product with ``J^H J``; and, where it is affordable, the matrix
    ``H`` for which that product is ``x.flatten() @ H``."""

    gradient: Tensor
    product: Map
    dense: Tensor | None


def _by_matrix(gradient: Tensor, dense: Tensor) -> Linearised:
    return Linearised(gradient, lambda x: (x.flatten() @ dense).view(x.shape), dense)


def _through_one_map(loss: GeneratorLoss, matrix: Tensor) -> Linearised:
    step_map = loss.maps(matrix)[0].contiguous()
    gradient, inner = loss.normal_equations(step_map)
    if loss.discrete or isinstance(loss, DerivativeLoss):
        order = torch.arange(len(inner)).view(step_map.shape).T.flatten()
        return _by_matrix(gradient.T, inner[order][:, order])
    slopes, is_exact = _slopes(matrix, loss.nodes, len(step_map))
    slopes = slopes.flatten(1)
    if is_exact and loss.problem.options.integrator == "exact":
        gradient = (slopes.conj() @ gradient.flatten()).view(matrix.shape)
    else:
        gradient = loss.linearised(matrix)[0]
    return _by_matrix(gradient, slopes @ inner @ slopes.mH)


def linearised(
    loss: GeneratorLoss, matrix: Tensor, most: int = _MOST_ENTRIES
) -> Linearised:
    """The loss around the solver's matrix, densely up to ``most`` entries."""
    size = matrix.numel()
    if loss.has_one_map and size <= most:
        return _through_one_map(loss, matrix)
    gradient, product = loss.linearised(matrix)
    if size > most or size * len(matrix) * loss.n_rows > _MOST_SENSITIVITIES:
        return Linearised(gradient, product, None)
    maps = loss.maps(matrix).contiguous()
    columns = loss.jacobian(maps, _slopes(matrix, loss.nodes, maps.shape[1])[0])
    return _by_matrix(gradient, columns @ columns.mH)
