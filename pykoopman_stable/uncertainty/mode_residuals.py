"""How far each mode is from a true eigenfunction, after Colbrook and Townsend."""

import numpy as np

from ..core.arrays import Array, column_norms
from ..core.model import Model
from ..core.system import advance


def residuals_of_modes(model: Model, states: Array, misses: Array) -> Array:
    """Rows of each eigenvalue's two parts, and then its relative residual over a step.

    ``states`` and the ``misses`` of their next ones may be any rows with the right
    Gram matrices.
    """
    inverse, rates = model.fit.modal_inverse, model.system.eigenvalues
    with np.errstate(all="ignore"):
        values, missed = (np.nan_to_num(rows @ inverse.T) for rows in (states, misses))
    residuals = column_norms(missed) * missed.any(axis=0) / column_norms(values)
    return np.column_stack([rates.real, rates.imag, np.nan_to_num(residuals)])


def known_residuals(model: Model) -> Array | None:
    """Those that the fit measured, or else those of its summary of all the pairs."""
    summary, stream = model.fit.summary, model.fit.stream
    if summary is None or stream is None or stream.form == "derivative":
        return model.calibration.mode_residuals
    (drive, x, y), n_inputs, point = summary.split(), model.sizes[1], model.linear.point
    # With an intercept, the rows are centred, and the input after the others is 1.
    level = (
        0.0
        if point is None
        else drive[:, n_inputs, None] * (point.centre - point.lifted)
    )
    x, y = ((rows + level) @ model.fit.ur.conj() for rows in (x, y))
    ramps = drive[:, n_inputs + (point is not None) :][:, :n_inputs]
    steps, drive = np.full(len(x), stream.step), np.hstack([drive[:, :n_inputs], ramps])
    return residuals_of_modes(model, x, y - advance(model.system, x, steps, drive))
