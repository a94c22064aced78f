"""Whether intervals and standard errors mean what they say.

Run ``python examples/benchmarks/trust.py``, or name some of its tables: league (which
needs PYKOOPMAN_STABLE_DATA), records, modes, driven. BOPDMD needs a current PyDMD.
"""

import sys
import warnings
from collections.abc import Callable

import league
import noise
import numpy as np
from league_peers import Arx, baseline_arx
from league_sets import LeagueSet, catalogue
from markdown_table import header, row
from scipy.linalg import expm
from scipy.optimize import linear_sum_assignment
from scipy.signal import dlsim, lfilter
from seeds import over_seeds

from pykoopman_stable import History, StableKoopman, StableLSI

Z90 = 1.6448536
LEADS, LEVELS = np.array([1, 10, 100]), (0.5, 0.9)


def arx_deviations(arx: Arx, steps: int) -> np.ndarray:
    """Those of its forecast errors, if its residuals are normal and independent."""
    p, root = len(arx.noise), np.linalg.cholesky(arx.noise)
    responses = np.zeros((p, arx.order + steps, p))
    responses[:, arx.order] = root.T
    for k in range(1, steps):
        past = responses[:, k : k + arx.order].reshape(p, -1)
        responses[:, k + arx.order] = past @ arx.weights[: arx.order * p]
    return np.sqrt((responses[:, arx.order :] ** 2).sum(axis=0).cumsum(axis=0))


def judged(
    truth: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[float, float]:
    """The coverage and the interval score of 90% intervals."""
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float((missed == 0).mean()), float((upper - lower + 20 * missed).mean())


def arx_judged(arx: Arx, plain: LeagueSet, truths: np.ndarray) -> tuple[float, float]:
    steps = truths.shape[1]
    centre = np.array([arx(past, u, steps) for past, u, _ in plain.tests])
    half = Z90 * arx_deviations(arx, steps)
    return judged(truths, centre - half, centre + half)


def league_table() -> None:
    header("set", "coverage", "ARX's", "score / ARX's")
    figures = []
    for name, info in catalogue().items():
        data = LeagueSet.named(name)
        model, plain = league.fit(data), data.standardised()
        truths = np.array([window[2] for window in plain.tests])
        bounds = [
            model.forecast(past, u if u.size else None, len(truth)).interval(0.9)
            for past, u, truth in data.tests
        ]
        bounds = (np.swapaxes(bounds, 0, 1) - data.x.mean(axis=0)) / data.x.std(axis=0)
        arx = baseline_arx(plain, info["errors"]["arx"])
        arx_coverage, arx_score = arx_judged(arx, plain, truths)
        coverage, score = judged(truths, *bounds)
        figures.append((coverage, arx_coverage, score / arx_score))
        row(name, *figures[-1])
    coverages, ratios = np.transpose(figures)[:2], np.transpose(figures)[2]
    row("median", *map(float, np.median(figures, axis=0)))
    row("mean miss of 0.9", *map(float, abs(coverages - 0.9).mean(axis=1)), "")
    row("geometric mean", "", "", league.geometric_mean(ratios))


def noisy_record(seed: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Of a system of order 1 to 5, with inputs, process noise and sensor noise."""
    rng = np.random.default_rng(seed)
    order, p, m = rng.integers(1, 6), *rng.integers(1, 3, 2)
    spin = rng.normal(size=(order, order)) * 10 ** rng.uniform(-1.3, -0.5)
    K = expm(spin - spin.T - np.diag(10 ** rng.uniform(-1.8, -0.5, order)))
    G = np.hstack([rng.normal(size=(order, m)), rng.uniform(0.1, 0.5) * np.eye(order)])
    drive, C = rng.normal(size=(length + 300, m + order)), rng.normal(size=(p, order))
    x = dlsim((K, G, C, np.zeros((p, m + order)), 1), drive)[1][300:]
    x += rng.uniform(0.02, 0.2) * x.std(axis=0) * rng.normal(size=x.shape)
    return x, drive[300:, :m]


def record_coverage(seed: int) -> np.ndarray:
    """By level and lead. It trains on 1,500 rows, and tests from ten later origins."""
    (x, u), inside = noisy_record(seed, 3500), []
    model = StableKoopman(History()).fit(x[:1500], u=u[:1500])
    for at in range(1500, 3500, 200):
        forecast = model.forecast(x[at : at + 100], u[at : at + 200])
        truth, bounds = x[at + 100 : at + 200], map(forecast.interval, LEVELS)
        inside.append([(lower < truth) & (truth < upper) for lower, upper in bounds])
    return np.mean(inside, axis=(0, 3))[:, LEADS - 1]


def records_table() -> None:
    header("level", *(f"coverage at lead {lead}" for lead in LEADS))
    found = np.mean(over_seeds(record_coverage, 200), axis=0)
    for level, coverages in zip(LEVELS, found.tolist(), strict=True):
        row(level, *coverages)


def cramer_rao(seed: int, level: float) -> np.ndarray:
    """The least variances of the decay rates and angular frequencies, shape (2, 5)."""
    (x,), t = noise.oscillator_runs(seed, 0.0)[0], np.arange(500)[:, None] * noise.DT
    waves = np.exp(t * noise.TRUTH[::2])
    signals = np.hstack([waves.real, waves.imag])
    real, imaginary = np.vsplit(np.linalg.lstsq(signals, x, None)[0], 2)
    slopes = (t * waves)[:, None] * (real - 1j * imaginary).T
    columns = np.concatenate([slopes.real, -slopes.imag], axis=2).reshape(500, -1)
    columns -= signals @ np.linalg.lstsq(signals, columns, None)[0]
    jacobian = columns.reshape(-1, 10)
    bound = np.linalg.inv(jacobian.T @ jacobian).diagonal().reshape(2, 5)
    return bound * level**2 * (x**2).mean()


def matched(rates: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The misses of the five true modes, and their stated errors, each shape (2, 5)."""
    truth = noise.TRUTH[::2]
    places = linear_sum_assignment(abs(truth[:, None] - rates))[1]
    missed = rates[places] - truth
    return np.array([missed.real, missed.imag]), errors[:, places]


def our_modes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    model = StableKoopman(regressor=StableLSI(horizon="full")).fit(x, dt=noise.DT)
    table = model.mode_table()
    errors = np.array([table.decay_rate_error, 2 * np.pi * table.frequency_error])
    return matched(table.eigenvalue.to_numpy(), errors)


def bagged_modes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its one deviation is of the complex eigenvalue, so each part gets half."""
    from pydmd import BOPDMD

    model = BOPDMD(10, num_trials=20, trial_size=0.6, eig_constraints={"stable"})
    model.fit(x.T, np.arange(len(x)) * noise.DT)
    return matched(model.eigs, np.array([model.eigenvalues_std / np.sqrt(2)] * 2))


def modes_of(
    seed: int, level: float, method: Callable
) -> tuple[np.ndarray, np.ndarray]:
    np.random.seed(seed)  # BOPDMD draws its bags from the global generator
    return method(*noise.oscillator_runs(seed, level)[0])


def modes_table() -> None:
    header(
        "noise",
        "method",
        "seeds",
        "decay rates covered",
        "frequencies covered",
        "RMS error / bound, decay rate",
        "frequency",
    )
    for level in (0.02, 0.1):
        bounds = np.array([cramer_rao(seed, level) for seed in range(200)])
        for name, method, count in (
            ("ours", our_modes, 200),
            ("BOPDMD", bagged_modes, 50),
        ):
            found = over_seeds(modes_of, count, level, method)
            missed, errors = np.swapaxes(found, 0, 1)
            covered = (abs(missed) <= Z90 * errors).mean(axis=(0, 2))
            ratios = np.sqrt((missed**2 / bounds[:count]).mean(axis=(0, 2)))
            row(f"{level:.0%}", name, count, *map(float, [*covered, *ratios]))


def driven_coverage(seed: int) -> np.ndarray:
    """A resonance that noise drives, with 20% sensor noise: History, then calibrate."""
    rng, truth = np.random.default_rng(seed), -0.03 + 0.5j
    x = lfilter([1], np.poly(np.exp([truth, np.conj(truth)])), rng.normal(size=3300))[
        300:
    ]
    x += 0.2 * x.std() * rng.normal(size=3000)
    table = StableKoopman(History()).fit(x).calibrate(x).mode_table()
    top = table.iloc[abs(table.eigenvalue - truth).argmin()]
    missed = top.eigenvalue - truth
    errors = np.real([top.decay_rate_error, 2 * np.pi * top.frequency_error])
    return np.abs([missed.real, missed.imag]) <= Z90 * errors


def driven_table() -> None:
    covered = over_seeds(driven_coverage, 100)
    header("seeds", "decay rates covered", "frequencies covered")
    row(100, *map(float, np.mean(covered, axis=0)))


TABLES = {
    "league": league_table,
    "records": records_table,
    "modes": modes_table,
    "driven": driven_table,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
