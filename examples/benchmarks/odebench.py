"""``StableKoopman(Kernel())`` on ODEBench: forecasts, terms, peers and time."""

import argparse
import os
import subprocess
import sys
import time
import warnings
from typing import Any

import cases
import numpy as np
from markdown_table import header, row
from odebench_cases import SETTINGS, System, summary, systems
from threadpoolctl import threadpool_limits

from pykoopman_stable import Kernel, StableKoopman

NOISY = "2% noise"


def fitted(system: System, setting: str, seed: int = 0) -> tuple[Any, float]:
    """The model, and the processor's seconds."""
    x, t = system.training_data(setting, seed)
    start = time.process_time()
    model = StableKoopman(Kernel()).fit(x, t=t)
    return model, time.process_time() - start


def error(system: System, model: Any) -> float:
    return system.error(lambda x, t: np.array([model.simulate(x0, t=t) for x0 in x]))


def compare_terms(system: System, model: Any) -> tuple[bool, list[bool]] | None:
    """Whether exactly the true terms were found, and which 90% error bars cover."""
    truth = system.true_terms()
    if truth is None:
        return None
    if model.report_.dynamics == "map":
        return False, []
    table = model.equations().to_pandas().set_index(["output", "term"])
    found = table.dropna().loc[lambda rows: rows.index.isin(truth)]
    misses = abs(found.coefficient - [truth[key] for key in found.index])
    return set(table.index) == set(truth), [*(misses <= 1.645 * found.error)]


def errors_table(options: argparse.Namespace) -> None:
    columns = "error", "flows", "exact terms", "90% bars cover", "median s", "most s"
    header("data", *columns)
    for setting in options.settings:
        errors, seconds, sorts, terms = [], [], [], []
        for system in systems():
            model, spent = fitted(system, setting, options.seed)
            errors.append(error(system, model))
            seconds.append(spent)
            sorts.append(model.report_.dynamics)
            terms.append(compare_terms(system, model))
            if options.each:
                warned = " ".join(kind for kind, _ in model.report_.findings)
                is_exact = terms[-1] and terms[-1][0]
                row(system.number, errors[-1], sorts[-1], is_exact, warned, spent)
        exact, covered = zip(*filter(None, terms), strict=True)
        row(
            setting,
            summary(errors),
            sorts.count("flow"),
            f"{sum(exact)} of {len(exact)}",
            np.concatenate(covered).mean(),
            np.median(seconds),
            max(seconds),
        )


def peers_table(options: argparse.Namespace) -> None:
    from odebench_peers import FORMS, tuned_error

    header("data", *FORMS)
    for setting in options.settings:
        errors = [
            [tuned_error(s, setting, f) for s in systems()] for f in FORMS.values()
        ]
        row(setting, *map(summary, errors))


def serve_times(_: argparse.Namespace) -> None:
    """Fit the next system for each line of input, and print the seconds."""
    for _, system in zip(sys.stdin, systems(), strict=False):
        print(fitted(system, NOISY)[1], flush=True)


def time_table(options: argparse.Namespace) -> None:
    """Fit each system in turn by this package and by another checkout of it."""
    command = [sys.executable, __file__, "serve"]
    environment = os.environ | {"PYTHONPATH": options.against}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    seconds = []
    with subprocess.Popen(command, env=environment, **pipes) as other:
        for system in systems():
            print(file=other.stdin, flush=True)
            seconds.append((float(other.stdout.readline()), fitted(system, NOISY)[1]))
    theirs, ours = np.transpose(seconds)
    header("median s", "that of the other", "ratio", "most s")
    row(
        np.median(ours),
        np.median(theirs),
        np.median(ours) / np.median(theirs),
        ours.max(),
    )


TABLES = {
    "errors": errors_table,
    "peers": peers_table,
    "time": time_table,
    "serve": serve_times,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES, nargs="?", default="errors")
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    parser.add_argument("--each", action="store_true", help="show every system")
    parser.add_argument("--against", default=".", help="the checkout to time beside")
    arguments = parser.parse_args()
    if cases.folder() is None:
        sys.exit(f"Set {cases.VARIABLE} to the folder that docs/data.md describes.")
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        TABLES[arguments.table](arguments)
