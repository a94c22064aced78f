"""Small tensor helpers that the solvers share."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.arrays import Array

TensorMap = Callable[[Tensor], Tensor]


def to_numpy(tensor: Tensor) -> Array:
    """Detach a tensor and return it as a numpy array, which may share its memory."""
    return tensor.detach().resolve_conj().cpu().numpy()


def squared_norm(tensor: Tensor) -> Tensor:
    """Sum the squared moduli of all the entries, differentiably even at zero."""
    parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    flat = parts.reshape(-1)
    return flat @ flat


def jacobian_products(
    function: TensorMap, point: Tensor
) -> tuple[TensorMap, TensorMap, Tensor]:
    """Linearise a function at a point, by autograd.

    Returns:
        The Jacobian-vector product, the vector-Jacobian product, and the value.
    """
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = function(point)
        # The adjoint is linear, so its own adjoint is the Jacobian.
        probe = torch.zeros_like(value, requires_grad=True)
        (pulled,) = torch.autograd.grad(value, point, probe, create_graph=True)

    def push(change: Tensor) -> Tensor:
        return torch.autograd.grad(pulled, probe, change, retain_graph=True)[0]

    def pull(change: Tensor) -> Tensor:
        return torch.autograd.grad(value, point, change, retain_graph=True)[0]

    return push, pull, value.detach()
