"""A lossless chain of four masses under sensor noise, beside maximum likelihood."""

import warnings

import numpy as np
from markdown_table import header, row
from scipy.linalg import block_diag, sqrtm
from scipy.optimize import least_squares
from seeds import over_seeds

from pykoopman_stable import StableLSI

STIFFNESS = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
ENERGY = block_diag(STIFFNESS, np.eye(4))
GENERATOR = np.kron([[0, 1], [-1, 0]], np.eye(4)) @ ENERGY
DT, N_ROWS, NOISE = 0.1, 500, 0.02


def response(A: np.ndarray, start: np.ndarray, n_rows: int) -> np.ndarray:
    rates, modes = np.linalg.eig(A)
    waves = np.exp(DT * np.arange(n_rows)[:, None] * rates)
    return (waves * np.linalg.solve(modes, start) @ modes.T).real


def most_likely(x: np.ndarray, start: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The best ``J Q`` for noise of known ``sizes``, searched for from the truth."""
    upper = np.triu_indices(8, 1)

    def generator(numbers: np.ndarray) -> np.ndarray:
        J = np.zeros((8, 8))
        J[upper] = numbers[8:]
        return GENERATOR + (J - J.T) @ ENERGY

    def residual(numbers: np.ndarray) -> np.ndarray:
        return ((response(generator(numbers), numbers[:8], len(x)) - x) / sizes).ravel()

    return generator(least_squares(residual, np.r_[start, np.zeros(28)], method="lm").x)


def error_ratio(seed: int, by_column: bool) -> float:
    """Our error over maximum likelihood's, in a forecast of 2,000 steps."""
    rng = np.random.default_rng(seed)
    start = np.linalg.solve(sqrtm(ENERGY).real, rng.normal(size=8))
    truth = response(GENERATOR, start, 2000)
    sizes = NOISE * (truth.std(axis=0) if by_column else truth.std())
    x = truth[:N_ROWS] + sizes * rng.normal(size=(N_ROWS, 8))
    ours = StableLSI(horizon="full", energy=ENERGY, lossless=True).fit(x, dt=DT)
    own, best = (
        np.linalg.norm(response(A, start, 2000) - truth)
        for A in (ours.system_.A, most_likely(x, start, sizes))
    )
    return float(own / best)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("noise", "median error over maximum likelihood's", "worst")
    for name, by_column in (("one size", False), ("a size for each column", True)):
        ratios = over_seeds(error_ratio, 20, by_column)
        row(name, float(np.median(ratios)), max(ratios))
