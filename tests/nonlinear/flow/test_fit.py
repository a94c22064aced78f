"""Fits of a vector field, against the systems that made the data."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from field_truth import (
    TIMES,
    VAN_DER_POL_TERMS,
    box,
    coefficients,
    driven_pendulum,
    epidemic,
    exact_runs,
    forecast_error,
    has_kernel,
    held_inputs,
    noisy,
    simulate,
    van_der_pol,
)

from pykoopman_stable.nonlinear.flow.fit import fit_field
from pykoopman_stable.nonlinear.flow.runs import Experiment

EXACT = exact_runs(van_der_pol, box(6))
NOISY = noisy(EXACT)
NEW = exact_runs(van_der_pol, box(6, seed=1))
FORCED = noisy(exact_runs(driven_pendulum, box(10), u=held_inputs(10)), 0.005)
NEW_FORCED = exact_runs(driven_pendulum, box(5, 1, 1.0), u=held_inputs(5, 1))


@cache
def oscillator():
    return fit_field(NOISY)


@cache
def pendulum():
    return fit_field(FORCED)


def assert_van_der_pol(field, tolerance):
    for found, truth in zip(coefficients(field), VAN_DER_POL_TERMS, strict=True):
        assert found == pytest.approx(truth, abs=tolerance)
    assert not has_kernel(field).any()


def test_noisy_runs_give_the_true_terms_and_noise_level():
    assert_van_der_pol(oscillator(), 0.02)
    noise = 0.02 * np.concatenate([run.x for run in EXACT]).std(axis=0)
    np.testing.assert_allclose(oscillator().sensor_noise, noise, rtol=0.15)
    assert forecast_error(oscillator(), NEW) < 0.01


def test_clean_runs_give_six_digits():
    assert_van_der_pol(fit_field(EXACT), 1e-6)


def test_standard_errors_match_the_scatter_over_new_noise():
    scores = []
    for seed in range(1, 21):
        field = fit_field(noisy(EXACT, seed=seed), start=oscillator())
        errors = np.linalg.norm(field.covariance_factor, axis=1)
        found, places = coefficients(field), np.argwhere(field.weights)
        for (feature, state), error in zip(places, errors, strict=True):
            term = tuple(field.exponents[feature])
            share = 1 - VAN_DER_POL_TERMS[state][term] / found[state][term]
            scores.append(share * field.weights[feature, state] / error)
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_process_noise_is_told_from_sensor_noise():
    rng, x = np.random.default_rng(0), np.zeros((3000, 1))
    for k in range(len(x) - 1):  # the Ornstein-Uhlenbeck process x' = -x + noise
        x[k + 1] = np.exp(-0.1) * x[k] + rng.normal(0, np.sqrt(-np.expm1(-0.2) / 2))
    readings = x + rng.normal(0, 0.3, x.shape)
    field = fit_field([Experiment(0.1 * np.arange(len(x)), readings, x[:, :0])])
    assert field.sensor_noise[0] == pytest.approx(0.3, rel=0.1)
    assert field.process_noise[0] == pytest.approx(1, rel=0.1)
    assert coefficients(field)[0][1,] == pytest.approx(-1, abs=0.2)


def test_a_ridge_shrinks_the_nonlinear_terms_and_carries_over_to_refits():
    smoothed = fit_field(NOISY, start=replace(oscillator(), ridge=1.0))
    found = coefficients(fit_field(NOISY[1:], start=smoothed))
    assert -0.8 < found[1][2, 1] < 0 and found[0][0, 1] == pytest.approx(1, abs=0.05)


def test_a_kernel_takes_what_no_cubic_can_under_inputs():
    assert has_kernel(pendulum()).tolist() == [False, True]
    assert forecast_error(pendulum(), NEW_FORCED) < 0.01


def test_a_dictionary_replaces_the_gaussians():
    field = fit_field(FORCED, dictionary=np.sin)
    assert field.dictionary is np.sin and not len(field.centres)
    assert field.rate([3.0, 0.0], [0.0])[1] == pytest.approx(-np.sin(3), abs=0.02)
    assert forecast_error(fit_field(FORCED[:6], start=field), NEW_FORCED) < 0.01


def test_an_arrhenius_law_in_kelvin():
    def reactor(x, u):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return 1 - x[0] - rate, 350 - x[1] + 100 * rate + 2 * (u[0] - x[1])

    def runs(count, seed):
        starts = [0.7, 330] + box(count, seed, 1.0) * [0.2, 12]
        return exact_runs(
            reactor, starts, TIMES / 2, 308 + 40 * held_inputs(count, seed)
        )

    field = fit_field(noisy(runs(10, 0), 0.01))
    assert forecast_error(field, runs(4, 1)) < 0.03


def test_uneven_times_and_missing_cells():
    rng, runs = np.random.default_rng(0), []
    for run in NOISY:
        x = np.where(rng.random(run.x.shape) < 0.2, np.nan, run.x)
        runs.append(run._replace(x=x).rows(np.flatnonzero(rng.random(len(x)) < 0.6)))
    assert_van_der_pol(fit_field(runs), 0.04)


@pytest.mark.parametrize("as_single_rows", [False, True])
def test_measured_rates_make_up_for_rows_that_are_far_apart(as_single_rows):
    rng, runs = np.random.default_rng(0), []
    for exact, run in zip(EXACT, noisy(EXACT, 0.005), strict=True):
        rates = np.transpose(van_der_pol(exact.x.T, None))
        run = run._replace(x_dot=rates + rng.normal(0, 0.01, rates.shape))
        rows = np.arange(0, 60, 6)
        runs += [run.rows(k) for k in (rows[:, None] if as_single_rows else [rows])]
    field = fit_field(runs)
    assert_van_der_pol(field, 0.02)
    assert np.all(field.rate_noise < 0.03)


def test_invariants_hold_everywhere_and_in_every_draw():
    starts = [[1 - share, share, 0] for share in (0.02, 0.1, 0.3)] + [[0.5, 0.1, 0.1]]
    runs = exact_runs(epidemic, starts)
    field = fit_field(noisy(runs), invariants=np.ones((1, 3)))
    assert forecast_error(field, runs) < 0.02
    anywhere = box(8, n_states=3)
    drawn = replace(field, weights=field.sample(1).weights[0])
    for model in (field, drawn, fit_field(noisy(runs)[1:], start=field)):
        assert np.abs(model.rate(anywhere).sum(axis=-1)).max() < 1e-12


def test_a_noisy_relaxation_oscillator():
    runs = exact_runs(partial(van_der_pol, damping=5), box(4), 0.1 * np.arange(150))
    found = coefficients(fit_field(noisy(runs)))[1]
    assert found == pytest.approx({(1, 0): -1, (0, 1): 5, (2, 1): -5}, rel=0.02)


def test_a_mode_faster_than_the_sampling():
    def rate(x, u):
        return -x[0], 40 * (x[0] ** 2 - x[1])

    field = fit_field(exact_runs(rate, box(8), TIMES[:30]))
    assert forecast_error(field, exact_runs(rate, box(4, 1), TIMES[:30])) < 1e-4


def test_runs_that_escape_do_not_spoil_those_that_settle():
    def swing(x, u):
        return x[1], 0.7 - np.sin(x[0]) - 0.1 * x[1]

    runs = exact_runs(swing, box(24, size=1.0) * [1.5, 1] + [1.2, 0], 3 * TIMES)
    settled = [run for run in runs if run.x[:, 0].max() < 2.4]
    assert 6 < len(settled) < 18
    field = fit_field(noisy(runs, 0.0002))
    assert forecast_error(field, settled) < 0.03
    assert forecast_error(fit_field(runs[:16], start=field), settled) < 0.03


def test_many_states_are_screened_to_their_true_terms():
    def lorenz_96(x, u):
        ahead, behind, two_behind = (np.roll(x, k, axis=0) for k in (-1, 1, 2))
        return (ahead - two_behind) * behind - x + 8

    runs = exact_runs(lorenz_96, box(3, size=5, n_states=16), 0.025 * np.arange(100))
    field = fit_field(noisy(runs, 0.01))
    assert (np.count_nonzero(field.weights, axis=0) == 4).sum() >= 14
    x = box(20, size=5, n_states=16)
    assert np.abs(field.rate(x) - lorenz_96(x.T, None).T).mean() < 0.05


def test_a_long_record_is_thinned_over_its_whole_span():
    t = np.linspace(0, 8, 200_000)
    x = 1 / (1 + 30 * np.exp(-t))[:, None]
    field = fit_field(noisy([Experiment(t, x, x[:, :0])]))
    assert coefficients(field)[0] == pytest.approx({(1,): 1, (2,): -1}, rel=0.01)


def test_a_warm_refit_keeps_the_terms_and_agrees_with_a_cold_one():
    calls = []
    warm = fit_field(NOISY[2:], start=oscillator(), on_iteration=calls.append)
    assert 1 <= len(calls) <= 3 and np.isfinite(calls).all()
    cold = fit_field(NOISY[2:])
    for mine, theirs in zip(coefficients(warm), coefficients(cold), strict=True):
        assert mine == pytest.approx(theirs, abs=0.002)


def test_a_warm_refit_forgets_the_weights_of_its_start():
    runs = exact_runs(partial(van_der_pol, damping=1.2), box(6))
    found = coefficients(fit_field(noisy(runs), start=oscillator()))[1]
    assert found == pytest.approx({(1, 0): -1, (0, 1): 1.2, (2, 1): -1.2}, abs=0.02)


def test_a_warm_refit_keeps_the_kernel():
    warm = fit_field(FORCED[:7], start=pendulum())
    np.testing.assert_array_equal(warm.centres, pendulum().centres)
    np.testing.assert_array_equal(warm.weights != 0, pendulum().weights != 0)
    assert forecast_error(warm, NEW_FORCED) < 0.015


def test_the_order_of_runs_and_columns_does_not_matter():
    def swapped(runs):
        return [run._replace(x=run.x[:, ::-1]) for run in runs]

    found = simulate(fit_field(swapped(FORCED[::-1])), swapped(NEW_FORCED))
    np.testing.assert_allclose(
        found[..., ::-1], simulate(pendulum(), NEW_FORCED), atol=1e-6
    )


@pytest.mark.parametrize(
    ("unit", "offset", "second"),
    [([1e-12, 1e9], 0, 1e-9), ([1, 1], [1e9, -1e6], 1e9)],
)
def test_units_and_offsets_do_not_matter(unit, offset, second):
    def converted(runs):
        return [
            Experiment(second * (r.t + 100), r.x * unit + offset, r.u) for r in runs
        ]

    assert forecast_error(fit_field(converted(NOISY)), converted(NEW)) < 0.02


@pytest.mark.parametrize(
    "extra",
    [lambda x: 0 * x[:, 0], lambda x: 0 * x[:, 0] + 7, lambda x: x[:, 0]],
    ids=["zero", "constant", "duplicate"],
)
def test_a_column_that_adds_nothing_does_no_harm(extra):
    def widened(runs):
        return [
            Experiment(r.t, np.column_stack([r.x, extra(r.x)]), np.ones((len(r.t), 1)))
            for r in runs
        ]

    misses = simulate(fit_field(widened(NOISY)), widened(NEW))
    misses -= [run.x for run in widened(NEW)]
    assert np.sqrt(np.mean(misses**2)) < 0.03


def test_white_noise_gives_a_finite_field_and_nothing_is_changed():
    x = np.random.default_rng(0).normal(size=(200, 2))
    run = Experiment(np.arange(200.0), x, x[::-1, :1].copy())
    for array in run[:3]:
        array.flags.writeable = False
    state, settings = np.random.get_state()[1].copy(), np.geterr()
    field = fit_field([run])
    assert np.isfinite(field.step(x, run.u, 1.0)).all()
    assert np.array_equal(state, np.random.get_state()[1]) and settings == np.geterr()
    assert np.isfinite(fit_field([run.rows(slice(100))], start=field).weights).all()


def test_a_stiff_system_is_refused_by_name():
    def rate(x, u):
        return -x[0], 1000 * (x[0] ** 2 - x[1])

    runs = exact_runs(rate, box(4), TIMES[:20], method="LSODA")
    runs = [run._replace(x_dot=np.transpose(rate(run.x.T, None))) for run in runs]
    with pytest.raises(ValueError, match="too stiff"):
        fit_field(runs)


def test_a_stiff_system_under_noise_is_followed_or_refused():
    def rate(x, u):
        return -x[0], 1e4 * (np.sin(2 * x[0]) - x[1])

    runs = exact_runs(rate, box(4), TIMES[:40] / 2, method="LSODA")
    try:
        field = fit_field(noisy(runs))
    except ValueError as error:
        assert "too stiff" in str(error)
    else:
        assert forecast_error(field, runs) < 0.1


RUN = NOISY[0]


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        ([RUN.rows(slice(4))], {}, "too few rows"),
        ([RUN._replace(x=np.tile(RUN.x, 40))], {}, "too many states"),
        ([RUN._replace(x=0 * RUN.x + 1)], {}, "never change"),
        ([RUN._replace(x=RUN.x * [1, np.nan])], {}, "missing in every row"),
        ([RUN], {"invariants": np.ones(3)}, "invariants"),
        ([RUN], {"dictionary": lambda x: x[:, 0]}, "dictionary"),
    ],
)
def test_a_refusal_names_its_cause(runs, options, message):
    with pytest.raises(ValueError, match=rf"{message}.*\.$"):
        fit_field(runs, **options)
