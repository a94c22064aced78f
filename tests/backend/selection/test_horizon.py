"""Losses over several steps, on noisy data."""

from dataclasses import replace

import noise
import numpy as np
import pykoopman as pk
import pytest
from scipy.optimize import least_squares
from truth import known_run, known_system

from pykoopman_stable import StableKoopman, StableLSI
from pykoopman_stable.backend.selection import horizon as choice
from pykoopman_stable.backend.stability.admission import Pool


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
    report = StableLSI(horizon="auto", max_iter=40).fit(x).report_
    errors = dict(report.horizon_candidates)
    assert errors[report.horizon] < errors[1] / 2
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


@pytest.mark.parametrize(("rate", "is_damped"), [(-0.05, True), (0.0, False)])
def test_a_mode_at_the_boundary_is_damped_only_if_the_runs_agree(
    monkeypatch, rate, is_damped
):
    """The descent is made to leave the mode undamped, whatever the truth."""

    def undamped(problem, length, *arguments):
        outcome = fit_horizon(problem, length, *arguments)
        generator = outcome.candidate.generator
        pool = Pool(problem, lambda _: outcome.candidate.loss * 2, np.inf)
        pool.offer(generator - np.trace(generator) / 2 * np.eye(2))
        return replace(outcome, candidate=pool.best)

    t = np.arange(300) * 0.05
    x = np.exp(rate * t)[:, None] * np.column_stack([np.cos(3 * t), np.sin(3 * t)])
    x += 0.2 * np.random.default_rng(0).normal(size=x.shape)
    fit_horizon = choice.fit_horizon
    monkeypatch.setattr(choice, "fit_horizon", undamped)
    monkeypatch.setattr(choice, "_candidate_errors", lambda *_: {1: 1.0, 16: 0.1})
    model = StableLSI(horizon="auto").fit(x, t=t)
    assert model.report_.horizon == 16
    expected = -1 / 15 if is_damped else 0.0
    assert model.system_.eigenvalues.real == pytest.approx(expected, abs=1e-6)
