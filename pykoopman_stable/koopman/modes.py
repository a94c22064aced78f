"""A model's modes, each real one or conjugate pair once, and their table."""

from functools import cache
from html import escape
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import Array
from ..model.errors import optional_module
from ..model.system import eigenvectors_of, n_flips_of
from .trained import Trained

# A turn per step below this is rounding.
_STILL = 1e-9
# Going back over the delays may magnify a mode this much; a faster one is not known.
_MOST_GAIN = 10.0


class Distinct(NamedTuple):
    """Places among the eigenvalues, their values, and which stand for a pair."""

    places: Array
    rates: Array
    paired: Array


def distinct_modes(model: Trained) -> Distinct:
    rates, system = model.system.eigenvalues, model.system
    if np.iscomplexobj(model.fitted.step_map):
        return Distinct(np.arange(len(rates)), rates, np.zeros(len(rates), bool))
    if not n_flips_of(system):
        places = np.flatnonzero(rates.imag >= 0)
        return Distinct(places, rates[places], rates.imag[places] > 0)
    turns = rates.imag * system.dt
    places = np.flatnonzero(turns > -_STILL)
    rates = np.where(abs(turns) < _STILL, rates.real, rates)[places]
    turns = turns[places]
    flips = np.argsort(abs(turns - np.pi))[: n_flips_of(system)]
    paired = (rates.imag > 0) & ~np.isin(np.arange(len(places)), flips)
    return Distinct(places, rates, paired)


def _weights(
    model: Trained, modes: Distinct, state: Array | None
) -> tuple[Array, bool]:
    """Each mode's coordinate, and whether it has a phase."""
    inverse, known = model.fitted.modal_inverse[modes.places], model.evidence.states
    if state is not None:
        return inverse @ state, True
    if known is None:
        return np.full(len(inverse), np.nan), False
    if model.sizes[1]:
        return np.linalg.norm(inverse @ known.T, axis=1), False
    back = -modes.rates * model.lag * model.system.dt
    return inverse @ known[0] * np.exp(back * (back.real < np.log(_MOST_GAIN))), True


def mode_columns(model: Trained, state: Array | None = None) -> dict[str, Array]:
    """The table's columns, in the order of ``distinct_modes``."""
    modes = distinct_modes(model)
    rates = modes.rates
    shapes = model.C @ eigenvectors_of(model.system)[:, modes.places]
    weights, has_phase = _weights(model, modes, state)
    peaks = shapes[abs(shapes).argmax(axis=0), np.arange(len(rates))]
    waves = peaks * weights * (1 + modes.paired)
    errors = np.full((len(rates), 2), np.nan)
    if np.isrealobj(model.fitted.step_map) and has_phase:
        waves = np.where(modes.paired, waves, waves.real + 0j)
    if (known := model.evidence.mode_errors) is not None:
        distances = abs(rates[:, None] - known[:, :2] @ [1, 1j])
        errors = known[distances.argmin(axis=1), 2:] * (rates != 0)[:, None]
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
        }


def _note(model: Trained, state: Array | None) -> str:
    notes = []
    if model.evidence.mode_errors is None:
        notes.append(
            'No errors: noise biases a one-step fit. Use StableLSI(horizon="full").'
            if model.fitted.solution.report.horizon == 1 and not model.has_history
            else "No errors: they need a small model that leaves only white sensor "
            "noise over its training runs. "
            'Use StableLSI(horizon="full") or, if noise drives the system, '
            "model.calibrate(x, u=u) on a History model."
        )
    if state is None and model.evidence.states is None:
        notes.append("No amplitudes: pass x_past.")
    return " ".join(notes)


@cache
def _noted_table() -> Any:
    pandas = optional_module("pandas")

    class NotedTable(pandas.DataFrame):  # type: ignore[name-defined]
        """Shows its note. Its copies and pickles are plain DataFrames."""

        def __repr__(self) -> str:
            return f"{super().__repr__()}\n{self.attrs.get('note', '')}"

        def _repr_html_(self) -> str | None:
            html = super()._repr_html_()
            note = escape(self.attrs.get("note", ""))
            return html and f"{html}<p>{note}</p>"

        def __reduce_ex__(self, protocol: Any) -> Any:
            return pandas.DataFrame.copy, (self.copy(),)

    return NotedTable


def mode_table(model: Trained, state: Array | None) -> Any:
    """Largest amplitude first."""
    columns, note = mode_columns(model, state), _note(model, state)
    order = np.argsort(-columns["amplitude"], kind="stable")
    kind = _noted_table() if note else optional_module("pandas").DataFrame
    table = kind({name: column[order] for name, column in columns.items()})
    table.attrs.update({"note": note} if note else {})
    return table
