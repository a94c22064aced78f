"""Keep linear invariants exactly, by giving each amount a coordinate of its own.

That coordinate is a constant of the solver's frame, so its row of ``A`` is zero. What
the inputs add to it is fitted apart, and is put into ``B`` afterwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, column_norms
from ..core.propagation import transition_matrices
from ..core.runs import Record, Run
from ..core.summary import Summary
from ..core.system import LinearSystem, with_physical_laws
from ..slsi.compression.basis import Basis
from ..slsi.compression.pod import blocked_pod, modes_beside
from ..slsi.compression.summarize import pair_rows
from ..slsi.frame import Frame
from ..slsi.options import Options
from ..slsi.problem import least_squares

# Directions are given up below these shares of the strongest, if the fit needs it.
_CUTS = (0.0, 1e-9, 1e-7, 1e-5, 1e-3)


def pair_durations(run: Run, record: Record) -> Array:
    """Return the duration of each pair of a run, in the user's unit of time."""
    if record.form == "series" and not record.even:
        return np.asarray(np.diff(run.t))
    return np.full(record.pairs_in(run), record.step)


def integrate_inputs(run: Run, record: Record, linear: bool) -> Array:
    """Integrate the inputs over each pair of a run, shape (n_pairs, m).

    ``linear`` says that they follow a linear hold.
    """
    drive = pair_rows(run.x, run.y, run.u, record.form, linear, record.step)[0]
    mean = drive[:, : record.n_inputs]
    mean = mean + drive[:, record.n_inputs :] / 2 if linear else mean
    return mean * pair_durations(run, record)[:, None]


def _fit_gains(pairs: list[tuple[Array, Array]]) -> Array:
    """Regress the amounts on the inputs' integrals, over all runs: (count, m)."""
    supplies, changes = (np.vstack(part) for part in zip(*pairs, strict=True))
    if not supplies.size:
        return np.zeros((changes.shape[1], 0))
    sizes = column_norms(supplies)
    return least_squares(supplies / sizes, changes) / sizes


def _smooth_amounts(
    record: Record, count: int, linear: bool
) -> tuple[list[Run], Array]:
    """Fit what the inputs add to the amounts, which are the last ``count`` columns.

    Returns:
        The runs, and the gains of shape (count, m). In a time series, the amounts are
        replaced by their fitted values, which obey the law exactly.
    """
    runs = [replace(run, x=run.x.copy()) for run in record.runs]
    supplies = [integrate_inputs(run, record, linear) for run in runs]
    own = slice(-count, None)
    if record.form == "series":
        # Sensor noise does not add up, so the amounts are fitted, not their changes.
        totals = [np.pad(part, ((1, 0), (0, 0))).cumsum(axis=0) for part in supplies]
        totals = [total - total.mean(axis=0) for total in totals]
        amounts = [run.x[:, own] - run.x[:, own].mean(axis=0) for run in runs]
        gains = _fit_gains([*zip(totals, amounts, strict=True)])
        for run, total in zip(runs, totals, strict=True):
            run.x[:, own] = run.x[:, own].mean(axis=0) + total @ gains.T
        return runs, gains
    is_pairs = record.form == "pairs"
    changes = [(r.y - r.x if is_pairs else r.y * record.step)[:, own] for r in runs]
    return runs, _fit_gains([*zip(supplies, changes, strict=True)])


def _make_anchor_runs(record: Record, count: int, size: float) -> list[Run]:
    """Make a faint artificial run for each amount, at rest with the value ``size``.

    If the data never varies an amount, these keep it from acting on anything else.
    """
    first, n_rows = record.runs[0], 2 if record.form == "series" else 1
    u = None if first.u is None else np.zeros((n_rows, record.n_inputs))
    t = None if first.t is None else np.arange(n_rows) * record.step
    states = size * np.eye(record.n_features, dtype=first.x.dtype)[-count:, None]
    targets = {"series": [None] * count, "pairs": states, "derivative": 0 * states}
    pairs = zip(states, targets[record.form], strict=True)
    return [Run(x.repeat(n_rows, axis=0), y, u, t) for x, y in pairs]


@dataclass(frozen=True)
class ConservedCoordinates:
    """A record in coordinates whose last ones span the conserved amounts.

    Attributes:
        record: With the amounts smoothed, and one anchor for each as its last runs.
        vectors: The orthonormal basis of those coordinates, shape (n_features, r).
        gains: What each input adds to each amount per unit of time, shape (count, m).
    """

    record: Record
    vectors: Array
    gains: Array

    def bases(self, summary: Summary) -> Iterator[Basis]:
        """Yield all the coordinates, then ever fewer weak ones. The amounts stay."""
        sizes, last = np.linalg.norm(summary.split()[1], axis=0), None
        conserved = np.arange(len(sizes)) >= len(sizes) - len(self.gains)
        for cut in _CUTS:
            kept = conserved | (sizes > cut * sizes.max())
            if kept.sum() != last:
                last, vectors = kept.sum(), np.eye(len(kept))[:, kept]
                yield Basis(
                    None if kept.all() else vectors,
                    conserved[kept],
                    inputs_drive_constants=True,
                )


def separate_invariants(
    record: Record, options: Options, linear: bool
) -> ConservedCoordinates:
    """Project a record on a basis that holds the invariants and obeys ``svd_rank``.

    ``linear`` says that the inputs follow a linear hold.
    """
    count, seed = len(options.invariants), options.seed()
    vectors = modes_beside(
        record.pair_starts(),
        options.invariants,
        options.svd_rank,
        lambda runs, rank: blocked_pod(runs, rank, seed),
    ).vectors
    record = record.projected(vectors).loaded()
    runs, gains = _smooth_amounts(record, count, linear)
    raw, smooth = (np.vstack([run.x for run in part]) for part in (record.runs, runs))
    noise, whole = (
        column_norms(a.reshape(-1, 1))[0] if a.any() else 0.0
        for a in (raw - smooth, raw)
    )
    size = max(10 * noise / np.sqrt(len(raw)), 1e-7 * whole) or 1.0
    return ConservedCoordinates(
        record.with_runs(runs + _make_anchor_runs(record, count, size)), vectors, gains
    )


def add_input_gains(
    system: LinearSystem, gains: Array, frame: Frame, held: bool
) -> LinearSystem:
    """Add the inputs' effect on the amounts to the ``B`` of a fitted system.

    Whitening took a share of the amounts off the other states, so the same share of the
    gains goes to their rows.

    Args:
        system: The fit in which the amounts, its last states, were constants.
        gains: Shape (count, m).
        frame: The frame of that fit.
        held: Whether the fit held the amounts over each step. Its ``B`` then took up
            the effect of their rise within the step, which is taken out here.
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
        rise = transition_matrices(A, fed, steps, False)[0, :first, len(A) :]
        unit = transition_matrices(A[:first, :first], np.eye(first), steps, False)[
            0, :, first:
        ]
        B[:first] -= np.linalg.lstsq(unit, rise, 1e-14)[0]
    return with_physical_laws(replace(system, B=B), n_conserved=count)
