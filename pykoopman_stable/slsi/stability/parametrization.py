"""The paper's map from three free matrices onto the stable ones."""

import torch
from torch import Tensor


def stable_matrix(skew: Tensor, damping: Tensor, energy: Tensor) -> Tensor:
    """``(J - R) Q`` from unconstrained square roots of its factors.

    ``factorization.certify`` is the inverse, and ``model.certificate`` the check.
    """
    Q = energy @ energy.mH
    # A singular Q would admit matrices whose response grows without bound.
    Q = Q + 1e-12 * torch.eye(len(Q), dtype=Q.dtype, device=Q.device)
    return (skew - skew.mH - damping @ damping.mH) @ Q
