"""The modes of one output over time, where their shapes would be single dots."""

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array
from ..core.propagation import accumulate
from ..diagnosis.mode_table import mode_columns
from ..observables.dictionaries import feature_names
from .canvas import GREY, legend, literal, mode_label
from .subject import Subject

_LEAST_STEPS, _MOST_STEPS, _POINTS = 10, 4096, 400
_UNITS = {1: "s", 60: "min", 3600: "h", 86400: "days"}


def _n_steps(subject: Subject) -> int:
    """How far the training data can tell what the model does."""
    known = subject.model.fit.n_samples if subject.model else _MOST_STEPS // 8
    return int(np.clip(known, _LEAST_STEPS, _MOST_STEPS))


def _time_unit(subject: Subject, span: float) -> tuple[float, str]:
    """A unit in which a span of the model's time is easy to read, and its label."""
    schema = subject.reader.schema
    if schema.axis != "dates" or schema.unit != 1:
        return 1.0, "time"
    unit = max((unit for unit in _UNITS if 5 * unit < span), default=1)
    return unit, f"time ({_UNITS[unit]})"


def _step_responses(subject: Subject) -> Array:
    """The output after a unit step of each input, with a column for each."""
    K, responses = subject.regressor.state_matrix_, []
    for drive in subject.input_map.T:
        states = np.outer(np.arange(_n_steps(subject)) > 0, drive) + 0 * K[:1]
        accumulate(K.T, states)
        responses.append((states @ subject.output[0]).real)
    direct = subject.model.linear.D[0].real if subject.model else 0.0
    found = np.transpose(responses) + direct
    return np.asarray(found[: np.argmin(np.r_[(abs(found) < 1e100).all(axis=1), 0])])


def draw_step_responses(ax: Axes, subject: Subject) -> None:
    """Draw them until they have settled, or for as long as the data lasted."""
    with np.errstate(all="ignore"):
        responses = _step_responses(subject)
    is_away = abs(responses - responses[-1]) > 0.01 * abs(responses).max(axis=0)
    settled = np.flatnonzero(np.r_[True, is_away.any(axis=1)])[-1]
    responses = responses[: max(settled * 5 // 4, _LEAST_STEPS)]
    schema, times = subject.reader.schema, np.arange(len(responses)) * subject.reader.dt
    names = schema.inputs or [f"u{k}" for k in range(responses.shape[1])]
    unit, time_label = _time_unit(subject, times[-1])
    lines = ax.plot(times / unit, responses, ".-" if len(times) < 60 else "-")
    ax.axhline(0, color=GREY, lw=0.6)
    (output,) = feature_names(schema.modelled, 1)
    ax.set(xlabel=time_label, ylabel=f"{literal(output)} after a unit step")
    legend(ax, [*zip(lines, map(literal, names), strict=True)])


def draw_waves(ax: Axes, subject: Subject, seen: list[int], n_modes: int) -> None:
    """Draw the free responses of those of the ``seen`` modes that move the most."""
    (_, rates, paired), dt = subject.modes, subject.reader.dt
    starts = np.ones(len(rates), complex)
    if subject.model and subject.model.calibration.states is not None:
        columns = mode_columns(subject.model)
        starts = columns["amplitude"] * np.exp(1j * columns["phase"])
    longest = _n_steps(subject) * dt
    rates = np.where(np.isfinite(rates), rates, -50 / dt)
    moves = abs(starts) * np.minimum(abs(rates) * longest, 1)
    chosen = sorted(seen, key=lambda k: -moves[k])[:n_modes]
    # Three periods or four time constants; a mode that outlasts the data has neither.
    spans = 4 / np.maximum(abs(rates.real), abs(rates.imag) / 5).clip(1e-300)[chosen]
    span = spans[spans < longest].max(initial=0) or longest
    times = np.linspace(0, max(span, _LEAST_STEPS * dt), _POINTS)
    unit, time_label = _time_unit(subject, times[-1])
    for k in chosen:
        wave, label = (
            starts[k] * np.exp(rates[k] * times),
            mode_label(rates[k] * unit, paired[k]),
        )
        if abs(rates[k]) * longest < 1:
            wave, label = wave - wave[0], f"{label}, from its start"
        ax.plot(times / unit, wave.real, label=label)
    (output,) = feature_names(subject.reader.schema.modelled, 1)
    ax.set(xlabel=time_label, ylabel=f"each mode's part of {literal(output)}")
    ax.legend(loc="best")
