"""Fit many awkward cases, and judge each one independently.

Run ``python examples/benchmarks/stress.py``. It exits with 1 if any fit is at fault.
"""

import argparse
import multiprocessing
import os
import signal
import sys
import time
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from stress_fits import Refused
from stress_judge import exact_abscissa
from stress_routes import case_of, judged

HANG_SECONDS = 300


class Result(NamedTuple):
    seed: int
    faults: list[str]
    seconds: float
    condition: float
    refusal: str = ""


def _hang(*_: Any) -> None:
    raise TimeoutError(f"no result in {HANG_SECONDS} s")


def _condition(system: Any) -> float:
    root = np.sqrt(system.Q.diagonal().real)
    return float(np.linalg.cond(system.Q / np.outer(root, root)))


def run(seed: int) -> Result:
    signal.signal(signal.SIGALRM, _hang)
    signal.alarm(HANG_SECONDS)
    start = time.perf_counter()
    try:
        systems, found = judged(seed)
    except Refused as cause:
        return Result(seed, [], 0.0, 0.0, str(cause))
    except Exception as error:
        return Result(seed, [f"{type(error).__name__}: {error}"], 0.0, 0.0)
    finally:
        signal.alarm(0)
    seconds = time.perf_counter() - start
    return Result(seed, found, seconds, max(map(_condition, systems)))


def holds_exactly(seed: int) -> bool:
    return all(exact_abscissa(s.A) <= -s.decay_rate for s in judged(seed)[0])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--exact", type=int, default=30, help="fits to confirm exactly")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.fits)
    os.environ["OMP_NUM_THREADS"] = "1"
    results = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for result in pool.imap_unordered(run, seeds, chunksize=4):
            results.append(result)
            if len(results) % 500 == 0:
                print(f"{len(results)} fits done", file=sys.stderr)
            if result.faults:
                case = case_of(result.seed)
                print(*result[:2], case.description, case.options, flush=True)
        worst = sorted(results, key=lambda result: -result.condition)[: arguments.exact]
        confirmed = sum(pool.map(holds_exactly, [result.seed for result in worst], 1))
    found = Counter(fault[:60] for result in results for fault in result.faults)
    slowest = max(results, key=lambda result: result.seconds)
    print(f"{len(results)} fits; faults: {dict(found) or 'none'}")
    refusals = Counter(result.refusal for result in results if result.refusal)
    print(f"refused with a cause: {dict(refusals)}")
    print(f"{confirmed} of the {len(worst)} worst-conditioned are stable in 60 digits")
    print(f"slowest fit: {slowest.seconds:.0f} s (seed {slowest.seed})")
    return int(bool(found) or confirmed < len(worst))


if __name__ == "__main__":
    sys.exit(main())
