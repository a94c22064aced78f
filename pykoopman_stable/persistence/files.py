"""``save`` and ``load``: models in files without pickle."""

import os
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pykoopman import Koopman

from ..api.attributes import parts_of, trained
from ..api.base_regressor import Estimator, fitted_of
from ..api.koopman import StableKoopman, adopt
from ..api.regressors import StableLSI
from ..history.estimator import kind_of, unwrapped_history
from ..history.saving import store_logs, with_restored_logs
from ..nonlinear.dynamics import relifted
from ..parametric.estimator import ParametricKoopman
from ..parametric.saving import restore_parametric, store_parametric
from . import archive
from .evidence import restore_evidence, restore_point, store_evidence
from .manifest import Entry
from .observables import restore_kernel, restore_observables, store_observables
from .regressor import restore_regressor, store_regressor
from .relifting import restore_relifting, store_relifting
from .schema import restore_schema, store_schema


def _store(model: Any) -> dict[str, Any]:
    if isinstance(model, Estimator):
        return {"kind": "regressor", "regressor": store_regressor(model)}
    if type(model) is ParametricKoopman:
        return store_parametric(model)
    if type(model) not in (StableKoopman, Koopman):
        raise TypeError(
            "save(model, path) takes a StableLSI, an LSI, a StableKoopman, a "
            "ParametricKoopman or a pk.Koopman around one of those regressors, not "
            f"{type(model).__name__}."
        )
    observables, regressor, schema = parts_of(model)
    # In pk.Koopman the regressor saw lifted rows, which raw ones cannot continue.
    is_ours = type(model) is StableKoopman
    measured = (schema, observables.n_input_features_) if is_ours else None
    stored = store_regressor(regressor, measured, resumable=is_ours)
    fit, given = trained(model), model.observables
    return {
        "kind": "koopman",
        "regressor": stored,
        "observables": store_observables(observables),
        "labels": store_schema(schema),
        "quiet": bool(model.quiet),
        "fit_intercept": getattr(model, "fit_intercept", "auto"),
        "relift": getattr(model, "relift", "auto"),
        "relifting": store_relifting(fit.relifting),
        "kernel": None
        if unwrapped_history(given) is given
        else {"n_features": given.n_features, "width": given.width},
        "operating_point": None if fit.point is None else vars(fit.point),
        "evidence": store_evidence(fit.evidence),
        **store_logs(fit),
    }


def _restore(members: dict[str, bytes]) -> Any:
    entry = Entry(archive.unpack(members), "model")
    kind = entry["kind"].word("regressor", "koopman", "parametric")
    try:
        with np.errstate(all="ignore"):
            if kind == "parametric":
                return restore_parametric(entry)
            regressor = restore_regressor(
                entry["regressor"], bool(entry["operating_point"])
            )
    except np.linalg.LinAlgError as error:
        raise ValueError(f"The certificate's basis is not valid: {error}") from error
    if kind == "regressor":
        return regressor
    observables = restore_observables(entry["observables"], len(regressor.ur))
    counts = observables.n_input_features_, regressor.n_control_features_
    schema = restore_schema(entry["labels"], *counts)
    quiet, given = entry["quiet"], deepcopy(observables)
    model = StableKoopman(
        restore_kernel(entry["kernel"], given) if entry["kernel"] else given,
        regressor,
        bool(quiet and quiet.of_type(bool)),
        fit_intercept=entry["fit_intercept"].switch(),
        relift=entry["relift"].switch(),
    )
    result = kind_of(observables)(observables, fitted_of(regressor), schema)
    point = restore_point(entry["operating_point"], result)
    evidence = restore_evidence(entry["evidence"], result)
    result = replace(result, point=point, evidence=evidence)
    result = with_restored_logs(entry, result, isinstance(regressor, StableLSI))
    return adopt(model, relifted(result, restore_relifting(entry["relifting"], result)))


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to one file, without pickle.

    The write is atomic: if it fails, an earlier file at ``path`` stays whole.

    Args:
        model: A :class:`StableLSI`, an :class:`LSI`, or a :class:`StableKoopman` or
            :class:`ParametricKoopman` with built-in observables. A ``pk.Koopman``
            around one of these regressors is saved as a :class:`StableKoopman`.
        path: The file to write. No extension is added.

    Raises:
        TypeError: If the model holds custom functions, or is of another class.
        ValueError: If the model is not fitted, or could not be loaded again.
    """
    members = archive.pack(_store(model))
    try:
        _restore(members)
    except ValueError as error:
        raise ValueError(f"Cannot save a model that would not load. {error}") from error
    archive.write(Path(path), members)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that :func:`save` wrote, and check its certificate again.

    No code in the file is run, and no size that it declares is taken on trust.

    Args:
        path: The file to read.

    Returns:
        The fitted model.

    Raises:
        ValueError: If the file is damaged, altered or of a newer format version.
    """
    try:
        return _restore(archive.read(Path(path)))
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"Cannot load {path}. {error}") from error
