"""Write what format version 2 added, with forecasts, as ``python make_v2.py FOLDER``.

As with ``make.py``, the sets beside this file are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from pykoopman_stable import (
    POD,
    History,
    ParametricKoopman,
    StableKoopman,
    StableLSI,
    save,
)

NAMES = [
    "history",
    "intercept",
    "flip",
    "field",
    "invariants",
    "lossless",
    "parametric",
]


def outputs(model, x, u):
    """All that a model tells, as one list of numbers."""
    model = model.at(1.3) if isinstance(model, ParametricKoopman) else model
    forecast = model.forecast(x, u)
    parts = [
        forecast.values,
        model.mode_table().drop(columns=["eigenvalue", "residual"], errors="ignore"),
    ]
    parts += [] if forecast.extrapolated.all() else forecast.interval(0.8)
    flat = np.concatenate([np.ravel(part) for part in parts])
    return np.nan_to_num(flat, nan=-1, posinf=-2).tolist()


def fitted_models():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(90, 1)), 0.02 * rng.normal(size=(90, 4))

    def response(*poles):
        return np.hstack([lfilter([0, 1], [1, -p], u, axis=0) for p in poles]) + noise

    x, dates = (
        response(0.9, 0.7, 0.5, 0.3),
        pd.date_range("2024-01-01", periods=90, freq="s"),
    )
    table = pd.DataFrame(x + 7 + u, dates, ["p", "q", "r", "θ"])
    field = xr.DataArray(
        (x * [1, 1, 1, np.nan]).reshape(-1, 2, 2), dims=("time", "y", "x")
    )
    physics = {"energy": np.arange(1, 5), "lossless": True}
    models = {
        "history": StableKoopman(History(2, 3, observables=POD(3))).fit(table, u=u),
        "intercept": StableKoopman(
            None, StableLSI(horizon="full"), fit_intercept=True
        ).fit(x + 7, u=u),
        "flip": StableKoopman().fit(response(-0.8, 0.7, 0.5, 0.3), u=u),
        "field": StableKoopman().fit(field, u=u).calibrate(field, u),
        "invariants": StableKoopman(POD(3), StableLSI(invariants=np.ones(4))).fit(
            x, u=u
        ),
        "lossless": StableKoopman(None, StableLSI(**physics)).fit(x, u=u),
        "parametric": ParametricKoopman(None, StableLSI(invariants=np.eye(1, 4))).fit(
            [response(1, pole, 0.5, 0.3) for pole in (0.6, 0.7, 0.8)],
            [1, 2, 3],
            [u] * 3,
        ),
    }
    return models, x[:6], u[:10]


def main(folder):
    models, x, u = fitted_models()
    folder.mkdir(parents=True)
    for name in NAMES:
        save(models[name], folder / f"{name}.zip")
    found = {name: outputs(models[name], x, u) for name in NAMES}
    expected = {"x": x.tolist(), "u": u.tolist(), "outputs": found}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
