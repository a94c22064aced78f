"""A model's modes, each real one or conjugate pair once, and their table."""

from functools import cache
from html import escape
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import optional_module
from ..core.model import Model
from ..core.modes import DistinctModes
from ..core.system import certificate_of
from ..reading.times import unit_seconds
from ..uncertainty.mode_residuals import known_residuals

# Going back over the delays may magnify a mode this much; a faster one is not known.
_MOST_GAIN = 10.0


def _weights(
    model: Model, modes: DistinctModes, state: Array | None
) -> tuple[Array, bool]:
    """Each mode's coordinate, and whether it has a phase."""
    inverse, known = model.fit.modal_inverse[modes.places], model.calibration.states
    if state is not None:
        return inverse @ state, True
    if known is None:
        return np.full(len(inverse), np.nan), False
    if model.sizes[1]:
        return np.linalg.norm(inverse @ known.T, axis=1), False
    back = -modes.rates * model.lag * model.system.dt
    return inverse @ known[0] * np.exp(back * (back.real < np.log(_MOST_GAIN))), True


def _looked_up(model: Model, known: Array | None, rates: Array, width: int) -> Array:
    """For each rate, the figures in the ``known`` row of the nearest eigenvalue."""
    if known is None:
        return np.full((len(rates), width), np.nan)
    is_real = np.isrealobj(model.fit.step_map)
    upper = np.where(is_real & (rates.imag < 0), rates.conj(), rates)
    return known[abs(upper[:, None] - known[:, :2] @ [1, 1j]).argmin(axis=1), 2:]


def mode_columns(
    model: Model, state: Array | None = None, unit: float = 1.0
) -> dict[str, Array]:
    """The table's columns, with time counted in ``unit``."""
    modes = model.linear.modes()
    rates = modes.rates
    shapes = model.linear.C @ certificate_of(model.system).eigenvectors[:, modes.places]
    weights, has_phase = _weights(model, modes, state)
    peaks = shapes[abs(shapes).argmax(axis=0), np.arange(len(rates))]
    waves = peaks * weights * (1 + modes.paired)
    if has_phase and np.isrealobj(model.fit.step_map) and np.isrealobj(model.linear.C):
        waves = np.where(modes.paired, waves, waves.real + 0j)
    errors = _looked_up(model, model.calibration.mode_errors, rates, 2)
    errors = errors * (rates != 0)[:, None]
    residuals = _looked_up(model, known_residuals(model), rates, 1)[:, 0]
    rates, errors = rates * unit, errors * unit
    frequency = rates.imag / (2 * np.pi)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "eigenvalue": rates,
            "frequency": frequency,
            "period": 1 / abs(frequency),
            "decay_rate": 0 - rates.real,
            "damping_ratio": -rates.real / abs(rates),
            "amplitude": abs(waves),
            "phase": np.angle(waves) if has_phase else np.full(len(rates), np.nan),
            "frequency_error": errors[:, 1] / (2 * np.pi),
            "decay_rate_error": errors[:, 0],
            "residual": residuals,
        }


def _note(model: Model, state: Array | None) -> str:
    notes = []
    if model.calibration.mode_errors is None:
        notes.append(
            'No errors: noise biases a one-step fit. Use StableLSI(horizon="full").'
            if model.report.horizon == 1 and not model.estimator.filters_noise
            else "No errors: they need a small model that leaves only white sensor "
            "noise over its training runs. "
            'Use StableLSI(horizon="full") or, if noise drives the system, '
            "model.calibrate(x, u=u) on a History model."
        )
    if state is None and model.calibration.states is None:
        notes.append("No amplitudes: pass x_past.")
    return " ".join(notes)


@cache
def _table_class() -> Any:
    pandas = optional_module("pandas")

    class ModeTable(pandas.DataFrame):  # type: ignore[name-defined]
        """Shows every column to four digits, and its notes."""

        @property
        def _constructor(self) -> Any:
            return ModeTable

        def _shown(self, render: Any, **options: Any) -> tuple[str, str]:
            most = pandas.get_option("display.max_rows")
            cells = pandas.DataFrame(self).apply(lambda column: column.map(_cell))
            notes = (self.attrs.get(key) for key in ("unit", "note"))
            return render(cells, max_rows=most, **options), " ".join(
                filter(None, notes)
            )

        def __repr__(self) -> str:
            width = pandas.get_option("display.width")
            parts = self._shown(pandas.DataFrame.to_string, line_width=width)
            return "\n".join(parts).rstrip()

        def _repr_html_(self) -> str:
            table, note = self._shown(pandas.DataFrame.to_html, notebook=True)
            return f"{table}<p>{escape(note)}</p>"

        def __reduce_ex__(self, protocol: Any) -> Any:
            return pandas.DataFrame.copy, (pandas.DataFrame(self).__finalize__(self),)

    return ModeTable


def _cell(value: Any) -> Any:
    return f"{value:.4g}" if isinstance(value, float | complex) else value


def mode_table(model: Model, state: Array | None, unit: Any) -> Any:
    """Tabulate the modes at ``state``, the largest amplitude first."""
    schema, scale = model.schema, 1.0
    is_dated = schema.axis == "dates" and schema.unit == 1
    if unit is not None:
        if schema.axis != "dates":
            raise ValueError(
                f"unit={unit!r} needs a model that was fitted to dates or durations. "
                "This one's unit of time is that of its dt or t."
            )
        scale = unit_seconds(unit) / schema.unit
    columns, note = mode_columns(model, state, scale), _note(model, state)
    order = np.argsort(-columns["amplitude"], kind="stable")
    table = _table_class()({name: column[order] for name, column in columns.items()})
    table.attrs.update({"note": note} if note else {})
    if unit is not None or is_dated:
        hint = 'the second; pass unit="h" or "D" for another'
        table.attrs["unit"] = f"The unit of time is {unit or hint}."
    return table
