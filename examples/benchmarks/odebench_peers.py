"""pysindy on ODEBench, in strong and weak form, tuned on held-out training runs."""

from collections.abc import Callable

import numpy as np
import pysindy
from odebench_cases import Simulate, System

DEGREES, THRESHOLDS = (1, 2, 3, 4, 5), (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
_N_FITTED_RUNS, _SUBSTEPS, _CHAOTIC_ROWS = 4, 8, 15

# From a run, its times and a degree to the regressors and the targets.
Form = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, np.ndarray]]


def _differenced(method: type) -> Form:
    def form(
        x: np.ndarray, t: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        differentiate = method()
        rates = differentiate(x, t)
        smooth = np.asarray(getattr(differentiate, "smoothed_x_", x))
        return pysindy.PolynomialLibrary(degree).fit_transform(smooth), rates

    return form


def _weak(width: float) -> Form:
    def form(
        x: np.ndarray, t: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        np.random.seed(0)  # pysindy places its test functions by the global generator
        library = pysindy.WeakPDELibrary(
            pysindy.PolynomialLibrary(degree), spatiotemporal_grid=t, K=100, H_xt=width
        )
        return library.fit_transform(x), library.convert_u_dot_integral(x)

    return form


FORMS = {
    "pysindy": [
        _differenced(pysindy.FiniteDifference),
        _differenced(pysindy.SmoothedFiniteDifference),
    ],
    "weak pysindy": [_weak(0.5), _weak(1.0)],
}


def _simulator(weights: np.ndarray, powers: np.ndarray) -> Simulate:
    def rate(x: np.ndarray) -> np.ndarray:
        return (x[:, None] ** powers).prod(axis=2) @ weights.T

    used = weights.any(axis=0)
    weights, powers = weights[:, used], powers[used]

    def simulate(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        rows = [x]
        for h in np.diff(t) / _SUBSTEPS:
            for _ in range(_SUBSTEPS * np.isfinite(x).all()):
                a = rate(x)
                b = rate(x + h / 2 * a)
                c = rate(x + h / 2 * b)
                x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
            rows.append(x)
        return np.stack(rows, axis=1)

    return simulate


def _held_out_error(system: System, simulate: Simulate, x: list, t: list) -> float:
    size = _CHAOTIC_ROWS if system.is_chaotic else len(t[0])
    errors = [
        system.error_on(simulate, run[None, k : k + size], times[k : k + size])
        for run, times in zip(x[_N_FITTED_RUNS:], t[_N_FITTED_RUNS:], strict=True)
        for k in range(0, len(run) - size + 1, size)
    ]
    return float(np.mean(np.square(errors)))


def tuned_error(system: System, setting: str, forms: list[Form]) -> float:
    """Fit four runs with each setting, choose by the other two, and refit all six."""
    x, t = system.training_data(setting)
    trials, seen = [], set()

    def fit(parts: list, threshold: float) -> np.ndarray:
        features, targets = (np.vstack(part) for part in zip(*parts, strict=True))
        return pysindy.STLSQ(threshold, alpha=1e-6).fit(features, targets).coef_

    for form in forms:
        for degree in DEGREES:
            parts = [form(*run, degree) for run in zip(x, t, strict=True)]
            powers = pysindy.PolynomialLibrary(degree).fit(x[0]).powers_
            for threshold in THRESHOLDS:
                weights = fit(parts[:_N_FITTED_RUNS], threshold)
                if (key := weights[weights != 0].round(10).tobytes()) not in seen:
                    seen.add(key)
                    error = _held_out_error(system, _simulator(weights, powers), x, t)
                    trials.append((error, parts, powers, threshold))
    _, parts, powers, threshold = min(trials, key=lambda trial: trial[0])
    return system.error(_simulator(fit(parts, threshold), powers))
