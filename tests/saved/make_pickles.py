"""Pickle models of every kind, as ``python make_pickles.py FOLDER``.

The sets beside this file were made by release 0.1.0, and are never written again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pykoopman as pk
import pysindy as ps

import pykoopman_stable as ours


def fitted_models():
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=(60, 1)), np.zeros((60, 3))
    for k in range(59):
        x[k + 1] = [0.9, 0.7, 0.5] * x[k] + 0.2 * (u[k] + rng.normal(size=3))
    dates = pd.date_range("2024-01-01", periods=60, freq="100ms")
    table = pd.DataFrame(x, dates, ["p", "q", "r"])
    library = ps.CustomLibrary([cube]) + ps.PolynomialLibrary(2)
    models = {
        "stable": ours.StableLSI(2, decay_rate=0.3),
        "baseline": ours.LSI(),
        "delays": ours.StableKoopman(pk.observables.TimeDelay(1, 1)),
        "pod": ours.StableKoopman(ours.POD(2, observables=ours.Polynomial(2))),
        "sindy": ours.StableKoopman(ours.SINDyObservables(library)),
    }
    for model in models.values():
        model.fit(table, u=u)
    models["stock"] = pk.Koopman(regressor=ours.StableLSI()).fit(x, u=u)
    models["optimizer"] = ours.StableOptimizer().fit(x[:-1], np.diff(x, axis=0))
    return models, x[10:15], u[10:15]


def cube(x):
    return x**3


def predictions(models, x, u):
    return {
        name: model.predict(x, *[u] * (name != "optimizer")).real.tolist()
        for name, model in models.items()
    }


if __name__ == "__main__":
    import make_pickles  # so that the pickle names this module, not __main__

    warnings.simplefilter("ignore")
    folder, (models, x, u) = Path(sys.argv[1]), make_pickles.fitted_models()
    folder.mkdir(parents=True)
    (folder / "models.pickle").write_bytes(pickle.dumps(models))
    expected = {"x": x.tolist(), "u": u.tolist(), "outputs": predictions(models, x, u)}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
