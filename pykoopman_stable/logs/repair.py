"""Turn a raw log into whole rows: set faulty cells aside, and fill the missing ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..core.arrays import Array, split_complex
from ..core.messages import format_names
from ..core.runs import Record, Run
from ..core.saving.declarations import saved_part
from ..core.schema import Schema
from .autoregression import Autoregression
from .filling import noise_for, restarts, with_held_inputs
from .sensors import Fault, Sensors

_WORDS = {
    Fault.WILD: "has markers or spikes",
    Fault.FROZEN: "is frozen",
    Fault.HELD: "is forward-filled",
    Fault.CLIPPED: "is clipped",
}
_MOST_NAMED = 6


def joined(x: Array, u: Array | None) -> Array:
    """Real columns of the outputs, and then of the inputs."""
    x = np.where(np.isnan(x), np.nan * (1 + 1j), x) if np.iscomplexobj(x) else x
    return split_complex(x) if u is None else np.hstack([split_complex(x), u])


def parted(rows: Array, like: Array) -> tuple[Array, Array]:
    """Undo ``joined`` along the last axis, for outputs ``like`` these."""
    n = like.shape[1]
    if np.iscomplexobj(like):
        return rows[..., :n] + 1j * rows[..., n : 2 * n], rows[..., 2 * n :]
    return rows[..., :n], rows[..., n:]


def n_real_columns(x: Array) -> int:
    return int(x.shape[1] * (1 + np.iscomplexobj(x)))


def with_rows(run: Run, rows: Array) -> Run:
    """The run with ``joined`` rows in place of its own."""
    x, u = parted(rows, run.x)
    return replace(run, x=x, u=None if run.u is None else u)


def _spans(rows: Array, places: Array) -> str:
    """Name rows, joining those whose ``places`` among the readings follow on."""
    cuts = [0, *(np.flatnonzero(np.diff(places) > 1) + 1), len(rows)]
    spans = (sorted({rows[a], rows[b - 1]}) for a, b in pairwise(cuts))
    shown = format_names([" to ".join(map(str, span)) for span in spans], 4)
    return f"row{'s' * (len(rows) > 1)} {shown}"


def _described(faults: Array, run: Run, schema: Schema, name: str) -> Iterator[str]:
    places = (~np.isnan(joined(run.x, run.u))).cumsum(axis=0)
    for column in np.flatnonzero(faults.any(axis=0)):
        index = column - n_real_columns(run.x)
        argument, index = (
            ("u", index) if index >= 0 else (name, column % run.x.shape[1])
        )
        place = f"{schema.column_name(argument, index)} of {argument}{run.label}"
        for fault, words in _WORDS.items():
            if len(rows := np.flatnonzero(faults[:, column] == fault)):
                spans = _spans(run.first_row + rows, places[rows, column])
                yield f"{place} {words} at {spans}"


def screened(
    sensors: Sensors, runs: list[Run], schema: Schema, name: str = "x"
) -> tuple[list[Run], str]:
    """Blank the faulty cells of the runs. A text names them, if there are any."""
    found, texts = [], dict[str, None]()
    for run in runs:
        rows = joined(run.x, run.u)
        faults = sensors.faults(rows, n_real_columns(run.x))
        texts |= dict.fromkeys(_described(faults, run, schema, name))
        is_sound = not faults.any()
        found.append(
            run if is_sound else with_rows(run, np.where(faults, np.nan, rows))
        )
    more = [f"and {len(texts) - _MOST_NAMED} more"] * (len(texts) > _MOST_NAMED)
    text = "; ".join([*texts][:_MOST_NAMED] + more)
    return found, text and f"Some cells are no readings, and count as missing: {text}."


def cut_at_restarts(record: Record, model: Autoregression) -> Record:
    """Cut the runs at each blank stretch across which the outputs do not go on."""
    rows = [joined(run.x, run.u) for run in record.runs]
    blanks = restarts(rows, model, n_real_columns(record.runs[0].x))
    return record.with_runs(
        run.rows(start, stop)
        for run, spans in zip(record.runs, blanks, strict=True)
        for start, stop in np.reshape([0, *spans.ravel(), len(run)], (-1, 2))
    )


def filled(record: Record, model: Autoregression) -> Record:
    """Fill the holes of runs on a grid with one seeded draw, and mark what was read.

    With a draw, the runs vary as whole ones would. Their mean would be too smooth, and
    would carry later readings back into the pasts of forecasts.
    """
    runs = []
    for index, run in enumerate(record.runs):
        rows = with_held_inputs(joined(run.x, run.u), n_real_columns(run.x))
        whole = model.filled(rows, noise_for(rows, index))[0]
        runs.append(replace(with_rows(run, whole), observed=~np.isnan(run.x)))
    return record.with_runs(runs)


@saved_part("Repair")
@dataclass(frozen=True)
class Repair:
    """What a model has learned of its log, to repair later data in the same way."""

    sensors: Sensors
    autoregression: Autoregression

    def whole(self, record: Record) -> Record:
        """Screen and fill runs that are on the grid."""
        runs = screened(self.sensors, [*record.runs], record.schema)[0]
        record = cut_at_restarts(record.with_runs(runs), self.autoregression)
        return filled(record, self.autoregression)
