"""The awkward data through kernels, relifting, ridges, ragged logs and forgetting."""

from dataclasses import replace
from typing import Any

import numpy as np
from forecast_bound import stated_bound
from stress_cases import Case, pick
from stress_fits import (
    Fitted,
    Refused,
    Rng,
    fit_or_refuse,
    rows_of,
    with_states,
    without,
)

from pykoopman_stable import POD, History, Kernel, Polynomial, StableKoopman, StableLSI

N_STEPS = 300
NOT_FOR_HISTORY = "svd_rank", "alpha", "integrator", "solver", "input_hold"


def _bent(case: Case, rng: Rng) -> Case:
    """Seen through a curved sensor, most linear systems are nonlinear ones."""
    size = abs(rows_of(case)).max(axis=0)
    size = np.where(size > 0, size, 1)
    curve = pick(rng, np.positive, np.square, np.sin, lambda x: x + x**3)
    return with_states(case, lambda x: (size * curve(2 * x / size)).astype(x.dtype))


def _far_inputs(case: Case, rng: Rng, n_rows: int) -> np.ndarray | None:
    if (u := case.data["u"]) is None:
        return None
    size = abs(np.vstack(u)).max(axis=0) * pick(rng, 0.5, 3, 1e3)
    return size * rng.uniform(-1, 1, (n_rows, len(size)))


def _forecast_faults(model: Any, case: Case, rng: Rng) -> list[str]:
    """Forecast from within the data and from far outside it, against the bound.

    A flow also takes steps of any length, from a millionth of a row to ten rows.
    """
    x, faults = rows_of(case), set()
    runs = [x, *case.data.get("y", [])]
    for start in (x[0], x[-1] * pick(rng, 2, -30, 1e3)):
        u, t = _far_inputs(case, rng, N_STEPS + 1), None
        if model.report_.dynamics == "flow" and rng.random() < 0.5:
            t = model.system_.dt * np.cumsum(10 ** rng.uniform(-6, 1, N_STEPS + 1))
        forecast = model.forecast(start[None], u, N_STEPS, t=t)
        bounds = [] if "none" in repr(forecast) else forecast.interval()
        if not np.isfinite([forecast.values, *bounds]).all():
            faults.add("not finite")
        elif model.report_.relifted and not isinstance(
            model.observables.get_params().get("of"), POD
        ):
            bound = stated_bound(model, runs, start, u, N_STEPS, t)
            faults |= {"unbounded"} if (abs(forecast.values) > bound).any() else set()
    return [*faults]


def _quick(case: Case) -> dict[str, Any]:
    return {"max_iter": 2} | without(case, "solver")


def kernel(case: Case, rng: Rng) -> list[Fitted]:
    case = _bent(case, rng)
    inner = POD(2) if rng.random() < 0.15 else None
    observables = Kernel(
        inner, pick(rng, 1, 5, 20), pick(rng, "auto", "auto", 1e-3, 50)
    )
    regressor = StableLSI(**{"alpha": "auto"} | _quick(case))
    causes = {"Kernel takes real data": np.iscomplexobj(rows_of(case))}
    model = fit_or_refuse(StableKoopman(observables, regressor), causes, **case.data)
    return [Fitted(model, None, _forecast_faults(model, case, rng))]


def relift(case: Case, rng: Rng) -> list[Fitted]:
    case, options = _bent(case, rng), _quick(case)
    is_even = "t" not in case.data and "x_dot" not in case.data
    sort = pick(rng, True, "flow", "map" if is_even else "flow")
    model = StableKoopman(Polynomial(pick(rng, 1, 2, 3)), StableLSI(**options))
    x, inputs = rows_of(case), case.data["u"]
    n_columns = x.shape[1] + (inputs[0].shape[1] if inputs else 0)
    causes = {
        "complex data": np.iscomplexobj(x),
        'input_hold="linear"': options.get("input_hold") == "linear",
        "too few rows for a vector field": len(x) < n_columns + 6,
        "the states never change": not any(
            np.ptp(run, axis=0).any() for run in case.data["x"]
        ),
        "too stiff for a vector field": sort != "map",
        "no smooth law follows": sort != "map",
    }
    fit_or_refuse(model.set_params(relift=sort), causes, **case.data)
    return [Fitted(model, None, _forecast_faults(model, case, rng))]


def chosen_ridge(case: Case, rng: Rng) -> list[Fitted]:
    regressor = StableLSI(**_quick(case) | {"alpha": "auto"})
    model = StableKoopman(None, regressor).fit(**case.data)
    states = rows_of(case) @ model.ur.conj()
    return [Fitted(model, states, _forecast_faults(model, case, rng))]


def forgetting(case: Case, rng: Rng) -> list[Fitted]:
    regressor = StableLSI(**without(case, "horizon", "solver"))
    model, data = StableKoopman(None, regressor), case.data
    kept = pick(rng, 1e-300, 1e-3, 0.5, 0.9, 0.999)
    runs = {name: value for name, value in data.items() if isinstance(value, list)}
    half = len(data["x"][0]) // 2 + 1
    for index in range(len(data["x"])):
        for rows in (slice(half), slice(half, None))[: 1 + (half > 2)]:
            chunk = {name: value[index][rows] for name, value in runs.items()}
            new_run = rows.start is None
            model.partial_fit(**chunk, dt=data["dt"], new_run=new_run, forgetting=kept)
    return [Fitted(model, None, _forecast_faults(model, case, rng))]


def _spoiled(rows: np.ndarray, rng: Rng, share: float, fault: str) -> np.ndarray:
    rows, n = rows.copy(), len(rows)
    column, at = rng.integers(rows.shape[1]), rng.integers(n)
    if fault == "slow column":
        rows[np.arange(n) % pick(rng, 2, 5) > 0, column] = np.nan
    elif fault == "outage":
        rows[at : at + n // 3] = np.nan
    elif fault == "marker":
        rows[at, column] = pick(rng, -9999, 1e30)
    elif fault == "frozen":
        rows[at : at + n // 4, column] = rows[at, column]
    elif fault == "drift":
        rows[:, column] += abs(rows).max() * np.linspace(0, 5, n)
    rows[rng.random(rows.shape) < share] = np.nan
    return rows


def _ragged(case: Case, rng: Rng) -> Case:
    faults = "none", "slow column", "outage", "marker", "frozen", "drift"
    data = dict(case.data)
    for name in (name for name in "xu" if data[name] is not None):
        flaws = pick(rng, 0, 0.05, 0.3, 0.6), pick(rng, *faults)
        data[name] = [_spoiled(run, rng, *flaws) for run in data[name]]
    return replace(case, data=data)


def _look_even(times: list[np.ndarray]) -> bool:
    """A few random times can lie, by chance, on even steps with gaps."""
    steps = np.concatenate([*map(np.diff, times)])
    counts = steps / steps.min()
    return bool(abs(counts - counts.round()).max() <= 0.25)


def ragged(case: Case, rng: Rng) -> list[Fitted]:
    """A History, a quarter of them under a Kernel, on a log with holes and faults."""
    holed, options = _ragged(case, rng), without(case, *NOT_FOR_HISTORY)
    sizes = pick(rng, (), (), (), (2,), (4, 2))
    history = History(*sizes, feedthrough=pick(rng, "auto", "auto", True, False))
    observables = Kernel(history, 4) if rng.random() < 0.25 else history
    regressor = StableLSI(**{"horizon": "auto", "max_iter": 2} | options)
    model = StableKoopman(observables, regressor)
    x, u, t = (holed.data.get(name) and holed.data[name][0] for name in "xut")
    readings = (~np.isnan(x if u is None else np.c_[x, u])).sum(axis=0).min()
    fit_or_refuse(model, {"Too few samples": readings < 16}, **holed.data)
    x = x[: np.argmax(~np.isnan(x).all(axis=1)) + pick(rng, 1, 5, len(x))]
    if np.isnan(x).all():
        x = case.data["x"][0][: len(x)]
    if u is not None:
        u = np.vstack([u[: len(x)], _far_inputs(case, rng, N_STEPS)])
    if t is not None:
        steps = case.step * (0.01 + rng.exponential(size=N_STEPS))
        t = np.r_[t[: len(x)], t[len(x) - 1] + steps.cumsum()]
    try:
        forecast = model.forecast(x, u, N_STEPS, t=t)
    except ValueError as error:
        if "u skips some" in str(error) and _look_even(case.data["t"]):
            raise Refused("u skips some") from error
        if "no measurement to start from" not in str(error) or len(x) > 20:
            raise
        return [Fitted(model, None, [])]
    numbers = [forecast.values]
    numbers += [] if forecast.extrapolated.all() else forecast.interval()
    known = ~np.isnan(np.vstack(holed.data["x"])).all(axis=0)
    faults = ["not finite"] * (not np.isfinite(np.array(numbers)[..., known]).all())
    return [Fitted(model, np.eye(len(model.system_.A)), faults)]
