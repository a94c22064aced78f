"""Refine a nonlinear map on its simulation error over windows.

Sensor noise biases a one-step regression, but not this loss. It is minimised by
Levenberg-Marquardt, under a ridge that MacKay's evidence rule sets between rounds.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array, sum_of_squares
from ...core.runs import window_starts
from ...optim.marquardt import damped_solver, minimise
from ...optim.tensors import to_numpy


class StepMap(Protocol):
    """From rows of a state and the inputs to rows of ``[next state, outputs]``."""

    @property
    def parameters(self) -> Array:
        """Flat, and scaled so that one ridge suits them all."""

    def with_parameters(self, parameters: Array) -> Self: ...

    def __call__(self, states: Array, u: Array) -> Array: ...

    def derivatives(
        self, states: Array, u: Array, tensor: Callable[[Array], Tensor]
    ) -> Iterator[tuple[Tensor, Callable[[Tensor], None]]]:
        """Yield the Jacobians at each time, which is the first axis.

        That in the state comes as it is; that in the parameters, as a function that
        adds it to its argument.
        """


Map = TypeVar("Map", bound=StepMap)


class Windows(NamedTuple):
    """The axes are time, window and column. ``mask`` is 0 past a window's end.

    With ``fit_starts``, the ``starts`` are noisy readings, and are fitted too.
    Otherwise they are estimates whose error fades, so early rows may count less.
    """

    starts: Array
    outputs: Array
    inputs: Array
    mask: Array
    fit_starts: bool


def simulate(step: StepMap, starts: Array, u: Array) -> tuple[Array, Array]:
    """Step without a guard. The states have one time more than the outputs."""
    results, states, order = [], starts, starts.shape[1]
    for inputs in u:
        results.append(step(states, inputs))
        states = results[-1][:, :order]
    both = np.array(results)
    return np.concatenate([starts[None], both[..., :order]]), both[..., order:]


def add_kronecker(total: Tensor, terms: Tensor) -> None:
    """Add the Jacobian of ``weights @ terms`` in the weights, for each window."""
    blocks = total.unflatten(2, (total.shape[1], -1))
    blocks.diagonal(dim1=1, dim2=2).add_(terms[..., None])


def _correlation_time(residual: Array) -> float:
    """How many successive residuals count as one, were they a first-order process."""
    shared = (residual[1:] * residual[:-1]).sum() / (sum_of_squares(residual) or 1.0)
    shared = np.clip(shared, 0, 1 - 2 / (len(residual) + 1))
    return float((1 + shared) / (1 - shared))


@dataclass(frozen=True)
class _Point(Generic[Map]):
    """``weights`` are those of the residuals, by time and window."""

    step: Map
    starts: Array
    windows: Windows
    weights: Array
    ridge: float
    device: Any

    @cached_property
    def _simulated(self) -> tuple[Array, Array]:
        """The states, and the residuals before they are weighted."""
        states, outputs = simulate(self.step, self.starts, self.windows.inputs)
        parts = states[:-1], self.windows.outputs - outputs
        states, residual = (np.where(self.windows.mask, part, 0) for part in parts)
        return states, residual

    @cached_property
    def value(self) -> float:
        loss = sum_of_squares(self._simulated[1] * self.weights)
        loss += self.ridge * sum_of_squares(self.step.parameters)
        return loss / float(self.windows.mask.sum()) if np.isfinite(loss) else np.inf

    def _tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    def _jacobian(self) -> Tensor:
        """Axes: window, weighted residual, and the parameters then any start."""
        states, windows, tensor = self._simulated[0], self.windows, self._tensor
        (length, count, order), size = states.shape, len(self.step.parameters)
        width = size + order * windows.fit_starts
        moved = tensor(np.tile(np.eye(order, width, size), (count, 1, 1)))
        rows = moved.new_empty(count, length, windows.outputs.shape[2], width)
        steps = self.step.derivatives(states, windows.inputs, tensor)
        weights = tensor(self.weights[..., None])
        for time, (in_state, add_in_parameters) in enumerate(steps):
            both = in_state @ moved
            add_in_parameters(both[..., :size])
            moved = both[:, :order]
            torch.mul(both[:, order:], weights[time], out=rows[:, time])
        return rows.flatten(1, 2)

    @cached_property
    def _normal_equations(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The curvature and the slope in the parameters, with any starts eliminated.

        The third part gives the best change of the starts, from ``[-change, 1]``.
        """
        rows, size = self._jacobian(), len(self.step.parameters)
        residual = self._tensor(self._simulated[1] * self.weights)
        residual = residual.swapaxes(0, 1).flatten(1)[..., None]
        flat = rows.flatten(0, 1)[:, :size]
        curvature, slope = _gram(flat), flat.T @ residual.flatten()
        if not self.windows.fit_starts:
            return curvature, slope, None
        in_starts = rows[..., size:].mT
        cross, own = (in_starts @ rows).tensor_split([size], dim=2)
        own.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9).add_(1e-9)
        solved = torch.linalg.solve(
            own, torch.cat([cross, in_starts @ residual], dim=2)
        )
        through = cross.flatten(0, 1).T @ solved.flatten(0, 1)
        return curvature - through[:, :-1], slope - through[:, -1], solved

    def steps(self, damping: float) -> Callable[[float], "_Point[Map]"]:
        curvature, slope, solved = self._normal_equations
        parameters = self.step.parameters
        curvature = curvature + self.ridge * self._tensor(np.eye(len(parameters)))
        solve = damped_solver(curvature, slope - self.ridge * self._tensor(parameters))

        def step(damping: float) -> _Point[Map]:
            change, starts = to_numpy(solve(damping)), self.starts
            if solved is not None:
                starts = starts + to_numpy(solved) @ np.r_[-change, 1 / (1 + damping)]
            moved = self.step.with_parameters(parameters + change)
            return replace(self, step=moved, starts=starts)

        return step

    def retuned(self) -> "_Point[Map]":
        """Set the ridge and the weights for the next round, from the residuals."""
        residual, windows = self._simulated[1] * self.weights, self.windows
        values = to_numpy(torch.linalg.eigvalsh(self._normal_equations[0])).clip(0)
        used = float((values / (values + self.ridge)).sum())
        count = windows.mask.sum() * residual.shape[2]
        spare = max(count - used - self.starts.size * windows.fit_starts, count / 4)
        noise = sum_of_squares(residual) / spare * _correlation_time(residual)
        ridge = noise * used / (sum_of_squares(self.step.parameters) or 1.0)
        weights = windows.mask
        if not windows.fit_starts:
            by_lead = (self._simulated[1] ** 2).sum(axis=(1, 2)) / weights.sum((1, 2))
            settled = by_lead[len(by_lead) // 2 :].mean() + 1e-300
            weights = weights * np.sqrt(settled / by_lead.clip(settled))[:, None, None]
        return replace(self, ridge=max(ridge, 1e-14 * values[-1]), weights=weights)


def windows_over(runs: list[Array], size: int, most_rows: int, overlap: int) -> Array:
    """Rows of ``[run, start, stop]``, for windows that hold about ``most_rows``.

    Where not all fit, some are spread evenly. A quarter are those that reach farthest
    in the standardised ``runs``, since a nonlinearity shows most there.
    """
    spans = [
        (run, start, start + min(size, length))
        for run, length in enumerate(map(len, runs))
        for count in [1 + overlap * max(length - size + size // 2, 0) // size]
        for start in np.unique(window_starts(0, length, size, count))
    ]
    count = max(most_rows // max(stop - start for _, start, stop in spans), 2)
    reach = np.array([abs(runs[run][start:stop]).max() for run, start, stop in spans])
    farthest = np.argsort(-reach, kind="stable")[: count // 4]
    spread = np.linspace(0, len(spans) - 1, count - len(farthest)).astype(int)
    return np.array(spans)[np.union1d(spread, farthest) if count < len(spans) else ...]


def stacked(runs: list[Array], spans: Array) -> Array:
    """The rows of the windows, with the axes time, window and column; 0 past an end."""
    found = np.zeros((np.diff(spans[:, 1:]).max(), len(spans), runs[0].shape[1]))
    for index, (run, start, stop) in enumerate(spans):
        found[: stop - start, index] = runs[run][start:stop]
    return found


def _gram(rows: Tensor) -> Tensor:
    """``rows.T @ rows``, without computing the lower blocks twice."""
    half = rows.shape[1] // 2
    if half < 48:
        return rows.T @ rows
    left, right = rows[:, :half], rows[:, half:]
    cross = left.T @ right
    blocks = [_gram(left), cross], [cross.T, _gram(right)]
    return torch.cat([torch.cat(row, dim=1) for row in blocks])


class Refined(NamedTuple, Generic[Map]):
    """A map, and the weight of the ridge on its parameters."""

    step: Map
    ridge: float


def refine(
    start: Refined[Map],
    windows: Windows,
    rounds: list[int],
    tol: float,
    device: Any = "cpu",
    record: Callable[[float], None] | None = None,
) -> Refined[Map]:
    """Descend for each number of iterations in ``rounds``, while they gain ``tol``."""
    point = _Point(
        start.step, windows.starts, windows, windows.mask, start.ridge, device
    )
    if not np.isfinite(point.value):
        raise ValueError("The map overflows on the training windows.")
    for index, most in enumerate(rounds):
        first = point.retuned() if index else point
        point, ending = minimise(first, most, tol, record)
        if index and ending.converged and point.value > (1 - 10 * tol) * first.value:
            break
    return Refined(point.step, point.ridge)
