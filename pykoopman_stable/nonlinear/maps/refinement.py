"""Refine a nonlinear map on its simulation error over windows (multiple shooting).

Sensor noise biases a one-step regression, but not this loss::

    sum over windows and rows of |weight (y - simulated y)|^2  +  ridge |parameters|^2

It is minimised by Levenberg-Marquardt, with forward sensitivities. Between rounds of
iterations, MacKay's evidence rule sets the ridge.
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
from ..guard import simulate


class StepMap(Protocol):
    """A parametrised map from states and inputs to rows ``[next state, outputs]``."""

    @property
    def parameters(self) -> Array:
        """Flat, and scaled so that one ridge suits them all."""

    def with_parameters(self, parameters: Array) -> Self:
        """A copy with other ``parameters``."""

    def __call__(self, states: Array, u: Array) -> Array:
        """Step each row. The outputs are those before the step."""

    def derivatives(
        self, states: Array, u: Array, tensor: Callable[[Array], Tensor]
    ) -> Iterator[tuple[Tensor, Callable[[Tensor], None]]]:
        """Yield the Jacobians of the result at each time, for all the windows.

        Args:
            states, u: Shapes (time, window, order) and (time, window, m).
            tensor: Moves an array to the solver's device.

        Yields:
            The Jacobian in the state, shape (window, order + n, order), and a function
            that adds the one in the parameters to its argument. That one is sparse.
        """


Map = TypeVar("Map", bound=StepMap)


class Windows(NamedTuple):
    """Stretches of a record, side by side.

    Attributes:
        starts: The first state of each, shape (window, order).
        outputs, inputs: Shapes (time, window, n) and (time, window, m).
        mask: 1 within a window and 0 past its end, shape (time, window, 1).
        fit_starts: Whether the starts are noisy readings, which are fitted too.
            Otherwise they are estimates whose error fades, so early rows count less.
    """

    starts: Array
    outputs: Array
    inputs: Array
    mask: Array
    fit_starts: bool


def add_weight_jacobian(total: Tensor, terms: Tensor) -> None:
    """Add ``kron(I, terms)``, the Jacobian of ``weights @ terms`` in the flat weights.

    Args:
        total: Changed in place, shape (window, n_rows, n_rows * n_terms).
        terms: Shape (window, n_terms).
    """
    blocks = total.unflatten(2, (total.shape[1], -1))
    blocks.diagonal(dim1=1, dim2=2).add_(terms[..., None])


def _correlation_time(residual: Array) -> float:
    """How many successive residuals count as one: ``(1 + r) / (1 - r)``.

    That is exact for an AR(1) process whose autocorrelation at one step is r.
    """
    shared = (residual[1:] * residual[:-1]).sum() / (sum_of_squares(residual) or 1.0)
    shared = np.clip(shared, 0, 1 - 2 / (len(residual) + 1))
    return float((1 + shared) / (1 - shared))


@dataclass(frozen=True)
class _Iterate(Generic[Map]):
    """A map and its windows' starts, as ``minimise`` takes them.

    Attributes:
        weights: Those of the residuals, shape (time, window, 1).
    """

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
        """The loss for each row; infinite if the simulation overflows."""
        loss = sum_of_squares(self._simulated[1] * self.weights)
        loss += self.ridge * sum_of_squares(self.step.parameters)
        return loss / float(self.windows.mask.sum()) if np.isfinite(loss) else np.inf

    def _tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    def _jacobian(self) -> Tensor:
        """The sensitivities of the weighted outputs, by the chain rule through time.

        The shape is (window, time * n, n_parameters), with ``order`` more columns for
        the window's own start if that is fitted.
        """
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
        """Gauss-Newton's ``J^T J`` and ``J^T r`` in the parameters.

        Each fitted start touches one window only, so a Schur complement eliminates it.
        The third result then gives the best change of the starts, when it is multiplied
        by ``[-change of the parameters, 1]``.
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

    def steps(self, damping: float) -> Callable[[float], "_Iterate[Map]"]:
        """A function from a damping to the iterate after that Marquardt step."""
        curvature, slope, solved = self._normal_equations
        parameters = self.step.parameters
        curvature = curvature + self.ridge * self._tensor(np.eye(len(parameters)))
        solve = damped_solver(curvature, slope - self.ridge * self._tensor(parameters))

        def step(damping: float) -> _Iterate[Map]:
            change, starts = to_numpy(solve(damping)), self.starts
            if solved is not None:
                starts = starts + to_numpy(solved) @ np.r_[-change, 1 / (1 + damping)]
            moved = self.step.with_parameters(parameters + change)
            return replace(self, step=moved, starts=starts)

        return step

    def with_updated_ridge(self) -> "_Iterate[Map]":
        """Set the ridge and the weights for the next round, from the residuals.

        MacKay's update is ``ridge = noise * gamma / |parameters|^2``, where gamma is
        the effective number of parameters. The noise is scaled up by the residuals'
        correlation time, since correlated rows hold less evidence.
        """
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


def choose_windows(runs: list[Array], size: int, most_rows: int, overlap: int) -> Array:
    """Rows of ``[run, start, stop]``, for windows that hold about ``most_rows``.

    Each has ``size`` rows, or a whole run, and ``overlap`` of them start in that many.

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


def stack_windows(runs: list[Array], spans: Array) -> Array:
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


class PenalisedMap(NamedTuple, Generic[Map]):
    """A map, and the weight of the ridge on its parameters."""

    step: Map
    ridge: float


def refine(
    start: PenalisedMap[Map],
    windows: Windows,
    rounds: list[int],
    tol: float,
    device: Any = "cpu",
    record: Callable[[float], None] | None = None,
) -> PenalisedMap[Map]:
    """Minimise the simulation error from ``start``.

    Args:
        rounds: The most iterations in each round. The ridge is updated between them.
        tol: The relative gain below which a round, and then the whole descent, ends.
        record: Is called with the loss after each iteration.

    Raises:
        ValueError: If the first map overflows on the windows.
    """
    point = _Iterate(
        start.step, windows.starts, windows, windows.mask, start.ridge, device
    )
    if not np.isfinite(point.value):
        raise ValueError("The map overflows on the training windows.")
    for index, most in enumerate(rounds):
        first = point.with_updated_ridge() if index else point
        point, ending = minimise(first, most, tol, record)
        if index and ending.converged and point.value > (1 - 10 * tol) * first.value:
            break
    return PenalisedMap(point.step, point.ridge)
