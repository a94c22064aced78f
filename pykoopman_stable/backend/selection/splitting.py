"""Hold out part of the training data, in order and never shuffled."""

import numpy as np

from ...data.runs import Record, Run
from ...data.storage import load

_HELD_SHARE = 0.25
_LEAST_HELD_STEPS = 4

# A run, and the first of its rows that is held out.
Held = tuple[Run, int]


def split_for_validation(record: Record) -> tuple[Record, list[Held]] | None:
    """Training data and what is held out; None when there is too little to spare.

    Every fourth run is held out where that is a fair share of the samples, and the
    last quarter of each run otherwise.
    """
    # Sorting by size makes the choice independent of the order of the runs.
    runs = sorted(record.runs, key=lambda run: float(np.linalg.norm(load(run.x))))
    share = sum(map(len, runs[1::4])) / sum(map(len, runs))
    if len(runs) >= 4 and 0.1 <= share <= 0.4:
        kept = [run for index, run in enumerate(runs) if index % 4 != 1]
        return record.with_runs(kept), [(run, 1) for run in runs[1::4]]
    kept, held = [], []
    for run in runs:
        steps = int(_HELD_SHARE * len(run))
        if steps < _LEAST_HELD_STEPS:
            kept.append(run)
        else:
            kept.append(run.rows(0, len(run) - steps))
            held.append((run, len(run) - steps))
    return (record.with_runs(kept), held) if held else None
