"""The same awkward data through History, intercepts, physics and parameters.

Each feature fits a case, and returns what to judge: a model, the training states whose
growth it must bound, and any faults against the feature's own promise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from stress_cases import FORMS, Case, draw, pick
from stress_fits import Fitted, Rng, fit_or_refuse, rows_of, with_states, without
from stress_forecasts import (
    NOT_FOR_HISTORY,
    chosen_ridge,
    forgetting,
    kernel,
    ragged,
    relift,
)

from pykoopman_stable import POD, History, ParametricKoopman, StableKoopman, StableLSI


def _free_response(model: Any, case: Case, rng: Rng) -> np.ndarray:
    """From a start that is not among the data, out to a million steps."""
    x, n_inputs = rows_of(case), model.n_control_features_
    start = (abs(x).max(axis=0) * rng.normal(size=x.shape[1])).astype(x.dtype)
    t = np.r_[0:20, 10.0 ** np.arange(2, 7)] * case.step
    rows = model.simulate(
        start, np.zeros((len(t), n_inputs)) if n_inputs else None, t=t
    )
    return np.vstack([start, rows])


def history(case: Case, rng: Rng) -> list[Fitted]:
    options = without(case, *NOT_FOR_HISTORY)
    x, u = case.data["x"][0], case.data["u"]
    sizes = pick(rng, (), (), (1,), (4, 2), ("auto", 1))
    inner = POD(2) if rng.random() < 0.2 else None
    regressor = StableLSI(**{"horizon": "auto", **options})
    model = StableKoopman(History(*sizes, observables=inner), regressor)
    fit_or_refuse(model, {"Too few samples": len(x) < 8}, **case.data)
    past, steps = x[: pick(rng, 1, len(x))], 300
    inputs = None if u is None else np.resize(u[0], (len(past) + steps, u[0].shape[1]))
    forecast = model.forecast(past, inputs, steps)
    numbers = [forecast.values, model.mode_table().amplitude]
    numbers += forecast.interval() if model.report_.history_candidates else []
    faults = ["not finite"] * (not all(np.isfinite(part).all() for part in numbers))
    return [Fitted(model, np.eye(len(model.system_.A)), faults)]


def intercept(case: Case, rng: Rng) -> list[Fitted]:
    offset = abs(rows_of(case)).max(axis=0) * pick(rng, 0, 1, 1e3, 1e6)
    case = with_states(case, lambda x: x + offset)
    model = StableKoopman(None, StableLSI(**case.options), fit_intercept=True)
    x = rows_of(case)
    model.fit(**case.data)
    # The limit is for the states about their mean; a short run may not use them all.
    states = (x - (x[0] + (x - x[0]).mean(axis=0))) @ model.ur.conj()
    finite = np.isfinite(_free_response(model, case, rng)).all()
    return [Fitted(model, states, ["not finite"] * (not finite))]


def negative_poles(case: Case, rng: Rng) -> list[Fitted]:
    signs = np.where(rng.random(case.data["x"][0].shape[1]) < 0.6, -1.0, 1.0)
    case = with_states(case, lambda x: x * signs ** np.arange(len(x))[:, None])
    model = StableKoopman(None, StableLSI(**case.options)).fit(**case.data)
    rows = _free_response(model, case, rng)
    faults = {
        "not finite": not np.isfinite(rows).all(),
        "not real": rows.dtype != rows_of(case).dtype,
    }
    return [
        Fitted(model, rows_of(case) @ model.ur.conj(), [f for f in faults if faults[f]])
    ]


def _weights(case: Case, rng: Rng) -> np.ndarray:
    n = case.data["x"][0].shape[1]
    c = pick(rng, np.ones((1, n)), rng.normal(size=(min(n, 2), n)), np.eye(1, n))
    return c * 10 ** rng.uniform(-6, 6)


def _drifts(model: Any, c: np.ndarray, case: Case, rng: Rng) -> list[str]:
    rows = _free_response(model, case, rng)
    allowed = 1e-9 * abs(rows).max() * abs(c).sum(axis=1)
    return ["invariant drifts"] * (not (abs((rows - rows[0]) @ c.T) <= allowed).all())


def _rank_causes(
    case: Case, c: np.ndarray | None, rank: float | None = None
) -> dict[str, bool]:
    rank = case.options.get("svd_rank", -1) if rank is None else rank
    return {"leaves none to move": c is not None and 1 <= rank <= len(c)}


def invariants(case: Case, rng: Rng) -> list[Fitted]:
    c, pod = _weights(case, rng), rng.random() < 0.25
    if obeys := "x_dot" not in case.data and rng.random() < 0.6:
        level = c @ rows_of(case)[0] * pick(rng, 0, 1, 1)
        case = with_states(case, lambda x: x - (x @ c.T - level) @ np.linalg.pinv(c).T)
    model = StableKoopman(
        POD(3) if pod else None, StableLSI(invariants=c, **case.options)
    )
    fit_or_refuse(model, _rank_causes(case, c), **case.data)
    # Data that breaks the law is smoothed first, and the limit is for those states.
    states = model.phi(rows_of(case).T).T if obeys else None
    return [Fitted(model, states, _drifts(model, c, case, rng))]


def energy(case: Case, rng: Rng) -> list[Fitted]:
    n, lossless = case.data["x"][0].shape[1], bool(rng.random() < 0.5)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    Q = (turn * 10 ** rng.uniform(0, pick(rng, 1, 6), n)) @ turn.T
    units = abs(rows_of(case)).max(axis=0) if rng.random() < 0.5 else np.ones(n)
    units = np.where(units > 0, units, 1)
    Q = pick(rng, Q + Q.T, np.eye(n)) / np.outer(units, units)
    given = not lossless or rng.random() < 0.5
    c = _weights(case, rng) if rng.random() < 0.2 else None
    options = without(case, "solver", "max_growth", *["decay_rate"] * lossless)
    regressor = StableLSI(
        energy=Q if given else None, lossless=lossless, invariants=c, **options
    )
    # A basis that mixes the columns cannot scale away the spread of their units.
    is_mixed = np.linalg.cond(Q) > 1e10 and given
    causes = _rank_causes(case, c) | {"ill-conditioned": is_mixed}
    model = fit_or_refuse(StableKoopman(None, regressor), causes, **case.data)
    faults = [] if c is None else _drifts(model, c, case, rng)
    if given:
        rows = _free_response(model, case, rng)[1:]
        levels = ((rows.conj() @ Q) * rows).sum(axis=1).real
        slack = 1e-9 * ((abs(rows) @ abs(Q)) * abs(rows)).sum(axis=1).max()
        faults += ["energy rises"] * (not (np.diff(levels) <= slack).all())
        faults += ["energy is lost"] * bool(
            lossless and levels[19] < levels[0] * (1 - 1e-5) - slack
        )
    return [Fitted(model, model.phi(rows_of(case).T).T if c is None else None, faults)]


def parametric(case: Case, rng: Rng) -> list[Fitted]:
    """Runs at other parameter values are the same ones, reversed or shuffled."""
    data, count = case.data, len(case.data["x"])
    mix = rng.permutation(data["x"][0].shape[1])
    runs = data["x"] + [x[::-1] for x in data["x"]] + [x[:, mix] for x in data["x"]]
    u, t = (None if data.get(name) is None else data[name] * 3 for name in "ut")
    width = 1 + (count > 1 and rng.random() < 0.5)
    scale = 10 ** rng.uniform(-6, 6)
    c = _weights(case, rng) if rng.random() < 0.2 else None
    regressor = StableLSI(invariants=c, **{"max_iter": 2} | without(case, "solver"))
    model = ParametricKoopman(None, regressor, degree=pick(rng, "auto", "auto", 1, 2))
    x = np.vstack([run[:-1] for run in runs])
    is_still = all((run == run[0]).all() for run in runs) or (
        c is not None and np.linalg.matrix_rank(x) <= len(c) + 1
    )
    causes = _rank_causes(case, c) | {"No state changes": is_still}
    fit_or_refuse(
        model,
        causes,
        runs,
        scale * rng.normal(size=(3 * count, width)),
        u,
        data["dt"],
        t=t,
    )
    found = []
    for reach in (0.3, 5, -1e3, 1e12, -1e290):
        at = model.at(scale * reach * rng.uniform(0.5, 1, width))
        faults = [] if c is None else _drifts(at, c, case, rng)
        found.append(Fitted(at, at.phi(x.T).T if c is None else None, faults))
    return [*found, Fitted(model, None, [])]


# Each feature, the forms of data that it takes, and the largest order to draw.
FEATURES = [
    (history, ("even",), 8),
    (intercept, FORMS, 30),
    (negative_poles, ("even",), 30),
    (invariants, FORMS, 30),
    (energy, FORMS, 12),
    (parametric, ("even", "even", "uneven"), 6),
    (kernel, FORMS, 6),
    (relift, FORMS, 4),
    (chosen_ridge, FORMS, 30),
    (forgetting, ("even", "even", "pairs", "derivative"), 30),
    (ragged, ("even", "even", "uneven"), 6),
    (ragged, ("even",), 3),
]


def draw_feature(
    seed: int, max_order: int = 60
) -> tuple[Case, Callable[[], list[Fitted]]]:
    feature, forms, most = FEATURES[seed % len(FEATURES)]
    rng = np.random.default_rng([seed, 1])
    case = draw(int(rng.integers(2**31)), min(most, max_order), forms, routed=False)
    # Records of a few rows are only refused, so most are drawn again.
    least = {history: 8, ragged: 30}.get(feature, 0)
    while len(case.data["x"][0]) < least and rng.random() < 0.9:
        case = draw(int(rng.integers(2**31)), min(most, max_order), forms, routed=False)
    case = replace(case, description=f"{feature.__name__}: {case.description}")
    return case, lambda: feature(case, rng)
