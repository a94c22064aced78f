"""Write and pickle every kind of object of release 0.3, as ``python FILE FOLDER``.

As with ``make.py``, the sets beside this file are never written again.
"""

import json
import pickle
import sys
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pykoopman as pk
from pykoopman.observables import TimeDelay
from scipy.signal import lfilter

from pykoopman_stable import (
    LSI,
    POD,
    History,
    Kernel,
    ParametricKoopman,
    StableKoopman,
    StableLSI,
    save,
)

NAMES = [
    "kernel_of_pod",
    "relifted_delays",
    "kernel_of_history",
    "short_pasts",
    "dated_log",
    "host_history",
    "chunks",
    "energy",
    "parametric",
    "baseline",
]


def outputs(model, x, u):
    """What each call gives on the rows ``x`` (n, 2) and inputs ``u`` (n + 5, 1)."""
    x, u = np.array(x), np.array(u)
    model = model.at(1.4) if isinstance(model, ParametricKoopman) else model
    u = u if model.n_control_features_ else None
    own = None if u is None else u[: len(x)]
    if not isinstance(model, StableKoopman):
        return np.ravel(model.predict(x) if u is None else model.predict(x, own))
    parts = [model.predict(x, own), model.score(x, u=own), model.C, model.x_offset_]
    for past in (x[:3], x[:9], x):
        forecast = model.forecast(past, u, 5)
        parts += [forecast.values, forecast.extrapolated]
        parts += [] if forecast.extrapolated.all() else forecast.interval(0.8)
    if model.fit_intercept is True:
        parts.append(deepcopy(model).partial_fit(x, u=own).A)
    return np.concatenate([np.ravel(part) for part in parts])


def fitted_models():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(240, 1)), 0.02 * rng.normal(size=(240, 2))

    def response(*poles):
        return np.hstack([lfilter([0, 0.3], [1, -p], u, axis=0) for p in poles])

    linear, x = response(0.8, 0.5) + noise, np.tanh(response(0.8, 0.5)) + noise
    t = np.arange(240)[:, None]
    ring_downs = [
        np.cos([0.1, 0.9] * t + rng.uniform(0, 7, 2))
        * np.exp([-0.004, -0.1] * t)
        @ [[1, 0.5], [2, -1]]
        + 0.01 * rng.normal(size=(240, 2))
        for _ in range(4)
    ]
    dates = pd.date_range("2024-01-01", periods=240, freq="h")
    log = pd.DataFrame(linear + 20, dates, ["level", "flow"])
    log.iloc[[30, 31, 100], 0] = np.nan
    quick = StableLSI(max_iter=3)
    driven = {
        "kernel_of_pod": StableKoopman(Kernel(POD(2), 5), relift=True),
        "relifted_delays": StableKoopman(TimeDelay(1, 1), quick, relift=True),
        "kernel_of_history": StableKoopman(
            Kernel(History(2, 2), 2, 1.5), deepcopy(quick), relift=True
        ),
        "energy": StableKoopman(None, StableLSI(energy=[1, 2])),
        "baseline": LSI(),
    }
    models = {name: model.fit(x, u=u) for name, model in driven.items()}
    models["short_pasts"] = StableKoopman(History(order=4)).fit(ring_downs)
    models["dated_log"] = StableKoopman(History(4, 2)).fit(log, u=u)
    models["host_history"] = pk.Koopman(History(2, 3), StableLSI()).fit(ring_downs[0])
    models["chunks"] = StableKoopman(fit_intercept=True).partial_fit(linear + 3, u=u)
    models["parametric"] = ParametricKoopman(degree=1).fit(
        [response(pole, 0.5) + noise for pole in (0.6, 0.7, 0.8)], [1, 2, 3], [u] * 3
    )
    return models, x[:40], u[:45]


def main(folder):
    models, x, u = fitted_models()
    folder.mkdir(parents=True)
    for name in NAMES:
        save(models[name], folder / f"{name}.zip")
    forecast = models["kernel_of_pod"].forecast(x, u)
    unfitted = StableKoopman(Kernel())
    (folder / "models.pickle").write_bytes(pickle.dumps([models, forecast, unfitted]))
    expected = {
        "x": x.tolist(),
        "u": u.tolist(),
        "outputs": {name: outputs(models[name], x, u).tolist() for name in NAMES},
        "interval": np.array(forecast.interval()).tolist(),
    }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
