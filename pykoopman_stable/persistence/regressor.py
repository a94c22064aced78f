"""A fitted regressor as a part of a file, and back."""

from dataclasses import asdict, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..api.base_regressor import Estimator, fitted_of, install, options_of
from ..api.regressors import LSI, StableLSI
from ..core.arrays import Array, adjoint, is_eye
from ..core.errors import warn
from ..core.linear_fit import Fitted, make_fitted
from ..core.pickling import unmarked
from ..core.rank import MAX_ORDER
from ..core.report import FitReport
from ..core.runs import Run
from ..core.schema import Schema
from ..core.stream import Stream
from ..core.system import (
    LinearSystem,
    Promises,
    basis_of,
    build_system,
    in_basis,
    n_flips_of,
    promises_of,
    promising,
)
from ..physics.reading import read_laws
from ..slsi.compression.summarize import Summary
from ..slsi.driver import Solution
from ..slsi.options import Options
from .manifest import Entry
from .schema import restore_schema, store_schema

REGRESSORS: dict[str, type[Estimator]] = {"StableLSI": StableLSI, "LSI": LSI}
_SYSTEM = ("A", "B", "dt", "decay_rate", "input_hold")
_DRIFTS = ("slow modes", "level", "trend")
_LAWS = ("invariants", "energy")
_FIGURES = ("loss", "unconstrained_loss", "peak_growth", "growth_limit")


def _law(value: Any, name: str, schema: Schema, width: int) -> Array:
    """By position. Columns that were left out get weights that stand for nothing."""
    law = getattr(read_laws(Options(**{name: value}), schema, width), name)
    if schema.present is None:
        return np.asarray(law)
    if name == "invariants" or law.ndim == 1:
        return np.nan_to_num(schema.widened(law), nan=1.0)
    whole = np.eye(len(schema.present), dtype=law.dtype)
    whole[np.ix_(schema.present, schema.present)] = law
    return whole


def store_options(regressor: Estimator, schema: Schema, width: int) -> dict[str, Any]:
    """Laws become arrays over all the columns of ``x``, ``width`` of them modelled."""
    options = {k: unmarked(v) for k, v in regressor.get_params(deep=False).items()}
    options["device"] = None if options["device"] is None else str(options["device"])
    for name, value in options.items():
        if name in _LAWS and value is not None:
            options[name] = _law(value, name, schema, width)
        elif isinstance(value, Real) and not isinstance(value, Integral):
            options[name] = float(value)
        elif not (value is None or isinstance(value, str | Integral | np.bool_)):
            options[name] = None
            warn(
                f"{name}={type(value).__name__}(...) cannot be stored without pickle, "
                "so it loads as None. The model predicts the same; set it again "
                "before another fit."
            )
    return options


def _continuation(fitted: Fitted) -> dict[str, Any] | None:
    """What ``partial_fit`` continues from."""
    summary, stream = fitted.solution.summary, fitted.stream
    if summary is None or stream is None:
        return None
    return {
        **{name: value for name, value in vars(summary).items() if name != "glimpse"},
        "form": stream.form,
        "step": stream.step,
        "n_features": stream.n_features,
        "tail": None if stream.tail is None else stream.tail.arrays(),
    }


def store_system(system: LinearSystem) -> dict[str, Any]:
    return {
        **{name: getattr(system, name) for name in _SYSTEM},
        "basis": basis_of(system),
        "n_flips": n_flips_of(system),
        **promises_of(system)._asdict(),
    }


def store_regressor(
    regressor: Estimator,
    measured: tuple[Schema, int] | None = None,
    *,
    resumable: bool = True,
) -> dict[str, Any]:
    """Only what defines the model; the rest is derived again on loading."""
    if type(regressor) not in REGRESSORS.values():
        raise TypeError(
            "Only a StableLSI or an LSI can be saved as the regressor, not "
            f"{type(regressor).__name__}."
        )
    fitted = fitted_of(regressor)
    ur = regressor.ur
    return {
        "kind": type(regressor).__name__,
        "options": store_options(regressor, *measured or (fitted.schema, len(ur))),
        "system": store_system(regressor.system_),
        "ur": None if is_eye(ur) else ur,
        "n_samples": fitted.n_samples,
        "report": asdict(regressor.report_),
        "labels": store_schema(fitted.schema),
        "partial_fit": _continuation(fitted) if resumable else None,
    }


def restore_options(kind: str, options: Entry) -> Estimator:
    regressor = REGRESSORS[kind]()
    known = regressor.get_params(deep=False)
    for name in options.of_type(dict):
        if name not in known:
            raise ValueError(
                f"{options.path} has {name!r}, which {kind} does not take."
            )
        if options[name] and name == "differentiator":
            options[name].refuse("null")
        if options[name] and name in _LAWS:
            options[name].array(*[None] * np.ndim(options[name].value))
        elif options[name]:
            options[name].of_type(bool, int, float, str)
    # The device matters to the next fit only, so it need not exist here.
    options_of(regressor.set_params(**{**options.value, "device": "cpu"}))
    device = options["device"].of_type(str, type(None))
    return regressor.set_params(device=None if device == "None" else device)


def restore_system(entry: Entry, stable: bool) -> LinearSystem:
    order = len(entry["A"].array(None, None))
    if not 1 <= order <= MAX_ORDER:
        entry["A"].refuse(f"of an order from 1 to {MAX_ORDER}")
    A = entry["A"].array(order, order)
    B = entry["B"].array(order, None)
    # The exponential is taken of a square matrix with a row for each input.
    if B.shape[1] > MAX_ORDER:
        entry["B"].refuse(f"for at most {MAX_ORDER} inputs")
    system = build_system(
        A,
        B,
        entry["basis"].array(order, order),
        entry["dt"].size(),
        entry["decay_rate"].size(zero=True),
        entry["input_hold"].word("zoh", "linear"),
        entry["n_flips"].integer(0, order) if entry["n_flips"] else 0,
    )
    promises = Promises(
        entry["n_conserved"].integer(0, order) if entry["n_conserved"] else 0,
        entry["energy"].array(order, order) if entry["energy"] else None,
        entry["most_damping"].number() if entry["most_damping"] else np.inf,
    )
    system = promising(system, promises)
    if not all(np.isfinite(part * system.dt).all() for part in in_basis(system)):
        raise ValueError(f"{entry.path} overflows within one step.")
    if stable and not system.verify():
        raise ValueError(
            "The stability certificate does not hold for the stored matrices."
        )
    return system


def restore_basis(entry: Entry, order: int) -> Array:
    if not entry:
        return np.eye(order)
    ur = entry.array(None, order)
    # Any other ur would let repeated predictions grow, whatever A is.
    if not abs(adjoint(ur) @ ur - np.eye(order)).max() < 1e-6:
        entry.refuse("orthonormal")
    return ur


def _candidate(row: list[Entry]) -> Any:
    n_past, order, horizon, damped, error = row
    sizes = n_past.integer(1), order.integer(1)
    return *sizes, horizon.of_type(int, str), damped.of_type(bool), error.number()


def restore_report(entry: Entry) -> FitReport:
    pairs = (pair.items(2) for pair in entry["horizon_candidates"].items())
    found, tried = entry["findings"].tuples(2), entry["history_candidates"].tuples(5)
    figures: dict[str, Any] = {name: entry[name].number() for name in _FIGURES}
    return FitReport(
        **figures,
        horizon=entry["horizon"].of_type(int, str),
        n_iter=entry["n_iter"].integer(),
        converged=entry["converged"].of_type(bool),
        stop_reason=entry["stop_reason"].of_type(str),
        loss_history=tuple(loss.number() for loss in entry["loss_history"].items()),
        horizon_candidates=tuple(
            (horizon.of_type(int, str), error.number()) for horizon, error in pairs
        ),
        findings=tuple((kind.of_type(str), text.of_type(str)) for kind, text in found),
        n_past=entry["n_past"].integer(1) if entry["n_past"] else None,
        order=entry["order"].integer(1) if entry["order"] else None,
        history_candidates=tuple(map(_candidate, tried)),
        alpha=entry["alpha"].size(zero=True) if entry["alpha"] else 0.0,
        relifted=bool(entry["relifted"] and entry["relifted"].of_type(bool)),
        relift_candidates=tuple(
            (name.of_type(str), error.number())
            for name, error in entry["relift_candidates"].tuples(2)
        ),
        filled=entry["filled"].size(zero=True) if entry["filled"] else 0.0,
        drift=entry["drift"].word(*_DRIFTS) if entry["drift"] else None,
        feedback=bool(entry["feedback"] and entry["feedback"].of_type(bool)),
    )


def _resumed(
    entry: Entry, system: LinearSystem, width: int, intercept: bool
) -> tuple[Summary, Stream]:
    form = entry["form"].word("series", "pairs", "derivative")
    n_inputs = system.B.shape[1]
    n_features = entry["n_features"].integer(1)
    linear = system.input_hold == "linear" and form != "derivative"
    summary = Summary(
        factor=entry["factor"].array(
            None, (n_inputs + intercept) * (1 + linear) + 2 * width
        ),
        ends=entry["ends"].array(None, width),
        constant=entry["constant"].array(width, kinds="b"),
        n_pairs=entry["n_pairs"].integer(1),
        forgotten=entry["forgotten"].size(zero=True) if entry["forgotten"] else 0.0,
    )
    if not summary.weight > 0:
        entry["forgotten"].refuse("less than n_pairs")
    tail, rows = None, entry["tail"]
    if rows:
        x = rows["x"].array(None, n_features)
        if not len(x):
            rows["x"].refuse("at least one row")
        u = rows["u"].array(None, n_inputs) if n_inputs else None
        t = rows["t"].array(len(x), kinds="f") if rows["t"] else None
        tail = Run(x, u=u, t=t)
    return summary, Stream(form, entry["step"].size(), n_features, n_inputs, tail)


def restore_regressor(entry: Entry, intercept: bool = False) -> Estimator:
    """The regressor, with every entry checked and the certificate verified."""
    regressor = restore_options(entry["kind"].word(*REGRESSORS), entry["options"])
    system = restore_system(entry["system"], isinstance(regressor, StableLSI))
    ur = restore_basis(entry["ur"], len(system.A))
    summary = stream = None
    if entry["partial_fit"]:
        summary, stream = _resumed(entry["partial_fit"], system, len(ur), intercept)
    solution = Solution(system, ur, restore_report(entry["report"]), summary)
    schema = restore_schema(entry["labels"], len(ur), system.B.shape[1])
    fitted = make_fitted(solution, entry["n_samples"].integer(1), schema)
    return install(regressor, replace(fitted, stream=stream))
