"""Convert a fitted ``StableLSI`` or ``LSI`` to a tree, and back."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Annotated, Any, Literal

import numpy as np

from ..api.base_regressor import BaseLSI, get_fit, read_options, set_fit
from ..api.regressors import LSI, StableLSI
from ..core.arrays import Array, is_eye
from ..core.defaults import Default, default, unmarked
from ..core.linear import LinearFit
from ..core.messages import warn
from ..core.report import FitReport
from ..core.saving.codec import Entry, decode, encode
from ..core.saving.declarations import POSITIVE
from ..core.saving.system import SavedBasis, SavedSystem, require_certified
from ..core.schema import Schema, load_schema
from ..core.summary import Stream, Summary
from ..physics.laws import read_laws
from ..slsi.options import Options

REGRESSORS: dict[str, type[BaseLSI]] = {"StableLSI": StableLSI, "LSI": LSI}
_LAWS = ("invariants", "energy")


def _law_as_array(value: Any, name: str, schema: Schema, width: int) -> Array:
    """Convert ``invariants`` or ``energy`` to an array over all the columns of ``x``.

    The user may have given it by column names. Empty columns, which the model left out,
    get placeholder weights.
    """
    law = getattr(read_laws(Options(**{name: value}), schema, width), name)
    if schema.present is None:
        return np.asarray(law)
    if name == "invariants" or law.ndim == 1:
        return np.nan_to_num(schema.widened(law), nan=1.0)
    whole = np.eye(len(schema.present), dtype=law.dtype)
    whole[np.ix_(schema.present, schema.present)] = law
    return whole


def store_options(regressor: BaseLSI, schema: Schema, width: int) -> dict[str, Any]:
    """Convert a regressor's parameters to JSON values and arrays.

    One that would need pickle, such as a differentiator, becomes None with a warning.

    Args:
        schema, width: The form of the measured data and its number of modelled columns,
            to which ``invariants`` and ``energy`` refer.
    """
    options = {k: unmarked(v) for k, v in regressor.get_params(deep=False).items()}
    options["device"] = None if options["device"] is None else str(options["device"])
    for name, value in options.items():
        if name in _LAWS and value is not None:
            options[name] = _law_as_array(value, name, schema, width)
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


def _encode_continuation(fit: LinearFit) -> dict[str, Any] | None:
    """Encode what ``partial_fit`` continues from; None if it cannot continue."""
    if fit.summary is None or fit.stream is None:
        return None
    return {**encode(fit.summary), **encode(fit.stream)}


def require_savable(regressor: Any) -> None:
    """Refuse the host's regressors, and subclasses of ours."""
    if type(regressor) not in REGRESSORS.values():
        raise TypeError(
            "Only a StableLSI or an LSI can be saved as the regressor, not "
            f"{type(regressor).__name__}."
        )


def store_regressor(
    regressor: BaseLSI,
    measured: tuple[Schema, int] | None = None,
    *,
    resumable: bool = True,
) -> dict[str, Any]:
    """Encode what defines a fitted regressor. The rest is derived again on loading.

    Args:
        measured: The ``schema`` and ``width`` for ``store_options``, if the regressor
            saw lifted rows in place of the measured ones.
        resumable: Whether to keep what ``partial_fit`` continues from.
    """
    require_savable(regressor)
    fit = get_fit(regressor)
    schema, width = measured or (fit.schema, len(fit.ur))
    return {
        "kind": type(regressor).__name__,
        "options": store_options(regressor, schema, width),
        "defaults": [k for k, v in vars(regressor).items() if isinstance(v, Default)],
        "system": encode(fit.system, SavedSystem),
        "ur": None if is_eye(fit.ur) else fit.ur,
        "n_samples": fit.n_samples,
        "report": encode(fit.report),
        "labels": encode(fit.schema),
        "partial_fit": _encode_continuation(fit) if resumable else None,
    }


def restore_options(kind: str, options: Entry) -> BaseLSI:
    """Make an unfitted regressor of the class named ``kind``, from checked options."""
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
            options[name].array((None,) * np.ndim(options[name].value), "fc")
        elif options[name]:
            options[name].of_type(bool, int, float, str)
    # The device matters to the next fit only, so it need not exist here.
    read_options(regressor.set_params(**{**options.value, "device": "cpu"}))
    device = options["device"].of_type(str, type(None))
    return regressor.set_params(device=None if device == "None" else device)


def _decode_continuation(entry: Entry, fit: LinearFit, intercept: bool) -> LinearFit:
    """Add what ``partial_fit`` continues from. An intercept is one more input there."""
    n_inputs = fit.system.B.shape[1]
    stream = replace(decode(Stream, entry, n_inputs=n_inputs), n_inputs=n_inputs)
    if stream.tail is not None and (stream.tail.u is None) != (n_inputs == 0):
        entry["tail"]["u"].refuse(f"rows of {n_inputs} input(s)")
    has_ramps = fit.system.input_hold == "linear" and stream.form != "derivative"
    n_drives = (n_inputs + intercept) * (1 + has_ramps)
    summary = decode(Summary, entry, n_drives=n_drives, n_lifted=len(fit.ur))
    return replace(fit, summary=summary, stream=stream)


def _mark_defaults(entry: Entry, regressor: BaseLSI) -> None:
    """Mark the options that the user never chose, so they follow the observables."""
    for name in decode(list[Literal["horizon", "alpha"]] | None, entry) or ():
        setattr(regressor, name, default(unmarked(getattr(regressor, name))))


def restore_regressor(entry: Entry, intercept: bool = False) -> BaseLSI:
    """Rebuild a fitted regressor, and verify its certificate if it is a ``StableLSI``.

    ``intercept`` says that the enclosing model fitted one, as an extra input.
    """
    regressor = restore_options(entry["kind"].word(*REGRESSORS), entry["options"])
    _mark_defaults(entry["defaults"], regressor)
    system = decode(SavedSystem, entry["system"])
    if isinstance(regressor, StableLSI):
        require_certified(system)
    order, n_inputs = system.B.shape
    ur = decode(SavedBasis, entry["ur"], order=order)
    fit = LinearFit.from_system(
        system,
        np.eye(order) if ur is None else ur,
        decode(FitReport, entry["report"]),
        decode(Annotated[int, POSITIVE], entry["n_samples"]),
    )
    fit = replace(fit, schema=load_schema(entry["labels"], len(fit.ur), n_inputs))
    if entry["partial_fit"]:
        fit = _decode_continuation(entry["partial_fit"], fit, intercept)
    return set_fit(regressor, fit)
