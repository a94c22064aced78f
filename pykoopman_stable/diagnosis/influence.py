"""Which wild values matter to a fit that has kept them, and the findings that say so.

``wild_values.py`` proposes the suspects. A least-squares fit tolerates a few, so they
are named only if they outweigh all the other samples together.
"""

import numpy as np

from ..core.arrays import Array, column_norms, split_complex
from ..core.messages import format_names
from ..core.report import Finding
from ..core.runs import Record, Run
from ..core.storage import load
from .wild_values import STANDS_OUT, UsualValues, find_wild_cells

# A run's label, and a row of the user's data.
Place = tuple[str, int]

# A step is named if its squared error is this many times that of a sound one.
_LEAST_SURPRISE = 100
# With a larger share of suspects, the other steps are no standard to judge them by.
_MAX_SUSPECT_SHARE = 0.2
# A step this many times the usual length is a pause, over which anything may change.
_PAUSE = 5
# The usual values of the inputs come from about this many rows.
_SAMPLED_INPUTS = 2048
# An answer to a wild input is looked for in about this many outputs.
_MAX_WATCHED_OUTPUTS = 64


def _regression_pairs(run: Run) -> tuple[Array, Array]:
    """The regressors ``[x, u]`` of each step of a run, and the state after it."""
    x, y = (run.x[:-1], run.x[1:]) if run.y is None else (run.x, run.y)
    return (x if run.u is None else np.hstack([x, run.u[: len(x)]])), y


def _step_places(runs: list[Run]) -> list[Place]:
    """The place of the first row of each step of the runs."""
    return [
        (run.label, run.first_row + k)
        for run in runs
        for k in range(len(run) - (run.y is None))
    ]


def _suspect_steps(runs: list[Run], before: Array, after: Array) -> Array:
    """Mask the steps that end in a wild state, or whose change is wild.

    A marker shows in the states. Where a new run starts, only the change is wild.
    """
    changes = after - before
    table = split_complex(np.hstack([after, changes]))
    n_tested = table.shape[1]
    if runs[0].u is not None and runs[0].u.shape[1]:
        # Feedthrough passes on the input at the end of a step.
        ends = [
            np.vstack([run.u[1:], run.u[-1:]])[: len(run) - 1]
            if run.y is None
            else run.u[: len(run)]
            for run in runs
        ]
        inputs = split_complex(np.vstack(ends))
        # A row of totals or of markers has wild inputs too, which must not excuse it.
        usual = UsualValues.estimate([inputs])
        is_far = abs(inputs - usual.middle) > STANDS_OUT * usual.spread
        table = np.hstack([table, np.where(is_far, np.nan, inputs)])
    # Runs of one length that were joined end to end restart at a fixed period.
    wild = find_wild_cells(table, n_tested, seasonal=False)[:, :n_tested].any(axis=1)
    if not wild.any():
        return np.asarray(wild)
    # Markers that lie close together hide each other, but they have a common size.
    sizes = np.linalg.norm(changes, axis=1)
    widened = wild | (sizes > sizes[wild].max() / 2)
    return np.asarray(widened if widened.mean() <= _MAX_SUSPECT_SHARE else wild)


def _are_abrupt(places: list[Place], changes: Array) -> Array:
    """Mask the steps that stand out from a neighbour, and that neither one continues.

    A marker or a restart makes such a step. A transient does not, since it fades, and
    the jump of a relaxation oscillator gathers speed over several steps.
    """
    index = {place: k for k, place in enumerate(places)}
    padded = np.vstack([changes, 0 * changes[:1]])
    before, after = (
        padded[[index.get((label, row + shift), -1) for label, row in places]]
        for shift in (-1, 1)
    )
    sizes, earlier, later = (
        np.linalg.norm(c, axis=1) for c in (changes, before, after)
    )
    earlier[[row == 0 for _, row in places]] = np.inf
    onward = np.maximum(
        *((changes.conj() * c).real.sum(axis=1) for c in (before, after))
    )
    stands_out = sizes > STANDS_OUT * np.minimum(earlier, later)
    return np.asarray(stands_out & (sizes**2 > STANDS_OUT * onward))


def _studentised_errors(regressors: Array, targets: Array, left_out: Array) -> Array:
    """The squared externally studentised residuals of the ``left_out`` rows.

    An affine map is fitted to the other rows. Each squared residual is divided by
    their mean one, and by one plus its row's leverage, since they say little about a
    state that is far from them.
    """
    kept = ~left_out
    regressors = np.column_stack([regressors, np.ones(len(regressors))])
    regressors = regressors / column_norms(regressors[kept])
    inverse = np.linalg.pinv(regressors[kept], 1e-10)
    errors = (abs(targets - regressors @ (inverse @ targets[kept])) ** 2).sum(axis=1)
    leverage = (abs(regressors[left_out] @ inverse) ** 2).sum(axis=1)
    rounding = 1e-16 * (abs(targets[kept]) ** 2).sum(axis=1).mean()
    noise = errors[kept].mean() + rounding
    return np.asarray(errors[left_out] / (1 + leverage) / noise)


def _dominant_states(runs: list[Run], n_pairs: int) -> set[Place]:
    """Find the states that add more to the loss than all ``n_pairs`` steps would."""
    pairs = [_regression_pairs(run) for run in runs]
    regressors, after = (np.vstack(part) for part in zip(*pairs, strict=True))
    before = regressors[:, : after.shape[1]]
    least_sound = 2 * regressors.shape[1] + 8
    if len(after) <= least_sound:
        return set()
    suspect = _suspect_steps(runs, before, after)
    if not 0 < suspect.mean() <= _MAX_SUSPECT_SHARE or (~suspect).sum() < least_sound:
        return set()
    places = _step_places(runs)
    surprise = np.zeros(len(after))
    surprise[suspect] = _studentised_errors(regressors, after, suspect)
    is_wild = (surprise > _LEAST_SURPRISE) & _are_abrupt(places, after - before)
    if not surprise[is_wild].sum() > n_pairs:
        return set()
    # Of a step's two rows, blame the one that is further from the usual state.
    centre = np.median(after[~suspect].real, axis=0)
    start, end = (np.linalg.norm(rows - centre, axis=1) for rows in (before, after))
    blames_end = (end >= start) & (runs[0].y is None)
    return {
        (places[step][0], places[step][1] + int(blames_end[step]))
        for step in np.flatnonzero(is_wild)
    }


def _dominant_inputs(runs: list[Run]) -> list[Place]:
    """Find the wild inputs that hold most of their column's sum of squares."""
    inputs = np.vstack([run.u[: len(run) - 1].real for run in runs]).astype(float)
    if not len(inputs):
        return []
    usual = UsualValues.estimate([inputs[:: 1 + len(inputs) // _SAMPLED_INPUTS]])
    # The outputs can only clear a suspect, so they are not read unless there is one.
    if not find_wild_cells(inputs, 0, usual).any():
        return []
    stride = 1 + runs[0].x.shape[1] // _MAX_WATCHED_OUTPUTS
    outputs = split_complex(np.vstack([load(run.x)[:-1, ::stride] for run in runs]))
    n_outputs = outputs.shape[1]
    wild = find_wild_cells(np.hstack([outputs, inputs]), n_outputs)[:, n_outputs:]
    squares = (inputs - usual.middle) ** 2
    wild &= np.where(wild, squares, -squares).sum(axis=0) > 0
    places = _step_places(runs)
    return [places[step] for step in np.flatnonzero(wild.any(axis=1))]


def _beside_pauses(record: Record) -> set[Place]:
    """The rows at both ends of a long step, over which a large change is no jump."""
    if record.even or record.form != "series":
        return set()
    return {
        (run.label, run.first_row + int(row) + end)
        for run in record.runs
        for row in np.flatnonzero(np.diff(run.t) > _PAUSE * record.step)
        for end in (0, 1)
    }


def _state_finding(runs: list[Run], record: Record, lag: int) -> Finding | None:
    """Name the rows of ``x`` that dominate the loss, unless a pause explains them."""
    places = _dominant_states(runs, record.n_pairs)
    if places:
        places -= _beside_pauses(record)
    if not places:
        return None
    # Under delays, one wild sample is in several successive states.
    names = [
        f"row {row + lag} of x{label}"
        for label, row in sorted(places)
        if not (lag and (label, row - 1) in places)
    ]
    return "rows", (
        f"A few samples outweigh all the others in the loss: {format_names(names, 5)}. "
        "If they are a row of totals or a marker such as -9999, drop them, or make "
        "them NaN in StableKoopman. If a new run starts there, pass the runs as a list."
    )


def input_finding(record: Record) -> Finding | None:
    """A marker in an input hides that input's effect, and leaves no large residual."""
    if record.form != "series" or not record.n_inputs or record.is_stored:
        return None
    places = _dominant_inputs([run for run in record.runs if len(run)])
    if not places:
        return None
    names = [f"row {row + record.lag} of u{label}" for label, row in places]
    return "rows", (
        "A few inputs outweigh all the others, and no state answers them: "
        f"{format_names(names, 5)}. "
        "If they are a marker such as -9999, make them NaN in StableKoopman."
    )


def wild_finding(runs: list[Run], record: Record, lag: int) -> Finding | None:
    """Name the wild states that dominate the loss, or else the wild inputs.

    Args:
        runs: Parts of the record in memory, in any coordinates, whose states to test.
        record: All the data. Its inputs are tested whole, unless they are stored.
        lag: How many of the user's rows come before the first state.
    """
    return _state_finding(runs, record, lag) or input_finding(record)
