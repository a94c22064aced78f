"""What the features of the stress test share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from stress_cases import Case

Rng = np.random.Generator


class Fitted(NamedTuple):
    model: Any
    states: np.ndarray | None
    faults: list[str]


class Refused(Exception):
    """The fit was refused, for a cause that the case does have."""


def fit_or_refuse(
    model: Any, causes: dict[str, bool], *arguments: Any, **data: Any
) -> Any:
    try:
        return model.fit(*arguments, **data)
    except ValueError as error:
        if any(holds and text in str(error) for text, holds in causes.items()):
            raise Refused(next(t for t in causes if t in str(error))) from error
        raise


def without(case: Case, *names: str) -> dict[str, Any]:
    return {name: value for name, value in case.options.items() if name not in names}


def rows_of(case: Case) -> np.ndarray:
    return np.vstack(case.data["x"], dtype=np.result_type(case.data["x"][0], float))


def with_states(case: Case, change: Callable[[np.ndarray], np.ndarray]) -> Case:
    runs = {name: [*map(change, case.data[name])] for name in "xy" if name in case.data}
    return replace(case, data=case.data | runs)
