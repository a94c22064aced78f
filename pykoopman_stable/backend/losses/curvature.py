"""The whole Gauss-Newton matrix of a loss over generators, where that is affordable."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem.tensors import Map
from .steps import DerivativeLoss, GeneratorLoss

_MOST_ENTRIES = 1700
# Uneven steps have no closed form, so each entry costs a product.
_MOST_PROBED = 512
_MOST_NODES = 40
_quadrature = cache(np.polynomial.legendre.leggauss)


def _exponential_slopes(generator: Tensor, n_features: int) -> tuple[Tensor, bool]:
    """From the generator's entries to its map's; and whether that is exact."""
    (d, width), n_ramped = generator.shape, n_features - generator.shape[1]
    block = torch.nn.functional.pad(generator, (0, n_ramped, 0, n_features - d))
    block[width - n_ramped : width, width:].fill_diagonal_(1)
    radius = float(torch.linalg.eigvals(generator[:, :d]).abs().max())
    nodes, weights = _quadrature(int(min(6 + 2 * radius, _MOST_NODES)))
    times, shares = (generator.new_tensor(a)[:, None, None] for a in (nodes, weights))
    flows = torch.matrix_exp(block * (times + 1) / 2)
    before, after = flows.flip(0)[:, :width], flows[:, :d, :d] * shares / 2
    slopes = torch.einsum("qba,qij->aijb", after, before).reshape(d * width, -1)
    return slopes, len(nodes) < _MOST_NODES


class Linearised(NamedTuple):
    """``J^H r``; the product with ``J^H J``; and, where it is affordable, the matrix
    ``H`` for which that product is ``x.flatten() @ H``."""

    gradient: Tensor
    product: Map
    dense: Tensor | None


def _chained(
    slopes: Tensor, gradient: Tensor, inner: Tensor, like: Tensor
) -> Linearised:
    dense = slopes @ inner @ slopes.mH
    gradient = (slopes.conj() @ gradient.flatten()).view(like.shape)
    return Linearised(gradient, lambda x: (x.flatten() @ dense).view(x.shape), dense)


def linearised(
    loss: GeneratorLoss, matrix: Tensor, most: int = _MOST_ENTRIES
) -> Linearised:
    """The loss around the solver's matrix, densely up to ``most`` entries."""
    size = matrix.numel()
    if loss.has_one_map and size <= most:
        step_map = loss.maps(matrix)[0].contiguous()
        gradient, inner = loss.normal_equations(step_map)
        if loss.discrete or isinstance(loss, DerivativeLoss):
            order = torch.arange(size).view(step_map.shape).T.flatten()
            dense = inner[order][:, order]
            return Linearised(
                gradient.T, lambda x: (x.flatten() @ dense).view(x.shape), dense
            )
        slopes, is_exact = _exponential_slopes(matrix, len(step_map))
        found = _chained(slopes, gradient, inner, matrix)
        if is_exact and loss.problem.options.integrator == "exact":
            return found
        return found._replace(gradient=loss.linearised(matrix)[0])
    gradient, product = loss.linearised(matrix)
    if size > min(most, _MOST_PROBED):
        return Linearised(gradient, product, None)
    units = torch.eye(size).to(matrix).view(size, *matrix.shape)
    return Linearised(
        gradient, product, torch.stack([product(x).flatten() for x in units])
    )
