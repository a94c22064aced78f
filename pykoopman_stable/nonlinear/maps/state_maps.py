"""The step maps that are tried for a model of measured states."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import comb
from typing import Any

import numpy as np

from ...core.model import Model
from ...core.runs import Record, Run
from ...core.scaling import Scaling
from ...observables.dictionaries import get_lag
from ...observables.pod import inner_dictionary, pod_coefficients
from ...slsi.options import Options
from ..dynamics import GuardedIncrements, Relifting
from ..guard import Region, box_around, lifted_radius
from ..kernel import Kernel, ends_in_kernel, get_gaussians, set_gaussians
from ..windowed import delay_embed, leading_pod, standardised_dictionary
from .increments import (
    MOST_DEGREE,
    Increments,
    RidgeRegression,
    Transitions,
    held_out_cost,
    lay_out_terms,
)
from .refinement import PenalisedMap, Windows, choose_windows, refine, stack_windows

# Multiples of the evidence's ridge, which is too light for correlated residuals.
_RIDGES = {"one step, smoother": 1e3, "one step": 1.0}
# The rows in a window at each stage. Short ones first keep the descent from diverging.
_WINDOWS = {"12 steps": 12, "96 steps": 96}
# Multiples of a kernel's default width.
_WIDTHS = (4.0, 2.0, 1.0, 0.5, 0.25)
# These bound the cost: the monomials of the inputs, and the size of a refinement.
_MOST_MONOMIALS = 20
_REFINED_ROWS, _MOST_REFINED_STATE = 12_000, 24


class _StandardUnits:
    """The standardised units of a step map, and the boxes of a record in them.

    Attributes:
        outputs, states, inputs: Lower and upper bounds, each of shape (2, n_columns).
    """

    def __init__(self, observables: Any, record: Record) -> None:
        self._pod, self._lag = leading_pod(observables), get_lag(observables)
        rows = [pod_coefficients(self._pod, run.x) for run in record.runs]
        self.output_scaling = Scaling.fit(rows)
        self.input_scaling = Scaling.fit([run.u for run in record.runs])
        self.outputs = box_around(self.output_scaling.apply(np.vstack(rows)))
        self.states = np.tile(self.outputs, self._lag + 1)
        self.inputs = box_around(np.vstack([self.unit(run)[1] for run in record.runs]))

    def _unit(self, x: Any) -> Any:
        """The map's outputs at rows of the measured states."""
        return self.output_scaling.apply(pod_coefficients(self._pod, x))

    def unit(self, run: Run) -> tuple[Any, Any]:
        """The map's state and the inputs, at each row with a whole past."""
        inputs = self.input_scaling.apply(run.u[self._lag :])
        return delay_embed(self._unit(run.x), self._lag), inputs

    def pairs(self, record: Record) -> Transitions:
        """Every single step of the runs."""
        parts, width = [], self.output_scaling.n_columns
        for run in record.runs:
            later = self._unit(run.x[self._lag + 1 :])
            states, inputs = (part[: len(later)] for part in self.unit(run))
            parts.append((states, inputs, later - states[:, -width:]))
        return Transitions(*map(np.vstack, zip(*parts, strict=True)))

    def layout(self, observables: Any, pairs: Transitions, degree: int) -> Increments:
        """The terms of a map on these observables, with inputs up to ``degree``."""
        features = standardised_dictionary(
            observables, self.output_scaling, self.states
        )
        return lay_out_terms(
            features, pairs, degree, scaled=ends_in_kernel(observables)
        )


def choose_width(kernel: Kernel, record: Record, centred: bool) -> None:
    """Give a fitted kernel the width that predicts held-out steps best.

    The width is halved, from a wide one, until the error rises. The kernel is changed
    in place. If it is ``centred``, it has no constant feature.
    """
    inner, gaussians, rows = (
        inner_dictionary(kernel),
        get_gaussians(kernel),
        _StandardUnits(kernel, record),
    )
    pairs, tried = rows.pairs(record), []
    for factor in _WIDTHS:
        found = gaussians.with_width(
            factor * gaussians.width, kernel.n_features != "auto"
        )
        set_gaussians(kernel, inner, found, centred)
        tried.append((held_out_cost(rows.layout(kernel, pairs, 1), pairs), found))
        if len(tried) > 1 and tried[-1][0] > tried[-2][0]:
            break
    set_gaussians(kernel, inner, min(tried, key=lambda one: one[0])[1], centred)


def _choose_input_degree(
    observables: Any, units: _StandardUnits, pairs: Transitions
) -> Increments:
    """The layout whose powers of the inputs predict held-out steps best."""
    best = units.layout(observables, pairs, 0)
    if not pairs.u.size:
        return best
    least_cost = held_out_cost(best, pairs)
    for degree in range(1, MOST_DEGREE + 1):
        if degree > 1 and comb(pairs.u.shape[1] + degree, degree) > _MOST_MONOMIALS:
            break
        layout = units.layout(observables, pairs, degree)
        cost = held_out_cost(layout, pairs)
        if cost < least_cost:
            least_cost, best = cost, layout
        elif degree > 1:
            break
    return best


class StateMaps:
    """Regressions of the change over one step, and their refinements over windows.

    Args:
        model: The fitted linear model, whose dictionary the maps use.
        record: All the runs, in memory. They set the units and the region.
        show: Is called with the loss after each iteration.

    Attributes:
        names: The maps that ``fits`` yields, in order.
    """

    is_convex = True  # its start, at least

    def __init__(
        self,
        model: Model,
        record: Record,
        options: Options,
        show: Callable[[float], None],
    ) -> None:
        self._model, self._options, self._show = model, options, show
        self._radius = lifted_radius(model, record)
        self._rows = rows = _StandardUnits(model.observables, record)
        pairs = rows.pairs(record)
        self._layout = _choose_input_degree(model.observables, rows, pairs)
        self.names = [*_RIDGES]
        longest = max(map(len, record.runs)) - model.lag
        if pairs.states.shape[1] <= _MOST_REFINED_STATE:
            self.names += [
                name for name, size in _WINDOWS.items() if size < 6 * longest
            ]

    def _relifted(self, step: Increments) -> Model:
        """The linear model, with this map under its guard."""
        rows = self._rows
        region = Region(rows.states, rows.inputs, rows.outputs, self._radius)
        step = replace(step.unmixed(), dictionary=None)
        relifting = Relifting(region, step, rows.output_scaling, rows.input_scaling)
        return GuardedIncrements.add_to(self._model, relifting)

    def fits(self, record: Record) -> Iterator[Model]:
        """Yield the map of each name in turn, each refinement from the one before."""
        rows, options = self._rows, self._options
        regression = RidgeRegression.of(self._layout, rows.pairs(record))
        for factor in _RIDGES.values():
            yield self._relifted(regression.fitted(factor * regression.ridge))
        found: PenalisedMap[Increments] = regression.to_refine()
        stepping = (run for run in map(rows.unit, record.runs) if len(run[0]) > 1)
        states, inputs = zip(*stepping, strict=True)
        for size in _WINDOWS.values():
            spans = choose_windows([*states], size, _REFINED_ROWS, 1)
            ones = [np.ones((len(run), 1)) for run in states]
            seen, u, mask = (
                stack_windows([*part], spans) for part in (states, inputs, ones)
            )
            windows = Windows(
                seen[0], seen[..., -rows.output_scaling.n_columns :], u, mask, True
            )
            rounds = [min(options.iterations(3), 3)] * 2
            found = refine(
                found, windows, rounds, 100 * options.tol, options.device, self._show
            )
            yield self._relifted(found.step)
