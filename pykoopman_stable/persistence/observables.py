"""Fitted observables as a part of a file, and back.

Each declared count is held against the shape of a stored array before anything is
built from it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pykoopman import observables as host
from pykoopman.observables._base import ConcatObservables

from ..dictionary.lifting import fit_identity, is_identity
from ..history.encoder import Encoder
from ..history.observable import History, set_state, sizes_of, state_of
from ..nonlinear.kernel import (
    Gaussians,
    Kernel,
    parts_of_kernel,
    set_gaussians,
    settings_of,
)
from ..observables.dictionaries import kept_columns, lag_of
from ..observables.pod import POD, dictionary_of, set_modes
from ..observables.polynomial import Polynomial, count_monomials
from ..observables.sindy import SINDyObservables
from .libraries import MAX_DEGREE, restore_libraries, store_libraries
from .manifest import Entry

_KERNELS = ("gauss", "thinplate", "invquad", "invmultquad", "polyharmonic")
_POLYNOMIAL = ("degree", "interaction_only", "include_bias", "order")


def _pick(observables: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(observables, name) for name in names}


def _settings(observables: Any) -> dict[str, Any]:
    # A subclass may compute anything, so only the exact classes will do.
    kind = type(observables)
    if kind is host.Identity:
        return {"kind": "identity"}
    if kind is host.TimeDelay:
        return {"kind": "time_delay", **_pick(observables, "delay", "n_delays")}
    if kind in (Polynomial, host.Polynomial):
        return {"kind": "polynomial", **_pick(observables, *_POLYNOMIAL)}
    if kind is host.RadialBasisFunction:
        return {
            "kind": "radial_basis",
            "kernel_width": float(observables.kernel_width),
            "polyharmonic_coeff": float(observables.polyharmonic_coeff),
            **_pick(observables, "rbf_type", "centers", "include_state"),
        }
    if kind is host.RandomFourierFeatures:
        return {
            "kind": "random_fourier",
            "frequencies": observables.w,
            "include_state": bool(observables.include_state),
            "gamma": float(observables.gamma),
            "random_state": observables.random_state,
        }
    if kind is ConcatObservables:
        parts = observables.observables_list_
        return {"kind": "sum", "parts": [_store(part) for part in parts]}
    if kind is SINDyObservables:
        return {"kind": "sindy", "libraries": store_libraries(observables.library_)}
    if kind is POD:
        inner = dictionary_of(observables)
        return {
            "kind": "pod",
            "svd_rank": observables.svd_rank,
            "modes": observables.modes_,
            "mean": observables.mean_,
            "singular_values": observables.singular_values_,
            "retained_energy": observables.retained_energy_,
            "projection_error": observables.projection_error_,
            "observables": None if inner is None else _store(inner),
        }
    if kind is Kernel:
        inner, gaussians = parts_of_kernel(observables)
        return {
            "kind": "kernel",
            **_pick(observables, "n_features", "width"),
            "gaussians": vars(gaussians),
            "observables": None if inner is None else _store(inner),
        }
    if kind is History:
        inner, encoder, offset = state_of(observables)
        return {
            "kind": "history",
            **_pick(observables, "n_past", "order", "feedthrough"),
            **vars(encoder),
            "offset": offset,
            "observables": None if inner is None else _store(inner),
        }
    raise TypeError(
        f"{kind.__name__} holds custom functions, and a file holds no code. Use "
        "built-in observables, or save the regressor alone and apply the "
        "observables yourself."
    )


def _store(observables: Any) -> dict[str, Any]:
    return {**_settings(observables), "measurement": observables.measurement_matrix_}


def store_observables(observables: Any) -> dict[str, Any] | None:
    """None stands for a lone ``Identity``, whose matrix could be huge."""
    return None if is_identity(observables) else _store(observables)


def _identity(entry: Entry, n: int) -> tuple[Any, int]:
    return host.Identity(), n


def _time_delay(entry: Entry, n: int) -> tuple[Any, int]:
    delays = host.TimeDelay(entry["delay"].integer(), entry["n_delays"].integer())
    return delays, n * (delays.n_delays + 1)


def _polynomial(entry: Entry, n: int) -> tuple[Any, int]:
    polynomial = Polynomial(
        entry["degree"].integer(1, MAX_DEGREE),
        bool(entry["interaction_only"].of_type(bool, int)),
        bool(entry["include_bias"].of_type(bool, int)),
        entry["order"].word("C", "F"),
    )
    polynomial.n_features_in_ = n
    return polynomial, count_monomials(polynomial, n)


def _radial_basis(entry: Entry, n: int) -> tuple[Any, int]:
    centers = entry["centers"].array(n, None)
    basis = host.RadialBasisFunction(
        entry["rbf_type"].word(*_KERNELS),
        centers.shape[1],
        centers,
        entry["kernel_width"].size(zero=True),
        entry["polyharmonic_coeff"].size(zero=True),
        entry["include_state"].of_type(bool),
    )
    return basis, centers.shape[1] + n * basis.include_state


def _random_fourier(entry: Entry, n: int) -> tuple[Any, int]:
    frequencies = entry["frequencies"].array(n, None)
    seed = entry["random_state"]
    features = host.RandomFourierFeatures(
        entry["include_state"].of_type(bool),
        entry["gamma"].size(zero=True),
        frequencies.shape[1],
        seed.integer() if seed else None,
    )
    features.w = frequencies
    return features, 2 * features.D + n * features.include_state


def _sindy(entry: Entry, n: int) -> tuple[Any, int]:
    library, width = restore_libraries(entry["libraries"], n)
    observables = SINDyObservables(library)
    if width == entry["measurement"].value.shape[1]:
        # These libraries learn only the number of columns.
        width = observables.fit(np.ones((1, n))).n_output_features_
    return observables, width


def _sum(entry: Entry, n: int) -> tuple[Any, int]:
    parts = [_restore(part, n) for part in entry["parts"].items()]
    if not parts:
        entry["parts"].refuse("at least one observable")
    total = ConcatObservables(parts)
    total.n_consumed_samples = max(map(lag_of, parts))
    widths = [part.n_output_features_ for part in parts]
    return total, sum(widths) - sum(kept_columns(parts))


def _pod(entry: Entry, n: int) -> tuple[Any, int]:
    modes, inner = entry["modes"].array(n, None), None
    if entry["observables"]:
        inner = _restore(entry["observables"], modes.shape[1])
    pod = POD(entry["svd_rank"].of_type(int, float), observables=inner)
    set_modes(pod, modes, inner)
    pod.mean_ = entry["mean"].array(n) if entry["mean"] else None
    pod.singular_values_ = entry["singular_values"].array(None, kinds="f")
    pod.retained_energy_ = entry["retained_energy"].number()
    pod.projection_error_ = entry["projection_error"].number()
    return pod, modes.shape[1] if inner is None else inner.n_output_features_


def _history(entry: Entry, n: int) -> tuple[Any, int]:
    inner = _restore(entry["observables"], n) if entry["observables"] else None
    sizes = (entry[name].of_type(int, str) for name in ("n_past", "order"))
    direct = entry["feedthrough"].switch()
    history = History(*sizes, observables=inner, feedthrough=direct)
    C = entry["measurement"].value
    sizes_of(history)
    centre, mean = (
        entry[name].array(None, kinds="f") for name in ("centre", "past_mean")
    )
    n_signals = (n if inner is None else inner.n_output_features_) * (
        1 + np.iscomplexobj(C)
    )
    if len(centre) < n_signals:
        entry["centre"].refuse(f"at least {n_signals} numbers")
    if not len(mean) or len(mean) % len(centre):
        entry["past_mean"].refuse(f"a multiple of {len(centre)} numbers")
    encoder = Encoder(
        centre,
        entry["scale"].positive(len(centre)),
        entry["entry"].array(C.shape[1], len(mean) + 1, kinds="f"),
        mean,
        entry["past_covariance"].array(len(mean), len(mean), kinds="f"),
    )
    set_state(history, inner, encoder, C, entry["offset"].array(n))
    return history, C.shape[1]


def restore_kernel(entry: Entry, of: Any) -> Kernel:
    """An unfitted ``Kernel`` with the stored arguments."""
    count = entry["n_features"].of_type(int, str)
    width = entry["width"].of_type(int, float, str)
    settings_of(kernel := Kernel(of, count, width))
    return kernel


def _kernel(entry: Entry, n: int) -> tuple[Any, int]:
    inner = _restore(entry["observables"], n) if entry["observables"] else None
    part, size = entry["gaussians"], n if inner is None else inner.n_output_features_
    centres = part["centres"].array(None, size, kinds="f")
    gaussians = Gaussians(
        part["centre"].array(size, kinds="f"),
        part["scale"].positive(size),
        centres,
        part["width"].size(),
        part["mixing"].array(len(centres), None, kinds="f"),
    )
    centred = entry["measurement"].value.shape[1] == size + gaussians.mixing.shape[1]
    kernel = set_gaussians(restore_kernel(entry, inner), inner, gaussians, centred)
    return kernel, kernel.n_output_features_


_READERS: dict[str, Callable[[Entry, int], tuple[Any, int]]] = {
    "identity": _identity,
    "time_delay": _time_delay,
    "polynomial": _polynomial,
    "radial_basis": _radial_basis,
    "random_fourier": _random_fourier,
    "sindy": _sindy,
    "sum": _sum,
    "pod": _pod,
    "history": _history,
    "kernel": _kernel,
}


def _restore(entry: Entry, n_features: int | None) -> Any:
    measurement = entry["measurement"].array(n_features, None)
    if not measurement.size:
        entry["measurement"].refuse("at least 1 by 1")
    read = _READERS[entry["kind"].word(*_READERS)]
    observables, width = read(entry, len(measurement))
    if width != measurement.shape[1]:
        raise ValueError(
            f"The sizes that {entry.path} declares do not match its measurement "
            f"matrix, of shape {measurement.shape}."
        )
    observables.measurement_matrix_ = measurement
    observables.n_input_features_, observables.n_output_features_ = measurement.shape
    if not hasattr(observables, "n_consumed_samples"):
        observables.n_consumed_samples = 0
    return observables


def restore_observables(entry: Entry, width: int) -> Any:
    """The observables that feed a regressor of ``width`` lifted states."""
    if not entry:
        return fit_identity(host.Identity(), width)
    entry["measurement"].array(None, width)
    return _restore(entry, None)
