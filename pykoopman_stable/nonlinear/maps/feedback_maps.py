"""The step maps that are tried for a ``History``: feedback around its system."""

from collections.abc import Callable, Iterator

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ...core.runs import Record, Run
from ...core.scaling import Scaling
from ...observables.pod import pod_coefficients
from ...slsi.options import Options
from ..dynamics import GuardedFeedback, Relifting
from ..guard import Region, box_around, simulate
from ..windowed import leading_pod
from .feedback import DEFAULT_WIDTH, Feedback, balanced_truncation
from .refinement import PenalisedMap, Windows, choose_windows, refine, stack_windows

# The length of the windows in each stage, and its rounds of five iterations.
_STAGES = {
    "feedback, 32 steps": (32, 4),
    "feedback, 128 steps": (128, 4),
    "feedback, longer fit": (128, 6),
    "feedback, longest fit": (128, 8),
}
# These bound the cost of an iteration.
_MOST_ORDER, _MOST_WINDOW_ROWS = 32, 16_000
# The ridge of the first round only. The evidence sets the later ones.
_FIRST_RIDGE = 0.01
# The multiplications that one iteration may take, which sets how many rows it sees.
_WORK = 2e9


def _runs_with_a_past(model: Model, record: Record) -> list[Run]:
    """The runs that have a row to predict after the model's whole past."""
    return [run for run in record.runs if len(run) > model.lag + 1]


class FeedbackMaps:
    """Stages of one descent on the simulation error, of which any may be the best.

    Validation picks the stage, which is a form of early stopping.

    Args:
        model: The fitted linear model, with a ``History``.
        record: All the runs, in memory. They set the units and the reduced state.
        show: Is called with the loss after each iteration.
        n_bumps, width: The ``Kernel``'s settings, or None for the defaults.

    Attributes:
        names: The stages that ``fits`` yields, in order.
    """

    is_convex = False

    def __init__(
        self,
        model: Model,
        record: Record,
        options: Options,
        show: Callable[[float], None],
        n_bumps: int | None = None,
        width: float | None = None,
    ) -> None:
        self._model, self._options, self._show = model, options, show
        self._pod = pod = leading_pod(model.observables)
        runs = _runs_with_a_past(model, record)
        self._outputs = outputs = Scaling.fit(
            [pod_coefficients(pod, run.x) for run in runs]
        )
        self._inputs = inputs = Scaling.fit([run.u for run in runs])
        states = np.vstack([*map(self._predicted, runs)])
        mean = states.mean(axis=0)
        K, G = (model.fit.step_map, model.fit.input_map)
        C, D = (
            m if pod is None else pod.modes_.T @ m
            for m in (model.linear.C, model.linear.D)
        )
        C, D = C / outputs.scale[:, None], D / outputs.scale[:, None]
        into, out, importance = balanced_truncation(K, C, states - mean, _MOST_ORDER)
        self._into = np.vstack([into.T, -into @ mean])
        self._out = np.vstack([out.T, mean])
        drive = inputs.centre - model.linear.u_offset
        rest = pod_coefficients(pod, model.linear.x_offset[None])
        base = np.vstack(
            [
                into @ np.c_[K @ mean + G @ drive - mean, G * inputs.scale, K @ out],
                np.c_[
                    outputs.apply(rest[0]) + C @ mean + D @ drive,
                    D * inputs.scale,
                    C @ out,
                ],
            ]
        )
        self._start = Feedback.around(
            base, importance, n_bumps, width or DEFAULT_WIDTH, options.seed()
        )
        size, order = len(self._start.parameters), len(into)
        work = size * (outputs.n_columns * size / 2 + len(base) * order)
        self._n_rows = int(np.clip(_WORK / work, 1024, _MOST_WINDOW_ROWS))
        # With many outputs even the fewest rows are costly, so stages are left out.
        affordable = len(_STAGES) * _WORK / (work * self._n_rows)
        self.names = [*_STAGES][: max(round(affordable), 1)]

    def _predicted(self, run: Run) -> Array:
        """The linear state at each row, from the whole past before that row."""
        states = self._model.states(run.x[:-1], run.u[:-1])
        return self._model.linear.next_states(states, run.u[self._model.lag : -1])

    def fits(self, record: Record) -> Iterator[Model]:
        """Yield the model after each stage in turn, fitted to these rows."""
        options = self._options
        first = self._model.lag + 1
        runs = _runs_with_a_past(self._model, record)
        starts = [
            self._predicted(run) @ self._into[:-1] + self._into[-1] for run in runs
        ]
        outputs = [
            self._outputs.apply(pod_coefficients(self._pod, run.x[first:]))
            for run in runs
        ]
        inputs = [self._inputs.apply(run.u[first:]) for run in runs]
        boxes = box_around(np.vstack(inputs)), box_around(np.vstack(outputs))
        found = PenalisedMap(self._start, _FIRST_RIDGE)
        for size, n_rounds in _STAGES.values():
            spans = choose_windows(outputs, size, self._n_rows, 4)
            ones = [np.ones((len(run), 1)) for run in starts]
            seen, y, u, mask = (
                stack_windows(part, spans) for part in (starts, outputs, inputs, ones)
            )
            rounds = [min(options.iterations(5), 5)] * n_rounds
            windows = Windows(seen[0], y, u, mask, False)
            found = refine(
                found, windows, rounds, 10 * options.tol, options.device, self._show
            )
            # The feedback may use a state beyond the range of its linear estimates.
            met = simulate(found.step, seen[0], u)[0][:-1][mask[..., 0] > 0]
            region = Region(box_around(np.vstack([*starts, met])), *boxes, np.inf)
            relifting = Relifting(
                region, found.step, self._outputs, self._inputs, self._into, self._out
            )
            yield GuardedFeedback.add_to(self._model, relifting)
