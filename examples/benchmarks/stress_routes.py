"""Fit a stress case by its way into the package."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pykoopman as pk
from stress_cases import Case, draw
from stress_features import draw_feature
from stress_judge import faults, system_faults

from pykoopman_stable import (
    ParametricKoopman,
    Polynomial,
    StableKoopman,
    StableLSI,
    load,
    save,
)


def _in_chunks(regressor: StableLSI, data: dict[str, Any]) -> StableLSI:
    runs = {name: value for name, value in data.items() if isinstance(value, list)}
    half = len(data["x"][0]) // 2 + 1
    for index in range(len(data["x"])):
        for rows in (slice(half), slice(half, None)):
            chunk = {name: value[index][rows] for name, value in runs.items()}
            regressor.partial_fit(**chunk, dt=data["dt"], new_run=rows.start is None)
    return regressor


def _in_stock_host(regressor: StableLSI, data: dict[str, Any]) -> StableLSI:
    run = {name: value[0] for name, value in data.items() if isinstance(value, list)}
    return pk.Koopman(regressor=regressor).fit(**run, dt=data["dt"])._regressor()


def fit(case: Case) -> StableLSI:
    """The fitted regressor."""
    regressor = StableLSI(**case.options)
    with warnings.catch_warnings(record=True):
        if case.route == "chunks":
            return _in_chunks(regressor, case.data)
        if case.route == "stock host":
            return _in_stock_host(regressor, case.data)
        if case.raw is not None:
            delays = case.route == "delays"
            observables = pk.observables.TimeDelay(1, 2) if delays else Polynomial(2)
            return StableKoopman(observables, regressor).fit(**case.raw).regressor
        if case.route == "differentiator":
            regressor.set_params(differentiator=pk.differentiation.FiniteDifference())
        return regressor.fit(**case.data)


def survives_saving(model: Any) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        try:
            save(model, Path(folder, "model.zip"))
            loaded = load(Path(folder, "model.zip"))
        except ValueError:
            return False
    if isinstance(model, ParametricKoopman):
        model, loaded = (one.at(model.parameters_[0]) for one in (model, loaded))
    return np.array_equal(*(getattr(m, "regressor", m).coef_ for m in (loaded, model)))


def case_of(seed: int) -> Case:
    """Every fourth seed is a plain fit, and the others try one of the features."""
    return draw_feature(seed - seed // 4 - 1)[0] if seed % 4 else draw(seed // 4)


def judged(seed: int, max_order: int = 60) -> tuple[list[Any], list[str]]:
    """The systems that a seed gives, and their faults."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if seed % 4 == 0:
            model = fit(case := draw(seed // 4, max_order))
            lost = ["lost in saving"] * (not survives_saving(model))
            return [model.system_], faults(case, model) + lost
        case, run = draw_feature(seed - seed // 4 - 1, max_order)
        systems, found = [], []
        for model, states, own in run():
            found += own + ["lost in saving"] * (not survives_saving(model))
            if isinstance(model, StableKoopman):
                systems.append(model.system_)
                found += system_faults(case, model.regressor, states)
        return systems, found
