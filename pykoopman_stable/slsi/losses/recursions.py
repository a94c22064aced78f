"""Linear recursions over batches of windows: simulation, adjoint and Gramians.

Time is the first axis, and states are rows. ``maps`` is either one (d, d) matrix for
all steps, with states of shape (time, window, d), or a stack of shape
(time, window, d, d), with states of shape (time, window, 1, d).

Small recursions run by recursive doubling, in a logarithmic number of passes. Large
ones are faster as a plain loop.
"""

from itertools import pairwise

import torch
from torch import Tensor

from ...core.propagation import scan_recurrence

# From this many numbers a step, a plain loop beats the doubling scheme.
_LOOP_FROM_NUMBERS = 1500
# The same in multiplications a step, where doubling has to multiply a stack of maps.
_LOOP_FROM_PRODUCTS = 20_000
# The most sensitivities to hold at once.
_MOST_SENSITIVITIES_AT_ONCE = 2**21


def _prefers_loop(maps: Tensor) -> bool:
    """Whether a stack of maps is large enough for a plain loop to be faster."""
    return maps.ndim > 2 and maps[0].numel() * maps.shape[-1] >= _LOOP_FROM_PRODUCTS


def forward(maps: Tensor, states: Tensor) -> Tensor:
    """Simulate in place, by ``states[j] += states[j - 1] @ maps[j]``.

    On entry, ``states`` holds the forcing of each step.
    """
    if _prefers_loop(maps):
        for (before, after), step in zip(pairwise(states), maps[1:], strict=True):
            after.baddbmm_(before, step)
    elif maps.ndim > 2 or states[0].numel() < _LOOP_FROM_NUMBERS:
        scan_recurrence(maps, states)
    else:
        for before, after in pairwise(states.unbind()):
            after.addmm_(before, maps)
    return states


def backward(maps: Tensor, adjoints: Tensor) -> Tensor:
    """Run the adjoint recursion, ``adjoints[j] += adjoints[j + 1] @ maps[j + 1]^H``.

    The argument may be overwritten; use the result.
    """
    if _prefers_loop(maps):
        # Conjugating the pulls spares a copy of the maps.
        adjoints = adjoints.conj().resolve_conj()
        rows, steps = adjoints.unbind(), maps.mT.unbind()
        for j in range(len(rows) - 1, 0, -1):
            rows[j - 1].baddbmm_(rows[j], steps[j])
        return adjoints.conj().resolve_conj()
    back = maps.mH.resolve_conj()
    back = back.flip(0).roll(1, 0) if maps.ndim > 2 else back.contiguous()
    return forward(back, adjoints.flip(0)).flip(0)


def observability(maps: Tensor, weight: Tensor, mask: Tensor) -> Tensor:
    """Compute each window's observability Gramian, shape (window, d, d).

    It is the sum of ``F W W^H F^H`` over the window's steps, where ``F`` is the map
    from the initial state to the end of that step.

    Args:
        weight: ``W``, from a state to the weighted outputs, shape (d, n_outputs).
        mask: 1 at the steps that each window has, and 0 at its padding.
    """
    if _prefers_loop(maps):
        gram, own = torch.zeros_like(maps[0]), weight @ weight.mH
        for step, counts in zip(maps.unbind()[::-1], mask.flip(0), strict=True):
            gram = step @ gram.addcmul_(own, counts) @ step.mH
        return gram
    if maps.ndim > 2:
        flows = torch.zeros_like(maps)
        flows[0] = maps[0]
        seen = forward(maps, flows) @ weight
        return ((seen @ seen.mH) * mask).sum(dim=0)
    lengths, which = mask.real.sum(dim=(0, 2)).long().unique(return_inverse=True)
    power, block = maps, (maps @ weight) @ (maps @ weight).mH
    total = maps.new_zeros((len(lengths), *maps.shape))
    # Each length is a sum of powers of two, and each block covers one of them.
    for bit in range(int(lengths[-1]).bit_length()):
        used = ((lengths >> bit) & 1).bool()[:, None, None]
        total = torch.where(used, block + power @ total @ power.mH, total)
        power, block = power @ power, block + power @ block @ power.mH
    return total[which]


def window_curvature(
    square: Tensor, weight: Tensor, features: Tensor, mask: Tensor, fit_starts: bool
) -> Tensor:
    """Compute the Gram matrix of the outputs' sensitivities to each entry of one map.

    A change at one step meets all earlier ones through the observability Gramian of the
    steps that are left. That is d times cheaper than multiplying the sensitivities.

    Args:
        square: The part of the map that acts on the states, shape (d, d).
        weight: From a state to the weighted outputs, shape (d, n_outputs).
        features: What the map acts on, shape (time, window, n_features).
        mask: 1 at the steps that each window has, shape (time, window, 1).
        fit_starts: Whether the initial states are fitted too. They are then eliminated
            by a Schur complement.

    Returns:
        A square matrix with n_features * d rows.
    """
    (length, count, width), d = features.shape, len(square)
    identity = torch.eye(d, dtype=square.dtype, device=square.device)
    powers = forward(
        square, torch.cat([identity[None], square.new_zeros(length, d, d)])
    )
    seen = powers[:-1] @ weight
    left = mask.real.flip(0).cumsum(0).flip(0).long().flatten() - 1
    gramians = (seen @ seen.mH).cumsum(0)[left]
    rows = features.flatten(0, 1)
    halves = []
    for part in features.split(
        max(1, _MOST_SENSITIVITIES_AT_ONCE // gramians.numel()), dim=2
    ):
        kicks = (part[..., None, None] * identity).view(length, -1, d)
        moved = forward(square, kicks.clone()).sub_(kicks, alpha=0.5)
        pulled = moved.view(len(rows), -1, d) @ gramians
        halves.append((rows.mH @ pulled.flatten(1)).view(width, -1, d).transpose(0, 1))
    half = torch.cat(halves).flatten(1)
    if not fit_starts:
        return half + half.mH
    shared = gramians.view(length, count, d, d) @ powers[1:, None].mH
    cross = torch.einsum("twj,twbc->wjbc", features, shared).flatten(1, 2)
    own = square @ shared[0] + weight @ weight.mH
    own += 1e-13 * own.abs().amax(dim=(1, 2), keepdim=True) * identity
    solved = torch.linalg.solve(own, cross.mH)
    return half + half.mH - cross.transpose(0, 1).flatten(1) @ solved.flatten(0, 1)
