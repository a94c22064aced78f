"""Linear forecasts with the host's dictionaries on the eight flows, beside its EDMD.

Name tables to print only those: auto, default, large.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import nonlinear_peers as peers
import numpy as np
import pykoopman as pk
from flow_cases import FLOWS, FlowCase, flow_case
from markdown_table import header, row
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from pykoopman_stable import StableKoopman, StableLSI


def timed(call: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - start


def fit(case: FlowCase, observables: Any, **options: Any) -> StableKoopman:
    model = StableKoopman(observables, StableLSI(**options), relift=False)
    return model.fit(case.x, u=case.u, dt=case.dt)


def all_cases() -> Iterator[tuple[str, float, str, FlowCase, Any]]:
    for name, flow in FLOWS.items():
        for noise in (0.0, 0.02):
            case = flow_case(flow, noise)
            for kind, observables in peers.dictionaries(case).items():
                yield name, noise, kind, case, observables


def auto_table() -> None:
    header("flow", "noise", "dictionary", "EDMD", "auto", "horizon", "seconds")
    figures = []
    for name, noise, kind, case, observables in all_cases():
        edmd = peers.linear_error(case, peers.fit_edmd(case, observables))
        model, seconds = timed(fit, case, observables, alpha="auto", horizon="auto")
        error = peers.linear_error(case, model)
        row(name, noise, kind, edmd, error, model.report_.horizon, seconds)
        figures.append((edmd, error, seconds, noise and case.u is None and edmd < 1))
    edmd, errors, seconds, counted = np.array(figures).T
    print(
        f"\nWorst error {errors.max():.2f}. Above 1.1 of EDMD's plus 0.01: "
        f"{(errors > 1.1 * edmd + 0.01).sum()}. Over EDMD's, noisy and without inputs: "
        f"{gmean((errors / edmd)[counted > 0]):.3f}. Longest fit {seconds.max():.1f} s."
    )


def default_table() -> None:
    header(
        "flow",
        "noise",
        "dictionary",
        "error",
        "horizon 16 / 1",
        "time / EDMD's",
        "findings",
    )
    times, gains, silent, wrong = [], [], 0, 0
    for name, noise, kind, case, observables in all_cases():
        theirs = timed(peers.fit_edmd, case, observables)[1]
        model, seconds = timed(fit, case, observables)
        error, found = peers.linear_error(case, model), {*dict(model.report_.findings)}
        gains.append(
            peers.linear_error(case, fit(case, observables, horizon=16)) / error
        )
        row(
            name,
            noise,
            kind,
            error,
            gains[-1],
            seconds / theirs,
            ", ".join(sorted(found)),
        )
        times += [seconds / theirs] * (kind != "monomials")
        silent += error > 1 and not found
        # Every state is measured, and no flow has an offset, dead time or a wild row.
        wrong += bool(found - {"weak", "closure"}) or ("weak" in found and error < 1)
    print(
        f"\nHorizon 16 over 1: worst {max(gains):.2f}, mean {gmean(gains):.2f}. "
        f"Above 1 in silence: {silent}. Wrong warnings: {wrong} of {len(gains)}. "
        f"Time over EDMD's, without monomials: median {np.median(times):.2f}, "
        f"worst {max(times):.1f}."
    )


def large_table() -> None:
    case = flow_case(FLOWS["Duffing"]._replace(n_runs=500))
    centres = np.random.default_rng(0).choice(np.vstack(case.x), 1000, replace=False)
    header("1,000 functions on 50,000 rows", "seconds", "time / EDMD's")
    for kind in ("thinplate", "gauss"):
        basis = pk.observables.RadialBasisFunction(kind, 1000, centres.T)
        seconds = timed(fit, case, basis)[1]
        row(kind, seconds, seconds / timed(peers.fit_edmd, case, basis)[1])


TABLES = {"auto": auto_table, "default": default_table, "large": large_table}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for table in sys.argv[1:] or TABLES:
            TABLES[table]()
