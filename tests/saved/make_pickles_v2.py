"""Pickle the models of ``make_v2.py``, as ``python make_pickles_v2.py FOLDER``.

The sets beside this file were made by release 0.2.0, and are never written again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import make_v2

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, (models, x, u) = Path(sys.argv[1]), make_v2.fitted_models()
    forecast = models["history"].forecast(x[-1:], u[5:])
    folder.mkdir(parents=True)
    (folder / "models.pickle").write_bytes(pickle.dumps((models, forecast)))
    expected = {
        "x": x.tolist(),
        "u": u.tolist(),
        "outputs": {name: make_v2.outputs(models[name], x, u) for name in models},
        "interval": [bound.tolist() for bound in forecast.interval()],
    }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
