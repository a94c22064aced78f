"""What the plots share: axes, legends and the choice of columns."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from ..core.messages import format_names

GREY = "0.45"
# matplotlib's own arithmetic overflows long before float64 does.
MAX_DRAWN_VALUE = 1e100
_MAX_DEFAULT_COLUMNS = 6


def get_axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # callers with their own Figure never need it

    return pyplot.subplots(layout="constrained")[1]


def escape_math(name: str) -> str:
    """Escape the dollar signs in a user's name, which matplotlib reads as TeX."""
    return name.replace("$", r"\$")


def mode_label(rate: complex, paired: bool) -> str:
    """Format an eigenvalue for a legend, with ± if it stands for a conjugate pair."""
    sign = "±" if paired else "+" if rate.imag > 0 else "-"
    turning = f" {sign} {abs(rate.imag):.3g}i" if rate.imag else ""
    return rf"$\lambda$ = {rate.real:.3g}{turning}"


def draw_legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    """Draw a legend from pairs of an artist and its label."""
    # matplotlib skips labels that start with an underscore, so they are set after.
    legend = ax.legend([line for line, _ in entries], ["-"] * len(entries), loc="best")
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)


def choose_columns(columns: Any, names: list[str]) -> list[int]:
    """Convert a plot's ``columns`` to positions. None takes the first few."""
    if columns is None:
        return list(range(min(len(names), _MAX_DEFAULT_COLUMNS)))
    chosen = []
    for column in [columns] if isinstance(columns, str | Integral) else columns:
        if isinstance(column, str) and column in names:
            chosen.append(names.index(column))
        elif isinstance(column, Integral) and 0 <= int(column) < len(names):
            chosen.append(int(column))
        else:
            raise ValueError(
                f"x has no column {column!r}. Give positions below {len(names)}, or "
                f"names among {format_names(names)}."
            )
    if not chosen:
        raise ValueError("columns is empty, so there is nothing to draw.")
    return chosen


def use_log_scale_if_wide(ax: Axes, values: Array) -> None:
    """Make the y axis logarithmic if positive values span over two decades."""
    if np.nanmin(values) > 0 and np.nanmax(values) > 100 * np.nanmin(values):
        ax.set_yscale("log")


def split_axes(ax: Axes, n_rows: int, n_columns: int, gap: float) -> list[Axes]:
    """Hide ``ax``, and return a grid of panels in its place, row by row.

    ``gap`` is the space between panels, as a share of the size of ``ax``.
    """
    ax.set_axis_off()
    width, height = (1 + gap) / n_columns, (1 + gap) / n_rows
    return [
        ax.inset_axes(
            (j * width, 1 + gap - (i + 1) * height, width - gap, height - gap)
        )
        for i in range(n_rows)
        for j in range(n_columns)
    ]
