"""Relifted forecasts of the flows, the rigs and the league, beside the peers.

Name tables to print only those: flows, peers, rigs, narx, league, bounds, speed.
"""

import sys
import time
import warnings
from dataclasses import replace
from typing import Any

import cases
import league_sets
import nonlinear_peers as peers
import numpy as np
from flow_cases import FLOWS, FlowCase, flow_case
from forecast_bound import stated_bound
from markdown_table import header, row
from measure import measure
from rig_cases import Rig, catalogue
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from pykoopman_stable import History, Kernel, Polynomial, StableKoopman

NOISE, LONG = 0.02, 100_000


def fitted(observables: Any, x: Any, u: Any, dt: float = 1.0, **options: Any) -> Any:
    """The model, and its seconds."""
    start = time.perf_counter()
    model = StableKoopman(observables, **options).fit(x, u=u, dt=dt)
    return model, time.perf_counter() - start


def coverage(forecasts: list[Any], truths: Any) -> float:
    bounds = (forecast.interval(0.9) for forecast in forecasts)
    pairs = zip(bounds, truths, strict=True)
    return float(np.mean(np.vstack([(a < x) & (x < b) for (a, b), x in pairs])))


def flows_table() -> None:
    """The coverage is that of test runs read by the same noisy sensors."""
    header("flow", "clean", "2% noise", "coverage", "seconds, clean", "seconds, noisy")
    figures = []
    for name, flow in FLOWS.items():
        clean, noisy = flow_case(flow), flow_case(flow, NOISE)
        (a, first), (b, second) = (
            fitted(Kernel(), c.x, c.u, c.dt) for c in (clean, noisy)
        )
        noise = np.random.default_rng(1).normal(size=noisy.test_x.shape)
        read = replace(noisy, test_x=noisy.test_x + NOISE * clean.x.std((0, 1)) * noise)
        covered = coverage(read.forecasts(b), read.test_x[:, 1:])
        figures.append((clean.error(a), noisy.error(b), covered, first, second))
        row(name, *figures[-1])
    clean, noisy, covered, *seconds = np.array(figures).T
    row(
        "geometric mean, or median",
        gmean(clean),
        gmean(noisy),
        *map(np.median, (covered, *seconds)),
    )


def peers_table() -> None:
    def errors(case: FlowCase) -> tuple[float, ...]:
        edmd = peers.fit_edmd(case, peers.dictionaries(case)["thin plates"])
        return (
            peers.linear_error(case, edmd),
            peers.pykoop_error(case),
            peers.pysindy_error(case),
        )

    names = "EDMD", "pykoop", "pysindy"
    header("flow", *names, *(f"{name}, noisy" for name in names))
    figures = []
    for name, flow in FLOWS.items():
        figures.append(errors(flow_case(flow)) + errors(flow_case(flow, NOISE)))
        row(name, *figures[-1])
    row("geometric mean", *gmean(figures))


def _listed(errors: np.ndarray) -> str:
    return ", ".join(f"{error:.3g}" for error in errors)


def rigs_table() -> None:
    header("rig", "`History()`", "`Kernel(History())`", "ratio", "coverage", "seconds")
    figures = []
    for name in catalogue():
        rig = Rig.named(name)
        linear = rig.errors(rig.forecasts(fitted(History(), rig.x, rig.u)[0]))
        model, seconds = fitted(Kernel(History()), rig.x, rig.u)
        errors = rig.errors(forecasts := rig.forecasts(model))
        covered = coverage(forecasts, [x[rig.past :] for x in rig.test_x])
        figures.append((errors.mean() / linear.mean(), covered, seconds))
        row(name, _listed(linear), _listed(errors), *figures[-1])
    ratios, covered, seconds = np.array(figures).T
    row(
        "geometric mean, or median",
        "",
        "",
        gmean(ratios),
        np.median(covered),
        np.median(seconds),
    )


def narx_table() -> None:
    header("rig", "polynomial NARX")
    for name in catalogue():
        row(name, _listed(peers.narx_errors(Rig.named(name))))


def league_table() -> None:
    header("set", "relifted", "`Kernel(History())` over `History()`")
    ratios = []
    for name in league_sets.catalogue():
        data = league_sets.LeagueSet.named(name)

        def error(model: Any, data: Any = data) -> float:
            return data.error(
                lambda x, u, n: model.forecast(x, u if u.size else None, n).values
            )

        model = fitted(Kernel(History()), data.x, u := data.u if data.u.size else None)[
            0
        ]
        is_relifted = model.report_.relifted
        # Where validation declines, the model is History's own.
        ratios.append(
            error(model) / error(fitted(History(), data.x, u)[0])
            if is_relifted
            else 1.0
        )
        row(name, is_relifted, ratios[-1])
    row("geometric mean", "", gmean(ratios))


def overflows_unguarded(model: Any, start: np.ndarray, u: Any) -> bool:
    """Step the model's own law, with nothing to stop it."""
    from pykoopman_stable.api.attributes import get_model
    from pykoopman_stable.nonlinear.windowed import window_function

    parts = get_model(model).saved_parts()["relifting"]
    outputs, features = parts.outputs, window_function(model.observables)[1]

    def step(x: np.ndarray, held: np.ndarray) -> np.ndarray:
        if model.report_.dynamics == "flow":
            return parts.step.step(x, held, model.system_.dt)
        law = replace(
            parts.step, dictionary=lambda z: features(outputs.invert(z)[:, None])
        )
        return outputs.invert(law(outputs.apply(x), parts.inputs.apply(held))[:, :2])

    state = start[None]
    for inputs in np.zeros((LONG, 0)) if u is None else u[:LONG]:
        state = step(state, inputs[None])
        if not np.isfinite(state).all():
            return True
    return False


def bounds_table() -> None:
    """Each noisy flow is forecast from a moderate size, and from 1,000 times it."""
    header(
        "dictionary", "forecasts", "overflow", "past the bound", "overflow unguarded"
    )
    rng = np.random.default_rng(0)
    for name, make, sort in (
        ("monomials to degree 7, map", lambda: Polynomial(7), "map"),
        ("`Kernel()`, map", Kernel, "map"),
        ("`Kernel()`, flow", Kernel, "flow"),
    ):
        counts = []
        for index, flow in enumerate(FLOWS.values()):
            case = flow_case(flow, NOISE)
            model = fitted(make(), case.x, case.u, case.dt, relift=sort)[0]
            for size in ((1.5, 1000), (3, 1000), (30, 1000))[index % 3]:
                start = size * abs(case.x).max((0, 1)) * rng.choice([-1, 1], 2)
                levels = rng.uniform(-1, 1, (LONG // 50 + 1, 1)).repeat(50, axis=0)
                u = None if case.u is None else size * flow.input_size * levels
                peak = abs(model.forecast(start, u, LONG).values).max(axis=0)
                bound = stated_bound(model, case.x, start, u, LONG)
                wild = overflows_unguarded(model, start, u)
                counts.append((not np.isfinite(peak).all(), (peak > bound).any(), wild))
        row(name, len(counts), *map(int, np.sum(counts, axis=0)))


def speed_table() -> None:
    header("measure", "ratio")
    case = flow_case(flow := FLOWS["Van der Pol"])
    ours = fitted(Polynomial(7), case.x, None, relift="map")[0]
    theirs, start = peers.fit_pykoop(case, 7), case.test_x[0, :1]
    own = measure(lambda: ours.simulate(start, n_steps=2000), 3).seconds
    other = measure(
        lambda: theirs.predict_trajectory(np.c_[[0], start], np.zeros((2001, 1))), 3
    ).seconds
    row("2,000 steps with monomials to degree 7, over pykoop's", own / other)
    calls = measure(lambda: [ours.predict(start) for _ in range(2000)], 3).seconds
    row("a `predict` of one row, over one of those steps", calls / own)
    runs = [flow_case(flow._replace(n_runs=count), NOISE).x for count in (50, 500)]
    small, large = (
        measure(lambda x=x: StableKoopman(Kernel()).fit(x), 1) for x in runs
    )
    row(
        "the time of a fit to 75,000 rows, over one to 7,500",
        large.seconds / small.seconds,
    )
    row(
        f"its extra memory ({large.megabytes:.0f} MB)",
        large.megabytes / small.megabytes,
    )


TABLES = {
    "flows": flows_table,
    "peers": peers_table,
    "rigs": rigs_table,
    "narx": narx_table,
    "league": league_table,
    "bounds": bounds_table,
    "speed": speed_table,
}

if __name__ == "__main__":
    names = sys.argv[1:] or TABLES
    if cases.folder() is None and {"rigs", "narx", "league"} & set(names):
        sys.exit(f"Set {cases.VARIABLE} to the folder that docs/data.md describes.")
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for table in names:
            TABLES[table]()
