"""``load`` refuses damaged and tampered files with a ``ValueError``."""

import io
import json
import pickle
import struct
import tracemalloc
import zipfile
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest

from pykoopman_stable import load
from pykoopman_stable.persistence import archive

SAVED = Path(__file__).parents[1] / "saved" / "v1-modern"
A_NPY = "model/regressor/system/A.npy"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


def members_of(name="stable"):
    with zipfile.ZipFile(SAVED / f"{name}.zip") as file:
        return {member: file.read(member) for member in file.namelist()}


def write(path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, data in members.items():
            file.writestr(name, data)
    return path


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def forged(path, name, keys, change):
    """A file with one entry changed, under a checksum that matches."""
    tree = archive.unpack(members_of(name))
    parent = reduce(getitem, keys[:-1], tree)
    parent[keys[-1]] = change(parent.get(keys[-1])) if callable(change) else change
    return write(path, archive.pack(tree))


def assert_refused(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message) as caught:
            load(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert str(path) in str(caught.value) and peak < 5e6


def test_truncated_files(path):
    data = (SAVED / "stable.zip").read_bytes()
    for length in [*range(0, len(data), 211), len(data) - 1]:
        path.write_bytes(data[:length])
        assert_refused(path, "truncated")


def test_a_flipped_byte_is_refused_or_harmless(path):
    data, refused = (SAVED / "stable.zip").read_bytes(), 0
    places = [*range(0, len(data), 41), *range(len(data) - 160, len(data))]
    for place in places:
        path.write_bytes(data[:place] + bytes([data[place] ^ 255]) + data[place + 1 :])
        try:
            load(path)
        except ValueError:
            refused += 1
        else:
            assert archive.read(path) == members_of()
    assert refused > len(places) / 2


def test_other_kinds_of_file(path):
    path.write_bytes(pickle.dumps([1]))
    assert_refused(path, "not a saved model")
    assert_refused(write(path, {"a.npy": npy(np.ones(2))}), "not a model saved by")
    assert_refused(write(path, {"manifest.json": b"{"}), "not valid JSON")
    assert_refused(write(path, {"manifest.json": b"[" * 10**5}), "recursion|JSON")
    assert_refused(write(path, members_of(), zipfile.ZIP_DEFLATED), "compressed")


@pytest.mark.parametrize(
    ("version", "message"),
    [(5, "newer.*Upgrade"), (0, "not valid"), ("1", "not valid")],
)
def test_other_versions(path, version, message):
    members = members_of()
    manifest = {**json.loads(members["manifest.json"]), "version": version}
    members["manifest.json"] = json.dumps(manifest).encode()
    assert_refused(write(path, members), message)


def test_a_replaced_or_missing_member(path):
    members = members_of()
    members["model/regressor/system/B.npy"] = npy(np.ones((2, 1)))
    assert_refused(write(path, members), "altered")
    del members[A_NPY]
    assert_refused(write(path, members), "A.npy is missing")


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickled_array_is_never_run(path):
    mark = path.with_name("mark")
    members = {**members_of(), A_NPY: npy(np.array([Touch(mark)]))}
    assert_refused(write(path, members), "object")
    assert not mark.exists()


@pytest.mark.parametrize("shape", [(10**9, 10**9), (-2, -2), (0, 10**15), (3, 3)])
def test_absurd_array_headers(path, shape):
    buffer, header = io.BytesIO(), {"descr": "<f8", "fortran_order": False}
    np.lib.format.write_array_header_1_0(buffer, {**header, "shape": shape})
    data = buffer.getvalue() + bytes(32 if shape[0] else 0)
    assert_refused(write(path, {**members_of(), A_NPY: data}), "declares the shape")


def test_an_absurd_size_in_the_zip_directory(path):
    data = bytearray((SAVED / "stable.zip").read_bytes())
    struct.pack_into("<II", data, data.rfind(b"PK\1\2") + 20, 2**31, 2**31)
    path.write_bytes(data)
    assert_refused(path, "declares")


PARTS = ("observables", "observables", "parts")


@pytest.mark.parametrize(
    ("keys", "change", "message"),
    [
        (("regressor", "system", "A"), lambda A: -A, "certificate"),
        (("regressor", "system", "A"), lambda A: A * np.nan, "finite"),
        (("regressor", "system", "basis"), lambda T: 0 * T, "certificate"),
        (
            ("regressor", "system", "basis"),
            np.diag(10.0 ** np.arange(6)),
            "certificate",
        ),
        (("regressor", "system", "decay_rate"), 1e3, "certificate"),
        (("regressor", "system", "decay_rate"), -1.0, "decay_rate"),
        (("regressor", "system", "dt"), 0, "dt"),
        (("regressor", "system", "dt"), 1e308, "overflows"),
        (("regressor", "system", "B"), np.ones((6, 2001)), "inputs"),
        (("regressor", "ur"), lambda ur: 2 * ur, "orthonormal"),
        (("regressor", "kind"), "os.system", "one of"),
        (("regressor", "options", "fit"), 1, "does not take"),
        (("regressor", "options", "horizon"), -1, "horizon"),
        (("regressor", "partial_fit", "factor"), np.ones((2, 2)), "factor"),
        (("labels", "states"), ["p"], "list of 3"),
        (("observables", "modes"), np.zeros((0, 10**9)), "modes"),
        ((*PARTS, 0, "degree"), 10**15, "degree"),
        ((*PARTS, 0, "degree"), 1000, "sizes"),
        ((*PARTS, 1, "n_delays"), 10**15, "sizes"),
    ],
)
def test_forged_entries(path, keys, change, message):
    assert_refused(forged(path, "dictionary", keys, change), message)


def test_an_absurd_pysindy_library(path):
    pytest.importorskip("pysindy")
    for keys, size in (((1, "degree"), 1000), ((2, "n_frequencies"), 10**15)):
        keys = ("observables", "libraries", *keys)
        assert_refused(forged(path, "sindy", keys, size), "sizes")


def entries(tree, keys=()):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(tree, dict):
            yield (*keys, key)
        if isinstance(value, dict) or key == "parts":
            yield from entries(value, (*keys, key))


@pytest.mark.parametrize(
    "value", [None, "?", 10**400, [], np.zeros((0, 0))], ids=list("nsila")
)
def test_no_entry_of_the_wrong_type_escapes_as_another_error(path, value):
    places, refused = list(entries(archive.unpack(members_of("dictionary")))), 0
    for keys in places:
        try:
            model = load(forged(path, "dictionary", keys, value))
        except ValueError:
            refused += 1
        else:
            assert model.system_.verify()
    assert refused > len(places) / 2
