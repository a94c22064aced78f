"""Read and check the physical laws, and carry them through the observables.

The user states the laws for the measured states. Any combination of options under which
they could not hold exactly is refused.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array, adjoint, as_double, column_norms
from ..core.certificate import is_positive_definite
from ..core.checks import as_numeric, require_finite
from ..core.runs import Record
from ..core.schema import Schema
from ..core.storage import is_complex, load
from ..observables.dictionaries import get_lag, is_identity, transform_to_array
from ..observables.pod import POD
from ..reading.containers import to_table
from ..slsi.options import Options
from .energy import energy_in


def _read_state_columns(values: Any, name: str, schema: Schema, width: int) -> Array:
    """Read a matrix with a column for each of the ``width`` modelled states.

    Columns are matched by name if both sides have names. Those of states that the model
    leaves out are dropped.
    """
    present = np.ones(width, bool) if schema.present is None else schema.present
    if hasattr(values, "iloc") and schema.states is not None:
        keys = values.index if values.ndim == 1 else values.columns
        values = (
            values
            if keys.dtype.kind in "iu" and str(keys[0]) not in schema.states
            else to_table(values, name, schema).values
        )
    elif schema.layout is not None:
        values = to_table(values, name, schema).values
    rows = np.atleast_2d(as_double(as_numeric(values, name)))
    if rows.ndim != 2 or rows.shape[1] != len(present) or not len(rows):
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but needs a column for each of the "
            f"{len(present)} states. In pk.Koopman, those are the lifted ones."
        )
    rows = rows[:, present]
    require_finite(rows, name)
    return rows


def _read_invariants(values: Any, schema: Schema, width: int) -> Array:
    """Read the invariants as independent rows, shape (count, width)."""
    rows = _read_state_columns(values, "invariants", schema, width)
    if np.linalg.matrix_rank(rows.T / column_norms(rows.T), 1e-10) < len(rows):
        raise ValueError(
            f"The {len(rows)} row(s) of invariants must be independent, and none zero."
        )
    return rows


def _read_energy(values: Any, schema: Schema, width: int) -> Array:
    """Read a positive definite matrix (width, width), or its diagonal (width,)."""
    if (
        hasattr(values, "columns")
        and schema.states
        and set(schema.states) <= set(values.index)
    ):
        values = values.loc[schema.states]
    Q = _read_state_columns(values, "energy", schema, width)
    present = schema.present
    Q = Q[present] if present is not None and len(Q) == len(present) else Q
    if len(Q) == 1:
        is_valid = not Q.imag.any() and (Q.real > 0).all()
    elif len(Q) == width:
        sizes = np.sqrt(abs(Q.diagonal()))
        is_valid = (
            is_positive_definite(Q)
            and (abs(Q - adjoint(Q)) <= 1e-10 * np.outer(sizes, sizes)).all()
        )
    else:
        raise ValueError(
            f"energy must have shape ({width}, {width}) or ({width},), not {Q.shape}."
        )
    if not is_valid:
        raise ValueError(
            "energy must be symmetric and positive definite, or positive weights: a "
            "state without energy could grow unseen."
        )
    return Q[0].real if len(Q) == 1 else Q


def _require_consistent(options: Options) -> None:
    """Refuse options that contradict ``lossless`` or ``energy``."""
    if options.lossless and options.decay_rate:
        raise ValueError(
            f"lossless=True contradicts decay_rate={options.decay_rate!r}."
        )
    name = "lossless" if options.lossless else "energy"
    if name not in options.laws:
        return
    if options.solver == "adam":
        raise ValueError(f'{name} cannot be exact with solver="adam". Use "auto".')
    if np.isfinite(options.growth_limit):
        raise ValueError(
            f"{name} and max_growth={options.max_growth!r} may contradict each other: "
            "the energy alone bounds the growth. Leave max_growth at its default."
        )


def read_laws(options: Options, schema: Schema, width: int) -> Options:
    """Return the options with their laws as checked arrays over ``width`` states.

    Raises:
        ValueError: If a law is malformed, or contradicts another option.
    """
    _require_consistent(options)
    c, Q = options.invariants, options.energy
    if c is None and Q is None:
        return options
    return replace(
        options,
        invariants=None if c is None else _read_invariants(c, schema, width),
        energy=None if Q is None else _read_energy(Q, schema, width),
    )


def require_real_laws(options: Options, record: Record) -> None:
    """Refuse complex invariants, or a complex energy, for real data."""
    if not any(is_complex(run.x) for run in record.runs):
        for name in ("invariants", "energy"):
            if np.iscomplexobj(getattr(options, name)):
                raise ValueError(f"{name} is complex, but x is real.")


def require_lawful(observables: Any, options: Options, intercept: bool) -> None:
    """Refuse a dictionary, or an intercept, under which the laws could not be exact."""
    if intercept and options.laws not in ([], ["lossless"]):
        raise ValueError(
            f"{' and '.join(options.laws)} cannot be exact with fit_intercept=True: a "
            "constant forcing would add to them. Subtract the resting state from x "
            "instead."
        )
    is_linear = isinstance(observables, POD) and observables.observables is None
    if options.energy is not None and not (is_linear or is_identity(observables)):
        raise ValueError(
            f"energy cannot be exact with {type(observables).__name__} observables "
            "that add states, since those have none. Use the measured states "
            "themselves, or POD alone."
        )


def lifted_laws(options: Options, lifter: Any, record: Record) -> Options:
    """Express the options' laws over the fitted observables ``lifter``.

    For their measurement matrix ``M``, ``c`` becomes ``c M`` and ``Q`` becomes
    ``M^H Q M``.

    Raises:
        ValueError: If ``M`` does not give the amounts back exactly.
    """
    c, Q, M = options.invariants, options.energy, lifter.measurement_matrix_
    if is_identity(lifter):
        return options
    if Q is not None:
        Q = energy_in(M, Q)
    if c is not None:
        lag = get_lag(lifter)
        x = load(max(record.runs, key=len).x[: lag + 8])
        # A start off the data's own states must keep its amounts too.
        x = x + abs(x).max() * np.cos(np.arange(x.size) ** 2).reshape(x.shape)
        missed = (
            (transform_to_array(lifter, x) @ M.T - x[lag:]) @ c.T
            if len(x) > lag
            else 0 * c
        )
        if abs(missed).max() > 1e-9 * (abs(x) @ abs(c).T).max():
            raise ValueError(
                f"invariants cannot be exact with these {type(lifter).__name__} "
                "observables, which do not give the measured states back. Include them."
            )
        c = c @ M
    return replace(options, invariants=c, energy=Q)
