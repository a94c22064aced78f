"""``StableKoopman(History())`` on logs with holes, short pasts and feedback.

Run ``python examples/benchmarks/logs.py``, or name some of its tables: loops, sound,
and with PYKOOPMAN_STABLE_DATA set, ragged, blanked and ringdown.
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial

import league
import log_cases
import numpy as np
from league_sets import LeagueSet, catalogue
from markdown_table import header, row
from seeds import over_seeds

from pykoopman_stable import History, StableKoopman

# The validated ARX model's error from 30 rows, which comes with the data.
RING_DOWN_ARX = 0.0552


def ragged_table() -> None:
    header("record", "cells filled", "ours", "peer", "ratio", "coverage", "seconds")
    ratios = []
    for name, info in log_cases.ragged_catalogue().items():
        data = log_cases.Ragged.named(name)
        t, x, u = data.training
        fit = partial(StableKoopman(History()).fit, u=u if u.size else None, t=t)
        model, seconds = league.timed(fit, x)
        errors, truth, inside = data.errors(model)
        error = float(np.sqrt(np.nansum(errors**2) / np.nansum(truth**2)))
        ratios.append(error / info["peer_error"])
        figures = error, info["peer_error"], ratios[-1], float(np.nanmean(inside))
        row(name, f"{model.report_.filled:.0%}", *figures, seconds)
        if name == "groundwater_sweden":
            metres = np.sqrt(np.nanmean(errors**2)) * np.nanstd(x)
    print(
        f"\nGeometric mean {league.geometric_mean(ratios):.3f}. Well: {metres:.3f} m."
    )


def blanked_table() -> None:
    header("set", "whole", "a quarter blanked", "ratio")
    ratios = []
    for name in catalogue():
        data = LeagueSet.named(name)
        whole, holed = (
            replace(data, tests=part.tests).error(league.forecaster(league.fit(part)))
            for part in (data, log_cases.blanked(data, 0.25))
        )
        ratios.append(holed / whole)
        row(name, whole, holed, ratios[-1])
    print(f"\nGeometric mean {league.geometric_mean(ratios):.3f}")


def ring_down_table() -> None:
    header("rows known", "error", "over ARX's", "coverage")
    model = StableKoopman(History()).fit(log_cases.ring_down(30)[0])
    for past in (30, 300):
        data, inside = log_cases.ring_down(past)[1], []
        for x, _, truth in data.tests:
            lower, upper = model.forecast(x, n_steps=len(truth)).interval(0.9)
            inside.append((lower < truth) & (truth < upper))
        error = data.error(league.forecaster(model))
        row(past, error, error / RING_DOWN_ARX, float(np.mean(inside)))


def step_response(model: StableKoopman, n_steps: int) -> np.ndarray:
    states = [np.zeros(len(model.A))]
    for _ in range(n_steps - 1):
        states.append(model.A @ states[-1] + model.B[:, 0])
    return (states @ model.C[0]).real + model.D[0, 0]


def loop_errors(seed: int) -> tuple[float, float, bool]:
    log = log_cases.loop_log(seed)
    model = StableKoopman(History()).fit(log.y, u=log.u)
    responses = step_response(model, log_cases.N_STEPS), log.arx_response()
    return *map(log.step_error, responses), model.report_.feedback


def loops_table() -> None:
    header("plants", "ours", "ARX", "ratio", "feedback found")
    found = np.array(over_seeds(loop_errors, 100))
    kinds = {"set-point moves": found[::2], "test signal": found[1::2], "all": found}
    for name, part in kinds.items():
        ours, arx = map(float, np.median(part[:, :2], axis=0))
        row(name, ours, arx, ours / arx, f"{part[:, 2].mean():.0%}")


def complaints(seed: int) -> list[str]:
    """The warnings of a fit to a sound log, and of a forecast from it."""
    x, u = log_cases.sound_log(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        StableKoopman(History()).fit(x, u=u).forecast(x[:-20], u)
    return [str(warning.message) for warning in caught]


def sound_table() -> None:
    header("first words of a warning", "logs of 1,000")
    found = [texts for texts in over_seeds(complaints, 1000) if texts]
    for words, count in Counter(texts[0][:30] for texts in found).most_common():
        row(words, count)
    row("any", len(found))


TABLES = {
    "ragged": ragged_table,
    "blanked": blanked_table,
    "ringdown": ring_down_table,
    "loops": loops_table,
    "sound": sound_table,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
