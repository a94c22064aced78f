"""The steps that all fits of states share: check, reduce, compress, choose a basis."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..core.arrays import LARGE, Array, column_norms
from ..core.factors import compress_rows
from ..core.rank import MAX_ORDER, require_feasible
from ..core.report import Finding
from ..core.runs import Record, usable
from ..core.storage import load
from ..core.system import LinearSystem
from ..core.threads import one_blas_thread, one_openmp_thread
from ..optim.progress import Progress
from ..physics.amounts import Amounts, split_off
from ..physics.breaches import breach
from .compression.basis import Basis, choose_basis
from .compression.glimpse import Glimpse
from .compression.pod import blocked_pod
from .compression.summarize import Summary, merge, summarize
from .options import Options
from .problem import Problem
from .selection.rank import first_fit, fit_in_best_basis
from .selection.ridge import choose_alpha
from .stability.outcome import Outcome

# The most stored numbers that a fit with laws or parameters brings into memory.
_MOST_LOADED = 2**27


def whole_record_needs(record: Record, options: Options) -> list[str]:
    """The options in use that cannot work from a summary of the data."""
    needs = {
        f"horizon={options.horizon!r}": options.horizon != 1,
        'alpha="auto"': options.alpha == "auto",
        " and ".join(options.laws): bool(options.laws),
        'solver="adam"': options.solver == "adam",
        "an unevenly spaced t": not record.even and record.form == "series",
    }
    return [name for name, used in needs.items() if used]


@contextmanager
def solving(options: Options, small: bool) -> Iterator[Progress]:
    """Run solvers under their own thread and error settings, with a progress bar."""
    # torch sets its pool at a thread's first call, which must not undo the limit.
    torch.get_num_threads()
    with (
        closing(Progress(bool(options.verbose))) as progress,
        # Trial points may overflow; each is judged by its loss and its certificate.
        np.errstate(all="ignore"),
        torch.inference_mode(False),
        one_blas_thread() if small else nullcontext(),
        one_openmp_thread() if small else nullcontext(),
    ):
        yield progress


def _check(record: Record, options: Options) -> None:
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


def _in_natural_time(record: Record, summary: Summary) -> tuple[Record, Summary]:
    """Derivatives have no step, and the margins count in steps: take one from them."""
    if record.form != "derivative":
        return record, summary
    drive, x, slopes = summary.split()
    ratio = 1.0
    if (moving := x.any(axis=0) & ~summary.constant).any():
        ratio = 0.1 * float((column_norms(x) / column_norms(slopes))[moving].min())
    factor = np.hstack([drive, x, slopes * ratio])
    return replace(record, step=record.step * ratio), replace(summary, factor=factor)


def _require_loadable(record: Record, options: Options) -> None:
    width = min(record.n_features, options.svd_rank if options.svd_rank > 1 else np.inf)
    if record.is_stored and record.n_pairs * width > _MOST_LOADED:
        raise ValueError(
            f"This fit holds its rows in memory, and takes {_MOST_LOADED:,} numbers of "
            f"stored data, not {int(record.n_pairs * width):,}. Use POD or fewer rows."
        )


@dataclass(frozen=True)
class Prepared:
    """The data of a fit, ready for the solvers.

    Attributes:
        whole: The usable rows, in the caller's coordinates.
        record: The same in the columns of ``outer``, if the data was reduced first.
        amounts: The conserved amounts that were split off, if any.
    """

    whole: Record
    record: Record
    options: Options
    summary: Summary
    glimpse: Glimpse | None
    outer: Array | None
    amounts: Amounts | None

    @cached_property
    def scaled(self) -> tuple[Record, Summary]:
        """The record and its summary, in the solver's unit of time."""
        return _in_natural_time(self.record, self.summary)

    @contextmanager
    def fitted(
        self, fit: Callable[[Problem], Outcome] = first_fit
    ) -> Iterator[tuple[Problem, Outcome]]:
        """``fit`` in the best basis. Later steps run under the solvers' settings."""
        record, summary = self.scaled
        bases = self.amounts.bases(summary) if self.amounts else None
        options = self.options.lawless
        with solving(options, min(summary.split()[1].shape) <= LARGE) as progress:
            yield fit_in_best_basis(record, summary, options, progress, bases, fit)

    def with_chosen_alpha(self, measurement: Any) -> "Prepared":
        """Replace ``alpha="auto"`` by a number."""
        if self.options.alpha != "auto":
            return self
        basis = choose_basis(self.summary, self.options.svd_rank)
        record = (
            self.record
            if basis.vectors is None
            else self.record.projected(basis.vectors)
        )
        with solving(self.options, len(basis.constant) <= 2 * LARGE) as progress:
            alpha = choose_alpha(record, self.measured(basis, measurement), progress)
        return replace(self, options=replace(self.options, alpha=alpha))

    def ur(self, problem: Problem) -> Array:
        """The basis of the model, in the caller's coordinates."""
        inner = problem.basis.vectors
        if self.outer is None:
            return np.eye(problem.record.n_features) if inner is None else inner
        return self.outer if inner is None else self.outer @ inner

    def measured(self, basis: Basis, measurement: Any) -> Array | None:
        """The measurement matrix on the model's coordinates, with few rows."""
        if measurement is None:
            return None
        for vectors in (self.outer, basis.vectors):
            measurement = measurement if vectors is None else measurement @ vectors
        return compress_rows(np.asarray(measurement))

    def breach(self, problem: Problem, system: LinearSystem) -> Finding | None:
        """Check whether the data breaks a law that the model keeps."""
        if not self.options.laws:
            return None
        ur, whole = self.ur(problem), replace(self.whole, step=problem.record.step)
        return breach(whole.projected(ur).loaded(), system, self.options, ur)


def prepare(
    record: Record,
    options: Options,
    earlier: Summary | None = None,
    *,
    in_memory: bool = False,
) -> Prepared:
    """Check and compress a record, and merge it with the ``earlier`` data."""
    linear = options.linear_hold and record.form != "derivative"
    whole = record = usable(record, linear)
    _check(record, options)
    outer = amounts = None
    if in_memory:
        _require_loadable(record, options)
    is_long = record.is_stored or record.n_pairs > MAX_ORDER
    if options.invariants is not None:
        amounts = split_off(record, options, linear)
        record, outer = amounts.record, amounts.vectors
    elif record.n_features > MAX_ORDER and is_long:
        starts = record.pair_starts()
        outer = blocked_pod(starts, options.svd_rank, options.seed()).vectors
        record, options = record.projected(outer), replace(options, svd_rank=-1)
    if in_memory and amounts is None:
        record = record.loaded()
    summary = summarize(record, linear, glimpsed=True, forgetting=options.forgetting)
    glimpse, summary = summary.glimpse, replace(summary, glimpse=None)
    if earlier is not None:
        earlier = earlier.continued_from(load(record.runs[0].x[:1]))
        summary = merge(earlier.faded(options.forgetting**summary.n_pairs), summary)
    return Prepared(whole, record, options, summary, glimpse, outer, amounts)
