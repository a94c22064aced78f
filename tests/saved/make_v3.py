"""Write and pickle what format version 3 added, as ``python make_v3.py FOLDER``.

As with ``make.py``, the sets beside this file are never written again.
"""

import json
import pickle
import sys
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from pykoopman_stable import History, Kernel, Polynomial, StableKoopman, StableLSI, save

NAMES = ["kernel", "relift", "ridge", "feedback", "ragged", "drift", "forgetting"]


def outputs(model, x, u):
    """Forecasts from a short and a long past, and from one with faults."""
    x, u, parts = np.array(x), np.array(u), []
    faulty = np.r_[x[:-3], [[np.nan], [-9999]], x[-1:]]
    for past in (x[:1], x, faulty):
        forecast = model.forecast(past, u, 5)
        parts += [forecast.values]
        parts += [] if forecast.extrapolated.all() else forecast.interval(0.8)
    if type(model.observables).__name__ == "Identity":
        parts.append(deepcopy(model).partial_fit(x, u=u[: len(x)], forgetting=0.9).A)
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def fitted_models():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(300, 1)), 0.02 * rng.normal(size=(300, 1))
    linear = lfilter([0, 0.3], [1, -0.8], u, axis=0)
    x = np.tanh(linear) + noise
    waves = np.cos(0.6 * np.arange(150)[:, None]) * 0.97 ** np.arange(150)[:, None]
    panel = [s * (waves + 0.05 * rng.normal(size=(150, 1))) for s in (1, 3, -10)]
    panel[0][[20, 21, 90]] = np.nan
    quick = {"max_iter": 3}
    models = {
        "kernel": StableKoopman(Kernel(n_features=5), StableLSI(**quick), relift=True),
        "relift": StableKoopman(Polynomial(3), StableLSI(**quick), relift=True),
        "ridge": StableKoopman(Polynomial(5), StableLSI(alpha="auto")),
        "feedback": StableKoopman(
            Kernel(History(2, 1, feedthrough=False), 3), StableLSI(**quick), relift=True
        ),
    }
    models = {name: model.fit(x, u=u) for name, model in models.items()}
    models["ragged"] = StableKoopman(History(order=2)).fit(panel, u=[u[:150]] * 3)
    drifting = linear + noise + np.linspace(0, 5, 300)[:, None]
    models["drift"] = StableKoopman(History(8)).fit(drifting, u=u)
    models["forgetting"] = StableKoopman().partial_fit(x, u=u, forgetting=0.95)
    return models, x[:30], u[:35]


def main(folder):
    models, x, u = fitted_models()
    folder.mkdir(parents=True)
    for name in NAMES:
        save(models[name], folder / f"{name}.zip")
    (folder / "models.pickle").write_bytes(pickle.dumps(models))
    found = {name: outputs(models[name], x, u) for name in NAMES}
    expected = {"x": x.tolist(), "u": u.tolist(), "outputs": found}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
