"""Step 1 of a fit: check the record against the options, and compress it.

Plain fits, fits with physical laws and parametric fits all start from the
``PreparedData`` that is made here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import LARGE_ORDER, Array, column_norms
from ..core.lowrank import MAX_ORDER, compress_rows, require_feasible
from ..core.runs import Record, drop_unusable_rows
from ..core.storage import load
from ..core.summary import Summary
from ..optim.solving import solving
from .compression.basis import Basis, choose_basis
from .compression.pod import blocked_pod
from .compression.summarize import Glimpse, merge, summarize
from .options import Options
from .problem import Problem
from .selection.rank import first_fit, fit_in_best_basis
from .selection.ridge import choose_alpha
from .stability.pool import Outcome

# The most stored numbers that a fit with laws or parameters brings into memory.
_MOST_LOADED = 2**27


def whole_record_needs(record: Record, options: Options) -> list[str]:
    """List the options in use that need the rows themselves, not a summary of them.

    Each is worded as an error message would name it.
    """
    needs = {
        f"horizon={options.horizon!r}": options.horizon != 1,
        'alpha="auto"': options.alpha == "auto",
        " and ".join(options.laws): bool(options.laws),
        'solver="adam"': options.solver == "adam",
        "an unevenly spaced t": not record.even and record.form == "series",
    }
    return [name for name, used in needs.items() if used]


def _require_compatible(record: Record, options: Options) -> None:
    """Raise a ValueError if the options cannot work with this form or size of data."""
    if options.horizon != 1 and record.form != "series":
        given = "Snapshot pairs (x, y)" if record.form == "pairs" else "Derivatives"
        raise ValueError(
            f"{given} allow only horizon=1, not horizon={options.horizon!r}: a longer "
            "horizon simulates whole runs. Pass the runs alone, as fit(x)."
        )
    require_feasible((record.n_pairs, record.n_features), options.svd_rank)
    needs = whole_record_needs(record, replace(options, horizon=1, alpha=0.0))
    if record.is_stored and needs and not options.laws:
        raise ValueError(
            f"{needs[0]} needs all the data in memory, but it is memory-mapped or a "
            "Dask array. If it fits, load it with numpy.array(x)."
        )


def _rescale_time(record: Record, summary: Summary) -> tuple[Record, Summary]:
    """Give derivative data a unit of time that suits its own rates.

    The stability margin is counted per step, but derivatives have no step. One is
    chosen in which the fastest column changes by a tenth of its size. Other forms of
    data are returned unchanged.
    """
    if record.form != "derivative":
        return record, summary
    drive, x, slopes = summary.split()
    ratio = 1.0
    moving = x.any(axis=0) & ~summary.constant
    if moving.any():
        ratio = 0.1 * float((column_norms(x) / column_norms(slopes))[moving].min())
    factor = np.hstack([drive, x, slopes * ratio])
    return replace(record, step=record.step * ratio), replace(summary, factor=factor)


def _require_loadable(record: Record, options: Options) -> None:
    """Raise a ValueError if stored data would be too large in memory."""
    width = min(record.n_features, options.svd_rank if options.svd_rank > 1 else np.inf)
    if record.is_stored and record.n_pairs * width > _MOST_LOADED:
        raise ValueError(
            f"This fit holds its rows in memory, and takes {_MOST_LOADED:,} numbers of "
            f"stored data, not {int(record.n_pairs * width):,}. Use POD or fewer rows."
        )


@dataclass(frozen=True)
class PreparedData:
    """The data of a fit, ready for the solvers.

    Attributes:
        whole: The usable rows, in the caller's coordinates.
        record: The same rows projected on ``outer``, if there is one.
        options: The options that apply to ``record``.
        summary: The compressed pairs of ``record``, with those of any earlier chunks.
        glimpse: A sample of the rows, for the diagnosis.
        outer: The orthonormal basis of a first reduction, with a row for each of the
            caller's features; None if there was no such reduction.
        bases: Yields the bases to try in turn, in place of those of ``svd_rank``.
    """

    whole: Record
    record: Record
    options: Options
    summary: Summary
    glimpse: Glimpse | None
    outer: Array | None
    bases: Callable[[Summary], Iterator[Basis]] | None = None

    @cached_property
    def scaled(self) -> tuple[Record, Summary]:
        """The record and its summary, in the solver's unit of time."""
        return _rescale_time(self.record, self.summary)

    @property
    def is_small(self) -> bool:
        """Whether the matrices are too small for threads to pay."""
        return min(self.summary.split()[1].shape) <= LARGE_ORDER

    @contextmanager
    def fit_in_basis(
        self, fit: Callable[[Problem], Outcome] = first_fit
    ) -> Iterator[tuple[Problem, Outcome]]:
        """Run ``fit`` in the best basis, and yield that basis's problem and result.

        The body of the ``with`` block runs under the solvers' thread and error
        settings, and shares their progress bar. The problem's options have no laws.
        """
        record, summary = self.scaled
        bases = self.bases(summary) if self.bases else None
        options = self.options.without_laws
        with solving(small=self.is_small, verbose=options.verbose) as progress:
            yield fit_in_best_basis(record, summary, options, progress, bases, fit)

    def with_chosen_alpha(self, measurement: Any) -> "PreparedData":
        """Return a copy in which ``alpha="auto"`` is replaced by the best ridge.

        ``measurement`` is as in ``driver.solve``.
        """
        if self.options.alpha != "auto":
            return self
        basis = choose_basis(self.summary, self.options.svd_rank)
        record = (
            self.record
            if basis.vectors is None
            else self.record.projected(basis.vectors)
        )
        with solving(
            small=len(basis.constant) <= 2 * LARGE_ORDER, verbose=self.options.verbose
        ) as progress:
            alpha = choose_alpha(record, self.measured(basis, measurement), progress)
        return replace(self, options=replace(self.options, alpha=alpha))

    def ur(self, problem: Problem) -> Array:
        """Return the model's basis in the caller's features, shape (n_features, r)."""
        inner = problem.basis.vectors
        if self.outer is None:
            return np.eye(problem.record.n_features) if inner is None else inner
        return self.outer if inner is None else self.outer @ inner

    def measured(self, basis: Basis, measurement: Any) -> Array | None:
        """Express the measurement matrix in ``basis``, shape (at most r, r).

        Only the norm of the measured error matters, so the rows are compressed. The
        result is None if ``measurement`` is.
        """
        if measurement is None:
            return None
        for vectors in (self.outer, basis.vectors):
            measurement = measurement if vectors is None else measurement @ vectors
        return compress_rows(np.asarray(measurement))


def has_linear_hold(record: Record, options: Options) -> bool:
    """Whether a step's inputs ramp from one sample to the next."""
    return options.linear_hold and record.form != "derivative"


def check_record(record: Record, options: Options, *, in_memory: bool) -> Record:
    """Keep the runs that give pairs, and refuse options that cannot work with them.

    ``in_memory`` says that the fit is going to load every row.
    """
    record = drop_unusable_rows(record, has_linear_hold(record, options))
    _require_compatible(record, options)
    if in_memory:
        _require_loadable(record, options)
    return record


def compress(
    whole: Record,
    record: Record,
    options: Options,
    outer: Array | None,
    earlier: Summary | None = None,
) -> PreparedData:
    """Summarise ``record`` in one pass, and merge it with the ``earlier`` summary.

    ``whole``, ``record`` and ``outer`` are as in ``PreparedData``.
    """
    linear = has_linear_hold(record, options)
    summary = summarize(record, linear, glimpsed=True, forgetting=options.forgetting)
    glimpse, summary = summary.glimpse, replace(summary, glimpse=None)
    if earlier is not None:
        earlier = earlier.continued_from(load(record.runs[0].x[:1]))
        summary = merge(earlier.faded(options.forgetting**summary.n_pairs), summary)
    return PreparedData(whole, record, options, summary, glimpse, outer)


def prepare(
    record: Record,
    options: Options,
    earlier: Summary | None = None,
    *,
    in_memory: bool = False,
) -> PreparedData:
    """Check and compress a record, and merge it with the ``earlier`` summary.

    Data that is both wide and long is first reduced to its leading POD modes. With
    ``in_memory``, stored rows are loaded after that reduction.
    """
    whole = record = check_record(record, options, in_memory=in_memory)
    outer = None
    is_long = record.is_stored or record.n_pairs > MAX_ORDER
    if record.n_features > MAX_ORDER and is_long:
        starts = record.pair_starts()
        outer = blocked_pod(starts, options.svd_rank, options.seed()).vectors
        record, options = record.projected(outer), replace(options, svd_rank=-1)
    record = record.loaded() if in_memory else record
    return compress(whole, record, options, outer, earlier)
