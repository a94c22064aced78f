"""The shapes of modes, over named states or over a field.

With one output a shape would be a single dot, so responses over time are drawn.
"""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from ..core.propagation import scan_recurrence
from ..core.schema import Schema
from ..diagnosis.mode_table import mode_columns
from ..observables.dictionaries import feature_names
from ..reading.xarrays import rows_to_xarray
from .canvas import (
    GREY,
    MAX_DRAWN_VALUE,
    draw_legend,
    escape_math,
    get_axes,
    mode_label,
    split_axes,
)
from .view import ModelView

_MIN_RESPONSE_STEPS, _MAX_RESPONSE_STEPS, _CURVE_POINTS = 10, 4096, 400
_UNITS = {1: "s", 60: "min", 3600: "h", 86400: "days"}
# A step response has settled within this share of its peak from its last value.
_SETTLING_BAND = 0.01
# A mode, or its imaginary part, is rounding error below this relative size.
_NEGLIGIBLE = 1e-10
_MAX_NAMED_TICKS = 16


def _response_steps(view: ModelView) -> int:
    """Return the most steps to draw: about as many as the training data had."""
    known = view.model.fit.n_samples if view.model else _MAX_RESPONSE_STEPS // 8
    return int(np.clip(known, _MIN_RESPONSE_STEPS, _MAX_RESPONSE_STEPS))


def _time_unit(view: ModelView, span: float) -> tuple[float, str]:
    """Choose a unit in which a span of time is easy to read, and its axis label."""
    schema = view.reader.schema
    if schema.axis != "dates" or schema.unit != 1:
        return 1.0, "time"
    unit = max((unit for unit in _UNITS if 5 * unit < span), default=1)
    return unit, f"time ({_UNITS[unit]})"


def _step_responses(view: ModelView) -> Array:
    """Simulate the output after a unit step of each input, shape (n_steps, m).

    The result ends early if it grows too large to draw.
    """
    K, responses = view.regressor.state_matrix_, []
    for drive in view.input_map.T:
        states = np.outer(np.arange(_response_steps(view)) > 0, drive) + 0 * K[:1]
        scan_recurrence(K.T, states)
        responses.append((states @ view.output[0]).real)
    direct = view.model.linear.D[0].real if view.model else 0.0
    found = np.transpose(responses) + direct
    is_drawable = (abs(found) < MAX_DRAWN_VALUE).all(axis=1)
    return np.asarray(found if is_drawable.all() else found[: is_drawable.argmin()])


def _draw_step_responses(ax: Axes, view: ModelView) -> None:
    """Draw the step responses until they settle, or for as long as the data lasted."""
    with np.errstate(all="ignore"):
        responses = _step_responses(view)
    band = _SETTLING_BAND * abs(responses).max(axis=0)
    is_away = abs(responses - responses[-1]) > band
    settled = np.flatnonzero(np.r_[True, is_away.any(axis=1)])[-1]
    responses = responses[: max(settled * 5 // 4, _MIN_RESPONSE_STEPS)]
    schema, times = view.reader.schema, np.arange(len(responses)) * view.reader.dt
    names = schema.inputs or [f"u{k}" for k in range(responses.shape[1])]
    unit, time_label = _time_unit(view, times[-1])
    lines = ax.plot(times / unit, responses, ".-" if len(times) < 60 else "-")
    ax.axhline(0, color=GREY, lw=0.6)
    (output,) = feature_names(schema.modelled, 1)
    ax.set(xlabel=time_label, ylabel=f"{escape_math(output)} after a unit step")
    draw_legend(ax, [*zip(lines, map(escape_math, names), strict=True)])


def _draw_free_responses(
    ax: Axes, view: ModelView, seen: list[int], n_modes: int
) -> None:
    """Draw the free responses of the ``n_modes`` modes that move the output most.

    ``seen`` lists the modes that reach the output at all.
    """
    (_, rates, paired), dt = view.modes, view.reader.dt
    starts = np.ones(len(rates), complex)
    if view.model and view.model.calibration.states is not None:
        columns = mode_columns(view.model)
        starts = columns["amplitude"] * np.exp(1j * columns["phase"])
    longest = _response_steps(view) * dt
    rates = np.where(np.isfinite(rates), rates, -50 / dt)
    moves = abs(starts) * np.minimum(abs(rates) * longest, 1)
    chosen = sorted(seen, key=lambda k: -moves[k])[:n_modes]
    # Three periods or four time constants; a mode that outlasts the data has neither.
    spans = 4 / np.maximum(abs(rates.real), abs(rates.imag) / 5).clip(1e-300)[chosen]
    span = spans[spans < longest].max(initial=0) or longest
    times = np.linspace(0, max(span, _MIN_RESPONSE_STEPS * dt), _CURVE_POINTS)
    unit, time_label = _time_unit(view, times[-1])
    for k in chosen:
        wave = starts[k] * np.exp(rates[k] * times)
        label = mode_label(rates[k] * unit, paired[k])
        if abs(rates[k]) * longest < 1:
            wave, label = wave - wave[0], f"{label}, from its start"
        ax.plot(times / unit, wave.real, label=label)
    (output,) = feature_names(view.reader.schema.modelled, 1)
    ax.set(xlabel=time_label, ylabel=f"each mode's part of {escape_math(output)}")
    ax.legend(loc="best")


def _draw_lines(ax: Axes, modes: list[tuple[str, Array]], schema: Schema) -> None:
    """Draw each labelled mode, shape (n,), as a line over the measured states."""
    places = np.arange(len(modes[0][1]))
    few = len(places) <= _MAX_NAMED_TICKS
    for label, mode in modes:
        (line,) = ax.plot(places, mode.real, "o-" if few else "-", label=label)
        if np.nanmax(abs(mode.imag)) > _NEGLIGIBLE:
            style = "o:" if few else ":"
            ax.plot(places, mode.imag, style, c=line.get_color(), fillstyle="none")
    if few:
        names = feature_names(schema.states, len(places))
        turn = 90 if sum(map(len, names)) > 50 else 0
        ax.set_xticks(places, [escape_math(name) for name in names], rotation=turn)
    ax.set(xlabel="state", ylabel="mode (solid: real, dotted: imaginary)")
    ax.legend(loc="best")


def _field_slice(mode: Array, schema: Schema) -> Any:
    """Return a mode as a 2-D xarray, or None if the data was no such field.

    It is the first variable with two or more dimensions, cut through the middle of all
    but its last two.
    """
    if schema.layout is None:
        return None
    whole = rows_to_xarray(mode[None], [0], schema.layout).isel(
        {schema.layout["time"]: 0}, drop=True
    )
    for field in whole.values() if schema.layout["dataset"] else [whole]:
        if field.ndim > 1:
            return field.isel({dim: field.sizes[dim] // 2 for dim in field.dims[:-2]})
    return None


def _ticks(coordinate: Array) -> Any:
    """Convert an xarray coordinate to values that matplotlib can put on an axis."""
    if coordinate.dtype.kind == "m":
        return coordinate / np.timedelta64(1, "s")
    is_text = coordinate.dtype.kind not in "iufM"
    return [escape_math(str(label)) for label in coordinate] if is_text else coordinate


def _draw_fields(ax: Axes, modes: list[tuple[str, Array]], schema: Schema) -> None:
    """Draw a map of each mode: real parts above, and imaginary parts below."""
    grid = iter(split_axes(ax, 2, len(modes), 0.08))
    for name, part in (("real", np.real), ("imaginary", np.imag)):
        for index, (label, mode) in enumerate(modes):
            field, panel = _field_slice(mode, schema), next(grid)
            edges = (_ticks(field[dim].values) for dim in field.dims[::-1])
            values = np.where(np.isnan(field.values), np.nan, part(field.values))
            panel.pcolormesh(*edges, values, cmap="RdBu_r", vmin=-1, vmax=1)
            panel.set_facecolor("0.75")
            panel.tick_params(labelleft=not index, labelbottom=name != "real")
            if name == "real":
                panel.set_title(label, fontsize="small")
            else:
                panel.set_xlabel(escape_math(field.dims[1]))
            if index == 0:
                panel.set_ylabel(f"{name} part\n{escape_math(field.dims[0])}")


def plot_modes(model: Any, n_modes: int = 3, *, ax: Axes | None = None) -> Axes:
    """Draw the slowest-decaying modes over the measured states.

    A conjugate pair counts once. Each mode is scaled so that its largest entry is 1;
    its real part is solid and its imaginary part dotted. Modes that do not reach the
    measured states are skipped. The modes of an xarray field are drawn as maps, from
    -1 in blue to 1 in red.

    With one output, a mode has no shape. The largest modes are then drawn over time;
    or, if the model has inputs, its response to a unit step of each.

    Args:
        model: A fitted regressor, ``StableKoopman`` or ``pk.Koopman``.
        n_modes: The most modes to draw.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes. The legend gives each mode's continuous eigenvalue.
    """
    if not isinstance(n_modes, Integral) or n_modes < 1:
        raise ValueError(f"n_modes must be a positive integer, not {n_modes!r}.")
    view = ModelView(model)
    places, rates, paired = view.modes
    modes = view.output @ view.regressor.eigenvectors_[:, places]
    sizes = abs(modes).max(axis=0)
    order = [
        k
        for k in np.argsort(-rates.real, kind="stable")
        if sizes[k] > _NEGLIGIBLE * sizes.max()
    ]
    ax, schema, drawn = get_axes(ax), view.reader.schema, []
    if len(modes) == 1:
        if view.input_map.size:
            _draw_step_responses(ax, view)
        else:
            _draw_free_responses(ax, view, order, n_modes)
        return ax
    for k in order[:n_modes]:
        mode = modes[:, k] / modes[abs(modes[:, k]).argmax(), k]
        drawn.append((mode_label(rates[k], paired[k]), schema.widened(mode)))
    draw = _draw_lines if _field_slice(drawn[0][1], schema) is None else _draw_fields
    draw(ax, drawn, schema)
    return ax
