"""What ``partial_fit`` keeps between chunks of data.

``Summary`` holds the sufficient statistics of the one-step loss, whose size does not
grow with the data. ``Stream`` holds the last rows, from which the next chunk goes on.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from .arrays import Array
from .runs import Form, Record, Run
from .saving.declarations import (
    NON_NEGATIVE,
    NOT_EMPTY,
    POSITIVE,
    Invalid,
    NotInFiles,
    Shape,
    Size,
    StoredAs,
    saved_part,
)
from .storage import load


@saved_part("Summary")
@dataclass(frozen=True)
class Summary:
    """The sufficient statistics of the one-step loss, in square-root form.

    Attributes:
        factor: Few rows with the same Gram matrix as ``[drive, x, target]``, shape (k,
            n_drives + 2 N). The drive holds the inputs, and the target is the next
            state or the derivative.
        ends: The same for the last state of each run, which is in no ``x``. The last
            run's stays a row of its own, since a later chunk may continue it.
        constant: A mask of the features that never change within a run, shape (N,).
        n_pairs: How many pairs ``factor`` stands for.
        glimpse: A sample of the rows themselves, for diagnosis, if one was asked for.
        forgotten: How much of the weight ``n_pairs`` exponential forgetting has
            removed.
    """

    factor: Annotated[Array, Shape(None, "n_drives + 2 * n_lifted", kinds="fc")]
    ends: Annotated[Array, Shape(None, "n_lifted", kinds="fc")]
    constant: Annotated[Array, Shape("n_lifted", kinds="b")]
    n_pairs: Annotated[int, POSITIVE]
    glimpse: Annotated[Any, NotInFiles] = None
    forgotten: Annotated[float, NON_NEGATIVE] = 0.0

    def check_loaded(self) -> None:
        if not self.weight > 0:
            raise Invalid("forgotten", "less than n_pairs")

    @property
    def weight(self) -> float:
        """The total weight of the rows, of which a new one has 1."""
        return self.n_pairs - self.forgotten

    def faded(self, kept: float) -> "Summary":
        """Multiply the weight of every row by ``kept``, to forget older data."""
        if kept == 1:
            return self
        factor, ends = (np.sqrt(kept) * rows for rows in (self.factor, self.ends))
        forgotten = self.n_pairs - kept * self.weight
        return replace(self, factor=factor, ends=ends, forgotten=forgotten)

    def split(self) -> list[Array]:
        """The drive, state and target columns of the factor."""
        n = len(self.constant)
        return np.split(self.factor, [-2 * n, -n], axis=1)

    def continued_from(self, state: Array) -> "Summary":
        """Drop the last run's end if new data starts from it, so it counts once."""
        if len(self.ends) and np.allclose(self.ends[-1], state, 1e-9, 0):
            return replace(self, ends=self.ends[:-1])
        return self


@dataclass(frozen=True)
class _SavedTail:
    """The last rows of a run, as a file holds them."""

    x: Annotated[Array, Shape("n_rows", "n_features", kinds="fc"), NOT_EMPTY]
    u: Annotated[Array | None, Shape(None, "n_inputs", kinds="fc")]
    t: Annotated[Array | None, Shape("n_rows")]

    @classmethod
    def of(cls, run: Run) -> "_SavedTail":
        return cls(run.x, run.u, run.t)

    def build(self) -> Run:
        return Run(self.x, u=self.u, t=self.t)


@saved_part("Stream")
@dataclass(frozen=True)
class Stream:
    """The form of the chunks so far, which the next one must match.

    Attributes:
        form, step, n_features, n_inputs: As in ``Record``.
        tail: The last rows of the last run. It is None if no chunk can continue them,
            as after a gap or with snapshot pairs.
    """

    form: Form
    step: Annotated[float, POSITIVE]
    n_features: Annotated[int, POSITIVE, Size("n_features")]
    n_inputs: Annotated[int, NotInFiles] = 0
    tail: Annotated[
        Run | None, StoredAs(_SavedTail, _SavedTail.of, _SavedTail.build)
    ] = None


def capture_stream(record: Record, n_rows: int) -> Stream:
    """Note the form of a chunk, and copy its last ``n_rows`` rows for the next."""
    last, tail = record.runs[-1], None
    if record.form == "series" and len(last):
        end = last.rows(max(len(last) - n_rows, 0), len(last))
        copies: dict[str, Any] = {
            name: np.array(load(array)) for name, array in end.arrays().items()
        }
        tail = Run(**copies)
    return Stream(record.form, record.step, record.n_features, record.n_inputs, tail)


def join_chunk(stream: Stream, record: Record, n_rows: int, new_run: bool) -> Record:
    """Check a chunk against the stream, and add the pairs that span the join.

    The pairs come as a short run in front of the chunk's own. None are added if the
    chunk is a list of runs, or starts after a gap.

    Args:
        n_rows: How many rows make one lifted state, which is the lag plus 1.
        new_run: Whether the user said that the chunk does not continue the last one.

    Raises:
        ValueError: If the form, the step or the number of columns has changed.
    """
    for what, before, now in (
        ("form", stream.form, record.form),
        ("number of features", stream.n_features, record.n_features),
        ("number of inputs", stream.n_inputs, record.n_inputs),
    ):
        if before != now:
            raise ValueError(f"This chunk's {what} is {now}, but it was {before}.")
    if record.form != "derivative" and not np.isclose(
        record.step, stream.step, record.step_precision, 0
    ):
        raise ValueError(
            f"This chunk's step is {record.step:.10g}, but it was {stream.step:.10g}."
        )
    record = replace(record, step=stream.step)
    tail, first = stream.tail, record.runs[0]
    if new_run or tail is None or first.label or first.first_row:
        return record
    timed = tail.t is not None and first.t is not None and len(first)
    # A chunk that does not start on the next tick follows a gap, or a new clock.
    if timed and abs(first.t[0] - tail.t[-1] - stream.step) > stream.step / 2:
        return record
    is_short, head = len(first) <= n_rows, first.rows(0, n_rows)
    u = None
    if tail.u is not None:
        if len(tail.u) < len(tail):
            raise ValueError(
                "The last chunk gave no input for its last row, so this one cannot "
                "continue it. Give u a row for each row of x, or pass new_run=True."
            )
        u = np.vstack([tail.u, load(head.u)])
    join = Run(np.vstack([tail.x, load(head.x)]), u=u, goes_on=not is_short)
    # A short first run lies wholly within the join.
    rest = record.runs[1:] if is_short else record.runs
    return record.with_runs([join, *rest])
