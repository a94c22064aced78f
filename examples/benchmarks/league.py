"""Forecasts of ``StableKoopman(History())``, with no setting for any data set.

Run ``python examples/benchmarks/league.py`` with PYKOOPMAN_STABLE_DATA set, or name
some of its tables: league, older, plants.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import cases
import numpy as np
from league_peers import validated_arx, validated_n4sid
from league_sets import Forecaster, LeagueSet, catalogue
from markdown_table import header, row
from plants import plant_logs, simulation_error
from seeds import over_seeds

from pykoopman_stable import History, StableKoopman


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.log(values).mean()))


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*arguments), time.perf_counter() - start


def fit(data: LeagueSet) -> StableKoopman:
    return StableKoopman(History()).fit(data.x, u=data.u if data.u.size else None)


def forecaster(model: StableKoopman) -> Forecaster:
    return lambda past, u, steps: (
        model.forecast(past, u if u.size else None, steps).values
    )


def _chosen(model: StableKoopman) -> str:
    return f"{model.report_.n_past}, {model.report_.order}, {model.report_.horizon}"


def league_table() -> None:
    """Each peer's error is the lower of the one rebuilt here and the stored one."""
    header(
        "set",
        "ours",
        "ARX",
        "N4SID",
        "ours / ARX",
        "past, order, horizon",
        "seconds",
        "N4SID, seconds",
    )
    figures = []
    for name, info in catalogue().items():
        data = LeagueSet.named(name)
        model, seconds = timed(fit, data)
        assert model.system_.verify()
        plain, error = data.standardised(), data.error(forecaster(model))
        peer, peer_seconds = timed(validated_n4sid, plain)
        arx = min(plain.error(validated_arx(plain)), info["errors"]["arx"])
        n4sid = min(plain.error(peer), info["errors"]["n4sid"])
        row(name, error, arx, n4sid, error / arx, _chosen(model), seconds, peer_seconds)
        figures.append((error / arx, error / n4sid, seconds / peer_seconds))
    print()
    header("Ours, over", "Geometric mean", "Worst set")
    names = "ARX", "N4SID", "N4SID's time"
    for name, ratios in zip(names, np.transpose(figures), strict=True):
        row(name, geometric_mean(ratios), float(ratios.max()))


def older_table() -> None:
    header("case", "ours", "EDMDc", "ours / EDMDc", "past, order, horizon", "seconds")
    ratios = []
    for name in list(cases.FORECAST_CASES)[:-1]:
        case = cases.forecast_case(name)
        model, seconds = timed(StableKoopman(History()).fit, case.x, None, case.u)
        error, baseline = case.forecast_error(model), case.least_squares_error()
        ratios.append(error / baseline)
        row(name, error, baseline, ratios[-1], _chosen(model), seconds)
    print(f"\nGeometric mean {geometric_mean(ratios):.3f}, worst {max(ratios):.2f}")


def plant_error(seed: int, missing: float) -> float:
    training, test = plant_logs(seed)
    x = training.x.copy()
    x[np.random.default_rng(seed).random(len(x)) < missing] = np.nan
    return simulation_error(StableKoopman(History()).fit(x, u=training.u), test)


def plants_table() -> None:
    header("rows missing", "median error", "plants under 10%", "worst")
    for missing in (0, 0.05, 0.1, 0.25):
        errors = np.array(over_seeds(plant_error, 100, missing))
        good = int((errors < 0.1).sum())
        row(f"{missing:.0%}", float(np.median(errors)), good, float(errors.max()))


TABLES = {"league": league_table, "older": older_table, "plants": plants_table}

if __name__ == "__main__":
    if cases.folder() is None and sys.argv[1:] != ["plants"]:
        sys.exit(f"Set {cases.VARIABLE} to the folder that docs/data.md describes.")
    warnings.simplefilter("ignore")
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
