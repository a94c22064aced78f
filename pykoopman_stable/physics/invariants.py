"""Give each conserved amount a coordinate of its own, which then acts as a constant."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, column_norms
from ..core.propagation import transitions
from ..core.runs import Record, Run
from ..core.summary import Summary
from ..core.system import LinearSystem, promising
from ..slsi.compression.basis import Basis
from ..slsi.compression.pod import blocked_pod, modes_beside
from ..slsi.compression.summarize import pair_rows
from ..slsi.frame import Frame
from ..slsi.options import Options
from ..slsi.problem import least_squares

# Directions are given up below these shares of the strongest, if the fit needs it.
_CUTS = (0.0, 1e-9, 1e-7, 1e-5, 1e-3)


def steps_of(run: Run, record: Record) -> Array:
    """The time that each of a run's pairs spans."""
    if record.form == "series" and not record.even:
        return np.asarray(np.diff(run.t))
    return np.full(record.pairs_in(run), record.step)


def supplied(run: Run, record: Record, linear: bool) -> Array:
    """The integral of the inputs over each pair."""
    drive = pair_rows(run.x, run.y, run.u, record.form, linear, record.step)[0]
    mean = drive[:, : record.n_inputs]
    mean = mean + drive[:, record.n_inputs :] / 2 if linear else mean
    return mean * steps_of(run, record)[:, None]


def _gains(pairs: list[tuple[Array, Array]]) -> Array:
    supplies, changes = (np.vstack(part) for part in zip(*pairs, strict=True))
    if not supplies.size:
        return np.zeros((changes.shape[1], 0))
    sizes = column_norms(supplies)
    return least_squares(supplies / sizes, changes) / sizes


def _smoothed(record: Record, count: int, linear: bool) -> tuple[list[Run], Array]:
    """The runs with their last ``count`` columns obeying the law; the inputs' gains."""
    runs = [replace(run, x=run.x.copy()) for run in record.runs]
    supplies = [supplied(run, record, linear) for run in runs]
    own = slice(-count, None)
    if record.form == "series":
        # Sensor noise does not add up, so the amounts are fitted, not their changes.
        totals = [np.pad(part, ((1, 0), (0, 0))).cumsum(axis=0) for part in supplies]
        totals = [total - total.mean(axis=0) for total in totals]
        amounts = [run.x[:, own] - run.x[:, own].mean(axis=0) for run in runs]
        gains = _gains([*zip(totals, amounts, strict=True)])
        for run, total in zip(runs, totals, strict=True):
            run.x[:, own] = run.x[:, own].mean(axis=0) + total @ gains.T
        return runs, gains
    is_pairs = record.form == "pairs"
    changes = [(r.y - r.x if is_pairs else r.y * record.step)[:, own] for r in runs]
    return runs, _gains([*zip(supplies, changes, strict=True)])


def _anchors(record: Record, count: int, size: float) -> list[Run]:
    """A faint sample of each amount at rest.

    If the data never varies an amount, these keep it from acting on anything else.
    """
    first, n_rows = record.runs[0], 1 + (record.form == "series")
    u = None if first.u is None else np.zeros((n_rows, record.n_inputs))
    t = None if first.t is None else np.arange(n_rows) * record.step
    states = size * np.eye(record.n_features, dtype=first.x.dtype)[-count:, None]
    targets = {"series": [None] * count, "pairs": states, "derivative": 0 * states}
    pairs = zip(states, targets[record.form], strict=True)
    return [Run(x.repeat(n_rows, axis=0), y, u, t) for x, y in pairs]


@dataclass(frozen=True)
class Amounts:
    """A record in the coordinates ``vectors``, whose last ones are the amounts.

    Attributes:
        record: With the amounts smoothed, and one anchor for each as its last runs.
        gains: What each input adds to each amount, per unit of time.
    """

    record: Record
    vectors: Array
    gains: Array

    def bases(self, summary: Summary) -> Iterator[Basis]:
        """All the coordinates, then ever fewer weak ones."""
        sizes, last = np.linalg.norm(summary.split()[1], axis=0), None
        conserved = np.arange(len(sizes)) >= len(sizes) - len(self.gains)
        for cut in _CUTS:
            kept = conserved | (sizes > cut * sizes.max())
            if kept.sum() != last:
                last, vectors = kept.sum(), np.eye(len(kept))[:, kept]
                yield Basis(
                    None if kept.all() else vectors, conserved[kept], is_fed=True
                )


def split_off(record: Record, options: Options, linear: bool) -> Amounts:
    """The data in a basis that holds the invariants, and is cut by ``svd_rank``."""
    count, seed = len(options.invariants), options.seed()
    vectors = modes_beside(
        record.pair_starts(),
        options.invariants,
        options.svd_rank,
        lambda runs, rank: blocked_pod(runs, rank, seed),
    ).vectors
    record = record.projected(vectors).loaded()
    runs, gains = _smoothed(record, count, linear)
    raw, smooth = (np.vstack([run.x for run in part]) for part in (record.runs, runs))
    noise, whole = (
        column_norms(a.reshape(-1, 1))[0] if a.any() else 0.0
        for a in (raw - smooth, raw)
    )
    size = max(10 * noise / np.sqrt(len(raw)), 1e-7 * whole) or 1.0
    return Amounts(
        record.with_runs(runs + _anchors(record, count, size)), vectors, gains
    )


def with_gains(
    system: LinearSystem, gains: Array, frame: Frame, held: bool
) -> LinearSystem:
    """The system whose inputs add to its amounts.

    The fit was of the other states less their share of the amounts, which comes back.
    If it ``held`` the amounts over each step, its ``B`` also took up what their rise
    within the step does, which is taken out.
    """
    count = len(gains)
    A = system.A.copy()
    steps = np.array([frame.step])
    first = len(A) - count
    own, others = np.vsplit(frame.lower[:, :count], [count])
    shares = np.linalg.solve(own.T, others.T).T
    B = system.B + np.vstack([shares @ gains, gains])
    if held and gains.size and first:
        A[:first, first:] += A[:first, :first] @ shares
        fed = np.vstack([np.zeros((first, gains.shape[1])), gains])
        rise = transitions(A, fed, steps, False)[0, :first, len(A) :]
        unit = transitions(A[:first, :first], np.eye(first), steps, False)[0, :, first:]
        B[:first] -= np.linalg.lstsq(unit, rise, 1e-14)[0]
    return promising(replace(system, B=B), n_conserved=count)
