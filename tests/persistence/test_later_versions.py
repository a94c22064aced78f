"""What versions 2 to 4 added: files keep their meaning, and damage is named."""

import json
import pickle
from copy import deepcopy
from functools import cache, reduce
from operator import getitem
from pathlib import Path

import make_v2
import make_v3
import make_v4
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pykoopman_stable import load, save
from pykoopman_stable.persistence import archive

SAVED = Path(__file__).parents[1] / "saved"


MAKERS = {name: maker for maker in (make_v2, make_v3, make_v4) for name in maker.NAMES}


def folder_of(name, stack="modern"):
    return SAVED / f"{MAKERS[name].__name__[-2:]}-{stack}"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("stack", ["pinned", "modern"])
@pytest.mark.parametrize("name", MAKERS)
def test_files_from_either_stack_tell_the_same(stack, name, tmp_path):
    folder = folder_of(name, stack)
    expected = json.loads((folder / "expected.json").read_text())
    save(model := load(folder / f"{name}.zip"), tmp_path / "again")
    for copy in (model, load(tmp_path / "again"), pickle.loads(pickle.dumps(model))):
        found = MAKERS[name].outputs(copy, expected["x"], expected["u"])
        assert_allclose(found, expected["outputs"][name], rtol=1e-4, atol=1e-8)


def test_a_released_file_forecasts_and_can_be_calibrated():
    model = load(SAVED / "v1-modern" / "identity.zip")
    x, u = np.hsplit(np.random.default_rng(0).normal(size=(60, 4)), [3])
    assert_allclose(model.forecast(x[:1], u[:9]).values, model.simulate(x[0], u, 8))
    assert "pass x_past" in model.mode_table().attrs["note"]
    lower, upper = model.calibrate(x, u, refit=False).forecast(x[:1], u).interval()
    assert ((lower < x[1:]) & (x[1:] < upper)).mean() > 0.85


@cache
def tree_of(name):
    return archive.unpack(archive.read(folder_of(name) / f"{name}.zip"))


def forged(path, name, entry, change):
    """With one entry changed, under a checksum that matches."""
    tree = deepcopy(tree_of(name))
    *keys, last = entry.split(".")
    parent = reduce(getitem, keys, tree)
    parent[last] = change(parent[last]) if callable(change) else change
    archive.write(path, archive.pack(tree))
    return path


@pytest.mark.parametrize(
    ("name", "entry", "change", "message"),
    [
        ("history", "observables.entry", lambda a: a[:, 1:], "observables.entry"),
        ("history", "observables.past_covariance", None, "past_covariance"),
        ("history", "observables.scale", lambda a: -a, "scale must be positive"),
        ("history", "operating_point", None, "History reads 1 input"),
        (
            "history",
            "evidence.bands.leads",
            lambda a: a[::-1],
            "leads must be increasing",
        ),
        ("history", "evidence.bands.quantiles", lambda a: a[1:], "quantiles"),
        ("intercept", "operating_point.lifted", lambda a: a * np.nan, "lifted"),
        ("intercept", "evidence.mode_errors", lambda a: a[:0], "mode_errors"),
        ("flip", "regressor.system.n_flips", 9, "n_flips"),
        ("field", "labels.present", np.ones(4, bool), "present"),
        ("invariants", "regressor.system.n_conserved", 2, "certificate does not hold"),
        (
            "lossless",
            "regressor.system.energy",
            lambda Q: 2 * Q,
            "certificate does not",
        ),
        ("lossless", "regressor.system.A", lambda A: A - np.eye(4), "certificate does"),
        ("parametric", "family.coefficients", lambda a: a[:, 1:], "coefficients"),
        ("parametric", "family.powers", [[0], [10**9]], "powers"),
        ("parametric", "family.frame.order", [0, 0, 1, 2], "a permutation"),
        ("parametric", "family.frame.lower", lambda a: 0 * a, "invertible"),
        ("parametric", "ur", lambda a: 2 * a, "orthonormal"),
        ("ragged", "repair.autoregression.taps", lambda a: a[1:], "taps"),
        ("ragged", "repair.sensors.clips", lambda a: a[1:], "clips"),
        ("ragged", "shorter", lambda parts: [{**parts[0], "length": 0}], "length"),
        ("ragged", "evidence.bands.panel.power", lambda a: a + 5, "power"),
        ("kernel", "relifting.region.radius", -1.0, "radius"),
        ("kernel", "regressor.report.dynamics", "flow", "relifting"),
        ("flow", "relifting.step.exponents", lambda a: a + 1e9, "exponents"),
        ("flow", "relifting.step.max_step", 0.0, "max_step"),
        ("flow", "relifting.step.covariance_factor", lambda a: a[1:], "covariance"),
        (
            "flow",
            "relifting.step.weights",
            lambda a: np.vstack([a, 0 * a[:1]]),
            "weights",
        ),
        ("forgetting", "regressor.partial_fit.forgotten", 1e9, "forgotten"),
    ],
)
def test_a_forged_entry_is_named(name, entry, change, message, tmp_path):
    with pytest.raises(ValueError, match=f"Cannot load .*model.*{message}"):
        load(forged(tmp_path / "model", name, entry, change))


def leaves(tree, path=()):
    for key, value in tree.items():
        yield ".".join([*path, key])
        yield from leaves(value, (*path, key)) if isinstance(value, dict) else ()


@pytest.mark.parametrize(
    "name", ["history", "field", "parametric", "ragged", "feedback", "flow"]
)
def test_no_wrong_type_gives_another_kind_of_error(name, tmp_path):
    tree, refused = tree_of(name), 0
    for entry in leaves(tree):
        for wrong in (None, [-1], np.zeros((2, 0))):
            try:
                load(forged(tmp_path / "model", name, entry, wrong))
            except ValueError:
                refused += 1
    assert refused > 2 * len([*leaves(tree)])
