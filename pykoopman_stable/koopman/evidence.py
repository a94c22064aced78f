"""What a model keeps of its data, beyond the fit: for intervals, and for its modes."""

from dataclasses import dataclass

from ..model.arrays import Array
from ..model.portable import portable
from .bands import Bands


@portable
@dataclass(frozen=True)
class Evidence:
    """Each part is None where it is not known.

    Attributes:
        bands: The errors on held-out rows.
        states: Without inputs, the first training state, as one row. With inputs,
            rows whose Gram matrix is the mean square of the training states.
        mode_errors: A row for each mode: its eigenvalue's real and imaginary parts,
            then their standard errors.
    """

    bands: Bands | None = None
    states: Array | None = None
    mode_errors: Array | None = None
