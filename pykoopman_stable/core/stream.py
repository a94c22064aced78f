"""What one chunk of data hands to the next."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from .arrays import Array
from .runs import Form, Record, Run
from .saving.declarations import (
    NOT_EMPTY,
    POSITIVE,
    NotInFiles,
    Shape,
    Size,
    StoredAs,
    saved_part,
)
from .storage import load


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
    """The shape of the data so far. ``tail`` holds the last rows of its last run."""

    form: Form
    step: Annotated[float, POSITIVE]
    n_features: Annotated[int, POSITIVE, Size("n_features")]
    n_inputs: Annotated[int, NotInFiles] = 0
    tail: Annotated[
        Run | None, StoredAs(_SavedTail, _SavedTail.of, _SavedTail.build)
    ] = None


def stream_after(record: Record, n_rows: int) -> Stream:
    """Keep the last ``n_rows``, from which the next chunk's first pair starts."""
    last, tail = record.runs[-1], None
    if record.form == "series" and len(last):
        end = last.rows(max(len(last) - n_rows, 0), len(last))
        copies: dict[str, Any] = {
            name: np.array(load(array)) for name, array in end.arrays().items()
        }
        tail = Run(**copies)
    return Stream(record.form, record.step, record.n_features, record.n_inputs, tail)


def continued(stream: Stream, record: Record, n_rows: int, new_run: bool) -> Record:
    """The chunk, with the pairs that span its join to the earlier data."""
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
    short, head = len(first) <= n_rows, first.rows(0, n_rows)
    u = None
    if tail.u is not None:
        if len(tail.u) < len(tail):
            raise ValueError(
                "The last chunk gave no input for its last row, so this one cannot "
                "continue it. Give u a row for each row of x, or pass new_run=True."
            )
        u = np.vstack([tail.u, load(head.u)])
    join = Run(np.vstack([tail.x, load(head.x)]), u=u, goes_on=not short)
    return record.with_runs([join, *record.runs[short:]])
