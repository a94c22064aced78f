"""Which terms the one-step equation lacks, by instrumental variables.

Sensor noise makes the residual of least squares correlate with almost anything. Rows
from before the state share no noise with it, so a model that lacks nothing can leave a
residual that they do not explain. A term is missing if adding it removes what they do.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from ..core.arrays import Array, adjoint, column_norms

_FALSE_ALARM = 1e-4
# A term matters if it is this share of the squared change over a step.
_MATERIAL = 0.02
_MOST_INPUT_LAGS, _MOST_STATE_LAGS = 32, 3
_REMEDIES = (
    ("offset",),
    ("delays",),
    ("inputs",),
    ("offset", "delays"),
    ("offset", "inputs"),
)


@dataclass(frozen=True)
class Equation:
    """``change`` is to be explained by ``terms["base"]``, and perhaps by the others."""

    change: Array
    terms: dict[str, Array]
    instruments: Array


def series_equation(
    runs: list[tuple[Array, Array]], overlap: int, ramped: bool
) -> Equation | None:
    """From runs of states and inputs. States up to ``overlap`` apart share samples."""
    order, n_inputs = (part.shape[1] for part in runs[0])
    lengths = np.array([len(x) for x, _ in runs])
    spare = int(lengths.sum()) // 3 - 2 * (order + n_inputs) - 1
    state_lags = int(np.clip(2 + spare // (2 * order), 2, _MOST_STATE_LAGS))
    input_lags = min(spare // 2, 2 * _MOST_INPUT_LAGS) // n_inputs if n_inputs else 0
    input_lags = int(np.clip(min(input_lags, lengths.max() // 4), 1, _MOST_INPUT_LAGS))
    first = max(overlap + state_lags, input_lags * bool(n_inputs))
    ends = np.cumsum(lengths)
    now = np.concatenate(
        [
            np.arange(end - size + first, end - 1)
            for end, size in zip(ends, lengths, strict=True)
        ]
    )
    if len(now) < 2 * (order * state_lags + n_inputs * (input_lags + 2)) + 8:
        return None
    x, u = (np.vstack(part) for part in zip(*runs, strict=True))

    def lagged(rows: Array, lags: range) -> Array:
        return rows[now[:, None] - np.array(lags)].reshape(len(now), -1)

    level = np.ones((len(now), 1))
    inputs = lagged(u, range(-1, input_lags + 1))
    base = np.hstack([x[now], lagged(u, range(-ramped, 1))])
    terms = {"base": base, "offset": level, "delays": x[now - 1], "inputs": inputs}
    older = lagged(x, range(overlap + 1, overlap + state_lags + 1))
    return Equation(
        x[now + 1] - x[now], terms, np.hstack([older, inputs]) if n_inputs else older
    )


def unordered_equation(x: Array, u: Array, change: Array) -> Equation | None:
    """Pairs and derivatives have no earlier rows, so only an offset can be tested."""
    base = np.hstack([x, u])
    terms = {"base": base, "offset": np.ones((len(x), 1))}
    return Equation(change, terms, base) if len(x) > 2 * base.shape[1] + 8 else None


def _whitening(gram: Array) -> Array:
    """Rows that make orthonormal whatever the Gram matrix spans."""
    with suppress(np.linalg.LinAlgError):
        if (root := np.linalg.cholesky(gram)).diagonal().real.min() > 1e-4:
            return np.asarray(solve_triangular(root, np.eye(len(root)), lower=True))
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-12 * max(values[-1], 1.0)
    return np.asarray(adjoint(vectors[:, kept] / np.sqrt(values[kept])))


class Instrumented:
    """An equation, projected on its instruments and a constant."""

    def __init__(self, equation: Equation) -> None:
        self._equation, count = equation, len(equation.change)
        rows = equation.instruments - equation.instruments.mean(axis=0)
        gram = adjoint(rows) @ rows
        sizes = np.sqrt(gram.diagonal().real)
        sizes = np.maximum(sizes, 1e-9 * column_norms(equation.instruments))
        onto = _whitening(gram / sizes / sizes[:, None]) / sizes

        def projected(part: Array) -> Array:
            mean = part.mean(axis=0)
            return np.vstack(
                [onto @ (adjoint(rows) @ (part - mean)), mean * count**0.5]
            )

        self._change = projected(equation.change)
        self._term = cache(lambda name: projected(equation.terms[name]))

    def solution(self, *added: str) -> tuple[Array, Array, int]:
        """The weights, what the instruments still explain, and the rank."""
        terms = np.hstack([self._term(name) for name in ("base", *added)])
        sizes = column_norms(terms)
        weights, _, rank, _ = np.linalg.lstsq(terms / sizes, self._change, 1e-9)
        left = self._change - terms / sizes @ weights
        return weights / sizes[:, None], (abs(left) ** 2).sum(axis=0), int(rank)

    def _noise(self, added: tuple[str, ...], weights: Array) -> Array:
        terms = np.hstack([self._equation.terms[name] for name in ("base", *added)])
        residual = self._equation.change - terms @ weights
        # Successive residuals share a sample's noise, which can double a variance.
        return 2 * (abs(residual) ** 2).sum(axis=0) / max(len(terms) - len(weights), 1)

    def missing(self) -> tuple[str, ...]:
        """The fewest kinds of term that account for the misfit, if there is any."""
        _, misfit, rank = self.solution()
        order, change = len(misfit), (abs(self._change) ** 2).sum(axis=0)
        sizes = (abs(self._equation.terms["base"][:, :order]) ** 2).sum(axis=0)
        least = _MATERIAL * change + 1e-20 * sizes
        chance = _FALSE_ALARM / order
        best: tuple[float, tuple[str, ...]] = 0.5, ()
        for added in _REMEDIES if (misfit > least).any() else ():
            if not set(added) <= self._equation.terms.keys():
                continue
            weights, left, wider = self.solution(*added)
            noise, gain = self._noise(added, weights), misfit - left
            found = (gain > least) & (
                gain > noise * chdtri(max(wider - rank, 1), chance)
            )
            if found.any():
                explained = left <= noise * chdtri(
                    max(len(self._change) - wider, 1), chance
                )
                share = (gain / np.maximum(misfit, 1e-300))[found]
                if (explained[found] | (share > 0.9)).all():
                    return added
                best = max(best, (float(share.mean()), added))
        return best[1]
