"""Write and pickle what format version 4 added, as ``python make_v4.py FOLDER``.

As with ``make.py``, the sets beside this file are never written again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
from pykoopman.observables import RandomFourierFeatures
from scipy.integrate import odeint

from pykoopman_stable import POD, Kernel, StableKoopman, StableLSI, save

NAMES = ["flow", "flow_of_dictionary", "flow_with_invariant"]


def outputs(model, x, u):
    """Forecasts at uneven times from inside and outside the region, and the law."""
    x, u, t, parts = np.array(x), np.array(u), np.array([0, 0.05, 0.4, 1.7]), []
    for start in (x[:1], 30 * x[-1:]):
        forecast = model.forecast(start, u[:4], t=t)
        parts += [forecast.values, forecast.interval(0.8)]
    table = model.equations().to_pandas()
    parts.append(table[["coefficient", "error"]].fillna(0))
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def fitted_models():
    def exchange(x, _, level):
        flux = np.sin(2 * x[0]) - x[1] + level
        return -flux, flux

    rng = np.random.default_rng(0)
    u, x = rng.uniform(-1, 1, (40, 1)).repeat(5, axis=0), [np.array([0.0, 1.0])]
    for level in u[:-1, 0]:
        x.append(odeint(exchange, x[-1], [0, 0.2], (level,))[1])
    x = x + rng.normal(0, 0.002, (200, 2))
    waves = RandomFourierFeatures(True, 0.5, 4, 0)
    models = {
        "flow": StableKoopman(Kernel(n_features=4)),
        "flow_of_dictionary": StableKoopman(POD(2, observables=waves)),
        "flow_with_invariant": StableKoopman(
            Kernel(n_features=4), StableLSI(invariants=[1, 1])
        ),
    }
    for model in models.values():
        model.set_params(relift="flow").fit(x, u=u, dt=0.2)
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
