"""Rules that must hold on every path: after a load, on a fallback, on any log."""

import pickle
from functools import cache

import numpy as np
import pytest
from plant_truth import open_loop

from pykoopman_stable import History, Kernel, StableKoopman, StableLSI, load, save

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DECAY = 0.93 ** np.arange(50)[:, None]


@cache
def pickled_clean_fit():
    u, _, y = open_loop(3, 800)
    return pickle.dumps(StableKoopman(History(8)).fit(y, u=u))


@pytest.mark.parametrize(
    ("rows", "value"), [(slice(250, 251), 9999), (slice(None, None, 3), np.nan)]
)
def test_a_clean_training_log_does_not_switch_the_repair_off(rows, value):
    model, (u, _, y) = pickle.loads(pickled_clean_fit()), open_loop(4, 800)
    clean_score = model.score(y, u=u)
    y[rows] = value
    assert model.score(y, u=u) == pytest.approx(clean_score, abs=0.002)
    model.calibrate(y, u=u, refit=False)
    lower, upper = model.forecast(y[:80], u[:90]).interval(0.99)
    assert 0.15 < np.mean(upper - lower) < 0.5  # the noise alone gives 0.26


@pytest.mark.parametrize("refit", [False, True])
def test_calibration_reaches_the_fits_for_short_pasts(refit):
    rng, t = np.random.default_rng(5), np.arange(600)[:, None]

    def beats(noise):
        waves = np.sin([0.06, 1.0] * t + rng.uniform(0, 6, 2)) * [0.998, 0.96] ** t
        return waves @ [[1.0], [2.0]] + rng.normal(0, noise, (600, 1))

    model = StableKoopman(History(64)).fit([beats(0.01) for _ in range(4)])
    model.calibrate([beats(0.4) for _ in range(4)], refit=refit)
    lower, upper = model.forecast(beats(0.4)[:16], n_steps=40).interval(0.9)
    assert np.median(upper - lower) > 2 * 1.645 * 0.4 * 0.8


def test_defaults_follow_the_observables_after_a_load_and_a_pickle(tmp_path):
    model = StableKoopman(Kernel(n_features=3), relift=False).fit(DECAY)
    save(model, tmp_path / "model")
    assert pickle.loads(pickle.dumps(model.get_params()))["regressor__alpha"] == "auto"
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        regressor = copy.set_params(observables=History()).regressor
        assert (regressor.alpha, regressor.horizon) == (0, "auto")


def test_a_passed_regressor_replaces_the_defaults():
    assert StableKoopman(History(), StableLSI()).regressor.horizon == 1
    model = StableKoopman(Kernel(n_features=3), StableLSI(), relift=False).fit(DECAY)
    assert model.report_.alpha == 0


def test_partial_fit_names_the_whole_remedy():
    with pytest.raises(ValueError, match=r"relift=False and .*StableLSI\(alpha=1e-6\)"):
        StableKoopman(Kernel(n_features=3)).partial_fit(DECAY)
    model = StableKoopman(Kernel(n_features=3), StableLSI(alpha=1e-6), relift=False)
    assert model.partial_fit(DECAY).score(DECAY) > 0.999


def test_a_kernel_over_a_history_is_fitted_too(tmp_path):
    u, _, y = open_loop(0, 120)
    model = StableKoopman(Kernel(History(2, 1), 2, 0.7), StableLSI(max_iter=1))
    save(model.fit(y, u=u), tmp_path / "model")
    for each in (model, load(tmp_path / "model")):
        assert each.observables.width_ == 0.7
        assert each.observables.n_consumed_samples == 1
