"""Form the Gauss-Newton matrix of a loss whole, where that is affordable."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...optim.tensors import TensorMap
from .integrators import augment_generator
from .steps import DerivativeLoss, GeneratorLoss

# The curvature has the square of the number of the matrix's entries.
_MOST_ENTRIES = 1700
# Uneven steps have no closed form, so all their sensitivities are held.
_MOST_SENSITIVITIES = 2**24
_MOST_QUADRATURE_NODES = 40
_quadrature = cache(np.polynomial.legendre.leggauss)


def _map_derivatives(
    generator: Tensor, steps: Tensor, n_features: int
) -> tuple[Tensor, bool]:
    """Differentiate the exact map over each step by each entry of the generator.

    The Frechet derivative of ``expm(A h)`` in the direction ``E`` is the integral of
    ``expm(A s) E expm(A (h - s))`` over the step. Gauss-Legendre quadrature gives it.

    Returns:
        The derivatives, with the axes (entry, step, feature, state), and whether the
        quadrature had enough nodes to be accurate.
    """
    d, width = generator.shape
    block = augment_generator(generator, n_features - width)
    reach = float(torch.linalg.eigvals(generator[:, :d]).abs().max() * steps.max())
    nodes, weights = _quadrature(int(min(6 + 2 * reach, _MOST_QUADRATURE_NODES)))
    times, shares = (generator.new_tensor(a)[:, None, None] for a in (nodes, weights))
    halves = steps[:, None, None, None] / 2
    flows = torch.matrix_exp(block * (times + 1) * halves)
    before = flows.flip(1)[:, :, :width]
    after = flows[:, :, :d, :d] * shares * halves
    before[..., width:] /= 2 * halves
    slopes = torch.einsum("sqba,sqij->aisjb", after, before).flatten(0, 1)
    return slopes, len(nodes) < _MOST_QUADRATURE_NODES


class GaussNewtonModel(NamedTuple):
    """The Gauss-Newton model of a loss around a matrix.

    Attributes:
        gradient: ``J^H r``, in the shape of the matrix.
        product: Multiplies a change of the matrix by ``J^H J``.
        dense: The matrix ``H`` for which that product is ``x.flatten() @ H``, or None
            if it is too costly.
    """

    gradient: Tensor
    product: TensorMap
    dense: Tensor | None


def _dense_model(gradient: Tensor, dense: Tensor) -> GaussNewtonModel:
    """Wrap a gradient and a whole curvature, which then gives the products."""
    return GaussNewtonModel(
        gradient, lambda x: (x.flatten() @ dense).view(x.shape), dense
    )


def _linearise_through_one_map(loss: GeneratorLoss, matrix: Tensor) -> GaussNewtonModel:
    """Linearise a loss of unit steps in its one map, and apply the chain rule."""
    step_map = loss.maps(matrix)[0].contiguous()
    gradient, inner = loss.normal_equations(step_map)
    if loss.discrete or isinstance(loss, DerivativeLoss):
        order = torch.arange(len(inner)).view(step_map.shape).T.flatten()
        return _dense_model(gradient.T, inner[order][:, order])
    slopes, is_exact = _map_derivatives(matrix, loss.nodes, len(step_map))
    slopes = slopes.flatten(1)
    if is_exact and loss.problem.options.integrator == "exact":
        gradient = (slopes.conj() @ gradient.flatten()).view(matrix.shape)
    else:
        gradient = loss.linearise(matrix)[0]
    return _dense_model(gradient, slopes @ inner @ slopes.mH)


def linearise(
    loss: GeneratorLoss, matrix: Tensor, most: int = _MOST_ENTRIES
) -> GaussNewtonModel:
    """Build the Gauss-Newton model of a loss around the solver's matrix.

    The curvature is formed whole only if the matrix has at most ``most`` entries.
    Otherwise the model has only products with it.
    """
    size = matrix.numel()
    if loss.has_one_map and size <= most:
        return _linearise_through_one_map(loss, matrix)
    gradient, product = loss.linearise(matrix)
    if size > most or size * len(matrix) * loss.n_rows > _MOST_SENSITIVITIES:
        return GaussNewtonModel(gradient, product, None)
    maps = loss.maps(matrix).contiguous()
    columns = loss.jacobian(
        maps, _map_derivatives(matrix, loss.nodes, maps.shape[1])[0]
    )
    return _dense_model(gradient, columns @ columns.mH)
