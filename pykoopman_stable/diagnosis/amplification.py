"""Whether weak directions of a dictionary blow up forecasts from new starts."""

from contextlib import suppress

import numpy as np

from ..core.arrays import sum_of_squares
from ..core.model import Model
from ..core.report import Finding
from ..core.runs import Record
from ..core.scaling import centre_and_scale
from ..core.storage import load

_LEAST_RUNS, _MOST_RUNS, _MOST_STEPS, _POINTS = 4, 128, 64, 512


def weak_finding(model: Model, record: Record) -> Finding | None:
    """Forecast from new points among the runs' starts.

    No truth is known there, but a sound forecast swings no wider than the data does.
    """
    runs = [run for run in record.runs if len(run) > 1 and not run.first_row]
    is_dictionary = not model.lag and model.sizes[2] > model.sizes[0]
    if not is_dictionary or record.is_stored or len(runs) < _LEAST_RUNS:
        return None
    runs = runs[:: 1 + len(runs) // _MOST_RUNS]
    centre, scale = centre_and_scale([run.x[:_MOST_STEPS] for run in runs])
    starts = np.vstack([load(run.x[:1]) for run in runs])
    # Few columns span a box that the starts fill; among many, stay between two.
    picks = np.random.default_rng(0).integers(
        len(starts), size=(2, _POINTS, len(centre))
    )
    points = np.take_along_axis(starts, picks[0], axis=0)
    if len(centre) > np.log2(len(starts)):
        points = starts[picks[:, :, 0]].mean(axis=0)
    with np.errstate(all="ignore"), suppress(ValueError):
        states = model.states(points, np.zeros((len(points), 0)))
        states, seen, squares = (
            states[np.isfinite(states).all(axis=1)],
            model.linear.C,
            0.0,
        )
        n_steps = min(max(map(len, runs)), _MOST_STEPS)
        for _ in range(n_steps):
            seen = seen @ model.fit.step_map
            squares += sum_of_squares(
                (states @ seen.T + model.linear.x_offset - centre) / scale
            )
        swing = np.sqrt(squares / (n_steps * max(len(states), 1) * len(centre)))
        # With as much noise as signal, a forecast is no better than the mean.
        if swing > np.sqrt(2):
            return "weak", (
                f"From starts between the training runs, forecasts swing {swing:.3g} "
                "times as wide as the data: the fit leans on weak directions of the "
                'dictionary. Use StableLSI(alpha="auto").'
            )
    return None
