"""Losses over several steps, on noisy data."""

import noise
import numpy as np
import pykoopman as pk
import pytest
from scipy.optimize import least_squares
from truth import known_run, known_system

from pykoopman_stable import StableKoopman, StableLSI


def test_whole_runs_give_the_maximum_likelihood_eigenvalues():
    (x,), _ = noise.oscillator_runs(0, 0.1)
    t = np.arange(len(x)) * noise.DT

    def residual(rates):
        waves = np.exp(np.outer(t, rates.view(complex))).view(float)
        return (x - waves @ np.linalg.lstsq(waves, x, rcond=None)[0]).ravel()

    best = least_squares(residual, noise.TRUTH[::2].copy().view(float)).x.view(complex)
    found = StableLSI(horizon="full").fit(x, dt=noise.DT).system_.eigenvalues
    assert abs(found[:, None] - best).min(axis=0).max() < 1e-4


def test_a_mode_weaker_than_the_noise_is_found():
    t = np.arange(500) * 0.05
    x = (np.exp(np.outer(t, [-0.01 + 2j, -0.02 + 7j])) * [1, 0.08]).view(float)
    x += 0.15 * np.random.default_rng(0).normal(size=x.shape)
    found = StableLSI(horizon="full").fit(x, t=t).system_.eigenvalues
    assert abs(found - 7j).min() < 0.1


def test_inputs_and_runs_beat_edmdc_tenfold():
    data = noise.oscillator_runs(0, 0.1, n_runs=5, n_inputs=2)
    assert noise.our_error(*data) < noise.edmdc_error(*data) / 10


def test_auto_lengthens_the_horizon_under_sensor_noise():
    (x,), _ = noise.oscillator_runs(1, 0.1)
    model = StableLSI(horizon="auto", max_iter=40).fit(x, dt=noise.DT)
    report = model.report_
    errors = dict(report.horizon_candidates)
    # The noise of the start and of the target, 0.14 together, is in every error.
    assert errors[report.horizon] - 0.13 < (errors[1] - 0.13) / 4
    assert noise.eigenvalue_error(model.system_.eigenvalues) < 2e-3
    assert "horizon_candidates" in repr(report)


def test_auto_keeps_one_step_where_that_is_the_right_model():
    x, u = known_run(*known_system(2, 3, damping=1.0), np.arange(2000) * 0.1)
    # An input that the model cannot see is process noise.
    model = StableLSI(horizon="auto", max_iter=20).fit(x, u=u[:, :2])
    assert model.report_.horizon == 1
    np.testing.assert_array_equal(model.coef_, StableLSI().fit(x, u=u[:, :2]).coef_)


def test_auto_on_too_little_data_is_the_one_step_fit():
    report = StableLSI(horizon="auto").fit(0.9 ** np.arange(6)).report_
    assert (report.horizon, report.horizon_candidates) == (1, ())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stable_koopman_scores_the_measured_states():
    rng = np.random.default_rng(0)
    x = np.sin(0.2 * np.arange(300))[:, None] + 0.1 * rng.normal(size=(300, 1))
    # A large observable that cannot be predicted would dominate a lifted loss.
    wild = pk.observables.CustomObservables([lambda v: 30 * v + 30 * np.sin(90 * v)])
    errors = []
    for host in (StableKoopman, pk.Koopman):
        model = host(pk.observables.TimeDelay(1, 2) + wild, StableLSI(horizon=10)).fit(
            x
        )
        forecasts = [model.simulate(x[k : k + 3], n_steps=10) for k in range(280)]
        truths = [x[k + 3 : k + 13] for k in range(280)]
        errors.append(np.linalg.norm(np.subtract(forecasts, truths)))
    assert errors[0] < errors[1]
