"""Bad input gets a clear error; awkward but ordinary input fits."""

import numpy as np
import pykoopman as pk
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import NotFittedError
from truth import known_run, known_system

from pykoopman_stable import StableKoopman, StableLSI

T = np.arange(60) * 0.1
X, U = known_run(*known_system(4, 2), T)
FREE, _ = known_run(*known_system(4), T)
either = pytest.mark.parametrize("kind", [StableLSI, StableKoopman])


def changed(array, place, value):
    copy = array.copy()
    copy[place] = value
    return copy


@either
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": changed(X, (7, 2), np.inf)}, "x contains infinity at row 7, column 2"),
        ({"x": [X, changed(X, (3, 1), -np.inf)]}, r"x\[1\] .* row 3, column 1"),
        ({"u": changed(U, (5, 0), np.inf)}, "u contains infinity at row 5, column 0"),
        ({"y": changed(X, (5, 0), np.inf)}, "y contains infinity at row 5"),
        ({"x_dot": changed(X, (5, 0), np.inf)}, "x_dot contains infinity at row 5"),
        ({"x": X[:1]}, "Too few samples"),
        ({"x": X[:0]}, "Too few samples"),
        ({"x": X[:0], "t": T[:0]}, "Too few samples"),
        ({"x": []}, "Too few samples"),
        ({"x": X[:, :0]}, "at least one feature"),
        ({"x": np.ones((2, 2, 2, 2))}, "must have shape"),
        ({"x": None}, "array of numbers"),
        ({"x": "data.csv"}, "array of numbers"),
        ({"x": [[1, 2], [3]]}, "rectangular"),
        ({"x": [X, X[:, :3]]}, "3 columns.* 4"),
        ({"u": U[:50]}, "60 rows.* 50"),
        ({"u": U.T}, "60 rows.* 2"),
        ({"y": X[:50]}, r"\(60, 4\).*\(50, 4\)"),
        ({"t": T[:50]}, "60 rows.* 50"),
        ({"x": [X, X], "u": [U]}, "2 runs.* 1"),
        ({"x": [X, X], "u": U}, "list of 2"),
        ({"x": [X, X], "u": [U, None]}, "same arguments"),
        ({"y": X, "x_dot": X}, "not both"),
        ({"y": X, "t": T}, "cannot take t"),
        ({"t": changed(T, 9, T[8])}, "row 9 repeats"),
        ({"t": changed(T, 9, 0)}, "row 9 goes back"),
        ({"x": [X, X], "t": [T, changed(T, 4, 0)]}, r"t\[1\].*row 4"),
        ({"t": changed(T, 9, np.inf)}, "infinity at row 9"),
        ({"t": 0.1}, "1-D array"),
        ({"dt": T}, "pass t="),
        *(({"dt": dt}, "dt must be") for dt in (0, -1, np.nan, np.inf, "1", True, 1j)),
    ],
)
def test_bad_data(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind().fit(**{"x": X, **arguments})


def test_nan_is_located():
    with pytest.raises(ValueError, match="x contains NaN at row 7, column 2"):
        StableLSI().fit(changed(X, (7, 2), np.nan))
    with pytest.raises(ValueError, match="t contains NaN at row 7"):
        StableLSI().fit(X, t=changed(T, 7, np.nan))
    with pytest.raises(ValueError, match="u contains NaN at row 4, column 1"):
        pk.Koopman(regressor=StableLSI()).fit(X, u=changed(U, (4, 1), np.nan))


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "svd_rank": [-2, 2.5, "all", True],
        "horizon": [0, 1.5, "long", None],
        "decay_rate": [-1, np.nan, None],
        "max_growth": [0.5, "none", np.nan],
        "alpha": [-1, np.inf],
        "integrator": ["euler"],
        "solver": ["sgd"],
        "input_hold": ["foh"],
        "device": ["abacus"],
        "random_state": [-1, 0.5],
        "verbose": ["yes"],
        "max_iter": [0, 2.5],
        "tol": [-1],
        "differentiator": ["finite", pk.differentiation.FiniteDifference],
    }.items(),
)
def test_invalid_options(name, values):
    for value in values:
        regressor = StableLSI(**{name: value})
        for model in (regressor, StableKoopman(regressor=regressor)):
            with pytest.raises(ValueError, match=name):
                model.fit(X)


@either
def test_sparse_data_is_refused(kind):
    with pytest.raises(TypeError, match="toarray"):
        kind().fit(sparse.csr_matrix(X))


@pytest.mark.parametrize("horizon", [2, "full", "auto"])
def test_pairs_allow_no_horizon(horizon):
    for kind in (pk.Koopman, StableKoopman):
        with pytest.raises(ValueError, match=r"pairs.*horizon=1"):
            kind(regressor=StableLSI(horizon=horizon)).fit(X[:-1], X[1:])


@either
def test_bad_predictions(kind):
    with pytest.raises(NotFittedError):
        kind().predict(X)
    model = kind().fit(X, u=U)
    for x, u, message in [
        (X, None, "u is required"),
        (X[:, :3], U, "expects 4 columns"),
        (X, U[:, :1], "expects 2 columns"),
        (X, U[:9], "60 rows, but u has 9"),
        (changed(X, (1, 1), np.inf), U, "infinity at row 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(x, u)
    with pytest.raises(ValueError, match="without inputs"):
        kind().fit(FREE).predict(FREE, U)
    with pytest.raises(ValueError, match="Too few samples"):
        model.score(X[:1], u=U[:1])


ORDINARY = {
    "constant column": np.c_[FREE, np.full(60, 3.0)],
    "duplicated column": np.c_[FREE, FREE[:, 0]],
    "zero column": np.c_[np.zeros(60), FREE],
    "all zero": np.zeros((9, 2)),
    "all constant": np.ones((9, 2)),
    "fewer samples than features": FREE[:9] @ np.random.default_rng(0).random((4, 30)),
    "two samples": np.array([[1.0, 2.0], [0.5, 1.0]]),
    "one feature": np.exp(-T),
    "integers": 2 ** np.arange(20, 0, -1)[:, None],
    "unsigned": 2 ** np.arange(7, 0, -1, dtype=np.uint8)[:, None],
    "float32": FREE.astype(np.float32),
    "objects": FREE.astype(object),
    "nested lists": FREE.tolist(),
    "strided": np.asfortranarray(FREE)[::2, ::-1],
    "tiny": FREE * 1e-8,
    "huge": FREE * 1e8,
}


@either
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_data_fits(kind, case):
    x = ORDINARY[case]
    model, truth = kind().fit(x), np.array(x[1:], float).reshape(len(x) - 1, -1)
    assert model.system_.verify()
    assert_allclose(model.predict(x[:-1]), truth, rtol=0, atol=1e-5 * abs(truth).max())


def test_a_growing_series_fits_with_one_warning():
    for model in (StableLSI(), StableKoopman(), pk.Koopman(regressor=StableLSI())):
        with pytest.warns(UserWarning, match="may really be growing") as caught:
            model.fit(np.exp(T))
        ours = [w for w in caught if "growing" in str(w.message)]
        assert [warning.filename for warning in ours] == [__file__]
        assert model.predict(np.ones((1, 1))) <= 1


@either
@pytest.mark.parametrize("rows", [60, 59])
def test_one_input_may_be_1d(kind, rows):
    A, B = known_system(4, 1)
    x, u = known_run(A, B, T)
    assert_allclose(kind().fit(x, u=u[:rows, 0], dt=0.1).system_.B, B, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Stability costs")
def test_a_list_of_samples_is_not_silently_a_list_of_runs():
    with pytest.warns(UserWarning, match=r"60 1-D arrays.*numpy.array\(x\)"):
        StableKoopman().fit(list(FREE))
