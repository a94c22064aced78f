"""Which terms the one-step equation lacks, by instrumental variables.

Sensor noise makes the residual of least squares correlate with almost anything. Rows
from before the state share no noise with it, so they serve as instruments: a model that
lacks nothing can leave a residual that they do not explain. This is the idea of
Sargan's test of over-identifying restrictions. A term is missing if adding it removes
what they do explain.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from ..core.arrays import Array, adjoint, column_norms

# The level of the chi-squared tests, which is shared out among the states.
_OMISSION_FALSE_ALARM = 1e-4
# A term matters if it is this share of the squared change over a step.
_MATERIAL_SHARE = 0.02
# Terms that remove the first share of the misfit settle the matter. Failing that, the
# best are named if they remove the second.
_CONCLUSIVE_SHARE, _LEAST_SHARE = 0.9, 0.5
_MAX_INPUT_LAGS, _MAX_STATE_LAGS = 32, 3
# The sets of terms to try, the smallest first.
_ADDITIONS = (
    ("offset",),
    ("delays",),
    ("inputs",),
    ("offset", "delays"),
    ("offset", "inputs"),
)


@dataclass(frozen=True)
class StepEquation:
    """The regression of a step's change, with a row for each of k steps.

    Attributes:
        change: ``x[t + 1] - x[t]``, or the derivative, shape (k, r).
        terms: Blocks of regressors, by name. ``"base"`` is what the model has: the
            state, and then the inputs. The others are what it may lack.
        instruments: Columns that share no sensor noise with the residual.
    """

    change: Array
    terms: dict[str, Array]
    instruments: Array


def series_equation(
    runs: list[tuple[Array, Array]], delay_span: int, linear_hold: bool
) -> StepEquation | None:
    """Build the equation of whole runs; None if they have too few rows to test it.

    The instruments are older states, and the inputs from the next one backwards. There
    are as many lags of each as the rows can support.

    Args:
        runs: The states and the inputs of each, with equally many rows.
        delay_span: States up to this many rows apart share delayed samples, and so
            noise. The instruments are older than that.
        linear_hold: Whether the model also has the input at the end of a step.
    """
    order, n_inputs = (part.shape[1] for part in runs[0])
    lengths = np.array([len(x) for x, _ in runs])
    spare = int(lengths.sum()) // 3 - 2 * (order + n_inputs) - 1
    state_lags = int(np.clip(2 + spare // (2 * order), 2, _MAX_STATE_LAGS))
    input_lags = min(spare // 2, 2 * _MAX_INPUT_LAGS) // n_inputs if n_inputs else 0
    input_lags = int(np.clip(min(input_lags, lengths.max() // 4), 1, _MAX_INPUT_LAGS))
    first = max(delay_span + state_lags, input_lags if n_inputs else 0)
    spans = zip(np.cumsum(lengths), lengths, strict=True)
    now = np.concatenate([np.arange(end - n + first, end - 1) for end, n in spans])
    n_instruments = order * state_lags + n_inputs * (input_lags + 2)
    if len(now) < 2 * n_instruments + 8:
        return None
    x, u = (np.vstack(part) for part in zip(*runs, strict=True))

    def lagged(rows: Array, lags: range) -> Array:
        return rows[now[:, None] - np.array(lags)].reshape(len(now), -1)

    inputs = lagged(u, range(-1, input_lags + 1))
    terms = {
        "base": np.hstack([x[now], lagged(u, range(-1 if linear_hold else 0, 1))]),
        "offset": np.ones((len(now), 1)),
        "delays": x[now - 1],
        "inputs": inputs,
    }
    older = lagged(x, range(delay_span + 1, delay_span + state_lags + 1))
    instruments = np.hstack([older, inputs]) if n_inputs else older
    return StepEquation(x[now + 1] - x[now], terms, instruments)


def unordered_equation(x: Array, u: Array, change: Array) -> StepEquation | None:
    """Build the equation of snapshot pairs or derivatives; None if they are too few.

    They have no earlier rows, so the regressors are their own instruments, and only an
    offset can be tested.
    """
    base = np.hstack([x, u])
    if len(x) <= 2 * base.shape[1] + 8:
        return None
    return StepEquation(change, {"base": base, "offset": np.ones((len(x), 1))}, base)


def _whitening_matrix(gram: Array) -> Array:
    """``W`` with ``W gram W^H = I``, and a row for each direction that it spans."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(gram)
        if root.diagonal().real.min() > 1e-4:
            return np.asarray(solve_triangular(root, np.eye(len(root)), lower=True))
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-12 * max(values[-1], 1.0)
    return np.asarray(adjoint(vectors[:, kept] / np.sqrt(values[kept])))


class InstrumentalFit:
    """Two-stage least squares for a ``StepEquation``, with any of its terms.

    Each block is projected once on an orthonormal basis of the instruments and a
    constant. Every fit is then a small least-squares problem in those coordinates.
    """

    def __init__(self, equation: StepEquation) -> None:
        self._equation, n_samples = equation, len(equation.change)
        centred = equation.instruments - equation.instruments.mean(axis=0)
        gram = adjoint(centred) @ centred
        sizes = np.sqrt(gram.diagonal().real)
        sizes = np.maximum(sizes, 1e-9 * column_norms(equation.instruments))
        whitening = _whitening_matrix(gram / sizes / sizes[:, None]) / sizes

        def project(block: Array) -> Array:
            mean = block.mean(axis=0)
            coordinates = whitening @ (adjoint(centred) @ (block - mean))
            return np.vstack([coordinates, mean * n_samples**0.5])

        self._change = project(equation.change)
        self._term = cache(lambda name: project(equation.terms[name]))

    def solve(self, *added: str) -> tuple[Array, Array, int]:
        """Fit the base terms together with the ``added`` ones.

        Returns:
            The weights, shape (n_regressors, r); the misfit, which is the sum of
            squares of each state's residual that the instruments explain, shape (r,);
            and the rank of the projected regressors.
        """
        terms = np.hstack([self._term(name) for name in ("base", *added)])
        sizes = column_norms(terms)
        weights, _, rank, _ = np.linalg.lstsq(terms / sizes, self._change, 1e-9)
        residual = self._change - terms / sizes @ weights
        return weights / sizes[:, None], (abs(residual) ** 2).sum(axis=0), int(rank)

    def _noise_variance(self, added: tuple[str, ...], weights: Array) -> Array:
        """A cautious variance of each state's residual, before the projection."""
        terms = np.hstack([self._equation.terms[name] for name in ("base", *added)])
        residual = self._equation.change - terms @ weights
        # Successive residuals share a sample's noise, which can double a variance.
        return 2 * (abs(residual) ** 2).sum(axis=0) / max(len(terms) - len(weights), 1)

    def find_missing_terms(self) -> tuple[str, ...]:
        """Name the fewest kinds of term that account for the misfit, if there is any.

        Added terms count for a state if they lower its misfit both materially and
        significantly. The first set that leaves only noise in such states, or that
        removes nearly all their misfit, is the answer.
        """
        _, misfit, base_rank = self.solve()
        order, change = len(misfit), (abs(self._change) ** 2).sum(axis=0)
        sizes = (abs(self._equation.terms["base"][:, :order]) ** 2).sum(axis=0)
        material = _MATERIAL_SHARE * change + 1e-20 * sizes
        if not (misfit > material).any():
            return ()
        level = _OMISSION_FALSE_ALARM / order
        best: tuple[float, tuple[str, ...]] = _LEAST_SHARE, ()
        for added in _ADDITIONS:
            if not set(added) <= self._equation.terms.keys():
                continue
            weights, remaining, rank = self.solve(*added)
            variance, gain = self._noise_variance(added, weights), misfit - remaining
            significant = variance * chdtri(max(rank - base_rank, 1), level)
            helped = (gain > material) & (gain > significant)
            if not helped.any():
                continue
            n_restrictions = max(len(self._change) - rank, 1)
            is_noise = remaining <= variance * chdtri(n_restrictions, level)
            share = (gain / np.maximum(misfit, 1e-300))[helped]
            if (is_noise[helped] | (share > _CONCLUSIVE_SHARE)).all():
                return added
            best = max(best, (float(share.mean()), added))
        return best[1]
