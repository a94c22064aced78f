"""The phase portrait of a model's law."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from ..api.kinds import get_kind
from ..core.arrays import Array, nan_rows
from ..core.interfaces import PhaseSpace
from ..core.messages import format_names
from ..diagnosis.equilibria import find_equilibria
from ..reading.reader import Reader
from ..reading.shapes import holds_runs
from .canvas import GREY, choose_columns, draw_legend, escape_math, get_axes
from .view import ModelView

_GRID = 60
_MOST_POINTS = 5000
# The share of the range that is left free around what is drawn.
_PADDING = 0.06
# The marker, and its fill, for each kind of equilibrium.
_MARKERS = {
    "stable": ("o", "full"),
    "saddle": ("X", "full"),
    "unstable": ("o", "none"),
    "marginal": ("o", "left"),
}


def _read_runs(reader: Reader, space: PhaseSpace, x: Any) -> list[Array]:
    """The user's runs in the law's variables, thinned to what a plot can show."""
    if x is None:
        return []
    pasts = reader.split_pasts(x, None, None) or [(x, None, None)]
    runs = [reader.read_states(past[0], "x") for past in pasts]
    stride = 1 + sum(map(len, runs)) // _MOST_POINTS
    return [space.from_outputs(run[::stride]) for run in runs]


def _held_input(reader: Reader, u: Any, default: Array) -> Array:
    """The mean of the user's inputs, which may be one row, a run, or several runs."""
    if u is None:
        return default
    is_runs = holds_runs(u)
    rows = np.vstack([reader.read_inputs(run) for run in (u if is_runs else [u])])
    if nan_rows(rows).all():
        raise ValueError("u has no row without a NaN.")
    return np.asarray(rows[~nan_rows(rows)].mean(axis=0))


def _box(space: PhaseSpace, rows: Array) -> Array:
    """The bounds of what is drawn: the law's region, or for a linear one the data's."""
    if space.region is not None:
        return space.region
    if not len(rows):
        rest = space.rest[: len(space.names)]
        return np.asarray(rest + np.maximum(abs(rest), 1) * [[-1], [1]])
    low, high = rows.min(axis=0), rows.max(axis=0)
    margin = np.where(high > low, (high - low) / 10, 1)
    return np.array([low - margin, high + margin])


def _draw_streamlines(
    ax: Axes, rate: Any, box: Array, centre: Array, shown: list[int]
) -> None:
    """Draw the law in the plane of two variables, with the others at ``centre``."""
    across, up = np.meshgrid(*(np.linspace(box[0, k], box[1, k], _GRID) for k in shown))
    points = np.tile(centre, (across.size, 1))
    points[:, shown] = np.c_[across.ravel(), up.ravel()]
    rates = rate(points)[:, shown].T.reshape(2, _GRID, _GRID)
    if np.nan_to_num(rates).any():
        style: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "arrowsize": 0.8}
        ax.streamplot(
            across,
            up,
            np.ma.masked_invalid(rates[0]),
            np.ma.masked_invalid(rates[1]),
            **style,
        )


def _draw_rate(ax: Axes, rate: Any, box: Array) -> None:
    """For a single state, draw its rate against it."""
    states = np.linspace(box[0], box[1], 4 * _GRID)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(states, rate(states), color="black")


def plot_phase(
    model: Any,
    x: Any = None,
    u: Any = None,
    columns: Any = (0, 1),
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the law's streamlines, its equilibria, the data and the edge of its region.

    With more than two states, the streamlines are those of a slice, in which the others
    are at their means. The equilibria and the data are projected onto it. A single
    state is drawn against its rate. Under ``POD``, the states are its coefficients.

    Args:
        model: A fitted model of real, measured states: a flow, a map or a linear one.
        x: A run or a list of runs to draw, if any.
        u: The inputs to hold, as one row. Of several rows or runs, the mean is held. By
            default it is that of the training data.
        columns: The two states to draw, by name or by position.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Raises:
        ValueError: If the model's state is more than what is measured, as with delays
            or a ``History``.
    """
    view = ModelView(model)
    fitted = view.require_model("phase portrait")
    space = get_kind(fitted).phase_space(fitted)
    size = len(space.names)
    shown = [0] if size == 1 else choose_columns(columns, space.names)
    if len(set(shown)) != min(size, 2) or len(shown) > 2:
        raise ValueError(f"columns must be two different states, not {columns!r}.")
    runs = _read_runs(view.reader, space, x)
    held = _held_input(view.reader, u, space.rest[size:])
    rows = np.vstack([np.zeros((0, size)), *runs])
    rows = rows[~nan_rows(rows)]

    def rate(states: Array) -> Array:
        with np.errstate(all="ignore"):
            return space.rate(states, np.tile(held, (len(states), 1)))

    centre = rows.mean(axis=0) if len(rows) else space.rest[:size]
    if np.iscomplexobj(rate(centre[None])):
        raise ValueError(
            "A phase portrait needs real states. Give the parts as columns."
        )
    ax, box, entries = get_axes(ax), _box(space, rows), []

    def plane(states: Array) -> Array:
        return np.c_[states, 0 * states].T if size == 1 else states[:, shown].T

    if size == 1:
        _draw_rate(ax, rate, box)
    else:
        _draw_streamlines(ax, rate, box, centre, shown)
    if len(rows):
        dots = ax.plot(*plane(rows), ".", markersize=2.5, alpha=0.5, rasterized=True)
        entries.append(
            (Line2D([], [], color=dots[0].get_color(), marker=".", ls=""), "data")
        )
    equilibria = find_equilibria(rate, box, space.step)
    for stability, (marker, fill) in _MARKERS.items():
        states = [each.state for each in equilibria if each.stability == stability]
        if states:
            style: dict[str, Any] = {"fillstyle": fill, "color": "C3", "markersize": 9}
            marks = ax.plot(
                *plane(np.array(states)), marker, zorder=5, mew=1.5, **style
            )
            entries.append((marks[0], stability))
    if space.region is not None:
        entries.append((_draw_region(ax, plane(space.region)), "region of the law"))
    _label(ax, space, shown, held, view.reader.schema.inputs)
    ax.margins(_PADDING)
    ax.use_sticky_edges = False
    ax.autoscale()
    if entries:
        draw_legend(ax, entries)
    return ax


def _draw_region(ax: Axes, corners: Array) -> Any:
    """Outline a box, given as the two rows of its bounds across and up."""
    (left, right), (bottom, top) = corners
    style: dict[str, Any] = {"color": "C1", "linestyle": "--", "linewidth": 1}
    if bottom == top:
        ax.axvline(left, **style)
        return ax.axvline(right, **style)
    outline = Rectangle((left, bottom), right - left, top - bottom, fill=False, **style)
    return ax.add_patch(outline)


def _label(
    ax: Axes, space: PhaseSpace, shown: list[int], held: Array, inputs: Any
) -> None:
    """Name the axes, and say in the title what is held."""
    names = [escape_math(space.names[k]) for k in shown]
    ax.set(xlabel=names[0], ylabel=names[1] if names[1:] else f"rate of {names[0]}")
    inputs = inputs or [f"u{k}" for k in range(len(held))]
    notes = [f"{name} = {value:.3g}" for name, value in zip(inputs, held, strict=True)]
    notes = [format_names(notes, 4)] if notes else []
    if len(space.names) > 2:
        notes.append("streamlines with the other states at their means")
    ax.set_title(escape_math("; ".join(notes)), fontsize="medium")
