"""Small tensor helpers that the solvers share."""

import torch
from torch import Tensor

from ...model.arrays import Array


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().resolve_conj().cpu().numpy()


def squared_norm(tensor: Tensor) -> Tensor:
    parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    flat = parts.reshape(-1)
    return flat @ flat
