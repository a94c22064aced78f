"""Multi-step forecast errors of a linear model, from many origins in one pass.

An *origin* is a row at which a forecast begins, and a *lead* is a number of steps
ahead. By superposition, each forecast is one simulation of the whole stretch, plus the
free response to the difference between the origin's state and that simulation. So the
inputs are simulated once, however many origins there are.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from .arrays import Array, invert_eigenvectors, solve_scaled
from .propagation import propagate, step_each
from .runs import Stretch

# Six leads to an octave.
LEADS = np.unique((2 ** np.arange(0, 16, 1 / 6)).astype(int))
# A sum over modes loses as many digits as the eigenvectors' condition has.
_MAX_EIGENVECTOR_CONDITION = 1e9
# A larger residual of the eigenvectors' inverse shows a defective matrix.
_MAX_INVERSE_RESIDUAL = 1e-6


class Probe:
    """A plan for rolling-origin evaluation: which forecasts to make of a stretch.

    Rows are counted from the start of the stretch.

    Attributes:
        stretch: The rows to forecast.
        origins: The first row of each forecast, evenly spread, shape (n_origins,).
        wanted_leads: The leads that were asked for.
        leads: Those of them that fit into the stretch, shape (n_leads,).
        rows: The row that each origin forecasts at each lead, shape
            (n_origins, n_leads). It is clipped to the last row.
        exists: False where that row would lie past the end, with the same shape.
    """

    def __init__(self, stretch: Stretch, n_origins: int, leads: Array = LEADS) -> None:
        self.stretch, length = stretch, stretch.stop - stretch.start
        self.origins = np.unique(np.linspace(0, length - 1, n_origins).astype(int))
        self.wanted_leads = leads
        self.leads = leads[: np.searchsorted(leads, length, "right")]
        rows = self.origins[:, None] + self.leads - 1
        self.rows = np.minimum(rows, length - 1)
        self.exists = rows < length


class Simulator(Protocol):
    """What ``forecast_errors`` needs of a linear model."""

    def respond(self, start: Array, u: Array, times: Array) -> Array:
        """Return the state at each time of a response to ``u``, shape (n_times, r).

        It need not begin at ``start``, since the caller corrects for the difference.
        """

    def outputs(self, states: Array, u: Array) -> Array:
        """Return the outputs for these states and inputs, shape (n_times, n)."""

    def free_outputs(self, states: Array, elapsed: Array) -> Array:
        """Return the outputs of free responses from k states, shape (k, n_times, n).

        ``elapsed`` has a row of times for each state, or one row for all.
        """


def forecast_errors(
    model: Simulator,
    probe: Probe,
    starts: Array,
    truth: Array,
    u: Array,
    times: Array,
) -> Array:
    """Return the truth less each forecast of a probe, shape (n_origins, n_leads, n).

    Args:
        starts: The state for each origin, at the row of ``truth`` with that index,
            shape (n_origins, r).
        truth, u, times: The outputs, inputs and times over the probe's stretch. They
            may begin one row before it, so that a lead of 1 is one step after a start.
    """
    shift = len(truth) - (probe.stretch.stop - probe.stretch.start)
    simulated = model.respond(starts[0], u, times)
    errors = (truth - model.outputs(simulated, u))[probe.rows + shift]
    away = starts - simulated[probe.origins]
    elapsed = (times[probe.rows + shift] - times[probe.origins, None]).astype(float)
    if np.allclose(np.where(probe.exists, elapsed, elapsed[0]), elapsed[0], 1e-9, 0):
        elapsed = elapsed[:1]
    return errors - model.free_outputs(away, elapsed) if away.any() else errors


def free_modes(states: Array, rates: Array, elapsed: Array) -> Array:
    """``z exp(rates t)`` for modal states (k, n_modes); shape (k, n_times, n_modes).

    ``elapsed`` has a row of times for each state, or one row for all.
    """
    return np.asarray(states[:, None] * np.exp(elapsed[..., None] * rates))


@dataclass(frozen=True)
class ModalSimulator:
    """``z_next = exp(rates) z + drive u`` and ``y = shapes z``, over even steps.

    Attributes:
        rates: The logarithm of each pole, shape (n_modes,).
        drive: Shape (n_modes, n_inputs).
        shapes: Shape (n_outputs, n_modes).
        by_fft: Convolve all the modes at once, which is faster for many of them than a
            filter for each. No mode may then grow.
    """

    rates: Array
    drive: Array
    shapes: Array
    by_fft: bool = field(default=False, kw_only=True)

    def states(self, u: Array) -> Array:
        """The state at each row of ``u``, from zero; shape (len(u), n_modes)."""
        from scipy.signal import fftconvolve, lfilter  # slow to import

        if u.size and not self.by_fft:
            pairs = zip(np.exp(self.rates), self.drive @ u.T, strict=True)
            return np.array([lfilter([0, 1], [1, -pole], row) for pole, row in pairs]).T
        states = np.zeros((len(u), len(self.rates)), complex)
        if u.size:
            impulse = np.exp(np.arange(len(u) - 1)[:, None] * self.rates)
            forcing = u[:-1] @ self.drive.T
            states[1:] = fftconvolve(impulse, forcing, axes=0)[: len(u) - 1]
        return states

    def respond(self, start: Array, u: Array, times: Array) -> Array:
        """Return the forced response from a zero state, whatever ``start`` is."""
        return self.states(u)

    def outputs(self, states: Array, u: Array) -> Array:
        return states @ self.shapes.T

    def free_outputs(self, states: Array, elapsed: Array) -> Array:
        return np.tensordot(
            free_modes(states, self.rates, elapsed), self.shapes, (2, 1)
        )


@dataclass(frozen=True)
class LinearSimulator:
    """Simulates ``dw/dt = A w + B u`` at any times, with the outputs ``C basis w``.

    Attributes:
        A, B: The system in its certificate's basis, shapes (r, r) and (r, m).
        basis: From ``w`` to the system's own state, shape (r, r).
        C: From that state to the outputs, shape (n, r).
        linear_hold: Whether the inputs are joined by straight lines, or held.
        real: Whether only the real part of ``basis @ w`` counts.
    """

    A: Array
    B: Array
    basis: Array
    C: Array
    linear_hold: bool
    real: bool

    def in_basis(self, states: Array) -> Array:
        """Turn rows of states into the coordinates that ``A`` acts on."""
        return solve_scaled(self.basis, states.T).T

    def respond(self, start: Array, u: Array, times: Array) -> Array:
        """Simulate from ``start``. Without inputs, the zero response serves."""
        if not u.size:
            return np.zeros((len(times), len(start)))
        return propagate(self.A, self.B, start, times, u, self.linear_hold)

    def _read(self, states: Array, basis: Array) -> Array:
        """Return the outputs of states whose coordinates are in ``basis``."""
        if self.real and np.iscomplexobj(self.C):
            return (states @ basis.T).real @ self.C.T
        outputs = np.tensordot(states, self.C @ basis, (-1, 1))
        return outputs.real if self.real else outputs

    def outputs(self, states: Array, u: Array) -> Array:
        return self._read(states, self.basis)

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array] | None:
        """The eigenvalues, mode shapes and inverse eigenvectors; None if inaccurate."""
        rates, vectors = np.linalg.eig(self.A)
        inverse = invert_eigenvectors(vectors)
        is_sound = (
            abs(vectors @ inverse - np.eye(len(rates))).max() < _MAX_INVERSE_RESIDUAL
        )
        is_sound &= abs(inverse).max() < _MAX_EIGENVECTOR_CONDITION
        return (rates, self.basis @ vectors, inverse) if is_sound else None

    def free_outputs(self, states: Array, elapsed: Array) -> Array:
        """Sum over the modes, or use ``expm`` if they are ill conditioned."""
        if self._modes is not None:
            rates, shapes, inverse = self._modes
            return self._read(free_modes(states @ inverse.T, rates, elapsed), shapes)
        each = np.broadcast_to(elapsed, (len(states), elapsed.shape[1])).T
        later = [step_each(self.A, self.B[:, :0], states, t, False) for t in each]
        return self._read(np.stack(later, axis=1), self.basis)
