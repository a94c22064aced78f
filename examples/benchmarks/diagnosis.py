"""How often the diagnosis speaks: on data that the model suits, and on flawed data.

Run ``python examples/benchmarks/diagnosis.py``.
"""

import warnings
from collections import Counter

import numpy as np
from markdown_table import header, row
from scipy.linalg import expm
from scipy.signal import dlsim
from seeds import over_seeds

from pykoopman_stable import StableKoopman

# Each flaw, and the kinds of finding that name a remedy for it.
FLAWS = {
    "offset": {"offset"},
    "dead time": {"inputs", "delays"},
    "hidden states": {"delays", "inputs"},
    "growth": {"growth"},
    "marker": {"rows"},
    "transposed": {"axes"},
}


def record(seed: int, flaw: str | None = None) -> tuple[np.ndarray, np.ndarray | None]:
    """20 to 5,000 rows of a stable system of order 1 to 8, with 0 to 10% noise."""
    rng = np.random.default_rng(seed)
    order, n_inputs = rng.integers(1, 9), rng.choice([0, 0, 1, 2])
    length = rng.choice([20, 50, 200, 1000, 5000] if flaw is None else [200, 1000])
    order = max(order, 2) if flaw in ("hidden states", "transposed") else order
    n_inputs = max(n_inputs, 1) if flaw == "dead time" else n_inputs
    n_inputs = 0 if flaw in ("growth", "transposed") else n_inputs
    spin = rng.normal(size=(order, order)) * 10 ** rng.uniform(-1.3, -0.3)
    rates = 10 ** rng.uniform(-2.5, -0.7, order) * (
        1 if n_inputs else min(1, 30 / length)
    )
    rates = np.full(order, -3 / length) if flaw == "growth" else rates
    basis = np.eye(order) + 0.3 * rng.normal(size=(order, order)) / np.sqrt(order)
    K = basis @ expm(spin - spin.T - np.diag(rates)) @ np.linalg.inv(basis)
    u = rng.normal(size=(length, 2)).repeat(rng.choice([1, 5, 30]), axis=0)[:length]
    u += rng.choice([0, 2])
    G = rng.normal(size=(order, 2)) * (np.arange(2) < n_inputs)
    start = rng.normal(size=order) * (1 if not n_inputs else rng.integers(2))
    felt = np.pad(u, ((6, 0), (0, 0)))[:length] if flaw == "dead time" else u
    x = dlsim((K, G, np.eye(order), 0 * G, 1), felt, x0=start)[1]
    x = x[:, : order // 2] if flaw == "hidden states" else x
    x = x @ rng.normal(size=(order, 40)) if flaw == "transposed" else x
    x = x + rng.choice([0, 0.01, 0.03, 0.1]) * x.std(axis=0) * rng.normal(size=x.shape)
    x = x + 30 * x.std(axis=0) if flaw == "offset" else x
    if flaw == "marker":
        x[rng.integers(length), 0] = -9999
    return x.T if flaw == "transposed" else x, u[:, :n_inputs] if n_inputs else None


def kinds(seed: int, flaw: str | None = None) -> set[str]:
    x, u = record(seed, flaw)
    return set(dict(StableKoopman(quiet=True).fit(x, u=u).report_.findings))


def _tally(found: list[set[str]]) -> str:
    counts = Counter(kind for each in found for kind in sorted(each))
    return ", ".join(f"{count} `{kind}`" for kind, count in counts.most_common())


def main() -> None:
    header("data", "records", "with the right finding", "all findings")
    found = over_seeds(kinds, 1000)
    row("sound", 1000, f"{found.count(set())} (none)", _tally(found))
    for flaw, wanted in FLAWS.items():
        found = over_seeds(kinds, 100, flaw)
        row(flaw, 100, sum(bool(each & wanted) for each in found), _tally(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
