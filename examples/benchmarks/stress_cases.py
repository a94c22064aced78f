"""Awkward data and options, drawn from a seed."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, compress
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm

KINDS = ("stable", "growing", "marginal", "defective", "stiff", "non-normal", "noise")
FLAWS = ("none", "none", "none", "duplicate", "zero", "constant", "low rank", "float32")
FORMS = ("even", "even", "even", "uneven", "pairs", "derivative")
INPUT_FLAWS = ("none", "none", "none", "scaled", "zero", "constant", "copy", "feedback")


@dataclass(frozen=True)
class Case:
    """``data`` holds the arguments of ``fit``, and ``options`` the regressor's.

    ``route`` is the way in. Where it has observables, ``raw`` holds the arguments
    that they are given, and ``data`` what the regressor should then see.
    """

    description: str
    data: dict[str, Any]
    options: dict[str, Any]
    step: float
    route: str = "alone"
    raw: dict[str, Any] | None = None


def pick(rng: np.random.Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _generator(rng: np.random.Generator, kind: str, order: int) -> np.ndarray:
    """A generator per step."""
    spin = rng.normal(size=(order, order)) / np.sqrt(order)
    spin = (spin - spin.T) * 10 ** rng.uniform(-1.5, 0)
    if kind == "defective":
        size = min(order, int(rng.integers(2, 5)))
        chain = 0.1 * np.eye(size, k=1) + pick(rng, 0, -0.05, 0.01) * np.eye(size)
        inner = block_diag(chain, spin[size:, size:])
    elif kind == "stiff":
        inner = 0.1 * spin - np.diag(10 ** rng.uniform(-5, 2, order))
    elif kind == "non-normal":
        inner = np.triu(rng.normal(size=(order, order)), 1) / np.sqrt(order)
        inner -= np.diag(rng.uniform(0.01, 0.3, order))
    else:
        highest = {"growing": 0.05, "marginal": 0.0}.get(kind, -0.001)
        inner = spin + np.diag(
            rng.uniform(-0.05 * (kind != "marginal"), highest, order)
        )
    basis = np.eye(order) + 0.5 * rng.normal(size=(order, order)) / np.sqrt(order)
    return basis @ inner @ np.linalg.inv(basis)


def _spoil(rng: np.random.Generator, x: np.ndarray, flaw: str) -> np.ndarray:
    order = x.shape[-1]
    if flaw == "low rank":
        mix = rng.normal(size=(order, max(1, order // 2)))
        return x @ mix @ mix.T
    if flaw in ("duplicate", "zero", "constant"):
        values = {"duplicate": x[..., 0], "zero": 0.0, "constant": 1.0}
        x[..., rng.integers(order)] = values[flaw]
    return x


def _spoil_inputs(rng: np.random.Generator, u: np.ndarray, x: np.ndarray) -> str:
    """Change the recorded inputs in place, and name the change."""
    flaw = pick(rng, *INPUT_FLAWS) if u.size else "none"
    if flaw == "scaled":
        u *= 10 ** rng.uniform(-8, 8, u.shape[-1])
    elif flaw != "none":
        values = {"zero": 0, "constant": 1, "copy": u[..., 0], "feedback": x[..., 0]}
        u[..., -1] = np.real(values[flaw])
    return flaw


def _options(
    rng: np.random.Generator, seed: int, form: str, step: float, size: float
) -> dict[str, Any]:
    """Every third seed counts through all the sets of options off their defaults."""
    others = {
        "svd_rank": (0, 0.99, 1, 3),
        "horizon": (2, 10, "full", "auto") if form in ("even", "uneven") else (1,),
        "decay_rate": (1e-3 / step, 0.1 / step, 5 / step),
        "max_growth": (None, 1, 1.5, 10, 1000),
        "alpha": (1e-8, 1.0),
        "integrator": ("rk4",),
        "solver": ("adam",),
        "input_hold": ("zoh",) if form == "pairs" else ("linear",),
        "max_iter": (1, 1, 5),
        "tol": (1e-1, 1e-8),
    }
    changed = rng.random(len(others)) < pick(rng, 0.05, 0.3)
    if seed % 3 == 0:
        changed = (seed // 3 >> np.arange(len(others))) % 2 == 1
    options = {k: pick(rng, *v) for k, v in compress(others.items(), changed)}
    descends = form == "uneven" or {"horizon", "integrator", "input_hold"} & set(
        options
    )
    # Long descents on large cases would take most of the run's time.
    size *= 2 if form == "uneven" else 1
    if options.get("solver") == "adam":
        options.setdefault("max_iter", 20 if size < 30 else 2)
    elif descends and rng.random() * size > 2:
        options.setdefault("max_iter", 4 if size < 30 else 2)
    return options


def _delayed(rows: np.ndarray) -> np.ndarray:
    return np.hstack([rows[2:], rows[1:-1], rows[:-2]])


def _monomials(rows: np.ndarray) -> np.ndarray:
    padded = np.pad(rows, ((0, 0), (1, 0)), constant_values=1)
    pairs = combinations_with_replacement(
        padded.T.astype(np.result_type(rows, float)), 2
    )
    return np.column_stack([first * second for first, second in pairs])


def _lifted(data: dict[str, Any], route: str) -> dict[str, Any]:
    lift, lag = (_delayed, 2) if route == "delays" else (_monomials, 0)
    lifted = dict(data)
    for name, runs in data.items():
        if isinstance(runs, list):
            is_state = name in ("x", "y")
            lifted[name] = [lift(run) if is_state else run[lag:] for run in runs]
    return lifted


def _routed(rng: np.random.Generator, case: Case, max_order: int) -> Case:
    """About half of the cases take another way in, if it suits their data."""
    data, options, (length, order) = case.data, case.options, case.data["x"][0].shape
    series = not {"y", "x_dot"} & set(data)
    summed = "t" not in data and not {"horizon", "solver"} & set(options)
    suits = {
        "delays": "x_dot" not in data and length > 3 and 3 * order <= max_order,
        "monomials": "x_dot" not in data and (order + 1) * (order + 2) <= 2 * max_order,
        "chunks": summed and length > 3,
        "differentiator": series and "horizon" not in options,
        "stock host": "t" not in data and "x_dot" not in data and len(data["x"]) == 1,
    }
    route = pick(rng, *suits)
    if not suits[route] or rng.random() < 0.2:
        return case
    case = replace(case, description=f"{case.description}, {route}", route=route)
    if route in ("delays", "monomials"):
        return replace(case, data=_lifted(data, route), raw=data)
    return case


def draw(
    seed: int, max_order: int = 60, forms: tuple[str, ...] = FORMS, routed: bool = True
) -> Case:
    rng = np.random.default_rng(seed)
    order = int(np.exp(rng.uniform(0, np.log(max_order + 1))))
    kind, flaw = pick(rng, *KINDS), pick(rng, *FLAWS)
    form = pick(rng, *forms)
    length = pick(rng, 2, 3, order // 2 + 2, order + 2, 2 * order + 10, 150, 150)
    n_runs, n_inputs = pick(rng, 1, 1, 3), pick(rng, 0, 0, 1, 3)
    noise, step = pick(rng, 0, 0, 1e-8, 1e-3, 0.1), 10 ** rng.uniform(-3, 2)
    A = _generator(rng, kind, order)
    # From about 2,000 rows, the compression takes another path. Windows over that
    # many uneven steps take minutes at high orders, which would fill the run's time.
    if rng.random() < 0.04 and (form != "uneven" or order <= 20):
        A, length, n_runs = A / 5, 2100, 1
    x = rng.normal(size=(n_runs, length, order))
    if is_complex := rng.random() < 0.1:
        A, x = A + 0.3j * np.eye(order), x + 1j * rng.normal(size=x.shape)
    B = rng.normal(size=(order, n_inputs))
    u = rng.normal(size=(n_runs, length, n_inputs))
    gaps = rng.exponential(size=length) + 0.01 if form == "uneven" else np.ones(length)
    whole = np.pad(np.hstack([A, B]), ((0, n_inputs), (0, 0)))
    flows = expm(whole * gaps[: length if form == "uneven" else 1, None, None])
    for k in range(length - 1 if kind != "noise" else 0):
        x[:, k + 1] = np.hstack([x[:, k], u[:, k]]) @ flows[k % len(flows), :order].T
    x = _spoil(rng, x + noise * x.std() * rng.normal(size=x.shape), flaw)
    scaling = pick(rng, "unit", "unit", "common", "columns")
    x = x * 10 ** (
        rng.uniform(-8, 8, order if scaling == "columns" else 1) * (scaling != "unit")
    )
    if flaw == "float32":
        x = x.astype(np.complex64 if is_complex else np.float32)
    input_flaw = _spoil_inputs(rng, u, x)
    data: dict[str, Any] = {
        "x": list(x),
        "u": list(u) if n_inputs else None,
        "dt": step,
    }
    if form == "uneven":
        data.update(dt=None, t=[step * (np.cumsum(gaps) - gaps)] * n_runs)
    elif form == "pairs":
        data.update(x=list(x[:, :-1]), y=list(x[:, 1:]))
        data.update(u=list(u[:, :-1]) if n_inputs else None)
    elif form == "derivative":
        data.update(x_dot=list(np.gradient(x, step, axis=1)))
    description = (
        f"{kind}, order {order}, {n_runs} x {length} rows, {form}, "
        f"{n_inputs} inputs (flaw {input_flaw}), "
        f"noise {noise}, flaw {flaw}, scale {scaling}{', complex' * is_complex}"
    )
    options = _options(rng, seed, form, step, order * max(1, length / 150))
    case = Case(description, data, options, step)
    return _routed(rng, case, max_order) if routed else case
