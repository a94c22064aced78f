"""A declared dataclass is saved and checked without any code of its own."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest

from pykoopman_stable.core.arrays import Array
from pykoopman_stable.core.saving.codec import Entry, decode, encode
from pykoopman_stable.core.saving.declarations import POSITIVE, Invalid, Key, Shape
from pykoopman_stable.persistence import archive


@dataclass(frozen=True)
class Sensor:
    gains: Annotated[Array, Shape("n_outputs")]


@dataclass(frozen=True)
class Filter:
    A: Annotated[Array, Shape("order", "order", kinds="fc")]
    C: Annotated[Array, Key("readout"), Shape("n_outputs", "order")]
    taps: Annotated[Array, Shape("2 * order + 1")]
    sensor: Sensor
    delay: int
    step: Annotated[float, POSITIVE] = 1.0

    def check_loaded(self):
        if self.delay >= len(self.taps):
            raise Invalid("delay", "less than the number of taps")


PART = Filter(
    1j * np.eye(2), np.ones((3, 2)), np.arange(5.0), Sensor(np.ones(3)), 4, 0.5
)


def load(tree, **sizes):
    return decode(Filter, Entry(tree, "model"), **sizes)


def test_a_part_survives_a_file():
    tree = encode(PART)
    assert set(tree) == {"A", "readout", "taps", "sensor", "delay", "step"}
    loaded = load(archive.unpack(archive.pack(tree)), order=2)
    for name in ("A", "C", "taps"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(PART, name))
    np.testing.assert_array_equal(loaded.sensor.gains, PART.sensor.gains)
    assert (loaded.delay, loaded.step) == (4, 0.5)


def test_an_absent_entry_takes_its_default():
    tree = encode(PART)
    del tree["step"]
    assert load(tree).step == 1.0


@pytest.mark.parametrize("key", ["A", "readout", "sensor", "delay"])
def test_a_missing_entry_is_named(key):
    tree = encode(PART)
    del tree[key]
    with pytest.raises(ValueError, match=rf"^model\.{key} must be .*, not None"):
        load(tree)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("A", np.ones(2), r"A must be a finite array of shape \(any, any\)"),
        ("A", np.ones((2, 3)), r"A must be a finite array of shape \(2, 2\)"),
        ("readout", 1j * PART.C, "readout must be .*, not an array of complex128"),
        ("A", np.full((2, 2), np.nan), "A must be a finite array"),
        ("taps", np.full(5, np.inf), "taps must be a finite array"),
        ("step", np.inf, "step must be positive and finite"),
        ("step", np.nan, "step must be positive and finite"),
        ("readout", np.ones((3, 4)), r"readout must be .* shape \(any, 2\)"),
        ("taps", np.ones(4), r"taps must be .* shape \(5,\)"),
        ("sensor", {"gains": np.ones(2)}, r"sensor\.gains must be .* shape \(3,\)"),
        ("delay", 5, "delay must be less than the number of taps, not 5"),
    ],
    ids=[
        "too few axes",
        "not square",
        "complex for real",
        "NaN in an array",
        "infinity in an array",
        "infinite number",
        "NaN number",
        "size of an earlier field",
        "derived size",
        "size in a nested part",
        "rule between fields",
    ],
)
def test_a_wrong_entry_is_named(key, value, message):
    with pytest.raises(ValueError, match=rf"^model\.{message}"):
        load(encode(PART) | {key: value})


def test_sizes_must_agree_with_the_rest_of_the_model():
    with pytest.raises(ValueError, match=r"^model\.readout must be .* \(4, 2\)"):
        load(encode(PART), n_outputs=4)
