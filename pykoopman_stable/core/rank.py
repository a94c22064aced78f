"""What ``svd_rank`` means, and the limit on a model's order."""

from numbers import Integral
from typing import Any

import numpy as np

from .arrays import Array
from .checks import is_number

MAX_ORDER = 2000
# Directions weaker than this, relative to the strongest, are rounding noise.
RANK_TOLERANCE = 1e-12


def check_svd_rank(svd_rank: Any) -> None:
    if not is_number(svd_rank) or not (
        svd_rank == -1
        or 0 <= svd_rank <= 1
        or (svd_rank > 1 and isinstance(svd_rank, Integral))
    ):
        raise ValueError(
            "svd_rank must be -1 or 1.0 (keep all), 0 (optimal threshold), a "
            f"fraction of the energy or an integer rank, not {svd_rank!r}."
        )


def is_count(svd_rank: float) -> bool:
    return isinstance(svd_rank, Integral) and svd_rank >= 1


def is_share(svd_rank: float) -> bool:
    return 0 < svd_rank < 1


def keeps_all(svd_rank: float) -> bool:
    return svd_rank in (-1, 1) and not is_count(svd_rank)


def select_rank(
    singular_values: Array,
    shape: tuple[int, int],
    svd_rank: float,
    energy: float | None = None,
) -> int:
    """The rank that EDMD would choose. ``energy`` is the whole sum of squares."""
    values = singular_values[: min(shape)]
    if keeps_all(svd_rank) or not values.any():
        return len(values)
    if is_count(svd_rank):
        return min(int(svd_rank), len(values))
    if svd_rank == 0:
        # Gavish and Donoho (2014): the hard threshold for unknown noise.
        aspect = min(shape) / max(shape)
        threshold = np.polyval([0.56, -0.95, 1.82, 1.43], aspect) * np.median(values)
        return max(1, int((values > threshold).sum()))
    squares = (values / values[0]) ** 2
    total = squares.sum() if energy is None else energy / values[0] ** 2
    rank = np.searchsorted(np.cumsum(squares) / total, svd_rank) + 1
    return min(int(rank), len(values))


def numerical_rank(singular_values: Array) -> int:
    return int((singular_values > RANK_TOLERANCE * singular_values[:1]).sum())


def require_order(order: int) -> None:
    if order > MAX_ORDER:
        raise ValueError(
            f"The model would have order {order}, and the limit is {MAX_ORDER}. "
            "Reduce it with svd_rank (for example svd_rank=100) or POD observables."
        )


def require_feasible(shape: tuple[int, int], svd_rank: float) -> None:
    """Refuse, from the shape alone, data that would exceed the limit."""
    if keeps_all(svd_rank):
        require_order(min(shape))
    elif is_count(svd_rank):
        require_order(min(*shape, int(svd_rank)))
