"""A model's modes, each real one or conjugate pair once, and their table.

An eigenvalue ``-d + i w`` of the generator has the frequency ``w / (2 pi)``, the decay
rate ``d`` and the damping ratio ``d / |-d + i w|``. Its amplitude and its phase are
those of the output in which the mode is largest.
"""

from functools import cache
from html import escape
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.linear import DistinctModes
from ..core.messages import import_optional
from ..core.model import Model
from ..core.system import get_certificate
from ..reading.times import unit_seconds
from ..uncertainty.modes import training_mode_residuals

# Going back over the delays may magnify a mode this much; a faster one is not known.
_MAX_BACKWARD_GAIN = 10.0


def _modal_coordinates(
    model: Model, modes: DistinctModes, state: Array | None
) -> tuple[Array, bool]:
    """Each mode's coordinate, and whether the coordinates have phases.

    They are those of ``state`` if it is given, and else those at the first training
    row. With inputs, that row says little, so they are root mean squares over the
    training states, which have no phase. They are NaN if the model has kept no states.
    """
    inverse, known = model.fit.modal_inverse[modes.places], model.calibration.states
    if state is not None:
        return inverse @ state, True
    if known is None:
        return np.full(len(inverse), np.nan), False
    if model.sizes.n_inputs:
        return np.linalg.norm(inverse @ known.T, axis=1), False
    back = -modes.rates * model.lag * model.system.dt
    is_known = back.real < np.log(_MAX_BACKWARD_GAIN)
    return inverse @ known[0] * np.exp(back * is_known), True


def _look_up_figures(
    model: Model, known: Array | None, rates: Array, width: int
) -> Array:
    """Look up each rate's figures, shape (len(rates), width).

    Args:
        known: A row for each mode, with the real and the imaginary part of its
            eigenvalue and then ``width`` figures. The nearest eigenvalue is taken.
            Without it, all the figures are NaN.
    """
    if known is None:
        return np.full((len(rates), width), np.nan)
    is_real = np.isrealobj(model.fit.step_map)
    upper = np.where(is_real & (rates.imag < 0), rates.conj(), rates)
    eigenvalues = known[:, :2] @ [1, 1j]
    return known[abs(upper[:, None] - eigenvalues).argmin(axis=1), 2:]


def mode_columns(
    model: Model, state: Array | None = None, unit: float = 1.0
) -> dict[str, Array]:
    """The table's columns by name, in the order of ``model.linear.modes()``.

    Args:
        state: The linear state, shape (r,), at which to take the amplitudes and the
            phases. By default, they come from the training data.
        unit: The table's unit of time, as a multiple of the model's.
    """
    modes = model.linear.modes()
    rates = modes.rates
    shapes = (
        model.linear.C @ get_certificate(model.system).eigenvectors[:, modes.places]
    )
    coordinates, has_phase = _modal_coordinates(model, modes, state)
    peaks = shapes[abs(shapes).argmax(axis=0), np.arange(len(rates))]
    phasors = peaks * coordinates * (1 + modes.paired)
    if has_phase and np.isrealobj(model.fit.step_map) and np.isrealobj(model.linear.C):
        phasors = np.where(modes.paired, phasors, phasors.real + 0j)
    errors = _look_up_figures(model, model.calibration.mode_errors, rates, 2)
    errors = errors * (rates != 0)[:, None]
    residuals = _look_up_figures(model, training_mode_residuals(model), rates, 1)[:, 0]
    rates, errors = rates * unit, errors * unit
    frequency = rates.imag / (2 * np.pi)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "eigenvalue": rates,
            "frequency": frequency,
            "period": 1 / abs(frequency),
            "decay_rate": 0 - rates.real,
            "damping_ratio": -rates.real / abs(rates),
            "amplitude": abs(phasors),
            "phase": np.angle(phasors) if has_phase else np.full(len(rates), np.nan),
            "frequency_error": errors[:, 1] / (2 * np.pi),
            "decay_rate_error": errors[:, 0],
            "residual": residuals,
        }


def _explain_blanks(model: Model, state: Array | None) -> str:
    """Say why the errors or the amplitudes are missing, and how to get them."""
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
    """Define the table's class at its first use, since pandas is optional."""
    pandas = import_optional("pandas")

    class ModeTable(pandas.DataFrame):  # type: ignore[name-defined]
        """Shows every column to four digits, and its notes."""

        @property
        def _constructor(self) -> Any:
            return ModeTable

        def _render(self, render: Any, **options: Any) -> tuple[str, str]:
            """The table as ``render`` writes it, and the notes that go below it."""
            most = pandas.get_option("display.max_rows")
            cells = pandas.DataFrame(self).apply(
                lambda column: column.map(_format_cell)
            )
            notes = (self.attrs.get(key) for key in ("unit", "note"))
            return render(cells, max_rows=most, **options), " ".join(
                filter(None, notes)
            )

        def __repr__(self) -> str:
            width = pandas.get_option("display.width")
            parts = self._render(pandas.DataFrame.to_string, line_width=width)
            return "\n".join(parts).rstrip()

        def _repr_html_(self) -> str:
            table, note = self._render(pandas.DataFrame.to_html, notebook=True)
            return f"{table}<p>{escape(note)}</p>"

        def __reduce_ex__(self, protocol: Any) -> Any:
            # A local class cannot be pickled, so it comes back as a plain DataFrame.
            return pandas.DataFrame.copy, (pandas.DataFrame(self).__finalize__(self),)

    return ModeTable


def _format_cell(value: Any) -> Any:
    """Write a real or complex number to four significant digits."""
    return f"{value:.4g}" if isinstance(value, float | complex) else value


def mode_table(model: Model, state: Array | None, unit: Any) -> Any:
    """Tabulate the modes in a ``DataFrame``, the largest amplitude first.

    Args:
        state: As in ``mode_columns``.
        unit: A unit of time such as ``"h"``, for a model that was fitted to dates or
            durations. None keeps the model's own.
    """
    schema, scale = model.schema, 1.0
    is_dated = schema.axis == "dates" and schema.unit == 1
    if unit is not None:
        if schema.axis != "dates":
            raise ValueError(
                f"unit={unit!r} needs a model that was fitted to dates or durations. "
                "This one's unit of time is that of its dt or t."
            )
        scale = unit_seconds(unit) / schema.unit
    columns, note = mode_columns(model, state, scale), _explain_blanks(model, state)
    order = np.argsort(-columns["amplitude"], kind="stable")
    table = _table_class()({name: column[order] for name, column in columns.items()})
    if note:
        table.attrs["note"] = note
    if unit is not None or is_dated:
        hint = 'the second; pass unit="h" or "D" for another'
        table.attrs["unit"] = f"The unit of time is {unit or hint}."
    return table
