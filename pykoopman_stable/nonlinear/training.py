"""The user's record, in the forms that the candidates are fitted to.

A vector field takes the *readings* as they are, with their holes and their own times.
Maps and the linear model of a large dictionary need whole rows on even steps. They get
the record cut at its gaps. If that would lose most of it, the record is *ragged*: then
no map is tried, and the linear model is fitted to an interpolation.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..core.arrays import Array, nan_rows
from ..core.runs import Record, Run, load_checked_run, whole_steps
from ..core.schema import Schema
from ..core.storage import is_complex, load
from ..reading.sampling import held_means
from ..slsi.options import Options
from .flow.runs import fill_gaps

# A nonlinear law is fitted to a sample of at most this many rows, and numbers.
MAX_ROWS, _MAX_NUMBERS = 2**15, 2**23
# How many of its first rows give a run its place in the order.
_KEY_ROWS = 64
# No interpolation bridges a pause of more than this many typical steps.
_LONGEST_BRIDGE = 8


def in_canonical_order(record: Record) -> Record:
    """Order the runs by their content, whatever the order of runs and columns was.

    They are ranked by their distance from the mean, and dealt into thirds, so that each
    fold of a validation has near and far ones. The farthest come first, where thinning
    keeps them, since they are the hardest to forecast.
    """
    heads = [load(run.x[:_KEY_ROWS]).real for run in record.runs]
    if len(heads) < 2 or not all(map(len, heads)):
        return record
    rows = np.ma.masked_invalid(np.vstack(heads))
    with np.errstate(all="ignore"):
        rows = rows / abs(rows).max(axis=0)
        z = ((rows - rows.mean(axis=0)) / rows.std(axis=0)).filled(0)
    parts = np.split(z, np.cumsum([len(head) for head in heads[:-1]]))
    keys = [(round((p**2).mean(), 9), round(p.mean(), 9)) for p in parts]
    places = sorted(range(len(keys)), key=keys.__getitem__, reverse=True)
    ranked = [record.runs[k] for k in places]
    return record.with_runs(ranked[::3] + ranked[1::3] + ranked[2::3])


def _sample(record: Record, most: int) -> Record:
    return record.sampled(int(np.clip(_MAX_NUMBERS // record.n_features, 1024, most)))


def _chains(pairs: Run, lag: int, step: float) -> Iterator[Run]:
    """Join snapshot pairs that follow on from each other into runs."""
    breaks = np.flatnonzero((pairs.x[lag + 1 :] != pairs.y[lag:-1]).any(axis=1))
    for start, stop in pairwise([lag, *(breaks + lag + 1), len(pairs)]):
        rows = np.r_[start - lag : stop, stop - 1]
        x = np.vstack([pairs.x[rows[:-1]], pairs.y[stop - 1]])
        yield Run(x, None, pairs.u[rows], np.arange(len(x)) * step)


def in_memory(record: Record, lag: int, most: int = MAX_ROWS) -> Record:
    """Load a sample of a record without gaps, as runs with times and inputs.

    Snapshot pairs become runs. The times are the rows' own, even where a fit has
    ignored their jitter.
    """
    record, runs = _sample(record, most), list[Run]()
    for run in record.runs:
        if record.pairs_in(run) <= lag:
            continue
        loaded = load_checked_run(run, record, record.n_features, record.n_inputs)
        if record.form == "pairs":
            runs += _chains(loaded, lag, record.step)
        else:
            runs.append(loaded if run.t is None or lag else replace(loaded, t=run.t))
    is_even = all(np.allclose(np.diff(run.t), record.step, 1e-6, 0) for run in runs)
    return replace(record, runs=tuple(runs), form="series", even=is_even)


def load_readings(record: Record) -> Record:
    """Load a sample of runs or derivatives, with its missing cells.

    Those of ``x`` are interpolated, and marked in ``observed``. A column that is empty
    throughout stays NaN. A run ends only where a time or an input is missing.
    """
    record, runs = _sample(record, MAX_ROWS), []
    for run in record.runs:
        arrays: dict[str, Any] = {
            name: load(array) for name, array in run.arrays().items()
        }
        u = arrays.get("u", np.zeros((len(run), 0)))
        if record.form == "series" and 0 < len(u) == len(run) - 1:
            u = np.vstack([u, u[-1:]])
        run = replace(run, **arrays | {"u": u}).rows(0, len(u))
        if run.t is None and record.form == "series":
            run = replace(run, t=np.arange(len(run)) * record.step)
        is_lost = nan_rows(run.u if run.t is None else np.c_[run.u, run.t])
        if run.t is None:  # separate samples, which no neighbour can fill
            is_lost |= nan_rows(run.x)
        for before, after in pairwise([-1, *np.flatnonzero(is_lost), len(run)]):
            runs.append(run.rows(before + 1, after))
    runs = [run for run in runs if not np.isnan(run.x).all()]
    if not any(np.isnan(run.x).any() for run in runs):
        return record.with_runs(runs)
    cells = np.ma.masked_invalid(np.vstack([run.x for run in runs]))
    means = cells.mean(axis=0).filled(np.nan)
    return record.with_runs(
        replace(run, x=fill_gaps(run.t, run.x, means), observed=~np.isnan(run.x))
        for run in runs
    )


def _count_whole_steps(readings: Record, step: float) -> int:
    """How many steps have this length, and a whole row at each end."""
    count = 0
    for run in readings.runs:
        is_whole = np.ones(len(run), bool)
        if run.observed is not None:
            is_whole = (run.observed | np.isnan(run.x)).all(axis=1)
        count += (is_whole[:-1] & is_whole[1:] & (whole_steps(run.t, step) == 1)).sum()
    return int(count)


def interpolate_if_ragged(readings: Record, options: Options) -> Record | None:
    """An even record for the linear model, if cuts would lose over half the steps."""
    if readings.form != "series" or options.differentiator is not None:
        return None  # a fit to derivatives needs no even steps
    if any(np.isinf(run.x).any() or np.isinf(run.u).any() for run in readings.runs):
        return None  # the linear fit names the place
    step = readings.schema.step
    if step and _count_whole_steps(readings, step) >= readings.n_pairs / 2:
        return None
    even = interpolate_evenly(readings)
    return even if even.runs else None


def interpolate_evenly(readings: Record) -> Record:
    """Resample runs at their typical step.

    The states follow monotone cubics, which cannot overshoot between noisy readings
    that lie close together. Each input is its mean over the step.
    """
    step, runs = readings.schema.step or readings.step, []
    for whole in readings.runs:
        pauses = np.flatnonzero(np.diff(whole.t) > _LONGEST_BRIDGE * step) + 1
        for start, stop in pairwise([0, *pauses, len(whole)]):
            run = whole.rows(start, stop)
            places = (run.t - run.t[0]) / step
            n_rows = int(places[-1] + 1e-6) + 1
            if n_rows < 2:
                continue
            x = PchipInterpolator(places, np.nan_to_num(run.x))(np.arange(n_rows))
            x[:, np.isnan(run.x[0])] = np.nan
            u = held_means(run.u, places, n_rows) if run.u.size else None
            runs.append(Run(x, None, u, None, run.label, run.first_row))
    return replace(readings, runs=tuple(runs), step=step, even=True)


def _with_schema(readings: Record, schema: Schema) -> Record:
    """Give the readings a model's schema, and leave out the columns that it does."""

    def kept(array: Array | None) -> Array | None:
        if array is None or schema.present is None:
            return array
        return array[:, schema.present]

    runs = tuple(
        replace(run, x=kept(run.x), y=kept(run.y), observed=kept(run.observed))
        for run in readings.runs
    )
    return replace(readings, runs=runs, schema=schema)


class TrainingData(NamedTuple):
    """One record in the three forms that a nonlinear fit needs.

    Attributes:
        cut: What the linear model was fitted to.
        readings: What a vector field is fitted to.
        rows: Runs in memory, with times and inputs. Maps are fitted to them, and all
            the candidates are validated on them.
        is_ragged: Whether ``cut`` is an interpolation.
    """

    cut: Record
    readings: Record
    rows: Record
    is_ragged: bool

    @classmethod
    def of(
        cls,
        cut: Record,
        lag: int,
        readings: Record | None = None,
        is_ragged: bool = False,
    ) -> "TrainingData":
        """Load the rows. Without ``readings``, a vector field gets those too."""
        if readings is None:
            is_loadable = cut.form != "derivative" and not is_complex(cut.runs[0].x)
            rows = in_memory(cut, lag) if is_loadable else cut.with_runs([])
            return cls(cut, rows, rows, False)
        readings = _with_schema(readings, cut.schema)
        if cut.even and cut.form == "series" and not is_ragged:
            return cls(cut, readings, in_memory(cut, lag), False)
        timed = (run for run in readings.runs if run.t is not None and len(run) > 1)
        runs = tuple(replace(run, y=None) for run in timed)
        return cls(
            cut, readings, replace(readings, runs=runs, form="series"), is_ragged
        )
