"""What one chunk of data hands to the next."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .pickling import portable
from .runs import Record, Run
from .storage import load


@portable
@dataclass(frozen=True)
class Stream:
    """The shape of the data so far. ``tail`` holds the last rows of its last run."""

    form: str
    step: float
    n_features: int
    n_inputs: int
    tail: Run | None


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
