"""The summary stands for the data, whichever route computed it."""

import numpy as np
import pytest
from truth import known_system

from pykoopman_stable import StableLSI
from pykoopman_stable.reading.shapes import make_record
from pykoopman_stable.slsi.compression.summarize import summarize


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n_rows", [5, 100, 9000])
@pytest.mark.parametrize("n_inputs", [0, 2])
def test_the_factor_has_the_gram_matrix_of_the_pairs(dtype, n_rows, n_inputs):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_rows, 4)) @ known_system(4, dtype=dtype)[0]
    u = rng.normal(size=(n_rows, n_inputs))
    record = make_record(x, None, u if n_inputs else None, 1, None, None)
    factor, rows = summarize(record, False).factor, np.hstack([u[:-1], x[:-1], x[1:]])
    np.testing.assert_allclose(factor.conj().T @ factor, rows.conj().T @ rows, 0, 1e-8)


@pytest.mark.parametrize("condition", [1.0, 1e3, 1e6])
def test_a_long_record_loses_no_accuracy_to_its_conditioning(condition):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    x = rng.normal(size=(20_000, 6)) * np.geomspace(1, 1 / condition, 6) @ rotation
    K = 0.5 * np.eye(6) + 0.05 * rng.normal(size=(6, 6))
    model = StableLSI().fit(x, x @ K.T)
    np.testing.assert_allclose(model.state_matrix_, K, atol=1e-8)
    assert model.report_.unconstrained_loss < 1e-18


def test_a_nan_deep_in_a_long_record_is_located():
    x = np.random.default_rng(0).normal(size=(600_000, 4))
    x[555_555, 2] = np.nan
    with pytest.raises(ValueError, match="NaN at row 555555, column 2"):
        StableLSI().fit(x)


def test_an_order_past_the_limit_is_refused_unread():
    x = np.broadcast_to(np.nan, (10**6, 10**5))
    with pytest.raises(ValueError, match=r"limit is 2000.*svd_rank.*POD"):
        StableLSI().fit(x)
