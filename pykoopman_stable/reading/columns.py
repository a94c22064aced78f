"""One pandas column as numbers, or an error that names it."""

from typing import Any

import numpy as np

from ..core.arrays import Array


def is_pandas(values: Any) -> bool:
    """Whether this is a DataFrame or a Series, without importing pandas."""
    return hasattr(values, "iloc")


def is_time(dtype: Any) -> bool:
    """Whether a numpy or pandas dtype holds dates or durations."""
    return dtype.kind in "Mm" or str(dtype).startswith("period")


def _is_number(cell: Any) -> bool:
    try:
        float(cell) if isinstance(cell, str) else complex(cell)
    except (TypeError, ValueError):
        return False
    return True


def column(series: Any, name: str) -> Array:
    """The values of a Series, with NaN where one is missing."""
    where = name if series.name is None else f"Column {series.name!r} of {name}"
    if is_time(series.dtype):
        raise ValueError(
            f"{where} holds dates or durations. Pass it as t=, or make it the index."
        )
    if series.dtype.kind in "biufc":
        kind = complex if series.dtype.kind == "c" else float
        return series.to_numpy(dtype=kind, na_value=np.nan)
    cells = series.astype(object).where(series.notna(), np.nan).tolist()
    # Text that looks like a number is refused too: "1.234" may mean 1,234.
    faults = [row for row, cell in enumerate(cells) if not _is_number(cell)]
    faults += [row for row, cell in enumerate(cells) if isinstance(cell, str)]
    if faults:
        raise ValueError(
            f"{where} holds text, such as {cells[faults[0]]!r} in row {faults[0]}. "
            "Convert it to numbers or drop it. pandas.read_csv takes decimal=',' for "
            "decimal commas, sep= for other separators, skiprows= for lines of titles "
            "or units, na_values= for missing cells and parse_dates= for dates."
        )
    values = np.array(cells, complex)
    return values if values.imag.any() else values.real
