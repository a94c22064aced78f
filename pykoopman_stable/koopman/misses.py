"""The errors of a model's forecasts from many origins, at leads of every size."""

import numpy as np

from ..backend.selection.validation import Probe
from ..data.runs import Record, Run, Stretch
from ..model.system import advance, respond
from ..regression.scoring import checked_run
from .bands import Misses
from .trained import Trained

_MOST_ORIGINS = 1024
# Wide fields and high orders get fewer origins, to keep within this many numbers.
_BUDGET = 2**18


def _misses(model: Trained, run: Run, n_origins: int) -> Misses:
    """Of the rows after the run's first state."""
    system, later = model.system, run.rows(model.lag, len(run))
    probe = Probe(Stretch(0, 1, len(later)), n_origins)
    states, rows = model.states(run.x, run.u), probe.rows + 1
    # Each forecast is one simulation of the whole run, plus a free response.
    inputs = later.u - model.u_offset
    identity = np.eye(states.shape[1])
    simulated = respond(system, states[0], later.t, inputs, identity)
    away = (states - simulated)[probe.origins]
    still = 0 * inputs[probe.origins]
    errors = []
    for ends, exist in zip(rows.T, probe.exists.T, strict=True):
        elapsed = (later.t[ends] - later.t[probe.origins]).astype(float)
        if np.allclose(elapsed[exist], elapsed[0], 1e-9, 0):
            elapsed[:] = elapsed[0]
        forecast = simulated[ends] + advance(system, away, elapsed, still)
        errors.append(model.outputs(forecast, later.u[ends]) - later.x[ends])
    return Misses(np.stack(errors, axis=1), probe.leads, probe.exists)


def misses_of(
    model: Trained, record: Record, stretches: list[Stretch], share: float = 1.0
) -> list[Misses]:
    """On stretches that follow a whole past, with a ``share`` of the origins."""
    total = sum(stop - start for _, start, stop in stretches)
    n_origins = share * np.clip(_BUDGET // max(model.sizes), 24, _MOST_ORIGINS)
    found = []
    for index, start, stop in stretches:
        run = record.runs[index].rows(start - model.lag - 1, stop)
        run = checked_run(run, record, *model.sizes[:2])
        found.append(_misses(model, run, 1 + int(n_origins * (stop - start) / total)))
    return found
