"""Regress the next outputs on a past, and keep what that past says about the future."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..core.arrays import Array, inverse_of
from ..core.modes import distinct_modes
from ..logs.arx import Moments, Signals, fading_regression
from .modal_model import ModalModel

_LEAST = 1e-300


def _invertible(step: Array) -> Array:
    """A clean dead time is a nilpotent chain, which has modes once it is a ring."""
    left, sizes, right = np.linalg.svd(step)
    return step + (left * np.maximum(1e-6 - sizes, 0)) @ right


class Predictor:
    """An ARX model under a prior that fades with the lag, chosen by its evidence.

    Its *features* are combinations of the past, the most telling first. With
    ``present``, they also describe the past's own last outputs.
    """

    def __init__(
        self, signals: Signals, moments: Moments, present: bool = False
    ) -> None:
        self._signals, self._present = signals, present
        self._mean, self._gram = moments.centred(signals.intercept)
        p, width, gram = signals.n_outputs, signals.width, self._gram
        self.n_past, self._count = len(gram) // width - 1, moments.count
        count = moments.count - signals.intercept
        # Rows over [present inputs, past].
        self._weights = fading_regression(gram, p, width, count, signals.direct)

    @property
    def past_moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of a past."""
        width = self._signals.width
        return self._mean[width:], self._gram[width:, width:] / self._count

    @property
    def loss(self) -> float:
        """The mean squared one-step residual."""
        rows = np.hstack([np.eye(len(self._weights)), -self._weights])
        rows *= self._signals.weights[:, None]
        return max(float(((rows @ self._gram) * rows).sum()) / self._count, 0.0)

    def _advanced(self, rows: Array) -> Array:
        """Functions of the next past, as ones of [present inputs, past]."""
        p = self._signals.n_outputs
        kept = np.pad(rows[:, p:], ((0, 0), (0, self._signals.width)))
        return kept + rows[:, :p] @ self._weights

    @cached_property
    def features(self) -> Array:
        """Rows over a past, from the SVD of its free response."""
        p, width = self._signals.n_outputs, self._signals.width
        rows = np.eye(p, self.n_past * width) * self._signals.weights[:, None]
        response = [rows] * self._present
        for _ in range(2 * self.n_past):
            rows = self._advanced(rows)[:, width - p :]
            # An unstable predictor's later leads would bury the early ones.
            if not abs(rows).max() < 1e8:
                break
            response.append(rows)
        stacked = np.vstack(response or [0 * rows])
        values, vectors = np.linalg.eigh(self._gram[width:, width:])
        root = vectors * np.sqrt(np.maximum(values, 1e-15 * abs(values[-1])))
        left, sizes, _ = np.linalg.svd(stacked @ root, full_matrices=False)
        # A feature that explains less than one sample's noise is not in the data.
        least = max(1e-7 * sizes[0], np.sqrt(self.loss / p))
        rank = min(max(int((sizes > least).sum()), int(sizes[0] > 0)), self.n_past * p)
        return (left[:, :rank] / sizes[:rank]).T @ stacked if rank else 0 * stacked[:1]

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """Those of [inputs, features] with themselves, and with [outputs, the next]."""
        p = self._signals.n_outputs
        known = block_diag(np.eye(self._signals.width - p), self.features)
        wanted = np.vstack([self._weights, self._advanced(self.features)])
        weighted = known @ self._gram[p:, p:]
        return weighted @ known.T, weighted @ wanted.T

    def last_outputs(self, order: int) -> Array:
        """From the leading features to the past's last outputs, by least squares."""
        width, features = self._signals.width, self.features[:order]
        weighted = features @ self._gram[width:, width:]
        cross = weighted[:, : self._signals.n_outputs]
        return np.linalg.lstsq(weighted @ features.T, cross, 1e-13)[0].T

    def modes(self, order: int, decay: float, slow: float = -np.inf) -> ModalModel:
        """The model whose state is the leading features, damped by ``decay``.

        Modes that hardly turn while they fade at the rate ``slow`` get that damping.
        """
        p, width, mean = self._signals.n_outputs, self._signals.width, self._mean
        features, m = self.features[:order], width - p
        size, (own, cross) = len(features), self._products
        used = slice(m + size)
        rows = np.linalg.lstsq(own[used, used], cross[used, : p + size], 1e-13)[0].T
        if not self._signals.direct:
            past = slice(m, m + size)
            rows[:p, :m] = 0
            rows[:p, m:] = np.linalg.lstsq(own[past, past], cross[past, :p], 1e-13)[0].T
        if self._present:
            rows[:p] = self.last_outputs(order) @ rows[p:]
        centre = features @ mean[width:]
        level = (
            np.r_[mean[:p], features @ mean[:-width]]
            - rows @ np.r_[mean[p:width], centre]
        )
        forced = np.column_stack([rows[:, :m], level])
        step = _invertible(rows[p:, m:])
        poles, vectors = (part.astype(complex) for part in np.linalg.eig(step))
        kept, _, paired = distinct_modes(poles)
        inverse = inverse_of(vectors)[kept]
        inverse = np.where(paired[:, None], inverse, inverse.real)
        is_flat = abs(np.angle(poles[kept])) < 2 * np.pi * slow
        return ModalModel(
            rates=np.log(abs(poles[kept]) + _LEAST) + 1j * abs(np.angle(poles[kept])),
            paired=paired,
            drive=inverse @ forced[p:],
            shapes=rows[:p, m:] @ vectors[:, kept] * (1 + paired),
            direct=forced[:p],
            entry=np.pad(inverse @ features, ((0, 0), (0, 1))),
        ).within(np.where(is_flat, max(decay, slow), decay), inverse @ centre)
