"""The subspace step: from an ARX predictor to a state, and to a model of that state.

Iterating the predictor with the future inputs at zero gives a matrix ``H``, from a past
to the free response after it. Let ``S`` be the past's Gram matrix, and
``H S^(1/2) = U diag(s) V^T``. The rows of ``diag(s)^-1 U^T H`` are the *features*:
uncorrelated combinations of the past, ordered by how much of the future they predict.
The leading ones are the state, so one SVD serves every order.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..core.arrays import Array, invert_eigenvectors
from ..core.linear import distinct_modes
from ..logs.arx import LaggedMoments, Signals, fit_arx
from .modal_model import ModalModel

# Smaller singular values of the step map are raised to this, so that it has modes.
_LEAST_STEP_GAIN = 1e-6
# An unstable predictor's response ends at this size, or it would bury the early leads.
_LARGEST_RESPONSE = 1e8


def _make_invertible(step: Array) -> Array:
    """A clean dead time is a nilpotent chain, which has modes once it is a ring."""
    left, sizes, right = np.linalg.svd(step)
    return step + (left * np.maximum(_LEAST_STEP_GAIN - sizes, 0)) @ right


def _regress(gram: Array, cross: Array) -> Array:
    """Solve normal equations, for weights with a row for each target."""
    return np.linalg.lstsq(gram, cross, 1e-13)[0].T


class ArxPredictor:
    """A regularised ARX model, and the state-space models that can be cut from it.

    Args:
        signals: They give the layout and the options. Their rows are not read.
        moments: Those of the training rows, each followed by its past.
        with_present: Whether the state must also describe the past's own last outputs.
            A model's outputs are then read from its next state.

    Attributes:
        n_past: The length of the past.
    """

    def __init__(
        self, signals: Signals, moments: LaggedMoments, with_present: bool = False
    ) -> None:
        self._signals, self._with_present = signals, with_present
        self._mean, self._gram = moments.centred(signals.intercept)
        self.n_past = len(self._gram) // signals.width - 1
        self._n_samples = moments.count
        # From [present inputs, past] to the outputs.
        self._weights = fit_arx(
            self._gram,
            signals.n_outputs,
            signals.width,
            moments.count - signals.intercept,
            signals.feedthrough,
        )

    @property
    def past_moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of a past."""
        width = self._signals.width
        return self._mean[width:], self._gram[width:, width:] / self._n_samples

    @property
    def loss(self) -> float:
        """The weighted squared one-step residual of the ARX model, per row."""
        rows = np.hstack([np.eye(len(self._weights)), -self._weights])
        rows *= self._signals.weights[:, None]
        return max(float(((rows @ self._gram) * rows).sum()) / self._n_samples, 0.0)

    def _advance(self, rows: Array) -> Array:
        """Rewrite maps of the next past as maps of ``[present inputs, past]``.

        The newest outputs of the next past are replaced by their prediction.
        """
        n = self._signals.n_outputs
        shifted = np.pad(rows[:, n:], ((0, 0), (0, self._signals.width)))
        return shifted + rows[:, :n] @ self._weights

    def _free_response(self) -> Array:
        """The map ``H`` to the weighted outputs, at up to ``2 n_past`` leads."""
        n, width = self._signals.n_outputs, self._signals.width
        rows = np.eye(n, self.n_past * width) * self._signals.weights[:, None]
        response = [rows] if self._with_present else []
        for _ in range(2 * self.n_past):
            rows = self._advance(rows)[:, width - n :]
            if not abs(rows).max() < _LARGEST_RESPONSE:
                break
            response.append(rows)
        return np.vstack(response or [0 * rows])

    @cached_property
    def features(self) -> Array:
        """The map from a centred past to its features, shape (rank, n_past * width).

        If the past predicts nothing, this is one row of zeros.
        """
        n, width = self._signals.n_outputs, self._signals.width
        response = self._free_response()
        values, vectors = np.linalg.eigh(self._gram[width:, width:])
        root = vectors * np.sqrt(np.maximum(values, 1e-15 * abs(values[-1])))
        left, sizes, _ = np.linalg.svd(response @ root, full_matrices=False)
        if not sizes[0] > 0:
            return 0 * response[:1]
        # A feature that explains less than one sample's noise is not in the data.
        least = max(1e-7 * sizes[0], np.sqrt(self.loss / n))
        rank = min(max(int((sizes > least).sum()), 1), self.n_past * n)
        return (left[:, :rank] / sizes[:rank]).T @ response

    @cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        """Those from ``[inputs, features]`` to ``[outputs, next features]``."""
        n = self._signals.n_outputs
        regressors = block_diag(np.eye(self._signals.width - n), self.features)
        targets = np.vstack([self._weights, self._advance(self.features)])
        weighted = regressors @ self._gram[n:, n:]
        return weighted @ regressors.T, weighted @ targets.T

    def fit_last_outputs(self, order: int) -> Array:
        """Regress the past's last outputs on the leading features, shape (n, order)."""
        width, features = self._signals.width, self.features[:order]
        weighted = features @ self._gram[width:, width:]
        return _regress(weighted @ features.T, weighted[:, : self._signals.n_outputs])

    def _fit_state_space(self, order: int) -> Array:
        """Regress for the block matrix ``[[D, C], [B, A]]`` of centred signals."""
        n = self._signals.n_outputs
        m = self._signals.width - n
        gram, cross = self._normal_equations
        both, state = slice(m + order), slice(m, m + order)
        blocks = _regress(gram[both, both], cross[both, : n + order])
        if not self._signals.feedthrough:
            blocks[:n, :m] = 0
            blocks[:n, m:] = _regress(gram[state, state], cross[state, :n])
        if self._with_present:
            blocks[:n] = self.fit_last_outputs(order) @ blocks[n:]
        return blocks

    def fit_modes(self, order: int, decay: float, slow: float = -np.inf) -> ModalModel:
        """Fit the model whose state is the leading features, and bound its dampings.

        Args:
            order: How many features to use, if there are that many.
            decay: The least damping per step of any mode; ``-inf`` leaves them free.
            slow: The least damping of the modes whose period is over ``1 / slow``.
        """
        n, width, mean = self._signals.n_outputs, self._signals.width, self._mean
        features, m = self.features[:order], width - n
        blocks = self._fit_state_space(len(features))
        mean_state, mean_next = features @ mean[width:], features @ mean[:-width]
        offsets = np.r_[mean[:n], mean_next] - blocks @ np.r_[mean[n:width], mean_state]
        forcing = np.column_stack([blocks[:, :m], offsets])

        step = _make_invertible(blocks[n:, m:])
        poles, vectors = (part.astype(complex) for part in np.linalg.eig(step))
        kept, _, paired = distinct_modes(poles)
        to_modes = invert_eigenvectors(vectors)[kept]
        to_modes = np.where(paired[:, None], to_modes, to_modes.real)
        frequencies = abs(np.angle(poles[kept]))
        free = ModalModel(
            rates=np.log(abs(poles[kept]) + 1e-300) + 1j * frequencies,
            paired=paired,
            drive=to_modes @ forcing[n:],
            shapes=blocks[:n, m:] @ vectors[:, kept] * (1 + paired),
            direct=forcing[:n],
            encoder=np.pad(to_modes @ features, ((0, 0), (0, 1))),
        )
        least = np.where(frequencies < 2 * np.pi * slow, max(decay, slow), decay)
        return free.bound_damping(least, to_modes @ mean_state)
