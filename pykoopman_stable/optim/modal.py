"""Output-error fits of a sum of modes, by Levenberg-Marquardt and variable projection.

With time in steps, the model is ::

    z[t + 1] = exp(rates) * z[t] + drive @ u[t],
    y[t] = Re(shapes @ z[t]) + direct @ u[t].

This is sLSI with ``J - R`` block diagonal. Each mode has a frequency, and a damping
that never goes below its bound. One complex mode stands for a conjugate pair.

Each mode is a scalar recursion, and so is each sensitivity, so all are convolutions. A
column of the Jacobian is such a signal times a mode's shape, so its Gram matrix is the
elementwise product of two small ones. ``shapes`` and ``direct`` enter linearly, and are
eliminated by least squares.
"""

from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .marquardt import damped_solver
from .tensors import squared_norm

# A mode that shrinks by e^-16 in a step is a pure delay, to 1e-7.
MOST_DAMPING = 16.0


def _by_row(windows: Tensor) -> Tensor:
    """Reshape (window, signal, time) to (signal, sample)."""
    return windows.transpose(0, 1).flatten(1)


class OutputWindows:
    """The data of a modal fit: windows that are padded to one length.

    Args:
        outputs: Shape (window, n_outputs, time).
        inputs: Shape (window, n_inputs, time).
        mask: The root of each row's weight, and 0 at padding, shape (window, 1, time).
        tie: The initial states are this matrix, shape (window, k), times k rows of
            parameters. The identity gives each window a free start, and features of
            each window's past make the start a regression on those.
        paired: Which modes stand for a conjugate pair, shape (n_modes,).
        times: The time of each row, which may be uneven, in the shape of ``mask``. With
            it, the inputs reach the outputs only directly.
        direct: If false, only the last input reaches the outputs directly. That one is
            the intercept's.

    Attributes:
        size: The weighted sum of squares of the outputs, which a loss is relative to.
        n_driving: The number of inputs that drive the modes.
    """

    def __init__(
        self,
        outputs: Tensor,
        inputs: Tensor,
        mask: Tensor,
        tie: Tensor,
        paired: Tensor,
        times: Tensor | None = None,
        *,
        direct: bool = True,
    ) -> None:
        self.outputs = _by_row(outputs * mask)
        self.inputs = _by_row((inputs if direct else inputs[:, -1:]) * mask)
        self.mask = mask
        self.tie = tie + 0j
        self.paired = paired
        self.length = mask.shape[-1]
        self.size = float(squared_norm(self.outputs)) or 1.0
        self.padded = next_fast_len(2 * self.length, real=True)
        self.spectra = None
        ticks = torch.arange(self.length, device=mask.device)[None, None]
        self.times, self.n_driving = ticks if times is None else times, 0
        if times is None:
            self.spectra = torch.fft.fft(inputs, self.padded)
            self.n_driving = inputs.shape[1]


class ModalResponse:
    """The best fit of the outputs by modes whose dynamics are given.

    Args:
        rates: The continuous-time eigenvalues per step, shape (n_modes,).
        drive: The gains from the inputs to the modes, shape (n_modes, n_driving).
        starts: The parameters of the initial states, shape (k, n_modes).

    Attributes:
        shapes: The fitted mode shapes, shape (n_outputs, n_modes).
        direct: The fitted feedthrough, with a row for each output.
        residual: The weighted errors, shape (n_outputs, window * time).
        value: Their sum of squares, relative to that of the outputs.
    """

    def __init__(
        self, data: OutputWindows, rates: Tensor, drive: Tensor, starts: Tensor
    ) -> None:
        self.data, self.rates = data, rates
        self._waves = torch.exp(rates[:, None] * data.times)
        self._states = (data.tie @ starts)[:, :, None] * self._waves
        if data.spectra is not None:
            late = torch.nn.functional.pad(self._waves[0, :, :-1], (1, 0))
            self._filters = torch.fft.fft(late, data.padded)
            self._states += self._filtered(drive @ data.spectra)
        states = _by_row(self._states * data.mask)
        self._rows = rows = torch.cat(
            [states.real, states.imag[data.paired], data.inputs]
        )
        gram = rows @ rows.T
        sizes = gram.diagonal().sqrt() + 1e-150
        gram = gram / sizes / sizes[:, None]
        gram.diagonal().add_(1e-13)
        self._root = torch.linalg.cholesky(gram) * sizes[:, None]
        weights = torch.cholesky_solve(rows @ data.outputs.T, self._root).T
        self.residual = data.outputs - weights @ rows
        self.value = float(squared_norm(self.residual)) / data.size
        order = len(rows) - len(data.inputs)
        self.shapes = weights[:, : len(rates)] + 0j
        self.direct = weights[:, order:]
        self.shapes[:, data.paired] -= 1j * weights[:, len(rates) : order]

    def _filtered(self, spectra: Tensor) -> Tensor:
        """Pass signals, given by their FFTs, through each mode's recursion."""
        return torch.fft.ifft(self._filters * spectra)[..., : self.data.length]

    def _sensitivities(self) -> Tensor:
        """Differentiate the states by the rates, and then by the drive."""
        data = self.data
        if data.spectra is None:
            return self._states * data.times
        own = torch.fft.fft(self._states, data.padded) * self.rates.exp()[:, None]
        forced = data.spectra[:, :, None].expand(-1, -1, len(self.rates), -1)
        return self._filtered(torch.cat([own[:, None], forced], 1)).flatten(1, 2)

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """Compute ``J^T J`` and the descent direction, for half the squared residual.

        The parameters are a row of rates, a row of drive for each input, then the rows
        of starts: first all the real parts, then all the imaginary ones. ``J`` is
        projected off the span of the linear parameters (Kaufman's approximation).
        """
        data, n_modes, tie = self.data, len(self.rates), self.data.tie
        signals = self._sensitivities() * data.mask
        waves, flat = self._waves * data.mask, _by_row(signals)

        def products(others: Tensor) -> Tensor:
            """Multiply every sensitivity with ``others``, without conjugation."""
            started = torch.einsum("wk,wim->kim", tie, waves @ others.mT)
            return torch.cat([flat @ _by_row(others).T, started.flatten(0, 1)])

        span = torch.linalg.solve_triangular(self._root, self._rows, upper=False)
        known = torch.cat([span, self.residual]).view(-1, len(tie), data.length)
        along, against = products(known.transpose(0, 1) + 0j).tensor_split(
            [len(span)], 1
        )
        shapes = self.shapes.repeat(1, len(along) // n_modes)

        def gram(turned: Callable[[Tensor], Tensor]) -> Tensor:
            top = products(turned(signals)).T
            corner = torch.einsum("wa,wb,wij->aibj", tie, tie, turned(waves) @ waves.mT)
            side = turned(top[:, len(top) :]).T
            whole = torch.cat(
                [top, torch.cat([side, corner.reshape(len(side), -1)], 1)]
            )
            return (whole - turned(along) @ along.T) * (turned(shapes).T @ shapes) / 2

        hermitian, symmetric = gram(torch.conj), gram(lambda same: same)
        plus, minus = hermitian + symmetric, hermitian - symmetric
        halves = [plus.real, -plus.imag], [minus.imag, minus.real]
        slope = (against * shapes.T).sum(dim=1)
        curvature = torch.cat([torch.cat(half, 1) for half in halves])
        return curvature, torch.cat([slope.real, -slope.imag])


class ModalPoint:
    """An iterate of a modal fit, for ``minimise``.

    Args:
        decay: The least damping per step. The dampings are clipped to it.
        rows: The complex parameters, with a column for each mode. The first row has the
            rates, the next ``n_driving`` the drive, and the rest the starts.

    Attributes:
        damping: Minus the real part of each rate, after clipping.
        response: The fit of the outputs by these modes.
    """

    def __init__(self, data: OutputWindows, decay: float, rows: Tensor) -> None:
        self._bounds = decay, max(decay, MOST_DAMPING)
        self.damping = (-rows[0].real).clamp(*self._bounds)
        rates = torch.complex(-self.damping, rows[0].imag)
        self.rows = torch.cat([rates[None], rows[1:]])
        n_inputs = data.n_driving
        self.drive = rows[1 : 1 + n_inputs].T
        self.starts = rows[1 + n_inputs :]
        self.response = ModalResponse(data, rates, self.drive, self.starts)
        self.value = self.response.value

    def linearise(self) -> tuple[Tensor, Tensor, Tensor]:
        """Form the normal equations of the parameters that are free to move.

        Returns:
            The mask of those among the real and the imaginary parts of ``rows``, shape
            (2, *rows.shape), then their curvature and their descent direction.
        """
        data, (least, most) = self.response.data, self._bounds
        curvature, slope = self.response.normal_equations()
        # A real mode has no imaginary parts, and a damping at its bound rests there.
        free = torch.stack([torch.ones_like(data.paired), data.paired])
        free = free[:, None].repeat(1, len(self.rows), 1)
        rising = slope[: len(self.damping)] < 0
        free[0, 0] = torch.where(rising, self.damping < most, self.damping > least)
        kept = free.flatten()
        return free, curvature[kept][:, kept], slope[kept]

    def steps(self, damping: float) -> Callable[[float], "ModalPoint"]:
        """Linearise here, and return the next point for any damping of the step."""
        data, least = self.response.data, self._bounds[0]
        free, curvature, slope = self.linearise()
        solve = damped_solver(curvature, slope)

        def step(damping: float) -> ModalPoint:
            change = slope.new_zeros(free.shape)
            change[free] = solve(damping)
            return ModalPoint(data, least, self.rows + torch.complex(*change))

        return step
