"""``save`` and ``load``: models in files without pickle."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from pykoopman import Koopman

from ..api.base_regressor import BaseLSI
from ..api.koopman import StableKoopman
from ..core.saving.codec import Entry
from ..parametric.estimator import ParametricKoopman
from . import archive
from .models import restore_koopman, restore_parametric, store_koopman, store_parametric
from .regressor import restore_regressor, store_regressor


def _store(model: Any) -> dict[str, Any]:
    """Convert any model that can be saved to its tree."""
    if isinstance(model, BaseLSI):
        return {"kind": "regressor", "regressor": store_regressor(model)}
    if type(model) is ParametricKoopman:
        return store_parametric(model)
    if type(model) not in (StableKoopman, Koopman):
        raise TypeError(
            "save(model, path) takes a StableLSI, an LSI, a StableKoopman, a "
            "ParametricKoopman or a pk.Koopman around one of those regressors, not "
            f"{type(model).__name__}."
        )
    return store_koopman(model)


def _restore(members: dict[str, bytes]) -> Any:
    """Rebuild a model from a file's members, with every check of ``load``."""
    entry = Entry(archive.unpack(members), "model")
    kind = entry["kind"].word("regressor", "koopman", "parametric")
    try:
        with np.errstate(all="ignore"):
            if kind == "regressor":
                return restore_regressor(entry["regressor"])
            if kind == "koopman":
                return restore_koopman(entry)
            return restore_parametric(entry)
    except np.linalg.LinAlgError as error:
        raise ValueError(f"The certificate's basis is not valid: {error}") from error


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
