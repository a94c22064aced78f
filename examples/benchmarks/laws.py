"""``Kernel`` on many states, on a field, and on measured states.

Name tables to print only those: lorenz96, burgers, measured.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import cases
import numpy as np
from markdown_table import header, row
from measure import measure
from scipy.integrate import odeint
from threadpoolctl import threadpool_limits

from pykoopman_stable import POD, History, Kernel, StableKoopman


def dynamics_of(model: Any) -> str:
    """An earlier release, which may be measured too, only says if it relifts."""
    report = model.report_
    return getattr(report, "dynamics", "map" if report.relifted else "linear")


def lorenz96(n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """2,000 noisy rows, and 20 later exact stretches of 41."""

    def rate(x: np.ndarray, _: float) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    rng, times = np.random.default_rng(0), 0.025 * np.arange(2400 + 20 * 41)
    x = odeint(rate, 8 + rng.normal(size=n_states), times, rtol=1e-10, atol=1e-10)[400:]
    noisy = x[:2000] + 0.02 * x[:2000].std(axis=0) * rng.normal(size=(2000, n_states))
    return noisy, x[2000:].reshape(20, 41, n_states)


def lorenz96_table() -> None:
    header("states", "dynamics", "error", "seconds", "MB")
    for n_states in (10, 20, 40):
        x, truth = lorenz96(n_states)
        fit = measure(lambda x=x: StableKoopman(Kernel()).fit(x, dt=0.025), 1)
        found = [fit.result.simulate(run[0], n_steps=40) for run in truth]
        truth = truth[:, 1:]
        error = np.linalg.norm(found - truth) / np.linalg.norm(
            truth - truth.mean((0, 1))
        )
        row(n_states, dynamics_of(fit.result), error, fit.seconds, round(fit.megabytes))


def burgers_table() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "paper"))
    from flows import burgers_data

    t, training, tests = burgers_data()
    header("observables", "dynamics", "test errors", "mean", "seconds")
    for name, observables in ("POD(12)", POD(12)), ("Kernel(POD(12))", Kernel(POD(12))):
        fit = measure(lambda o=observables: StableKoopman(o).fit(training, dt=t[1]), 1)
        errors = [
            np.linalg.norm(fit.result.simulate(run[0], t=t) - run) / np.linalg.norm(run)
            for run in tests
        ]
        listed = ", ".join(f"{error:.2g}" for error in errors)
        row(f"`{name}`", dynamics_of(fit.result), listed, np.mean(errors), fit.seconds)


def _wake_errors(model: Any, x: np.ndarray, first: int, n_steps: int) -> float:
    starts = range(first, len(x) - n_steps, n_steps // 2)
    found = np.array([model.simulate(x[k], n_steps=n_steps) for k in starts])
    truth = np.array([x[k + 1 : k + 1 + n_steps] for k in starts])
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth - x.mean(axis=0)))


def measured_table() -> None:
    """The robots are forecast as in accuracy.py, and the wake in stretches of 100."""
    header("data", "observables", "dynamics", "error", "seconds")
    for name in ("franka", "soft_robot"):
        case = cases.forecast_case(name)
        for label, kernel in (
            ("Kernel()", Kernel()),
            ("Kernel(History())", Kernel(History())),
        ):
            model = StableKoopman(kernel)
            seconds = measure(lambda m=model, c=case: m.fit(c.x, u=c.u), 1).seconds
            row(
                name,
                f"`{label}`",
                dynamics_of(model),
                case.forecast_error(model),
                seconds,
            )
    x = cases.runs("cylinder_re100_pod_transient", "x")[0]
    for n_rows in (900, 1200, 1500, 2000):
        model = StableKoopman(Kernel())
        seconds = measure(lambda m=model, n=n_rows: m.fit(x[:n], dt=0.1), 1).seconds
        error = _wake_errors(model, x, n_rows, 100)
        row(
            f"wake, after {n_rows} rows",
            "`Kernel()`",
            dynamics_of(model),
            error,
            seconds,
        )


TABLES = {
    "lorenz96": lorenz96_table,
    "burgers": burgers_table,
    "measured": measured_table,
}

if __name__ == "__main__":
    names = sys.argv[1:] or TABLES
    if cases.folder() is None and "measured" in names:
        sys.exit(f"Set {cases.VARIABLE} to the folder that docs/data.md describes.")
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for table in names:
            TABLES[table]()
