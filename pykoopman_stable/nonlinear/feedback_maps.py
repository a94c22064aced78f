"""The step maps that are tried for a ``History``: feedback around its system."""

from collections.abc import Callable, Iterator

import numpy as np

from ..core.arrays import Array
from ..core.model import Relifting, Trained
from ..core.runs import Record, Run
from ..core.scaling import centre_and_scale
from ..observables.pod import coefficients
from ..slsi.options import Options
from .dynamics import leading_pod
from .feedback import Feedback, balanced
from .guard import Region, box_around
from .refinement import (
    Refined,
    Windows,
    refine,
    simulate,
    stacked,
    windows_over,
)

# The length of the windows in each stage, and its rounds of five iterations.
_STAGES = {
    "feedback, 32 steps": (32, 4),
    "feedback, 128 steps": (128, 4),
    "feedback, longer fit": (128, 6),
    "feedback, longest fit": (128, 8),
}
_MOST_ORDER, _MOST_ROWS, _FIRST_RIDGE = 32, 16_000, 0.01
# The multiplications that one iteration may take, which sets how many rows it sees.
_WORK = 2e9


def _runs_with_a_past(model: Trained, record: Record) -> list[Run]:
    """The runs that have a row to predict after the model's whole past."""
    return [run for run in record.runs if len(run) > model.lag + 1]


class FeedbackMaps:
    """Stages of one descent on the simulation error, of which any may be the best."""

    is_convex = False

    def __init__(
        self,
        model: Trained,
        record: Record,
        options: Options,
        show: Callable[[float], None],
        n_bumps: int | None = None,
        width: float | None = None,
    ) -> None:
        self._model, self._options, self._show = model, options, show
        self._pod = pod = leading_pod(model.observables)
        runs = _runs_with_a_past(model, record)
        centre, scale = centre_and_scale([coefficients(pod, run.x) for run in runs])
        input_centre, input_scale = centre_and_scale([run.u for run in runs])
        self._units = centre, scale, input_centre, input_scale
        states = np.vstack([*map(self._predicted, runs)])
        mean = states.mean(axis=0)
        K, G = (model.fitted.step_map, model.fitted.input_map)
        C, D = (m if pod is None else pod.modes_.T @ m for m in (model.C, model.D))
        C, D = C / scale[:, None], D / scale[:, None]
        into, out, importance = balanced(K, C, states - mean, _MOST_ORDER)
        self._into = np.vstack([into.T, -into @ mean])
        self._out = np.vstack([out.T, mean])
        drive = input_centre - model.u_offset
        rest = coefficients(pod, model.x_offset[None])
        base = np.vstack(
            [
                into @ np.c_[K @ mean + G @ drive - mean, G * input_scale, K @ out],
                np.c_[
                    (rest[0] - centre) / scale + C @ mean + D @ drive,
                    D * input_scale,
                    C @ out,
                ],
            ]
        )
        self._start = Feedback.around(
            base, importance, n_bumps, width or 1.0, options.seed()
        )
        size, order = len(self._start.parameters), len(into)
        work = size * (len(centre) * size / 2 + len(base) * order)
        self._n_rows = int(np.clip(_WORK / work, 1024, _MOST_ROWS))
        # With many outputs even the fewest rows are costly, so stages are left out.
        affordable = len(_STAGES) * _WORK / (work * self._n_rows)
        self.names = [*_STAGES][: max(round(affordable), 1)]

    def _predicted(self, run: Run) -> Array:
        """The linear state at each row, from the whole past before that row."""
        states = self._model.states(run.x[:-1], run.u[:-1])
        return self._model.advanced(states, run.u[self._model.lag : -1])

    def fits(self, record: Record) -> Iterator[Relifting]:
        """Yield the map after each stage in turn."""
        (centre, scale, input_centre, input_scale), options = self._units, self._options
        first = self._model.lag + 1
        runs = _runs_with_a_past(self._model, record)
        starts = [
            self._predicted(run) @ self._into[:-1] + self._into[-1] for run in runs
        ]
        outputs = [
            (coefficients(self._pod, run.x[first:]) - centre) / scale for run in runs
        ]
        inputs = [(run.u[first:] - input_centre) / input_scale for run in runs]
        boxes = box_around(np.vstack(inputs)), box_around(np.vstack(outputs))
        found = Refined(self._start, _FIRST_RIDGE)
        for size, n_rounds in _STAGES.values():
            spans = windows_over(outputs, size, self._n_rows, 4)
            ones = [np.ones((len(run), 1)) for run in starts]
            seen, y, u, mask = (
                stacked(part, spans) for part in (starts, outputs, inputs, ones)
            )
            rounds = [min(options.iterations(5), 5)] * n_rounds
            windows = Windows(seen[0], y, u, mask, False)
            found = refine(
                found, windows, rounds, 10 * options.tol, options.device, self._show
            )
            # The feedback may use a state beyond the range of its linear estimates.
            met = simulate(found.step, seen[0], u)[0][:-1][mask[..., 0] > 0]
            region = Region(box_around(np.vstack([*starts, met])), *boxes, np.inf)
            yield Relifting(found.step, region, *self._units, self._into, self._out)
