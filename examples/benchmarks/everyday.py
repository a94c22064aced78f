"""Speed on the arrays and machines that people have, as ratios within one run.

Run ``python examples/benchmarks/everyday.py`` with nothing else running and no thread
variable set. Name sections to run only those.
"""

import inspect
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import noise
import numpy as np
import pandas as pd
import peers
import synthetic
from markdown_table import header, row
from measure import measure

from pykoopman_stable import History, StableKoopman, StableLSI


def ratio(
    ours: Callable[[], object], other: Callable[[], object], repeats: int = 7
) -> float:
    """Of the best times, with the two calls taking turns."""
    times = np.empty((repeats, 2))
    for repeat in range(repeats):
        for index, call in enumerate((ours, other)):
            start = time.perf_counter()
            call()
            times[repeat, index] = time.perf_counter() - start
    return float(np.divide(*times.min(axis=0)))


def layouts() -> None:
    x = synthetic.noisy_modes(500_000, 50, 0.1)
    views = {
        "`z.real`": lambda: (x + 0j).real,
        "`big[:, ::2]`": lambda: x.repeat(2, axis=1)[:, ::2],
        "Fortran order": lambda: np.asfortranarray(x),
        "float32": lambda: x.astype(np.float32),
        "reversed rows": lambda: x[::-1].copy()[::-1],
        "reversed columns": lambda: x[:, ::-1],
        "DataFrame": lambda: pd.DataFrame(dict(enumerate(x.T))),
    }
    for name, make in views.items():
        view = make()
        found = ratio(lambda v=view: StableLSI().fit(v), lambda: StableLSI().fit(x))
        row(f"500,000 x 50, {name}", "contiguous", found)


def _timed_fits(barrier: object) -> float:
    warnings.simplefilter("ignore")
    x, model = synthetic.noisy_modes(3000, 16, 0.2), StableLSI(horizon=32)
    model.fit(x)
    barrier.wait()
    start = time.perf_counter()
    for _ in range(3):
        model.fit(x)
    return time.perf_counter() - start


def _at_once(count: int, variables: dict[str, str]) -> float:
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, variables),
        context.Manager() as manager,
        context.Pool(count) as pool,
    ):
        return max(pool.map(_timed_fits, [manager.Barrier(count)] * count, 1))


def contention() -> None:
    found = _at_once(2, {}) / _at_once(1, {"OMP_NUM_THREADS": "1"})
    row("two `horizon=32` fits at once", "one alone, on one thread", found)


def small() -> None:
    for shape in ((500, 10), (5000, 10), (5000, 50)):
        runs = [synthetic.noisy_modes(*shape, 0.2)]
        found = ratio(
            lambda r=runs: peers.ours(r, 1.0), lambda r=runs: peers.edmd(r, 1.0), 40
        )
        row("{:,} x {}".format(*shape), "EDMD", found)


def large() -> None:
    x = synthetic.noisy_modes(10**6, 50, 0.1, 1e6)
    found = ratio(
        lambda: StableLSI().fit(x), lambda: (x[:-1].T @ x[:-1], x[:-1].T @ x[1:])
    )
    row("1,000,000 x 50, condition 10^6", "Gram products", found)
    pairs, model = synthetic.skew_pairs(5000, 500), StableLSI()
    found = ratio(lambda: model.fit(*pairs), lambda: peers.edmd(pairs, 1.0), 2)
    report = model.report_
    loss = report.loss / report.unconstrained_loss
    note = f"loss {loss:.3f}, converged: {report.converged}"
    row(f"order 500, skew modes ({note})", "EDMD", found)


def diagnosis() -> None:
    from pykoopman_stable.dictionary import regression
    from pykoopman_stable.slsi import preparation

    x, summarize = synthetic.noisy_modes(10**6, 50, 0.1), preparation.summarize

    def without() -> None:
        with (
            mock.patch.object(preparation, "summarize", lambda *a, **_: summarize(*a)),
            mock.patch.object(regression, "swapped_axes_finding", lambda _: None),
        ):
            StableLSI().fit(x)

    row(
        "1,000,000 x 50", "no diagnosis", ratio(lambda: StableLSI().fit(x), without, 15)
    )


def whole_runs() -> None:
    from pydmd import BOPDMD

    def peer(x: np.ndarray) -> BOPDMD:
        # The PyDMD that pykoopman pins has no constraints yet.
        takes = "eig_constraints" in inspect.signature(BOPDMD).parameters
        options = {"eig_constraints": {"stable"}} if takes else {}
        return BOPDMD(svd_rank=10, **options).fit(x.T, t)

    t, ratios, losses = np.arange(500) * noise.DT, [], []
    for level, seed in (
        (level, seed) for level in (0.02, 0.1, 0.2) for seed in range(5)
    ):
        (x,) = noise.oscillator_runs(seed, level)[0]
        ours = StableLSI(horizon="full")
        ratios.append(ratio(partial(ours.fit, x, t=t), partial(peer, x), 3))
        missed = peer(x).forecast(t) - x.T
        losses.append(ours.report_.loss * 499 / np.linalg.norm(missed) ** 2)
    name = f'ten states, `horizon="full"` (loss at most {max(losses):.4f} of its)'
    row(name, "BOPDMD", float(np.exp(np.log(ratios).mean())))


def stored() -> None:
    import dask.array

    models = {
        "`horizon=16`": StableKoopman(None, StableLSI(horizon=16)),
        "`History()`": StableKoopman(History()),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), synthetic.noisy_modes(10**7, 4, 0.0))
        mapped = np.load(path, mmap_mode="r")
        for kind, x in (
            ("memory map", mapped),
            ("Dask", dask.array.from_array(mapped, (500_000, 4), name=False)),
        ):
            for name, model in models.items():
                few, many = (
                    measure(lambda m=model, a=a: m.fit(a), 1) for a in (x[: 10**6], x)
                )
                note = f"extra memory {many.megabytes:.0f} MB, from {few.megabytes:.0f}"
                row(
                    f"10^7 x 4, {kind}, {name} ({note})",
                    "10^6 rows",
                    many.seconds / few.seconds,
                )


SECTIONS = {
    f.__name__: f
    for f in (layouts, contention, small, large, diagnosis, whole_runs, stored)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("case", "against", "time ratio")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
